/** A choice in tfjs: the weighted sum of its open candidates, and the gradient by every candidate's weight. */
import * as tf from '@tensorflow/tfjs';
import {
  liveNodes,
  outerValues,
  type Assignment,
  type Candidate,
  type ChoiceNode,
  type Graph,
  type Implied,
  type Node,
} from '../graph/ir.js';
import { product, sum } from '../support/numbers.js';

export type Values = Map<string, tf.Tensor>;

/** By decision, the weight of each option. One with a weight of 0 is closed, and does not run. */
export type Mixture = Record<string, number[]>;

export interface Routing {
  /** The one live path of each choice. */
  assignment?: Assignment;
  /** Replaces the assignment of the decisions that it has. */
  mixture?: Mixture;
  /** By the result of a choice: the value that it gives where all its weights are 0. By default that is 0. */
  origins?: ReadonlyMap<string, string>;
  /** By decision: the options to differentiate by, and a tensor that stands for their weights. */
  gates?: Record<string, { options: number[]; tensor: tf.Tensor }>;
}

type Run = (candidate: Candidate, values: Values) => tf.Tensor;

function weightOf({ mixture, assignment }: Routing, decision: string, option: number): number {
  return mixture?.[decision]?.[option] ?? Number(option === assignment![decision]);
}

/**
 * An implied choice gives its second candidate the weight Π(1 − w), over the options that rule it out. Its gates are
 * linear in theirs, with the slopes of that product, so autodiff hands its gradient on to them.
 */
function impliedRoute({ unless }: Implied, routing: Routing): { weights: number[]; tensor?: tf.Tensor } {
  const factors = unless.map(({ decision, option }) => 1 - weightOf(routing, decision, option));
  const parts = unless.flatMap(({ decision, option }, index) => {
    const [gates, slope] = [routing.gates?.[decision], -product(factors.toSpliced(index, 1))];
    if (slope === 0 || !gates?.options.includes(option)) return [];
    const slopes = gates.options.map((each) => (each === option ? slope : 0));
    return tf.sum(tf.mul(gates.tensor, tf.tensor(slopes)));
  });
  const tensor =
    parts.length > 0
      ? tf.mul(
          parts.reduce((a, b) => tf.add(a, b)),
          tf.tensor([-1, 1]),
        )
      : undefined;
  return { weights: [1 - product(factors), product(factors)], tensor };
}

/** How to run a graph that learns its connections: for each node that has to run, the routing that it takes. */
export function routesThrough(graph: Graph, given: Routing): Map<Node, Routing> {
  const [mixture, gates] = [{ ...given.mixture }, { ...given.gates }];
  for (const implied of graph.wiring?.implied ?? []) {
    const { weights, tensor } = impliedRoute(implied, given);
    mixture[implied.name] = weights;
    if (tensor) gates[implied.name] = { options: [0, 1], tensor };
  }
  const plain = { assignment: given.assignment, mixture };
  const gated = { ...plain, gates };
  const isOpen = (decision: string, option: number): boolean => weightOf(plain, decision, option) !== 0;
  const live = new Set(
    liveNodes(graph, ({ decision, candidates }) =>
      candidates.filter((_, option) => isOpen(decision, option)),
    ),
  );
  // A closed candidate with a gate may read what nothing else does. That runs too, but no gradient reaches it.
  const read = liveNodes(graph, (node) =>
    node.candidates.filter(
      (_, option) =>
        isOpen(node.decision, option) || (live.has(node) && gates[node.decision]?.options.includes(option)),
    ),
  );
  return new Map(read.map((node) => [node, live.has(node) ? gated : plain]));
}

/**
 * y = Σ gⱼ·oⱼ(x), over the open paths alone. ∂L/∂gⱼ = ⟨∂L/∂y, oⱼ(x)⟩ needs the closed paths too: each is computed
 * in the backward pass and dropped at once (ProxylessNAS, App. D). About an origin r, each oⱼ counts as oⱼ − r, and r is added.
 */
export function runChoice(node: ChoiceNode, values: Values, routing: Routing, run: Run): tf.Tensor {
  const { decision, candidates } = node;
  const weights = candidates.map((_, option) => weightOf(routing, decision, option));
  const open = weights.flatMap((weight, option) => (weight === 0 ? [] : option));
  const outputs = open.map((option) => run(candidates[option], values));
  const shares = open.map((option) => weights[option]);
  const [origin, rest] = [routing.origins?.get(node.outputs[0]), 1 - sum(shares)];
  if (origin) outputs.push(run({ ...candidates[0], nodes: [], output: origin }, values));
  const y = (origin && rest !== 0 ? [...shares, rest] : shares)
    .map((share, index) => (share === 1 ? outputs[index] : tf.mul(outputs[index], share)))
    .reduce((total, part) => tf.add(total, part));
  const gates = routing.gates?.[decision];
  if (!gates) return y;
  const closed = gates.options.filter((option) => !open.includes(option));
  const names = [...new Set(closed.flatMap((option) => outerValues(candidates[option])))];
  return tf.customGrad((_y, _gates, save) => {
    (save as tf.GradSaveFunc)([...outputs, ...names.map((name) => values.get(name)!)]);
    return {
      value: tf.clone(y),
      gradFunc: (dy, saved) => {
        const products = gates.options.map((option) =>
          tf.tidy(() => {
            const outer = new Map(names.map((name, index) => [name, saved[outputs.length + index]]));
            const output = open.includes(option)
              ? saved[open.indexOf(option)]
              : run(candidates[option], outer);
            return tf.sum(tf.mul(dy, origin ? tf.sub(output, saved[open.length]) : output));
          }),
        );
        return [tf.clone(dy), tf.stack(products)];
      },
    };
  })(y, gates.tensor);
}
