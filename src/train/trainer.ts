import * as tf from '@tensorflow/tfjs';
import { gradientsOf } from '../backend/gradients.js';
import type { Moments } from '../backend/ops.js';
import type { Batch } from '../data/batches.js';
import { allOps, liveOps, type Assignment, type Graph, type OpNode, type Weights } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { mean } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { forward, type Pass } from './forward.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import { lossGraph, randomProjection, taskAccuracy, taskLoss } from './losses.js';
import { maskTensor, ScaledWeights, type LayerMasks } from './masking.js';
import type { Mixture, Values } from './mixing.js';
import { bearableShares, Optimizer, variableOf, type Memory } from './optimizer.js';
import type { OptimizerSettings } from './settings.js';
import { SpatialScalings } from './sgs.js';
import { CLASSIFICATION, inputsOf, type Task } from './task.js';
import { outputsOf, Teacher, tensorOf } from './teacher.js';

/** Everything that training changes, as plain arrays. */
export interface Learned {
  weights: Weights;
  optimizer: Map<string, Memory>;
}

/** What one pass through a supernet runs. */
export interface Route {
  assignment: Assignment;
  mixture?: Mixture;
  masks?: LayerMasks;
  /** By weight, a factor for each of its output channels. */
  gains?: LayerMasks;
}

export interface Wanted {
  /** The weights that took part are updated at this rate. Without one, they are frozen. */
  rate?: number;
  /** By decision, the options whose weights in the mixture to differentiate by. */
  options?: number[][];
  /** Whether to differentiate by the masks and gains, which an update does anyway. */
  factors?: boolean;
}

/** The loss before any update. Masks and gains that lay on no live path are left out. */
export interface Gradients {
  loss: number;
  byOption: number[][];
  byMask: LayerMasks;
  byGain: LayerMasks;
}

/** A network, with or without choices, whose weights live on the current tfjs backend until `dispose`. */
export class Trainer {
  readonly teacher?: Teacher;
  protected readonly variables = new Map<string, tf.Variable>();
  protected readonly trainable: Set<string>;
  protected readonly optimizer: Optimizer;
  protected readonly scalings?: SpatialScalings;
  private readonly rateShares?: Map<string, number>;
  protected readonly toLogits: Graph;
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
    if (settings.sgs)
      this.scalings = new SpatialScalings(graph, settings, (name) => this.optimizer.stepsOf(name));
    if (task.teacher && settings.optimizer === 'adam') this.rateShares = bearableShares(task.teacher);
    this.toLogits = lossGraph(graph, task);
    this.teacher = task.teacher && new Teacher(task.teacher);
    for (const [name, shape] of Object.entries(graph.weights)) {
      this.variables.set(name, variableOf(toTrainingLayout(shape, learned.weights.get(name)!)));
      const memory = learned.optimizer.get(name);
      if (memory) this.optimizer.restore(name, shape, memory);
    }
    for (const [name, mask] of sparsity)
      this.sparsity.set(name, maskTensor(graph.weights[name], Float32Array.from(mask)));
  }

  protected liveWeights({ assignment, mixture = {} }: Route): Set<string> {
    const isSoft = Object.values(mixture).some((row) => row.filter((weight) => weight !== 0).length > 1);
    const ops = isSoft ? allOps(this.graph) : liveOps(this.graph, assignment);
    return new Set(ops.flatMap((node) => node.inputs).filter((name) => this.trainable.has(name)));
  }

  /** Only the weights in `among` are scaled, if it is given. */
  protected scaled({ masks, gains }: Omit<Route, 'assignment'>, among?: Set<string>): ScaledWeights {
    const kept = (all: LayerMasks | undefined): LayerMasks | undefined =>
      all && among ? new Map([...all].filter(([name]) => among.has(name))) : all;
    return new ScaledWeights(this.variables, this.graph.weights, kept(masks), kept(gains));
  }

  /** A pass over a batch, as a function to differentiate. The teacher has run by then, and is not on the tape. */
  protected objective(
    batch: Batch,
    weights: Values,
    pass: Omit<Pass, 'statistics'>,
  ): () => { loss: tf.Scalar; outputs: tf.Tensor[] } {
    const { statistics } = this.task;
    const inputs = inputsOf(this.graph, this.task, batch).map(tensorOf);
    const targets = this.teacher?.targets(inputs);
    return () => {
      const outputs = forward(this.toLogits, weights, inputs, {
        ...pass,
        statistics,
        watch: this.scalings?.watch,
      });
      return { outputs, loss: taskLoss(this.task, outputs, batch, targets) };
    };
  }

  /** The loss that a step would see, with no backward pass. The accuracy is that of `taskAccuracy`. */
  score(batch: Batch, route: Route): { loss: number; accuracy: number } {
    return tf.tidy(() => {
      const weights = this.scaled(route, this.liveWeights(route));
      const { loss, outputs } = this.objective(batch, weights.values, route)();
      const [value] = loss.dataSync();
      return { loss: value, accuracy: taskAccuracy(this.task, this.toLogits, outputs, batch, value) };
    });
  }

  /** Updates the weights on the live paths, and returns the loss before the update. */
  step(batch: Batch, rate: number, assignment: Assignment = {}): number {
    return this.differentiate(batch, { assignment }, { rate }).loss;
  }

  /** One forward and one backward pass. */
  differentiate(batch: Batch, route: Route, { rate, options = [], factors }: Wanted): Gradients {
    const live = this.liveWeights(route);
    const result: Gradients = { loss: NaN, byOption: [], byMask: new Map(), byGain: new Map() };
    tf.tidy(() => {
      // Closed paths run in the backward pass, under their masks too.
      const weights = this.scaled(route, options.length > 0 ? undefined : live);
      const names = [...live].filter((name) => rate !== undefined || (factors && weights.isScaled(name)));
      const gates = options.flatMap((asked, decision) =>
        asked.length > 0 ? { decision, options: asked, tensor: tf.zeros([asked.length]) } : [],
      );
      const objective = this.objective(batch, weights.values, {
        ...route,
        gates: Object.fromEntries(gates.map((gate) => [this.graph.decisions[gate.decision].name, gate])),
      });
      const tensors = [
        ...names.map((name) => weights.values.get(name)!),
        ...gates.map(({ tensor }) => tensor),
      ];
      const { value, grads } = gradientsOf(() => objective().loss, tensors);
      result.byOption = options.map((asked) => asked.map(() => 0));
      gates.forEach(({ decision }, index) => {
        const gradient = grads[names.length + index];
        if (gradient) result.byOption[decision] = Array.from(gradient.dataSync());
      });
      names.forEach((name, index) => {
        const gradient = grads[index];
        if (!gradient) return;
        const [byMask, byGain] = [weights.byMask(name, gradient), weights.byGain(name, gradient)];
        if (byMask) result.byMask.set(name, byMask);
        if (byGain) result.byGain.set(name, byGain);
        if (rate !== undefined) this.update(name, weights.scaled(name, gradient), rate);
      });
      // Last, since reading it may wait for all kernels before it.
      result.loss = value.dataSync()[0];
    });
    return result;
  }

  protected update(name: string, gradient: tf.Tensor, rate: number): void {
    const [kept, share] = [this.sparsity.get(name), this.rateShares?.get(name) ?? 1];
    const masked = kept ? tf.mul(gradient, kept) : gradient;
    this.optimizer.update(name, this.variables.get(name)!, masked, share * rate, this.scalings?.take(name));
  }

  /** The gradients by `masks` of the outputs along a random direction, in a graph without choices. */
  probe(batch: Batch, masks: LayerMasks, random: Random): LayerMasks {
    const gradients: LayerMasks = new Map();
    tf.tidy(() => {
      const weights = this.scaled({ masks });
      const names = [...masks.keys()];
      const inputs = inputsOf(this.graph, this.task, batch).map(tensorOf);
      const { statistics } = this.task;
      const { grads } = gradientsOf(
        () => randomProjection(forward(this.toLogits, weights.values, inputs, { statistics }), random),
        names.map((name) => weights.values.get(name)!),
      );
      names.forEach((name, index) => {
        if (grads[index]) gradients.set(name, weights.byMask(name, grads[index])!);
      });
    });
    return gradients;
  }

  /** The outputs as the exported model computes them. */
  outputs(batch: Batch, assignment: Assignment = {}): StoredTensor[] {
    const inputs = inputsOf(this.graph, this.task, batch);
    return outputsOf(this.graph, this.variables, inputs, { statistics: 'stored', assignment });
  }

  /**
   * Sets the statistics of every live batch norm to those of `batches`, which are of equal size. Training
   * keeps no running averages: they would lag behind the weights and, in a supernet, mix all its paths.
   */
  async estimateStatistics(
    batches: Iterable<Batch> | AsyncIterable<Batch>,
    assignment: Assignment = {},
    masks?: LayerMasks,
  ): Promise<void> {
    const seen = new Map<OpNode, Moments[]>();
    const observe = (node: OpNode, moments: Moments): void =>
      void seen.set(node, [...(seen.get(node) ?? []), moments]);
    for await (const batch of batches) {
      tf.tidy(() => {
        const inputs = inputsOf(this.graph, this.task, batch).map(tensorOf);
        forward(this.graph, this.scaled({ masks }).values, inputs, {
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
