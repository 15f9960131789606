/**
 * The Optimal Brain Surgeon for whole gates: again and again, remove the gate whose loss is least once all other
 * weights have made up for it.
 */
import * as tf from '@tensorflow/tfjs';
import { argMax, clamp, range, sum } from '../../support/numbers.js';
import { computed } from '../teacher.js';
import { blockAt, diagonalOf, gram, inverseFactor, rowsAt } from './algebra.js';
import { pause } from './walk.js';

/** The large matrices are brought up to date about this often, or after this many columns. */
const UPDATES = 24;
const MOST_COLUMNS = 128;

/** A layer that reads the gates. Both have the same number of rows for each gate, gate by gate. */
export interface Reader {
  /** Their block of the inverse of the layer's Gram matrix. */
  inverse: tf.Tensor;
  matrix: tf.Tensor;
}

/** A few gates of one reader, in plain arrays: a block of the inverse, and the products of their rows of the matrix. */
class Pool {
  private readonly a: Float64Array;
  private readonly q: Float64Array;
  private readonly size: number;
  private open: number[];

  constructor(
    inverse: ArrayLike<number>,
    products: ArrayLike<number>,
    private readonly side: number,
  ) {
    [this.a, this.q] = [new Float64Array(inverse), new Float64Array(products)];
    this.size = Math.sqrt(inverse.length);
    this.open = range(this.size);
  }

  /** Removes a gate, one column at a time, and returns its loss. */
  remove(gate: number): number {
    const { a, q, size, side } = this;
    let loss = 0;
    for (let j = gate * side; j < (gate + 1) * side; j++) {
      const [row, open] = [j * size, (this.open = this.open.filter((column) => column !== j))];
      const [pivot, own] = [a[row + j], q[row + j]];
      if (!(pivot > 0)) continue;
      loss += Math.max(0, own) / pivot;
      for (const i of open) {
        const factor = a[row + i] / pivot;
        const other = (q[row + i] - factor * own) / pivot;
        for (let at = 0; at < open.length; at++) {
          const k = open[at];
          a[i * size + k] -= factor * a[row + k];
          q[i * size + k] -= factor * q[row + k] + other * a[row + k];
        }
      }
    }
    return loss;
  }

  lossOf(gate: number): number {
    const { a, q, size, side } = this;
    const first = gate * side * (size + 1);
    if (side === 1) return a[first] > 0 ? q[first] / a[first] : 0;
    const [inverse, products] = [a, q].map((all) =>
      new Float64Array(side * side).map((_, at) => all[first + Math.floor(at / side) * size + (at % side)]),
    );
    return new Pool(inverse, products, side).remove(0);
  }
}

function columnsOf(gates: number[], side: number): number[] {
  return gates.flatMap((gate) => range(side).map((column) => gate * side + column));
}

/** Of each gate alone. */
function lossesOf({ inverse, matrix }: Reader, side: number): number[] {
  const blocks = diagonalOf(inverse, side);
  const [{ values: products }] = computed(() => {
    const rows = tf.reshape(matrix, [-1, side, matrix.shape[1]!]);
    return [side === 1 ? tf.sum(tf.mul(matrix, matrix), 1) : tf.matMul(rows, rows, false, true)];
  });
  return range(inverse.shape[0] / side).map((gate) => {
    const [first, end] = [gate * side ** 2, (gate + 1) * side ** 2];
    return new Pool(blocks.subarray(first, end), products.subarray(first, end), side).lossOf(0);
  });
}

function poolOf({ inverse, matrix }: Reader, side: number, gates: number[]): Pool {
  const columns = columnsOf(gates, side);
  const [block, products] = computed(() => {
    const rows = rowsAt(matrix, columns);
    return [blockAt(inverse, columns, columns), tf.matMul(rows, rows, false, true)];
  });
  return new Pool(block.values, products.values, side);
}

function without({ inverse, matrix }: Reader, side: number, gone: number[], left: number[]): Reader {
  const [removed, kept] = [columnsOf(gone, side), columnsOf(left, side)];
  return tf.tidy(() => {
    const factor = inverseFactor(blockAt(inverse, removed, removed));
    const across = tf.matMul(factor, blockAt(inverse, removed, kept));
    const moved = tf.matMul(across, tf.matMul(factor, rowsAt(matrix, removed)), true);
    return {
      inverse: tf.sub(blockAt(inverse, kept, kept), gram(across)),
      matrix: tf.sub(rowsAt(matrix, kept), moved),
    };
  });
}

function dispose(readers: Reader[]): void {
  for (const { inverse, matrix } of readers) tf.dispose([inverse, matrix]);
}

/**
 * The `size` gates in the order in which they go, with what each adds to the squared error of all readers. Between two
 * updates, gates are taken one by one from a pool of the cheapest, so that of two twins only one goes. It disposes
 * of the readers.
 */
export async function removalOrder(
  given: Reader[],
  size: number,
): Promise<{ order: number[]; losses: number[] }> {
  const sides = given.map(({ inverse }) => inverse.shape[0] / size);
  const step = clamp(Math.floor(MOST_COLUMNS / Math.max(...sides)), 1, Math.ceil(size / UPDATES));
  const [order, losses]: number[][] = [[], []];
  let [readers, gates] = [given, range(size)];
  try {
    while (gates.length > 0) {
      await pause();
      const own = readers.map((reader, at) => lossesOf(reader, sides[at]));
      const alone = gates.map((_, place) => sum(own.map((each) => each[place])));
      const cheapest = range(gates.length)
        .sort((a, b) => alone[a] - alone[b])
        .slice(0, 2 * step - 1);
      const pools = readers.map((reader, at) => poolOf(reader, sides[at], cheapest));
      const [open, gone] = [range(cheapest.length), [] as number[]];
      while (gone.length < step && open.length > 0) {
        const [next] = open.splice(
          argMax(open.map((gate) => -sum(pools.map((pool) => pool.lossOf(gate))))),
          1,
        );
        losses.push(sum(pools.map((pool) => pool.remove(next))));
        gone.push(cheapest[next]);
      }
      order.push(...gone.map((place) => gates[place]));
      const left = range(gates.length).filter((place) => !gone.includes(place));
      const before = readers;
      readers = left.length > 0 ? before.map((reader, at) => without(reader, sides[at], gone, left)) : [];
      dispose(before);
      gates = left.map((place) => gates[place]);
    }
    return { order, losses };
  } finally {
    dispose(readers);
  }
}
