/**
 * What each opset changed in the form or the meaning of an op. A change that only admits more ops, types or
 * attributes needs no rule, since the runtime refuses a model that uses them under an older opset.
 */
import { attributeOf, intOf, intsOf, makeNode, textOf, type NodeAttributes } from './nodes.js';
import { floatTensor, int64sOf, int64Tensor, onnx, type Onnx } from './proto.js';

type Node = Onnx.INodeProto;

/** Collects the nodes that go before the one that a rule returns. */
export interface Rewriter {
  /** Adds a node, and returns the name of its result. */
  add(node: Node): string;
  constant(tensor: Onnx.ITensorProto): string;
  /** Undefined for a value that is not stored in the file. */
  stored(name: string): Onnx.ITensorProto | undefined;
  scalar(value: number): string;
}

/** Its message says why a node has no form in the other opset. */
export class Inexpressible extends Error {}

type Rule = (node: Node, rewriter: Rewriter) => Node;
type Rules = Record<number, Record<string, Rule | undefined> | undefined>;

const FLOAT32_MAX = 3.4028234663852886e38;
const REDUCTIONS = 'L1 L2 LogSum LogSumExp Max Mean Min Prod SumSquare'.split(' ').map((op) => `Reduce${op}`);

function refuse(reason: string): never {
  throw new Inexpressible(reason);
}

function each(ops: string[], rule: Rule): Record<string, Rule> {
  return Object.fromEntries(ops.map((op) => [op, rule]));
}

function op(opType: string, input: string[], attributes?: NodeAttributes): Node {
  return makeNode(opType, input, [''], attributes);
}

function without(node: Node, ...names: string[]): Node {
  return { ...node, attribute: node.attribute!.filter(({ name }) => !names.includes(name!)) };
}

function withAttributes(node: Node, attributes: NodeAttributes): Node {
  const kept = without(node, ...Object.keys(attributes)).attribute!;
  return { ...node, attribute: [...kept, ...op('', [], attributes).attribute!] };
}

function floatOf(node: Node, name: string, fallback: number): number {
  return attributeOf(node, name)?.f ?? fallback;
}

/** Drops attributes that the other opset lacks, where they have the value that it assumes. */
function assuming(values: Record<string, number | string>): Rule {
  return (node) => {
    for (const [name, value] of Object.entries(values)) {
      if (!attributeOf(node, name)) continue;
      const numbers = intsOf(node, name)?.length ? intsOf(node, name)! : [intOf(node, name, 0)];
      const found = typeof value === 'string' ? [textOf(node, name)] : numbers;
      if (found.some((each) => each !== value)) refuse(`its ${name} is ${found.join()}, not ${value}`);
    }
    return without(node, ...Object.keys(values));
  };
}

function listsToInputs(...names: string[]): Rule {
  return (node, rewriter) => {
    const lists = names.map((name) => intsOf(node, name)).filter((list) => list !== undefined);
    const input = [...node.input!, ...lists.map((list) => rewriter.constant(int64Tensor(list)))];
    return { ...without(node, ...names), input };
  };
}

/** Before opset 13, these worked on all the axes from `axis` on. */
const overFlattened: Rule = (node, rewriter) => {
  const [axis, [x]] = [intOf(node, 'axis', 1), node.input!];
  if (axis === -1) return node;
  const rows = rewriter.add(op(node.opType!, [rewriter.add(op('Flatten', [x], { axis }))], { axis: 1 }));
  return op('Reshape', [rows, rewriter.add(op('Shape', [x]))]);
};

const UP_RULES: Rules = {
  9: {
    BatchNormalization: assuming({ spatial: 1 }),
    Scan: () => refuse('it scans a batch of sequences'),
    Upsample(node, rewriter) {
      const scales = attributeOf(node, 'scales')!.floats!;
      const input = [node.input![0], rewriter.constant(floatTensor([scales.length], scales))];
      return { ...without(node, 'scales'), input };
    },
  },
  10: {
    Slice: listsToInputs('starts', 'ends', 'axes'),
    TopK: (node, rewriter) =>
      listsToInputs('k')(withAttributes(node, { k: [intOf(node, 'k', 1)] }), rewriter),
    Upsample: (node) => ({ ...node, opType: 'Resize' }),
  },
  11: {
    Clip(node, rewriter) {
      const bounds = [floatOf(node, 'min', -FLOAT32_MAX), floatOf(node, 'max', FLOAT32_MAX)];
      return op('Clip', [node.input![0], ...bounds.map((bound) => rewriter.scalar(bound))]);
    },
    Pad(node, rewriter) {
      const [padded, value] = [listsToInputs('pads')(node, rewriter), floatOf(node, 'value', 0)];
      return {
        ...without(padded, 'value'),
        input: padded.input!.concat(value ? rewriter.scalar(value) : []),
      };
    },
    Resize: (node, rewriter) => ({
      ...withAttributes(node, { coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' }),
      input: node.input!.toSpliced(1, 0, rewriter.constant(floatTensor([0], []))),
    }),
    Scatter: (node) => ({ ...node, opType: 'ScatterElements' }),
  },
  12: { Dropout: (node) => without(node, 'ratio') },
  13: {
    ...each(['Squeeze', 'Unsqueeze', 'ReduceSum'], listsToInputs('axes')),
    ...each(['Softmax', 'LogSoftmax', 'Hardmax'], overFlattened),
    Split: listsToInputs('split'),
    Resize: (node) =>
      textOf(node, 'coordinate_transformation_mode') === 'tf_half_pixel_for_nn'
        ? refuse('its mode tf_half_pixel_for_nn was withdrawn')
        : node,
  },
  16: { RoiAlign: (node) => withAttributes(node, { coordinate_transformation_mode: 'output_half_pixel' }) },
};

const layerNormalization: Rule = (node, rewriter) => {
  const [[x, scale, bias], axis] = [node.input!, intOf(node, 'axis', -1)];
  if (axis >= 0) refuse('its axis is not counted from the end');
  if (node.output!.slice(1).some(Boolean)) refuse('it also gives its statistics');
  const axes = Array.from({ length: -axis }, (_, index) => axis + index);
  const add = (type: string, ...input: string[]): string => rewriter.add(op(type, input));
  const mean = (value: string): string => rewriter.add(op('ReduceMean', [value], { axes }));
  const centred = add('Sub', x, mean(x));
  const variance = mean(add('Pow', centred, rewriter.scalar(2)));
  const deviation = add('Sqrt', add('Add', variance, rewriter.scalar(floatOf(node, 'epsilon', 1e-5))));
  const scaled = op('Mul', [add('Div', centred, deviation), scale]);
  return bias ? op('Add', [rewriter.add(scaled), bias]) : scaled;
};

const DOWN_RULES: Rules = {
  14: {
    ...each(['GRU', 'LSTM', 'RNN'], assuming({ layout: 0 })),
    BatchNormalization: assuming({ training_mode: 0 }),
    Reshape(node, rewriter) {
      const shape = rewriter.stored(node.input![1]);
      const hasNoZero = shape && !int64sOf(shape).includes(0);
      return hasNoZero ? without(node, 'allowzero') : assuming({ allowzero: 0 })(node, rewriter);
    },
    HardSwish({ input }, rewriter) {
      const alpha = { name: 'alpha', type: onnx.AttributeProto.AttributeType.FLOAT, f: 1 / 6 };
      return op('Mul', [input![0], rewriter.add({ ...op('HardSigmoid', input!), attribute: [alpha] })]);
    },
  },
  15: {
    Shape(node, rewriter) {
      if (node.attribute!.length === 0) return node;
      const ends = [intOf(node, 'start', 0), intOf(node, 'end', 2 ** 31 - 1)];
      const whole = rewriter.add(op('Shape', node.input!));
      return op('Slice', [whole, ...ends.map((end) => rewriter.constant(int64Tensor([end])))]);
    },
  },
  16: {
    ...each(['ScatterElements', 'ScatterND'], assuming({ reduction: 'none' })),
    RoiAlign: (node) =>
      textOf(node, 'coordinate_transformation_mode') === 'output_half_pixel'
        ? without(node, 'coordinate_transformation_mode')
        : refuse('it shifts its regions by half a pixel'),
  },
  17: { LayerNormalization: layerNormalization },
  18: {
    ...each(REDUCTIONS, (node, rewriter) => {
      const [x, name] = node.input!;
      const axes = name ? int64sOf(rewriter.stored(name) ?? refuse('its axes are computed')) : [];
      if (axes.length === 0) return { ...assuming({ noop_with_empty_axes: 0 })(node, rewriter), input: [x] };
      return { ...withAttributes(without(node, 'noop_with_empty_axes'), { axes }), input: [x] };
    }),
    ...each(['ScatterElements', 'ScatterND'], (node) =>
      /^m(in|ax)$/.test(textOf(node, 'reduction')) ? refuse('it takes a minimum or a maximum') : node,
    ),
    Split: (node) => without(node, 'num_outputs'),
    Resize: assuming({ antialias: 0, keep_aspect_ratio_policy: 'stretch' }),
    LpPool: assuming({ ceil_mode: 0, dilations: 1 }),
    Mish: ({ input }, rewriter) =>
      op('Mul', [input![0], rewriter.add(op('Tanh', [rewriter.add(op('Softplus', input!))]))]),
  },
  19: {
    ...each(['Cast', 'CastLike', 'QuantizeLinear'], (node) => without(node, 'saturate')),
    AveragePool: assuming({ dilations: 1 }),
    Pad: (node) => (textOf(node, 'mode') === 'wrap' ? refuse('it wraps around') : node),
    Resize: (node) =>
      textOf(node, 'coordinate_transformation_mode') === 'half_pixel_symmetric'
        ? refuse('its mode is half_pixel_symmetric')
        : node,
  },
  20: {
    DFT: () => refuse('its axis is an input'),
    GridSample: (node) =>
      withAttributes(node, { mode: (textOf(node, 'mode') || 'linear').replace(/^[lc]/, 'bi$&') }),
    Gelu(node, rewriter) {
      const [x] = assuming({ approximate: 'none' })(node, rewriter).input!;
      const erf = rewriter.add(op('Erf', [rewriter.add(op('Div', [x, rewriter.scalar(Math.SQRT2)]))]));
      const doubled = rewriter.add(op('Mul', [x, rewriter.add(op('Add', [erf, rewriter.scalar(1)]))]));
      return op('Mul', [doubled, rewriter.scalar(0.5)]);
    },
  },
  21: each(['QuantizeLinear', 'DequantizeLinear'], assuming({ block_size: 0, output_dtype: 0 })),
};

/** The rule that takes a node from opset `from` to the next one up or down. */
export function ruleFor({ opType }: Node, from: number, step: 1 | -1): Rule | undefined {
  const rules = step > 0 ? UP_RULES[from + 1] : DOWN_RULES[from];
  return rules && Object.hasOwn(rules, opType!) ? rules[opType!] : undefined;
}
