import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import ts from 'typescript-eslint';

/** A folder of `src/` imports only from the rows above its own. */
const LAYERS = [
  ['support'],
  ['graph'],
  ['estimators', 'data'],
  ['spaces', 'onnx'],
  ['runtime', 'backend', 'hub'],
  ['latency', 'train'],
  ['search'],
  ['options', 'quality'],
  ['report'],
  ['run'],
  ['methods', 'deploy'],
  ['commands'],
  ['fleet'],
  ['sweep'],
  ['cli'],
];
const TFJS_USERS = ['backend', 'train', 'search'];

/** The modules that the page of `--serve` loads. `src/runtime/browser/assets.ts` lists them too. */
const IN_BROWSERS = [
  'src/support/errors.ts',
  'src/runtime/{adapter,calls,engine,placement,providers,slices,tensors}.ts',
  'src/runtime/browser/{identity,page,wire,worker}.ts',
];
const browserRule = {
  files: IN_BROWSERS,
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      {
        patterns: [
          { regex: '^[^.]', allowTypeImports: true, message: 'A browser loads this file as it is.' },
        ],
      },
    ],
    'no-restricted-globals': ['error', 'process', 'Buffer'],
  },
};

const layerRules = LAYERS.flatMap((layer, depth) =>
  layer.map((folder) => {
    const later = LAYERS.slice(depth)
      .flat()
      .filter((other) => other !== folder);
    const patterns = later.map((other) => ({
      regex: `^(\\.\\./)+${other}/`,
      message: `${folder}/ may import only from earlier stages.`,
    }));
    if (!TFJS_USERS.includes(folder)) {
      patterns.push({ regex: '^@tensorflow/', message: 'Profiling and measuring must not load tfjs.' });
    }
    patterns.push({
      regex: '^onnxruntime-',
      allowTypeImports: true,
      message: 'ONNX Runtime loads only in the child process of a target.',
    });
    return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

export default defineConfig(
  { ignores: ['dist/', 'runs/', 'test/fixtures/'] },
  js.configs.recommended,
  ts.configs.recommended,
  {
    files: ['src/**/*.ts', 'scripts/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  layerRules,
  browserRule,
);
