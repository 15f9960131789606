import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { npz } from '../../examples/derive-data.mjs';
import { readArchitecture } from '../../src/graph/architecture.js';
import { InputError, search } from '../../src/index.js';
import { predict } from '../../src/latency/predict.js';
import { widthSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { saved, scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const data = stripesFolder({ side: 8, train: 110, test: 30 });
const optionsWith = (more = {}) => ({
  strategy: 'dnarch',
  data,
  budget: '40%macs',
  searchEpochs: 3,
  batchSize: 8,
  augment: 'none',
  threads: 1,
  verify: false,
  out: scratch('run'),
  ...more,
});
const modelOf = ({ out }) => readFileSync(join(out, 'model.onnx'));

describe('a search of sizes', () => {
  let whole;
  beforeAll(async () => void (whole = await search(optionsWith())));

  test('learns the task, ends just under its budget, and exports without training again', () => {
    const [{ budget, value, met }] = whole.limits;
    expect(met).toBe(true);
    expect(value / budget).toBeGreaterThan(0.95);
    expect(whole.dnarch.costs).toMatchObject([{ unit: 'macs', budget, value }]);
    expect(budget).toBe(Math.floor(0.4 * whole.dnarch.costs[0].base));
    expect(whole.dnarch.base.blocks[0]).toEqual({ kernel: [7, 7], resolution: [8, 8], widths: [32, 32, 32] });
    expect(whole.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'search']);
    expect(whole.metrics.testAccuracy).toBeGreaterThan(0.8);
    expect(whole.outputDifference).toBeLessThan(1e-4);
  });

  test('gives the same model when it is stopped before and after it settles', async () => {
    const options = optionsWith({ checkpointEvery: 0 });
    const again = { out: options.out, resume: true };
    let steps = 0;
    const midway = ({ stage }) =>
      stage === 'Searching' && ++steps === 19 && stopAt('', '').onProgress({ stage: '', detail: '' });
    await expect(search(options, { onProgress: midway })).rejects.toThrow('stopped');
    await expect(search({ ...again, checkpointEvery: 60 }, stopAt('Searching', 'epoch 3'))).rejects.toThrow(
      'stopped',
    );
    await expect(search({ ...again, learn: 'kernel' })).rejects.toThrow('cannot change it');
    await expect(search({ ...again, widthStep: 8 })).rejects.toThrow('cannot change it');
    const resumed = await search(again);
    expect(modelOf(resumed).equals(modelOf(whole))).toBe(true);
    const longer = await search({ ...again, epochs: 1 });
    expect(longer.dnarch).toEqual(whole.dnarch);
    expect(longer.history.at(-1).phase).toBe('train');
  });
});

test('--learn none trains the base network, and --learn kernel keeps all its other sizes', async () => {
  const base = await search(optionsWith({ learn: 'none', budget: undefined, searchEpochs: 1 }));
  expect(readArchitecture(join(base.out, 'architecture.json')).graph.weights).toEqual(
    buildSpace('ccnn', { input: [1, 8, 8], classes: 3 }).weights,
  );
  const { dnarch, limits } = await search(
    optionsWith({ learn: 'kernel', budget: '80%macs', searchEpochs: 2 }),
  );
  expect(limits[0].met).toBe(true);
  const rest = ({ blocks }) => blocks.map(({ widths, resolution }) => [widths, resolution]);
  expect(rest(dnarch)).toEqual(rest(dnarch.base));
});

test('a budget of time holds on a device that the table only sampled', async () => {
  const problem = { input: [1, 8, 8], classes: 3 };
  const surveys = [{ ...widthSurvey('ccnn', problem, 1), count: 250 }];
  const table = await simulatedTable([buildSpace('ccnn', problem)], simulatedTarget(), { surveys });
  const path = scratch('table.json');
  writeTable(path, table);
  const { out, targets } = await search(optionsWith({ budget: '50%', table: path, searchEpochs: 2 }));
  const { graph } = readArchitecture(join(out, 'architecture.json'));
  const [{ budgetMs, predictedMs, met }] = targets;
  expect(met).toBe(true);
  expect(predictedMs / budgetMs).toBeGreaterThan(0.95);
  expect(Math.abs(trueMs(graph) / predictedMs - 1)).toBeLessThan(0.03);
  expect(predict(table, graph).calibration).toMatch(/ccnn .* at other sizes/);
  expect(predict(table, buildArchitecture('reference-28')).calibration).toBeNull();
});

test.each([
  ['regression', [], (x) => [x[3] - x[9]]],
  ['dense', [1, 16], (x) => x.map((_, at) => x[at] - x[(at + 1) % 16])],
])('it searches signals for %s', async (task, shape, targetOf) => {
  const signals = range(120).map((index) => [...new Random('signal', index).floats(16, -1, 1)]);
  const file = saved(
    'signals.npz',
    npz({
      x: { shape: [120, 1, 16], values: Float32Array.from(signals.flat()) },
      y: { shape: [120, ...shape], values: Float32Array.from(signals.flatMap(targetOf)) },
    }),
  );
  const result = await search(optionsWith({ data: file, task, budget: '3kparams', learningRate: 0.02 }));
  expect(result.params).toBeLessThanOrEqual(3000);
  expect(result.params).toBeGreaterThan(2850);
  expect(result.dnarch.blocks[0].kernel).toHaveLength(1);
  expect(result.outputDifference).toBeLessThan(1e-4);
  if (task === 'dense') expect(result.metrics.test.r2).toBeGreaterThan(0.5);
});

test('the table of another device must price resampling before resolutions are learned', async () => {
  const options = optionsWith({ table: scratch('table.json'), budget: '80%', learn: 'resolution' });
  const table = await simulatedTable([buildSpace('ccnn', { input: [1, 8, 8], classes: 3 })]);
  writeTable(options.table, table);
  await expect(search(options)).rejects.toThrow('no times for resampling');
});

test('another strategy cuts the channels of the base network', async () => {
  const options = optionsWith({ strategy: 'uniform', space: 'ccnn', budget: '60%macs', epochs: 0 });
  expect((await search(options)).limits[0].met).toBe(true);
});

test.each([
  [{ space: 'mbconv' }, 'only the space ccnn'],
  [{ learn: ['none', 'depth'] }, 'goes with no other'],
  [{ decisions: 'channels' }, 'takes no --decisions'],
  [{ searchEpochs: 1 }, 'must be 2 or more'],
  [{ widthStep: 3 }, 'must be one of 1, 2, 4, 8, 16'],
  [{ budget: '100macs' }, 'of the base network'],
  [{ budget: '50%macs', learn: 'none' }, 'cannot be reached'],
])('it refuses %j', async (more, message) => {
  const error = await search(optionsWith(more)).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toContain(message);
});
