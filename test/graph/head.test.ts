import { readFileSync } from 'node:fs';
import ort from 'onnxruntime-node';
import { describe, expect, test } from 'vitest';
import {
  bodyOf,
  headOf,
  withFreshOutputs,
  withPickedOutputs,
  withPooledHead,
  withTokenHead,
} from '../../src/graph/head.js';
import { withInput } from '../../src/graph/resolution.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { mean, product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { fixture } from '../helpers/files.js';
import { noise } from '../helpers/hub.js';
import { importer } from '../helpers/imported.js';
import { input, ints, modelFile, node } from '../helpers/onnx-models.js';

const { read } = importer();
const drawn = (...shape) => new Random('drawn', shape.join()).floats(product(shape), -1, 1);
const weight = (...shape) => floatTensor(shape, drawn(...shape));
const image = (...shape) => ({ x: new ort.Tensor('float32', drawn(...shape), shape) });

async function outputOf(model, feeds) {
  const source = typeof model === 'string' ? model : exportOnnx(model);
  const session = await ort.InferenceSession.create(source, { intraOpNumThreads: 1 });
  const [output] = Object.values(await session.run(feeds));
  await session.release();
  return output;
}

/** Six channels at `map`, and then `nodes`. */
function convolutional(nodes, weights = {}, dims = ['n', 3, 8, 8]) {
  return modelFile({
    nodes: [
      node('Conv x stem > raw', { strides: [2, 2] }),
      node('Relu raw > map'),
      ...nodes.map((each) => node(...[each].flat())),
    ],
    inputs: [input('x', dims)],
    weights: { stem: weight(6, 3, 2, 2), ...weights },
  });
}

/** What the head of `model` makes of these rows of features. */
function scored({ graph, weights }, rows) {
  const [, matrix] = headOf(graph).layer.inputs;
  const [count, width] = graph.weights[matrix];
  expect(rows[0]).toHaveLength(width);
  return rows.flatMap((row) =>
    range(count).map((k) => sum(row.map((value, at) => value * weights.get(matrix)[k * width + at]))),
  );
}

async function meansOfMap(feeds) {
  const { data, dims } = await outputOf(convolutional(['Identity map > y']), feeds);
  const area = dims[2] * dims[3];
  return range(dims[0]).map((row) =>
    range(6).map((c) => mean([...data.subarray((6 * row + c) * area).subarray(0, area)])),
  );
}

describe('a new head', () => {
  const POOLED = ['GlobalAveragePool map > pooled', 'Flatten pooled > row'];
  const ENDINGS = {
    'a linear layer': [[...POOLED, 'MatMul row m > y'], { m: weight(6, 5) }],
    'a 1x1 convolution and a reshape': [
      ['GlobalAveragePool map > pooled', 'Conv pooled k > scores', 'Reshape scores s > y'],
      { k: weight(5, 6, 1, 1), s: ints([-1, 5]) },
    ],
    'a convolution before the pooling': [
      ['Conv map k > scores', 'GlobalAveragePool scores > pooled', 'Flatten pooled > y'],
      { k: weight(5, 6, 1, 1) },
    ],
    'nothing, after a map': [['Identity map > y']],
    'nothing, after pooled features': [['GlobalAveragePool map > pooled', 'Flatten pooled > y']],
  };

  test.for(Object.keys(ENDINGS))('in place of %s reads the mean of the map', async (ending) => {
    const model = withPooledHead(bodyOf(await read(convolutional(...ENDINGS[ending]))), 2, true, 0);
    const feeds = image(3, 3, 8, 8);
    const { dims, data } = await outputOf(model, feeds);
    expect(dims).toEqual([3, 2]);
    expectClose(data, scored(model, await meansOfMap(feeds)));
  });

  test('gives probabilities where the old one did, unless it predicts values', async () => {
    const body = bodyOf(
      await read(convolutional([...POOLED, 'MatMul row m > z', 'Softmax z > y'], { m: weight(6, 5) })),
    );
    const feeds = image(1, 3, 8, 8);
    const [scores, values] = [true, false].map((areScores) => withPooledHead(body, 4, areScores, 0));
    const powers = scored(scores, await meansOfMap(feeds)).map(Math.exp);
    expect(scores.graph.outputs).toEqual(['y']);
    expectClose(
      (await outputOf(scores, feeds)).data,
      powers.map((power) => power / sum(powers)),
    );
    expectClose((await outputOf(values, feeds)).data, powers.map(Math.log));
  });

  test('keeps the classes that are picked', async () => {
    const path = convolutional(...ENDINGS['a 1x1 convolution and a reshape']);
    const [model, feeds] = [await read(path), image(1, 3, 8, 8)];
    const { data } = await outputOf(path, feeds);
    expectClose((await outputOf(withPickedOutputs(model, headOf(model.graph), [4, 1]), feeds)).data, [
      data[4],
      data[1],
    ]);
  });

  test('for each position keeps what lies behind it', async () => {
    const nodes = ['Conv map k > scores', 'Resize scores _ twice > y'];
    const model = await read(
      convolutional(nodes, { k: weight(5, 6, 1, 1), twice: floatTensor([4], [1, 1, 2, 2]) }),
    );
    const changed = withFreshOutputs(model, headOf(model.graph), 2, 0);
    expect((await outputOf(changed, image(3, 3, 8, 8))).dims).toEqual([3, 2, 8, 8]);
  });

  test('on tokens reads the first, and the mean of those that the mask shows, at any length', async () => {
    const path = modelFile({
      nodes: [node('Gather table ids > rows'), node('Tanh rows > y')],
      inputs: [input('ids', ['n', 'length'], 'int64'), input('attention_mask', ['n', 'length'], 'int64')],
      weights: { table: weight(9, 4) },
    });
    const body = bodyOf(await read(path, ['length=5']));
    const integers = (values) => new ort.Tensor('int64', BigInt64Array.from(values, BigInt), [2, 3]);
    const feeds = { ids: integers([1, 2, 3, 4, 5, 0]), attention_mask: integers([1, 1, 1, 1, 1, 0]) };
    const token = (id) => [...drawn(9, 4).subarray(4 * id, 4 * id + 4)].map(Math.tanh);
    const rows = [
      [1, 2, 3],
      [4, 5],
    ].map((ids) => [...token(ids[0]), ...range(4).map((c) => mean(ids.map((id) => token(id)[c])))]);
    const [pooled, each] = [withPooledHead(body, 2, true, 0), withTokenHead(body, 2, 0)];
    expectClose((await outputOf(pooled, feeds)).data, scored(pooled, rows));
    expectClose((await outputOf(each, feeds)).data, scored(each, [1, 2, 3, 4, 5, 0].map(token)));
  });
});

describe('another resolution', () => {
  const { logits } = JSON.parse(readFileSync(fixture('timm/vit.json'), 'utf8'));

  test.for(Object.keys(logits))('a vision transformer at %s gives what timm gives', async (size) => {
    const shape = [2, 3, ...size.split('x').map(Number)];
    const model = withInput(await read(fixture('timm/vit.onnx')), shape.slice(1));
    const feeds = { input: new ort.Tensor('float32', Float32Array.from(noise(shape, 0)), shape) };
    expectClose((await outputOf(model, feeds)).data, logits[size], 1e-5);
  });

  test('sizes that a fixed export spells out follow, as in an export at the new size', async () => {
    const at = (height, width) =>
      convolutional(
        [
          'Reshape map split > groups',
          ['Transpose groups > swapped', { perm: [0, 2, 1, 3, 4] }],
          'Reshape swapped joined > shuffled',
          'Reshape shuffled line > cells',
          'Reshape cells joined > again',
          ['AveragePool again > pooled', { kernel_shape: [height, width] }],
          'Reshape pooled row > y',
        ],
        {
          split: ints([1, 2, 3, height, width]),
          joined: ints([1, 6, height, width]),
          line: ints([1, 6, height * width]),
          row: ints([1, 6]),
        },
        [1, 3, 2 * height, 2 * width],
      );
    const feeds = image(1, 3, 6, 14);
    const resized = withInput(await read(at(4, 4)), [3, 6, 14]);
    expectClose((await outputOf(resized, feeds)).data, (await outputOf(at(3, 7), feeds)).data);
  });

  test('a hidden layer that reads the whole map is named', async () => {
    const model = await read(convolutional(['Flatten map > row', 'MatMul row m > y'], { m: weight(96, 5) }));
    expect(() => withInput(model, [3, 4, 4])).toThrow(/at the Gemm node/);
  });
});
