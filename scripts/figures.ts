/** What the benchmarks over several seeds have in common. */
import type { RunResult } from '../src/index.js';
import { speedsOf, type Table } from '../src/latency/table.js';
import { FreeDimensions } from '../src/onnx/inputs.js';
import { Inspection } from '../src/runtime/inspection.js';
import { timeGroup, timeModels } from '../src/runtime/measure.js';
import { loadProfile, type Profile } from '../src/runtime/profile.js';
import { statedMs } from '../src/runtime/quiet.js';
import type { Runnable } from '../src/runtime/runnable.js';
import { withTarget } from '../src/runtime/target.js';
import { orThrow } from '../src/support/errors.js';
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

interface Sized {
  file: string;
  shape?: string;
}

async function runnablesOf(files: Sized[], { batch }: Profile): Promise<Runnable[]> {
  const models: Runnable[] = [];
  for (const { file, shape } of files)
    await Inspection.with(new FreeDimensions(shape ? [shape] : [], batch), async (inspection) => {
      models.push((await inspection.runnable(file))());
    });
  return models;
}

/** In ms, for the undisturbed device. All are in the same rounds, however large they are. */
export async function timeTogether(name: string, files: Sized[]): Promise<number[]> {
  const profile = loadProfile(name);
  const models = await runnablesOf(files, profile);
  const timings = await withTarget(profile, (target) => timeGroup(target, models, () => {}));
  return timings.map((timing) => orThrow(timing).quietMs);
}

/** In the same rounds, and for the undisturbed device of the table. */
export async function timeFiles(table: Table, files: string[]): Promise<number[]> {
  const models = await runnablesOf(
    files.map((file) => ({ file })),
    table.profile,
  );
  const timings = await withTarget(table.profile, (target) => timeModels(target, models, ignoreProgress));
  return timings.map(({ taken }) => statedMs(taken, speedsOf(table)));
}
