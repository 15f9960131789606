/** A strict program that was written against the released types compiles against today's. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { saved } from '../helpers/files.js';
import { releasedFile } from '../helpers/released.js';

const built = (path: string): string => fileURLToPath(new URL(`../../dist/${path}`, import.meta.url));

/** Assignability alone would let an option, or an optional field of a result, disappear. */
const LOST = `
type Keys<T> = T extends unknown ? keyof T : never;
type At<T, K> = T extends unknown ? (K extends keyof T ? T[K] : never) : never;
type Item<T> = T extends readonly (infer E)[] ? E : never;
type Lost<Old, Now, Path extends string, Depth extends 0[] = []> =
  Depth['length'] extends 6 ? never
  : Old extends Function ? never
  : Old extends readonly (infer E)[] ? Lost<E, Item<Now>, Path, [...Depth, 0]>
  : Old extends object ? {
      [K in keyof Old & string]-?: K extends Keys<Now>
        ? Lost<Old[K], At<Now, K>, \`\${Path}.\${K}\`, [...Depth, 0]>
        : \`\${Path}.\${K}\`
    }[keyof Old & string]
  : never;
declare function none<Paths extends never>(): void;
declare function fits<Wanted, Given extends Wanted>(): void;`;

/** What a program gives to Trimtab. Every other type is one that it gets. */
const GIVEN = /Options$|Objective$|^(Hooks|Activation|BlockType|SpaceDefinition|Logits|Noise)$/;

function namesIn(declarations: string, keyword: 'export' | 'export type'): string[] {
  const [, list] = new RegExp(`^${keyword} \\{(.*)\\};$`, 'm').exec(readFileSync(declarations, 'utf8'))!;
  return list.split(',').map((entry) => entry.trim().split(' ').at(-1)!);
}

function errorsOf(old: string, now: string, lines: string[]): string[] {
  const specifier = (path: string): string => JSON.stringify(path.replace(/\.d\.ts$/, '.js'));
  const imports = [`import * as old from ${specifier(old)};`, `import * as now from ${specifier(now)};`];
  const path = saved('program.mts', [...imports, LOST, ...lines].join('\n'));
  const program = ts.createProgram([path], {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    types: [],
  });
  const file = program.getSourceFile(path)!;
  return ts.getPreEmitDiagnostics(program, file).map(({ start = 0, messageText }) => {
    const line = file.text.split('\n')[file.getLineAndCharacterOfPosition(start).line];
    return `${line}\n${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
  });
}

test.each([
  ['trimtab', releasedFile('api.d.ts'), built('api.d.ts')],
  ['trimtab/estimators', releasedFile('estimators.d.ts'), built('estimators/api.d.ts')],
])('%s takes what it took, and gives what it gave', (_, old, now) => {
  const values = namesIn(old, 'export').map((name) => `fits<typeof old.${name}, typeof now.${name}>();`);
  const types = namesIn(old, 'export type').flatMap((name) => [
    GIVEN.test(name) ? `fits<now.${name}, old.${name}>();` : `fits<old.${name}, now.${name}>();`,
    `none<Lost<old.${name}, now.${name}, '${name}'>>();`,
  ]);
  expect(errorsOf(old, now, [...values, ...types])).toEqual([]);
});

test('the comparison notices a lost option and a lost field of a result', () => {
  const errors = errorsOf(releasedFile('api.d.ts'), built('api.d.ts'), [
    "none<Lost<old.SearchOptions, Omit<now.SearchOptions, 'mixerRule'>, 'options'>>();",
    "none<Lost<old.RunResult, Omit<now.RunResult, 'files'> & { files: { model: string } }, 'result'>>();",
  ]);
  expect(errors).toEqual([
    expect.stringContaining('options.mixerRule'),
    expect.stringContaining('result.files.'),
  ]);
});
