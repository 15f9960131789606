/** Draws the rows of a layer that count, and sums up their products. */
import * as tf from '@tensorflow/tfjs';
import { mean, median, range, sum } from '../../support/numbers.js';
import type { Random } from '../../support/random.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { tensorOf } from '../teacher.js';
import { diagonalOf, gram } from './algebra.js';
import type { Importance } from './importance.js';
import { counts, type Layer } from './linear.js';
import type { Lot } from './walk.js';

/** Fewer rows at a time would spend more on adding matrices than on multiplying them. */
const CHUNK_ROWS = 2048;
/** Rounds that find the rate of drawing, where some positions are always taken. */
const ROUNDS = 8;

export interface Drawn {
  /** Counted through the examples of a batch. */
  rows: number[];
  /** The root of each one's weight. */
  scales: number[];
}

/**
 * By batch, about `wanted` rows in all, each as likely as it is important. Their weights undo the drawing,
 * so that a weighted sum over them estimates that over one example.
 */
export function drawRows(
  layer: Layer,
  lots: Lot[],
  importance: Pick<Importance, 'positions' | 'rows'> | undefined,
  wanted: number,
  random: Random,
): Drawn[] {
  const { positions } = layer;
  const [seen, examples] = [new Float64Array(positions), sum(lots.map(({ count }) => count))];
  const important = importance?.positions ?? new Float32Array(positions).fill(1);
  const own = importance?.rows?.subarray(0, examples * positions) ?? new Float32Array();
  for (const lot of lots)
    for (let row = Math.max(0, own.length - lot.first * positions); row < lot.count * positions; row++)
      seen[row % positions] += Number(counts(layer, lot, row));
  let rate = wanted / (examples * positions);
  for (let round = 0; round < ROUNDS; round++) {
    let expected = seen.reduce((total, count, at) => total + count * Math.min(1, rate * important[at]), 0);
    for (let at = 0; at < own.length; at++) expected += Math.min(1, rate * own[at]);
    rate *= wanted / (expected || 1);
  }
  return lots.map((lot) => {
    const drawn: Drawn = { rows: [], scales: [] };
    for (let row = 0; row < lot.count * positions; row++) {
      const at = lot.first * positions + row;
      const weight = at < own.length ? own[at] : important[row % positions];
      const chance = Math.min(1, rate * weight);
      if (!counts(layer, lot, row) || (chance < 1 && random.uniform() >= chance)) continue;
      drawn.rows.push(row);
      drawn.scales.push(Math.sqrt(weight / (chance * examples)));
    }
    return drawn;
  });
}

/** Rows of a layer's input, with those of what is to be explained. */
export interface Rows {
  x: StoredTensor;
  y?: StoredTensor;
  scales: number[];
}

/**
 * XᵀX and XᵀY of weighted rows. With a bias, the columns are taken about a rough mean, which changes no solution and
 * keeps large means from eating the digits of float32.
 */
export class Moments {
  count = 0;
  /** 0 for the bias, and throughout without one. */
  centre?: Float32Array;
  private sums: tf.Tensor[] = [];
  private waiting: Rows[] = [];

  constructor(private readonly layer: Layer) {}

  add(rows: Rows): void {
    if (rows.scales.length === 0) return;
    this.waiting.push(rows);
    this.count += rows.scales.length;
    if (sum(this.waiting.map(({ scales }) => scales.length)) >= CHUNK_ROWS) this.flush();
  }

  private flush(): void {
    const { waiting, sums, layer } = this;
    if (waiting.length === 0) return;
    this.waiting = [];
    this.sums = tf.tidy(() => {
      const stacked = (key: 'x' | 'y'): tf.Tensor => tf.concat(waiting.map((rows) => tensorOf(rows[key]!)));
      const [raw, scales] = [stacked('x'), waiting.flatMap((rows) => rows.scales)];
      this.centre ??= layer.bias
        ? tf.mean(raw, 0).dataSync<'float32'>().with(-1, 0)
        : new Float32Array(layer.columns);
      const weights = tf.tensor(scales, [scales.length, 1]);
      const x = tf.mul(tf.sub(raw, tf.tensor(this.centre)), weights);
      const own = [gram(x), ...(waiting[0].y ? [tf.matMul(x, tf.mul(stacked('y'), weights), true)] : [])];
      return own.map((each, at) => (sums[at] ? tf.add(sums[at], each) : each));
    });
    tf.dispose(sums);
  }

  /** They stay this object's. None without rows. */
  totals(): tf.Tensor[] {
    this.flush();
    return this.sums;
  }

  dispose(): void {
    tf.dispose(this.sums);
  }
}

/** A change of the centred problem's matrix, as one of the layer's own. It overwrites `change`. */
export function uncentred(
  { columns, outputs, bias }: Layer,
  centre: Float32Array,
  change: Float32Array,
): Float32Array {
  const last = (columns - 1) * outputs;
  for (let column = 0; bias && column < columns - 1; column++)
    for (let output = 0; output < outputs; output++)
      change[last + output] -= centre[column] * change[column * outputs + output];
  return change;
}

/**
 * A ridge of strength 1, which is that of the data. It follows each column's own scale, and holds those that hardly
 * vary as firmly as a usual one. The bias is all but free.
 */
export function ridgeOf({ bias, columns }: Layer, h: tf.Tensor): Float64Array {
  const diagonal = [...diagonalOf(h)];
  const inputs = bias ? diagonal.slice(0, -1) : diagonal;
  const usual = Math.max(median(inputs), 1e-3 * mean(inputs)) || 1;
  return Float64Array.from(range(columns), (at) =>
    at < inputs.length ? diagonal[at] + usual : 1e-4 * diagonal[at],
  );
}
