/** The options of each task's own run, which may have begun, or have been trained further by itself. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { epochsDone, readCheckpoint } from '../../run/checkpoint.js';
import { layered, readConfig, type Config } from '../../options/config.js';
import { checkResumedOptions } from '../../run/resume.js';
import { FILES } from '../../run/run-folder.js';
import { runOptions } from '../../options/run-options.js';
import type { SearchRequest } from '../../commands/search-options.js';
import { trainOptions } from '../../commands/train.js';
import type { SearchTask } from './tasks.js';

/** About the machine, and not about what is learned. */
const OF_THE_CALL = ['backend', 'threads', 'checkpointEvery'];

/**
 * `settings` are the search's. A task that has had all its epochs keeps its own. This refuses whatever the task's
 * run would refuse, so call it before the search's folder changes.
 */
export function taskOptions(
  { run, given }: SearchRequest,
  { name, source }: SearchTask,
  settings: Config & { epochs: number },
): Config {
  const out = join(run.path, name);
  const only = (isKept: (option: string) => boolean): Config =>
    Object.fromEntries(
      Object.entries({ ...settings, ...source }).filter(
        ([option]) => option in runOptions.shape && isKept(option),
      ),
    );
  const all = only(() => true);
  if (!run.checkpoint || !existsSync(join(out, FILES.checkpoint)))
    return { ...all, out, resume: false, force: true };

  const checkpoint = readCheckpoint(join(out, FILES.checkpoint));
  const saved = readConfig(join(out, FILES.config), trainOptions);
  const [done, isFinished] = [epochsDone(checkpoint.state, 'train'), existsSync(join(out, FILES.result))];
  const keepsOwn = done > settings.epochs || (isFinished && done === settings.epochs);
  // While another task is unfinished, a new learning rate is meant for that one.
  const isAsked = (option: string): boolean =>
    (given as Config)[option] !== undefined && (option === 'epochs' || existsSync(run.file('result')));
  checkResumedOptions(out, checkpoint, saved, layered(saved, keepsOwn ? only(isAsked) : all), isFinished);
  return {
    ...(keepsOwn ? only((option) => OF_THE_CALL.includes(option)) : all),
    ...source,
    out,
    resume: true,
    force: false,
  };
}
