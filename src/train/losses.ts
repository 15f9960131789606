/** The loss of a task: cross-entropy with classes, the error of values, the distance from a teacher's outputs. */
import * as tf from '@tensorflow/tfjs';
import { crossEntropy, maximum, minimum } from '../backend/ops.js';
import type { Batch } from '../data/batches.js';
import { hasTargets } from '../data/form.js';
import { paddingOf } from '../data/padding.js';
import { allOps, type Graph } from '../graph/ir.js';
import { barriersOf } from '../graph/opaque.js';
import { hasTrait } from '../graph/ops.js';
import { cached } from '../support/cached.js';
import { distilledError, haveSameParts, tokenWeights, withParts } from './distillation.js';
import { inverse, valueAxes } from './layout.js';
import { countCorrect, standardised, type Task } from './task.js';

/** Distillation as in Hinton, Vinyals and Dean, 2015: soft targets at this temperature, and this share of the loss. */
const TEMPERATURE = 4;
const TEACHER_SHARE = 0.5;
/** Without labels: soft enough for a few examples to tell, and sharp enough for the likely classes to count most. */
const CLASS_TEMPERATURE = 2;
/** A square curves more sharply than a cross-entropy. At full weight, the same learning rate overshoots. */
const VALUE_WEIGHT = 0.25;

/** The graph with each output taken before a last sigmoid or softmax, whose flat ends would hide errors. */
const withLogitOutputs = cached((graph: Graph): Graph => {
  const last = allOps(graph).filter((node) => hasTrait(node, 'squashes'));
  const logits = new Map(last.map(({ inputs, outputs }) => [outputs[0], inputs[0]]));
  return { ...graph, outputs: graph.outputs.map((name) => logits.get(name) ?? name) };
});

/** No gradient passes an opaque node, so the layers before one learn the teacher's values at its input. */
const withBarriers = cached((graph: Graph): Graph => {
  const values = barriersOf(graph).map(({ node, slot }) => node.inputs[slot]);
  return values.length === 0 ? graph : { ...graph, outputs: [...graph.outputs, ...values] };
});

/** `graph` is the student or its teacher. */
function withLossOutputs(graph: Graph, student: Graph, { form, labels, teacher }: Task): Graph {
  if (labels === 'learned') return form?.values ? graph : withLogitOutputs(graph);
  return teacher && haveSameParts(student, teacher.graph) ? withParts(graph) : withLogitOutputs(graph);
}

/** The graph whose outputs `taskLoss` takes. Values are compared with their targets as the model gives them. */
export function lossGraph(graph: Graph, task: Task): Graph {
  const own = withLossOutputs(graph, graph, task);
  return task.teacher ? withBarriers(own) : own;
}

/** The teacher's graph with the outputs that a student's `lossGraph` is compared with. A cut may have removed barriers. */
export function teachingGraph(teacher: Graph, student: Graph, task: Task): Graph {
  const graph = withLossOutputs(teacher, student, task);
  const values = barriersOf(student).map(
    ({ node, slot }) => allOps(graph).find(({ name }) => name === node.name)!.inputs[slot],
  );
  return values.length === 0 ? graph : { ...graph, outputs: [...graph.outputs, ...values] };
}

/** The mean of T² · KL(teacher ‖ student), whose gradient has the size of a cross-entropy's at any temperature T. With `isToken`, it is over those rows alone. */
export function softDivergence(
  logits: tf.Tensor,
  teacher: tf.Tensor,
  rows: number,
  isToken?: Uint8Array,
  temperature = TEMPERATURE,
): tf.Scalar {
  const [own, wanted] = [logits, teacher].map((each) =>
    tf.logSoftmax(tf.mul(tf.reshape(each, [rows, -1]), 1 / temperature)),
  );
  const terms = tf.mul(tf.exp(wanted), tf.sub(wanted, own));
  const summed = tf.sum(isToken ? tf.mul(terms, tf.tensor(Float32Array.from(isToken), [rows, 1])) : terms);
  return tf.mul(summed, temperature ** 2 / (isToken ? isToken.filter(Boolean).length || 1 : rows));
}

/** How far a classifier lies from its original. */
export function classDivergence(logits: tf.Tensor, original: tf.Tensor, rows: number): tf.Scalar {
  return softDivergence(logits, original, rows, undefined, CLASS_TEMPERATURE);
}

function meanSquare(x: tf.Tensor, weights?: Float32Array): tf.Scalar {
  return tf.mul(tf.sum(tf.mul(weights ? tf.mul(x, tf.tensor(weights, x.shape)) : x, x)), 1 / x.size);
}

/**
 * The mean square error. Above 1, which is that of guessing the mean, it goes on as a root: the minimum is the
 * same, and the gradient is bounded as a cross-entropy's is.
 */
function valueError(output: tf.Tensor, targets: tf.Tensor, weights?: Float32Array): tf.Scalar {
  const error = meanSquare(tf.sub(output, targets), weights);
  const one = tf.scalar(1);
  return tf.add(minimum(error, one), tf.mul(tf.sub(tf.sqrt(maximum(error, one)), 1), 2));
}

function blended(own: tf.Scalar, distilled: tf.Scalar | undefined): tf.Scalar {
  return distilled ? tf.add(tf.mul(own, 1 - TEACHER_SHARE), tf.mul(distilled, TEACHER_SHARE)) : own;
}

/** The layout of training has axis 1 last, which in an output for each token is not the classes. */
function withClassesLast({ form }: Task, output: tf.Tensor): tf.Tensor {
  return form?.classesLast ? tf.transpose(output, inverse(valueAxes(output.rank))) : output;
}

/** `outputs` are those of `graph`, a `lossGraph`, in the layout of training, and `taught` those of the task's teacher. */
export function taskLoss(
  task: Task,
  outputs: tf.Tensor[],
  batch: Batch,
  taught?: tf.Tensor[],
  graph?: Graph,
): tf.Scalar {
  const padding = paddingOf(batch);
  const isLabelled = task.labels === 'learned';
  if (!isLabelled && !task.imitatesClasses) return distilledError(outputs, taught!, graph, padding);
  const loss = isLabelled
    ? labelledLoss(task, outputs, batch, taught)
    : classDivergence(outputs[0], taught![0], outputs[0].shape[0]);
  return taught && outputs.length > 1
    ? tf.add(
        loss,
        tf.mul(distilledError(outputs.slice(1), taught.slice(1), undefined, padding), TEACHER_SHARE),
      )
    : loss;
}

/** Of the first output. */
function labelledLoss(task: Task, outputs: tf.Tensor[], batch: Batch, taught?: tf.Tensor[]): tf.Scalar {
  const { form, standard, labelSmoothing = 0 } = task;
  const [output, teacher] = [withClassesLast(task, outputs[0]), taught && withClassesLast(task, taught[0])];
  const padding = form?.output && paddingOf(batch);
  if (form?.values) {
    const weights = tokenWeights(output, padding);
    const targets = tf.tensor(standardised(batch.targets!, standard?.outputs), output.shape);
    return tf.mul(
      blended(valueError(output, targets, weights), teacher && valueError(output, teacher, weights)),
      VALUE_WEIGHT,
    );
  }
  const classes = hasTargets(form) ? batch.targets! : batch.labels;
  return blended(
    crossEntropy(output, classes, labelSmoothing),
    teacher &&
      softDivergence(
        output,
        teacher,
        classes.length,
        classes.length === padding?.isToken.length ? padding.isToken : undefined,
      ),
  );
}

/**
 * From 0 to 1, for strategies that reward accuracy: the share of examples or positions with the right class, or
 * for values 1 / (1 + the error of the standardised values). It is NaN unless labels or targets are learned.
 */
export function taskAccuracy(task: Task, graph: Graph, [output]: tf.Tensor[], batch: Batch): number {
  if (task.labels !== 'learned') return NaN;
  if (task.form?.values) return 1 / (1 + taskLoss(task, [output], batch).dataSync()[0] / VALUE_WEIGHT);
  const labels = batch.targets ? Int32Array.from(batch.targets) : batch.labels;
  const values = withClassesLast(task, output).dataSync<'float32'>();
  return (
    countCorrect(graph, { shape: [], values }, labels) /
    Math.max(1, labels.filter((label) => label >= 0).length)
  );
}
