import * as tf from '@tensorflow/tfjs';
import type { Moments } from '../backend/normalise.js';
import type { Batch } from '../data/batches.js';
import { liveOps, type Assignment, type Graph, type OpNode, type Weights } from '../graph/ir.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { mean } from '../support/numbers.js';
import { forward, type Pass } from './forward.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import { Optimizer, variableOf, type Memory } from './optimizer.js';
import type { OptimizerSettings } from './settings.js';

/** Everything that training changes, as plain arrays. */
export interface Learned {
  weights: Weights;
  optimizer: Map<string, Memory>;
}

function crossEntropy(logits: tf.Tensor, labels: Int32Array): tf.Scalar {
  const classes = logits.shape[1]!;
  const picks = new Float32Array(logits.size);
  labels.forEach((label, row) => (picks[row * classes + label] = -1 / labels.length));
  return tf.sum(tf.mul(tf.logSoftmax(logits), tf.tensor(picks, logits.shape)));
}

/** `tf.tidy` for work that takes gradients. After an error, tfjs would keep what its tape saved for ever. */
function tidyWithTape<T extends tf.TensorContainer>(work: () => T): T {
  try {
    return tf.tidy(work);
  } catch (error) {
    const { state } = tf.engine();
    for (const { saved } of state.activeTape?.splice(0) ?? []) tf.dispose(saved);
    throw error;
  }
}

/** A classifier, with or without choices, whose weights live on the current tfjs backend until `dispose`. */
export class Trainer {
  private readonly variables = new Map<string, tf.Variable>();
  private readonly trainable: Set<string>;
  private readonly optimizer: Optimizer;

  constructor(
    readonly graph: Graph,
    learned: Learned,
    settings: OptimizerSettings,
  ) {
    this.trainable = new Set(
      [...weightRoles(graph)].filter(([, role]) => isTrainable(role)).map(([name]) => name),
    );
    this.optimizer = new Optimizer(settings);
    for (const [name, shape] of Object.entries(graph.weights)) {
      this.variables.set(name, variableOf(toTrainingLayout(shape, learned.weights.get(name)!)));
      const memory = learned.optimizer.get(name);
      if (memory) this.optimizer.restore(name, shape, memory);
    }
  }

  private logits(batch: Batch, pass: Pass): tf.Tensor {
    return forward(this.graph, this.variables, [tf.tensor(batch.pixels, batch.shape)], pass)[0];
  }

  /** The loss that a step would see. */
  loss(batch: Batch, assignment: Assignment): number {
    return tf.tidy(
      () => crossEntropy(this.logits(batch, { statistics: 'batch', assignment }), batch.labels).dataSync()[0],
    );
  }

  /** Updates the weights on the live paths, and returns the loss before the update. */
  step(batch: Batch, rate: number, assignment: Assignment = {}): number {
    const read = new Set(liveOps(this.graph, assignment).flatMap((node) => node.inputs));
    const names = [...read].filter((name) => this.trainable.has(name));
    const variables = names.map((name) => this.variables.get(name)!);
    return tidyWithTape(() => {
      const loss = (): tf.Scalar =>
        crossEntropy(this.logits(batch, { statistics: 'batch', assignment }), batch.labels);
      const { value, grads } = tf.variableGrads(loss, variables);
      variables.forEach((variable, index) => {
        if (variable.name in grads) this.optimizer.update(names[index], variable, grads[variable.name], rate);
      });
      return value.dataSync()[0];
    });
  }

  /** ∂loss/∂gate for the `options` of each decision, with the gates of `assignment` open and the weights frozen. */
  gateGradients(
    batch: Batch,
    assignment: Assignment,
    options: number[][],
  ): { loss: number; gradients: number[][] } {
    const names = this.graph.decisions.map(({ name }) => name);
    return tidyWithTape(() => {
      const tensors = names.map((name, d) =>
        tf.tensor(options[d].map((option) => Number(option === assignment[name]))),
      );
      const gates = Object.fromEntries(
        names.map((name, d) => [name, { options: options[d], tensor: tensors[d] }]),
      );
      const loss = (): tf.Scalar =>
        crossEntropy(this.logits(batch, { statistics: 'batch', assignment, gates }), batch.labels);
      const { value, grads } = tf.valueAndGrads(loss)(tensors);
      return {
        loss: value.dataSync()[0],
        gradients: grads.map((gradient) => Array.from(gradient.dataSync())),
      };
    });
  }

  /** The logits as the exported model computes them, row by row. */
  predict(batch: Batch, assignment: Assignment = {}): Float32Array {
    return tf.tidy(() => this.logits(batch, { statistics: 'stored', assignment }).dataSync<'float32'>());
  }

  /**
   * Sets the statistics of every live batch norm to those of `batches`, which are of equal size. Training
   * keeps no running averages: they would lag behind the weights and, in a supernet, mix all its paths.
   */
  estimateStatistics(batches: Iterable<Batch>, assignment: Assignment = {}): void {
    const seen = new Map<OpNode, Moments[]>();
    const observe = (node: OpNode, moments: Moments): void =>
      void seen.set(node, [...(seen.get(node) ?? []), moments]);
    for (const batch of batches)
      tf.tidy(() => void this.logits(batch, { statistics: 'batch', assignment, observe }));
    for (const [{ inputs }, moments] of seen) {
      const means = moments[0].mean.map((_, c) => mean(moments.map((batch) => batch.mean[c])));
      const variances = means.map((all, c) =>
        mean(moments.map((batch) => batch.variance[c] + (batch.mean[c] - all) ** 2)),
      );
      tf.tidy(() => {
        this.variables.get(inputs[3])!.assign(tf.tensor(means));
        this.variables.get(inputs[4])!.assign(tf.tensor(variances));
      });
    }
  }

  save(): Learned {
    const weights: Weights = new Map();
    for (const [name, variable] of this.variables) {
      weights.set(name, toOnnxLayout(variable.shape, variable.dataSync<'float32'>()));
    }
    return { weights, optimizer: this.optimizer.save() };
  }

  dispose(): void {
    tf.dispose([...this.variables.values()]);
    this.optimizer.dispose();
  }
}
