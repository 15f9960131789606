import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/support/files.js';

/** Each import that leads back to a file on the way to it, as the files of that cycle. */
function cyclesOf(sources: Map<string, string>): string[] {
  const [cycles, done] = [[] as string[], new Set<string>()];
  function visit(file: string, way: string[]): void {
    if (way.includes(file)) cycles.push([...way.slice(way.indexOf(file)), file].join(' -> '));
    if (way.includes(file) || done.has(file) || !sources.has(file)) return;
    for (const { fileName } of ts.preProcessFile(sources.get(file)).importedFiles)
      if (fileName.startsWith('.'))
        visit(join(dirname(file), fileName.replace(/\.js$/, '.ts')), [...way, file]);
    done.add(file);
  }
  for (const file of sources.keys()) visit(file, []);
  return cycles;
}

test('imports of types, dynamic imports and exports all close a cycle', () => {
  const sources = {
    'a.ts': "import type { B } from './b.js';",
    'b.ts': "const c = await import('./c.js');",
    'c.ts': "export { a } from './a.js';",
  };
  expect(cyclesOf(new Map(Object.entries(sources)))).toEqual(['a.ts -> b.ts -> c.ts -> a.ts']);
});

test('the source has no import cycle', () => {
  const root = packagePath('src');
  const files = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.ts'),
  );
  expect(files).toContain('index.ts');
  expect(cyclesOf(new Map(files.map((file) => [file, readFileSync(join(root, file), 'utf8')])))).toEqual([]);
});
