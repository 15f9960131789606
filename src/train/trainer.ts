import * as tf from '@tensorflow/tfjs';
import { gradientsOf } from '../backend/gradients.js';
import { read, type Moments } from '../backend/ops.js';
import type { Batch } from '../data/batches.js';
import { paddingOf } from '../data/padding.js';
import { allOps, liveOps, type Assignment, type Graph, type OpNode, type Weights } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { cached } from '../support/cached.js';
import { mean, range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { randomDirections } from './distillation.js';
import { inputTensors } from './feed.js';
import { forward, partOf, type Pass } from './forward.js';
import { toChannelsFirst, toOnnxLayout, toTrainingLayout } from './layout.js';
import { lossGraph, taskAccuracy, taskLoss } from './losses.js';
import { maskTensor, ScaledWeights, type LayerMasks } from './masking.js';
import type { Mixture, Routing, Values } from './mixing.js';
import { bearableShares, Optimizer, variableOf, type Memory } from './optimizer.js';
import type { OptimizerSettings } from './settings.js';
import { SpatialScalings } from './sgs.js';
import { CLASSIFICATION, type Task } from './task.js';
import { computed, Teacher, tensorOf } from './teacher.js';

/** Everything that training changes, as plain arrays. */
export interface Learned {
  weights: Weights;
  optimizer: Map<string, Memory>;
}

/** A network that runs on a trainer's parameters, and how its weights are made from them. */
export interface Member {
  graph: Graph;
  /** By default, the trainer's. */
  task?: Task;
  /** The parameters that it trains. By default, the weights on the live paths of `graph`. */
  parameters?: string[];
  /** Vectors beside the parameters that `weights` reads. A pass gives the gradient by each. */
  knobs?: ReadonlyMap<string, number[]>;
  /** Differentiable in both arguments, in the layout of training. By default, the weights are the parameters. */
  weights?: (parameters: Values, knobs: Values) => Values;
  /** Under spatial gradient scaling, sees the input of each convolution in place of `scalings.watch`. */
  watch?: (node: OpNode<'Conv'>, x: tf.Tensor, scalings: SpatialScalings) => void;
}

/** What one pass runs. */
export interface Route {
  assignment: Assignment;
  mixture?: Mixture;
  origins?: Routing['origins'];
  masks?: LayerMasks;
  /** By weight, a factor for each of its output channels. */
  gains?: LayerMasks;
  /** By default, the trainer's. */
  member?: Member;
  /** Values that take the place of these parameters, in the layout of training. */
  at?: ReadonlyMap<string, ArrayLike<number>>;
}

export interface Wanted {
  /** The parameters that took part are updated at this rate. Without one, they stay. */
  rate?: number;
  /** The same for each of the optimiser's groups. */
  groupRates?: Record<string, number>;
  /** By decision, the options whose weights in the mixture to differentiate by. */
  options?: number[][];
  /** Whether to differentiate by the masks and gains, which an update does anyway. */
  factors?: boolean;
  /** The parameters whose gradients to return. */
  parameters?: string[];
  /** Replaces the task's loss: it gives the gradient of another by the outputs of the member's graph. */
  pull?: (outputs: tf.Tensor[]) => Float32Array[];
}

/** The loss before any update. Whatever lay on no live path is left out of the maps. */
export interface Gradients {
  loss: number;
  byOption: number[][];
  byMask: LayerMasks;
  byGain: LayerMasks;
  byKnob: Map<string, Float32Array>;
  /** In the layout of training. */
  byParameter: Map<string, Float32Array>;
}

export interface TrainerParts {
  /** Weights that these masks zero get no gradient, and so stay 0. */
  sparsity?: WeightMasks;
  /** Parameters with settings and a rate of their own, whether the graph calls them trainable or not. */
  groups?: Record<string, { names: ReadonlySet<string>; settings: OptimizerSettings }>;
}

/** A batch on the backend, with what the teacher makes of it. */
interface Feed {
  batch: Batch;
  inputs: tf.Tensor[];
  taught?: tf.Tensor[];
}

/** The tensors that a step has yet to read, each with what becomes of its values. */
type Readings = Map<tf.Tensor, (values: Float32Array) => unknown>;

/** A network, with or without choices, whose parameters live on the current tfjs backend until `dispose`. */
export class Trainer {
  readonly teacher?: Teacher;
  /** What a route runs unless it names another. */
  member: Member;
  private readonly variables = new Map<string, tf.Variable>();
  private readonly optimizer: Optimizer;
  /** By parameter, the name of its group. */
  private readonly groups = new Map<string, string>();
  private readonly scalings?: SpatialScalings;
  private readonly rateShares?: Map<string, number>;
  private readonly sparsity: Values = new Map();

  /** `graph.weights` are the parameters. */
  constructor(
    readonly graph: Graph,
    learned: Learned,
    settings: OptimizerSettings,
    readonly task: Task = CLASSIFICATION,
    { sparsity = new Map(), groups = {} }: TrainerParts = {},
  ) {
    this.member = { graph };
    for (const [group, { names }] of Object.entries(groups))
      for (const name of names) this.groups.set(name, group);
    this.optimizer = new Optimizer((name) =>
      this.groups.has(name) ? groups[this.groups.get(name)!].settings : settings,
    );
    if (settings.sgs) this.scalings = new SpatialScalings(settings, (name) => this.optimizer.stepsOf(name));
    if (task.teacher && settings.optimizer !== 'sgd') this.rateShares = bearableShares(task.teacher);
    this.teacher = task.teacher && new Teacher(task.teacher);
    for (const [name, shape] of Object.entries(graph.weights)) {
      if (graph.parts?.[name]) continue;
      this.variables.set(name, variableOf(toTrainingLayout(shape, learned.weights.get(name)!)));
      const memory = learned.optimizer.get(name);
      if (memory) this.optimizer.restore(name, shape, memory);
    }
    for (const [name, mask] of sparsity)
      this.sparsity.set(name, maskTensor(graph.weights[name], Float32Array.from(mask)));
  }

  /** The trainable parameters that a route reads, frozen ones included. */
  live({ assignment, mixture = {}, member = this.member }: Route): string[] {
    if (member.parameters) return member.parameters;
    const isSoft = Object.values(mixture).some((row) => row.filter((weight) => weight !== 0).length > 1);
    const ops = isSoft ? allOps(member.graph) : liveOps(member.graph, assignment);
    const trainable = trainableWeights(member.graph);
    const read = ops.flatMap((node) => node.inputs).filter((name) => trainable.has(name));
    const { parts } = member.graph;
    return [...new Set(parts ? read.map((name) => parts[name] ?? name) : read)];
  }

  /** A parameter, in the layout of training. */
  read(name: string): Float32Array {
    return this.variables.get(name)!.dataSync<'float32'>();
  }

  private shaped(name: string, values: ArrayLike<number>): tf.Tensor {
    return tf.tensor(new Float32Array(values), this.variables.get(name)!.shape);
  }

  /** The parameters as a route reads them. Only those in `among` are scaled, if it is given. */
  private parametersOf({ masks, gains, at }: Partial<Route>, among?: string[]): ScaledWeights {
    const kept = (all: LayerMasks | undefined): LayerMasks | undefined =>
      all && among ? new Map(among.flatMap((name) => (all.has(name) ? [[name, all.get(name)!]] : []))) : all;
    const stored: Values = at ? new Map(this.variables) : this.variables;
    for (const [name, values] of at ?? []) stored.set(name, this.shaped(name, values));
    return new ScaledWeights(stored, this.graph.weights, kept(masks), kept(gains));
  }

  /** The teacher runs here, before any tape records. */
  private feed(batch: Batch, { graph, task = this.task }: Member, isTaught = false): Feed {
    const inputs = inputTensors(graph, task, batch);
    if (!isTaught) return { batch, inputs };
    const taught = batch.taught ? [tensorOf(batch.taught)] : this.teacher?.targets(inputs, task, graph);
    return { batch, inputs, taught };
  }

  private forward(
    { graph, task = this.task, weights }: Member,
    { inputs }: Feed,
    pass: Partial<Pass>,
    parameters: Values,
    knobs: Values,
  ): tf.Tensor[] {
    const { statistics, frozen } = task;
    return forward(graph, weights?.(parameters, knobs) ?? parameters, inputs, {
      statistics,
      frozen,
      ...pass,
    });
  }

  /** The loss that a step would see, with no backward pass. The accuracy is that of `taskAccuracy`. */
  score(batch: Batch, route: Route): { loss: number; accuracy: number } {
    const { member = this.member } = route;
    const { task = this.task } = member;
    const graph = lossGraph(member.graph, task);
    return tf.tidy(() => {
      const [feed, { values }] = [this.feed(batch, member, true), this.parametersOf(route, this.live(route))];
      const outputs = this.forward({ ...member, graph }, feed, route, values, knobsOf(member));
      const [[loss]] = read([taskLoss(task, outputs, batch, feed.taught, graph)]);
      return { loss, accuracy: taskAccuracy(task, graph, outputs, batch) };
    });
  }

  /** The outputs as `pull` would see them: with the task's statistics, and in the layout of training. */
  run(batch: Batch, route: Route): StoredTensor[] {
    const { member = this.member } = route;
    return computed(() =>
      this.forward(member, this.feed(batch, member), route, this.parametersOf(route).values, knobsOf(member)),
    );
  }

  /** The outputs as the exported model computes them. */
  outputs(batch: Batch, assignment: Assignment = {}): StoredTensor[] {
    const member: Member = { ...this.member, task: { ...this.task, statistics: 'stored' } };
    return this.run(batch, { assignment, member }).map(toChannelsFirst);
  }

  /** Updates the weights on the live paths, and returns the loss before the update. */
  step(batch: Batch, rate: number, assignment: Assignment = {}): number {
    return this.differentiate(batch, { assignment }, { rate }).loss;
  }

  /** One forward and one backward pass. */
  differentiate(batch: Batch, route: Route, wanted: Wanted): Gradients {
    return this.differentiateAll(batch, [route], wanted)[0];
  }

  /**
   * A pass for each route, all at the same parameters, and then one update by the sum of their gradients. The routes'
   * members must take the same inputs. The teacher runs once, and memory holds one pass at a time.
   */
  differentiateAll(batch: Batch, routes: Route[], wanted: Wanted): Gradients[] {
    const results = routes.map(noGradients);
    tf.tidy(() => {
      const feed = this.feed(batch, routes[0].member ?? this.member, !wanted.pull);
      const sums: Values = new Map();
      const readings: Readings = new Map();
      routes.forEach((route, index) =>
        tf.tidy(() => {
          for (const [name, gradient] of this.valueAndGrad(feed, route, wanted, results[index], readings)) {
            const before = sums.get(name);
            sums.set(name, before ? tf.add(before, gradient) : gradient);
            before?.dispose();
          }
          return [...readings.keys(), ...sums.values()];
        }),
      );
      for (const [name, sum] of sums) this.update(name, sum, this.rateOf(name, wanted)!);
      // Last and together, since reading waits for all kernels before it.
      const values = read([...readings.keys()]);
      [...readings.values()].forEach((use, at) => use(values[at]));
    });
    return results;
  }

  private watcherOf({ graph, watch }: Member): Pass['watch'] {
    const { scalings } = this;
    return scalings && ((node, x) => (watch ? watch(node, x, scalings) : scalings.watch(graph, node, x)));
  }

  private rateOf(name: string, { rate, groupRates }: Wanted): number | undefined {
    if (this.task.frozen?.has(name)) return undefined;
    return this.groups.has(name) ? groupRates?.[this.groups.get(name)!] : rate;
  }

  /**
   * The gradient of one route's loss by each parameter that has a rate. The loss and all other gradients go into
   * `result`, once `readings` are read. The backward pass ends at the first layer that any of them needs.
   */
  private valueAndGrad(
    feed: Feed,
    route: Route,
    wanted: Wanted,
    result: Gradients,
    readings: Readings,
  ): Values {
    const { options = [], factors = wanted.rate !== undefined, pull } = wanted;
    const { member = this.member } = route;
    const { task = this.task } = member;
    const [live, returned, knobs] = [this.live(route), new Set(wanted.parameters), knobsOf(member)];
    // Closed paths run in the backward pass, under their masks too.
    const parameters = this.parametersOf(route, options.length > 0 ? undefined : live);
    const names = [...new Set([...live, ...this.groups.keys()])].filter(
      (name) =>
        this.rateOf(name, wanted) !== undefined ||
        returned.has(name) ||
        (factors && parameters.isScaled(name)),
    );
    const gates = options.flatMap((asked, decision) =>
      asked.length > 0 ? { decision, options: asked, tensor: tf.zeros([asked.length]) } : [],
    );
    const pass: Partial<Pass> = {
      ...route,
      gates: Object.fromEntries(gates.map((gate) => [member.graph.decisions[gate.decision].name, gate])),
      watch: this.watcherOf(member),
    };
    const graph = pull ? member.graph : lossGraph(member.graph, task);
    const sources = [
      ...names.map((name) => parameters.values.get(name)!),
      ...gates.map(({ tensor }) => tensor),
      ...knobs.values(),
    ];
    const { value, grads } = gradientsOf(() => {
      const outputs = this.forward({ ...member, graph }, feed, pass, parameters.values, knobs);
      return pull ? pulled(outputs, pull(outputs)) : taskLoss(task, outputs, feed.batch, feed.taught, graph);
    }, sources);

    const [byName, byGate] = [names, gates].map(({ length }) => grads.splice(0, length));
    result.byOption = options.map((asked) => asked.map(() => 0));
    const later = (tensor: tf.Tensor | undefined, use: (values: Float32Array) => unknown): unknown =>
      tensor && readings.set(tf.clone(tensor), use);
    later(value, ([loss]) => (result.loss = loss));
    gates.forEach(({ decision }, at) =>
      later(byGate[at], (values) => (result.byOption[decision] = [...values])),
    );
    [...knobs.keys()].forEach((name, at) => later(grads[at], (values) => result.byKnob.set(name, values)));
    const updates: Values = new Map();
    names.forEach((name, at) => {
      const gradient = byName[at];
      if (!gradient) return;
      later(parameters.byMask(name, gradient), (values) => result.byMask.set(name, values));
      later(parameters.byGain(name, gradient), (values) => result.byGain.set(name, values));
      if (returned.has(name))
        later(parameters.scaled(name, gradient), (values) => result.byParameter.set(name, values));
      if (this.rateOf(name, wanted) !== undefined) updates.set(name, parameters.scaled(name, gradient));
    });
    return updates;
  }

  private update(name: string, gradient: tf.Tensor, rate: number): void {
    const share = (this.rateShares?.get(name) ?? 1) * (this.task.rateFactors?.get(name) ?? 1);
    const kept = this.sparsity.get(name);
    const masked = kept ? tf.mul(gradient, kept) : gradient;
    this.optimizer.update(name, this.variables.get(name)!, masked, share * rate, this.scalings?.take(name));
  }

  /** One step of the optimiser, by a gradient that was put together from `byParameter`. */
  descend(name: string, gradient: ArrayLike<number>, rate: number): void {
    if (!this.task.frozen?.has(name)) tf.tidy(() => this.update(name, this.shaped(name, gradient), rate));
  }

  /** The gradients by `masks` of the outputs along a random direction, in a graph without choices. */
  probe(batch: Batch, masks: LayerMasks, random: Random): LayerMasks {
    const route = { assignment: {}, masks, member: { graph: lossGraph(this.graph, this.task) } };
    const pull: Wanted['pull'] = (outputs) =>
      randomDirections(outputs, route.member.graph, random, paddingOf(batch));
    return this.differentiate(batch, route, { factors: true, pull }).byMask;
  }

  /**
   * Sets the statistics of every live batch norm that is not frozen to those of `batches`, which are of equal size.
   * Training keeps no running averages: they would lag behind the weights and, in a supernet, mix all its paths.
   */
  async estimateStatistics(
    batches: Iterable<Batch> | AsyncIterable<Batch>,
    assignment: Assignment = {},
    masks?: LayerMasks,
  ): Promise<void> {
    const { member } = this;
    const seen = new Map<OpNode, Moments[]>();
    const observe = (node: OpNode, moments: Moments): void =>
      void seen.set(node, [...(seen.get(node) ?? []), moments]);
    for await (const batch of batches) {
      tf.tidy(() => {
        const [pass, { values }] = [
          { statistics: 'batch', assignment, observe, masks } as const,
          this.parametersOf({ masks }),
        ];
        this.forward(member, this.feed(batch, member), pass, values, knobsOf(member));
      });
      if (seen.size === 0) return;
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

  /** The weights of `member`, as they are made from the parameters now. */
  weightsOf(member: Member): Weights {
    const weights: Weights = new Map();
    tf.tidy(() => {
      const made = new Map(member.weights?.(this.variables, knobsOf(member)) ?? this.variables);
      for (const name of Object.keys(member.graph.parts ?? {}))
        made.set(name, partOf(member.graph, made, name)!);
      for (const [name, weight] of made)
        weights.set(name, toOnnxLayout(weight.shape, weight.dataSync<'float32'>()));
    });
    return weights;
  }

  save(): Learned {
    return { weights: this.weightsOf({ graph: this.graph }), optimizer: this.optimizer.save() };
  }

  dispose(): void {
    tf.dispose([...this.variables.values(), ...this.sparsity.values()]);
    this.teacher?.dispose();
    this.optimizer.dispose();
  }
}

function noGradients(): Gradients {
  const [byMask, byGain, byKnob, byParameter] = range(4).map(() => new Map<string, Float32Array>());
  return { loss: NaN, byOption: [], byMask, byGain, byKnob, byParameter };
}

function knobsOf({ knobs }: Member): Values {
  return new Map([...(knobs ?? [])].map(([name, values]) => [name, tf.tensor1d(values)]));
}

/** A loss whose gradient by each output is its direction. */
export function pulled(outputs: tf.Tensor[], directions: Float32Array[]): tf.Scalar {
  return outputs
    .map((output, index): tf.Scalar => tf.sum(tf.mul(output, tf.tensor(directions[index], output.shape))))
    .reduce((total, part) => tf.add(total, part));
}

const trainableWeights = cached(
  (graph: Graph) =>
    new Set([...weightRoles(graph)].flatMap(([name, role]) => (isTrainable(role) ? name : []))),
);
