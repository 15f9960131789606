import * as tf from '@tensorflow/tfjs';
import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { isBounded, UNBOUNDED, type Affine } from '../engine.js';
import { MOST_SUMS } from './kernel.js';

/**
 * The gradients of x, the gain and the offset, in one pass. They need x where there is a gain, and y where that was
 * clipped. With neither, the first is absent, since it is dy.
 */
export function affineGradients(
  backend: BuiltinBackend,
  dy: tf.Tensor,
  { x, y, gain, offset, bounds = UNBOUNDED }: Affine & Partial<Record<'x' | 'y', tf.Tensor>>,
): (tf.Tensor | undefined)[] {
  const channels = dy.shape.at(-1)!;
  const [rows, runs] = [dy.size / channels, gain ? gain.size / channels : 1];
  const dx = (gain ?? y) && backend.inPlaceOf(dy);
  const [dGain, dOffset] = [gain, offset].map((of) => of && backend.tensor(of.shape));
  const partRows = runs > 1 ? rows / runs : roundUp(rows / MOST_SUMS, 32);
  const count = Math.ceil(rows / partRows);
  backend.withScratch(2 * count * channels, (parts) => {
    const args = [x, y, dy, gain, dx, parts, rows, channels, partRows, rows / runs, ...bounds];
    backend.run('affineGradient', count, partRows * channels * VALUE_COST, ...args);
    const total = (first: number, out: tf.TensorInfo, results: number): void => {
      const sizes = [count / results, 2 * channels, 2 * channels, channels];
      backend.run('sumParts', results, count * channels, first, out, ...sizes);
    };
    if (dOffset) total(parts, dOffset, 1);
    if (dGain) total(parts + 4 * channels, dGain, runs);
  });
  return [dx, dGain, dOffset];
}

export function affine(backend: BuiltinBackend, x: tf.Tensor, options: Affine): tf.Tensor {
  const { gain, offset, bounds = UNBOUNDED, isSpent } = options;
  const channels = x.shape.at(-1)!;
  const rows = x.size / channels;

  function gradients(dy: tf.Tensor, [input, factors, y]: tf.Tensor[]): (() => tf.Tensor | undefined)[] {
    const [dx, dGain, dOffset] = affineGradients(backend, dy, { x: input, y, gain: factors, offset, bounds });
    return [() => dx ?? tf.clone(dy), () => dGain, () => dOffset];
  }

  return differentiable([x, gain, offset], () => {
    const y = isSpent && !gain ? tf.clone(x) : backend.tensor(x.shape);
    const args = [x, gain, offset, y, channels, gain ? x.size / gain.size : rows, ...bounds];
    backend.run('affine', rows, channels * VALUE_COST, ...args);
    return { value: y, saved: [gain && x, gain, isBounded(bounds) ? y : undefined], gradients };
  });
}
