/**
 * The policy on a device whose speed moves. Every time is stated for the undisturbed device. It is kept as it was
 * taken, with the times of the references at that moment, and is scaled by those that are limited by the same thing.
 */
import { clamp, median, quantile, range, sum } from '../support/numbers.js';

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
}

/** Places in `Speeds`. The second is that of the reference for dispatch. */
export const [SMALL, LARGE, MEMORY] = [0, 2, 3];
export const MEMORY_BYTES = 2 ** 24;

/** The undisturbed time is steady to about this between processes. */
export const DRIFT = 1.03;
/** A time this far above the undisturbed one is past drift, and well short of the effect of a neighbour on the core. */
export const DISTURBED = 1.12;
/** Neighbours and power settings seldom slow one machine by over 2 times. */
export const ANOTHER_MACHINE = 2.5;
/** This outlasts most spells of a neighbour. */
export const LONGEST_SPELL_MS = 25_000;
/** Fewer visits have no median to speak of. */
export const FEWEST_VISITS = 3;

/** A state that a machine has for a smaller share of the time is taken for a fluke. */
const RAREST_STATE = 0.03;
/** Past this, every other time is forgotten, so that a long profiling costs no more for each kernel. */
const MOST_KEPT = 4000;
const LOW_SAMPLE = 0.3;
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

/** The undisturbed speeds, from the best that were `seen` just now and those `known` of the same machine. */
function fasterOf(seen: Speeds, known?: Speeds): Speeds {
  if (!known) return seen;
  // Where a session's buffers lie moves its time a little, so within the drift the session's own is the better one.
  return seen.map((ms, index) => {
    const before = known[index] ?? ms * Math.min(1, known[SMALL] / seen[SMALL]);
    return ms > DRIFT * before ? before : ms;
  });
}

/** The same, where those that are `known` come from a table, which may be another machine's. */
export function quietest(seen: Speeds, known?: Speeds): Speeds {
  return known && apart(seen, known) > ANOTHER_MACHINE ? seen : fasterOf(seen, known);
}

/**
 * What limits a model of this time and these bytes of weights. The time to read its weights moves with the memory.
 * The rest moves with the references nearest to it in length: a short run has more dispatch in it than the first has,
 * and a long one has larger feature maps.
 */
export function mixOf(wholeMs: number, bytes: number, speeds: Speeds): number[] {
  const [small, dispatch, large, memory = 0] = speeds;
  // Few weights are read again before a neighbour has evicted them. Far more than the reference's are in no cache anyway.
  const exposed = Math.min((bytes / MEMORY_BYTES) ** 2, bytes / MEMORY_BYTES, 2);
  const ofMemory = Math.min(1, (exposed * memory) / wholeMs);
  const ofDispatch = dispatch < small ? clamp((small / wholeMs - 1) / (small / dispatch - 1), 0, 1) : 0;
  const ofLarge = large > small ? clamp(Math.log(wholeMs / small) / Math.log(large / small), 0, 1) : 0;
  const rest = [1 - ofDispatch - ofLarge, ofDispatch, ofLarge].map((share) => share * (1 - ofMemory));
  return [...rest, ofMemory].slice(0, speeds.length);
}

/**
 * What turns a time that was taken into the time at `speeds`. The first reference stands in for any that they lack.
 * It also bounds those that compute as it does: one session of a runtime can be a tenth slower for causes of its own.
 */
export function factorTo(speeds: Speeds, { beside, mix }: Omit<Taken, 'ms'>): number {
  const first = speeds[SMALL] / beside[SMALL];
  function ratioOf(index: number): number {
    const own = index in speeds ? speeds[index] / beside[index] : first;
    return index === MEMORY ? own : median([1, own, first]);
  }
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
 * A time from the visits that the references show to be the quietest. The `samples` are those visits, each brought to
 * the speeds that the time is beside. A disturbance that the references miss only adds to a whole model's time, so a
 * low one of the samples is taken. It can move a difference of two times either way.
 */
export function takenFrom(
  visits: readonly Visit[],
  bytes: number,
  isDifference = false,
): { taken: Taken; samples: number[] } {
  function summary(some: readonly Visit[]): Omit<Taken, 'ms'> {
    const beside = combined(
      some.map((visit) => visit.beside),
      median,
    );
    return { beside, mix: mixOf(median(some.map(({ wholeMs }) => wholeMs)), bytes, beside) };
  }
  const usual = summary(visits);
  const slownesses = visits.map(({ beside }) => factorTo(beside, usual));
  const limit = DISTURBED * slownesses.toSorted((a, b) => a - b)[Math.min(visits.length, FEWEST_VISITS) - 1];
  const best = visits.filter((_, index) => slownesses[index] <= limit);
  const moment = summary(best);
  const samples = best.map(({ ms, beside }) => ms / factorTo(beside, moment));
  return { taken: { ms: quantile(samples, isDifference ? 0.5 : LOW_SAMPLE), ...moment }, samples };
}

/** The speed of a machine, from the times of its references. */
export class Pace {
  private readonly history: number[][] = [];
  private recent: number[] = [];
  private best?: Speeds;

  /** What the machine itself has `remembered` holds however slow it is now: a hungry neighbour can triple its times. */
  constructor(
    private readonly known?: Speeds,
    private readonly remembered?: Speeds,
  ) {}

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
    return quietest(fasterOf(this.seen, this.remembered), this.known);
  }

  /** Of the first reference. */
  get currentMs(): number {
    return median(this.recent);
  }

  get isQuiet(): boolean {
    return this.currentMs <= DISTURBED * this.quiet[SMALL];
  }
}
