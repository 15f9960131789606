import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readArchitecture, writeArchitecture } from '../../src/graph/architecture.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { assign, derive, deriveGraph } from '../../src/graph/derive.js';
import { countMacs, inferShapes } from '../../src/graph/shapes.js';
import { countParameters, initialWeights } from '../../src/graph/weights.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';
import { InputError } from '../../src/support/errors.js';
import { saved, scratch } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';

describe('spaces', () => {
  test('reference-28 has its stated size', () => {
    const graph = buildArchitecture('reference-28');
    expect(countParameters(graph)).toBe(139_994);
    expect(countMacs(graph) / 1e6).toBeCloseTo(5.12, 2);
  });

  test.each([
    ['mobilenet', [1, 1, 28, 28], 9, 3],
    ['proxyless', [1, 3, 224, 224], 21, 6],
  ])(
    '%s offers kernels 3, 5, 7 and expansions 3, 6, and skips wherever the shape stays',
    (name, input, blocks, unskippable) => {
      const { decisions, inputs } = buildSpace(name);
      expect(inputs[0].shape).toEqual(input);
      expect(decisions).toHaveLength(blocks);
      for (const { options } of decisions)
        expect(options.slice(0, 6)).toEqual(['k3e3', 'k3e6', 'k5e3', 'k5e6', 'k7e3', 'k7e6']);
      expect(decisions.filter(({ options }) => !options.includes('skip'))).toHaveLength(unskippable);
    },
  );

  test.each([
    [
      [3, 32, 32],
      [1, 80, 4, 4],
    ],
    [
      [1, 28, 13],
      [1, 80, 4, 2],
    ],
    [
      [2, 21],
      [1, 80, 3],
    ],
  ])('both ways of mbconv to halve %j give one shape, with one filter', (input, shape) => {
    const space = buildSpace('mbconv', { input });
    const [strided, pooled] = [0, 1].map((way) =>
      deriveGraph(
        space,
        assign(space, (_, options) => (options.includes('pooled') ? way : options.indexOf('skip'))),
      ),
    );
    expect(pooled.weights).toEqual(strided.weights);
    for (const network of [strided, pooled])
      expect(inferShapes(network)(network.nodes.find(({ name }) => name === 'head/Conv').inputs[0])).toEqual(
        shape,
      );
  });

  test('proxyless reduces 224 px to 7', () => {
    expect(inferShapes(buildSpace('proxyless'))('block21')).toEqual([1, 320, 7, 7]);
  });
});

describe('derive', () => {
  test('keeps only the weights of the chosen paths, unchanged', () => {
    const space = buildSpace('mobilenet');
    const weights = initialWeights(space, 0);
    const model = derive(
      space,
      weights,
      assign(space, (_, options) => options.length - 1),
    );
    const blocks = new Set(
      [...model.weights.keys()]
        .filter((name) => name.startsWith('block'))
        .map((name) => name.split('/', 2).join('/')),
    );
    expect([...blocks]).toEqual(['block1/k7e6', 'block4/k7e6', 'block7/k7e6']);
    expect(model.graph.decisions).toEqual([]);
    for (const [name, values] of model.weights) expect(values).toBe(weights.get(name));
  });

  test('an output keeps its name when a choice produces it', () => {
    const b = new GraphBuilder('last choice');
    const x = b.linear(b.input('input', [4]), 4);
    const space = b.build({ logits: b.choice('tail', { relu: () => b.relu6(x), skip: () => x }) });
    for (const tail of [0, 1]) expect(deriveGraph(space, { tail }).nodes.at(-1).outputs).toEqual(['logits']);
  });

  test('refuses an assignment that leaves a decision open', () => {
    expect(() => deriveGraph(buildSpace('mobilenet'), { block1: 0 })).toThrow(
      'Decision "block2" takes 0 to 6, not undefined',
    );
  });
});

test('candidates of different shapes are refused, naming the choice', () => {
  const b = new GraphBuilder('uneven');
  const x = b.input('input', [4, 5, 5]);
  const y = b.choice('block', { wide: () => b.conv(x, { channels: 8 }), skip: () => x });
  expect(() => b.build({ y })).toThrow(
    'Choice node "block": its candidates differ in shape: 1x8x5x5, 1x4x5x5',
  );
});

describe('architecture files', () => {
  const architecture = { choices: { block1: 'k3e3' }, graph: awkwardNetwork() };
  const path = scratch('architecture.json');
  writeArchitecture(path, architecture);

  test('come back as they were written', () => {
    expect(readArchitecture(path)).toEqual(architecture);
  });

  test.each([
    ['a newer version', (file) => (file.version = 4), /version 4.*Upgrade Trimtab/],
    ['another format', (file) => (file.format = 'trimtab-latency-table'), /is not a network architecture/],
    ['an unknown op', (file) => (file.graph.nodes[1].op = 'Swish'), /graph\.nodes\.1\.op/],
    [
      'a stride of 0',
      (file) => (file.graph.nodes[0].attributes.strides[0] = 0),
      /graph\.nodes\.0\.attributes\.strides/,
    ],
    [
      'a weight of the wrong shape',
      (file) => (file.graph.weights.bias = [5]),
      /Conv node "Conv": expected a bias of shape 4, found 5/,
    ],
    ['nodes out of order', (file) => file.graph.nodes.reverse(), /not computed before it/],
  ])('are refused with %s', (_, damage, message) => {
    const file = JSON.parse(readFileSync(path, 'utf8'));
    damage(file);
    const read = () => readArchitecture(saved('damaged.json', JSON.stringify(file)));
    expect(read).toThrow(InputError);
    expect(read).toThrow(message);
  });
});
