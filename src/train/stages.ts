/** The networks of a search on several tasks, and where each keeps its weights. This file does not load tfjs. */
import { isDeepStrictEqual } from 'node:util';
import type { Batch } from '../data/batches.js';
import { allOps, type Graph, type Node, type Weights } from '../graph/ir.js';
import { trainedInputs } from '../graph/weights.js';
import { range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { CLASSIFICATION, type Task } from './task.js';
import type { Member, Route, Trainer, Wanted } from './trainer.js';

/** One task in one round. */
export interface StagePlan {
  /** Its place among the tasks. */
  index: number;
  task: Task;
  graph: Graph;
  /** The first nodes of `graph`, which give the embedding. The others are the head. */
  encoder: Graph;
  /** By weight, its key among those of all stages. Two stages with one key share that weight. */
  keys: Map<string, string>;
}

function weightsRead(graph: Graph, nodes: Node[]): string[] {
  return allOps({ ...graph, nodes })
    .flatMap(({ inputs }) => inputs)
    .filter((name) => Object.hasOwn(graph.weights, name));
}

/**
 * An encoder is all that the tasks' graphs have in common before their last layer. Where that leaves choices out,
 * it is all of its own graph before that layer.
 */
function encodersOf(graphs: Graph[]): Graph[] {
  const described = (graph: Graph, node: Node | undefined): unknown =>
    node && [node, weightsRead(graph, [node]).map((name) => graph.weights[name])];
  const [first] = graphs;
  const apart = first.nodes.findIndex((node, at) =>
    graphs.some((graph) => !isDeepStrictEqual(described(graph, graph.nodes[at]), described(first, node))),
  );
  const holdsChoices = apart > first.nodes.findLastIndex(({ op }) => op === 'Choice');
  return graphs.map((graph) => {
    const lastLayer = graph.nodes.findLastIndex((node) =>
      allOps({ ...graph, nodes: [node] }).some((op) =>
        trainedInputs(op).some((name) => graph.weights[name].length > 1),
      ),
    );
    const nodes = graph.nodes.slice(0, Math.max(0, holdsChoices ? Math.min(apart, lastLayer) : lastLayer));
    return { ...graph, nodes, outputs: [nodes.at(-1)?.outputs[0] ?? graph.inputs[0].name] };
  });
}

function encoderWeights({ encoder }: Pick<StagePlan, 'encoder'>): Set<string> {
  return new Set(weightsRead(encoder, encoder.nodes));
}

/** The stages in the order in which they learn. With `sharesEncoder`, they all read the first one's. */
export function planStages(
  tasks: { graph: Graph; task: Task }[],
  { rounds, sharesEncoder }: { rounds: number; sharesEncoder: boolean },
): StagePlan[] {
  const encoders = encodersOf(tasks.map(({ graph }) => graph));
  const [lender, lent] = [tasks[0].graph, encoderWeights({ encoder: encoders[0] })];
  return range(rounds).flatMap((round) =>
    tasks.map(({ graph, task }, index) => {
      const own = encoderWeights({ encoder: encoders[index] });
      const isShared = (name: string): boolean =>
        sharesEncoder &&
        own.has(name) &&
        lent.has(name) &&
        isDeepStrictEqual(graph.weights[name], lender.weights[name]);
      const prefix = round + index === 0 ? '' : `round${round + 1}.task${index + 1}:`;
      const keys = Object.keys(graph.weights).map(
        (name) => [name, isShared(name) ? name : prefix + name] as const,
      );
      return { index, task, graph, encoder: encoders[index], keys: new Map(keys) };
    }),
  );
}

/** The first stage's graph, with the weights of all stages: what a checkpoint holds. */
export function joinedGraph(plans: StagePlan[]): Graph {
  const shapes = plans.flatMap(({ graph, keys }) =>
    [...keys].map(([name, key]) => [key, graph.weights[name]] as const),
  );
  return { ...plans[0].graph, weights: Object.fromEntries(shapes) };
}

export function joinedWeights(plans: StagePlan[], weightsOf: (plan: StagePlan) => Weights): Weights {
  return new Map(
    plans
      .toReversed()
      .flatMap((plan) => [...weightsOf(plan)].map(([name, values]) => [plan.keys.get(name)!, values])),
  );
}

/** A stage's part of what is kept by key, under the names of its graph. */
export function ofStage<T>({ keys }: StagePlan, all: ReadonlyMap<string, T>): Map<string, T> {
  return new Map([...keys].flatMap(([name, key]) => (all.has(key) ? [[name, all.get(key)!]] : [])));
}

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

/** A row for each image: the encoder's output, averaged over any spatial axes. */
function pooled({ shape, values }: StoredTensor): Float32Array {
  const [count, channels] = [shape[0], shape.at(-1)!];
  const area = values.length / (count * channels);
  return new Float32Array(count * channels).map((_, slot) => {
    const first = (slot - (slot % channels)) * area + (slot % channels);
    let total = 0;
    for (let place = 0; place < area; place++) total += Math.fround(values[first + place * channels] / area);
    return total;
  });
}

/** The gradient by that output, from the one by its rows. */
function unpooled({ shape, values }: StoredTensor, byRow: ArrayLike<number>): Float32Array {
  const [each, channels] = [values.length / shape[0], shape.at(-1)!];
  return values.map(
    (_, at) => Math.fround(byRow[Math.floor(at / each) * channels + (at % channels)]) / (each / channels),
  );
}

/** One stage's view of a trainer of `joinedGraph`. It can be differentiated at other weights than the trainer's. */
export class Stage {
  readonly plan: StagePlan;
  private readonly whole: Member;
  /** Its inputs are scaled already. */
  private readonly encoder: Member;

  constructor(
    private readonly trainer: Trainer,
    plans: StagePlan[],
    place: number,
  ) {
    const { graph, encoder, task, keys } = (this.plan = plans[place]);
    this.whole = {
      graph,
      task,
      weights: (parameters) => ofStage(this.plan, parameters),
      // A shared filter is measured on the first stage's images.
      watch(node, x, scalings) {
        const [, filter] = node.inputs;
        if (place === 0 || keys.get(filter) !== filter) scalings.watch(graph, node, x, keys.get(filter));
      },
    };
    this.encoder = {
      ...this.whole,
      graph: encoder,
      task: { ...CLASSIFICATION, statistics: task.statistics },
    };
  }

  /** The keys of the weights that train on this route. */
  live(route: StagePass['route']): { encoder: string[]; head: string[] } {
    const [names, inEncoder] = [
      this.trainer.live({ ...route, member: this.whole }),
      encoderWeights(this.plan),
    ];
    const keysOf = (isEncoder: boolean): string[] =>
      names.filter((name) => inEncoder.has(name) === isEncoder).map((name) => this.plan.keys.get(name)!);
    return { encoder: keysOf(true), head: keysOf(false) };
  }

  private routeOf({ route, at }: StagePass, member: Member): Route {
    const parameters = [...this.plan.keys.values()];
    const own = new Map(parameters.flatMap((key) => (at.has(key) ? [[key, at.get(key)!]] : [])));
    return { ...route, at: own, member: { ...member, parameters } };
  }

  private slopes(pass: StagePass, member: Member, pull?: Wanted['pull']): StageSlopes {
    const wanted = { parameters: pass.by, options: pass.options, pull };
    const { loss, byParameter, byOption } = this.trainer.differentiate(
      pass.batch,
      this.routeOf(pass, member),
      wanted,
    );
    return { loss, weights: byParameter, architecture: byOption.flat() };
  }

  /** Of the task's own loss. */
  taskSlopes(pass: StagePass): StageSlopes {
    return this.slopes(pass, this.whole);
  }

  embeddings(pass: StagePass): Float32Array {
    return pooled(this.trainer.run(pass.batch, this.routeOf(pass, this.encoder))[0]);
  }

  /** Of a loss of the embeddings that is computed elsewhere. `pull` gives its gradient by them. */
  embeddingSlopes(
    pass: StagePass,
    pull: (embeddings: Float32Array) => ArrayLike<number>,
  ): Omit<StageSlopes, 'loss'> {
    return this.slopes(pass, this.encoder, ([tensor]) => {
      const output = { shape: tensor.shape, values: tensor.dataSync<'float32'>() };
      return [unpooled(output, pull(pooled(output)))];
    });
  }
}
