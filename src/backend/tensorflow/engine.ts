import * as tf from '@tensorflow/tfjs';
import { range } from '../../support/numbers.js';
import type { Curve } from '../curves.js';
import { differentiable } from '../differentiable.js';
import { checkIndices, Engine, UNBOUNDED, type Capabilities } from '../engine.js';
import type { Attributes, Binding, Operand } from './binding.js';
import { convolve } from './convolution.js';
import { batchNorm, layerNorm } from './norms.js';

type Args<Name extends Exclude<keyof Engine, 'capabilities'>> = Parameters<NonNullable<Engine[Name]>>;

/** The curves whose gradient TensorFlow computes from their result, by an op of the same name with `Grad`. */
const FUSED_CURVES: Partial<Record<Curve, string>> = { sigmoid: 'Sigmoid', tanh: 'Tanh', sqrt: 'Sqrt' };

/**
 * tfjs-node's engine, written for a GPU: there each op costs a launch, and each copy to or from the host waits for
 * all the ops before it. So it calls TensorFlow's fused ops, and leaves values on the device.
 */
export class TensorflowEngine extends Engine {
  override readonly capabilities: Capabilities = {
    memoryBytes: Infinity,
    anyPadding: false,
    depthwise: { unequalStrides: false, multiplier: true },
    isRemote: true,
  };

  /** TensorFlow's optimisers work on its own kind of variable. A weight and its slots are lent to these for a step. */
  private readonly resources: tf.Tensor[];
  /** By the length of a table, the least and the largest index that were looked up since the last `read`. */
  private readonly unchecked = new Map<number, tf.Tensor[]>();

  constructor(private readonly binding: Binding) {
    super();
    this.resources = range(3).map((index) => {
      const attributes = { dtype: this.float, shape: [-1], shared_name: `trimtab-${index}` };
      return tf.keep(this.run('VarHandleOp', [], attributes));
    });
  }

  private get float(): number {
    return this.binding.backend.binding.TF_FLOAT;
  }

  private run(op: string, inputs: Operand[], attributes?: Attributes): tf.Tensor {
    return this.binding.run(op, inputs, attributes);
  }

  /** An op whose gradient follows from its result, so that its input need not be kept. */
  private pointwise(
    op: string,
    x: tf.Tensor,
    gradient: (dy: tf.Tensor, y: tf.Tensor) => tf.Tensor,
  ): tf.Tensor {
    return differentiable([x], () => {
      const value = this.run(op, [x]);
      return { value, saved: [value], gradients: (dy, [y]) => [() => gradient(dy, y)] };
    });
  }

  /** x · Φ(x), whose slope is Φ(x) + x · φ(x). */
  private gelu(x: tf.Tensor): tf.Tensor {
    const times = (a: Operand, b: Operand): tf.Tensor => this.run('Mul', [a, b]);
    return differentiable([x], () => {
      const share = this.run('AddV2', [times(this.run('Erf', [times(x, Math.SQRT1_2)]), 0.5), 0.5]);
      return {
        value: times(x, share),
        saved: [x, share],
        gradients: (dy, [input, below]) => [
          () => {
            const bell = this.run('Exp', [times(times(input, input), -0.5)]);
            const bend = times(times(input, bell), 1 / Math.sqrt(2 * Math.PI));
            return times(dy, this.run('AddV2', [below, bend]));
          },
        ],
      };
    });
  }

  override activate(...[x, curve, line]: Args<'activate'>): tf.Tensor {
    const op = FUSED_CURVES[curve];
    if (op) return this.pointwise(op, x, (dy, y) => this.run(`${op}Grad`, [y, dy]));
    if (curve === 'silu') return tf.mul(x, this.activate(x, 'sigmoid', line));
    return curve === 'gelu' ? this.gelu(x) : super.activate(x, curve, line);
  }

  override clip(...[x, bounds]: Args<'clip'>): tf.Tensor {
    const [low, high] = bounds;
    if (low !== 0 || (high !== 6 && high !== Infinity)) return super.clip(x, bounds);
    const op = high === 6 ? 'Relu6' : 'Relu';
    return this.pointwise(op, x, (dy, y) => {
      if (this.binding.backend.isUsingGpuDevice) return this.run(`${op}Grad`, [dy, y]);
      // On a CPU those kernels are not vectorised, and take several times as long as these ops together.
      const inside = high === 6 ? this.run('Minimum', [y, this.run('Sub', [6, y])]) : y;
      return this.run('Mul', [dy, this.run('Sign', [inside])]);
    });
  }

  override affine(...[x, options]: Args<'affine'>): tf.Tensor {
    const { gain, offset, bounds = UNBOUNDED } = options;
    if (gain || x.rank < 2 || !offset || !isVectorFor(x, offset)) return super.affine(x, options);
    const y = differentiable([x, offset], () => ({
      value: this.run('BiasAdd', [x, offset]),
      gradients: (dy) => [() => dy, () => this.run('BiasAddGrad', [dy])],
    }));
    return this.clip(y, bounds);
  }

  override convolve(...args: Args<'convolve'>): tf.Tensor4D {
    return convolve(this.binding, ...args) as tf.Tensor4D;
  }

  override batchNormTraining(...[x, scale, offset, norm]: Args<'batchNormTraining'>): tf.Tensor {
    return this.clip(batchNorm(this.binding, x, [scale, offset], norm), norm.bounds);
  }

  override batchNormStored(...[x, vectors, epsilon, bounds]: Args<'batchNormStored'>): tf.Tensor {
    return this.clip(batchNorm(this.binding, x, vectors, { epsilon }), bounds);
  }

  override layerNorm(...[x, scale, offset, norm]: Args<'layerNorm'>): tf.Tensor {
    const fits = [scale, offset].every((vector) => !vector || isVectorFor(x, vector));
    if (norm.mask || !fits) return super.layerNorm(x, scale, offset, norm);
    return layerNorm(this.binding, [x, scale, offset], norm);
  }

  /** Indices that the device computed stay there. They are checked by the next `read`. */
  override lookUp(...[table, indices]: Args<'lookUp'>): tf.Tensor {
    if (this.binding.isOnHost(indices)) return super.lookUp(table, indices);
    const [length] = table.shape;
    return differentiable([table], () => {
      const flat = this.binding.reshape(indices, [indices.size]);
      this.remember(length, flat);
      const rows = tf.cast(this.run('FloorMod', [flat, length]), 'int32');
      return {
        value: tf.reshape(this.run('GatherV2', [table, rows, tf.scalar(0, 'int32')]), [
          -1,
          ...table.shape.slice(1),
        ]),
        saved: [rows],
        gradients: (dy, [at]) => [() => this.run('UnsortedSegmentSum', [dy, at, tf.scalar(length, 'int32')])],
      };
    });
  }

  private remember(length: number, indices: tf.Tensor): void {
    const before = this.unchecked.get(length);
    const extremes = [
      ['Min', 'Minimum'],
      ['Max', 'Maximum'],
    ].map(([reduce, combine], at) => {
      const own = this.run(reduce, [indices, [0]]);
      return tf.keep(before ? this.run(combine, [own, before[at]]) : own);
    });
    tf.dispose(before);
    this.unchecked.set(length, extremes);
  }

  override crossEntropy(...[scores, labels, smoothing]: Args<'crossEntropy'>): tf.Scalar {
    const classes = scores.size / labels.length;
    const count = Math.max(1, labels.filter((label) => label >= 0).length);
    return differentiable([scores], () => {
      const floor = smoothing / classes;
      const depth = tf.scalar(classes, 'int32');
      const wanted = this.run('OneHot', [
        tf.tensor1d(Int32Array.from(labels)),
        depth,
        1 - smoothing + floor,
        floor,
      ]);
      const logits = this.binding.reshape(scores, [labels.length, classes]);
      const [losses, slopes] = this.binding.runAll('SoftmaxCrossEntropyWithLogits', [logits, wanted], {}, 2);
      const shares = tf.tensor1d(Float32Array.from(labels, (label) => Number(label >= 0) / count));
      return {
        value: this.run('Sum', [this.run('Mul', [losses, shares]), [0]]),
        saved: [slopes, shares],
        gradients: (dy, [each, weights]) => [
          () => {
            const factors = this.binding.reshape(this.run('Mul', [weights, dy]), [labels.length, 1]);
            return this.binding.reshape(this.run('Mul', [each, factors]), scores.shape);
          },
        ],
      };
    }) as tf.Scalar;
  }

  override softmax(...[x, isLog]: Args<'softmax'>): tf.Tensor {
    return this.run(isLog ? 'LogSoftmax' : 'Softmax', [x]);
  }

  /** Joins the tensors on the device, so that there is one copy to wait for. */
  override read(...[tensors]: Args<'read'>): Float32Array[] {
    const unchecked = [...this.unchecked];
    this.unchecked.clear();
    const all = [...tensors, ...unchecked.flatMap(([, extremes]) => extremes)];
    if (all.length < 2) return super.read(all);
    const joined = tf.tidy(() =>
      tf.concat(all.map((x) => this.binding.reshape(x, [x.size]))).dataSync<'float32'>(),
    );
    let start = 0;
    const values = all.map(({ size }) => joined.slice(start, (start += size)));
    tf.dispose(all.slice(tensors.length));
    for (const [length] of unchecked)
      checkIndices(
        values.splice(tensors.length, 2).map(([index]) => index),
        length,
      );
    return values;
  }

  /** Runs an optimiser of TensorFlow, which takes `values` as its first inputs. Its results go to `variables`. */
  private apply(
    op: string,
    variables: tf.Variable[],
    values: tf.Tensor[],
    rest: Operand[],
    attributes: Attributes = {},
  ): void {
    const resources = this.resources.slice(0, variables.length);
    resources.forEach((resource, at) =>
      this.binding.runAll('AssignVariableOp', [resource, values[at]], {}, 0),
    );
    this.binding.runAll(op, [...resources, ...rest], attributes, 0);
    resources.forEach((resource, at) =>
      variables[at].assign(this.run('ReadVariableOp', [resource], { dtype: this.float })),
    );
  }

  override sgd(...[weight, gradient, slots, { rate, momentum, decay }]: Args<'sgd'>): void {
    tf.tidy(() => {
      const decayed = decay ? this.run('AddV2', [gradient, this.run('Mul', [weight, decay])]) : gradient;
      const variables = [weight, ...slots];
      this.apply('ResourceApplyMomentum', variables, variables, [rate, decayed, momentum], {
        use_nesterov: true,
      });
    });
  }

  override adam(...[weight, gradient, slots, { size, beta1, beta2, epsilon, keep }]: Args<'adam'>): void {
    tf.tidy(() => {
      const kept = keep === 1 ? weight : this.run('Mul', [weight, keep]);
      // The bias corrections are in `size` and `epsilon` already, so the powers of both betas are given as 0.
      const rest = [0, 0, size, beta1, beta2, epsilon, gradient];
      this.apply('ResourceApplyAdam', [weight, ...slots], [kept, ...slots], rest);
    });
  }
}

function isVectorFor(x: tf.Tensor, vector: tf.Tensor): boolean {
  return vector.rank === 1 && vector.size === x.shape.at(-1);
}
