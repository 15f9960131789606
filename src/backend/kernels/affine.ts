import * as tf from '@tensorflow/tfjs';
import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { isBounded, UNBOUNDED, type Affine } from '../engine.js';

const MOST_PARTS = 32;

/** One pass each way. The gradients need x where there is a gain, and y where that was clipped. */
export function affine(backend: BuiltinBackend, x: tf.Tensor, options: Affine): tf.Tensor {
  const { gain, offset, bounds = UNBOUNDED, isSpent } = options;
  const channels = x.shape.at(-1)!;
  const [rows, runs] = [x.size / channels, gain ? gain.size / channels : 1];

  function gradients(dy: tf.Tensor, [input, factors, y]: tf.Tensor[]): (() => tf.Tensor | undefined)[] {
    const dx = (gain ?? y) && backend.inPlaceOf(dy);
    const [dGain, dOffset] = [gain, offset].map((of) => of && backend.tensor(of.shape));
    const partRows = runs > 1 ? rows / runs : roundUp(rows / MOST_PARTS, 32);
    const count = Math.ceil(rows / partRows);
    backend.withScratch(2 * count * channels, (parts) => {
      const args = [input, y, dy, factors, dx, parts, rows, channels, partRows, rows / runs, ...bounds];
      backend.run('affineGradient', count, partRows * channels * VALUE_COST, ...args);
      const total = (first: number, out: tf.TensorInfo, results: number): void => {
        const sizes = [count / results, 2 * channels, 2 * channels, channels];
        backend.run('sumParts', results, count * channels, first, out, ...sizes);
      };
      if (dOffset) total(parts, dOffset, 1);
      if (dGain) total(parts + 4 * channels, dGain, runs);
    });
    return [() => dx ?? tf.clone(dy), () => dGain, () => dOffset];
  }

  return differentiable([x, gain, offset], () => {
    const y = isSpent && !gain ? tf.clone(x) : backend.tensor(x.shape);
    const args = [x, gain, offset, y, channels, rows / runs, ...bounds];
    backend.run('affine', rows, channels * VALUE_COST, ...args);
    return { value: y, saved: [gain && x, gain, isBounded(bounds) ? y : undefined], gradients };
  });
}
