import { InferenceSession, Tensor } from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { countMacs } from '../../src/graph/shapes.js';
import { streamlined } from '../../src/graph/streamline.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { importModel } from '../../src/runtime/import.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { input, ints, modelFile, node } from '../helpers/onnx-models.js';
import { phases, signed } from '../helpers/pyramid.js';

const ALL = ['0,0', '1,0', '0,1', '1,1'];
const pool = (text, size, more = {}) =>
  node(`MaxPool ${text}`, { kernel_shape: [size, size], pads: Array(4).fill((size - 1) / 2), ...more });

function focus(starts, { steps = [2, 2], window = [3, 3], outputs = ['y'], ...attributes } = {}) {
  const { nodes, weights } = phases(starts, steps);
  return {
    nodes: [...nodes, node('Conv phases w b > y', { pads: [1, 1, 1, 1], ...attributes })],
    weights: {
      ...weights,
      w: signed(5, (3 * starts.length) / (attributes.group ?? 1), ...window),
      b: signed(5),
    },
    outputs,
  };
}

function pyramid(order, { mode = 'nearest', window = 1, widths = [2, 4] } = {}) {
  return {
    nodes: [
      node('Conv x down > small', { strides: [2, 2] }),
      node('Resize small _ scales > up', { mode }),
      node(`Concat ${order} > joined`, { axis: 1 }),
      node('Conv joined w b > y'),
      node('Conv joined v > z'),
    ],
    weights: {
      ...{ down: signed(6, 3, 2, 2), scales: floatTensor([4], [1, 1, 2, 2]), b: signed(widths[0]) },
      ...{ w: signed(widths[0], 9, 1, 1), v: signed(widths[1], 9, window, window) },
    },
    outputs: ['y', 'z'],
  };
}

async function read(model) {
  const path = modelFile({ inputs: [input('x', ['n', 3, 'h', 'w'])], ...model });
  return { path, original: await importModel(path, ['x=1x3x12x12']) };
}

test.each([
  ['Focus', focus(ALL), 'Conv'],
  [
    'uneven phases',
    focus(['1,2', '0,0', '0,1', '1,0', '1,1', '0,2'], {
      steps: [2, 3],
      window: [2, 3],
      strides: [2, 1],
      pads: [0, 1, 2, 0],
    }),
    'Conv',
  ],
  [
    'pools side by side',
    { nodes: [pool('x > a', 3), pool('x > b', 7), pool('x > c', 9), node('Concat a b c > y', { axis: 1 })] },
    'MaxPool3,3 MaxPool5,5 MaxPool3,3 Concat',
  ],
  ['a pyramid', pyramid('up x'), 'Conv Conv Resize Conv Add Conv Resize Conv Add'],
  ['a smooth pyramid', pyramid('x up', { mode: 'linear' }), 'Conv Conv Resize Conv Add Conv Resize Conv Add'],
])('%s gives the same values in ONNX Runtime once rewritten, at other sizes too', async (_, model, ops) => {
  const { path, original } = await read(model);
  const rewritten = streamlined(original);
  const spelled = rewritten.graph.nodes.map(({ op, attributes }) => op + (attributes.kernel_shape ?? ''));
  expect(spelled.join(' ')).toBe(ops);
  expect(countMacs(rewritten.graph)).toBeLessThanOrEqual(countMacs(original.graph));
  const sessions = await Promise.all(
    [path, exportOnnx(rewritten)].map((each) => InferenceSession.create(each, { intraOpNumThreads: 1 })),
  );
  for (const shape of [
    [1, 3, 12, 12],
    [2, 3, 10, 18],
  ]) {
    const x = new Tensor(new Random('x').floats(product(shape), -2, 1), shape);
    const [wanted, found] = [await sessions[0].run({ x }), await sessions[1].run({ x })];
    for (const [name, { dims, data }] of Object.entries(wanted)) {
      expect(found[name].dims).toEqual(dims);
      expect(Math.max(...data.map((value, at) => Math.abs(value - found[name].data[at])))).toBeLessThan(1e-4);
    }
  }
});

test.each([
  ['a missing phase', focus(ALL.slice(1))],
  ['a repeated phase', focus(ALL.with(0, '1,1'))],
  ['a dilation', focus(ALL, { dilations: [2, 2] })],
  ['phases that are an output', focus(ALL, { outputs: ['y', 'phases'] })],
  ['slices with a fixed end', { ...focus(ALL), weights: { ...focus(ALL).weights, ends: ints([12, 12]) } }],
  [
    'a strided pool',
    { nodes: [pool('x > z', 3, { strides: [2, 2] }), pool('x > y', 5)], outputs: ['y', 'z'] },
  ],
  ['a wider filter on the join', pyramid('up x', { window: 3 })],
  ['more channels to enlarge', pyramid('up x', { widths: [4, 5] })],
])('a model with %s stays as it is', async (_, model) => {
  const { original } = await read(model);
  expect(streamlined(original)).toBe(original);
});
