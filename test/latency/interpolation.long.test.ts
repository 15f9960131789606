import { beforeAll, describe, expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { accuracyOf } from '../../src/latency/calibrate.js';
import { Interpolator } from '../../src/latency/interpolate.js';
import { predict } from '../../src/latency/predict.js';
import { fitCosts, krige } from '../../src/latency/regression.js';
import { commonSurvey, leastSure, remainingOf, widthSurvey } from '../../src/latency/surveys.js';
import { buildSpace, randomArchitecture, randomWidths } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { DEVICES, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

function layer(channels, side, options) {
  const b = new GraphBuilder('layer');
  return b.build({ y: b.relu6(b.conv(b.input('x', [channels, side, side]), options)) });
}

describe.each([8, 16])('on a device that works in blocks of %i channels', (block) => {
  const device = DEVICES.blocked(block);
  const survey = widthSurvey('mbconv', {}, 1);
  let table;
  const kernelMs = (...args) => predict(table, layer(...args)).kernels[0]?.latencyMs;
  beforeAll(async () => {
    table = await simulatedTable([buildSpace('mbconv')], simulatedTarget(undefined, device), {
      surveys: [survey],
    });
  });

  test('the block is found from the times alone', () => {
    expect(new Interpolator(table).block).toBe(block);
  });

  test('time follows the staircase, and not a line through it', () => {
    const [low, high, next] = [5 * 16 - block + 2, 5 * 16 - 1, 5 * 16 + 2].map((channels) =>
      kernelMs(32, 7, { channels }),
    );
    expect(high / low).toBeCloseTo(1, 2);
    expect(next / high).toBeCloseTo((80 + block) / 80, 1);
    expect(next / high).toBeGreaterThan(1.05);
  });

  test.each([8, 1])(
    "networks whose widths are random multiples of %i are predicted with their space's calibration",
    (step) => {
      const networks = range(12).map((seed) => {
        const random = new Random('unseen', seed);
        return randomArchitecture('mbconv', { widen: randomWidths(random, step) }, random).network;
      });
      const predictions = networks.map((network) => predict(table, network));
      for (const { calibration, kernels, missing } of predictions) {
        expect(missing).toEqual([]);
        expect(calibration).toBe('mbconv (1x28x28, 10 classes) at other widths');
        expect(kernels.map(({ source }) => source)).toContain('interpolated');
      }
      const { worstError } = accuracyOf(
        predictions.map(({ latencyMs }) => latencyMs),
        networks.map((network) => trueMs(network, device)),
      );
      expect(worstError).toBeLessThan(0.03);
    },
  );

  test('a kernel size and a resolution between the measured ones are interpolated', () => {
    const options = { channels: 96, kernel: 4, groups: 96 };
    const truth = trueMs(layer(96, 10, options), device) - device([]);
    expect(Math.abs(kernelMs(96, 10, options) / truth - 1)).toBeLessThan(0.1);
  });

  test.each([
    ['resolution', [32, 224, { channels: 96 }]],
    ['width', [4096, 7, { channels: 4096 }]],
    ['kernel size', [96, 14, { channels: 96, kernel: 31, groups: 96 }]],
    ['kind of layer', [64, 14, { channels: 64, kernel: 3, groups: 4 }]],
  ])('a far %s is missing, and not guessed', (_, args) => {
    expect(predict(table, layer(...args))).toMatchObject({
      latencyMs: null,
      kernels: [],
      missing: [expect.any(String)],
    });
  });

  test('a finished survey is not measured again', () => {
    expect(remainingOf(survey, table)).toBe(0);
    expect([...leastSure(survey, table, 32)]).toEqual([]);
  });
});

test('a survey goes first where the table has nothing near', async () => {
  const table = await simulatedTable(range(10).map((index) => layer(32 + 4 * index, 14, { channels: 64 })));
  const { candidates } = commonSurvey(1);
  const interpolator = new Interpolator(table);
  const near = candidates.filter(({ key }) => interpolator.spans(key)).slice(0, 8);
  const far = candidates.filter(({ key }) => !interpolator.at(key)).slice(0, 4);
  expect(near).toHaveLength(8);
  expect([...leastSure({ name: 'test', candidates: [...near, ...far], count: 4 }, table, 4)].flat()).toEqual(
    expect.arrayContaining(far),
  );
});

test('costs are recovered exactly, and none is negative', () => {
  const random = new Random('costs');
  const rows = range(30).map(() => [1, 1e6 * random.uniform(), 1e3 * random.uniform()]);
  const fitted = (costs) =>
    fitCosts(
      rows,
      rows.map((row) => row.reduce((total, value, term) => total + value * costs[term], 0)),
      0,
    );
  expect(fitted([0.5, 2e-6, 0])).toEqual([
    expect.closeTo(0.5, 6),
    expect.closeTo(2e-6, 11),
    expect.closeTo(0, 8),
  ]);
  expect(fitted([2, 2e-6, -1e-3])[2]).toBe(0);
});

test('kriging meets its samples, and knows nothing far from them', () => {
  const samples = [0, 1, 3].map((x) => ({ place: [x], value: x + 1, noise: 0 }));
  expect(krige(samples, [1], 2)).toEqual({ value: expect.closeTo(2, 9), unknown: expect.closeTo(0, 9) });
  // Past the last sample, this covariance is a Markov one.
  expect(krige(samples, [5], 2)).toEqual({
    value: expect.closeTo(4 / Math.E, 9),
    unknown: expect.closeTo(1 - Math.E ** -2, 9),
  });
});
