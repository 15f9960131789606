/** Networks whose nodes are as ONNX spells them. A file is read into one first, and any graph can be lowered to one. */
import { batchedValues, batchMover } from '../graph/batch.js';
import { allOps, fixedBatch, type Graph, type Network, type OpNode, type Value } from '../graph/ir.js';
import { hasTrait, operandsOf } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import type { Values } from '../graph/values.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { contentOf } from './embed.js';
import { macsOfProto } from './macs.js';
import { opOf, readsOf, resultsOf } from './nodes.js';
import { irVersionFor } from './opset.js';
import { infoOf, tensorProto, type Onnx } from './proto.js';
import { opsetsOf, stepsOf, type Steps } from './steps.js';
import { byteSize, type TensorInfo } from './types.js';

export function spelledNode(proto: Onnx.INodeProto, values: Values): OpNode<'Onnx'> {
  const outputs = resultsOf(proto);
  const results = outputs.map((name) => values.get(name));
  const attributes = { type: opOf(proto), proto, results, macs: macsOfProto(proto, values) };
  return { op: 'Onnx', name: proto.name || outputs[0], inputs: readsOf(proto), outputs, attributes };
}

/** `protos` are in execution order, and valid under `opsets` and `irVersion`. */
export function spelledNetwork(
  protos: Onnx.INodeProto[],
  values: Values,
  frame: Pick<Graph, 'name' | 'outputs'> & {
    inputs: string[];
    opsets: Record<string, number>;
    irVersion?: number;
    origins?: Map<string, OpNode>;
    unmatchedSums?: Set<string>;
  },
): Network<'Onnx'> {
  const {
    name,
    inputs,
    outputs,
    opsets,
    irVersion = irVersionFor(opsets['']),
    origins,
    unmatchedSums,
  } = frame;
  const nodes = protos.map((proto) => spelledNode(proto, values));
  const given = new Map(values);
  for (const node of nodes) for (const result of node.outputs) given.delete(result);
  const weights = [...given].filter(([, { kind }]) => kind !== 'computed');
  return {
    name,
    inputs: inputs.map((input) => ({
      name: input,
      shape: values.get(input)!.shape,
      type: values.get(input)!.type,
    })),
    outputs,
    nodes,
    weights: Object.fromEntries(weights.map(([weight, { shape }]) => [weight, shape])),
    decisions: [],
    opsets,
    spelling: { irVersion, given, origins, unmatchedSums },
  };
}

export function constantOf(content: Onnx.ITensorProto): Value {
  return { ...infoOf(content)!, kind: 'constant', content };
}

/** A probe feeds noise to floats alone. Zeros are valid as indices and as masks. */
export function computedOf(info: TensorInfo, content?: Onnx.ITensorProto): Value {
  if (info.type === 'float32' && !content) return { ...info, kind: 'computed' };
  return {
    ...info,
    kind: 'computed',
    content: content ?? tensorProto({ ...info, data: new Uint8Array(byteSize(info)) }),
  };
}

/** The values that the steps of one node read or make, beside those of the graph. */
export function valuesOfSteps({ constants, derived, inner }: Steps): [string, Value][] {
  return [
    ...constants.map((content): [string, Value] => [content.name!, constantOf(content)]),
    ...derived.map(({ name, shape }): [string, Value] => [
      name,
      { type: 'float32', shape, kind: 'constant' },
    ]),
    ...inner.map(({ name, ...info }): [string, Value] => [name, computedOf(info)]),
  ];
}

/** What follows from sizes is known for one example alone. */
function checkBatch(graph: Graph, batch: number): void {
  const batched = batchedValues(graph);
  const takesSizes = (node: OpNode): boolean =>
    hasTrait(node, 'opaque') && operandsOf(node).some((name) => !batched.has(name));
  const name = batchMover(graph) ?? allOps(graph).find(takesSizes)?.name;
  if (name === undefined) return;
  throw new InputError(
    `The node "${name}" of ${graph.name} depends on the batch size, so cuts of the model can be priced only at a batch of 1, not ${batch}. Use a profile with a batch of 1.`,
  );
}

/**
 * Returns a function that lowers some of the graph's nodes, for this batch size unless the graph has its own. What they
 * read from the other nodes becomes an input.
 */
export function spellerOf(
  graph: Graph,
  batch: number,
): (nodes: OpNode[], outputs: string[]) => Network<'Onnx'> {
  const [shapeOf, batched, opsets] = [inferShapes(graph), batchedValues(graph), opsetsOf(graph)];
  const rows = fixedBatch(graph) ?? batch;
  if (rows > 1 && !fixedBatch(graph)) checkBatch(graph, rows);
  const typed = new Map<string, Pick<Value, 'type' | 'content'>>(
    graph.inputs.flatMap(({ name, type }) => (type && type !== 'float16' ? [[name, { type }]] : [])),
  );
  for (const node of allOps(graph)) {
    if (node.op !== 'Opaque' && node.op !== 'Sizes') continue;
    node.attributes.results.forEach((result, slot) =>
      typed.set(node.outputs[slot], { type: result.type, content: contentOf(result) }),
    );
  }
  function valueOf(name: string): Value {
    const [{ type = 'float32', content } = {}, shape] = [typed.get(name), shapeOf(name)];
    if (!batched.has(name)) return { type, shape, kind: 'constant', ...(content && { content }) };
    const info = { type, shape: rows === 1 ? shape : shape.with(0, rows * shape[0]) };
    return computedOf(
      info,
      content && product(infoOf(content)!.shape) === product(info.shape) ? content : undefined,
    );
  }
  const inputs = graph.inputs.map(({ name }) => name);
  // The runtime loses track of free dimensions in arithmetic on sizes.
  const computesSizes = allOps(graph).some(({ op }) => op === 'Sizes');
  return (sources, outputs) => {
    const values = new Map([...inputs, ...outputs].map((name) => [name, valueOf(name)]));
    const origins = new Map<string, OpNode>();
    // The runtime folds what follows from constants and sizes alone.
    const nodes = sources
      .filter((source) => batched.has(source.outputs[0]))
      .flatMap((source) => {
        for (const name of [...operandsOf(source), ...source.outputs]) values.set(name, valueOf(name));
        const steps = stepsOf(source, { opset: opsets[''], shapeOf: (name) => values.get(name)!.shape });
        for (const [name, value] of valuesOfSteps(steps)) values.set(name, value);
        return steps.nodes.filter((node) => {
          const isFolded = readsOf(node).every((name) => values.get(name)?.kind === 'constant');
          for (const name of resultsOf(node)) {
            if (isFolded && values.has(name)) values.get(name)!.kind = 'constant';
            origins.set(name, source);
          }
          return !isFolded;
        });
      });
    const isInput = (name: string): boolean => values.get(name)!.kind === 'computed' && !origins.has(name);
    const outer = sources.flatMap(operandsOf).filter((name) => values.has(name) && isInput(name));
    const fed = [...new Set([...inputs, ...outer])];
    const unmatchedSums = computesSizes
      ? new Set(nodes.flatMap((node) => (node.opType === 'Add' ? node.output! : [])))
      : undefined;
    return spelledNetwork(nodes, values, {
      name: graph.name,
      inputs: fed,
      outputs,
      opsets,
      origins,
      unmatchedSums,
    });
  };
}

/** A network that is spelled already stays as it is, at its own batch size. */
export function spelled(network: Network, batch = 1): Network<'Onnx'> {
  if (network.spelling) return network as Network<'Onnx'>;
  return spellerOf(network, batch)(network.nodes, network.outputs);
}
