import * as tf from '@tensorflow/tfjs';
import { CURVES } from '../curves.js';
import { Engine, isBounded, type Capabilities } from '../engine.js';
import { affine } from '../kernels/affine.js';
import { along } from '../kernels/along.js';
import { normStored, normTraining } from '../kernels/batch-norm.js';
import { pointwise } from '../kernels/elementwise.js';
import { resample } from '../kernels/resample.js';
import { VALUE_COST, type BuiltinBackend } from './backend.js';
import { MOST_BYTES } from './heap.js';

type Args<Name extends Exclude<keyof Engine, 'capabilities'>> = Parameters<Engine[Name]>;

/** What the built-in backend fuses. Its replacements for tfjs's own kernels are in `register.ts`. */
export class BuiltinEngine extends Engine {
  override readonly capabilities: Capabilities = {
    memoryBytes: MOST_BYTES,
    anyPadding: true,
    depthwise: { unequalStrides: true, multiplier: false },
  };

  constructor(private readonly backend: BuiltinBackend) {
    super();
  }

  override activate(...[x, curve, { alpha, beta }]: Args<'activate'>): tf.Tensor {
    if (Object.keys(CURVES).indexOf(curve) > 5) return super.activate(x, curve, { alpha, beta });
    return pointwise(this.backend, 'activate', x, [Object.keys(CURVES).indexOf(curve), alpha, beta]);
  }

  override clip(...[x, bounds]: Args<'clip'>): tf.Tensor {
    return isBounded(bounds) ? pointwise(this.backend, 'clip', x, bounds) : x;
  }

  override affine(...[x, options]: Args<'affine'>): tf.Tensor {
    return options.gain || options.offset ? affine(this.backend, x, options) : super.affine(x, options);
  }

  override batchNormTraining(...[x, scale, offset, norm]: Args<'batchNormTraining'>): tf.Tensor {
    return normTraining(this.backend, [x, scale, offset], norm);
  }

  override batchNormStored(...args: Args<'batchNormStored'>): tf.Tensor {
    return tf.engine().isTapeOn() ? super.batchNormStored(...args) : normStored(this.backend, ...args);
  }

  override matMulAlong(...args: Args<'matMulAlong'>): tf.Tensor {
    return along(this.backend, ...args) ?? super.matMulAlong(...args);
  }

  override resample(...args: Args<'resample'>): tf.Tensor {
    return resample(this.backend, ...args);
  }

  /** In place, so the variables must own their storage: a tensor that shared it would change with them. */
  override sgd(...[weight, gradient, [velocity], { rate, momentum, decay }]: Args<'sgd'>): void {
    this.backend.run('sgd', weight.size, 2 * VALUE_COST, weight, gradient, velocity, rate, momentum, decay);
  }

  override adam(...[weight, gradient, slots, { size, beta1, beta2, epsilon, keep }]: Args<'adam'>): void {
    const args = [weight, gradient, ...slots, size, beta1, beta2, epsilon, keep];
    this.backend.run('adam', weight.size, 2 * VALUE_COST, ...args);
  }
}
