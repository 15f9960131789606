import { foldBatchNorm } from '../graph/fold.js';
import type { Attributes, Model, Op, OpNode, Shape, Weights } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { broadcastConstants } from '../graph/weights.js';
import { bytesOf } from '../support/safetensors.js';
import { makeNode, type NodeAttributes } from './nodes.js';
import { FLOAT, floatTensor, int64Tensor, onnx, type Onnx } from './proto.js';
import { transposedMatrix, type Steps } from './steps.js';
import { xdSteps } from './xd.js';

/** The oldest opset with the current forms of the ops here, so that older runtimes load the file too. */
export const OPSET = 13;
const HARD_SWISH_OPSET = 14;
export const IR_VERSION = 7;
const SMALLEST_NORMAL = 2 ** -126;

const { FLOAT: FLOAT_ATTRIBUTE } = onnx.AttributeProto.AttributeType;

interface OnnxForm {
  attributes?: NodeAttributes;
  floats?: Record<string, number>;
  /** Constants that ONNX takes as further inputs. One that is undefined is left out. */
  operands?: Record<string, Onnx.ITensorProto | undefined>;
  /** ONNX multiplies along the last axis by a transposed matrix, and along the one before by a matrix in front. */
  matrix?: 'transposed' | 'first';
}

const plain = (): OnnxForm => ({});
const scalar = (value: number): Onnx.ITensorProto => floatTensor([], [value]);

/** Those that are one node of ONNX. */
type SingleOp = Exclude<Op, 'XD'>;

const FORMS: { [O in SingleOp]: (attributes: Attributes<O>, inputs: Shape[]) => OnnxForm } = {
  Conv: (window, [, filter]) => ({ attributes: { ...window, kernel_shape: filter.slice(2) } }),
  Gemm: () => ({ attributes: { transB: 1 } }),
  MatMul: ({ axis }, [x]) => ({ matrix: axis === x.length - 1 ? 'transposed' : 'first' }),
  BatchNormalization: (floats) => ({ floats }),
  Relu: plain,
  Clip: ({ min, max }) => ({ operands: { min: scalar(min), max: scalar(max) } }),
  Sigmoid: plain,
  HardSigmoid: (floats) => ({ floats }),
  HardSwish: plain,
  LeakyRelu: (floats) => ({ floats }),
  Tanh: plain,
  Erf: plain,
  Add: plain,
  Sub: plain,
  Mul: plain,
  Div: plain,
  PRelu: plain,
  Softmax: (attributes) => ({ attributes }),
  LogSoftmax: (attributes) => ({ attributes }),
  Concat: ({ axis = 1 }) => ({ attributes: { axis } }),
  MaxPool: (attributes) => ({ attributes }),
  AveragePool: ({ count_include_pad = 1, ...window }) => ({ attributes: { ...window, count_include_pad } }),
  GlobalAveragePool: plain,
  Flatten: () => ({ attributes: { axis: 1 } }),
  Reshape: ({ shape }) => ({ operands: { shape: int64Tensor(shape) } }),
  Transpose: (attributes) => ({ attributes }),
  Slice({ start, end, axis, step }) {
    const lists = Object.entries({ start, end, axis, ...(step > 1 && { step }) });
    return { operands: Object.fromEntries(lists.map(([label, value]) => [label, int64Tensor([value])])) };
  },
  Pad({ pads, value }) {
    const all = [0, 0, ...pads.toSpliced(pads.length / 2, 0, 0, 0)];
    return { attributes: { mode: 'constant' }, operands: { pads: int64Tensor(all), value: scalar(value) } };
  },
  Resize: ({ scales, ...attributes }) => ({
    attributes,
    operands: { roi: undefined, scales: floatTensor([2 + scales.length], [1, 1, ...scales]) },
  }),
};

export function opsetOf(nodes: OpNode[]): number {
  return nodes.some(({ op }) => op === 'HardSwish') ? HARD_SWISH_OPSET : OPSET;
}

function formOf<O extends SingleOp>(node: OpNode<O>, inputs: Shape[]): OnnxForm {
  return FORMS[node.op](node.attributes, inputs);
}

function tensor(name: string, shape: Shape, values: Float32Array): Onnx.ITensorProto {
  return { name, dims: [...shape], dataType: FLOAT, rawData: bytesOf(values) };
}

function valueInfo(
  name: string,
  shape: Shape,
  declared: (number | string)[] = ['batch'],
): Onnx.IValueInfoProto {
  const dim = shape.map((size, axis) => {
    const stated = declared[axis];
    if (typeof stated === 'string') return stated ? { dimParam: stated } : {};
    return { dimValue: axis === 0 ? stated : size };
  });
  return { name, type: { tensorType: { elemType: FLOAT, shape: { dim } } } };
}

/** An op in ONNX's form. */
export function stepsOf(source: OpNode, inputs: Shape[]): Steps {
  if (source.op === 'XD') return xdSteps(source, inputs);
  const { attributes, floats = {}, operands = {}, matrix } = formOf(source, inputs);
  const derived: Steps['derived'] = [];
  if (matrix === 'transposed') {
    const [name, shape] = [source.inputs[1], inputs[1]];
    const from = (weights: Weights): Float32Array => transposedMatrix(weights.get(name)!, shape[0]);
    derived.push({ name: `${name}.transposed`, shape: shape.toReversed(), from });
  }
  const own =
    matrix === 'first'
      ? source.inputs.toReversed()
      : source.inputs.toSpliced(1, derived.length, ...derived.map(({ name }) => name));
  const named = Object.entries(operands).map(
    ([label, content]) => content && { ...content, name: `${source.outputs[0]}.${label}` },
  );
  const constants = named.filter((content) => content !== undefined);
  const names = [...own, ...named.map((content) => content?.name ?? '')];
  const node = makeNode(source.op, names, source.outputs, attributes);
  node.attribute!.push(...Object.entries(floats).map(([name, f]) => ({ name, type: FLOAT_ATTRIBUTE, f })));
  return { nodes: [{ ...node, name: source.name }], constants, derived, inner: [] };
}

/** Writes a model node for node, with a free batch dimension unless its signature says otherwise. */
export function encodeOnnx({ graph, weights }: Model): Uint8Array {
  const shapeOf = inferShapes(graph);
  const broadcast = broadcastConstants(graph);
  const declare = (name: string): Onnx.IValueInfoProto =>
    valueInfo(name, shapeOf(name), graph.signature?.[name]);
  const steps = graph.nodes.map((source) => stepsOf(source, source.inputs.map(shapeOf)));
  const node = steps.flatMap(({ nodes }) => nodes);
  const derived = new Map(steps.flatMap((each) => each.derived).map((each) => [each.name, each]));
  const replaced = new Set(graph.nodes.flatMap(({ inputs }) => inputs));
  for (const name of node.flatMap(({ input }) => input!)) replaced.delete(name);
  const stored = Object.entries(graph.weights).flatMap(([name, shape]) => {
    if (replaced.has(name)) return [];
    const values = weights.get(name)!;
    // Runtimes fuse a single number only where it has no axes.
    return tensor(name, broadcast.has(name) && values.length === 1 ? [] : shape, values);
  });
  const initializer = [
    ...stored,
    ...[...derived.values()].map(({ name, shape, from }) => tensor(name, shape, from(weights))),
    ...steps.flatMap(({ constants }) => constants),
  ];
  return onnx.ModelProto.encode({
    irVersion: IR_VERSION,
    producerName: 'trimtab',
    opsetImport: [{ domain: '', version: opsetOf(graph.nodes) }],
    metadataProps: Object.entries(graph.metadata ?? {}).map(([key, value]) => ({ key, value })),
    graph: {
      name: graph.name,
      node,
      initializer,
      input: graph.inputs.map(({ name }) => declare(name)),
      output: graph.outputs.map(declare),
    },
  }).finish();
}

/** Writes a model for deployment: batch norm folded, and denormal weights, which slow CPUs down, set to 0. */
export function exportOnnx(model: Model): Uint8Array {
  const { graph, weights } = foldBatchNorm(model);
  for (const [name, values] of weights) {
    weights.set(
      name,
      values.map((value) => (Math.abs(value) < SMALLEST_NORMAL ? 0 : value)),
    );
  }
  return encodeOnnx({ graph, weights });
}
