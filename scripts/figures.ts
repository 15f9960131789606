/** What the benchmarks over several seeds have in common. */
import type { RunResult } from '../src/index.js';
import type { Table } from '../src/latency/table.js';
import { timeWhenQuiet, USUAL_DRIFT } from '../src/latency/verify.js';
import { FreeDimensions } from '../src/onnx/inputs.js';
import { Inspection } from '../src/runtime/inspection.js';
import type { Runnable } from '../src/runtime/runnable.js';
import { withTarget } from '../src/runtime/target.js';
import { mean, sum } from '../src/support/numbers.js';
import { ignoreProgress, type OnProgress } from '../src/support/progress.js';

export function variance(values: number[]): number {
  return sum(values.map((value) => (value - mean(values)) ** 2)) / Math.max(1, values.length - 1);
}

/** The mean and the standard deviation. */
export function spread(values: number[], digits: number): string {
  return `${mean(values).toFixed(digits)} ± ${Math.sqrt(variance(values)).toFixed(digits)}`;
}

/** In percent. */
export function accuracies(
  all: Pick<RunResult, 'metrics'>[],
  split: 'test' | 'validation' = 'test',
): number[] {
  return all.map(({ metrics }) => 100 * metrics[`${split}Accuracy`]!);
}

export function processorSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

/** Hears the progress of a search, and tells the processor time from its first step to its last. */
export function searchClock(): { onProgress: OnProgress; seconds(): number } {
  const times: number[] = [];
  return {
    onProgress(event) {
      if (event.type === 'progress' && event.stage === 'Searching') times.push(processorSeconds());
    },
    seconds: () => (times.length > 0 ? times.at(-1)! - times[0] : 0),
  };
}

/** In the same rounds as the table's reference model, and again while that shows the machine to be slow. */
export async function timeFiles(table: Table, files: string[]): ReturnType<typeof timeWhenQuiet> {
  const models: Runnable[] = [];
  await Inspection.with(new FreeDimensions(undefined, table.profile.batch), async (inspection) => {
    for (const file of files) models.push((await inspection.runnable(file))());
  });
  const timed = await withTarget(table.profile, (target) =>
    timeWhenQuiet(target, table, models, 1 + USUAL_DRIFT, ignoreProgress),
  );
  console.log(`The reference model took ${timed.slowness.toFixed(3)} times as long as in the table.`);
  return timed;
}
