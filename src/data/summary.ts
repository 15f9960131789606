/** What a task needs to know of the training split before it starts. */
import { argMax, product } from '../support/numbers.js';
import type { Images, Item } from './dataset.js';
import { Spreading, type Spread } from './form.js';

/** Of larger data, evenly spaced examples stand for the rest. */
const SAMPLED_VALUES = 2 ** 25;

function* sampled(images: Images): Generator<Item> {
  const step = Math.ceil((images.count * product(images.shape)) / SAMPLED_VALUES);
  for (let index = 0; index < images.count; index += step) yield images.read(index);
}

export function spreadOf(images: Images, channels: number, pick: (item: Item) => ArrayLike<number>): Spread {
  const spreading = new Spreading(channels);
  for (const item of sampled(images)) spreading.add(pick(item));
  return spreading.spread;
}

export function commonestClass(images: Images, classes: number): number {
  const counts = new Float64Array(classes);
  for (const { map, target } of sampled(images))
    for (const label of map ?? target!) if (label >= 0) counts[label]++;
  return argMax(counts);
}
