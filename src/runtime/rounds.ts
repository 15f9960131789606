/** Interleaved timing: many short visits in shuffled order, so that drift and noise hit all models alike. */
import { range, sum } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Runnable } from './runnable.js';
import type { Target } from './target.js';

/** A time this far above the usual is past the drift of a quiet machine, and well short of a neighbour's effect. */
export const DISTURBED = 1.12;
/** Disturbances prolong a measurement to this many times its rounds, unless its caller waits longer. */
export const PATIENCE = 4;
/** Bounds the memory of the runtime, which holds each weight several times over. */
const MOST_GROUP_BYTES = 150 * 2 ** 20;
/** V8 takes a few hundred milliseconds to optimise the JavaScript and WebAssembly of a run. */
const WARM_UP_SLICES = 150;

/** Collects items into groups whose models can be loaded together. The models are built as they are reached. */
export function* inGroups<T>(
  items: readonly T[],
  modelsOf: (item: T) => Runnable[],
  mostItems: number,
): Generator<{ items: T[]; models: Runnable[] }> {
  let group = { items: [] as T[], models: [] as Runnable[] };
  for (const [index, item] of items.entries()) {
    group.items.push(item);
    group.models.push(...modelsOf(item));
    const isFull =
      group.items.length === mostItems || sum(group.models.map(({ bytes }) => bytes)) > MOST_GROUP_BYTES;
    if (!isFull && index < items.length - 1) continue;
    yield group;
    group = { items: [], models: [] };
  }
}

export async function withLoaded<T>(
  target: Target,
  models: Runnable[],
  use: (ids: number[]) => Promise<T>,
): Promise<T> {
  const ids: number[] = [];
  for (const model of models) ids.push(await target.load(model));
  const result = await use(ids);
  for (const id of ids) await target.release(id);
  return result;
}

export async function warmUp(target: Target, ids: number[]): Promise<void> {
  await target.time(ids, (WARM_UP_SLICES * target.profile.effort.sliceMs) / ids.length);
}

/** Visits each model once, and returns the times of its runs, in the order of `ids`. */
export async function timeRound(
  target: Target,
  ids: number[],
  sliceMs: number,
  random: Random,
): Promise<number[][]> {
  const order = random.shuffled(range(ids.length));
  const slices = await target.time(
    order.map((index) => ids[index]),
    sliceMs,
  );
  return ids.map((_, index) => slices[order.indexOf(index)]);
}
