import * as tf from '@tensorflow/tfjs';
import { Engine, isBounded, UNBOUNDED, type Capabilities } from '../engine.js';
import { affine } from '../kernels/affine.js';
import { along } from '../kernels/along.js';
import { attention } from '../kernels/attention.js';
import { normStored, normTraining } from '../kernels/batch-norm.js';
import { binary, numberOf, pointwise } from '../kernels/elementwise.js';
import { gather, resample } from '../kernels/resample.js';
import { layer } from '../kernels/layer.js';
import { crossEntropy, layerNorm, runSoftmax } from '../kernels/rows.js';
import { VALUE_COST, type BuiltinBackend } from './backend.js';

type Args<Name extends Exclude<keyof Engine, 'capabilities'>> = Parameters<NonNullable<Engine[Name]>>;

const tensorOf = (info: tf.TensorInfo): tf.Tensor => tf.engine().makeTensorFromTensorInfo(info);

/** What the built-in backend fuses. Its replacements for tfjs's own kernels are in `register.ts`. */
export class BuiltinEngine extends Engine {
  override readonly capabilities: Capabilities;

  constructor(private readonly backend: BuiltinBackend) {
    super();
    this.capabilities = {
      memoryBytes: backend.heap.mostBytes,
      anyPadding: true,
      depthwise: { unequalStrides: true, multiplier: false },
    };
  }

  override activate(...[x, curve, { alpha, beta }]: Args<'activate'>): tf.Tensor {
    return pointwise(this.backend, 'activate', x, [numberOf(curve), alpha, beta]);
  }

  override clip(...[x, bounds]: Args<'clip'>): tf.Tensor {
    return isBounded(bounds) ? pointwise(this.backend, 'clip', x, bounds) : x;
  }

  override affine(...[x, options]: Args<'affine'>): tf.Tensor {
    const { gain, offset, isSpent, bounds = UNBOUNDED } = options;
    return gain || offset || (isSpent && x.rank > 0 && isBounded(bounds))
      ? affine(this.backend, x, options)
      : super.affine(x, options);
  }

  override batchNormTraining(...[x, scale, offset, norm]: Args<'batchNormTraining'>): tf.Tensor {
    return normTraining(this.backend, [x, scale, offset], norm);
  }

  override batchNormStored(...args: Args<'batchNormStored'>): tf.Tensor {
    return tf.engine().isTapeOn() ? super.batchNormStored(...args) : normStored(this.backend, ...args);
  }

  override layerNorm(...[x, scale, offset, norm]: Args<'layerNorm'>): tf.Tensor {
    const fits = (vector?: tf.Tensor): boolean =>
      !vector ||
      (vector.rank <= x.rank && vector.size === x.shape.at(-1) && vector.size === vector.shape.at(-1));
    if (fits(scale) && fits(offset)) return layerNorm(this.backend, x, [scale, offset], norm);
    return super.affine(layerNorm(this.backend, x, [], norm), { gain: scale, offset });
  }

  override layer(...args: Args<'layer'>): tf.Tensor | undefined {
    return args[0].every(({ size }) => size > 0) ? layer(this.backend, ...args) : undefined;
  }

  override crossEntropy(...args: Args<'crossEntropy'>): tf.Scalar {
    return crossEntropy(this.backend, ...args);
  }

  override attention(...args: Args<'attention'>): tf.Tensor {
    return attention(this.backend, ...args);
  }

  override gather(...args: Args<'gather'>): tf.Tensor {
    return gather(this.backend, ...args);
  }

  override matMulAlong(...args: Args<'matMulAlong'>): tf.Tensor {
    return along(this.backend, ...args) ?? super.matMulAlong(...args);
  }

  override resample(...args: Args<'resample'>): tf.Tensor {
    return resample(this.backend, ...args);
  }

  override softmax(...[x, isLog]: Args<'softmax'>): tf.Tensor {
    return tensorOf(runSoftmax(this.backend, 'softmax', [x], isLog));
  }

  override softmaxGradient(...[y, dy, isLog]: Args<'softmaxGradient'>): tf.Tensor {
    return tensorOf(runSoftmax(this.backend, 'softmaxGradient', [y, dy], isLog));
  }

  override exceeds(...operands: Args<'exceeds'>): tf.Tensor {
    return tensorOf(binary(this.backend, 'exceeds', operands));
  }

  override keep(...[x, flags, wanted]: Args<'keep'>): tf.Tensor {
    return tensorOf(binary(this.backend, wanted ? 'keepTrue' : 'keepFalse', [x, flags]));
  }

  /** In place, so the variables must own their storage: a tensor that shared it would change with them. */
  override sgd(...[weight, gradient, [velocity], { rate, momentum, decay }]: Args<'sgd'>): void {
    this.backend.run('sgd', weight.size, 2 * VALUE_COST, weight, gradient, velocity, rate, momentum, decay);
  }

  override adam(...[weight, gradient, slots, { size, beta1, beta2, epsilon, keep }]: Args<'adam'>): void {
    const args = [weight, gradient, ...slots, size, 1 - beta1, 1 - beta2, epsilon, keep];
    this.backend.run('adam', weight.size, 2 * VALUE_COST, ...args);
  }
}
