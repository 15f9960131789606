/**
 * The policy on a device whose speed moves. Every time is stated for the undisturbed device. It is kept as it was
 * taken, with the times of the references at that moment, and is scaled by those that are limited by the same thing.
 */
import { median, quantile, range, sum } from '../support/numbers.js';

/** The milliseconds of the references of `references.ts`, in their order. All but the first may be absent. */
export type Speeds = readonly number[];

/** A time as the clock gave it. */
export interface Taken {
  ms: number;
  beside: number[];
  /** The share of the time that moves with each of those references. */
  mix: number[];
}

/** One visit to a model. `ms` may be a part of `wholeMs`, such as what a kernel adds to it. */
export interface Visit {
  ms: number;
  wholeMs: number;
  beside: Speeds;
  /** The factor between the first reference's times before and after it. */
  wobble: number;
}

export const [SMALL, DISPATCH, LARGE, MEMORY] = range(4);
export const MEMORY_BYTES = 2 ** 24;

/** The undisturbed time is steady to about this between processes. */
export const DRIFT = 1.03;
/** A time this far above the undisturbed one is past drift, and well short of the effect of a neighbour on the core. */
export const DISTURBED = 1.12;
/** Neighbours and power settings slow one machine by up to about 2 times. */
export const ANOTHER_MACHINE = 2.5;
/** This outlasts most spells of a neighbour. */
export const LONGEST_SPELL_MS = 25_000;
/** Fewer visits have no median to speak of. */
export const FEWEST_VISITS = 3;

/** A state that a machine has for a smaller share of the time is taken for a fluke. */
const RAREST_STATE = 0.03;
/** Weights that the core's own cache holds lose nothing to other cores. Far more than the reference's never fit in any. */
const SHARED_CACHE_BYTES = { least: MEMORY_BYTES / 16, most: 2 * MEMORY_BYTES };
/** Past this, every other time is forgotten, so that a long profiling costs no more for each kernel. */
const MOST_KEPT = 4000;
const RECENT = 9;

/** The usual time of the fastest state among these. */
export function quietOf(times: readonly number[]): number {
  const limit = DRIFT * quantile(times, RAREST_STATE);
  return median(times.filter((time) => time <= limit));
}

/** For each reference that any of `all` has: `pick` of its times. */
export function combined(all: readonly Speeds[], pick: (times: number[]) => number): number[] {
  const count = Math.max(0, ...all.map(({ length }) => length));
  return range(count).map((index) => pick(all.flatMap((speeds) => speeds[index] ?? [])));
}

/** The factor, at least 1, between two machines or two states of one. */
export function apart(a: Speeds, b: Speeds): number {
  return Math.max(a[SMALL] / b[SMALL], b[SMALL] / a[SMALL]);
}

/** The undisturbed speeds, from the best that were `seen` just now and those `known` from before. */
export function quietest(seen: Speeds, known?: Speeds): Speeds {
  if (!known || apart(seen, known) > ANOTHER_MACHINE) return seen;
  // Where a session's buffers lie moves its time a little, so within the drift the session's own is the better one.
  return seen.map((ms, index) => {
    const before = known[index] ?? ms * Math.min(1, known[SMALL] / seen[SMALL]);
    return ms > DRIFT * before ? before : ms;
  });
}

/**
 * What limits a model of this time and these bytes of weights. The time to read its weights moves with the memory.
 * The rest moves with the two references nearest to it in length, since a short run is more dispatch, and a long one
 * waits more for its feature maps.
 */
export function mixOf(wholeMs: number, bytes: number, speeds: Speeds): number[] {
  const mix = speeds.map(() => 0);
  const exposed = bytes < SHARED_CACHE_BYTES.least ? 0 : Math.min(bytes, SHARED_CACHE_BYTES.most);
  if (MEMORY in mix) mix[MEMORY] = Math.min(1, ((exposed / MEMORY_BYTES) * speeds[MEMORY]) / wholeMs);
  const rest = 1 - sum(mix);
  const ladder = range(Math.min(speeds.length, MEMORY)).sort((a, b) => speeds[a] - speeds[b]);
  const below = ladder.findLast((index) => speeds[index] <= wholeMs) ?? ladder[0];
  const above = ladder.find((index) => speeds[index] > wholeMs) ?? below;
  const way = above === below ? 0 : Math.log(wholeMs / speeds[below]) / Math.log(speeds[above] / speeds[below]);
  mix[below] += rest * (1 - way);
  mix[above] += rest * way;
  return mix;
}

/** What turns a time that was taken into the time at `speeds`. The first reference stands in for any that they lack. */
export function factorTo(speeds: Speeds, { beside, mix }: Omit<Taken, 'ms'>): number {
  const ratioOf = (index: number): number => (index in speeds ? speeds[index] / beside[index] : ratioOf(SMALL));
  return sum(mix.map((share, index) => share * ratioOf(index))) / sum(mix);
}

export function statedMs(taken: Taken, speeds: Speeds): number {
  return taken.ms * factorTo(speeds, taken);
}

/** How many times as long it took as it would have on the undisturbed device. */
export function slownessOf(taken: Taken, quiet: Speeds): number {
  return 1 / factorTo(quiet, taken);
}

/**
 * A time from the quietest of its visits, which are told by the references alone. The `samples` are those visits, each
 * brought to the speeds that the time is beside.
 */
export function takenFrom(visits: readonly Visit[], bytes: number): { taken: Taken; samples: number[] } {
  function summary(some: readonly Visit[]): Omit<Taken, 'ms'> {
    const beside = combined(
      some.map((visit) => visit.beside),
      median,
    );
    return { beside, mix: mixOf(median(some.map(({ wholeMs }) => wholeMs)), bytes, beside) };
  }
  const usual = summary(visits);
  const slownesses = visits.map(({ beside, wobble }) => factorTo(beside, usual) * Math.sqrt(wobble));
  const limit = DRIFT * slownesses.toSorted((a, b) => a - b)[Math.min(visits.length, FEWEST_VISITS) - 1];
  const best = visits.filter((_, index) => slownesses[index] <= limit);
  const moment = summary(best);
  const samples = best.map(({ ms, beside }) => ms / factorTo(beside, moment));
  return { taken: { ms: median(samples), ...moment }, samples };
}

/** The speed of a machine, from the times of its references. */
export class Pace {
  private readonly history: number[][] = [];
  private recent: number[] = [];
  private best?: Speeds;

  constructor(private readonly known?: Speeds) {}

  add(reference: number, ms: number): void {
    const times = (this.history[reference] ??= []);
    if (times.push(ms) > MOST_KEPT) this.history[reference] = times.filter((_, index) => index % 2 === 1);
    if (reference === SMALL) this.recent = [...this.recent, ms].slice(-RECENT);
    this.best = undefined;
  }

  /** The best that these times show by themselves. */
  get seen(): Speeds {
    return (this.best ??= this.history.map(quietOf));
  }

  get quiet(): Speeds {
    return quietest(this.seen, this.known);
  }

  /** Of the first reference. */
  get currentMs(): number {
    return median(this.recent);
  }

  get isQuiet(): boolean {
    return this.currentMs <= DISTURBED * this.quiet[SMALL];
  }
}
