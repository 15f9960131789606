/** The outside programs that binding and trying a package need. */
import { execFile, type ExecFileException, type ExecFileOptions } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { untilAborted } from '../../support/call.js';
import { InputError } from '../../support/errors.js';
import { MEGABYTE } from '../../support/files.js';

const SHOWN_LINES = 12;

export interface Outcome {
  error: ExecFileException | null;
  stdout: string;
  stderr: string;
}

export function isOnPath(program: string): boolean {
  if (program.includes('/')) return existsSync(program);
  return (process.env.PATH ?? '').split(delimiter).some((folder) => existsSync(join(folder, program)));
}

/** The program is ended if the call is aborted. */
export async function outcomeOf(program: string, args: string[], options: ExecFileOptions): Promise<Outcome> {
  const stop = new AbortController();
  const settings = { ...options, encoding: 'utf8', maxBuffer: 64 * MEGABYTE, signal: stop.signal } as const;
  const run = (): Promise<Outcome> =>
    new Promise((resolve) =>
      execFile(program, args, settings, (error, stdout, stderr) => resolve({ error, stdout, stderr })),
    );
  return untilAborted(run).finally(() => stop.abort());
}

/** Throws `failure`, followed by the last that the program said. */
export async function runProgram(
  program: string,
  args: string[],
  { failure, cwd }: { failure: string; cwd?: string },
): Promise<void> {
  const { error, stdout, stderr } = await outcomeOf(program, args, { cwd });
  if (!error) return;
  const said = (stderr.trim() || stdout.trim() || error.message).split('\n').slice(-SHOWN_LINES);
  throw new InputError([`${failure} ${program} says:`, ...said].join('\n'));
}
