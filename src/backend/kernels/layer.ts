/** A convolution or a dense layer with its bias and its activation, which are applied as the sums are stored. */
import type * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { isBounded, paddingsOf, UNBOUNDED, type Activation, type Convolution } from '../engine.js';
import { affineGradients } from './affine.js';
import * as dense from './dense.js';
import * as depthwise from './depthwise.js';
import { convGeometry, type Geometry } from './window.js';

/** A dense layer is a pointwise convolution of one row of pixels. */
function geometryOf(x: tf.Tensor, filter: tf.Tensor, convolution?: Convolution): Geometry {
  const inputs = x.shape.at(-1)!;
  if (!convolution)
    return convGeometry(
      [1, 1, x.size / inputs, inputs],
      [1, 1, ...filter.shape],
      { strides: 1, pad: 'valid' },
      false,
    )!;
  const { strides, pads, isDepthwise } = convolution;
  return convGeometry(x.shape, filter.shape, { strides, pad: paddingsOf(pads) }, isDepthwise)!;
}

export function layer(
  backend: BuiltinBackend,
  [x, filter]: tf.Tensor[],
  { offset, bounds = UNBOUNDED }: Activation,
  convolution?: Convolution,
): tf.Tensor {
  const [g, kind] = [geometryOf(x, filter, convolution), convolution?.isDepthwise ? depthwise : dense];
  const addresses = (...tensors: tf.Tensor[]): number[] => tensors.map((each) => backend.addressOf(each));

  function gradients(dy: tf.Tensor, [input, weights, y]: tf.Tensor[]): (() => tf.Tensor | undefined)[] {
    const [dSums = dy, , dOffset] = offset || y ? affineGradients(backend, dy, { y, offset, bounds }) : [];
    const by =
      (of: tf.Tensor, write: typeof kind.inputGradient, ...operands: tf.Tensor[]) =>
      () => {
        const out = backend.tensor(of.shape);
        write(backend, g, addresses(...operands, out));
        return out;
      };
    return [
      by(x, kind.inputGradient, dSums, weights),
      by(filter, kind.filterGradient, input, dSums),
      () => dOffset,
    ];
  }

  return differentiable([x, filter, offset], () => {
    const y = backend.tensor(convolution ? g.outShape : x.shape.with(-1, g.outChannels));
    kind.convolve(backend, g, addresses(x, filter, y), [offset ? backend.addressOf(offset) : 0, ...bounds]);
    return { value: y, saved: [x, filter, isBounded(bounds) ? y : undefined], gradients };
  });
}
