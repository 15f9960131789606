/** TensorFlow's convolutions and their gradients, with the padding inside them. tfjs-node passes on only some paddings. */
import * as tf from '@tensorflow/tfjs';
import { differentiable } from '../differentiable.js';
import type { Convolution } from '../engine.js';
import type { Attributes, Binding } from './binding.js';

/** A padding that has a name gets the faster kernels. */
function paddingOf(x: tf.Tensor, filter: tf.Tensor, { strides, pads }: Convolution): Attributes {
  if (pads.every((pad) => pad === 0)) return { padding: 'VALID' };
  const isSame = strides.every((stride, axis) => {
    const length = x.shape[1 + axis];
    const total = Math.max(0, (Math.ceil(length / stride) - 1) * stride + filter.shape[axis] - length);
    return pads[axis] === total >> 1 && pads[2 + axis] === total - pads[axis];
  });
  const [top, left, bottom, right] = pads;
  return isSame
    ? { padding: 'SAME' }
    : { padding: 'EXPLICIT', explicit_paddings: [0, 0, top, bottom, left, right, 0, 0] };
}

export function convolve(binding: Binding, x: tf.Tensor, filter: tf.Tensor, window: Convolution): tf.Tensor {
  const op = window.isDepthwise ? 'DepthwiseConv2dNative' : 'Conv2D';
  const attributes = { strides: [1, ...window.strides, 1], ...paddingOf(x, filter, window) };
  return differentiable([x, filter], () => ({
    value: binding.run(op, [x, filter], attributes),
    saved: [x, filter],
    gradients: (dy, [input, taps]) => [
      () => binding.run(`${op}BackpropInput`, [input.shape, taps, dy], attributes),
      () => binding.run(`${op}BackpropFilter`, [input, taps.shape, dy], attributes),
    ],
  }));
}
