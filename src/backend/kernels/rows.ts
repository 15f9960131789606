/** What works along the last axis: softmax, cross-entropy and layer norm. */
import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { sharesOf, type LayerNorm } from '../engine.js';
import { MOST_SUMS, type FastKernel, type FastKernels } from './kernel.js';

/** `softmax` takes x, and `softmaxGradient` takes y and dy. */
export function runSoftmax(
  backend: BuiltinBackend,
  kernel: 'softmax' | 'softmaxGradient',
  operands: tf.TensorInfo[],
  isLog: boolean,
): tf.TensorInfo {
  const { info } = backend.output(operands[0].shape);
  const [rows, length] = [product(info.shape.slice(0, -1)), info.shape.at(-1)!];
  backend.run(kernel, rows, 3 * length * VALUE_COST, ...operands, info, length, Number(isLog));
  return info;
}

/**
 * One pass gives the losses and their slopes. The loss is read at once: were that left to the end of the step, the next
 * batch could not be prepared while the backward pass runs.
 */
export function crossEntropy(
  backend: BuiltinBackend,
  scores: tf.Tensor,
  labels: Int32Array | Float32Array,
  smoothing: number,
): tf.Scalar {
  const [rows, classes] = [labels.length, scores.size / labels.length];
  const count = Math.max(1, labels.filter((label) => label >= 0).length);
  return differentiable([scores], () => {
    const [losses, slopes] = [backend.tensor([rows]), backend.tensor(scores.shape)];
    const args = [
      scores,
      tf.tensor(Float32Array.from(labels)),
      losses,
      slopes,
      classes,
      smoothing,
      1 / count,
    ];
    backend.run('crossEntropy', rows, 4 * classes * VALUE_COST, ...args);
    const value = tf.scalar(losses.dataSync<'float32'>().reduce((total, loss) => total + loss, 0) / count);
    return { value, saved: [slopes], gradients: (dy, [each]) => [() => tf.mul(each, dy)] };
  }) as tf.Scalar;
}

/** One pass each way. The scale and the offset have a value for each position of the last axis. */
export function layerNorm(
  backend: BuiltinBackend,
  x: tf.Tensor,
  [scale, offset]: (tf.Tensor | undefined)[],
  { epsilon, centred, mask }: LayerNorm,
): tf.Tensor {
  const [rows, length] = [product(x.shape.slice(0, -1)), x.shape.at(-1)!];
  const rowCost = 3 * length * VALUE_COST;

  function gradients(dy: tf.Tensor, saved: tf.Tensor[]): (() => tf.Tensor | undefined)[] {
    const dx = backend.inPlaceOf(dy);
    const [dScale, dOffset] = [scale, offset].map((of) => of && backend.tensor(of.shape));
    const partRows = roundUp(rows / MOST_SUMS, 8);
    const count = Math.ceil(rows / partRows);
    backend.withScratch(2 * count * length, (parts) => {
      const args = [...saved, dy, dx, parts, rows, length, partRows, Number(centred)];
      backend.run('layerNormGradient', count, partRows * rowCost, ...args);
      [dOffset, dScale].forEach((out, row) => {
        if (out) backend.run('sumParts', 1, 1, parts + 4 * row * length, out, count, 2 * length, 0, length);
      });
    });
    return [() => dx, () => dScale, () => dOffset];
  }

  return differentiable([x, scale, offset], () => {
    const [value, stats] = [backend.tensor(x.shape), backend.tensor([rows, 2])];
    const shares = mask && tf.tensor(sharesOf(mask));
    const args = [x, scale, offset, shares, value, stats, length, Number(centred), epsilon];
    backend.run('layerNorm', rows, rowCost, ...args);
    return { value, saved: [x, scale, shares, stats], gradients };
  });
}

const softmax: FastKernel<tf.SoftmaxAttrs> = (backend, { logits }, { dim }) =>
  dim === logits.shape.length - 1 ? runSoftmax(backend, 'softmax', [logits], false) : undefined;

export const ROW_KERNELS: FastKernels = { Softmax: softmax };
