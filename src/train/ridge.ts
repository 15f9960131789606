/**
 * A head by ridge regression. What it would answer for each example, had it been fitted without that one, has a closed
 * form, so one fit judges some features on all the examples that there are.
 */
import * as tf from '@tensorflow/tfjs';
import { argMax, dot, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import type { LinearLayer } from './linear-fit.js';
import { gram, inverseFactor } from './refit/algebra.js';
import { computed, tensorOf } from './teacher.js';

/** For each feature, once those have a variance of 1. */
const RIDGES = [0.1, 0.5, 2.5];
/** Keeps a feature that hardly varies from being blown up, as a share of the mean variance. */
const LEAST_VARIANCE = 0.05;
const MOST_GAIN = 100;
const HALVINGS = 14;

export interface RidgeFit extends LinearLayer {
  /** For each example, the outputs of the fit that leaves it out. */
  answers: StoredTensor;
  /** Of those: the cross-entropy, or the mean square error. */
  loss: number;
  /** Of classes. */
  accuracy?: number;
}

function momentsOf({ shape: [count, width], values }: StoredTensor): {
  means: number[];
  variances: number[];
} {
  const [means, variances] = [range(width).fill(0), range(width).fill(0)];
  for (let at = 0; at < values.length; at++) means[at % width] += values[at] / count;
  for (let at = 0; at < values.length; at++)
    variances[at % width] += (values[at] - means[at % width]) ** 2 / count;
  return { means, variances };
}

/** The mean cross-entropy of `gain` times the scores, and its slope in the gain. */
function crossEntropyAt(
  gain: number,
  scores: Float32Array,
  { shape, values }: StoredTensor,
): [number, number] {
  const [count, classes] = shape;
  let [loss, slope] = [0, 0];
  for (let start = 0; start < scores.length; start += classes) {
    const row = scores.subarray(start, start + classes);
    const [top, right] = [row[argMax(row)], dot(row, values.subarray(start, start + classes))];
    let [total, expected] = [0, 0];
    for (const score of row) {
      const odds = Math.exp(gain * (score - top));
      total += odds;
      expected += odds * score;
    }
    loss += (gain * (top - right) + Math.log(total)) / count;
    slope += expected / total - right;
  }
  return [loss, slope];
}

/** Least squares give scores near 0 and 1. This factor makes logits of them. */
function gainOf(scores: Float32Array, targets: StoredTensor): number {
  let [low, high] = [0, MOST_GAIN];
  for (let step = 0; step < HALVINGS; step++) {
    const middle = (low + high) / 2;
    [low, high] = crossEntropyAt(middle, scores, targets)[1] < 0 ? [middle, high] : [low, middle];
  }
  return (low + high) / 2;
}

function accuracyOf(scores: Float32Array, { shape: [count, classes], values }: StoredTensor): number {
  const isRight = (row: number): boolean =>
    values[row * classes + argMax(scores.subarray(row * classes, (row + 1) * classes))] > 0;
  return range(count).filter(isRight).length / count;
}

/** Both have a row for each example. Classes are rows with a single 1, and their outputs are logits. */
export function fitRidge(features: StoredTensor, targets: StoredTensor, areClasses: boolean): RidgeFit {
  const [[count, width], [, outputs]] = [features.shape, targets.shape];
  const [{ means, variances }, offsets] = [momentsOf(features), momentsOf(targets).means];
  const least = (LEAST_VARIANCE * variances.reduce((a, b) => a + b)) / width || 1;
  const scales = variances.map((variance) => (variance + least) ** -0.5);
  const x = tf.tidy(() => tf.mul(tf.sub(tensorOf(features), tf.tensor(means)), tf.tensor(scales)));
  const y = tf.tidy(() => tf.sub(tensorOf(targets), tf.tensor(offsets)));
  const h = gram(x);

  function fitAt(ridge: number): RidgeFit {
    const [solved, errors, leverages] = computed(() => {
      const factor = inverseFactor(h, new Float64Array(width).fill(ridge * width));
      const whitened = tf.matMul(x, factor, false, true);
      const projected = tf.matMul(whitened, y, true);
      return [
        tf.matMul(projected, factor, true),
        tf.sub(y, tf.matMul(whitened, projected)),
        tf.sum(tf.mul(whitened, whitened), 1),
      ];
    }).map(({ values }) => values);
    const missed = errors.map((error, at) => error / (1 - leverages[Math.floor(at / outputs)] - 1 / count));
    const answers = missed.map((error, at) => targets.values[at] - error);
    const gain = areClasses ? gainOf(answers, targets) : 1;
    const matrix = solved.map((value, at) => gain * value * scales[at % width]);
    return {
      matrix,
      bias: Float32Array.from(
        offsets,
        (offset, output) => gain * offset - dot(matrix.subarray(output * width, (output + 1) * width), means),
      ),
      answers: { shape: targets.shape, values: answers.map((value) => gain * value) },
      ...(areClasses
        ? { loss: crossEntropyAt(gain, answers, targets)[0], accuracy: accuracyOf(answers, targets) }
        : { loss: dot(missed, missed) / missed.length }),
    };
  }
  try {
    return RIDGES.map(fitAt).reduce((best, fit) => (fit.loss < best.loss ? fit : best));
  } finally {
    tf.dispose([x, y, h]);
  }
}
