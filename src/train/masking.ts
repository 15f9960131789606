/**
 * Masks multiply the filters and matrices that read a channel, which equals masking the channel there and costs
 * nothing for each pixel.
 */
import * as tf from '@tensorflow/tfjs';
import type { Shape } from '../graph/ir.js';
import { inverse, toTrainingLayout, weightAxes } from './layout.js';
import { tensorOf } from './teacher.js';

/**
 * By weight: a factor for each of its input channels, or for each of its values in the ONNX layout. By the result of a
 * norm: how far each channel counts in its statistics.
 */
export type LayerMasks = Map<string, Float32Array>;

/** `shape` is the weight's in ONNX. In training, its last two axes are the inputs and the outputs. */
export function maskTensor(shape: Shape, mask: Float32Array): tf.Tensor {
  return mask.length === shape[1]
    ? tf.tensor(mask, [mask.length, 1])
    : tensorOf(toTrainingLayout(shape, mask));
}

/** ∂L/∂m, laid out as in `LayerMasks`, from the gradient by the masked weight m ∘ W. */
function maskGradient(weight: tf.Tensor, gradient: tf.Tensor, mask: tf.Tensor): tf.Tensor {
  const products = tf.mul(weight, gradient);
  if (mask.size === weight.size) return tf.transpose(products, inverse(weightAxes(weight.rank)));
  return tf.sum(tf.reshape(tf.sum(products, -1), [-1, mask.size]), 0);
}

/** The weights as a pass reads them, each times its mask and its gain, and the way back from their gradients. */
export class ScaledWeights {
  readonly values: Map<string, tf.Tensor>;
  private readonly masks = new Map<string, tf.Tensor>();
  private readonly gains = new Map<string, tf.Tensor>();

  /** `gains` have a factor for each output channel. It must be made inside `tf.tidy`. */
  constructor(
    private readonly stored: ReadonlyMap<string, tf.Tensor>,
    shapes: Record<string, Shape>,
    masks: LayerMasks = new Map(),
    gains: LayerMasks = new Map(),
  ) {
    for (const [name, mask] of masks)
      if (stored.has(name)) this.masks.set(name, maskTensor(shapes[name], mask));
    for (const [name, gain] of gains) this.gains.set(name, tf.tensor(gain));
    this.values = new Map([...stored].map(([name, weight]) => [name, this.scaled(name, weight)]));
  }

  isScaled(name: string): boolean {
    return this.masks.has(name) || this.gains.has(name);
  }

  /** Times the factors of that weight. This also turns a gradient by its scaled form into one by the stored form. */
  scaled(name: string, tensor: tf.Tensor): tf.Tensor {
    return times(times(tensor, this.masks.get(name)), this.gains.get(name));
  }

  byMask(name: string, gradient: tf.Tensor): tf.Tensor | undefined {
    const mask = this.masks.get(name);
    return mask && maskGradient(times(this.stored.get(name)!, this.gains.get(name)), gradient, mask);
  }

  byGain(name: string, gradient: tf.Tensor): tf.Tensor | undefined {
    const gain = this.gains.get(name);
    if (!gain) return undefined;
    const products = tf.mul(times(this.stored.get(name)!, this.masks.get(name)), gradient);
    return tf.sum(tf.reshape(products, [-1, gain.size]), 0);
  }
}

function times(tensor: tf.Tensor, factor: tf.Tensor | undefined): tf.Tensor {
  return factor ? tf.mul(tensor, factor) : tensor;
}
