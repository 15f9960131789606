/** A choice in tfjs: the weighted sum of its open candidates, and the gradient by every candidate's weight. */
import * as tf from '@tensorflow/tfjs';
import { outerValues, type Assignment, type Candidate, type ChoiceNode } from '../graph/ir.js';

export type Values = Map<string, tf.Tensor>;

/** By decision, the weight of each option. One with a weight of 0 is closed, and does not run. */
export type Mixture = Record<string, number[]>;

export interface Routing {
  /** The one live path of each choice. */
  assignment?: Assignment;
  /** Replaces the assignment of the decisions that it has. */
  mixture?: Mixture;
  /** By decision: the options to differentiate by, and a tensor that stands for their weights. */
  gates?: Record<string, { options: number[]; tensor: tf.Tensor }>;
}

type Run = (candidate: Candidate, values: Values) => tf.Tensor;

/**
 * y = Σ gⱼ·oⱼ(x), over the open paths alone. ∂L/∂gⱼ = ⟨∂L/∂y, oⱼ(x)⟩ needs the closed paths too: each is computed
 * in the backward pass and dropped at once (ProxylessNAS, App. D).
 */
export function runChoice(node: ChoiceNode, values: Values, routing: Routing, run: Run): tf.Tensor {
  const { decision, candidates } = node;
  const weights =
    routing.mixture?.[decision] ??
    candidates.map((_, option) => Number(option === routing.assignment![decision]));
  const open = weights.flatMap((weight, option) => (weight === 0 ? [] : option));
  const outputs = open.map((option) => run(candidates[option], values));
  const y = outputs
    .map((output, index) => (weights[open[index]] === 1 ? output : tf.mul(output, weights[open[index]])))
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
            const outer = new Map(names.map((name, index) => [name, saved[open.length + index]]));
            const output = open.includes(option)
              ? saved[open.indexOf(option)]
              : run(candidates[option], outer);
            return tf.sum(tf.mul(dy, output));
          }),
        );
        return [tf.clone(dy), tf.stack(products)];
      },
    };
  })(y, gates.tensor);
}
