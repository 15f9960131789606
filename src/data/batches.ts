import type { Shape } from '../graph/ir.js';
import { clamp, product, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { copyCropped, randomCrop, type Crop } from './augment.js';
import type { Dataset, Images, Input, Item } from './dataset.js';

/** Mirroring is not the default, since it changes the meaning of digits and letters. */
export const AUGMENTATIONS = ['none', 'shift', 'shift-flip', 'crop', 'crop-flip'] as const;
export type Augmentation = (typeof AUGMENTATIONS)[number];

/** Images are NHWC: pixels in 0..1, or values in the user's own units. A signal has a height of 1. */
export type BatchInput = StoredTensor & Pick<Input, 'name' | 'asIs' | 'padsWith'>;

export interface Batch {
  /** A tensor for each input of the model. Integers and booleans are held as floats. */
  inputs: BatchInput[];
  /** One for each example, even where they are all 0 for want of classes. */
  labels: Int32Array;
  /** Values in the user's own units, or the class of each position. Channels come last. */
  targets?: Float32Array;
  /** A teacher's outputs, where the examples carry them. */
  taught?: StoredTensor;
}

interface Shift {
  down: number;
  right: number;
  mirrored: boolean;
}

type Placement = Shift | Crop;

const IN_PLACE: Placement = { down: 0, right: 0, mirrored: false };
/** Of the image's side: 1 px at 28, 2 at 32 to 47, 14 at 224. */
const LONGEST_SHIFT = 1 / 16;

/** Values in the user's own units may mean something else once they have moved, and so may their targets. */
export function usualAugmentation({ form }: Pick<Dataset, 'form'>): Augmentation {
  return !form || form.task === 'inpainting' ? 'shift' : 'none';
}

/** What moves in from outside is 0, or with `repeatsEdge` the nearest value, since 0 may be far from any other. */
function copyPlaced(
  source: Item['pixels'],
  into: Float32Array,
  [, height, width]: Shape,
  { down, right, mirrored }: Shift,
  repeatsEdge: boolean,
): void {
  const channels = source.length / (height * width);
  const white = source instanceof Float32Array ? 1 : 255;
  for (let y = 0; y < height; y++) {
    const row = clamp(y - down, 0, height - 1);
    for (let x = 0; x < width; x++) {
      const column = clamp(x - right, 0, width - 1);
      if (!repeatsEdge && (row !== y - down || column !== x - right)) continue;
      const from = (row * width + (mirrored ? width - 1 - column : column)) * channels;
      const to = (y * width + x) * channels;
      for (let c = 0; c < channels; c++) into[to + c] = source[from + c] / white;
    }
  }
}

function inputsIn({ inputs, shape }: Images): Input[] {
  return inputs ?? [{ shape }];
}

function emptyTensor({ shape, ...input }: Input, count: number): BatchInput {
  const sizes = input.asIs ? shape : [...shape.slice(1), shape[0]];
  return { ...input, shape: [count, ...sizes], values: new Float32Array(count * product(shape)) };
}

/** The images of one example all move alike. With `masks`, those of inpainting are drawn anew. */
function assemble(
  images: Images,
  indices: number[],
  place: () => Placement = () => IN_PLACE,
  masks?: Random,
): Batch {
  const [channels] = images.shape;
  const held = inputsIn(images);
  const inputs = held.map((input) => emptyTensor(input, indices.length));
  const labels = new Int32Array(indices.length);
  let targets: Float32Array | undefined;
  let taught: StoredTensor | undefined;
  indices.forEach((index, slot) => {
    const { pixels, uncropped, others = [], label, target, map, hidden, taught: answer } = images.read(index);
    const placement = place();
    const [first] = [pixels, ...others].map((source, at) => {
      const { shape, asIs } = held[at];
      const row = inputs[at].values.subarray(slot * product(shape), (slot + 1) * product(shape));
      if (asIs) row.set(source);
      else if ('top' in placement) copyCropped(uncropped ?? { pixels: source, shape }, row, shape, placement);
      else
        copyPlaced(source, row, shape, placement, Boolean(map ?? hidden) || source instanceof Float32Array);
      return row;
    });
    const length = hidden ? first.length : ((map ?? target)?.length ?? 0);
    labels[slot] = label;
    if (answer) {
      taught ??= {
        shape: [indices.length, answer.length],
        values: new Float32Array(indices.length * answer.length),
      };
      taught.values.set(answer, slot * answer.length);
    }
    if (length === 0) return;
    targets ??= new Float32Array(indices.length * length);
    const [into, { shape }] = [targets.subarray(slot * length), images];
    if (!map) into.set(target ?? first);
    else if ('top' in placement) copyCropped({ pixels: map, shape }, into, shape, placement, true);
    else copyPlaced(map, into, shape, placement, true);
    hidden?.(masks).forEach((isHidden, at) => isHidden && first.fill(0, at * channels, (at + 1) * channels));
  });
  return { inputs, labels, ...(targets && { targets }), ...(taught && { taught }) };
}

/** The examples from `start` up to `end`, without a copy. */
export function sliceOf({ inputs, labels, targets, taught }: Batch, start: number, end: number): Batch {
  const rowsOf = (values: Float32Array): Float32Array =>
    values.subarray((start * values.length) / labels.length, (end * values.length) / labels.length);
  return {
    inputs: inputs.map((input) => ({
      ...input,
      shape: input.shape.with(0, end - start),
      values: rowsOf(input.values),
    })),
    labels: labels.subarray(start, end),
    ...(targets && { targets: rowsOf(targets) }),
    ...(taught && { taught: { shape: taught.shape.with(0, end - start), values: rowsOf(taught.values) } }),
  };
}

/** A shuffled epoch has full batches only: a short one would give batch norm poor statistics. */
export function stepsPerEpoch(images: Images, batchSize: number): number {
  return Math.max(1, Math.floor(images.count / batchSize));
}

/**
 * Shuffled batches without end: after `stepsPerEpoch` of them the images are shuffled again. The first `skipped`
 * draw their random numbers, but read no images.
 */
export function* shuffledBatches(
  images: Images,
  { batchSize, augment }: { batchSize: number; augment: Augmentation },
  random: Random,
  skipped = 0,
): Generator<Batch, never> {
  const shift = (side: number): number => {
    const longest = Math.floor(side * LONGEST_SHIFT);
    return random.below(2 * longest + 1) - longest;
  };
  const [, height = 0, width = 0] = inputsIn(images).find(({ asIs }) => !asIs)?.shape ?? [];
  const place = (): Placement =>
    augment === 'crop' || augment === 'crop-flip'
      ? randomCrop(random, augment === 'crop-flip')
      : {
          down: shift(height),
          right: shift(width),
          mirrored: augment === 'shift-flip' && random.uniform() < 0.5,
        };
  for (;;) {
    const order = random.shuffled(range(images.count));
    for (const step of range(stepsPerEpoch(images, batchSize))) {
      const indices = order.slice(step * batchSize, (step + 1) * batchSize);
      // Masks have a stream of their own, so that a skipped batch need not draw them.
      const masks = new Random('masks', ...random.state, step);
      if (skipped-- <= 0) yield assemble(images, indices, augment === 'none' ? undefined : place, masks);
      else if (augment !== 'none') indices.forEach(place);
    }
  }
}

/** Every image once, as it is. */
export function* orderedBatches(images: Images, batchSize: number): Generator<Batch, void> {
  for (let first = 0; first < images.count; first += batchSize) {
    const indices = range(Math.min(batchSize, images.count - first)).map((index) => first + index);
    yield assemble(images, indices);
  }
}
