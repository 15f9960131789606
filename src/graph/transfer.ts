/** Readies an architecture that was found on one task to be trained from fresh weights on another. */
import { InputError, messageOf } from '../support/errors.js';
import { mean, product } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Architecture } from './architecture.js';
import { countReaders, type Network, type OpNode, type Shape, type Weights } from './ir.js';
import { biasSlot, formatShape, outputShape, sameShape } from './ops.js';
import { inferShapes, type ShapeOf } from './shapes.js';
import { countKept, randomWeightMask, type WeightMasks } from './sparsity.js';
import { withUsedWeights } from './weights.js';

interface Ends {
  /** Without the batch. */
  input: Shape;
  classes: number;
}

const BATCH_NORM_EPSILON = 1e-5;

function computedInputs(graph: Network, node: OpNode): string[] {
  return node.inputs.filter((name) => !Object.hasOwn(graph.weights, name));
}

function producerOf(graph: Network, value: string): OpNode | undefined {
  return graph.nodes.find(({ outputs }) => outputs[0] === value);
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

/** Older exporters write global pooling as a window of the map's size. */
function poolsWholeMap(node: OpNode, shapeOf: ShapeOf): boolean {
  if (node.op !== 'AveragePool') return node.op === 'GlobalAveragePool';
  const { kernel_shape, pads } = node.attributes;
  return sameShape(kernel_shape, shapeOf(node.inputs[0]).slice(2)) && pads.every((pad) => pad === 0);
}

/** The node for an input that is now `x`, where its attributes spell out the old sizes. */
function refitted(node: OpNode, x: Shape, before: ShapeOf, spatialAxes: number): OpNode {
  const [old, result] = [before(node.inputs[0]), before(node.outputs[0])];
  if (sameShape(x, old)) return node;
  if (node.op === 'XD') throw new Error(`its operation was learned for inputs of ${formatShape(old)}`);
  if (poolsWholeMap(node, before)) return { ...node, op: 'GlobalAveragePool', attributes: {} };
  if (node.op === 'Slice' && x[node.attributes.axis] !== old[node.attributes.axis])
    throw new Error(`it takes a fixed part of ${formatShape(old)}`);
  if (node.op !== 'Reshape') return node;
  if (result.length === 2) return { ...node, attributes: { shape: [0, -1] } };
  // A channel shuffle splits and joins the channels, and leaves the map as it is.
  const mapOf = (shape: Shape): Shape => shape.slice(shape.length - spatialAxes);
  if (!sameShape(mapOf(old), mapOf(result))) return node;
  const channels = node.attributes.shape.slice(0, result.length - spatialAxes);
  return { ...node, attributes: { shape: [...channels, ...mapOf(x)] } };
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
function resized(graph: Network, { input, classes }: Ends): Network {
  const before = inferShapes(graph);
  const classifier = before(graph.outputs[0])[1] === classes ? undefined : classifierOf(graph);
  const inputs = [{ name: graph.inputs[0].name, shape: [1, ...input] }];
  const values = new Map<string, Shape>([[inputs[0].name, inputs[0].shape]]);
  const weights = { ...graph.weights };
  const nodes = graph.nodes.map((old) => {
    try {
      const [source] = computedInputs(graph, old);
      const x = values.get(source)!;
      const node = source === old.inputs[0] ? refitted(old, x, before, input.length - 1) : old;
      const shapes = node.inputs.map((name, slot) => {
        if (values.has(name)) return values.get(name)!;
        const shape = weightShape(node, slot, graph.weights[name], before(source)[1], x[1]);
        return (weights[name] = old === classifier ? shape.with(0, classes) : shape);
      });
      values.set(node.outputs[0], outputShape(node, shapes));
      return node;
    } catch (error) {
      throw new Error(`at the ${old.op} node "${old.name}", ${messageOf(error)}`, { cause: error });
    }
  });
  const result = { name: graph.name, inputs, outputs: graph.outputs, nodes, weights, decisions: [] };
  const gives = inferShapes(result)(graph.outputs[0]);
  if (gives[1] !== classes) throw new Error(`it has no global pooling, and would give ${gives[1]} scores`);
  return result;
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
function resizedConstants(constants: Weights, { weights }: Network): Weights {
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
  let graph: Network;
  try {
    if (old.inputs.length !== 1 || old.outputs.length !== 1)
      throw new Error(
        `a classifier has one input and one output, but it has ${old.inputs.length} and ${old.outputs.length}`,
      );
    const takes = old.inputs[0].shape.slice(1);
    if (takes.length !== task.input.length)
      throw new Error(`it takes ${formatShape(takes)}, which has another number of axes`);
    graph = resized(endingInLogits(old), task);
  } catch (error) {
    throw new InputError(
      `${old.name} cannot be fitted to inputs of ${formatShape(task.input)} and ${task.classes} classes: ` +
        `${messageOf(error).replace(/\.$/, '')}.`,
    );
  }
  return {
    ...architecture,
    graph,
    ...(masks && { masks: resizedMasks(masks, old, graph, random) }),
    ...(constants && { constants: resizedConstants(constants, graph) }),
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
