import { orThrow } from '../support/errors.js';
import { lazily, mean, median, quantile, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { currentPatience } from './patience.js';
import { DISTURBED, inGroups, Loaded, warmUpSliceMs } from './rounds.js';
import type { Runnable } from './runnable.js';
import type { LocalTarget, PlacedNode, Target, Timing } from './target.js';

const MOST_MODELS = 100;
/** A lone model gets this many slices a round: about 2 seconds in all, which outlasts most disturbances. */
const SLICES_IN_A_ROUND = 25;
/** Disturbances prolong a measurement to at most this many times its rounds. */
const MOST_PROLONGED = 4;
/** A slow model makes do with a quarter of the rounds, once they have taken this many slices. */
const ENOUGH_SLICES = 1500;
/** With no more of the slices disturbed, the median lies among the quiet runs. */
const MOST_DISTURBED_SHARE = 0.25;
/** On a quiet machine, the minimum and the 90th percentile lie within about a tenth of the median. */
const NOISY_SPREAD = 1.3;

/** A machine that is busy now and then shows in the slow runs; one that is mostly busy, in the fastest. */
export function isNoisy({ minMs, medianMs, p90Ms }: Timing): boolean {
  return p90Ms > NOISY_SPREAD * medianMs || medianMs > NOISY_SPREAD * minMs;
}

/** `medians` are those of each model's slices. */
function isDisturbed(medians: number[][]): boolean {
  const shares = medians.map((times) => {
    const limit = DISTURBED * quantile(times, 0.1);
    return mean(times.map((time) => Number(time > limit)));
  });
  return mean(shares) > MOST_DISTURBED_SHARE;
}

function summarise(times: number[], cpuFallback: PlacedNode[]): Timing {
  const [medianMs, p90Ms, p99Ms, minMs] = [0.5, 0.9, 0.99, 0].map((q) => roundTo(quantile(times, q), 5));
  return { medianMs, p90Ms, p99Ms, minMs, runs: times.length, cpuFallback };
}

async function timeLoaded(
  target: LocalTarget,
  group: Runnable[],
  loaded: Loaded,
  report: (share: number, detail?: string) => void,
): Promise<(Timing | Error)[]> {
  const { effort } = target.profile;
  const sliceMs = effort.sliceMs * Math.max(2, SLICES_IN_A_ROUND / group.length);
  const random = new Random('measure');
  const working = (): Runnable[] => group.filter((model) => !loaded.failureOf(model));
  const slices = new Map(group.map((model) => [model, [] as number[][]]));
  const medians = new Map(group.map((model) => [model, [] as number[]]));
  const warm = await loaded.time(working(), warmUpSliceMs(target, group.length));
  const affordable = (ENOUGH_SLICES * effort.sliceMs) / mean(warm?.length ? warm.map(median) : [0]);
  const rounds = Math.min(2 * effort.rounds, Math.ceil(Math.max(effort.rounds / 2, 6, affordable)));
  const patience = currentPatience();
  for (let round = 0; working().length > 0;) {
    const [order, start] = [random.shuffled(working()), performance.now()];
    const times = await loaded.time(order, sliceMs);
    if (!times) continue;
    order.forEach((model, index) => {
      slices.get(model)!.push(times[index]);
      medians.get(model)!.push(median(times[index]));
    });
    // All the further rounds are one attempt.
    if (++round > rounds) patience.spend(performance.now() - start, 0);
    const mayWait = round < MOST_PROLONGED * rounds && patience.allows();
    if (round >= rounds && !(mayWait && isDisturbed(order.map((model) => medians.get(model)!)))) {
      if (round > rounds) patience.spend(0);
      break;
    }
    report(Math.min(round, rounds - 1) / rounds, round >= rounds ? patience.status : undefined);
  }
  report(1);
  const results: (Timing | Error)[] = [];
  for (const model of group) {
    const cpuFallback = await loaded.cpuFallback(model);
    results.push(loaded.failureOf(model) ?? summarise(slices.get(model)!.flat(), cpuFallback));
  }
  return results;
}

/** Times models that fit in memory together, in the same rounds. */
export function timeGroup(
  target: Target,
  group: Runnable[],
  report: (share: number, detail?: string) => void,
): Promise<(Timing | Error)[]> {
  if (target.isRemote) return target.timeGroup(group, report);
  return Loaded.with(target, group, (loaded) => timeLoaded(target, group, loaded, report));
}

/**
 * Times whole models, as their caller sees them. Every run counts, and none is corrected: a disturbance is
 * answered with more rounds. A model that is refused, crashes or hangs gets its error in place of a timing.
 */
export async function timeEach(
  target: Target,
  models: (() => Runnable)[],
  onProgress: OnProgress,
): Promise<(Timing | Error)[]> {
  const stage = `Timing on ${target.profile.name}`;
  const results: (Timing | Error)[] = [];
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
): Promise<Timing[]> {
  return (
    await timeEach(
      target,
      models.map((model) => () => model),
      onProgress,
    )
  ).map(orThrow);
}
