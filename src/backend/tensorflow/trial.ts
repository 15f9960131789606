/** Trying a package in a process of its own, since a fault in CUDA or cuDNN often ends the process. */
import { packagePath } from '../../support/files.js';
import type { TensorflowName } from './packages.js';
import { outcomeOf } from './programs.js';

/** On a GPU that is newer than the library, the driver first compiles the kernels. It keeps them for the next time. */
const MOST_SECONDS = 600;

export type Trial = { version: string; onGpu: boolean } | { fault: string };

/** Loads the package whose main file is `file`, and checks a training step on it. */
export async function tryPackage(name: TensorflowName, file: string): Promise<Trial> {
  const args = [packagePath('dist/backend/tensorflow/trial-child.js'), name, file];
  const { error, stdout, stderr } = await outcomeOf(process.execPath, args, { timeout: 1000 * MOST_SECONDS });
  const answer = stdout.trim().split('\n').at(-1)!;
  if (!error && answer.startsWith('{')) return JSON.parse(answer) as Trial;
  if (error?.killed) return { fault: `it gave no answer in ${MOST_SECONDS} s` };
  // TensorFlow marks its errors with E and its last words with F.
  const said = stderr.split('\n').findLast((line) => /^[EF]\d{4} |: [EF] /.test(line));
  return { fault: `it crashed${error?.signal ? ` with ${error.signal}` : ''}${said ? `: ${said}` : ''}` };
}
