/** What the benchmarks over several seeds have in common. */
import type { RunResult } from '../src/index.js';
import { speedsOf, type Table } from '../src/latency/table.js';
import { FreeDimensions } from '../src/onnx/inputs.js';
import { Inspection } from '../src/runtime/inspection.js';
import { timeModels } from '../src/runtime/measure.js';
import { statedMs } from '../src/runtime/quiet.js';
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

/** In the same rounds, and for the undisturbed device of the table. */
export async function timeFiles(table: Table, files: string[]): Promise<number[]> {
  const models: Runnable[] = [];
  await Inspection.with(new FreeDimensions(undefined, table.profile.batch), async (inspection) => {
    for (const file of files) models.push((await inspection.runnable(file))());
  });
  const timings = await withTarget(table.profile, (target) => timeModels(target, models, ignoreProgress));
  return timings.map(({ taken }) => statedMs(taken, speedsOf(table)));
}
