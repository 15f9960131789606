import type * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { Bounds } from './elementwise.js';
import { roundUp } from './kernel.js';

const MOST_PARTS = 32;

type Optional = tf.TensorInfo | undefined;

function layout(shape: number[], gain: Optional): Record<'rows' | 'channels' | 'runs', number> {
  const channels = shape.at(-1)!;
  return { rows: product(shape) / channels, channels, runs: gain ? product(gain.shape) / channels : 1 };
}

function addressesOf(backend: BuiltinBackend, operands: Optional[]): number[] {
  return operands.map((operand) => (operand ? backend.addressOf(operand) : 0));
}

/** Writes y = clip(gain · x + offset). `gain` has a value for each channel, or for each image and channel. */
export function affineForward(
  backend: BuiltinBackend,
  { x, gain, offset, y }: { x: tf.TensorInfo; gain: Optional; offset: Optional; y: tf.TensorInfo },
  bounds: Bounds,
): void {
  const { rows, channels, runs } = layout(x.shape, gain);
  const args = [...addressesOf(backend, [x, gain, offset, y]), channels, rows / runs, ...bounds];
  backend.pool.run('affine', rows, channels * VALUE_COST, args);
}

/** It needs `x` where there is a gain, and `y` where that was clipped. Writes those gradients that are given. */
export function affineBackward(
  backend: BuiltinBackend,
  { x, y, gain, dy }: Record<'x' | 'y' | 'gain', Optional> & { dy: tf.TensorInfo },
  { dx, dGain, dOffset }: Record<'dx' | 'dGain' | 'dOffset', Optional>,
  bounds: Bounds,
): void {
  const { rows, channels, runs } = layout(dy.shape, gain);
  const partRows = runs > 1 ? rows / runs : roundUp(rows / MOST_PARTS, 32);
  const [count, padded] = [Math.ceil(rows / partRows), roundUp(channels, 4)];
  const addresses = addressesOf(backend, [x, y, dy, gain, dx]);
  backend.withScratch(2 * count * padded, (parts) => {
    const args = [...addresses, parts, rows, channels, partRows, rows / runs, ...bounds];
    backend.pool.run('affineGradient', count, partRows * channels * VALUE_COST, args);
    const total = (first: number, out: tf.TensorInfo, results: number): void => {
      const sizes = [count / results, 2 * padded, 2 * padded, channels];
      backend.pool.run('sumParts', results, count * channels, [first, backend.addressOf(out), ...sizes]);
    };
    if (dOffset) total(parts, dOffset, 1);
    if (dGain) total(parts + 4 * padded, dGain, runs);
  });
}
