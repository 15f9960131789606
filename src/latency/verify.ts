import { timeModels, type Timing } from '../runtime/measure.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import type { OnProgress } from '../support/progress.js';
import { referenceModel } from './stopwatch.js';
import type { Table } from './table.js';

/** How far the reference may lie from the table's time for it, and the machine still count as unchanged. */
export const USUAL_DRIFT = 0.03;
/** About half a minute, which outlasts most spells of a neighbour. */
const MOST_ATTEMPTS = 12;

/**
 * Times models beside the reference, whose time relative to the table's is the `slowness` of the machine.
 * While that is above `tolerated` it tries again, and it returns the quietest attempt. The models' own times
 * play no part in that choice.
 */
export async function timeWhenQuiet(
  target: Target,
  table: Table,
  models: Runnable[],
  tolerated: number,
  onProgress: OnProgress,
): Promise<{ timings: Timing[]; slowness: number }> {
  const all = [referenceModel(), ...models];
  let quietest = { timings: [] as Timing[], slowness: Infinity };
  for (let attempt = 0; attempt < MOST_ATTEMPTS && quietest.slowness > tolerated; attempt++) {
    const [reference, ...timings] = await timeModels(target, all, onProgress);
    const slowness = reference.medianMs / table.referenceMs;
    if (slowness < quietest.slowness) quietest = { timings, slowness };
  }
  return quietest;
}
