/** Which space and optimiser a search takes when it names none, and a whole search of `scalable`. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { profileDevice, search } from '../../src/index.js';
import { readTable } from '../../src/latency/table.js';
import { predict } from '../../src/latency/predict.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';
import { abortAfterSteps, observed } from '../helpers/small-space.js';

const [table, former] = [await stripesTableFile(8, 'scalable'), await stripesTableFile()];
const QUICK = { data: stripesFolder(), table, searchEpochs: 2, epochs: 3, batchSize: 16, threads: 1 };
const configOf = ({ files }) => JSON.parse(readFileSync(files.config, 'utf8'));

let first;
beforeAll(async () => void (first = await observed(search, QUICK)));

test('the default search learns a resolution, widths and blocks within its budget, with Muon', () => {
  const [{ predictedMs, budgetMs }] = first.targets;
  expect(configOf(first)).toMatchObject({ space: 'scalable', optimizer: 'muon', budget: ['20%'] });
  expect(Object.keys(first.choices)).toEqual(expect.arrayContaining(['resolution', 'width3', 'block9']));
  expect(first.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(first.outputDifference).toBeLessThan(1e-4);
  expect(predictedMs / budgetMs).toBeGreaterThan(0.91);
  expect(predictedMs / budgetMs).toBeLessThan(0.95);
  const { kernels } = predict(readTable(table), readArchitecture(first.files.architecture).graph);
  expect(new Set(kernels.map(({ source }) => source))).toEqual(new Set(['measured']));
});

test('it resumes exactly', async () => {
  const out = scratch('run');
  await expect(search({ ...QUICK, out }, abortAfterSteps(12))).rejects.toThrow('enough');
  const { choices, history } = await search({ out, resume: true });
  expect({ choices, history }).toEqual({ choices: first.choices, history: first.history });
});

const UNTRAINED = { ...QUICK, strategy: 'random', epochs: 0 };

test.each([
  [{ table: former }, '--table was not profiled for scalable'],
  [{ table: undefined, strategy: 'uniform', budget: '50%macs' }, 'only pick one path at a time'],
])('with %j the space is mbconv, with the defaults that it always had', async (options, reason) => {
  const result = await observed(search, { ...UNTRAINED, ...options });
  expect(configOf(result)).toMatchObject({
    space: 'mbconv',
    optimizer: 'sgd',
    budget: [options.budget ?? '50%'],
  });
  expect(result.notes).toContainEqual(expect.stringContaining(reason));
});

test('where a call takes most of the time, the default budget is a larger share', async () => {
  const slow = JSON.parse(readFileSync(table, 'utf8'));
  slow.calibrations[0].overheadMs += first.targets[0].budgetMs;
  const result = await observed(search, { ...UNTRAINED, table: saved('table.json', JSON.stringify(slow)) });
  expect([configOf(result).budget, result.targets[0].met]).toEqual([['50%'], true]);
  expect((await search({ out: result.out, resume: true })).targets).toEqual(result.targets);
});

test('a default table serves both spaces', async () => {
  const options = { profile: hastyProfile(), data: QUICK.data, widths: false, out: scratch('table.json') };
  const { validation, failed } = await profileDevice(options);
  expect([validation.map(({ space }) => space), failed]).toEqual([
    ['mbconv (1x8x8, 3 classes)', 'scalable (1x8x8, 3 classes)'],
    [],
  ]);
});

test('a small set gets the longest search and the long training, which random has together', async () => {
  const out = scratch('run');
  const options = { ...UNTRAINED, searchEpochs: undefined, epochs: undefined, out };
  await expect(search(options, abortAfterSteps(1))).rejects.toThrow('enough');
  expect(configOf({ files: { config: join(out, 'config.json') } })).toMatchObject({
    'search-epochs': 5,
    epochs: 25,
  });
});

test('a search that learns nothing keeps the whole input, where the budget allows', async () => {
  const still = { ...QUICK, searchEpochs: 1, archLearningRate: 1e-9, epochs: 0, budget: '40%' };
  const { choices, history } = await observed(search, still);
  const { '8x8': whole, '4x4': half } = history[0].probabilities.resolution;
  expect([choices.resolution, Math.log(whole / half)]).toEqual(['8x8', expect.closeTo(2, 2)]);
});

test("a rate that names no optimiser is SGD's", async () => {
  const result = await observed(search, { ...UNTRAINED, learningRate: 0.02 });
  expect(configOf(result)).toMatchObject({ space: 'scalable', optimizer: 'sgd', 'learning-rate': 0.02 });
});

test('gates do not go with widths that are choices', async () => {
  const options = { ...QUICK, space: 'scalable', strategy: 'proxyless+figs', out: scratch('run') };
  await expect(search(options)).rejects.toThrow('learns its widths as choices');
});
