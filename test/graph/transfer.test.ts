import { describe, expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { foldGraph } from '../../src/graph/fold.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { countKept, maskableWeights } from '../../src/graph/sparsity.js';
import { retarget, withBatchNorm } from '../../src/graph/transfer.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { InputError } from '../../src/support/errors.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

const OLD = { input: [3, 8, 8], classes: 10 };
const NEW = { input: [1, 12, 16], classes: 4 };

function network(body, { input, classes } = OLD) {
  const b = new GraphBuilder('net');
  return deriveGraph(b.build({ scores: body(b, b.input('input', input), classes) }));
}

function biased(b, x, channels, kernel = 1) {
  const weights = [b.weight('filter', [channels, x.shape[1], kernel, kernel]), b.weight('bias', [channels])];
  return b.op('Conv', [x, ...weights], { strides: [1, 1], pads: [0, 0, 0, 0], dilations: [1, 1], group: 1 });
}

const pool = (b, x) => b.op('GlobalAveragePool', [x], {});
const head = (b, x, classes) => b.linear(b.op('Flatten', [pool(b, x)], {}), classes);
const fitted = (graph, task = NEW) => retarget({ choices: {}, graph }, task, new Random(0)).graph;

/** What a graph computes, whatever its values are named. */
function outline(graph) {
  const shapeOf = inferShapes(graph);
  const sourceOf = (name) => graph.nodes.findIndex(({ outputs }) => outputs[0] === name);
  return graph.nodes.map(({ op, inputs, attributes }) => [
    op,
    attributes,
    inputs.map(shapeOf),
    inputs.map(sourceOf),
  ]);
}

describe('retargeting gives what would have been built for the new task', () => {
  test('for reference-28', () => {
    const task = { input: [3, 40, 32], classes: 7 };
    expect(fitted(buildArchitecture('reference-28'), task)).toEqual(buildArchitecture('reference-28', task));
  });

  test.each(
    Object.entries({
      'a last convolution before pooling': (b, x, classes) =>
        b.op('Flatten', [pool(b, b.relu6(biased(b, biased(b, x, 6, 3), classes)))], {}),
      'a flattened map': (b, x, classes) =>
        b.batchNorm(b.linear(b.linear(b.op('Flatten', [biased(b, x, 6, 3)], {}), 5), classes)),
      'a normalised input': (b, x, classes) => {
        const centred = b.op('Sub', [x, b.weight('mean', [1, x.shape[1], 1, 1])], {});
        return head(b, biased(b, b.batchNorm(centred), 6), classes);
      },
      'a channel shuffle': (b, x, classes) => {
        const map = x.shape.slice(2);
        const split = b.op('Reshape', [biased(b, x, 6)], { shape: [0, 2, 3, ...map] });
        const swapped = b.op('Transpose', [split], { perm: [0, 2, 1, 3, 4] });
        return head(b, b.op('Reshape', [swapped], { shape: [0, -1, ...map] }), classes);
      },
    }),
  )('for %s', (_, body) => {
    expect(fitted(network(body))).toEqual(network(body, NEW));
  });

  test('for a window as large as the map, a softmax and a declared signature', () => {
    const old = network((b, x, classes) => {
      const window = { kernel_shape: [8, 8], strides: [1, 1], pads: [0, 0, 0, 0] };
      return b.op('Softmax', [b.op('AveragePool', [biased(b, x, classes)], window)], { axis: 1 });
    });
    const graph = fitted({ ...old, signature: { input: ['n', 3, 8, 8] } });
    const expected = network((b, x, classes) => b.op('Flatten', [pool(b, biased(b, x, classes))], {}), NEW);
    expect([outline(graph), graph.outputs, graph.signature]).toEqual([
      outline(expected),
      ['scores'],
      undefined,
    ]);
  });
});

test('a resized layer gets a mask of its old density, and the others keep theirs', () => {
  const graph = network((b, x, classes) => head(b, biased(b, biased(b, x, 8, 3), 12), classes));
  const everyFourth = (name) =>
    new Uint8Array(product(graph.weights[name])).map((_, at) => Number(at % 4 === 0));
  const masks = new Map(maskableWeights(graph).map((name) => [name, everyFourth(name)]));
  const result = retarget({ choices: {}, graph, masks }, NEW, new Random(0));
  expect([...result.masks.values()].map((mask) => [mask.length, countKept(mask)])).toEqual([
    [72, 18],
    [96, 24],
    [48, 12],
  ]);
  expect(result.masks.get('filter.2')).toEqual(masks.get('filter.2'));
  expect(retarget({ choices: {}, graph, masks }, OLD, new Random(0))).toEqual({ choices: {}, graph, masks });
});

test.each([
  ['gives a map', (b, x) => biased(b, x, 5), NEW, /gives 1x5x8x8, not one score for each class/],
  ['sums two heads', (b, x) => b.op('Add', [head(b, x, 5), head(b, x, 5)], {}), NEW, /one last linear layer/],
  [
    'starts with groups',
    (b, x) => head(b, b.conv(x, { channels: 3, groups: 3 }), 5),
    NEW,
    /Conv node "Conv", its 3 groups are made for 3 channels, not 1/,
  ],
  [
    'needs a larger image',
    (b, x) => head(b, biased(b, x, 5, 7), 5),
    { ...NEW, input: [1, 4, 4] },
    /7x7 window is larger/,
  ],
  [
    'ends in a window of its map',
    (b, x) => biased(b, x, 5, 8),
    NEW,
    /no global pooling, and would give 180 scores/,
  ],
  [
    'crops its input',
    (b, x) => head(b, b.op('Slice', [x], { axis: 2, start: 1, end: 7, step: 1 }), 5),
    NEW,
    /takes a fixed part of 1x3x8x8/,
  ],
  ['takes images', (b, x) => head(b, x, 5), { ...NEW, input: [1, 64] }, /another number of axes/],
])('a network that %s is refused with the reason', (_, body, task, message) => {
  expect(() => fitted(network(body), task)).toThrow(InputError);
  expect(() => fitted(network(body), task)).toThrow(message);
});

describe('batch norm', () => {
  test('comes back where it was folded, and folds to the same graph again', () => {
    // At this size the last blocks work on maps of one pixel, which are not pooled for all that.
    const original = buildArchitecture('reference-28', { input: [1, 8, 8] });
    const folded = foldGraph(original);
    const restored = withBatchNorm(folded);
    expect(outline(restored)).toEqual(outline(original));
    expect(outline(foldGraph(restored))).toEqual(outline(folded));
    expect(maskableWeights(restored)).toEqual(maskableWeights(folded));
    expect(withBatchNorm(original)).toEqual(original);
  });

  test('stays out of squeeze-excite, the classifier, and layers that have one or never had one', () => {
    const graph = network((b, input, classes) => {
      const x = b.scope('first', () => biased(b, input, 6));
      const gains = b.op('Sigmoid', [biased(b, b.relu6(biased(b, pool(b, x), 2)), 6)], {});
      const y = b.scope('second', () => biased(b, b.op('Mul', [x, gains], {}), 6));
      const z = b.conv(b.batchNorm(biased(b, y, 6)), { channels: 6 });
      return b.op('Flatten', [pool(b, b.relu6(biased(b, z, classes)))], {});
    });
    const norms = withBatchNorm(graph).nodes.filter(({ op }) => op === 'BatchNormalization');
    expect(norms.map(({ outputs }) => outputs[0])).toEqual([
      'first/Conv',
      'second/Conv',
      'BatchNormalization',
    ]);
  });
});
