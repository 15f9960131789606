/** Values for a model's inputs that are valid for the ops they feed: indices in range, divisors that are not 0. */
import { product, range, toHalf } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { inExecutionOrder, intOf, intsOf, opOf, subgraphsOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { byteSize, typeOfCode, type ElementType, type Feed } from './types.js';

/** The shape of a value, as far as it is known without running the model. */
export type KnownShape = (name: string) => readonly (number | undefined)[] | undefined;

interface Use {
  node: Onnx.INodeProto;
  /** The shapes of the node's first input and first output, and the number of values wanted. */
  data: readonly (number | undefined)[];
  result: readonly (number | undefined)[];
  count: number;
}

/** Indices below a bound, or the very values. */
type Demand = { below: number } | number[];

const indexInto =
  (axis: number) =>
  ({ node, data }: Use): Demand => ({ below: data.at(intOf(node, 'axis', axis)) ?? 1 });
const indexAnywhere = ({ data }: Use): Demand => ({ below: Math.min(...data.map((size) => size ?? 1)) });
const all = (value: number) => (): Demand => [value];
const firstAxes = ({ count }: Use): Demand => range(count);
const known = (shape: Use['data'], count: number): number[] | undefined =>
  shape.length === count && shape.every((size) => size !== undefined) ? [...shape] : undefined;
const sameSizes = ({ data, result, count }: Use): Demand =>
  known(result, count) ?? data.slice(-count).map((size) => size ?? 1);
const wholeSequence = ({ node, data }: Use): Demand => [data[intOf(node, 'layout', 0)] ?? 1];
const evenParts = ({ node, data, count }: Use): Demand => {
  const size = data.at(intOf(node, 'axis', 0)) ?? count;
  return range(count).map((part) => Math.floor((size + part) / count));
};

/** The least that the op accepts. */
function unpooledSizes({ node, data }: Use): Demand {
  const [kernel, strides] = ['kernel_shape', 'strides'].map((name) => intsOf(node, name));
  return data.map((size = 1, axis) =>
    axis < 2 ? size : (size - 1) * (strides?.[axis - 2] ?? 1) + (kernel?.[axis - 2] ?? 1),
  );
}

/** By op and input slot. Any other integer is 1, which suits masks, divisors, counts, steps and repeats. */
const DEMANDS: Record<string, Record<number, (use: Use) => Demand>> = {
  Gather: { 1: indexInto(0) },
  GatherElements: { 1: indexInto(0) },
  Scatter: { 1: indexInto(0) },
  ScatterElements: { 1: indexInto(0) },
  GatherND: { 1: indexAnywhere },
  ScatterND: { 1: indexAnywhere },
  NegativeLogLikelihoodLoss: { 1: indexInto(1) },
  SoftmaxCrossEntropyLoss: { 1: indexInto(1) },
  'ai.onnx.ml.ArrayFeatureExtractor': { 1: indexInto(-1) },
  RoiAlign: { 2: all(0) },
  SequenceAt: { 1: all(0) },
  SequenceErase: { 1: all(0) },
  SequenceInsert: { 2: all(0) },
  MaxUnpool: { 1: all(0), 2: unpooledSizes },
  OneHot: { 0: all(0), 1: ({ node, result }) => [result.at(intOf(node, 'axis', -1)) ?? 2] },
  Reshape: {
    1: ({ result, count }) => known(result, count) ?? range(count).map((axis) => (axis < count - 1 ? 1 : -1)),
  },
  Resize: { 1: all(1), 2: all(1), 3: sameSizes },
  Upsample: { 1: all(1) },
  Slice: { 1: all(0), 2: all(2 ** 31 - 1), 3: firstAxes },
  Pad: { 1: all(0), 3: firstAxes },
  Range: { 0: all(0), 2: all(1) },
  CumSum: { 1: all(0) },
  Unsqueeze: { 1: firstAxes },
  Squeeze: { 1: ({ data }) => range(data.length).filter((axis) => data[axis] === 1) },
  Split: { 1: evenParts },
  SplitToSequence: { 1: evenParts },
  LSTM: { 4: wholeSequence },
  GRU: { 4: wholeSequence },
  RNN: { 4: wholeSequence },
};

/** Ops whose output holds values of their first input. */
const CARRIERS = new Set(
  'Identity Cast Reshape Flatten Squeeze Unsqueeze Transpose Expand Tile Slice Split Gather Concat'.split(
    ' ',
  ),
);

function allNodes(graph: Onnx.IGraphProto): Onnx.INodeProto[] {
  return inExecutionOrder(graph.node!).flatMap((node) => [node, ...subgraphsOf(node).flatMap(allNodes)]);
}

/** Follows an input to the ops that use its values. */
function demandsOn(
  input: Feed,
  nodes: Onnx.INodeProto[],
  shapeOf: KnownShape,
): { demands: Demand[]; isWhole: boolean } {
  const carried = new Set([input.name]);
  const demands: Demand[] = [];
  let isWhole = !input.type.startsWith('float');
  for (const node of nodes) {
    const op = opOf(node);
    node.input!.forEach((name, slot) => {
      if (!carried.has(name)) return;
      const rule =
        op.startsWith('Reduce') && slot === 1 ? firstAxes : Object.hasOwn(DEMANDS, op) && DEMANDS[op][slot];
      const [data = [], result = []] = [node.input![0], node.output![0]].map(shapeOf);
      if (rule) demands.push(rule({ node, data, result, count: product(input.shape) }));
      if (CARRIERS.has(op) && (slot === 0 || op === 'Concat'))
        node.output!.forEach((output) => carried.add(output));
      if (op === 'Cast') isWhole ||= /^u?int(32|64)/.test(typeOfCode(intOf(node, 'to', 0)) ?? '');
    });
  }
  return { demands, isWhole };
}

type Writer = (view: DataView, index: number, value: number) => void;
const int8: Writer = (view, index, value) => view.setInt8(index, value);
const int16: Writer = (view, index, value) => view.setInt16(2 * index, value, true);
const int32: Writer = (view, index, value) => view.setInt32(4 * index, value, true);
const int64: Writer = (view, index, value) => view.setBigInt64(8 * index, BigInt(value), true);
const int4: Writer = (view, index, value) => int8(view, index >> 1, (value & 7) * 0x11);

const WRITERS: Record<Exclude<ElementType, 'string'>, Writer> = {
  float16: (view, index, value) => int16(view, index, toHalf(value)),
  float32: (view, index, value) => view.setFloat32(4 * index, value, true),
  float64: (view, index, value) => view.setFloat64(8 * index, value, true),
  ...{ int4, int8, int16, int32, int64 },
  ...{ bool: int8, uint4: int4, uint8: int8, uint16: int16, uint32: int32, uint64: int64 },
};

function generator(input: Feed, demands: Demand[], isWhole: boolean): (index: number) => number {
  const random = new Random('feed', input.name);
  const exact = demands.find((demand) => Array.isArray(demand));
  if (exact) return (index) => exact[index % exact.length] ?? 0;
  if (demands.length > 0) {
    const below = Math.min(...demands.map((demand) => (demand as { below: number }).below));
    return () => random.below(below);
  }
  // Bytes in bulk are pixels or quantised values.
  if (input.type.endsWith('int8') && product(input.shape) > 1) return () => 1 + random.below(127);
  return isWhole ? () => 1 : () => 0.01 + 0.98 * random.uniform();
}

export function withValidValues(inputs: Feed[], graph: Onnx.IGraphProto, shapeOf: KnownShape): Feed[] {
  const nodes = allNodes(graph);
  return inputs.map((input) => {
    if (input.data) return input;
    const count = product(input.shape);
    if (input.type === 'string') return { ...input, data: range(count).map((index) => String(index % 10)) };
    const { demands, isWhole } = demandsOn(input, nodes, shapeOf);
    if (input.type === 'float32' && demands.length === 0 && !isWhole) return input;
    const [data, next] = [new Uint8Array(byteSize(input)), generator(input, demands, isWhole)];
    const view = new DataView(data.buffer);
    for (let index = 0; index < count; index++) WRITERS[input.type](view, index, next(index));
    return { ...input, data };
  });
}
