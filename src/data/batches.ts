import { product, range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Images } from './dataset.js';

/** Mirroring is not the default, since it changes the meaning of digits and letters. */
export const AUGMENTATIONS = ['none', 'shift', 'shift-flip'] as const;
export type Augmentation = (typeof AUGMENTATIONS)[number];

export interface Batch {
  /** NHWC, in 0..1. */
  pixels: Float32Array;
  shape: [count: number, height: number, width: number, channels: number];
  labels: Int32Array;
}

interface Placement {
  down: number;
  right: number;
  mirrored: boolean;
}

const IN_PLACE: Placement = { down: 0, right: 0, mirrored: false };
/** Of the image's side: 1 px at 28, 2 at 32 to 47, 14 at 224. */
const LONGEST_SHIFT = 1 / 16;

function assemble(images: Images, indices: number[], place: () => Placement = () => IN_PLACE): Batch {
  const [channels, height, width] = images.shape;
  const size = product(images.shape);
  const pixels = new Float32Array(indices.length * size);
  const labels = new Int32Array(indices.length);
  indices.forEach((index, slot) => {
    const { pixels: source, label } = images.read(index);
    const { down, right, mirrored } = place();
    labels[slot] = label;
    for (let y = Math.max(0, down); y < Math.min(height, height + down); y++) {
      for (let x = Math.max(0, right); x < Math.min(width, width + right); x++) {
        const from = ((y - down) * width + (mirrored ? width - 1 - (x - right) : x - right)) * channels;
        const to = slot * size + (y * width + x) * channels;
        for (let c = 0; c < channels; c++) pixels[to + c] = source[from + c] / 255;
      }
    }
  });
  return { pixels, shape: [indices.length, height, width, channels], labels };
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
  const place = (): Placement => ({
    down: shift(images.shape[1]),
    right: shift(images.shape[2]),
    mirrored: augment === 'shift-flip' && random.uniform() < 0.5,
  });
  for (;;) {
    const order = random.shuffled(range(images.count));
    for (const step of range(stepsPerEpoch(images, batchSize))) {
      const indices = order.slice(step * batchSize, (step + 1) * batchSize);
      if (skipped-- <= 0) yield assemble(images, indices, augment === 'none' ? undefined : place);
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
