import { expect, test } from 'vitest';
import { OPS } from '../../src/graph/ops/table.js';
import { onnxHas, READERS, synonymOf } from '../../src/graph/ops/traits.js';

const OPS_OF_ONNX = [
  ...READERS.keys(),
  'Swish',
  'LRN',
  'Floor',
  'LSTM',
  'com.microsoft.FusedConv',
  'constructor',
];

// Users' tables hold keys that follow from these, so a record must not gain or lose one by accident.
test.each([
  [
    'fuses',
    `Add Sum Sub Mul Div Pow Min Max Neg Abs Sqrt Reciprocal Exp Log Erf Relu Clip LeakyRelu PRelu Elu Selu Celu Gelu
     Mish Softplus Sigmoid HardSigmoid HardSwish Swish Tanh BatchNormalization`,
  ],
  ['layer', 'Conv ConvTranspose Gemm MatMul'],
  ['product', 'Gemm MatMul'],
  ['pool', 'MaxPool AveragePool'],
  ['view', 'Reshape Flatten Squeeze Unsqueeze'],
  ['ownLayout', 'Conv MaxPool AveragePool GlobalAveragePool GlobalMaxPool'],
  [
    'keepsLayout',
    'Add Sum Mul Concat BatchNormalization Relu Clip LeakyRelu Sigmoid HardSigmoid HardSwish Tanh Resize Upsample',
  ],
  [
    'streams',
    `Concat Split Slice Pad GlobalAveragePool GlobalMaxPool Softmax LogSoftmax LRN Resize Upsample Transpose Where Gather
     Expand Cast CastLike DepthToSpace LayerNormalization RMSNormalization InstanceNormalization GroupNormalization ReduceMean
     ReduceSum ReduceMax ReduceMin ReduceL1 ReduceL2 ReduceSumSquare ReduceLogSum ReduceLogSumExp`,
  ],
  ['computesInt8', 'Add Mul Concat AveragePool GlobalAveragePool LeakyRelu Sigmoid'],
  [
    'movesInt8',
    'MaxPool Flatten Reshape Transpose Squeeze Unsqueeze Slice Split DepthToSpace Resize Upsample',
  ],
] as const)('the ops with the trait %s are those that stored tables were made with', (trait, names) => {
  expect(OPS_OF_ONNX.filter((op) => onnxHas(op, trait)).sort()).toEqual(names.split(/\s+/).sort());
});

test('each op of ONNX has one reader, and variants and synonyms are of ops that their record reads', () => {
  const records = Object.values(OPS);
  expect(records.flatMap(({ read = {} }) => Object.keys(read))).toHaveLength(READERS.size);
  for (const { read = {}, variants = {}, synonyms = [] } of records)
    expect(Object.keys(read)).toEqual(expect.arrayContaining([...Object.keys(variants), ...synonyms]));
  expect(['Sum', 'MatMul', 'Upsample', 'Split', 'LSTM'].map(synonymOf)).toEqual([
    'Add',
    'Gemm',
    'Resize',
    'Split',
    'LSTM',
  ]);
});

test('an op without a record gets its traits from the table, in other domains too', () => {
  expect(onnxHas('NonZero', 'ragged')).toBe(true);
  expect(onnxHas('com.microsoft.QLinearAdd', 'quantised')).toBe(true);
  expect(onnxHas('com.example.Relu', 'fuses')).toBe(false);
});
