import type * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import type { BatchNorm, Bounds, Moments } from '../engine.js';
import { MOST_SUMS } from './kernel.js';

/** The rows that `kernels/channels.c` keeps; the first two are mean and variance. */
const STATS_ROWS = 7;
const CHANNEL_COST = MOST_SUMS;

function layout(x: tf.TensorInfo): Record<'rows' | 'channels' | 'partRows' | 'count', number> {
  const channels = x.shape.at(-1)!;
  const rows = product(x.shape) / channels;
  const partRows = roundUp(rows / MOST_SUMS, 32);
  return { rows, channels, partRows, count: Math.ceil(rows / partRows) };
}

export function normTraining(
  backend: BuiltinBackend,
  inputs: tf.Tensor[],
  { epsilon, bounds, observe }: BatchNorm,
): tf.Tensor {
  const { rows, channels, partRows, count } = layout(inputs[0]);
  return differentiable(inputs, () => {
    const [x, scale, offset] = inputs;
    const [value, stats] = [x.shape, [STATS_ROWS, channels]].map((shape) => backend.tensor(shape));
    backend.withScratch(2 * count * channels, (parts) => {
      backend.run('normSums', count, partRows * channels * VALUE_COST, x, parts, rows, channels, partRows);
      const args = [x, parts, scale, offset, stats, count, channels, rows, epsilon];
      backend.run('normStats', channels, CHANNEL_COST, ...args);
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
  const { rows, channels } = layout(x);
  const y = backend.tensor(x.shape);
  backend.withScratch(STATS_ROWS * channels, (stats) => {
    backend.run('normStored', channels, VALUE_COST, ...vectors, stats, channels, epsilon);
    backend.run('normApply', rows, channels * VALUE_COST, x, stats, y, channels, ...bounds);
  });
  return y;
}

function momentsOf(stats: Float32Array, channels: number): Moments {
  return { mean: stats.slice(0, channels), variance: stats.slice(channels, 2 * channels) };
}

/** From x, its statistics and dy: the gradients of x, scale and offset. */
function normBackward(backend: BuiltinBackend, inputs: tf.Tensor[], bounds: Bounds): tf.Tensor[] {
  const { rows, channels, partRows, count } = layout(inputs[0]);
  const outputs = [backend.inPlaceOf(inputs[2]), backend.tensor([channels]), backend.tensor([channels])];
  const [x, stats, dy, dx, dScale, dOffset] = [...inputs, ...outputs];
  backend.withScratch(2 * count * channels, (parts) => {
    const args = [x, dy, stats, parts, rows, channels, partRows, ...bounds];
    backend.run('normGradientSums', count, partRows * channels * VALUE_COST, ...args);
    backend.run(
      'normGradientStats',
      channels,
      CHANNEL_COST,
      parts,
      stats,
      dScale,
      dOffset,
      count,
      channels,
      rows,
    );
  });
  backend.run('normGradientApply', rows, channels * VALUE_COST, x, dy, stats, dx, channels, ...bounds);
  return outputs;
}
