import { timeModels } from '../runtime/measure.js';
import { currentPatience, Patience, WAITING, withPatience } from '../runtime/patience.js';
import type { Stopwatch } from '../runtime/readings.js';
import { DISTURBED } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target, Timing } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import { formatMs } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { KERNEL_EFFORT, referenceModel } from './stopwatch.js';
import type { Table } from './table.js';

/** How far the reference may lie from the table's time for it, and the machine still count as unchanged. */
export const USUAL_DRIFT = 0.03;
/** About half a minute, which outlasts most spells of a neighbour. */
const MOST_ATTEMPTS = 12;
/** Neighbours and power settings slow one machine by up to about 2 times. */
export const ANOTHER_MACHINE = 2.5;

/** Compares the machine with a table that is about to be extended. Two machines can describe themselves alike. */
export async function checkSpeed(
  stopwatch: Stopwatch,
  storedMs: number,
  force: boolean,
  onProgress: OnProgress,
): Promise<void> {
  await stopwatch.waitFor(storedMs, KERNEL_EFFORT, onProgress);
  const factor = Math.max(stopwatch.referenceMs / storedMs, storedMs / stopwatch.referenceMs);
  if (factor <= DISTURBED) return;
  const change = `The reference model now takes ${formatMs(stopwatch.referenceMs)}, and took ${formatMs(storedMs)} for this table`;
  if (factor > ANOTHER_MACHINE && !force) {
    throw new InputError(
      `${change}, so this seems to be a different machine. Name another --out, or pass --force.`,
    );
  }
  const message = `${change}: the machine's speed has drifted. The table's times, new ones too, are for its speed then.`;
  onProgress({ type: 'warning', message });
}

/**
 * Times models beside the reference, whose time relative to the table's is the `slowness` of the machine.
 * While that is above `tolerated` and the run may wait, it tries again, and it returns the quietest attempt. The models' own times
 * play no part in that choice.
 */
export async function timeWhenQuiet(
  target: Target,
  table: Table,
  models: Runnable[],
  tolerated: number,
  onProgress: OnProgress,
): Promise<{ timings: Timing[]; slowness: number }> {
  const [all, patience] = [[referenceModel(), ...models], currentPatience()];
  async function attempt(onProgress: OnProgress): Promise<{ timings: Timing[]; slowness: number }> {
    const [reference, ...timings] = await timeModels(target, all, onProgress);
    return { timings, slowness: reference.medianMs / table.referenceMs };
  }
  const total = MOST_ATTEMPTS - 1;
  let [quietest, done] = [await attempt(onProgress), 0];
  for (; done < total && quietest.slowness > tolerated && patience.allows(); done++) {
    const report = (): void =>
      onProgress({ type: 'progress', stage: WAITING, done, total, detail: patience.status });
    const start = performance.now();
    // All of this attempt is waiting, so it does none of its own.
    const next = await withPatience(new Patience(0), () => attempt(report));
    patience.spend(performance.now() - start);
    if (next.slowness < quietest.slowness) quietest = next;
  }
  if (done > 0) onProgress({ type: 'progress', stage: WAITING, done: total, total });
  return quietest;
}
