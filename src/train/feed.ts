/** A batch on its way to the backend. */
import * as tf from '@tensorflow/tfjs';
import { engine } from '../backend/engine.js';
import type { Batch } from '../data/batches.js';
import type { Graph } from '../graph/ir.js';
import { range } from '../support/numbers.js';
import { valueAxes } from './layout.js';
import { permuted } from './orders.js';
import { inputsOf, passagesOf, type Passage, type Task } from './task.js';
import { tensorOf } from './teacher.js';

function onDevice({ tensor, preprocessing, spread, shape, isChannelsFirst }: Passage): tf.Tensor {
  const scaling = preprocessing ?? spread;
  let x = tf.tensor(tensor.values, [...(scaling ? tensor.shape : shape)]);
  if (preprocessing?.bgr) {
    const order = range(x.shape[3]!).map((channel) => (channel < 3 ? 2 - channel : channel));
    x = tf.gather(x, order, 3);
  }
  if (scaling) x = tf.reshape(tf.div(tf.sub(x, scaling.mean), scaling.std), [...shape]);
  return isChannelsFirst ? permuted(x, valueAxes(x.rank)) : x;
}

/** `inputsOf` as tensors. A device gets the batch as it is, and does the arithmetic and the moves itself. */
export function inputTensors(graph: Graph, task: Task, batch: Batch): tf.Tensor[] {
  if (!engine().capabilities.isRemote) return inputsOf(graph, task, batch).map(tensorOf);
  return tf.tidy(() => passagesOf(graph, task, batch).map(onDevice));
}
