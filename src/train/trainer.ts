import * as tf from '@tensorflow/tfjs';
import type { Moments } from '../backend/normalise.js';
import type { Batch } from '../data/batches.js';
import { liveOps, type Assignment, type Graph, type OpNode, type Weights } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { mean } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { forward, type Pass, type Values } from './forward.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import { lossOf, randomProjection, withLogitOutputs } from './losses.js';
import { maskGradient, maskTensor, type LayerMasks } from './masking.js';
import { bearableShares, Optimizer, variableOf, type Memory } from './optimizer.js';
import type { OptimizerSettings } from './settings.js';
import { CLASSIFICATION, inputOf, type Task } from './task.js';
import { outputsOf, Teacher, tensorOf } from './teacher.js';

/** Everything that training changes, as plain arrays. */
export interface Learned {
  weights: Weights;
  optimizer: Map<string, Memory>;
}

const UNMASKED: LayerMasks = new Map();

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

/** A network, with or without choices, whose weights live on the current tfjs backend until `dispose`. */
export class Trainer {
  readonly teacher?: Teacher;
  private readonly variables = new Map<string, tf.Variable>();
  private readonly trainable: Set<string>;
  private readonly optimizer: Optimizer;
  private readonly rateShares?: Map<string, number>;
  private readonly toLogits: Graph;
  /** Weights that these masks zero get no gradient, and so stay 0. */
  private readonly sparsity: Values = new Map();

  constructor(
    readonly graph: Graph,
    learned: Learned,
    settings: OptimizerSettings,
    readonly task: Task = CLASSIFICATION,
    sparsity: WeightMasks = new Map(),
  ) {
    this.trainable = new Set(
      [...weightRoles(graph)].filter(([, role]) => isTrainable(role)).map(([name]) => name),
    );
    this.optimizer = new Optimizer(settings);
    if (task.teacher && settings.optimizer === 'adam') this.rateShares = bearableShares(task.teacher);
    this.toLogits = withLogitOutputs(graph);
    this.teacher = task.teacher && new Teacher(task.teacher);
    for (const [name, shape] of Object.entries(graph.weights)) {
      this.variables.set(name, variableOf(toTrainingLayout(shape, learned.weights.get(name)!)));
      const memory = learned.optimizer.get(name);
      if (memory) this.optimizer.restore(name, shape, memory);
    }
    for (const [name, mask] of sparsity)
      this.sparsity.set(name, maskTensor(graph.weights[name], Float32Array.from(mask)));
  }

  private liveWeights(assignment: Assignment): string[] {
    const read = new Set(liveOps(this.graph, assignment).flatMap((node) => node.inputs));
    return [...read].filter((name) => this.trainable.has(name));
  }

  private masked(masks: LayerMasks): { weights: Values; factors: Values } {
    const weights: Values = new Map(this.variables);
    const factors: Values = new Map();
    for (const [name, mask] of masks) {
      factors.set(name, maskTensor(this.graph.weights[name], mask));
      weights.set(name, tf.mul(weights.get(name)!, factors.get(name)!));
    }
    return { weights, factors };
  }

  /** The loss on a batch as a function to differentiate. The teacher has run by then, and is not on the tape. */
  private objective(batch: Batch, weights: Values, pass: Omit<Pass, 'statistics'>): () => tf.Scalar {
    const { statistics, labels } = this.task;
    const input = tensorOf(inputOf(this.graph, this.task, batch));
    const targets = this.teacher?.targets(input);
    return () =>
      lossOf(
        forward(this.toLogits, weights, [input], { ...pass, statistics }),
        labels === 'learned' ? batch.labels : undefined,
        targets,
      );
  }

  /** The loss that a step would see. */
  loss(batch: Batch, assignment: Assignment): number {
    return tf.tidy(() => this.objective(batch, this.variables, { assignment })().dataSync()[0]);
  }

  /** Updates the weights on the live paths, and returns the loss before the update. */
  step(batch: Batch, rate: number, assignment: Assignment = {}): number {
    return this.maskedStep(batch, rate, assignment, UNMASKED).loss;
  }

  /** The same under masks, with the gradients by those masks that lie on the live paths. */
  maskedStep(
    batch: Batch,
    rate: number,
    assignment: Assignment,
    masks: LayerMasks,
  ): { loss: number; gradients: LayerMasks } {
    const names = this.liveWeights(assignment);
    const gradients: LayerMasks = new Map();
    const loss = tidyWithTape(() => {
      const { weights, factors } = this.masked(new Map([...masks].filter(([name]) => names.includes(name))));
      const tensors = names.map((name) => weights.get(name)!);
      const objective = this.objective(batch, weights, { assignment });
      const { value, grads } = tf.engine().gradients(objective, tensors, undefined, true);
      names.forEach((name, index) => {
        const [variable, gradient] = [this.variables.get(name)!, grads[index]];
        if (!gradient) return;
        if (factors.has(name)) gradients.set(name, maskGradient(variable, gradient, factors.get(name)!));
        const factor = factors.get(name) ?? this.sparsity.get(name);
        const share = this.rateShares?.get(name) ?? 1;
        this.optimizer.update(name, variable, factor ? tf.mul(gradient, factor) : gradient, share * rate);
      });
      return value.dataSync()[0];
    });
    return { loss, gradients };
  }

  /** The gradients by `masks` of the outputs along a random direction, in a graph without choices. */
  probe(batch: Batch, masks: LayerMasks, random: Random): LayerMasks {
    const gradients: LayerMasks = new Map();
    tidyWithTape(() => {
      const { weights, factors } = this.masked(masks);
      const names = [...factors.keys()];
      const input = tensorOf(inputOf(this.graph, this.task, batch));
      const { statistics } = this.task;
      const { grads } = tf.engine().gradients(
        () => randomProjection(forward(this.toLogits, weights, [input], { statistics }), random),
        names.map((name) => weights.get(name)!),
        undefined,
        true,
      );
      names.forEach((name, index) => {
        if (grads[index])
          gradients.set(name, maskGradient(this.variables.get(name)!, grads[index], factors.get(name)!));
      });
    });
    return gradients;
  }

  /** ∂loss/∂gate for the `options` of each decision, with the gates of `assignment` open and the weights frozen. */
  gateGradients(
    batch: Batch,
    assignment: Assignment,
    options: number[][],
    masks = UNMASKED,
  ): { loss: number; gradients: number[][] } {
    const names = this.graph.decisions.map(({ name }) => name);
    return tidyWithTape(() => {
      const tensors = names.map((name, d) =>
        tf.tensor(options[d].map((option) => Number(option === assignment[name]))),
      );
      const gates = Object.fromEntries(
        names.map((name, d) => [name, { options: options[d], tensor: tensors[d] }]),
      );
      const loss = this.objective(batch, this.masked(masks).weights, { assignment, gates });
      const { value, grads } = tf.valueAndGrads(loss)(tensors);
      return {
        loss: value.dataSync()[0],
        gradients: grads.map((gradient) => Array.from(gradient.dataSync())),
      };
    });
  }

  /** The outputs as the exported model computes them. */
  outputs(batch: Batch, assignment: Assignment = {}): StoredTensor[] {
    const input = inputOf(this.graph, this.task, batch);
    return outputsOf(this.graph, this.variables, input, { statistics: 'stored', assignment });
  }

  /**
   * Sets the statistics of every live batch norm to those of `batches`, which are of equal size. Training
   * keeps no running averages: they would lag behind the weights and, in a supernet, mix all its paths.
   */
  async estimateStatistics(
    batches: Iterable<Batch> | AsyncIterable<Batch>,
    assignment: Assignment = {},
    masks = UNMASKED,
  ): Promise<void> {
    const seen = new Map<OpNode, Moments[]>();
    const observe = (node: OpNode, moments: Moments): void =>
      void seen.set(node, [...(seen.get(node) ?? []), moments]);
    for await (const batch of batches) {
      tf.tidy(() => {
        const input = tensorOf(inputOf(this.graph, this.task, batch));
        forward(this.graph, this.masked(masks).weights, [input], {
          statistics: 'batch',
          assignment,
          observe,
        });
      });
    }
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
    tf.dispose([...this.variables.values(), ...this.sparsity.values()]);
    this.teacher?.dispose();
    this.optimizer.dispose();
  }
}
