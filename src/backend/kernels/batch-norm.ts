import type * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import type { BatchNorm, Bounds, Moments } from '../engine.js';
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

export function normTraining(
  backend: BuiltinBackend,
  inputs: tf.Tensor[],
  { epsilon, bounds, observe }: BatchNorm,
): tf.Tensor {
  const { rows, channels, padded, partRows, count } = layout(inputs[0]);
  return differentiable(inputs, () => {
    const [x, scale, offset] = inputs;
    const [value, stats] = [x.shape, [padded / 4, STATS_VECTORS, 4]].map((shape) => backend.tensor(shape));
    backend.withScratch(2 * count * padded, (parts) => {
      backend.run('normSums', count, partRows * channels * VALUE_COST, x, parts, rows, channels, partRows);
      backend.run(
        'normStats',
        padded / 4,
        count,
        x,
        parts,
        scale,
        offset,
        stats,
        count,
        rows,
        channels,
        epsilon,
      );
    });
    backend.run('normApply', rows, channels * VALUE_COST, x, stats, value, channels, ...bounds);
    observe?.(momentsOf(stats.dataSync<'float32'>(), channels));
    return {
      value,
      saved: [x, stats],
      gradients: (dy, saved) => normBackward(backend, [...saved, dy], bounds).map((each) => () => each),
    };
  });
}

/** `vectors` are the scale, the offset, the mean and the variance. */
export function normStored(
  backend: BuiltinBackend,
  x: tf.TensorInfo,
  vectors: tf.TensorInfo[],
  epsilon: number,
  bounds: Bounds,
): tf.Tensor {
  const { rows, channels, padded } = layout(x);
  const y = backend.tensor(x.shape);
  backend.withScratch(STATS_VECTORS * padded, (stats) => {
    backend.run('normStored', padded / 4, VALUE_COST, ...vectors, stats, epsilon);
    backend.run('normApply', rows, channels * VALUE_COST, x, stats, y, channels, ...bounds);
  });
  return y;
}

function momentsOf(stats: Float32Array, channels: number): Moments {
  const vector = (index: number): Float32Array =>
    new Float32Array(channels).map((_, c) => stats[4 * (STATS_VECTORS * (c >> 2) + index) + (c & 3)]);
  return { mean: vector(0), variance: vector(1) };
}

/** From x, its statistics and dy: the gradients of x, scale and offset. */
function normBackward(backend: BuiltinBackend, inputs: tf.Tensor[], bounds: Bounds): tf.Tensor[] {
  const { rows, channels, padded, partRows, count } = layout(inputs[0]);
  const outputs = [inputs[0].shape, [channels], [channels]].map((shape) => backend.tensor(shape));
  const [x, stats, dy, dx, dScale, dOffset] = [...inputs, ...outputs];
  backend.withScratch(2 * count * padded, (parts) => {
    const args = [x, dy, stats, parts, rows, channels, partRows, ...bounds];
    backend.run('normGradientSums', count, partRows * channels * VALUE_COST, ...args);
    backend.run('normGradientStats', padded / 4, count, parts, stats, dScale, dOffset, count, rows, channels);
  });
  backend.run('normGradientApply', rows, channels * VALUE_COST, x, dy, stats, dx, channels, ...bounds);
  return outputs;
}
