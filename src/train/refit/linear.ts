/** A layer as one matrix product: a row for each position of its result, and a column for each value that it reads there. */
import type { Padding } from '../../data/padding.js';
import { batchedValues } from '../../graph/batch.js';
import { countReaders, type Network, type OpNode, type Weights } from '../../graph/ir.js';
import { channelAxis } from '../../graph/ops.js';
import { inferShapes } from '../../graph/shapes.js';
import { cached } from '../../support/cached.js';
import { product, range } from '../../support/numbers.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { scheduleOf } from '../forward.js';
import { withLast, type Order } from '../orders.js';

/** Above this, a layer's Gram matrix and its factors would not fit beside the model. */
const MOST_COLUMNS = 8192;

export interface Layer {
  node: OpNode<'Conv' | 'ConvTranspose' | 'Gemm'>;
  /** The order of axes, for its input and its result, that has the channels last. */
  order: Order;
  /** A grouped convolution is this many products. The other sizes are those of each. */
  parts: number;
  channels: number;
  taps: number;
  outputs: number;
  /** The channels of each tap in turn, and then a column of ones if it has a bias. */
  columns: number;
  bias?: string;
  /** Of one example's result. */
  positions: number;
}

/** The layers that least squares can fit, in the order in which they run. A weight that is shared stays as it is. */
export const layersOf = cached((graph: Network): Layer[] => {
  const [shapeOf, readers] = [inferShapes(graph), countReaders(graph)];
  return scheduleOf(graph).nodes.flatMap((node): Layer[] => {
    if (node.op !== 'Conv' && node.op !== 'ConvTranspose' && node.op !== 'Gemm') return [];
    const [x, weight, offset] = node.inputs;
    const [[outputs, channels, ...window], shape] = [graph.weights[weight], shapeOf(node.outputs[0])];
    const [parts, taps] = [node.op === 'Gemm' ? 1 : node.attributes.group, product(window)];
    const bias = readers.get(offset) === 1 ? offset : undefined;
    const columns = channels * taps + Number(bias !== undefined);
    const isDepthwise = parts > 1 && channels === 1;
    if (isDepthwise || columns > MOST_COLUMNS || readers.get(weight) !== 1 || !batchedValues(graph).has(x))
      return [];
    const [order, positions] = [withLast(range(shape.length), channelAxis(node)), product(shape) / outputs];
    return [{ node, order, parts, channels, taps, outputs: outputs / parts, columns, bias, positions }];
  });
});

/** Whether a row of a batch is no padding. */
export function counts({ positions }: Layer, { padding }: { padding?: Padding }, row: number): boolean {
  return padding?.length !== positions || padding.isToken[row] === 1;
}

/** By position of the result and tap: the position of the input that it reads, or -1 for a zero. */
export function sourcesOf(graph: Network, { node, positions }: Layer): Int32Array {
  if (node.op === 'Gemm') return new Int32Array(positions).map((_, at) => at);
  const { strides, pads, dilations } = node.attributes;
  const [from, window, to] = [...node.inputs.slice(0, 2), node.outputs[0]].map((name) =>
    inferShapes(graph)(name).slice(2),
  );
  const along = (axis: number): number[][] =>
    range(to[axis]).map((at) =>
      range(window[axis]).map((tap) => {
        const reach = tap * dilations[axis] - pads[axis];
        const source = node.op === 'Conv' ? at * strides[axis] + reach : (at - reach) / strides[axis];
        return Number.isInteger(source) && source >= 0 && source < from[axis] ? source : -1;
      }),
    );
  const [rows, columns] = [to.length === 2 ? along(0) : [[0]], along(to.length - 1)];
  const [height, width] = [product(from.slice(0, -1)), from.at(-1)!];
  const sources = new Int32Array(positions * product(window));
  let at = 0;
  for (let image = 0; image < positions / product(to); image++)
    for (const ys of rows)
      for (const xs of columns)
        for (const y of ys)
          for (const x of xs) sources[at++] = y < 0 || x < 0 ? -1 : (image * height + y) * width + x;
  return sources;
}

/** Some `rows` of one part, from the layer's input `x` for `count` examples, with the channels last. */
export function rowsOf(
  { parts, channels, taps, columns, bias, positions }: Layer,
  sources: Int32Array,
  { x, count }: { x: Float32Array; count: number },
  part: number,
  rows: number[],
): StoredTensor {
  const values = new Float32Array(rows.length * columns);
  rows.forEach((row, at) => {
    const start = (Math.floor(row / positions) * x.length) / count + part * channels;
    for (let tap = 0; tap < taps; tap++) {
      const source = sources[(row % positions) * taps + tap];
      const from = start + source * parts * channels;
      if (source >= 0) values.set(x.subarray(from, from + channels), at * columns + tap * channels);
    }
    if (bias) values[(at + 1) * columns - 1] = 1;
  });
  return { shape: [rows.length, columns], values };
}

/** Visits each weight and bias of a part, with its place in the matrix of columns by outputs. */
function eachValue(
  { node, channels, taps, outputs, columns, bias }: Layer,
  part: number,
  weights: Weights,
  visit: (values: Float32Array, at: number, place: number) => void,
): void {
  const filter = weights.get(node.inputs[1])!;
  for (let output = 0, at = part * outputs * channels * taps; output < outputs; output++) {
    for (let channel = 0; channel < channels; channel++)
      for (let tap = 0; tap < taps; tap++) visit(filter, at++, (tap * channels + channel) * outputs + output);
    if (bias) visit(weights.get(bias)!, part * outputs + output, (columns - 1) * outputs + output);
  }
}

export function matrixOf(layer: Layer, part: number, weights: Weights): StoredTensor {
  const matrix = new Float32Array(layer.columns * layer.outputs);
  eachValue(layer, part, weights, (values, at, place) => (matrix[place] = values[at]));
  return { shape: [layer.columns, layer.outputs], values: matrix };
}

/** Adds to the matrix of a part, in place. */
export function addToMatrix(layer: Layer, part: number, weights: Weights, change: Float32Array): void {
  eachValue(layer, part, weights, (values, at, place) => (values[at] += change[place]));
}

/** Copies of the layer's own weights. */
export function ownWeights({ node, bias }: Layer, weights: Weights): Weights {
  return new Map([node.inputs[1], ...(bias ? [bias] : [])].map((name) => [name, weights.get(name)!.slice()]));
}
