/** What the jobs of the benchmark against peers have in common. */
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { timeGroup } from '../../src/runtime/measure.js';
import { loadProfile } from '../../src/runtime/profile.js';
import type { Runnable } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { orThrow } from '../../src/support/errors.js';
import { processorSeconds } from '../figures.js';
import type { Python } from './python.js';

export interface Bench {
  /** Holds the data sets. */
  data: string;
  out: string;
  seeds: number[];
  python: Python;
}

/** One tool's answer to a job. */
export interface Entry {
  tool: string;
  how: string;
  /** One for each seed. */
  files: string[];
  accuracies: number[];
  /** Of processor time, for one seed. */
  seconds?: number;
}

export interface Contest {
  title: string;
  profile: string;
  shape?: string;
  /** Each is made once, and read back after that. */
  entries: Record<string, (bench: Bench) => Promise<Entry>>;
}

export async function withSeconds<T>(work: () => Promise<T>): Promise<T & { seconds: number }> {
  const start = processorSeconds();
  return { ...(await work()), seconds: processorSeconds() - start };
}

/** In ms, from the same rounds. */
export async function timeTogether(
  profile: string,
  files: { file: string; shape?: string }[],
): Promise<number[]> {
  const models: Runnable[] = [];
  for (const { file, shape } of files)
    await Inspection.with(new FreeDimensions(shape ? [shape] : []), async (inspection) => {
      models.push((await inspection.runnable(file))());
    });
  const timings = await withTarget(loadProfile(profile), (target) => timeGroup(target, models, () => {}));
  return timings.map((timing) => orThrow(timing).quietMs);
}
