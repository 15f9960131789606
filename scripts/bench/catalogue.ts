/** The benchmarks that there are: each file `scripts/bench-NAME.ts`, whose first comment is its help. */
import { readdirSync, readFileSync } from 'node:fs';
import { packagePath } from '../../src/support/files.js';

export interface Benchmark {
  name: string;
  file: string;
  help: string;
}

export function benchmarks(): Benchmark[] {
  return readdirSync(packagePath('scripts'))
    .sort()
    .flatMap((entry) => {
      const name = /^bench-(.+)\.ts$/.exec(entry)?.[1];
      if (!name) return [];
      const file = packagePath(`scripts/${entry}`);
      const comment = /^\/\*\*(.*?)\*\//s.exec(readFileSync(file, 'utf8'))?.[1] ?? '';
      return { name, file, help: comment.replace(/^ \* ?/gm, '').trim() };
    });
}
