import * as tf from '@tensorflow/tfjs';
import { read } from '../backend/ops.js';
import type { Graph, Model } from '../graph/ir.js';
import type { StoredTensor } from '../support/safetensors.js';
import { forward } from './forward.js';
import { toChannelsFirst, toTrainingLayout } from './layout.js';
import { teachingGraph } from './losses.js';
import type { Values } from './mixing.js';
import type { Task } from './task.js';

export function tensorOf({ shape, values }: StoredTensor): tf.Tensor {
  return tf.tensor(values, [...shape]);
}

/** The values of the tensors that `work` gives. It leaves no tensor behind. */
export function computed(work: () => tf.Tensor[]): StoredTensor[] {
  let results: StoredTensor[] = [];
  tf.tidy(() => {
    const tensors = work();
    results = read(tensors).map((values, at) => ({ shape: tensors[at].shape, values }));
  });
  return results;
}

/** A model that only runs, on the current tfjs backend until `dispose`. It takes a tensor for each of its inputs. */
export class Teacher {
  private readonly weights: Values = new Map();
  /** By student. */
  private readonly graphs = new WeakMap<Graph, Graph>();

  constructor(private readonly model: Model) {
    for (const [name, shape] of Object.entries(model.graph.weights))
      this.weights.set(name, tensorOf(toTrainingLayout(shape, model.weights.get(name)!)));
  }

  /** What the loss of a student of this task compares with. */
  targets(inputs: tf.Tensor[], task: Task, student: Graph = this.model.graph): tf.Tensor[] {
    if (!this.graphs.has(student)) this.graphs.set(student, teachingGraph(this.model.graph, student, task));
    const graph = this.graphs.get(student)!;
    return tf.tidy(() => forward(graph, this.weights, inputs, { statistics: 'stored' }));
  }

  /** As its export gives them. */
  outputs(inputs: StoredTensor[]): StoredTensor[] {
    return computed(() =>
      forward(this.model.graph, this.weights, inputs.map(tensorOf), { statistics: 'stored' }),
    ).map(toChannelsFirst);
  }

  dispose(): void {
    tf.dispose([...this.weights.values()]);
  }
}
