/** Models that the IR cannot express, each with the ops of its kernels. */
import { floats, graphOf, input, ints, node, ones } from './onnx-models.js';

const x = input('x', ['batch', 8, 6, 6]);
const [UINT8, INT8, FLOAT16, BFLOAT16, FLOAT8] = [2, 3, 10, 16, 17];
const withX = (nodes, rest = {}) => ({ nodes, inputs: [x], ...rest });

export const convRelu = withX([node('Conv x w > c'), node('Relu c > y')], {
  weights: { w: floats(8, 8, 3, 3) },
});

export function loopOf(trips: number) {
  const body = graphOf({
    nodes: [node('Identity go > on'), node('Add sum r > next')],
    inputs: [input('i', [], 'int64'), input('go', [], 'bool'), input('sum', [1, 8, 6, 6])],
    outputs: ['on', 'next'],
  });
  return withX([node('Relu x > r'), node('Loop trips _ x > y', { body })], {
    weights: { trips: ints(trips) },
  });
}

export function sequenceOf(axis: number) {
  const nodes = ['SequenceEmpty > s', 'SequenceInsert s x > t'].map((text) => node(text));
  return withX([...nodes, node('ConcatFromSequence t > y', { axis })]);
}

function callOf(body) {
  const functions = [
    { domain: 'own', name: 'Block', input: ['a', 'k'], output: ['b'], attribute: ['step'], node: body },
  ].map((each) => ({ ...each, opsetImport: [{ version: 13 }, { domain: 'own', version: 1 }] }));
  const nodes = [node('own.Block x w > c', { step: [2, 2] }), node('own.Block c w > y')];
  return withX(nodes, { weights: { w: floats(8, 8, 1, 1) }, functions, domains: ['own'] });
}

const strided = { ...node('Conv a k > c'), attribute: [{ name: 'strides', type: 7, refAttrName: 'step' }] };
export const withFunction = callOf([strided, node('Relu c > b')]);
export const withRecursion = callOf([node('own.Block a k > b')]);

const branch = (text) => graphOf({ nodes: [node(text)], outputs: [text.at(-1)] });

export const ODD_MODELS = {
  'tokens and a mask': [
    {
      nodes: [
        node('Reshape ids flat > list'),
        node('Gather table list > e'),
        node('Transpose e > t'),
        node('MatMul e t > scores'),
        node('Where mask scores low > masked'),
        node('Softmax masked > y'),
      ],
      inputs: [input('ids', ['batch', 12], 'int64'), input('mask', ['batch', 12], 'bool')],
      weights: { flat: ints([-1]), table: floats(5, 64), low: floats() },
    },
    'Gather Reshape Transpose+MatMul Where Softmax',
  ],
  'an LSTM with lengths': [
    {
      nodes: [node('LSTM x w r _ lengths > y', { hidden_size: 4 })],
      inputs: [input('x', [5, 1, 3]), input('lengths', [1], 'int32')],
      weights: { w: floats(1, 16, 3), r: floats(1, 16, 4) },
    },
    'LSTM',
  ],
  'one spatial axis': [
    { ...convRelu, inputs: [input('x', [1, 8, 9])], weights: { w: floats(8, 8, 3) } },
    'Conv+Relu',
  ],
  'three spatial axes': [
    { ...convRelu, inputs: [input('x', [1, 8, 3, 3, 3])], weights: { w: floats(8, 8, 2, 2, 2) } },
    'Conv+Relu',
  ],
  'shape arithmetic': [
    withX(
      [
        node('Shape x > s'),
        node('Slice s a b > n'),
        node('Concat n c > to', { axis: 0 }),
        node('Reshape x to > y'),
      ],
      {
        weights: { a: ints([0]), b: ints([1]), c: ints([-1]) },
      },
    ),
    'Reshape',
  ],
  'a loop that captures a value': [loopOf(3), 'Loop Relu'],
  'branches that capture values': [
    {
      nodes: [
        node('Relu x > r'),
        node('If c > y', { then_branch: branch('Neg r > a'), else_branch: branch('Abs x > b') }),
      ],
      inputs: [x, input('c', [], 'bool')],
    },
    'If Relu',
  ],
  'shapes that depend on values': [
    {
      nodes: [node('NonMaxSuppression boxes scores most > kept'), node('Transpose kept > y')],
      inputs: [input('boxes', [1, 30, 4]), input('scores', [1, 1, 30])],
      weights: { most: ints([5]) },
    },
    'NonMaxSuppression Transpose',
  ],
  quantisation: [
    withX(
      [
        'QuantizeLinear x s z > q',
        'DequantizeLinear q s z > d',
        'DequantizeLinear w s > k',
        'Conv d k > c',
        'QuantizeLinear c s z > y',
      ].map((text) => node(text)),
      { weights: { s: floats(), z: ones(UINT8, 1), w: ones(INT8, 1, 8, 8, 1, 1) } },
    ),
    'QuantizeLinear DequantizeLinear+DequantizeLinear+Conv+QuantizeLinear',
  ],
  float16: [
    {
      ...convRelu,
      inputs: [input('x', [1, 8, 6, 6], 'float16')],
      weights: { w: ones(FLOAT16, 2, 8, 8, 3, 3) },
    },
    'Conv+Relu',
  ],
  'bfloat16 inside': [
    withX([
      node('Cast x > b', { to: BFLOAT16 }),
      node('Transpose b > t'),
      node('Cast t > f', { to: 1 }),
      node('Relu f > y'),
    ]),
    'Cast+Transpose+Cast Relu',
  ],
  '8-bit float weights': [
    withX([node('DequantizeLinear w s > k'), node('Conv x k > y')], {
      weights: { s: floats(), w: ones(FLOAT8, 1, 8, 8, 1, 1) },
      opset: 21,
      irVersion: 10,
    }),
    'Constant+DequantizeLinear+Conv',
  ],
  'sparse weights': [
    withX([node('Conv x w > y')], {
      sparse: [{ values: { ...floats(2), name: 'w' }, indices: ints([0, 9]), dims: [8, 8, 3, 3] }],
    }),
    'Conv',
  ],
  'weights listed as inputs': [{ ...convRelu, inputs: [x, input('w', [8, 8, 3, 3])] }, 'Conv+Relu'],
  'IR version 3 with an unused weight': [
    {
      ...convRelu,
      inputs: [x, input('w', [8, 8, 3, 3]), input('unused', [1])],
      weights: { ...convRelu.weights, unused: floats(1) },
      irVersion: 3,
      opset: 7,
    },
    'Conv+Relu',
  ],
  'opset 1': [
    withX([node('GlobalMaxPool x > p'), node('Softsign p > y')], { opset: 1 }),
    'GlobalMaxPool Softsign',
  ],
  'opset 24': [{ ...convRelu, opset: 24, irVersion: 11 }, 'Conv+Relu'],
  'local functions': [withFunction, 'Conv+Relu Conv+Relu'],
  'a sequence that starts empty': [sequenceOf(0), 'SequenceEmpty+SequenceInsert+ConcatFromSequence'],
  'a map as its only output': [
    {
      nodes: [node('ai.onnx.ml.ZipMap x > y', { classlabels_int64s: [1, 2] })],
      inputs: [input('x', [1, 2])],
      domains: ['ai.onnx.ml'],
    },
    'ai.onnx.ml.ZipMap',
  ],
  'no nodes': [withX([], { outputs: [x] }), ''],
  'a constant output': [{ nodes: [], weights: { w: floats(600) }, outputs: [input('w', [600])] }, ''],
  'no inputs': [
    { nodes: [node('RandomNormal > r', { shape: [4, 4] }), node('Relu r > y')] },
    'RandomNormal Relu',
  ],
};
