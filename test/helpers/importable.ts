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

const scalar = (value: number) => floatTensor([], [value]);
const TOKENS = ['n', 5, 12];

for (const op of [
  'Elu',
  'Selu',
  'Celu',
  'Softplus',
  'Softsign',
  'Mish',
  'Gelu',
  'Exp',
  'Abs',
  'Neg',
  'Sin',
  'Cos',
])
  add(op, SEQUENCE, ['Mul x k > a', `${op} a > y`], { k: scalar(2) }, { opset: 20 });
for (const op of ['Log', 'Sqrt', 'Reciprocal'])
  add(op, ROWS, ['Add x k > a', `${op} a > y`], { k: scalar(2) });
for (const op of ['Elu', 'Celu'])
  add(`${op} of another slope`, ROWS, withFloats(node(`${op} x > y`), { alpha: 0.4 }));
add('Gelu by tanh', ROWS, node('Gelu x > y', { approximate: 'tanh' }), {}, { opset: 20 });
add('Pow', ROWS, 'Pow x k > y', { k: scalar(3) });
add('Max and Min', IMAGE, ['Sin x > a', 'Max a k > b', 'Min b x > y'], { k: signed(8) });
add('Mean', ROWS, ['Tanh x > a', 'Mean x a x > y'], {}, { ops: 'Tanh Add Add Div' });
add(
  'Where',
  TOKENS,
  ['Sin x > a', 'Where c x a > y'],
  { c: { dims: [12], dataType: 9, int32Data: [1, 0, 0, 1, 1, 1, 0, 1, 0, 0, 1, 0] } },
  { ops: 'Sin Sizes Where' },
);
for (const kind of ['Mean', 'Sum', 'Max', 'Min', 'L1', 'L2', 'SumSquare', 'LogSum', 'LogSumExp']) {
  for (const keepdims of [0, 1]) {
    const nodes = ['Add x k > a', node(`Reduce${kind} a s > y`, { keepdims })];
    add(
      `Reduce${kind} with keepdims ${keepdims}`,
      IMAGE,
      nodes,
      { k: scalar(2), s: ints([1, -1]) },
      { opset: 18, ops: 'Add Reduce' },
    );
  }
}
add('LpNormalization', TOKENS, 'LpNormalization x > y', {}, { ops: 'Reduce Clip Div' });

add(
  'a linear layer on tokens',
  TOKENS,
  ['MatMul x w > a', 'Add b a > y'],
  { w: signed(12, 4), b: signed(4) },
  { ops: 'Gemm' },
);
add('a product with a vector', TOKENS, 'MatMul x w > y', { w: signed(12) }, { ops: 'Mul Reduce' });
add('a constant times a value', TOKENS, 'MatMul w x > y', { w: signed(3, 5) }, { ops: 'BatchMatMul' });
add(
  'a product of two values',
  TOKENS,
  [node('Transpose x > t', { perm: [0, 2, 1] }), 'MatMul x t > y'],
  {},
  { ops: 'Transpose BatchMatMul' },
);
for (const [dims, window, filter] of [
  [IMAGE, { strides: [2, 2] }, [6, 4, 2, 2]],
  [
    IMAGE,
    { strides: [2, 3], pads: [1, 0, 1, 2], output_padding: [1, 0], dilations: [1, 2], group: 2 },
    [6, 2, 3, 3],
  ],
  [IMAGE, { strides: [2, 2], auto_pad: 'SAME_UPPER' }, [6, 4, 3, 3]],
  [IMAGE, { strides: [2, 2], output_shape: [10, 16] }, [6, 4, 3, 3]],
  [SEQUENCE, { strides: [2], pads: [1, 1] }, [6, 4, 4]],
])
  add(`ConvTranspose ${JSON.stringify(window)}`, dims, node('ConvTranspose x w b > y', window), {
    w: signed(...filter),
    b: signed(4),
  });

add(
  'LayerNormalization',
  TOKENS,
  'LayerNormalization x s b > y',
  { s: floats(12), b: signed(12) },
  { opset: 17 },
);
add(
  'LayerNormalization over a map',
  IMAGE,
  node('LayerNormalization x s > y', { axis: 2 }),
  { s: floats(5, 8) },
  { opset: 17, ops: 'Reshape LayerNormalization Reshape' },
);
add(
  'InstanceNormalization',
  IMAGE,
  'InstanceNormalization x s b > y',
  { s: floats(6), b: signed(6) },
  { ops: 'GroupNormalization' },
);
add(
  'GroupNormalization',
  IMAGE,
  node('GroupNormalization x s b > y', { num_groups: 2 }),
  { s: floats(6), b: signed(6) },
  { opset: 21, irVersion: 10 },
);

for (const mode of ['reflect', 'edge', 'wrap'])
  add(
    `Pad by ${mode}`,
    IMAGE,
    node('Pad x p > y', { mode }),
    { p: ints([0, 0, 2, 1, 0, 0, 1, 3]) },
    { opset: 19 },
  );
add('Pad of the channels, and a crop', IMAGE, 'Pad x p > y', { p: ints([0, 1, -1, 0, 0, 2, 1, -2]) });
for (const method of [
  { mode: 'cubic' },
  { mode: 'cubic', exclude_outside: 1 },
  { mode: 'cubic', coordinate_transformation_mode: 'align_corners' },
  { mode: 'linear', antialias: 1, exclude_outside: 1 },
])
  add(
    `Resize ${JSON.stringify(method)}`,
    IMAGE,
    node('Resize x _ _ s > y', { ...method, axes: [2, 3] }),
    { s: ints([9, 5]) },
    { opset: 18 },
  );
for (const mode of ['DCR', 'CRD'])
  add(`DepthToSpace ${mode}`, ['n', 8, 3, 5], node('DepthToSpace x > y', { blocksize: 2, mode }));
add('SpaceToDepth', ['n', 3, 4, 6], node('SpaceToDepth x > y', { blocksize: 2 }));
add('Tile', SEQUENCE, 'Tile x r > y', { r: ints([1, 2, 3]) }, { ops: 'Concat Concat' });
add(
  'Gather of one position',
  TOKENS,
  node('Gather x i > y', { axis: 1 }),
  { i: ints(-1) },
  { ops: 'Slice Flatten' },
);
add('Gather of several', IMAGE, node('Gather x i > y', { axis: 1 }), { i: ints([4, -1, 4, 0]) });
add('a stored row before the tokens', [1, 5, 12], node('Concat c x > y', { axis: 1 }), {
  c: signed(1, 1, 12),
});
add(
  'values of rank 6',
  IMAGE,
  ['Reshape x s > a', node('Transpose a > b', { perm: [0, 3, 5, 1, 4, 2] }), 'Flatten b > y'],
  { s: ints([0, 2, 3, 5, 4, 2]) },
);
add(
  'a batch that leaves the first axis',
  TOKENS,
  [
    node('Transpose x > a', { perm: [1, 0, 2] }),
    'Reshape a s > b',
    'MatMul b w > c',
    'Reshape c t > d',
    node('Transpose d > y', { perm: [1, 0, 2] }),
  ],
  { s: ints([-1, 12]), w: signed(12, 3), t: ints([5, -1, 3]) },
  { ops: 'Transpose Reshape Gemm Reshape Transpose' },
);

// Spellings.
const GELU = {
  root: scalar(Math.SQRT2),
  one: scalar(1),
  half: scalar(0.5),
  three: scalar(3),
  cube: scalar(0.044715),
  slope: scalar(0.7978845608),
};
const ERF = ['Div x root > a', 'Erf a > b', 'Add b one > c'];
const TANH = ['Mul p cube > q', 'Add x q > r', 'Mul slope r > a', 'Tanh a > b', 'Add one b > c'];
for (const [name, nodes] of Object.entries({
  'halved last': [...ERF, 'Mul x c > d', 'Mul d half > y'],
  'halved first': [...ERF, 'Mul half x > d', 'Mul d c > y'],
  'with a halved gate': [...ERF, 'Mul half c > d', 'Mul x d > y'],
  'by tanh and a power': ['Pow x three > p', ...TANH, 'Mul half x > d', 'Mul d c > y'],
  'by tanh and products': ['Mul x x > o', 'Mul o x > p', ...TANH, 'Mul half x > d', 'Mul d c > y'],
}))
  add(`GELU ${name}`, ROWS, nodes, GELU, { ops: 'Gelu' });
add(
  'what only looks like GELU',
  ROWS,
  ['Div x three > a', ...ERF.slice(1), 'Mul x c > d', 'Mul d half > y'],
  GELU,
  { ops: 'Div Erf Add Mul Mul' },
);

for (const [dims, axis, shape] of [
  [TOKENS, -1, [12]],
  [IMAGE, 1, [6, 1, 1]],
  [IMAGE, 3, [8]],
]) {
  const mean = (text) => node(text, { axes: [axis] });
  const weights = { two: scalar(2), e: scalar(1e-3), s: floats(...shape), b: signed(...shape) };
  const spread = (x) => [`Pow ${x} two > p`, mean('ReduceMean p > v'), 'Add v e > w', 'Sqrt w > r'];
  const centred = [
    mean('ReduceMean x > m'),
    'Sub x m > c',
    ...spread('c'),
    'Div c r > n',
    'Mul s n > o',
    'Add o b > y',
  ];
  add(`a layer norm along axis ${axis}`, dims, centred, weights, { ops: 'LayerNormalization' });
  add(
    `an RMS norm along axis ${axis}`,
    dims,
    [...spread('x'), 'Reciprocal r > i', 'Mul x i > n', 'Mul n s > y'],
    weights,
    { ops: 'LayerNormalization' },
  );
}
add(
  'a group norm',
  IMAGE,
  [
    'Reshape x g > a',
    'InstanceNormalization a one zero > n',
    'Shape x > t',
    'Reshape n t > c',
    'Mul c s > d',
    'Add d b > y',
  ],
  {
    g: ints([0, 2, -1]),
    one: floatTensor([2], [1, 1]),
    zero: floatTensor([2], [0, 0]),
    s: floats(6, 1, 1),
    b: signed(6, 1, 1),
  },
  { ops: 'GroupNormalization' },
);
{
  const scores = [
    'Sin x > k',
    node('Transpose k > t', { perm: [0, 1, 3, 2] }),
    'MatMul x t > a',
    'Div a d > b',
    'Add b m > c',
    'Softmax c > p',
  ];
  const masks = (row) => floatTensor([5, 5], [...row, ...Array(20).fill(0).fill(-Infinity, 3, 5)]);
  const ops = 'Sin Transpose Attention';
  add('attention', IMAGE, [...scores, 'MatMul p k > y'], { d: scalar(3), m: signed(6, 1, 5) }, { ops });
  const guarded = [...scores, 'IsNaN p > n', 'Where n zero p > g', 'MatMul g k > y'];
  add(
    'attention with a row that is masked wholly',
    IMAGE,
    guarded,
    { d: scalar(3), zero: scalar(0), m: masks(Array(5).fill(-Infinity)) },
    { ops },
  );
}
