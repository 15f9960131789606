/** The networks of a search on several tasks, and where each keeps its weights. This file does not load tfjs. */
import { isDeepStrictEqual } from 'node:util';
import { allOps, type Graph, type Node, type Weights } from '../graph/ir.js';
import { trainedInputs } from '../graph/weights.js';
import { range } from '../support/numbers.js';
import type { Task } from './task.js';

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

export function encoderWeights({ encoder }: Pick<StagePlan, 'encoder'>): Set<string> {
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
