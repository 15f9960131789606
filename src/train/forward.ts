/** Runs the graph IR in tfjs ops, on NHWC tensors. */
import * as tf from '@tensorflow/tfjs';
import { batchNormTraining, clip, UNBOUNDED, type Bounds, type Moments } from '../backend/normalise.js';
import { averagePool, convolve, maxPool } from '../backend/windows.js';
import {
  outerValues,
  type Assignment,
  type Candidate,
  type ChoiceNode,
  type Graph,
  type Op,
  type OpNode,
} from '../graph/ir.js';
import { boundsOf, fusedActivations, type Block } from './fusion.js';

export type Values = Map<string, tf.Tensor>;

export interface Pass {
  /** Whether batch norm uses the statistics of this batch, or the stored ones. */
  statistics: 'batch' | 'stored';
  observe?: (node: OpNode, moments: Moments) => void;
  /** The one live path of each choice. */
  assignment?: Assignment;
  /** By decision: binary gates to differentiate by, and the option that each of them opens. */
  gates?: Record<string, { options: number[]; tensor: tf.Tensor }>;
}

/** `bounds` is the activation that follows, where the op has taken it over. */
type Forward<O extends Op> = (inputs: tf.Tensor[], node: OpNode<O>, pass: Pass, bounds: Bounds) => tf.Tensor;

function biased(x: tf.Tensor, bias: tf.Tensor | undefined): tf.Tensor {
  return bias ? tf.add(x, bias) : x;
}

const activation: Forward<'Relu' | 'Clip'> = ([x], node) => clip(x, boundsOf(node)!);

const FORWARD: { [O in Op]: Forward<O> } = {
  Conv: ([x, filter, bias], node) =>
    biased(convolve(x as tf.Tensor4D, filter as tf.Tensor4D, node.attributes), bias),
  Gemm: ([x, matrix, bias]) => biased(tf.matMul(x, matrix), bias),
  BatchNormalization([x, scale, offset, mean, variance], node, { statistics, observe }, bounds) {
    const { epsilon } = node.attributes;
    if (statistics === 'batch') {
      return batchNormTraining(x, scale, offset, { epsilon, bounds, observe: observe?.bind(null, node) });
    }
    const gain = tf.mul(scale, tf.rsqrt(tf.add(variance, epsilon)));
    return clip(tf.add(tf.mul(x, gain), tf.sub(offset, tf.mul(mean, gain))), bounds);
  },
  Relu: activation,
  Clip: activation,
  Add: ([a, b]) => tf.add(a, b),
  Concat: (inputs) => tf.concat(inputs, -1),
  MaxPool: ([x], node) => maxPool(x as tf.Tensor4D, node.attributes),
  AveragePool: ([x], node) => averagePool(x as tf.Tensor4D, node.attributes),
  GlobalAveragePool: ([x]) => globalAveragePool(x as tf.Tensor4D),
  Flatten(inputs) {
    const [x] = inputs;
    const hasExtent = x.rank === 4 && x.shape[1]! * x.shape[2]! > 1;
    return tf.reshape(hasExtent ? tf.transpose(x, [0, 3, 1, 2]) : x, [x.shape[0], -1]);
  },
};

function globalAveragePool(x: tf.Tensor4D): tf.Tensor {
  return tf.avgPool(x, [x.shape[1], x.shape[2]], 1, 'valid');
}

function runOp<O extends Op>(node: OpNode<O>, values: Values, pass: Pass, bounds: Bounds): tf.Tensor {
  return FORWARD[node.op](
    node.inputs.map((name) => values.get(name)!),
    node,
    pass,
    bounds,
  );
}

function runBlock(block: Block, values: Values, pass: Pass): void {
  const fused = fusedActivations(block);
  for (let index = 0; index < block.nodes.length; index++) {
    const node = block.nodes[index];
    const follower = fused.get(node);
    if (follower) index++;
    const result =
      node.op === 'Choice'
        ? runChoice(node, values, pass)
        : runOp(node, values, pass, boundsOf(follower) ?? UNBOUNDED);
    values.set((follower ?? node).outputs[0], result);
  }
}

function runCandidate(candidate: Candidate, values: Values, pass: Pass): tf.Tensor {
  runBlock(candidate, values, pass);
  return values.get(candidate.output)!;
}

/**
 * y = Σ gⱼ·oⱼ(x) with one gate open, so only that path runs. ∂L/∂gⱼ = ⟨∂L/∂y, oⱼ(x)⟩ needs the closed paths
 * too: each is computed in the backward pass and dropped at once (ProxylessNAS, App. D).
 */
function runChoice(node: ChoiceNode, values: Values, pass: Pass): tf.Tensor {
  const live = pass.assignment![node.decision];
  const y = runCandidate(node.candidates[live], values, pass);
  const gates = pass.gates?.[node.decision];
  if (!gates) return y;
  const names = [...new Set(gates.options.flatMap((option) => outerValues(node.candidates[option])))];
  return tf.customGrad((_y, _gates, save) => {
    (save as tf.GradSaveFunc)([y, ...names.map((name) => values.get(name)!)]);
    return {
      value: tf.clone(y),
      gradFunc: (dy, [liveOutput, ...saved]) => {
        const products = gates.options.map((option) =>
          tf.tidy(() => {
            const outer = new Map(names.map((name, index) => [name, saved[index]]));
            const output = option === live ? liveOutput : runCandidate(node.candidates[option], outer, pass);
            return tf.sum(tf.mul(dy, output));
          }),
        );
        return [tf.clone(dy), tf.stack(products)];
      },
    };
  })(y, gates.tensor);
}

/** The graph's outputs, given its weights and inputs. */
export function forward(graph: Graph, weights: Values, inputs: tf.Tensor[], pass: Pass): tf.Tensor[] {
  const values = new Map(weights);
  graph.inputs.forEach(({ name }, index) => values.set(name, inputs[index]));
  runBlock(graph, values, pass);
  return graph.outputs.map((name) => values.get(name)!);
}
