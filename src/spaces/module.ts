/** A space as a JavaScript module. This is the one place where Trimtab loads a user's code. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { pathToFileURL } from 'node:url';
import { z } from 'zod';
import { messageOf } from '../support/errors.js';
import { readText } from '../support/files.js';
import { check, described } from '../support/validate.js';
import { header } from './fields.js';
import { mistakeIn, ownSpace } from './own.js';
import type { SpaceDefinition } from './public.js';
import type { Space } from './registry.js';

const EXAMPLE = 'export default { build(b, image) { … } }';

const definitionSchema = z.strictObject({
  ...header,
  build: z.custom<SpaceDefinition['build']>((value) => typeof value === 'function', {
    error: 'expected a function',
  }),
});

/** The innermost line of `file` in a stack trace, which names it by its path or by its URL. */
function lineIn(trace: string, file: string): number | undefined {
  for (const name of [pathToFileURL(file).pathname, file]) {
    const line = trace
      .split(name)
      .slice(1)
      .map((rest) => /^(?:\?\w+=\w+)?:(\d+)/.exec(rest)?.[1])
      .find(Boolean);
    if (line) return Number(line);
  }
  return undefined;
}

function traceOf(error: unknown): string {
  return (error instanceof Error && error.stack) || '';
}

/** The default export of a module. `refusal` words a mistake in it. */
export async function importDefault(
  path: string,
  what: string,
  refusal: (message: string, line?: number) => Error,
): Promise<unknown> {
  const source = readText(path, what);
  const file = realpathSync(path);
  // Node.js keeps a module by its URL, but the file may have been edited since an earlier call.
  const url = `${pathToFileURL(file).href}?source=${createHash('sha256').update(source).digest('hex')}`;
  try {
    return ((await import(url)) as { default?: unknown }).default;
  } catch (error) {
    if ((error as NodeJS.ErrnoException | undefined)?.code === 'ERR_UNKNOWN_FILE_EXTENSION')
      throw refusal(`Node.js ${process.versions.node} cannot run ${basename(path)}. Give a .mjs file`);
    // The error of a module that does not parse has no place, but Node.js prints one.
    const printed = error instanceof SyntaxError ? spawnSync(process.execPath, ['--check', file]).stderr : '';
    const advice = /token 'export'|import statement outside/.test(messageOf(error))
      ? '. Rename it to end in .mjs'
      : '';
    throw refusal(messageOf(error) + advice, lineIn(`${traceOf(error)}\n${String(printed)}`, file));
  }
}

export async function importSpace(path: string): Promise<Space> {
  const exported = await importDefault(path, 'space module', (message, line) =>
    mistakeIn(path, message, line),
  );
  const file = realpathSync(path);
  if (typeof exported !== 'object' || exported === null)
    throw mistakeIn(path, `it needs a default export, as in "${EXAMPLE}"`);
  const checked = check(definitionSchema, exported);
  if (checked.mistakes)
    throw mistakeIn(path, `its default export is invalid${described(checked.mistakes[0])}`);
  return ownSpace(path, checked.value, (error) => lineIn(traceOf(error), file));
}
