/** Readies an architecture that was found on one task to be trained from fresh weights on another. */
import { InputError, messageOf } from '../support/errors.js';
import { mean, product } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Architecture } from './architecture.js';
import { countReaders, type Model, type Network, type OpNode, type Shape, type Weights } from './ir.js';
import { biasSlot, channelAxis, formatShape, inputRole, operandsOf, sameShape } from './ops.js';
import { poolsWholeMap, withInput } from './resolution.js';
import { inferShapes, type ShapeOf } from './shapes.js';
import { countKept, randomWeightMask, type WeightMasks } from './sparsity.js';
import { withUsedWeights } from './weights.js';

interface Ends {
  /** Without the batch. */
  input: Shape;
  classes: number;
}

const BATCH_NORM_EPSILON = 1e-5;

export function computedInputs(graph: Network, node: OpNode): string[] {
  return operandsOf(node).filter((name) => !Object.hasOwn(graph.weights, name));
}

export function producerOf(graph: Network, value: string): OpNode | undefined {
  return graph.nodes.find(({ outputs }) => outputs.includes(value));
}

/** The layer whose result reaches `output` without being mixed with any other. */
function lastLayer(graph: Network, output: string): OpNode | undefined {
  const node = producerOf(graph, output);
  if (!node || biasSlot(node) > 0) return node;
  const sources = computedInputs(graph, node);
  return sources.length === 1 ? lastLayer(graph, sources[0]) : undefined;
}

/** Makes names that `graph` does not use. */
export function namer(graph: Network): (wanted: string) => string {
  const taken = new Set([
    ...Object.keys(graph.weights),
    ...graph.inputs.map(({ name }) => name),
    ...graph.nodes.flatMap(({ name, outputs }) => [name, ...outputs]),
  ]);
  return (wanted) => {
    let name = wanted;
    for (let copy = 2; taken.has(name); copy++) name = `${wanted}.${copy}`;
    taken.add(name);
    return name;
  };
}

function renamed(nodes: OpNode[], from: string, to: string): OpNode[] {
  const rename = (name: string): string => (name === from ? to : name);
  return nodes.map((node) => ({
    ...node,
    inputs: node.inputs.map(rename),
    outputs: node.outputs.map(rename),
  }));
}

/** The loss takes one row of logits an image, and applies its own softmax. */
function endingInLogits(graph: Network): Network {
  const [output] = graph.outputs;
  const last = producerOf(graph, output);
  if ((last?.op === 'Softmax' || last?.op === 'LogSoftmax') && producerOf(graph, last.inputs[0])) {
    const others = graph.nodes.filter((node) => node !== last);
    return endingInLogits({ ...graph, nodes: renamed(others, last.inputs[0], output) });
  }
  const shape = inferShapes(graph)(output);
  if (shape.length === 2) return graph;
  if (product(shape.slice(2)) > 1)
    throw new Error(`it gives ${formatShape(shape)}, not one score for each class`);
  const name = namer(graph)(`${output}/pooled`);
  const flatten: OpNode = { op: 'Flatten', name, inputs: [name], outputs: [output], attributes: {} };
  return { ...graph, nodes: [...renamed(graph.nodes, output, name), flatten] };
}

/** The shape of the weight in `slot`, once the node reads `channels` in place of `oldChannels`. */
function weightShape(node: OpNode, slot: number, old: Shape, oldChannels: number, channels: number): Shape {
  if (channels === oldChannels) return old;
  if (node.op === 'BatchNormalization') return [channels];
  if (node.op === 'Conv' && node.attributes.group > 1)
    throw new Error(
      `its ${node.attributes.group} groups are made for ${oldChannels} channels, not ${channels}`,
    );
  if (node.op === 'Conv' || node.op === 'Gemm') return slot === 1 ? old.with(1, channels) : old;
  return old[1] > 1 ? old.with(1, channels) : old;
}

function classifierOf(graph: Network): OpNode {
  const layer = lastLayer(graph, graph.outputs[0]);
  if (layer?.op === 'Gemm' || (layer?.op === 'Conv' && layer.attributes.group === 1)) return layer;
  throw new Error('its classes do not come from one last linear layer or dense convolution');
}

/** Carries the new input through the nodes, and resizes each weight that it no longer fits. */
function resized(graph: Network, constants: Weights, { input, classes }: Ends): Model {
  const classifier = inferShapes(graph)(graph.outputs[0])[1] === classes ? undefined : classifierOf(graph);
  const bare = { ...graph };
  delete bare.signature;
  delete bare.metadata;
  const model = withInput({ graph: bare, weights: constants }, input, (node, slot, old, { from, to }) => {
    const axis = inputRole(node, slot) ? channelAxis(node) : 1;
    const shape = weightShape(node, slot, old, from[axis], to[axis]);
    return node === classifier ? shape.with(0, classes) : shape;
  });
  const gives = inferShapes(model.graph)(graph.outputs[0]);
  if (gives[1] !== classes) throw new Error(`it has no global pooling, and would give ${gives[1]} scores`);
  return model;
}

function resizedMasks(masks: WeightMasks, before: Network, after: Network, random: Random): WeightMasks {
  return new Map(
    [...masks].map(([name, mask]) => {
      if (sameShape(before.weights[name], after.weights[name])) return [name, mask];
      const [length, kept] = [product(after.weights[name]), countKept(mask)];
      // Rounding must not cut a small layer off.
      const wanted = Math.max(Math.min(1, kept), Math.round((length * kept) / mask.length));
      return [name, randomWeightMask(length, wanted, random)];
    }),
  );
}

/** A value for each channel becomes their mean, where the number of channels changes. */
function resizedConstants({ graph: { weights }, weights: constants }: Model): Weights {
  const kept = [...constants].filter(([name]) => Object.hasOwn(weights, name));
  return new Map(
    kept.map(([name, values]) => {
      const length = product(weights[name]);
      return [name, values.length === length ? values : new Float32Array(length).fill(mean([...values]))];
    }),
  );
}

/**
 * Fits a classifier to other data. Hidden widths stay, and so do the masks of all layers that keep their shape;
 * the others get random masks of the same density.
 */
export function retarget(architecture: Architecture, task: Ends, random: Random): Architecture {
  const { graph: old, masks, constants } = architecture;
  let model: Model;
  try {
    if (old.inputs.length !== 1 || old.outputs.length !== 1)
      throw new Error(
        `a classifier has one input and one output, but it has ${old.inputs.length} and ${old.outputs.length}`,
      );
    const takes = old.inputs[0].shape.slice(1);
    if (takes.length !== task.input.length)
      throw new Error(`it takes ${formatShape(takes)}, which has another number of axes`);
    model = resized(endingInLogits(old), constants ?? new Map<string, Float32Array>(), task);
  } catch (error) {
    throw new InputError(
      `${old.name} cannot be fitted to inputs of ${formatShape(task.input)} and ${task.classes} classes: ` +
        `${messageOf(error).replace(/\.$/, '')}.`,
    );
  }
  const { graph } = model;
  return {
    ...architecture,
    graph,
    ...(masks && { masks: resizedMasks(masks, old, graph, random) }),
    ...(constants && { constants: resizedConstants(model) }),
  };
}

/** The values that come from global pooling alone, as those inside squeeze-excite do. */
function pooledValues(graph: Network, shapeOf: ShapeOf): Set<string> {
  const pooled = new Set<string>();
  for (const node of graph.nodes) {
    if (poolsWholeMap(node, shapeOf) || computedInputs(graph, node).every((name) => pooled.has(name)))
      pooled.add(node.outputs[0]);
  }
  return pooled;
}

/**
 * Undoes folding, since a deep network trains badly from fresh weights without batch norm. One takes the place of
 * each convolution's bias, but for the last layer and after global pooling. A convolution without a bias was never
 * folded, and stays as it is; so the result folds back to the graph that was given. Filters keep their names.
 */
export function withBatchNorm(graph: Network): Network {
  const pooled = pooledValues(graph, inferShapes(graph));
  const readers = countReaders(graph);
  const normalised = new Set(
    graph.nodes.flatMap(({ op, inputs: [x] }) =>
      op === 'BatchNormalization' && readers.get(x) === 1 ? x : [],
    ),
  );
  const lastLayers = graph.outputs.map((output) => lastLayer(graph, output));
  const fresh = namer(graph);
  const weights = { ...graph.weights };
  const nodes = graph.nodes.flatMap((node): OpNode[] => {
    const [[x], bias, [output]] = [node.inputs, node.inputs[biasSlot(node)], node.outputs];
    if (node.op === 'Gemm' || !bias || pooled.has(x) || normalised.has(output) || lastLayers.includes(node))
      return [node];
    // Norms of their own would make the uses of one layer differ.
    if (readers.get(node.inputs[1])! > 1) return [node];
    const vectors = ['scale', 'offset', 'mean', 'variance'].map((role) => fresh(`${output}/${role}`));
    for (const name of vectors) weights[name] = graph.weights[bias];
    const raw = fresh(`${output}/raw`);
    return [
      { ...node, inputs: node.inputs.slice(0, -1), outputs: [raw] },
      {
        op: 'BatchNormalization',
        name: fresh(`${output}/BatchNormalization`),
        inputs: [raw, ...vectors],
        outputs: [output],
        attributes: { epsilon: BATCH_NORM_EPSILON },
      },
    ];
  });
  return withUsedWeights({ ...graph, nodes, weights });
}
