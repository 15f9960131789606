/** The loss of a task: cross-entropy with labels, the distance from a teacher's outputs, or both. */
import * as tf from '@tensorflow/tfjs';
import { allOps, type Graph } from '../graph/ir.js';
import type { Random } from '../support/random.js';

/** Distillation as in Hinton, Vinyals and Dean, 2015: soft targets at this temperature, and this share of the loss. */
const TEMPERATURE = 4;
const TEACHER_SHARE = 0.5;
/** Keeps an output that hardly varies from ruling the loss. */
const LEAST_VARIANCE = 1e-6;

/** The graph with each output taken before a last sigmoid or softmax, whose flat ends would hide errors. */
export function withLogitOutputs<G extends Graph>(graph: G): G {
  const last = allOps(graph).filter(({ op }) => ['Sigmoid', 'Softmax', 'LogSoftmax'].includes(op));
  const logits = new Map(last.map(({ inputs, outputs }) => [outputs[0], inputs[0]]));
  return { ...graph, outputs: graph.outputs.map((name) => logits.get(name) ?? name) };
}

function rowsOf(output: tf.Tensor): tf.Tensor {
  return output.rank === 2 ? output : tf.reshape(output, [output.shape[0], -1]);
}

function crossEntropy(logits: tf.Tensor, labels: Int32Array): tf.Scalar {
  const classes = logits.shape[1]!;
  const picks = new Float32Array(logits.size);
  labels.forEach((label, row) => (picks[row * classes + label] = -1 / labels.length));
  return tf.sum(tf.mul(tf.logSoftmax(logits), tf.tensor(picks, logits.shape)));
}

/** T² · KL(teacher ‖ student), whose gradient has the size of a cross-entropy's at any temperature T. */
function softDivergence(logits: tf.Tensor, teacher: tf.Tensor): tf.Scalar {
  const [own, wanted] = [logits, teacher].map((each) => tf.logSoftmax(tf.mul(each, 1 / TEMPERATURE)));
  const summed = tf.sum(tf.mul(tf.exp(wanted), tf.sub(wanted, own)));
  return tf.mul(summed, TEMPERATURE ** 2 / logits.shape[0]);
}

function meanSquare(x: tf.Tensor): tf.Scalar {
  return tf.mul(tf.sum(tf.mul(x, x)), 1 / x.size);
}

function varianceOf(x: tf.Tensor): number {
  return Math.max(meanSquare(tf.sub(x, tf.mean(x))).dataSync()[0], LEAST_VARIANCE);
}

/** The share of the target's variance that is unexplained, so that outputs of any scale count alike. */
function relativeError(output: tf.Tensor, target: tf.Tensor): tf.Scalar {
  return tf.mul(meanSquare(tf.sub(output, target)), 1 / varianceOf(target));
}

/** The outputs along a random direction. The mean square of a change in this is the loss without labels. */
export function randomProjection(outputs: tf.Tensor[], random: Random): tf.Scalar {
  return outputs
    .map((output): tf.Scalar => {
      const size = 1 / Math.sqrt(varianceOf(output) * output.size * outputs.length);
      const direction = random.floats(output.size).map((draw) => (draw < 0.5 ? -size : size));
      return tf.sum(tf.mul(output, tf.tensor(direction, output.shape)));
    })
    .reduce((total, part) => tf.add(total, part));
}

export function lossOf(outputs: tf.Tensor[], labels?: Int32Array, targets?: tf.Tensor[]): tf.Scalar {
  if (!labels) {
    const errors = outputs.map((output, index) => relativeError(output, targets![index]));
    return tf.mul(
      errors.reduce((total, error) => tf.add(total, error)),
      1 / errors.length,
    );
  }
  const logits = rowsOf(outputs[0]);
  const hard = crossEntropy(logits, labels);
  if (!targets) return hard;
  const soft = softDivergence(logits, rowsOf(targets[0]));
  return tf.add(tf.mul(hard, 1 - TEACHER_SHARE), tf.mul(soft, TEACHER_SHARE));
}
