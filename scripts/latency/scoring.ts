/** The truth that predictions are judged against, the three baselines, and the scores. */
import { accuracyOf, fitLine } from '../../src/latency/calibrate.js';
import { distinct, kernelsOf } from '../../src/latency/kernels.js';
import { isolated, neededContents } from '../../src/latency/probe.js';
import { macsOf } from '../../src/onnx/macs.js';
import { KERNEL_EFFORT, startStopwatch } from '../../src/latency/stopwatch.js';
import type { Accuracy, Table } from '../../src/latency/table.js';
import { timeWhenQuiet } from '../../src/latency/verify.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { DISTURBED, inGroups } from '../../src/runtime/rounds.js';
import type { Runnable } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { orThrow } from '../../src/support/errors.js';
import { formatPercent, lazily, median, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { kept } from '../kept.js';

export interface Subjects {
  models: string[];
  shape?: string[];
}

function inspect<T>(
  { models, shape }: Subjects,
  read: (inspection: Inspection, model: string) => Promise<T>,
): Promise<T[]> {
  return Inspection.with(new FreeDimensions(shape), async (inspection) => {
    const results: T[] = [];
    for (const model of models) results.push(await read(inspection, model));
    return results;
  });
}

/** A model's median time, and the reference's beside it as a multiple of the table's. */
export type Pass = { ms: number; slowness: number }[];

/**
 * Times every model briefly, as `measure` does, `together` at a time. A group is timed again while the reference shows a
 * neighbour; neither the models' own times nor their predictions play a part in that.
 */
async function timePass(table: Table, runnables: (() => Runnable)[], together: number): Promise<Pass> {
  const profile = { ...table.profile, effort: { rounds: 3, sliceMs: 1 } };
  return withTarget(profile, async (target) => {
    const pass: Pass = [];
    for (const group of inGroups(
      lazily(runnables, (build) => build()),
      ({ bytes }) => bytes,
      together,
    )) {
      const { timings, slowness } = await timeWhenQuiet(target, table, group, DISTURBED, ignoreProgress);
      pass.push(...timings.map(({ medianMs }) => ({ ms: medianMs, slowness })));
    }
    return pass;
  });
}

/** Each kernel as a model of its own. */
async function isolatedSums(table: Table, subjects: Subjects): Promise<number[]> {
  const kernels = await inspect(subjects, async (inspection, model) =>
    kernelsOf(await inspection.network(model, neededContents)),
  );
  const times = new Map<string, number>();
  await withTarget(table.profile, async (target) => {
    const stopwatch = await startStopwatch(target);
    const groups = stopwatch.readAll(
      distinct(kernels.flat()),
      (kernel) => ({ model: isolated(kernel), copies: 1 }),
      KERNEL_EFFORT,
      () => {},
    );
    for await (const group of groups) {
      for (const [{ key }, reading] of group) times.set(key, orThrow(reading).value * table.referenceMs);
    }
  });
  return kernels.map((some) => sum(some.map(({ key }) => times.get(key)!)));
}

export interface Evidence {
  measured: Pass;
  again: Pass;
  macs: number[];
  /** Of the first models only, where there are many. */
  isolated: number[];
}

export interface Effort {
  passes: number;
  /** Models that are timed in one interleaved group. A fast one among slow ones would never get warm. */
  together: number;
  isolatedCount: number;
}

/** Two measurements, each the median of `passes` passes, and what the baselines need. Files start with `prefix`. */
export async function gather(
  prefix: string,
  table: Table,
  subjects: Subjects,
  { passes, together, isolatedCount }: Effort,
): Promise<Evidence> {
  let runnables: (() => Runnable)[] | undefined;
  const all: Pass[] = [];
  for (const index of range(2 * passes)) {
    all.push(
      await kept(`${prefix}-pass-${index}.json`, async () =>
        timePass(
          table,
          (runnables ??= await inspect(subjects, (inspection, model) => inspection.runnable(model))),
          together,
        ),
      ),
    );
  }
  const [measured, again] = [all.slice(0, passes), all.slice(passes)].map((some) =>
    subjects.models.map((_, model) => ({
      ms: median(some.map((pass) => pass[model].ms)),
      slowness: median(some.map((pass) => pass[model].slowness)),
    })),
  );
  const macs = await kept(`${prefix}-macs.json`, () =>
    inspect(subjects, async (inspection, model) => macsOf(await inspection.network(model))),
  );
  const few = { ...subjects, models: subjects.models.slice(0, isolatedCount) };
  return {
    measured,
    again,
    macs,
    isolated: await kept(`${prefix}-isolated.json`, () => isolatedSums(table, few)),
  };
}

/** Each model by a line through all the others, which is the most that MACs can do. */
function byMacs({ macs, again }: Evidence): number[] {
  return macs.map((own, index) => {
    const { offset, scale } = fitLine(
      macs.toSpliced(index, 1),
      again.toSpliced(index, 1).map(({ ms }) => ms),
    );
    return offset + scale * own;
  });
}

/** By method. A model without a prediction counts as 100% wrong. */
export function scoresOf(
  title: string,
  evidence: Evidence,
  predictions: Record<string, (number | null)[]>,
): Record<string, Accuracy> {
  for (const [method, times] of Object.entries(predictions)) {
    const ratios = times.map((ms, index) => (ms ?? 0) / evidence.measured[index].ms);
    const factor = median(ratios);
    const rest = accuracyOf(
      ratios,
      ratios.map(() => factor),
    );
    console.log(
      `${title}: "${method}" misses ${times.filter((ms) => ms === null).length} of ${times.length} models, and is ${formatPercent(factor - 1)} off for the median one. ` +
        `Without that factor, which is the machine's drift or a bias and no prediction, ${formatPercent(rest.within5)} are within 5%.`,
    );
  }
  const methods = {
    ...predictions,
    'Calibrated MACs': byMacs(evidence),
    'Isolated kernels': evidence.isolated,
    'Measuring twice': evidence.again.map(({ ms }) => ms),
  };
  const measured = evidence.measured.map(({ ms }) => ms);
  return Object.fromEntries(
    Object.entries(methods).map(([method, times]) => [
      method,
      accuracyOf(
        times.map((ms) => ms ?? 0),
        measured,
      ),
    ]),
  );
}
