/** The times that predictions are judged against, the baselines, and the scores. */
import { measure, type Estimate } from '../../src/index.js';
import { accuracyOf, fitLine } from '../../src/latency/calibrate.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { macsOf } from '../../src/onnx/macs.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { formatPercent, mean, range } from '../../src/support/numbers.js';
import { writeJson } from '../../src/support/write.js';
import { kept } from '../kept.js';

export interface Subjects {
  models: string[];
  shape?: string[];
}

export interface Evidence {
  quietMs: number[];
  medianMs: number[];
  macs: number[];
}

/** A quarter of the default, so the times that judge a table are noisier than a user's. */
const ROUNDS = 5;

/** Runs `measure` on `together` models at a time, each time in a new process. Files start with `prefix`. */
export async function gather(
  prefix: string,
  provider: string,
  { models, shape }: Subjects,
  together: number,
): Promise<Evidence> {
  const profile = `${prefix}-profile.json`;
  writeJson(profile, {
    format: 'trimtab-profile',
    version: 1,
    name: provider,
    provider,
    effort: { rounds: ROUNDS },
  });
  const timings = [];
  for (const group of range(Math.ceil(models.length / together))) {
    const some = models.slice(group * together, (group + 1) * together);
    timings.push(
      ...(await kept(`${prefix}-times-${group}.json`, () => measure({ models: some, shape, profile }))),
    );
  }
  const macs = await kept(`${prefix}-macs.json`, () =>
    Inspection.with(new FreeDimensions(shape), async (inspection) => {
      const all = [];
      for (const model of models) all.push(macsOf(await inspection.network(model)));
      return all;
    }),
  );
  return {
    quietMs: timings.map(({ quietMs }) => quietMs),
    medianMs: timings.map(({ medianMs }) => medianMs),
    macs,
  };
}

/** Each by a line through all the other models' times, which is the most that a count or a sum can do. */
export function calibrated(values: number[], { quietMs }: Evidence): number[] {
  return values.map((own, index) => {
    const { offset, scale } = fitLine(values.toSpliced(index, 1), quietMs.toSpliced(index, 1));
    return offset + scale * own;
  });
}

/** A model without a prediction counts as 100% wrong. */
export function errorsOf(times: (number | null)[], measured: number[]): Record<string, string> {
  const { meanError, worstError, within5, within10 } = accuracyOf(
    times.map((ms) => ms ?? 0),
    measured,
  );
  const cells = { 'Mean error': meanError, Worst: worstError, 'Within 5%': within5, 'Within 10%': within10 };
  return Object.fromEntries(Object.entries(cells).map(([name, share]) => [name, formatPercent(share)]));
}

export function intervalsOf(estimates: Estimate[], { quietMs }: Evidence): Record<string, string> {
  const holds = estimates.map(({ lowMs, highMs }, index) =>
    Number(lowMs! <= quietMs[index] && quietMs[index] <= highMs!),
  );
  const widths = estimates.flatMap(({ latencyMs, highMs }) => (latencyMs ? highMs! / latencyMs - 1 : []));
  return { 'In interval': formatPercent(mean(holds)), Interval: `±${formatPercent(Math.max(...widths))}` };
}
