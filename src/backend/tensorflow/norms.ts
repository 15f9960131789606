/** Batch norm as TensorFlow's fused op, which is cuDNN's on a GPU, and layer norm in few ops. */
import * as tf from '@tensorflow/tfjs';
import { range } from '../../support/numbers.js';
import { differentiable } from '../differentiable.js';
import type { BatchNorm, LayerNorm } from '../engine.js';
import type { Binding } from './binding.js';

/** Any tensor as the images that the fused op takes. */
function asImages(binding: Binding, x: tf.Tensor): tf.Tensor {
  const [count, channels] = [x.shape[0], x.shape.at(-1)!];
  return x.rank === 4 ? x : binding.reshape(x, [count, x.size / (count * channels), 1, channels]);
}

/** `vectors` are the scale and the offset, and then the mean and the variance unless the batch's own are wanted. */
export function batchNorm(
  binding: Binding,
  x: tf.Tensor,
  vectors: tf.Tensor[],
  { epsilon, observe }: Omit<BatchNorm, 'bounds'>,
): tf.Tensor {
  const [scale, offset, ...stored] = vectors;
  const isTraining = stored.length === 0;
  const attributes = { epsilon, is_training: isTraining };
  return differentiable([x, ...vectors], () => {
    const images = asImages(binding, x);
    // In training the op ignores the running statistics, but wants vectors in their place.
    const inputs = [images, scale, offset, ...(isTraining ? [offset, offset] : stored)];
    const [y, mean, variance, ...reserved] = binding.runAll('FusedBatchNormV3', inputs, attributes, 6);
    // Its variance has Bessel's correction.
    const rows = x.size / scale.size;
    observe?.({
      mean: mean.dataSync<'float32'>(),
      variance: variance.dataSync<'float32'>().map((each) => (each * (rows - 1)) / rows),
    });
    return {
      value: binding.reshape(y, x.shape),
      saved: [images, scale, ...(isTraining ? reserved : [...stored, reserved[2]])],
      gradients(dy, saved) {
        const operands = [asImages(binding, dy), ...saved];
        const [dx, dScale, dOffset] = binding.runAll('FusedBatchNormGradV3', operands, attributes, 5);
        const [, gain, , spread] = saved;
        const widened = (): tf.Tensor => tf.add(spread, epsilon);
        return [
          () => binding.reshape(dx, x.shape),
          () => dScale,
          () => dOffset,
          () => tf.neg(tf.mul(tf.mul(dOffset, gain), tf.rsqrt(widened()))),
          () => tf.div(tf.mul(tf.mul(dScale, gain), -0.5), widened()),
        ];
      },
    };
  });
}

/** `scale` and `offset` are vectors. Of all that it makes, only the normalised values are kept for the backward pass. */
export function layerNorm(
  binding: Binding,
  [x, scale, offset]: [tf.Tensor, tf.Tensor | undefined, tf.Tensor | undefined],
  { epsilon, centred }: LayerNorm,
): tf.Tensor {
  const run = binding.run.bind(binding);
  const mean = (y: tf.Tensor): tf.Tensor => run('Mean', [y, [-1]], { keep_dims: true });
  const total = (y: tf.Tensor): tf.Tensor => run('Sum', [y, range(x.rank - 1)]);
  return differentiable([x, scale, offset], () => {
    const shifted = centred ? run('Sub', [x, mean(x)]) : x;
    const factor = run('Rsqrt', [run('AddV2', [mean(run('Square', [shifted])), epsilon])]);
    const normalised = run('Mul', [shifted, factor]);
    const scaled = scale ? run('Mul', [normalised, scale]) : normalised;
    return {
      value: offset ? run('AddV2', [scaled, offset]) : scaled,
      saved: [normalised, factor, scale],
      gradients: (dy, [y, gain, weights]) => [
        () => {
          const pull = weights ? run('Mul', [dy, weights]) : dy;
          const across = run('Sub', [pull, run('Mul', [y, mean(run('Mul', [pull, y]))])]);
          return run('Mul', [centred ? run('Sub', [across, mean(pull)]) : across, gain]);
        },
        () => total(run('Mul', [dy, y])),
        () => total(dy),
      ],
    };
  });
}
