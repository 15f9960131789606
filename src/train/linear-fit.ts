/** Fits a linear layer to fixed features, by logistic or ridge regression. The products run on the tfjs backend. */
import { setImmediate } from 'node:timers/promises';
import * as tf from '@tensorflow/tfjs';
import { dot } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { StoredTensor } from '../support/safetensors.js';
import { computed, tensorOf } from './teacher.js';

export interface LinearLayer {
  /** Outputs by features. */
  matrix: Float32Array;
  bias: Float32Array;
}

/** Of ½‖W‖², against the loss summed over examples, for features that are centred and have a mean square norm of 1. */
export const RIDGE = 0.1;
const ITERATIONS = 100;
const HISTORY = 10;
const LEAST_GRADIENT = 1e-6;
const HALVINGS = 20;
const SUFFICIENT_DECREASE = 1e-4;

interface Point {
  at: Float64Array;
  value: number;
  gradient: Float64Array;
}

function plus(a: Float64Array, factor: number, b: Float64Array): Float64Array {
  const result = new Float64Array(a.length);
  for (let i = 0; i < a.length; i++) result[i] = a[i] + factor * b[i];
  return result;
}

/** L-BFGS (Nocedal and Wright, algorithm 7.4), with a step that is halved until it gains enough. */
async function minimise(
  evaluate: (at: Float64Array) => Point,
  size: number,
  onStep: (done: number) => void,
): Promise<Float64Array> {
  let point = evaluate(new Float64Array(size));
  const history: { move: Float64Array; change: Float64Array; curvature: number }[] = [];
  for (let done = 0; done < ITERATIONS && dot(point.gradient, point.gradient) > LEAST_GRADIENT ** 2; done++) {
    onStep(done);
    await setImmediate();
    let uphill = point.gradient;
    const shares = history.map(({ move, change, curvature }) => {
      const share = dot(move, uphill) / curvature;
      uphill = plus(uphill, -share, change);
      return share;
    });
    const scale = history.length > 0 ? history[0].curvature / dot(history[0].change, history[0].change) : 1;
    uphill = uphill.map((value) => scale * value);
    for (const [age, { move, change, curvature }] of [...history.entries()].reverse())
      uphill = plus(uphill, shares[age] - dot(change, uphill) / curvature, move);

    const slope = dot(point.gradient, uphill);
    let next: Point | undefined;
    for (let halved = 0; !next && halved < HALVINGS; halved++) {
      const tried = evaluate(plus(point.at, -(2 ** -halved), uphill));
      if (tried.value < point.value - SUFFICIENT_DECREASE * 2 ** -halved * slope) next = tried;
    }
    if (!next) break;
    const [move, change] = [plus(next.at, -1, point.at), plus(next.gradient, -1, point.gradient)];
    const curvature = dot(move, change);
    if (curvature > 0) history.unshift({ move, change, curvature });
    history.splice(HISTORY);
    point = next;
  }
  return point.at;
}

/** Gives the loss of a row of outputs, and replaces them by its gradient. */
const LOSSES = {
  crossEntropy(outputs: Float32Array, targets: Float32Array): number {
    const top = outputs.reduce((a, b) => Math.max(a, b));
    const logSum = top + Math.log(outputs.reduce((total, value) => total + Math.exp(value - top), 0));
    const loss = outputs.reduce((total, value, k) => total + targets[k] * (logSum - value), 0);
    outputs.forEach((value, k) => (outputs[k] = Math.exp(value - logSum) - targets[k]));
    return loss;
  },
  squares(outputs: Float32Array, targets: Float32Array): number {
    outputs.forEach((value, k) => (outputs[k] = value - targets[k]));
    return outputs.reduce((total, error) => total + error ** 2 / 2, 0);
  },
};

/** Centres and scales `features` in place. One scale for all keeps the weight that the network gave each. */
function normalise({ shape: [count, width], values }: StoredTensor): { means: Float64Array; gain: number } {
  const means = new Float64Array(width);
  values.forEach((value, at) => (means[at % width] += value / count));
  const squares = values.reduce((total, value, at) => total + (value - means[at % width]) ** 2, 0);
  const gain = squares > 0 ? Math.sqrt(count / squares) : 0;
  values.forEach((value, at) => (values[at] = (value - means[at % width]) * gain));
  return { means, gain };
}

/** Both have a row for each example. For `crossEntropy`, the targets are probabilities. It overwrites `features`. */
export async function fitLinear(
  features: StoredTensor,
  targets: StoredTensor,
  loss: keyof typeof LOSSES,
  onProgress: OnProgress,
): Promise<LinearLayer> {
  const [[count, width], [, outputs]] = [features.shape, targets.shape];
  const { means, gain } = normalise(features);
  const [rows, size] = [tensorOf(features), outputs * width];
  function evaluate(at: Float64Array): Point {
    const matrix = { shape: [outputs, width], values: new Float32Array(at.subarray(0, size)) };
    const errors = computed(() => [tf.matMul(rows, tensorOf(matrix), false, true)])[0].values.map(
      (value, index) => value + at[size + (index % outputs)],
    );
    let total = (RIDGE / 2) * dot(at.subarray(0, size), at.subarray(0, size));
    for (let start = 0; start < errors.length; start += outputs)
      total += LOSSES[loss](
        errors.subarray(start, start + outputs),
        targets.values.subarray(start, start + outputs),
      );
    const [byMatrix] = computed(() => [
      tf.matMul(tensorOf({ shape: targets.shape, values: errors }), rows, true),
    ]);
    const gradient = new Float64Array(at.length);
    for (let i = 0; i < size; i++) gradient[i] = (byMatrix.values[i] + RIDGE * at[i]) / count;
    errors.forEach((error, index) => (gradient[size + (index % outputs)] += error / count));
    return { at, value: total / count, gradient };
  }
  const report = (done: number): void =>
    onProgress({ type: 'progress', stage: 'Fitting the head', done, total: ITERATIONS });
  try {
    const best = await minimise(evaluate, size + outputs, report);
    report(ITERATIONS);
    const matrix = best.subarray(0, size).map((value) => value * gain);
    const bias = best
      .subarray(size)
      .map((value, k) => value - dot(matrix.subarray(k * width, (k + 1) * width), means));
    return { matrix: new Float32Array(matrix), bias: new Float32Array(bias) };
  } finally {
    rows.dispose();
  }
}
