import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeDerived } from '../../examples/derive-data.mjs';
import { readArchitecture } from '../../src/graph/architecture.js';
import { countMacs } from '../../src/graph/shapes.js';
import { estimate, exportModel, InputError, search, train } from '../../src/index.js';
import { kernelsOf } from '../../src/latency/kernels.js';
import { predict } from '../../src/latency/predict.js';
import { writeTable } from '../../src/latency/table.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { chosenLayers, layerName, withXd } from '../../src/methods/xd/layers.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { simulatedTable } from '../helpers/simulated-device.js';

const data = stripesFolder({ side: 6 });
const COMMON = { data, batchSize: 24, threads: 1, augment: 'none', profile: hastyProfile() };
const QUICK = { ...COMMON, strategy: 'xd', backbone: 'lenet', searchEpochs: 1, verify: false };
const backbone = buildArchitecture('lenet', { input: [1, 6, 6], classes: 3 });
const replacing = (...names) => withXd(backbone, chosenLayers(backbone, names), [1, 1, 1]);
const run = (options = {}, hooks = {}) => search({ ...QUICK, out: scratch('run'), ...options }, hooks);
const namesOf = ({ xd }) => xd.layers.map(({ name }) => name);
const checkpointIn = (out) => readCheckpoint(join(out, 'checkpoint.safetensors'));
const reason = new Error('enough');

function abortAfterSteps(count) {
  const controller = new AbortController();
  const onProgress = ({ detail }) => detail?.startsWith('epoch') && --count === 0 && controller.abort(reason);
  return { signal: controller.signal, onProgress };
}

test('a search learns the operations, is timed beside its backbone, and can be exported and retrained', async () => {
  const result = await run({ searchEpochs: 3, xdDepth: '1,2,3', verify: true });
  expect(result.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(result.xd).toMatchObject({
    backbone: { name: 'lenet', params: result.params, macs: countMacs(backbone) },
    depth: [1, 2, 3],
    layers: [
      { name: 'conv1', size: [8, 8] },
      { name: 'conv2', size: [8, 8] },
    ],
    left: [],
  });
  const [{ budgetMs, measuredMs, originalMs }] = result.targets;
  expect(budgetMs).toBeNull();
  for (const value of [measuredMs, originalMs, ...result.xd.layers.map(({ moved }) => moved)])
    expect(value).toBeGreaterThan(0);

  const bundle = scratch('bundle');
  await exportModel({ model: result.out, out: bundle, profile: hastyProfile() });
  expect(readFileSync(join(bundle, 'model.onnx')).length).toBeGreaterThan(0);

  const { constants } = readArchitecture(result.files.architecture);
  const retrained = await train({
    ...COMMON,
    architecture: result.files.architecture,
    epochs: 3,
    out: scratch('run'),
  });
  expect(retrained.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(constants.size).toBe(10);
  for (const { out } of [result, retrained])
    for (const [name, values] of constants)
      expect(checkpointIn(out).learned.weights.get(name)).toEqual(values);
  await expect(run({ backbone: result.files.architecture })).rejects.toThrow('has XD-operations already');
});

test('while it warms up, only the weights learn; then the operations do, with their own optimiser', async () => {
  const out = scratch('run');
  const memories = () =>
    ['conv1/filter', 'conv1/Conv/xd.M'].map((name) => checkpointIn(out).learned.optimizer.get(name));
  await expect(run({ out, searchEpochs: 2, warmup: 0.25 }, abortAfterSteps(3))).rejects.toBe(reason);
  expect(memories().map((memory) => memory?.steps)).toEqual([3, undefined]);
  await expect(search({ out, resume: true }, abortAfterSteps(2))).rejects.toBe(reason);
  expect(memories().map(({ steps, slots }) => [steps, slots.length])).toEqual([
    [5, 1],
    [2, 2],
  ]);
  await expect(search({ out, resume: true, xdDepth: 2 })).rejects.toThrow('xd-depth was "1"');
  await expect(search({ out, resume: true, backbone: 'reference-28' })).rejects.toThrow('another --backbone');
});

test('a run that is aborted every 5 steps ends as an unbroken one does', async () => {
  const options = {
    searchEpochs: 2,
    epochs: 1,
    warmup: 0.25,
    budget: `${countMacs(replacing('conv1'))}macs`,
  };
  const essence = ({ files, history, xd }) => ({ model: readFileSync(files.model, 'base64'), history, xd });
  const [whole, out] = [await run(options), scratch('run')];
  let [outcome, stops] = [await run({ ...options, out }, abortAfterSteps(5)).catch((error) => error), 0];
  for (; outcome === reason; stops++)
    outcome = await search({ out, resume: true, backbone: 'lenet' }, abortAfterSteps(5)).catch(
      (error) => error,
    );
  expect(stops).toBe(3);
  expect(essence(outcome)).toEqual(essence(whole));
  expect([namesOf(outcome), outcome.xd.left, outcome.limits[0].met]).toEqual([['conv1'], ['conv2'], true]);
});

test('an ONNX backbone keeps its weights', async () => {
  const trained = await train({ ...COMMON, architecture: 'lenet', epochs: 3, out: scratch('run') });
  const result = await run({ backbone: trained.files.model, learningRate: 1e-9, xdLearningRate: 1e-9 });
  expect(trained.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect([result.metrics.testAccuracy, namesOf(result)]).toEqual([
    trained.metrics.testAccuracy,
    ['conv1', 'conv2'],
  ]);
});

test.each([
  ['sequence', {}],
  ['ink', { xdOptimizer: 'sgd' }],
  ['outline', { xdLayers: '*' }],
  ['images', { backbone: undefined, space: 'mbconv', xdLayers: ['stem', 'block2/*/depthwise'] }],
])('it runs on %s with %j', async (name, options) => {
  const derived = writeDerived(name, scratch('data'), { size: 6, count: 110 });
  const { xd, outputDifference } = await run({ data: derived, ...options });
  expect(outputDifference).toBeLessThan(1e-4);
  expect(Math.min(...xd.layers.map(({ moved }) => moved))).toBeGreaterThan(0);
});

describe('with the table of another device', async () => {
  const bare = await simulatedTable([backbone]);
  const table = structuredClone(bare);
  for (const [network, latencyMs] of [
    [replacing('conv2'), 0.01],
    [replacing('conv1'), 0.2],
    [replacing('*'), 0.01],
  ])
    for (const { key } of kernelsOf(network, 1)) table.kernels[key] ??= { latencyMs, errorMs: 0, rounds: 1 };
  const [path, barePath] = [table, bare].map((each) => {
    const file = scratch('table.json');
    writeTable(file, each);
    return file;
  });
  const msOf = (network) => predict(table, network).latencyMs;
  const away = { profile: undefined, table: path };

  test('a share of the backbone passes over a layer that does not fit, and estimate agrees', async () => {
    const share = Math.ceil((110 * msOf(replacing('conv2'))) / msOf(backbone));
    const result = await run({ ...away, budget: `${share}%` });
    expect([namesOf(result), result.xd.left]).toEqual([['conv2'], ['conv1']]);
    const [{ budgetMs, predictedMs, met }] = result.targets;
    expect(budgetMs).toBeCloseTo((share / 100) * msOf(backbone));
    const [{ latencyMs, kernels }] = await estimate({ models: result.files.model, table: path });
    expect([latencyMs, met, ...new Set(kernels.map(({ source }) => source))]).toEqual([
      predictedMs,
      true,
      'measured',
    ]);
  });

  test('a budget without room for any, or a table without their kernels, is refused', async () => {
    await expect(run({ ...away, budget: '100%' })).rejects.toThrow(
      /minimum is .* of the backbone. That replaces only conv2/,
    );
    await expect(run({ ...away, table: barePath, budget: '900%' })).rejects.toThrow(
      /lacks these kernels.*MatMul/s,
    );
  });
});

test('layers are chosen by their kernel, name, scope or pattern', () => {
  const reference = buildArchitecture('reference-28', {});
  const names = (patterns?) => chosenLayers(reference, patterns).map(layerName);
  expect(names()).toEqual(['stem', ...[1, 2, 3, 4, 5, 6].map((block) => `block${block}/depthwise`)]);
  expect(names(['block2', 'stem'])).toEqual(['stem', 'block2/expand', 'block2/depthwise', 'block2/project']);
  expect(names(['*3/pro*', 'block3/project/Conv'])).toEqual(['block3/project']);
});

test.each([
  [{ xdLayers: 'conv' }, /"conv" matches no convolution of lenet.*conv1.*conv2/s],
  [{ xdDepth: '1,2' }, /--xd-depth must be a whole number from 1 to 8/],
  [{ backbone: 'lenet5' }, /Unknown architecture "lenet5"/],
  [{ budget: '100%params' }, /budget of parameters decides nothing/],
  [{ backbone: join(data, 'run/architecture.json'), out: join(data, 'run') }, /would replace the backbone/],
  [{ sparsity: 0.5 }, /takes no --sparsity/],
  [{ backbone: 'reference-28', input: '1x400x400', xdLayers: '*' }, /MB in the exported model.*--xd-layers/s],
])('%j is refused', async (options, message) => {
  const error = await run(options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
});
