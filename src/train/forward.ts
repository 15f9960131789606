/** Runs the graph IR in tfjs ops, on tensors in the layout of `valueAxes`. */
import * as tf from '@tensorflow/tfjs';
import {
  activate,
  affine,
  averagePool,
  batchNormStored,
  batchNormTraining,
  clip,
  convolve,
  matMulAlong,
  maxPool,
  multiply,
  UNBOUNDED,
  type Bounds,
  type Moments,
} from '../backend/ops.js';
import type { Candidate, Graph, Node, Op, OpNode } from '../graph/ir.js';
import { biasSlot, reshaped, sameShape } from '../graph/ops.js';
import { broadcastConstants } from '../graph/weights.js';
import { cached } from '../support/cached.js';
import { boundsOf, fusedActivations, possibleShuffles, type Block } from './fusion.js';
import { valueAxes } from './layout.js';
import { routesThrough, runChoice, type Routing, type Values } from './mixing.js';
import * as moves from './moves.js';
import { xdOperation } from './xd.js';

export interface Pass extends Routing {
  /** Whether batch norm uses the statistics of this batch, or the stored ones. */
  statistics: 'batch' | 'stored';
  /** Batch norms whose scale is among these weights use the stored statistics in any case. */
  frozen?: ReadonlySet<string>;
  observe?: (node: OpNode, moments: Moments) => void;
  /** Sees the input of each convolution. */
  watch?: (node: OpNode<'Conv'>, x: tf.Tensor) => void;
}

/** `bounds` is the activation that follows, where the op has taken it over. */
type Forward<O extends Op> = (inputs: tf.Tensor[], node: OpNode<O>, pass: Pass, bounds: Bounds) => tf.Tensor;

interface Window {
  strides: number[];
  pads: number[];
  dilations?: number[];
  kernel_shape?: number[];
}

/** Slides a window over images, or over sequences as images of height 1. */
function sliding<W extends Window>(
  x: tf.Tensor,
  window: W,
  slide: (images: tf.Tensor4D, window: W) => tf.Tensor,
): tf.Tensor {
  if (x.rank === 4) return slide(x as tf.Tensor4D, window);
  const { strides, pads, dilations = [1], kernel_shape = [1] } = window;
  const y = slide(flat(x), {
    ...window,
    // Native backends want equal strides, and the one across the single row changes nothing.
    strides: [strides[0], strides[0]],
    pads: [0, pads[0], 0, pads[1]],
    dilations: [1, ...dilations],
    kernel_shape: [1, ...kernel_shape],
  });
  return tf.reshape(y, y.shape.toSpliced(1, 1));
}

function flat(sequences: tf.Tensor): tf.Tensor4D {
  return tf.reshape(sequences, [sequences.shape[0], 1, -1, sequences.shape[2]!]);
}

const activation: Forward<'Relu' | 'Clip'> = ([x], node) => clip(x, boundsOf(node)!);

const FORWARD: { [O in Op]: Forward<O> } = {
  Conv([x, filter, offset], node, pass, bounds) {
    pass.watch?.(node, x);
    const taps = (
      filter.rank === 4 ? filter : tf.reshape<tf.Rank>(filter, [1, ...filter.shape])
    ) as tf.Tensor4D;
    const y = sliding(x, node.attributes, (images, window) => convolve(images, taps, window));
    return affine(y, { offset, bounds, isSpent: true });
  },
  XD: (inputs, node, _, bounds) =>
    affine(xdOperation(inputs, node), { offset: inputs[biasSlot(node)], bounds, isSpent: true }),
  Gemm: ([x, matrix, offset], _node, _pass, bounds) =>
    affine(tf.matMul(x, matrix), { offset, bounds, isSpent: true }),
  MatMul: ([x, matrix], node) => matMulAlong(x, node.attributes.axis - 1, matrix),
  BatchNormalization([x, scale, offset, mean, variance], node, { statistics, frozen, observe }, bounds) {
    const { epsilon } = node.attributes;
    if (statistics === 'batch' && !frozen?.has(node.inputs[1])) {
      return batchNormTraining(x, scale, offset, { epsilon, bounds, observe: observe?.bind(null, node) });
    }
    return batchNormStored(x, [scale, offset, mean, variance], epsilon, bounds);
  },
  Relu: activation,
  Clip: activation,
  Sigmoid: ([x]) => activate(x, 'sigmoid'),
  HardSigmoid: ([x], node) => activate(x, 'hardSigmoid', node.attributes),
  HardSwish: ([x]) => activate(x, 'hardSwish'),
  LeakyRelu: ([x], node) => activate(x, 'leakyRelu', node.attributes),
  Tanh: ([x]) => activate(x, 'tanh'),
  Erf: ([x]) => activate(x, 'erf'),
  Add: ([a, b]) => tf.add(a, b),
  Sub: ([a, b]) => tf.sub(a, b),
  Mul: ([a, b]) => multiply(a, b),
  Div: ([a, b]) => tf.div(a, b),
  PRelu: ([x, slope]) => tf.add(clip(x, [0, Infinity]), multiply(clip(x, [-Infinity, 0]), slope)),
  Softmax: ([x], node) => moves.alongAxis(x, node.attributes, tf.softmax),
  LogSoftmax: ([x], node) => moves.alongAxis(x, node.attributes, tf.logSoftmax),
  Concat: (inputs, node) => moves.concat(inputs, node.attributes),
  MaxPool: ([x], node) => sliding(x, node.attributes, maxPool),
  AveragePool: ([x], node) => sliding(x, node.attributes, averagePool),
  GlobalAveragePool([x]) {
    if (x.rank === 4) return globalAveragePool(x as tf.Tensor4D);
    return tf.reshape(globalAveragePool(flat(x)), x.shape.with(1, 1));
  },
  Flatten: ([x]) => moves.reshape(x, [0, -1]),
  Reshape: ([x], node) => moves.reshape(x, node.attributes.shape),
  Transpose: ([x], node) => moves.transpose(x, node.attributes),
  Slice: ([x], node) => moves.slice(x, node.attributes),
  Pad: ([x], node) => moves.pad(x, node.attributes),
  Resize: ([x], node) => moves.resize(x, node.attributes),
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

/** Does the three nodes from `first` to `last` in one copy, if all they do is shuffle the channels. */
function ranShuffle(first: Node, last: OpNode<'Reshape'> | undefined, values: Values): boolean {
  if (first.op !== 'Reshape' || !last) return false;
  const x = values.get(first.inputs[0])!;
  const shape = moves.onnxShape(x);
  const [, groups, each, ...rest] = reshaped(shape, first.attributes.shape);
  if (x.rank > 4 || groups * each !== shape[1]) return false;
  if (!sameShape(reshaped([1, each, groups, ...rest], last.attributes.shape), shape)) return false;
  values.set(last.outputs[0], moves.shuffle(x, groups));
  return true;
}

/** With `routes`, only the nodes that have one run. */
function runBlock(block: Block, values: Values, pass: Pass, routes?: Map<Node, Routing>): void {
  const [fused, shuffles] = [fusedActivations(block), possibleShuffles(block)];
  for (let index = 0; index < block.nodes.length; index++) {
    const node = block.nodes[index];
    const routing = routes ? routes.get(node) : pass;
    if (!routing) continue;
    if (ranShuffle(node, shuffles.get(node), values)) {
      index += 2;
      continue;
    }
    const follower = fused.get(node);
    if (follower) index++;
    const result =
      node.op === 'Choice'
        ? runChoice(node, values, routing, (candidate, outer) => runCandidate(candidate, outer, pass))
        : runOp(node, values, pass, boundsOf(follower) ?? UNBOUNDED);
    values.set((follower ?? node).outputs[0], result);
  }
}

function runCandidate(candidate: Candidate, values: Values, pass: Pass): tf.Tensor {
  runBlock(candidate, values, pass);
  return values.get(candidate.output)!;
}

const constantsOf = cached(broadcastConstants);

/** The graph's outputs, given its weights in the training layout and its inputs. */
export function forward(graph: Graph, weights: Values, inputs: tf.Tensor[], pass: Pass): tf.Tensor[] {
  const values = new Map(weights);
  graph.inputs.forEach(({ name }, index) => values.set(name, inputs[index]));
  for (const name of constantsOf(graph)) {
    const shape = graph.weights[name];
    const sizes = valueAxes(shape.length).map((axis) => shape[axis]);
    values.set(name, tf.reshape(weights.get(name)!, sizes));
  }
  runBlock(graph, values, pass, graph.wiring && routesThrough(graph, pass));
  return graph.outputs.map((name) => values.get(name)!);
}
