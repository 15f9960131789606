import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { kernelsFor } from '../../src/latency/kernels.js';
import { exclusionOf } from '../../src/onnx/exclusion.js';
import { parseOnnx } from '../../src/onnx/file.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { usualModes } from '../../src/onnx/quantise-plan.js';
import { ChannelTally } from '../../src/onnx/quantise-ranges.js';
import { quantisedForTiming } from '../../src/onnx/quantise.js';
import { precisionOf } from '../../src/onnx/traits.js';
import { toFloat16 } from '../../src/quality/float16.js';
import { calibrate, layersOf } from '../../src/quality/int8.js';
import { clockOf } from '../../src/quality/precision-clock.js';
import { choosePrecisions } from '../../src/quality/precision.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { npzFile } from '../helpers/arrays.js';
import { expectOfficiallyValid, exported } from '../helpers/bundles.js';
import { hastyProfile, saved } from '../helpers/files.js';
import { floats, input, modelBytes, node } from '../helpers/onnx-models.js';
import { block, executedOps, outputOf, relativeError, tokens, TOKENS, WIDTH } from '../helpers/precision.js';

const feeds = () => range(8).map((seed) => tokens(seed));
const UNSEEN = tokens(99);
const namesIn = (content) =>
  parseOnnx('m', content).graph.node.map(({ opType, name }) => `${opType} ${name}`);

async function prepared(content) {
  const model = { name: 'm.onnx', content, feeds };
  const graph = layersOf(model);
  return { content, graph, calibrated: await calibrate(model, graph, new Set(), ignoreProgress) };
}

describe('a transformer block with outliers', () => {
  let given;
  beforeAll(async () => void (given = await prepared(block(100))));

  test.for(['dynamic', 'static'])(
    'in %s int8 has fused products, and keeps its outputs',
    async (mode, { skip }) => {
      const { content } = given.calibrated.write(usualModes(given.graph, mode));
      const ops = await executedOps(content);
      const product = mode === 'dynamic' ? 'DynamicQuantizeMatMul' : 'MatMulIntegerToFloat';
      expect(ops.filter((op) => /MatMul|Gemm|Add|Cast|Skip/.test(op))).toEqual([product, product, product]);
      // The norm takes over the smoothing of its result, and the hidden layer needs a Mul beside its own.
      expect(ops.filter((op) => op === 'Mul')).toHaveLength(2);
      const expected = await outputOf(given.content, UNSEEN);
      expect(relativeError(await outputOf(content, UNSEEN), expected)).toBeLessThan(0.03);
      const unsmoothed = await outputOf(quantisedForTiming('m', given.content), UNSEEN);
      expect(relativeError(unsmoothed, expected)).toBeGreaterThan(0.15);
      expectOfficiallyValid([saved('q.onnx', content)], skip);
    },
  );

  test('has the kernels of its float model in an int8 table', async () => {
    const forms = ['dynamic', 'static'].map(
      (mode) => given.calibrated.write(usualModes(given.graph, mode)).content,
    );
    const [float, ...others] = await Inspection.with(new FreeDimensions(), async (inspection) => {
      const all = [];
      for (const content of [given.content, ...forms]) {
        const network = await inspection.network(saved('m.onnx', content));
        all.push(kernelsFor(network, { precision: 'int8', batch: 1 }).map(({ key }) => key));
      }
      return all;
    });
    expect(others).toEqual([float, float]);
  });

  test('has each layer timed in each form', async () => {
    const inputs = [{ name: 'x', type: 'float32', shape: [1, TOKENS, WIDTH] }];
    const float = { name: 'm', source: given.content, bytes: 1, inputs };
    const clock = clockOf(given.graph, [{ profile: loadProfile(hastyProfile()), float }], ignoreProgress);
    const times = await clock.layers([...given.graph.layers.keys()]);
    expect([...times.values()].map(Object.keys)).toEqual(
      range(3).map(() => ['float32', 'dynamic', 'static']),
    );
  });
});

describe('the choice', () => {
  const NAMES = ['up', 'down', 'y'];
  let given;
  beforeAll(async () => void (given = await prepared(block())));

  /** Reads the modes back from the file, so that what is judged is what was written. */
  function modesIn(content) {
    const { node: nodes } = parseOnnx('m', content).graph;
    const writers = new Map(nodes.map((each) => [each.output[0], each.opType]));
    const products = nodes.filter(({ opType }) => opType === 'MatMulInteger');
    return products.map(({ name, input: [x] }) => [
      name,
      writers.get(x) === 'QuantizeLinear' ? 'static' : 'dynamic',
    ]);
  }

  /** Each layer takes 10 ms in float32, and has a time and a harm for each mode. A harm of 10 in all is allowed. */
  async function chosen(layers, { overheadMs = 0, mostMs, excluded = [] } = {}) {
    const of = (name, mode) => ({ ms: 5, harm: 1, ...layers[name], ...layers[name]?.[mode] });
    const harmOf = (content) => sum(modesIn(content).map(([name, mode]) => of(name, mode).harm));
    const msOf = (content) =>
      30 + overheadMs + sum(modesIn(content).map(([name, mode]) => of(name, mode).ms - 10));
    const onProgress = vi.fn();
    const result = await choosePrecisions({
      ...given,
      excluded: exclusionOf(given.graph.nodes, excluded).nodes,
      judge: {
        harmOf: async (content) => harmOf(content),
        verdictOn: async (content) =>
          harmOf(content) > 100 ? 'ruined' : harmOf(content) > 10 ? 'degraded' : 'kept',
      },
      clock: {
        layers: async (nodes) =>
          new Map(
            nodes.map((each) => [
              each,
              { float32: 10, static: of(each.name, 'static').ms, dynamic: of(each.name, 'dynamic').ms },
            ]),
          ),
        shares: async (contents) => contents.map((content) => msOf(content) / 30),
      },
      fits: mostMs && (async (content) => msOf(content) <= mostMs),
      onProgress,
    });
    const written = new Map(modesIn(result.content));
    expect(result.layers.map(({ precision }) => precision)).toEqual(
      NAMES.map((name) => written.get(name) ?? 'float32'),
    );
    return {
      ...result,
      choice: result.layers.map(({ precision, reason }) => [precision, reason].join(' ').trim()),
      warnings: onProgress.mock.calls.map(([{ message = '' }]) => message).join(''),
    };
  }

  test('takes the fastest form of each layer', async () => {
    const { choice } = await chosen({
      up: { static: { ms: 4 } },
      down: { dynamic: { ms: 4 } },
      y: { ms: 11 },
    });
    expect(choice).toEqual(['static', 'dynamic', 'float32 time']);
  });

  test('gives up the layer that harms most for the time that it saves, and no other', async () => {
    const { choice, layers } = await chosen({ up: { harm: 9, ms: 1 }, down: { harm: 4, ms: 9 } });
    expect(choice).toEqual(['static', 'float32 quality', 'static']);
    expect(layers[1]).toMatchObject({ savedMs: 1, harm: 2 });
  });

  test('falls back from static to dynamic where that is enough', async () => {
    const { choice } = await chosen({ down: { static: { harm: 50 }, dynamic: { ms: 6 } } });
    expect(choice).toEqual(['static', 'dynamic quality', 'static']);
  });

  test.each([
    ['is slower as a whole', {}, 16, /no faster than float32: at best 103.3% of its time.*--allow-slower/],
    [
      'gains nothing once its quality holds',
      { up: { harm: 20 }, down: { harm: 20 } },
      6,
      /quality holds only with/,
    ],
    [
      'has no harmless layer',
      { up: { harm: 20 }, down: { harm: 20 }, y: { harm: 20 } },
      0,
      /no layer in int8/,
    ],
  ])('keeps the float32 file where int8 %s', async (_, layers, overheadMs, message) => {
    const { content, quantised, warnings } = await chosen(layers, { overheadMs });
    expect([content, quantised]).toEqual([given.content, 0]);
    expect(warnings).toMatch(message);
  });

  test('stops at a budget, unless that would ruin the model', async () => {
    const within = await chosen({ up: { harm: 30 }, down: { harm: 20 } }, { mostMs: 21 });
    expect(within.choice).toEqual(['float32 quality', 'static', 'static']);
    expect(within.warnings).toMatch('than the budget has time for');
    const ruinous = await chosen({ up: { harm: 300 }, down: { harm: 200 } }, { mostMs: 21 });
    expect(ruinous.choice).toEqual(['float32 quality', 'float32 quality', 'static']);
  });

  test('leaves out what is excluded', async () => {
    expect((await chosen({}, { excluded: ['d*n'] })).choice).toEqual([
      'static',
      'float32 excluded',
      'static',
    ]);
  });
});

test.each([
  [['MatMul'], ['up', 'down', 'y']],
  [
    ['*ed', 'last'],
    ['normed', 'biased', 'gated', 'last'],
  ],
  [['*s*d*'], ['biased', 'residual']],
  [['up*p', '.*'], []],
])('--exclude %j names %j', (patterns, names) => {
  const { nodes, mistakes } = exclusionOf(parseOnnx('m', block()).graph.node, patterns);
  expect([...nodes].map(({ name }) => name)).toEqual(names);
  expect(mistakes).toHaveLength(names.length > 0 ? 0 : 2);
});

test('padding counts in no statistic of a channel', () => {
  const tensor = { shape: [2, 2, 2], values: Float32Array.of(1, -2, 3, 4, 5, 6, 900, -900) };
  const tally = new ChannelTally(tensor.shape, -1);
  tally.add(tensor, Uint8Array.of(1, 1, 1, 1, 1, 1, 0, 0));
  const { means, lows, highs, examples } = tally.channels;
  expect([...means, ...lows, ...highs, ...examples[0].highs]).toEqual([3, 8 / 3, 0, -2, 5, 6, 3, 4]);
});

describe('float16', () => {
  const halve = (content, batches = feeds, exclude = []) =>
    toFloat16({ name: 'm', content, feeds: batches, timed: [], exclude, onMistake: expect.unreachable });

  test('is cast once at each end, and around an op that lacks it', async ({ skip }) => {
    const { content, leftFloat } = await halve(block());
    expect(leftFloat).toEqual([
      'LayerNormalization normed',
      'Abs positive',
      'Add residual',
      'LayerNormalization last',
    ]);
    expect(namesIn(content).filter((name) => name.startsWith('Cast'))).toHaveLength(6);
    expect(content.length).toBeLessThan(0.6 * block().length);
    const error = relativeError(await outputOf(content, UNSEEN), await outputOf(block(), UNSEEN));
    expect([error > 0, error < 3e-3]).toEqual([true, true]);
    expectOfficiallyValid([saved('half.onnx', content)], skip);
  });

  test('leaves in float32 what would overflow or underflow, or is excluded', async () => {
    const content = modelBytes({
      inputs: [input('x', ['batch', TOKENS, WIDTH])],
      nodes: [
        ...['MatMul x w > a', 'Mul a large > b', 'MatMul b small > c', 'MatMul c w > d', 'Add d epsilon > e'],
        ...['MatMul e w > f', 'MatMul f w > y'],
      ].map((text) => node(text)),
      weights: {
        w: floats(WIDTH, WIDTH),
        large: floatTensor([], [16_000]),
        small: floatTensor([WIDTH, WIDTH], range(WIDTH ** 2).fill(1e-7)),
        epsilon: floatTensor([], [1e-9]),
      },
    });
    expect((await halve(content, feeds, ['f'])).leftFloat).toEqual([
      'Mul b',
      'MatMul c',
      'Add e',
      'MatMul f',
    ]);
  });
});

describe('export', () => {
  const examples = (count) => tokens(7, count).x;
  let given;
  beforeAll(() => {
    const { shape, values } = examples(80);
    given = { model: saved('block.onnx', block(100)), data: npzFile({ x: { shape, values } }) };
  });

  test('is never slower than float32 unless it is told to be', async () => {
    const { precision, int8, warnings, files } = await exported({ ...given, precision: 'int8' });
    const isFloat = int8.layers.every((layer) => layer.precision === 'float32');
    expect([precision, warnings.includes('stays in float32')]).toEqual([
      isFloat ? 'float32' : 'int8',
      isFloat,
    ]);
    expect(precisionOf(parseOnnx('m', readFileSync(files.model)))).toBe(precision);
    for (const layer of int8.layers) expect(layer.savedMs).toEqual(expect.any(Number));
  });

  test('falls back until --max-loss is kept, and leaves out what is excluded', async () => {
    const options = { ...given, precision: 'int8', allowSlower: true };
    const all = await exported(options);
    const maxLoss = all.qualityCheck.lost / 1.5;
    const some = await exported({ ...options, maxLoss, exclude: 'y' });
    expect(all.int8.layers.map(({ reason }) => reason)).toEqual([undefined, undefined, undefined]);
    expect(some.int8.layers.map(({ reason }) => reason)).toEqual(
      expect.arrayContaining(['quality', 'excluded']),
    );
    expect(some.qualityCheck).toMatchObject({ met: true, against: 'float32' });
  });

  test('writes float16 for a GPU elsewhere, with or without data', async () => {
    for (const data of [undefined, given.data]) {
      const bundle = await exported({ ...given, data, precision: 'float16', allowSlower: true });
      expect(bundle).toMatchObject({ precision: 'float16', inputs: [{ type: 'float32' }], int8: null });
      expect(bundle.qualityCheck).toMatchObject({ verdict: 'kept', against: data ? 'float32' : 'source' });
    }
  });

  test.each([
    [{ precision: 'int8', exclude: 'dwon' }, 'Did you mean "down"?'],
    [{ precision: 'float16', exclude: 'attention/*' }, 'Its first layers are up'],
    [{ exclude: 'down' }, 'Add --precision'],
  ])('refuses %j', async (options, message) => {
    await expect(exported({ ...given, ...options })).rejects.toThrow(message);
  });
});
