/** The transfer between two encoders: they must agree on which sets of augmented views of single images are alike (Eqs. 3 and 4). */
import type { Batch } from '../../data/batches.js';
import type { Shape } from '../../graph/ir.js';
import { mean, range, sum } from '../../support/numbers.js';
import type { Random } from '../../support/random.js';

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

/** Keeps the kernel finite where an encoder gives every image the same embedding. */
const LEAST_SPREAD = 1e-12;

export interface Discrepancies {
  /** For each pair of sets: (0, 1), (0, 2), …, (1, 2), … */
  values: number[];
  /** The gradient by the embeddings, from that by `values`. */
  backward(slopes: number[]): Float64Array;
}

function squareDistances(embeddings: ArrayLike<number>, count: number): Float64Array {
  const width = embeddings.length / count;
  const squares = new Float64Array(count * count);
  for (let a = 0; a < count; a++) {
    for (let b = 0; b < a; b++) {
      let square = 0;
      for (let i = 0; i < width; i++) square += (embeddings[a * width + i] - embeddings[b * width + i]) ** 2;
      squares[a * count + b] = squares[b * count + a] = square;
    }
  }
  return squares;
}

/**
 * The unbiased squared MMD between every two sets. `embeddings` has a row for each view, set after set. The kernel is
 * exp(−d² / s), with s the mean d² between two rows, so that no width or scale of an encoder saturates it.
 */
export function discrepancies(embeddings: ArrayLike<number>, sets: number, views: number): Discrepancies {
  const count = sets * views;
  const [width, others] = [embeddings.length / count, count * (count - 1)];
  const squares = squareDistances(embeddings, count);
  const spread = squares.reduce((total, square) => total + square) / others + LEAST_SPREAD;
  const kernel = squares.map((square) => Math.exp(-square / spread));
  // A block holds the kernel between the views of two sets. No view is compared with itself.
  const blockOf = (a: number, b: number): number => Math.floor(a / views) * sets + Math.floor(b / views);
  const shares = range(sets * sets).map((block) => 1 / (views * (block % (sets + 1) ? views : views - 1)));
  const means = shares.map(() => 0);
  for (let a = 0; a < count; a++) {
    for (let b = 0; b < count; b++)
      if (a !== b) means[blockOf(a, b)] += shares[blockOf(a, b)] * kernel[a * count + b];
  }
  const pairs = range(sets).flatMap((i) =>
    range(sets)
      .slice(i + 1)
      .map((j) => ({ within: [i * sets + i, j * sets + j], between: [i * sets + j, j * sets + i] })),
  );
  const total = (blocks: number[]): number => sum(blocks.map((block) => means[block]));
  return {
    values: pairs.map(({ within, between }) => total(within) - total(between)),
    backward(slopes) {
      const byMean = shares.map(() => 0);
      pairs.forEach(({ within, between }, pair) => {
        for (const block of within) byMean[block] += slopes[pair];
        for (const block of between) byMean[block] -= slopes[pair];
      });
      const bySquare = kernel.map((value, at) => {
        const block = blockOf(Math.floor(at / count), at % count);
        return (-byMean[block] * shares[block] * value) / spread;
      });
      const bySpread = -bySquare.reduce((all, slope, at) => all + slope * squares[at], 0) / spread;
      const gradient = new Float64Array(embeddings.length);
      for (let a = 0; a < count; a++) {
        for (let b = 0; b < count; b++) {
          const pull = 4 * (bySquare[a * count + b] + bySpread / others);
          for (let i = 0; i < width; i++)
            gradient[a * width + i] += pull * (embeddings[a * width + i] - embeddings[b * width + i]);
        }
      }
      return gradient;
    },
  };
}

export interface Hinge {
  loss: number;
  byTeacher: number[];
  byStudent: number[];
  /** The pairs that the two put on different sides of the threshold. */
  disputed: boolean[];
}

/**
 * The mean of max(0, −(t − τ)(s − τ)) over the pairs. Without a `threshold`, τ is the teacher's mean. Giving
 * `disputed` keeps the loss on one smooth piece, as a finite difference of its gradient needs.
 */
export function hinge(
  teacher: number[],
  student: number[],
  given: { threshold?: number; disputed?: boolean[] } = {},
): Hinge {
  const tau = given.threshold ?? mean(teacher);
  const products = teacher.map((value, pair) => -(value - tau) * (student[pair] - tau));
  const disputed = given.disputed ?? products.map((product) => product > 0);
  const counted = (values: number[]): number[] =>
    values.map((value, pair) => (disputed[pair] ? value / values.length : 0));
  const [byTeacher, byStudent] = [student, teacher].map((other) =>
    counted(other.map((value) => tau - value)),
  );
  const byTau = given.threshold === undefined ? -sum(byTeacher) - sum(byStudent) : 0;
  return {
    loss: sum(counted(products)),
    byTeacher: byTeacher.map((slope) => slope + byTau / teacher.length),
    byStudent,
    disputed,
  };
}
