/** Sets of augmented views of single images: the samples whose distributions the transfer compares. */
import type { Batch } from '../data/batches.js';
import type { Shape } from '../graph/ir.js';
import type { Random } from '../support/random.js';

/** Of a side, in radians, and of a channel's values. */
const [LONGEST_SHIFT, LARGEST_TURN, LARGEST_JITTER] = [1 / 8, Math.PI / 12, 0.2];

/** A shifted, turned, mirrored and recoloured copy. A signal is only shifted and scaled. */
function drawView(image: Float32Array, [, height, width, channels]: Shape, random: Random): Float32Array {
  const within = (most: number): number => most * (2 * random.uniform() - 1);
  const [down, right] = [height, width].map((side) => within(side * LONGEST_SHIFT));
  const [turn, mirror] = height > 1 ? [within(LARGEST_TURN), random.uniform() < 0.5 ? -1 : 1] : [0, 1];
  const gains = random.floats(channels, 1 - LARGEST_JITTER, 1 + LARGEST_JITTER);
  const [cos, sin, middleY, middleX] = [Math.cos(turn), Math.sin(turn), (height - 1) / 2, (width - 1) / 2];
  const view = new Float32Array(image.length);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const [dy, dx] = [y - middleY, mirror * (x - middleX)];
      const fromY = Math.round(middleY + down + cos * dy + sin * dx);
      const fromX = Math.round(middleX + right + cos * dx - sin * dy);
      if (fromY < 0 || fromY >= height || fromX < 0 || fromX >= width) continue;
      for (let c = 0; c < channels; c++)
        view[(y * width + x) * channels + c] = gains[c] * image[(fromY * width + fromX) * channels + c];
    }
  }
  return view;
}

/** `views` views of each of `sets` images, which the batches supply in turn. They have no labels. */
export function viewSets(batches: Batch[], sets: number, views: number, random: Random): Batch {
  const [, height, width, channels] = batches[0].inputs[0].shape;
  const size = height * width * channels;
  const pixels = new Float32Array(sets * views * size);
  for (let set = 0; set < sets; set++) {
    const [{ shape, values }] = batches[set % batches.length].inputs;
    const first = (Math.floor(set / batches.length) % shape[0]) * size;
    for (let view = 0; view < views; view++) {
      const drawn = drawView(values.subarray(first, first + size), shape, random);
      pixels.set(drawn, (set * views + view) * size);
    }
  }
  const shape = [sets * views, height, width, channels];
  return { inputs: [{ shape, values: pixels }], labels: new Int32Array(sets * views) };
}
