/** Small models of each op and variant that can be imported, as other exporters write them. */
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { floats, input, ints, node } from './onnx-models.js';

const { FLOAT, FLOATS } = onnx.AttributeProto.AttributeType;

export function signed(...shape: number[]) {
  return floatTensor(shape, new Random('signed', shape.join()).floats(product(shape), -1, 1));
}

function withFloats(made, values) {
  for (const [name, value] of Object.entries(values)) {
    made.attribute.push(
      Array.isArray(value) ? { name, type: FLOATS, floats: value } : { name, type: FLOAT, f: value },
    );
  }
  return made;
}

/** `ops` is what the import is to consist of, where that is not the ops of the file. */
export const IMPORTABLE = [];

function add(name, dims, nodes, weights = {}, more = {}) {
  const parsed = [nodes].flat().map((each) => (typeof each === 'string' ? node(each) : each));
  IMPORTABLE.push({ name, inputs: [input('x', dims)], nodes: parsed, weights, ...more });
}

const [IMAGE, SEQUENCE, ROWS] = [
  ['n', 6, 5, 8],
  ['n', 6, 11],
  ['n', 6],
];

for (const op of ['Sigmoid', 'HardSigmoid', 'HardSwish', 'LeakyRelu', 'Tanh', 'Erf']) {
  add(op, SEQUENCE, ['Mul x k > a', `${op} a > y`], { k: floatTensor([], [5]) }, { opset: 14 });
}
add('HardSigmoid of another slope', ROWS, withFloats(node('HardSigmoid x > y'), { alpha: 0.9, beta: 0.4 }));
add('Clip by attributes', IMAGE, withFloats(node('Clip x > y'), { max: 0.3 }), {}, { opset: 7 });
add('PRelu', IMAGE, 'PRelu x s > y', { s: signed(6, 1, 1) });
for (const shape of [[], [8], [6, 1, 1], [5, 1], [1, 6, 5, 8]]) {
  const nodes = ['Sub k x > a', 'Div a k > b', 'Mul k b > c', 'Add c k > y'];
  add(`arithmetic with a constant of shape [${shape}]`, IMAGE, nodes, { k: floats(...shape) });
}
add('arithmetic at rank 2', ROWS, ['Mul x k > a', 'Sub a x > y'], { k: floats(6) });
add('arithmetic at rank 5', ['n', 2, 3, 4, 5], 'Mul x k > y', { k: floats(3, 1, 5) });
add('a constant that grows its operand', ['n', 1, 7], 'Mul x k > y', { k: floats(3, 1) });
for (const dims of [IMAGE, SEQUENCE]) {
  add(`squeeze-excite at rank ${dims.length}`, dims, [
    'GlobalAveragePool x > a',
    'Sigmoid a > b',
    'Mul b x > y',
  ]);
}
add('Sum', IMAGE, ['Tanh x > a', 'Sum k x a > y'], { k: floats(8) }, { ops: 'Tanh Add Add' });

add(
  '1-D layers',
  SEQUENCE,
  [
    node('Conv x w b > a', { strides: [2], pads: [3, 1], dilations: [2], group: 2 }),
    'BatchNormalization a s b b s > c',
    'Relu c > d',
    node('Conv d v > y', { strides: [2], pads: [1, 1], group: 4 }),
  ],
  { w: signed(4, 3, 3), b: floats(4), s: floats(4), v: signed(8, 1, 3) },
);
for (const auto_pad of ['SAME_UPPER', 'SAME_LOWER', 'VALID']) {
  const window = { auto_pad, strides: [2, 2] };
  const nodes = [node('Conv x w > a', window), node('MaxPool a > y', { ...window, kernel_shape: [2, 2] })];
  add(`auto_pad ${auto_pad}`, IMAGE, nodes, { w: signed(4, 6, 2, 3) });
}
add(
  'a bias in a node of its own',
  IMAGE,
  ['Conv x w > a', 'Add b a > c', 'Add c b > d', 'Relu d > y'],
  { w: signed(4, 6, 1, 1), b: signed(4, 1, 1) },
  { ops: 'Conv Relu' },
);
add(
  'an offset on a result that others read',
  IMAGE,
  ['Conv x w > a', 'Cast a > c', 'Add c b > d', 'Mul d a > y'].map((text) =>
    node(text, text.startsWith('Cast') ? { to: 1 } : {}),
  ),
  { w: signed(4, 6, 1, 1), b: signed(4, 1, 1) },
  { ops: 'Conv Add Mul' },
);
add(
  'MatMul and Add',
  ROWS,
  ['MatMul x w > a', 'Add a b > y'],
  { w: signed(6, 4), b: signed(4) },
  { ops: 'Gemm' },
);
add('a scaled Gemm', ROWS, withFloats(node('Gemm x w b > y'), { alpha: 0.5, beta: 2 }), {
  w: signed(6, 4),
  b: signed(1),
});
add(
  'a weight that two layers share',
  ROWS,
  ['MatMul x w > a', 'MatMul a w > y'],
  { w: signed(6, 6) },
  { ops: 'Gemm Gemm' },
);
for (const irVersion of [3, 8]) {
  add(
    `weights listed as inputs in IR version ${irVersion}`,
    ROWS,
    ['Transpose w > t', 'MatMul x t > y'],
    { w: signed(4, 6) },
    { irVersion, opset: 8, inputs: [input('x', ROWS), input('w', [4, 6])], ops: 'Gemm' },
  );
}

for (const [op, flags] of [
  ['MaxPool', {}],
  ['AveragePool', {}],
  ['AveragePool', { count_include_pad: 1 }],
]) {
  for (const [ceil_mode, opset] of [
    [0, 13],
    [1, 13],
    [1, 19],
  ]) {
    const label = `${op} ${JSON.stringify({ ...flags, ceil_mode, opset })}`;
    const pool = (window) => node(`${op} x > y`, { ...window, ...flags, ceil_mode });
    add(label, IMAGE, pool({ kernel_shape: [2, 3], strides: [2, 2], pads: [0, 1, 0, 1] }), {}, { opset });
    add(`1-D ${label}`, SEQUENCE, pool({ kernel_shape: [4], strides: [3], pads: [1, 0] }), {}, { opset });
  }
}
add('GlobalMaxPool', IMAGE, 'GlobalMaxPool x > y', {}, { ops: 'MaxPool' });
add(
  'ReduceMean',
  IMAGE,
  node('ReduceMean x > y', { axes: [-1, 2], keepdims: 0 }),
  {},
  { ops: 'GlobalAveragePool Flatten' },
);
add(
  'ReduceMean with its axes as an input',
  SEQUENCE,
  'ReduceMean x a > y',
  { a: ints([2]) },
  { opset: 18, ops: 'GlobalAveragePool' },
);

for (const axis of [1, 2, -1]) {
  add(`Softmax along ${axis}`, IMAGE, node('Softmax x > y', { axis }));
  add(`Concat along ${axis}`, IMAGE, ['Tanh x > a', node('Concat x a x > y', { axis })]);
}
add('Softmax before opset 13', IMAGE, 'Softmax x > y', {}, { opset: 11, ops: 'Flatten Softmax Reshape' });
add(
  'Split',
  IMAGE,
  [node('Split x s > a b c', { axis: 1 }), 'Mul a c > y'],
  { s: ints([2, 2, 2]) },
  { ops: 'Slice Slice Mul' },
);
add(
  'Slice',
  IMAGE,
  'Slice x s e a t > y',
  { s: ints([-4, 1, 0]), e: ints([99, -1, 99]), a: ints([1, 3, 0]), t: ints([1, 2, 1]) },
  { ops: 'Slice Slice' },
);
add(
  'Slice by attributes',
  SEQUENCE,
  node('Slice x > y', { starts: [2], ends: [7], axes: [2] }),
  {},
  { opset: 9 },
);
add('Pad', IMAGE, 'Pad x p v > y', { p: ints([0, 0, 1, 0, 0, 0, 2, 3]), v: floatTensor([], [0.5]) });
add('Pad of some axes', SEQUENCE, 'Pad x p _ a > y', { p: ints([2, 1]), a: ints([-1]) }, { opset: 18 });
add(
  'nodes that do nothing',
  IMAGE,
  ['Pad x p > a', 'Dropout a > b', 'Tanh b > c', 'Identity c > y'],
  { p: ints(Array(8).fill(0)) },
  { ops: 'Tanh' },
);
add(
  'one value as two outputs, and an input as a third',
  ROWS,
  ['Tanh x > y', 'Identity y > z', 'Identity x > u'],
  {},
  { outputs: ['y', 'z', 'u'], ops: 'Tanh Concat Concat' },
);
add(
  'Squeeze and Unsqueeze',
  SEQUENCE,
  ['Unsqueeze x a > b', 'Tanh b > c', 'Squeeze c a > y'],
  { a: ints([2]) },
  { ops: 'Reshape Tanh Reshape' },
);
add("a detector's head", IMAGE, [node('Transpose x > a', { perm: [0, 2, 3, 1] }), 'Reshape a s > y'], {
  s: ints([0, -1, 2]),
});
for (const batch of [1, 2]) {
  const swap = node('Transpose a > b', { perm: [0, 2, 1, 3, 4] });
  const weights = { s: ints([batch, 2, 3, 5, 8]), t: ints([batch, -1, 5, 8]), f: ints([batch, -1]) };
  const nodes = ['Reshape x s > a', swap, 'Reshape b t > c', 'Reshape c f > y'];
  add(`a shuffle with a batch of ${batch} in its shapes`, IMAGE.with(0, batch), nodes, weights, {
    ops: 'Reshape Transpose Reshape Flatten',
  });
}
add(
  'a swap that is no shuffle',
  IMAGE,
  ['Reshape x s > a', node('Transpose a > b', { perm: [0, 2, 1, 3, 4] }), 'Reshape b t > y'],
  { s: ints([-1, 3, 4, 4, 5]), t: ints([-1, 6, 5, 8]) },
);
add(
  'a shape that is computed',
  IMAGE,
  ['Shape x > s', 'Gather s i > n', node('Concat n r > t', { axis: 0 }), 'Reshape x t > y'],
  { i: ints([0]), r: ints([-1]) },
  { ops: 'Flatten' },
);

for (const coordinate_transformation_mode of [
  'asymmetric',
  'half_pixel',
  'pytorch_half_pixel',
  'align_corners',
]) {
  const roundings = ['floor', 'ceil', 'round_prefer_floor', 'round_prefer_ceil'];
  for (const method of [{ mode: 'linear' }, ...roundings.map((nearest_mode) => ({ nearest_mode }))]) {
    const resize = node('Resize x _ s > y', { ...method, coordinate_transformation_mode });
    add(`Resize ${Object.values(method)} ${coordinate_transformation_mode}`, IMAGE, resize, {
      s: floatTensor([4], [1, 1, 2, 0.7]),
    });
  }
}
add('Resize to sizes', [2, 3, 13, 7], 'Resize x _ _ s > y', { s: ints([2, 3, 25, 23]) });
add('1-D Resize', SEQUENCE, node('Resize x _ s > y', { mode: 'linear' }), { s: floatTensor([3], [1, 1, 2]) });
add('Resize of opset 10', IMAGE, 'Resize x s > y', { s: floatTensor([4], [1, 1, 0.6, 0.6]) }, { opset: 10 });
add(
  'Upsample',
  IMAGE,
  withFloats(node('Upsample x > y'), { scales: [1, 1, 2, 3] }),
  {},
  { opset: 7, ops: 'Resize' },
);

add('LogSoftmax', ROWS, node('LogSoftmax x > y', { axis: 1 }));
add('LogSoftmax of a map', IMAGE, node('LogSoftmax x > y', { axis: 1 }));
add(
  'a mean over one axis after the other',
  IMAGE,
  [
    node('ReduceMean x > a', { axes: [3], keepdims: 0 }),
    node('ReduceMean a > y', { axes: [2], keepdims: 0 }),
  ],
  {},
  { ops: 'AveragePool Reshape GlobalAveragePool Flatten' },
);
add('a mean over the rows', IMAGE, node('ReduceMean x > y', { axes: [2] }), {}, { ops: 'AveragePool' });
add(
  'squeeze-excite with expand_as',
  IMAGE,
  ['GlobalAveragePool x > a', 'Shape x > s', 'Expand a s > b', 'Mul x b > y'],
  {},
  { ops: 'GlobalAveragePool Mul' },
);
add(
  'squeeze-excite by way of channels last',
  IMAGE,
  [
    'GlobalAveragePool x > a',
    'Flatten a > b',
    'Reshape b s > c',
    node('Transpose c > d', { perm: [0, 3, 1, 2] }),
    'Mul x d > y',
  ],
  { s: ints([-1, 1, 1, 6]) },
  { ops: 'GlobalAveragePool Reshape Mul' },
);
