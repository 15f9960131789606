/** Times whole models, as their caller sees them, and for the undisturbed device. */
import { orThrow } from '../support/errors.js';
import { lazily, mean, median, quantile, range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { currentPatience } from './patience.js';
import {
  DISTURBED,
  quietest,
  slownessOf,
  statedMs,
  takenFrom,
  type Speeds,
  type Taken,
  type Visit,
} from './quiet.js';
import { References } from './references.js';
import { inGroups, Loaded, runMsOf, warmUpSliceMs } from './rounds.js';
import type { Runnable } from './runnable.js';
import type { LocalTarget, Target, Timed, Timing } from './target.js';

const MOST_MODELS = 100;
/** A lone model gets this many slices a round: about 2 seconds in all. */
const SLICES_IN_A_ROUND = 25;
/** Without a quiet moment, a measurement goes on to at most this many times its rounds, and is then corrected. */
const MOST_PROLONGED = 3;
/** A slow model makes do with a quarter of the rounds, once they have taken this many slices. */
const ENOUGH_SLICES = 1500;
/** The references are visited after about this many slices. */
const SLICES_IN_A_BLOCK = 15;
/** On a quiet machine, the minimum and the 90th percentile lie within about a tenth of the median. */
const NOISY_SPREAD = 1.3;

/** A machine that is busy now and then shows in the slow runs; one that is mostly busy, in the fastest. */
export function isNoisy({ minMs, medianMs, p90Ms }: Timing): boolean {
  return p90Ms > NOISY_SPREAD * medianMs || medianMs > NOISY_SPREAD * minMs;
}

/** The machine had no quiet moment, so the undisturbed time is inferred from the references. */
export function isCorrected({ taken, quiet }: Pick<Timed, 'taken' | 'quiet'>): boolean {
  return slownessOf(taken, quiet) > DISTURBED;
}

function stated(
  medianMs: number,
  taken: Taken,
  quiet: Speeds,
): Pick<Timed, 'quietMs' | 'slowness' | 'taken' | 'quiet'> {
  const quietMs = roundTo(statedMs(taken, quiet), 5);
  return { quietMs, slowness: roundTo(medianMs / quietMs, 3), taken, quiet };
}

/** The same timing, given that the device is also known to reach the speeds `known`. */
export function knowing(known: Speeds, timed: Timed): Timed {
  return { ...timed, ...stated(timed.medianMs, timed.taken, quietest(timed.quiet, known)) };
}

async function timeLoaded(
  target: LocalTarget,
  group: Runnable[],
  loaded: Loaded,
  report: (share: number, detail?: string) => void,
): Promise<(Timed | Error)[]> {
  const { effort } = target.profile;
  const sliceMs = effort.sliceMs * Math.max(2, SLICES_IN_A_ROUND / group.length);
  const [random, references] = [new Random('measure'), await References.load(target)];
  const working = (): Runnable[] => group.filter((model) => !loaded.failureOf(model));
  const records = new Map(group.map((model) => [model, { runs: [] as number[][], visits: [] as Visit[] }]));
  const takenOf = (model: Runnable): Taken => takenFrom(records.get(model)!.visits, model.bytes).taken;
  const warm = await loaded.time(working(), warmUpSliceMs(target, group.length));
  const runMs = mean(warm?.length ? warm.map(({ times }) => median(times)) : [0]);
  const affordable = (ENOUGH_SLICES * effort.sliceMs) / runMs;
  const rounds = Math.min(2 * effort.rounds, Math.ceil(Math.max(effort.rounds / 2, 6, affordable)));
  const together = Math.ceil((SLICES_IN_A_BLOCK * effort.sliceMs) / (sliceMs + runMs));
  const patience = currentPatience();
  for (let round = 0; working().length > 0;) {
    const [order, start] = [random.shuffled(working()), performance.now()];
    const blocks = range(Math.ceil(order.length / together)).map((block) =>
      order.slice(block * together, (block + 1) * together),
    );
    const timed = await references.beside(loaded, blocks, sliceMs);
    if (!timed) continue;
    timed.forEach(({ slices, beside }, block) =>
      slices.forEach((slice, index) => {
        const { runs, visits } = records.get(blocks[block][index])!;
        runs.push(slice.times);
        visits.push({ ms: runMsOf(slice), wholeMs: runMsOf(slice), beside });
      }),
    );
    // All the further rounds are one attempt.
    if (++round > rounds) patience.spend(performance.now() - start, 0);
    const mayWait = round < MOST_PROLONGED * rounds && patience.allows();
    const lacksQuiet = (model: Runnable): boolean =>
      isCorrected({ taken: takenOf(model), quiet: references.pace.quiet });
    if (round >= rounds && !(mayWait && order.some(lacksQuiet))) {
      if (round > rounds) patience.spend(0);
      break;
    }
    report(Math.min(round, rounds - 1) / rounds, round >= rounds ? patience.status : undefined);
  }
  report(1);
  await references.release();
  const results: (Timed | Error)[] = [];
  for (const model of group) {
    const [cpuFallback, times] = [await loaded.cpuFallback(model), records.get(model)!.runs.flat()];
    const [medianMs, p90Ms, p99Ms, minMs] = [0.5, 0.9, 0.99, 0].map((q) => roundTo(quantile(times, q), 5));
    results.push(
      loaded.failureOf(model) ?? {
        ...stated(medianMs, takenOf(model), references.pace.quiet),
        ...{ medianMs, p90Ms, p99Ms, minMs, runs: times.length, cpuFallback },
      },
    );
  }
  return results;
}

/** Times models that fit in memory together, in the same rounds. */
export function timeGroup(
  target: Target,
  group: Runnable[],
  report: (share: number, detail?: string) => void,
): Promise<(Timed | Error)[]> {
  if (target.isRemote) return target.timeGroup(group, report);
  return Loaded.with(target, group, (loaded) => timeLoaded(target, group, loaded, report));
}

/** A model that is refused, crashes or hangs gets its error in place of a timing. */
export async function timeEach(
  target: Target,
  models: (() => Runnable)[],
  onProgress: OnProgress,
): Promise<(Timed | Error)[]> {
  const stage = `Timing on ${target.profile.name}`;
  const results: (Timed | Error)[] = [];
  const report = (done: number, detail?: string): void =>
    onProgress({ type: 'progress', stage, done, total: models.length, detail });
  report(0);
  for (const group of inGroups(
    lazily(models, (build) => build()),
    ({ bytes }) => bytes,
    MOST_MODELS,
  )) {
    const timed = await timeGroup(target, group, (share, detail) =>
      report(results.length + share * group.length, detail),
    );
    results.push(...timed);
  }
  return results;
}

/** The same, for models that are all needed. */
export async function timeModels(
  target: Target,
  models: Runnable[],
  onProgress: OnProgress,
): Promise<Timed[]> {
  return (
    await timeEach(
      target,
      models.map((model) => () => model),
      onProgress,
    )
  ).map(orThrow);
}
