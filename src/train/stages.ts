/** The supernets of several tasks and rounds, which can be differentiated at other weights than those that they hold. */
import * as tf from '@tensorflow/tfjs';
import { gradientsOf } from '../backend/gradients.js';
import type { Batch } from '../data/batches.js';
import { range } from '../support/numbers.js';
import { forward } from './forward.js';
import type { Routing, Values } from './mixing.js';
import { encoderWeights, ofStage, type StagePlan } from './stage-plan.js';
import { CLASSIFICATION, inputsOf } from './task.js';
import { tensorOf } from './teacher.js';
import { Trainer, type Learned, type Route } from './trainer.js';

type Settings = ConstructorParameters<typeof Trainer>[2];

/** Weights go by their keys, and are in the layout of training. */
export interface StagePass {
  batch: Batch;
  route: Pick<Route, 'assignment' | 'mixture'>;
  /** These take the place of the stored weights. */
  at: ReadonlyMap<string, ArrayLike<number>>;
  /** The weights to differentiate by. Those of other stages are passed over. */
  by?: string[];
  /** By decision, the options whose gates to differentiate by. */
  options?: number[][];
}

export interface StageSlopes {
  loss: number;
  weights: Map<string, Float32Array>;
  /** By the gates of `options`, in one row. */
  architecture: number[];
}

export class Stage extends Trainer {
  /** By key, the stage that keeps a weight, which is the first to read it. */
  protected readonly keepers: Map<string, { stage: Stage; name: string }>;

  constructor(
    readonly plan: StagePlan,
    { weights, optimizer }: Learned,
    settings: Settings,
    first?: Stage,
  ) {
    super(
      plan.graph,
      { weights: ofStage(plan, weights), optimizer: ofStage(plan, optimizer) },
      settings,
      plan.task,
    );
    this.keepers = first?.keepers ?? new Map<string, { stage: Stage; name: string }>();
    for (const [name, key] of plan.keys)
      if (!this.keepers.has(key)) this.keepers.set(key, { stage: this, name });
  }

  private variableOf(key: string): tf.Variable {
    const { stage, name } = this.keepers.get(key)!;
    return stage.variables.get(name)!;
  }

  /** A weight of any stage. */
  read(key: string): Float32Array {
    return this.variableOf(key).dataSync<'float32'>();
  }

  /** One step of the optimiser, on a weight of any stage. */
  descend(key: string, gradient: ArrayLike<number>, rate: number): void {
    const { stage, name } = this.keepers.get(key)!;
    tf.tidy(() => stage.update(name, this.shaped(key, gradient), rate));
  }

  private shaped(key: string, values: ArrayLike<number>): tf.Tensor {
    return tf.tensor(new Float32Array(values), this.variableOf(key).shape);
  }

  /** The keys of the weights that train on this route. */
  live(route: StagePass['route']): { encoder: string[]; head: string[] } {
    const [names, inEncoder] = [[...this.liveWeights(route)], encoderWeights(this.plan)];
    const keysOf = (isEncoder: boolean): string[] =>
      names.filter((name) => inEncoder.has(name) === isEncoder).map((name) => this.plan.keys.get(name)!);
    return { encoder: keysOf(true), head: keysOf(false) };
  }

  private weightsAt(at: StagePass['at']): Values {
    return new Map(
      [...this.plan.keys].map(([name, key]) => [
        name,
        at.has(key) ? this.shaped(key, at.get(key)!) : this.variableOf(key),
      ]),
    );
  }

  private slopes(
    { route, at, by = [], options = [] }: StagePass,
    lossOf: (weights: Values, routing: Routing) => () => tf.Scalar,
  ): StageSlopes {
    const result: StageSlopes = { loss: NaN, weights: new Map(), architecture: [] };
    tf.tidy(() => {
      const [weights, wanted] = [this.weightsAt(at), new Set(by)];
      const own = [...this.plan.keys].filter(([, key]) => wanted.has(key));
      const gates = options.map((asked) => ({ options: asked, tensor: tf.zeros([asked.length]) }));
      const loss = lossOf(weights, {
        ...route,
        gates: Object.fromEntries(gates.map((gate, decision) => [this.graph.decisions[decision].name, gate])),
      });
      const tensors = [...own.map(([name]) => weights.get(name)!), ...gates.map(({ tensor }) => tensor)];
      const { value, grads } = tensors.length > 0 ? gradientsOf(loss, tensors) : { value: loss(), grads: [] };
      result.loss = value.dataSync()[0];
      own.forEach(
        ([, key], index) => grads[index] && result.weights.set(key, grads[index].dataSync<'float32'>()),
      );
      result.architecture = gates.flatMap(({ tensor }, index) => [
        ...(grads[own.length + index] ?? tensor).dataSync(),
      ]);
    });
    return result;
  }

  /** Of the task's own loss. */
  taskSlopes(pass: StagePass): StageSlopes {
    return this.slopes(pass, (weights, routing) => {
      const objective = this.objective(pass.batch, weights, routing);
      return () => objective().loss;
    });
  }

  /** A row for each image: the encoder's output, averaged over any spatial axes. The inputs are scaled already. */
  private embedded(batch: Batch, weights: Values, routing: Routing): tf.Tensor {
    const inputs = inputsOf(this.graph, CLASSIFICATION, batch).map(tensorOf);
    const [output] = forward(this.plan.encoder, weights, inputs, {
      ...routing,
      statistics: this.task.statistics,
      watch: this.scalings?.watch,
    });
    return output.rank > 2 ? tf.mean(output, range(output.rank - 1).slice(1)) : output;
  }

  embeddings({ batch, route, at }: StagePass): Float32Array {
    return tf.tidy(() => this.embedded(batch, this.weightsAt(at), route).dataSync<'float32'>());
  }

  /** Of a loss of the embeddings that is computed elsewhere. `pull` gives its gradient by them. */
  embeddingSlopes(
    pass: StagePass,
    pull: (embeddings: Float32Array) => ArrayLike<number>,
  ): Omit<StageSlopes, 'loss'> {
    return this.slopes(pass, (weights, routing) => () => {
      const rows = this.embedded(pass.batch, weights, routing);
      return tf.sum(tf.mul(rows, tf.tensor(new Float32Array(pull(rows.dataSync<'float32'>())), rows.shape)));
    });
  }
}

/** The first stage, which saves and disposes of the others with itself. */
export class Stages extends Stage {
  readonly all: Stage[];

  constructor([first, ...others]: StagePlan[], learned: Learned, settings: Settings) {
    super(first, learned, settings);
    this.all = [this, ...others.map((plan) => new Stage(plan, learned, settings, this))];
  }

  override save(): Learned {
    const parts = new Map(this.all.map((stage) => [stage, stage === this ? super.save() : stage.save()]));
    const learned: Learned = { weights: new Map(), optimizer: new Map() };
    for (const [key, { stage, name }] of this.keepers) {
      const { weights, optimizer } = parts.get(stage)!;
      learned.weights.set(key, weights.get(name)!);
      if (optimizer.has(name)) learned.optimizer.set(key, optimizer.get(name)!);
    }
    return learned;
  }

  override dispose(): void {
    for (const stage of this.all.slice(1)) stage.dispose();
    super.dispose();
  }
}
