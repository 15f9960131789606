/** Installs the package as its users do, outside the checkout, and runs the main job with it. */
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/support/files.js';
import { scratch, stripesFolder } from '../helpers/files.js';

const data = stripesFolder();
const LEFT_OUT = /^(node_modules|dist|runs|\.git)$/;

/** Without what `npm run` adds, which would tie the commands to this checkout. */
function outsideEnv() {
  const env = Object.entries(process.env).filter(
    ([name]) =>
      !/^(npm_(?!config_(registry|cache|cafile)$)|INIT_CWD|ONNXRUNTIME|TRIMTAB_NO_SKIPS)/.test(name),
  );
  const paths = process.env.PATH.split(delimiter).filter((path) => !path.includes('node_modules'));
  return { ...Object.fromEntries(env), PATH: paths.join(delimiter) };
}

function shellIn(cwd, extra = {}) {
  mkdirSync(cwd, { recursive: true });
  return (line, statuses = [0]) =>
    new Promise((resolve, reject) => {
      const options = { cwd, env: { ...outsideEnv(), ...extra }, maxBuffer: 2 ** 26 };
      execFile('sh', ['-c', line], options, (error, stdout, stderr) => {
        if (statuses.includes(error?.code ?? 0)) resolve({ stdout, stderr });
        else reject(new Error(`${line}\n${stdout}${stderr}`));
      });
    });
}

/** A busy machine may miss the budget, which is exit status 3 and no fault of the package. */
async function mainJob(sh, folder) {
  const { stdout, stderr } = await sh(
    `trimtab search --data "${data}" --search-epochs 1 --epochs 4 --batch-size 16 --out run --json`,
    [0, 3],
  );
  const { metrics, targets, backend } = JSON.parse(stdout);
  expect(metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(targets[0].measuredMs).toBeGreaterThan(0);
  await sh('trimtab export run --out bundle');
  expect(JSON.parse(readFileSync(join(folder, 'bundle/manifest.json'), 'utf8')).sha256).toHaveLength(64);
  expect(readFileSync(join(folder, 'run/report.html'), 'utf8')).toContain('<canvas');
  return { profile: targets[0].profile, backend, stderr };
}

test('from npm pack, globally, with the line that keeps the native runtime', async () => {
  const folder = scratch('user');
  const prefix = join(folder, 'global');
  const sh = shellIn(folder, {
    npm_config_prefix: prefix,
    PATH: [join(prefix, 'bin'), outsideEnv().PATH].join(delimiter),
  });
  await sh(`npm pack "${packagePath('.')}"`);
  await sh('ONNXRUNTIME_NODE_INSTALL=skip npm install --global --prefer-offline ./trimtab-*.tgz');
  expect((await sh('profile-device --help')).stdout).toContain('--out');
  const { profile, backend, stderr } = await mainJob(sh, folder);
  expect([profile, backend]).toEqual(['cpu', expect.stringContaining('native')]);
  expect(stderr).not.toContain('Compiling');
});

const PROGRAM = `
import { InputError, measure, type Measurement, type ProgressEvent } from 'trimtab';
import { arm, seeded, type Estimate } from 'trimtab/estimators';

const onProgress = (event: ProgressEvent): void => void event.type;
const [{ provider }]: Measurement[] = await measure(
  { models: 'run/model.onnx' },
  { onProgress, signal: new AbortController().signal },
);
// @ts-expect-error A model is named by its path.
const refusal: unknown = await measure({ models: 3 }).catch((error: unknown) => error);
const { loss }: Estimate = arm({ gates: [50] }, seeded(1), { loss: ({ gates }) => 7 * gates[0] });
console.log(provider, refusal instanceof InputError, loss);
`;

test("from a git URL, into a project, without a compiler, and where onnxruntime-node's install script fails", async () => {
  const [repository, folder] = [scratch('repository'), scratch('user')];
  const root = packagePath('.');
  cpSync(root, repository, { recursive: true, filter: (path) => !LEFT_OUT.test(relative(root, path)) });
  await shellIn(repository)(
    'git init -q && git add -A && git -c user.name=test -c user.email=test commit -qm test',
  );
  const sh = shellIn(folder, {
    PATH: [join(folder, 'node_modules/.bin'), outsideEnv().PATH].join(delimiter),
    CC: 'no-such-compiler',
    TRIMTAB_CACHE_DIR: scratch('cache'),
  });
  writeFileSync(join(folder, 'package.json'), '{"type": "module"}');
  // The script fails on this value as it does offline, and without trying the network.
  await sh(`ONNXRUNTIME_NODE_INSTALL=fail npm install --prefer-offline "git+${pathToFileURL(repository)}"`);
  expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);

  const { profile, backend, stderr } = await mainJob(sh, folder);
  expect([profile, backend]).toEqual(['wasm', expect.stringContaining('WebAssembly')]);
  const nativeWith = async (compiler) =>
    JSON.parse(
      (await sh(`CC=${compiler} trimtab doctor --profile wasm --wait 200 --json`)).stdout,
    ).backends.find(({ name }) => name === 'native');
  expect((await nativeWith('no-such-compiler')).reason).toContain('no C compiler called no-such-compiler');
  expect(await nativeWith('cc')).toMatchObject({ available: true });
  expect(stderr.match(/the target is wasm, not cpu/g)).toHaveLength(1);
  expect((await sh('trimtab measure run/model.onnx --profile cpu', [2])).stderr).toContain(
    'is not installed',
  );

  await sh(/run "([^"]+)"/.exec(stderr)[1]);
  writeFileSync(join(folder, 'program.ts'), PROGRAM);
  const tsc = packagePath('node_modules/typescript/bin/tsc');
  await sh(`node "${tsc}" --strict --module nodenext --target es2022 --types node program.ts`);
  expect((await sh('node program.js')).stdout).toBe('cpu true 7\n');
});
