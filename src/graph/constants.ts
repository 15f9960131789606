/**
 * A layer whose inputs are all cut gives its bias: one number for each channel, wherever and whatever the image.
 * These rules say which ops keep such a value that simple, and what they make of it.
 */
import { product, sum } from '../support/numbers.js';
import type { Op, OpNode, Shape } from './ir.js';
import { pointwiseRule } from './ops.js';

/** Takes one number a channel for each value, and each weight as it is stored. */
export type Evaluate = (inputs: Float32Array[]) => Float32Array;

export interface Setting {
  inputs: Shape[];
  output: Shape;
  isStored(slot: number): boolean;
}

type Rule<O extends Op> = (node: OpNode<O>, setting: Setting) => Evaluate | undefined;

function byChannel({ output }: Setting, value: (channel: number) => number): Float32Array {
  return new Float32Array(output[1]).map((_, channel) => value(channel));
}

/** Zero padding makes the border differ from the middle. */
function isPadded({ attributes }: OpNode<'Conv' | 'AveragePool' | 'Pad'>): boolean {
  return attributes.pads.some((pad) => pad > 0);
}

const unchanged =
  (): Evaluate =>
  ([x]) =>
    x;

function layer(setting: Setting): Evaluate {
  const [[, width], [count, reads, ...window]] = setting.inputs;
  const taps = product(window);
  return ([x, weight, bias]) =>
    byChannel(setting, (channel) => {
      const first = reads && reads * Math.floor((channel * (width / reads)) / count);
      const row = weight.subarray(channel * reads * taps, (channel + 1) * reads * taps);
      return row.reduce((total, w, at) => total + w * x[first + Math.floor(at / taps)], bias?.[channel] ?? 0);
    });
}

function pointwise(node: OpNode, setting: Setting): Evaluate | undefined {
  if (setting.inputs.some((shape, slot) => setting.isStored(slot) && product(shape) > shape[1]))
    return undefined;
  const rule = pointwiseRule(node)!;
  return (inputs) => byChannel(setting, (channel) => rule(...inputs.map((x) => x[channel % x.length])));
}

const RULES: { [O in Op]: Rule<O> } = {
  Conv: (node, setting) => (isPadded(node) && setting.inputs[0][1] > 0 ? undefined : layer(setting)),
  XD: () => undefined,
  Gemm: (_, setting) => layer(setting),
  MatMul: () => undefined,
  BatchNormalization:
    ({ attributes: { epsilon } }) =>
    ([x, scale, offset, mean, variance]) =>
      x.map((value, c) => ((value - mean[c]) * scale[c]) / Math.sqrt(variance[c] + epsilon) + offset[c]),
  Relu: pointwise,
  Clip: pointwise,
  Sigmoid: pointwise,
  HardSigmoid: pointwise,
  HardSwish: pointwise,
  LeakyRelu: pointwise,
  Tanh: pointwise,
  Erf: pointwise,
  Add: pointwise,
  Sub: pointwise,
  Mul: pointwise,
  Div: pointwise,
  PRelu: pointwise,
  Softmax: ({ attributes: { axis } }, setting) => {
    if (axis !== 1) return () => byChannel(setting, () => 1 / setting.output[axis]);
    return ([x]) => {
      const top = x.reduce((most, value) => Math.max(most, value));
      const powers = Array.from(x, (value) => Math.exp(value - top));
      const total = sum(powers);
      return Float32Array.from(powers, (power) => power / total);
    };
  },
  LogSoftmax: () => undefined,
  Concat: ({ attributes: { axis = 1 } }) =>
    axis === 1 ? (inputs) => Float32Array.from(inputs.flatMap((x) => [...x])) : undefined,
  MaxPool: unchanged,
  AveragePool(node) {
    const { ceil_mode, count_include_pad } = node.attributes;
    return count_include_pad !== 0 && (isPadded(node) || ceil_mode) ? undefined : unchanged();
  },
  GlobalAveragePool: unchanged,
  Flatten: (_, setting) => {
    const extent = product(setting.inputs[0].slice(2));
    return ([x]) => byChannel(setting, (feature) => x[Math.floor(feature / extent)]);
  },
  Reshape: ({ attributes }) => (attributes.shape[1] === 0 ? unchanged() : undefined),
  Transpose: ({ attributes }) => (attributes.perm[1] === 1 ? unchanged() : undefined),
  Slice: ({ attributes: { axis, start, step } }, setting) =>
    axis === 1 ? ([x]) => byChannel(setting, (channel) => x[start + channel * step]) : unchanged(),
  Pad: (node) => (isPadded(node) ? undefined : unchanged()),
  Resize: unchanged,
};

/** How to find a node's result from inputs that are constant or empty. Undefined if it would vary with position. */
export function constantRule<O extends Op>(node: OpNode<O>, setting: Setting): Evaluate | undefined {
  return RULES[node.op](node, setting);
}
