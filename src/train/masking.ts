/**
 * Masks multiply the filters and matrices that read a channel, which equals masking the channel there and costs
 * nothing for each pixel.
 */
import * as tf from '@tensorflow/tfjs';
import type { Shape } from '../graph/ir.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import { tensorOf } from './teacher.js';

/** By weight: a factor for each of its input channels, or for each of its values in the ONNX layout. */
export type LayerMasks = Map<string, Float32Array>;

/** `shape` is the weight's in ONNX. In training, its last two axes are the inputs and the outputs. */
export function maskTensor(shape: Shape, mask: Float32Array): tf.Tensor {
  return mask.length === shape[1]
    ? tf.tensor(mask, [mask.length, 1])
    : tensorOf(toTrainingLayout(shape, mask));
}

/** ∂L/∂m from the gradient by the masked weight m ∘ W. */
export function maskGradient(weight: tf.Tensor, gradient: tf.Tensor, mask: tf.Tensor): Float32Array {
  const products = tf.mul(weight, gradient);
  if (mask.size === weight.size) return toOnnxLayout(weight.shape, products.dataSync<'float32'>());
  return tf.sum(tf.reshape(tf.sum(products, -1), [-1, mask.size]), 0).dataSync<'float32'>();
}
