/** Flows that come from no file: those of graphs, and those written by hand for single kernels. */
import { batchedValues, batchMover } from '../graph/batch.js';
import { allOps, fixedBatch, type Graph, type OpNode, type Shape } from '../graph/ir.js';
import { hasTrait, operandsOf } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { contentOf } from './embed.js';
import { headerOf, type Flow, type Value } from './flow.js';
import { makeNode, readsOf, resultsOf, type NodeAttributes } from './nodes.js';
import { irVersionFor } from './opset.js';
import { floatTensor, infoOf, tensorProto, type Onnx } from './proto.js';
import { opsetsOf, stepsOf, type Steps } from './steps.js';
import { byteSize, type TensorInfo } from './types.js';

function constantOf(content: Onnx.ITensorProto): Value {
  return { ...infoOf(content)!, kind: 'constant', content };
}

/** A probe feeds noise to floats alone. Zeros are valid as indices and as masks. */
function computedOf(info: TensorInfo, content?: Onnx.ITensorProto): Value {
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

/** Returns a function that makes a flow of some of the graph's nodes, for this batch size unless it has its own. */
export function flowsOf(graph: Graph, batch: number): (nodes: OpNode[], outputs: string[]) => Flow {
  const [shapeOf, batched, opsets] = [inferShapes(graph), batchedValues(graph), opsetsOf(graph)];
  const header = headerOf(irVersionFor(opsets['']), opsets);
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
    return { name: graph.name, header, nodes, values, inputs, outputs, origins };
  };
}

export interface Sketched {
  name: string;
  shape: Shape;
}

export interface Window {
  kernel?: number;
  stride?: number;
  /** On every side. The default keeps the size at stride 1. */
  pad?: number;
  dilation?: number;
}

/** The first opset with `HardSwish`. */
const SKETCH_OPSET = 14;

function slid(x: Sketched, channels: number, window: Window): { shape: Shape; attributes: NodeAttributes } {
  const { kernel = 1, stride = 1, dilation = 1, pad = dilation * ((kernel - 1) >> 1) } = window;
  const extent = x.shape
    .slice(2)
    .map((size) => Math.floor((size + 2 * pad - dilation * (kernel - 1) - 1) / stride) + 1);
  const attributes = {
    kernel_shape: [kernel, kernel],
    strides: [stride, stride],
    pads: [pad, pad, pad, pad],
  };
  return {
    shape: [x.shape[0], channels, ...extent],
    attributes: dilation > 1 ? { ...attributes, dilations: [dilation, dilation] } : attributes,
  };
}

/** Writes a flow of float32 values. The caller states the shape of whatever does not keep that of its first input. */
export class Sketch {
  private readonly values = new Map<string, Value>();
  private readonly nodes: Onnx.INodeProto[] = [];
  private readonly inputs: string[] = [];

  private add(value: Value): Sketched {
    const name = `v${this.values.size}`;
    this.values.set(name, value);
    return { name, shape: value.shape };
  }

  input(shape: Shape): Sketched {
    const value = this.add({ type: 'float32', shape, kind: 'computed' });
    this.inputs.push(value.name);
    return value;
  }

  weight(...shape: number[]): Sketched {
    return this.add({ type: 'float32', shape, kind: 'constant' });
  }

  constant(content: Onnx.ITensorProto): Sketched {
    return this.add(constantOf(content));
  }

  /** An input that is undefined is left out. */
  op(
    op: string,
    inputs: (Sketched | undefined)[],
    shape = inputs[0]!.shape,
    attributes: NodeAttributes = {},
  ): Sketched {
    return this.split(op, inputs, [shape], attributes)[0];
  }

  /** An op with several outputs. */
  split(
    op: string,
    inputs: (Sketched | undefined)[],
    shapes: Shape[],
    attributes: NodeAttributes,
  ): Sketched[] {
    const outputs = shapes.map((shape) => this.add({ type: 'float32', shape, kind: 'computed' }));
    const names = (values: typeof inputs): string[] => values.map((value) => value?.name ?? '');
    this.nodes.push(makeNode(op, names(inputs), names(outputs), attributes));
    return outputs;
  }

  conv(x: Sketched, channels: number, { group = 1, ...window }: Window & { group?: number } = {}): Sketched {
    const { kernel = 1 } = window;
    const { shape, attributes } = slid(x, channels, window);
    const filter = this.weight(channels, x.shape[1] / group, kernel, kernel);
    return this.op('Conv', [x, filter, this.weight(channels)], shape, { ...attributes, group });
  }

  pool(op: 'MaxPool' | 'AveragePool', x: Sketched, window: Window): Sketched {
    const { shape, attributes } = slid(x, x.shape[1], window);
    return this.op(op, [x], shape, attributes);
  }

  globalPool(x: Sketched): Sketched {
    return this.op('GlobalAveragePool', [x], [x.shape[0], x.shape[1], 1, 1]);
  }

  flatten(x: Sketched): Sketched {
    return this.op('Flatten', [x], [x.shape[0], product(x.shape.slice(1))]);
  }

  linear(x: Sketched, features: number): Sketched {
    const inputs = [x, this.weight(features, x.shape[1]), this.weight(features)];
    return this.op('Gemm', inputs, [x.shape[0], features], { transB: 1 });
  }

  relu6(x: Sketched): Sketched {
    return this.op('Clip', [x, ...[0, 6].map((bound) => this.constant(floatTensor([], [bound])))]);
  }

  flow(name: string, ...outputs: Sketched[]): Flow {
    const { nodes, values, inputs } = this;
    const header = headerOf(irVersionFor(SKETCH_OPSET), { '': SKETCH_OPSET });
    return { name, header, nodes, values, inputs, outputs: outputs.map((output) => output.name) };
  }
}
