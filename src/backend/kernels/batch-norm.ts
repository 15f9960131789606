import type * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { Bounds } from './elementwise.js';
import { roundUp } from './kernel.js';

/** The vectors that `assembly/batch-norm.ts` keeps for 4 channels; the first two are mean and variance. */
const STATS_VECTORS = 8;
const MOST_PARTS = 32;

function layout(x: tf.TensorInfo): Record<'rows' | 'channels' | 'padded' | 'partRows' | 'count', number> {
  const channels = x.shape.at(-1)!;
  const rows = product(x.shape) / channels;
  const partRows = roundUp(rows / MOST_PARTS, 32);
  return { rows, channels, padded: roundUp(channels, 4), partRows, count: Math.ceil(rows / partRows) };
}

/** Returns y, and the statistics that the backward pass needs. */
export function normForward(
  backend: BuiltinBackend,
  inputs: [x: tf.TensorInfo, scale: tf.TensorInfo, offset: tf.TensorInfo],
  epsilon: number,
  bounds: Bounds,
): tf.TensorInfo[] {
  const { rows, channels, padded, partRows, count } = layout(inputs[0]);
  const [x, scale, offset] = inputs.map((input) => backend.addressOf(input));
  const [y, stats] = [backend.output(inputs[0].shape), backend.output([padded / 4, STATS_VECTORS, 4])];
  const { pool } = backend;
  backend.withScratch(2 * count * padded, (parts) => {
    pool.run('normSums', count, partRows * channels * VALUE_COST, [x, parts, rows, channels, partRows]);
    pool.run('normStats', padded / 4, count, [
      x,
      parts,
      scale,
      offset,
      stats.address,
      count,
      rows,
      channels,
      epsilon,
    ]);
  });
  pool.run('normApply', rows, channels * VALUE_COST, [x, stats.address, y.address, channels, ...bounds]);
  return [y.info, stats.info];
}

/** `vectors` are the scale, the offset, the mean and the variance. */
export function normStored(
  backend: BuiltinBackend,
  x: tf.TensorInfo,
  vectors: tf.TensorInfo[],
  epsilon: number,
  bounds: Bounds,
): tf.TensorInfo {
  const { rows, channels, padded } = layout(x);
  const [source, ...stored] = [x, ...vectors].map((input) => backend.addressOf(input));
  const { info, address: out } = backend.output(x.shape);
  backend.withScratch(STATS_VECTORS * padded, (stats) => {
    backend.pool.run('normStored', padded / 4, VALUE_COST, [...stored, stats, epsilon]);
    backend.pool.run('normApply', rows, channels * VALUE_COST, [source, stats, out, channels, ...bounds]);
  });
  return info;
}

/** The mean and the variance of each channel, from the statistics that `normForward` returns. */
export function momentsOf(stats: Float32Array, channels: number): Record<'mean' | 'variance', Float32Array> {
  const vector = (index: number): Float32Array =>
    new Float32Array(channels).map((_, c) => stats[4 * (STATS_VECTORS * (c >> 2) + index) + (c & 3)]);
  return { mean: vector(0), variance: vector(1) };
}

/** Returns the gradients of x, scale and offset. */
export function normBackward(
  backend: BuiltinBackend,
  inputs: [x: tf.TensorInfo, dy: tf.TensorInfo, stats: tf.TensorInfo],
  bounds: Bounds,
): tf.TensorInfo[] {
  const { rows, channels, padded, partRows, count } = layout(inputs[0]);
  const [x, dy, stats] = inputs.map((input) => backend.addressOf(input));
  const outputs = [inputs[0].shape, [channels], [channels]].map((shape) => backend.output(shape));
  const [dx, dScale, dOffset] = outputs.map(({ address }) => address);
  const { pool } = backend;
  backend.withScratch(2 * count * padded, (parts) => {
    const args = [x, dy, stats, parts, rows, channels, partRows, ...bounds];
    pool.run('normGradientSums', count, partRows * channels * VALUE_COST, args);
    pool.run('normGradientStats', padded / 4, count, [parts, stats, dScale, dOffset, count, rows, channels]);
  });
  pool.run('normGradientApply', rows, channels * VALUE_COST, [x, dy, stats, dx, channels, ...bounds]);
  return outputs.map(({ info }) => info);
}
