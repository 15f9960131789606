import * as tf from '@tensorflow/tfjs';
import type { Graph, Model } from '../graph/ir.js';
import type { StoredTensor } from '../support/safetensors.js';
import { forward, type Pass } from './forward.js';
import type { Values } from './mixing.js';
import { toChannelsFirst, toTrainingLayout } from './layout.js';
import { withLogitOutputs } from './losses.js';

export function tensorOf({ shape, values }: StoredTensor): tf.Tensor {
  return tf.tensor(values, [...shape]);
}

/** A graph's outputs as its export gives them. */
export function outputsOf(graph: Graph, weights: Values, inputs: StoredTensor[], pass: Pass): StoredTensor[] {
  let outputs: StoredTensor[] = [];
  tf.tidy(() => {
    outputs = forward(graph, weights, inputs.map(tensorOf), pass).map((output) =>
      toChannelsFirst({ shape: output.shape, values: output.dataSync<'float32'>() }),
    );
  });
  return outputs;
}

/** A model that only runs, on the current tfjs backend until `dispose`. */
export class Teacher {
  private readonly weights: Values = new Map();
  private readonly toLogits: Graph;

  constructor(private readonly model: Model) {
    this.toLogits = withLogitOutputs(model.graph);
    for (const [name, shape] of Object.entries(model.graph.weights))
      this.weights.set(name, tensorOf(toTrainingLayout(shape, model.weights.get(name)!)));
  }

  /** What a student's loss compares with. */
  targets(inputs: tf.Tensor[]): tf.Tensor[] {
    return tf.tidy(() => forward(this.toLogits, this.weights, inputs, { statistics: 'stored' }));
  }

  outputs(inputs: StoredTensor[]): StoredTensor[] {
    return outputsOf(this.model.graph, this.weights, inputs, { statistics: 'stored' });
  }

  dispose(): void {
    tf.dispose([...this.weights.values()]);
  }
}
