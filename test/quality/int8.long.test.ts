import { readFileSync } from 'node:fs';
import ort from 'onnxruntime-node';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { showRun } from '../../src/cli/show-run.js';
import { loadDataset } from '../../src/data/load.js';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { estimate, measure, profileDevice, prune, search, train } from '../../src/index.js';
import { Interpolator } from '../../src/latency/interpolate.js';
import { kernelsOf } from '../../src/latency/kernels.js';
import { kernelTrial } from '../../src/latency/probe.js';
import { readTable, writeTable } from '../../src/latency/table.js';
import { onnx } from '../../src/onnx/proto.js';
import { timeBothPrecisions } from '../../src/run/deliver-lowered.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { referenceModels } from '../../src/runtime/references.js';
import { Supervisor } from '../../src/runtime/supervisor.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { argMax, range } from '../../src/support/numbers.js';
import { exported } from '../helpers/bundles.js';
import { residualNetwork } from '../helpers/costs.js';
import { fixture, hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { executedOps } from '../helpers/precision.js';
import { simulatedTarget } from '../helpers/simulated-device.js';

const data = stripesFolder({ test: 61 });
const profile = hastyProfile('cpu', { version: 2, name: 'hasty-int8', precision: 'int8' });
const QUICK = { data, epochs: 2, batchSize: 16, threads: 1, allowSlower: true };
const opsOf = (source) => onnx.ModelProto.decode(source).graph.node.map(({ opType }) => opType);
const isInt8 = (source) => opsOf(source).includes('QuantizeLinear');
const isReference = (name) => referenceModels().some((model) => model.name === name);
const messages = (onProgress) => onProgress.mock.calls.map(([{ message }]) => message ?? '').join('\n');

/** Every model that a target loads while `action` runs. */
async function loadedBy(action) {
  const load = vi.spyOn(Supervisor.prototype, 'load');
  try {
    return { result: await action(), models: load.mock.calls.map(([model]) => model) };
  } finally {
    load.mockRestore();
  }
}

/** One image at a time, straight in ONNX Runtime. */
async function scoresOf(path) {
  const [session, { test }] = [await ort.InferenceSession.create(path), await loadDataset(data)];
  const [all, hits] = [[], []];
  for (const { pixels, label } of range(test.count).map((index) => test.read(index))) {
    const x = new ort.Tensor(
      'float32',
      Float32Array.from(pixels, (value) => value / 255),
      [1, ...test.shape],
    );
    const [{ data: scores }] = Object.values(await session.run({ [session.inputNames[0]]: x }));
    all.push(...scores);
    if (argMax(scores) === label) hits.push(label);
  }
  return { all, accuracy: hits.length / test.count };
}

const errorOf = (actual, expected) =>
  Math.hypot(...actual.all.map((value, at) => value - expected.all[at])) / Math.hypot(...expected.all);

describe('a search for an int8 table', () => {
  const table = scratch('table.json');
  let probes, first, timed;
  beforeAll(async () => {
    ({ models: probes } = await loadedBy(() =>
      profileDevice({ profile, data, space: 'mbconv', widths: false, out: table }),
    ));
    ({ result: first, models: timed } = await loadedBy(() =>
      search({ ...QUICK, table, searchEpochs: 1, budget: '80%', out: scratch('run') }),
    ));
  });

  test('has timed quantised probes and networks', () => {
    const convolving = probes.filter(
      ({ name, source }) => !isReference(name) && opsOf(source).includes('Conv'),
    );
    expect(convolving.length).toBeGreaterThan(100);
    expect(convolving.filter(({ source }) => !isInt8(source))).toEqual([]);
    expect(readTable(table).calibrations).toHaveLength(1);
  });

  test('delivers the int8 model, and keeps the float one', async () => {
    const { files, metrics, int8 } = first;
    const [quantised, float] = [await scoresOf(files.model), await scoresOf(files.floatModel)];
    expect([files.model, files.floatModel].map((file) => isInt8(readFileSync(file)))).toEqual([true, false]);
    expect(metrics.testAccuracy).toBe(quantised.accuracy);
    expect(int8).toMatchObject({
      floatTestAccuracy: float.accuracy,
      accuracyLost: expect.closeTo(float.accuracy - quantised.accuracy, 5),
      floatMs: expect.any(Number),
      int8Ms: expect.any(Number),
      calibrationImages: 144,
      leftFloat: [],
    });
    expect(int8.outputError / errorOf(quantised, float)).toBeCloseTo(1, 1);
    expect(showRun(first)).toMatch(/Int8 +\d+ of \d+ nodes; .* float32's/);
  });

  test('times nothing else in float32', () => {
    const floats = timed.filter(({ name, source }) => !isReference(name) && !isInt8(source));
    expect(timed.filter(({ source }) => isInt8(source)).length).toBeGreaterThan(3);
    for (const { source } of floats) expect(readFileSync(first.files.floatModel).equals(source)).toBe(true);
  });

  test('is what --precision int8 makes of a float profile, and refuses another precision', async () => {
    const options = { ...QUICK, architecture: first.files.architecture, epochs: 0, out: scratch('run') };
    const { targets, files } = await train({ ...options, profile: hastyProfile(), precision: 'int8' });
    expect([targets[0].profile, isInt8(readFileSync(files.model))]).toEqual(['hasty-cpu-int8', true]);
    await expect(search({ ...QUICK, table, precision: 'float32', out: scratch('run') })).rejects.toThrow(
      /--precision is float32, but .* was measured with hasty-int8/,
    );
  });

  test('is estimated alike in both precisions', async () => {
    const [quantised, float] = await estimate({ models: [first.files.model, first.files.floatModel], table });
    expect(quantised).toEqual({ ...float, model: first.files.model });
    expect(quantised.latencyMs).toBe(first.targets[0].predictedMs);
    expect(new Set(float.kernels.map(({ source }) => source))).toEqual(new Set(['measured']));
  });

  test('has its kernels measured from the quantised file too', async () => {
    const out = scratch('table.json');
    await profileDevice({ profile, model: first.files.model, out });
    const [{ kernels, missing }] = await estimate({ models: first.files.model, table: out });
    expect([missing, [...new Set(kernels.map(({ source }) => source))]]).toEqual([[], ['measured']]);
  });

  test('is measured in int8 in both precisions, and says so', async () => {
    const [onProgress, models] = [vi.fn(), [first.files.model, first.files.floatModel]];
    const { result, models: loaded } = await loadedBy(() => measure({ models, profile }, { onProgress }));
    expect(result.map(({ quantisedForTiming }) => quantisedForTiming)).toEqual([undefined, true]);
    expect(opsOf(loaded[1].source)).toEqual(opsOf(loaded[0].source));
    expect(messages(onProgress)).toMatch(/model-float32.onnx is a float model/);
  });

  test('gives the same model when it is resumed', async () => {
    const before = readFileSync(first.files.model);
    await search({ out: first.out, resume: true });
    expect(readFileSync(first.files.model).equals(before)).toBe(true);
  });
});

test('a pruning compares the int8 model with its original, also at a fixed batch size', async () => {
  const [architecture, graph] = [scratch('architecture.json'), residualNetwork()];
  writeArchitecture(architecture, { choices: {}, graph });
  const trained = await train({ ...QUICK, architecture, profile: hastyProfile(), out: scratch('run') });
  expect([trained.int8, trained.files.floatModel]).toEqual([undefined, undefined]);
  const withBatch = (path, dimValue) => {
    const proto = onnx.ModelProto.decode(readFileSync(path));
    for (const { type } of [...proto.graph.input, ...proto.graph.output])
      type.tensorType.shape.dim[0] = { dimValue };
    return saved('model.onnx', onnx.ModelProto.encode(proto).finish());
  };
  const { files, metrics } = await prune({
    ...QUICK,
    model: withBatch(trained.files.model, 4),
    profile,
    strategy: 'magnitude',
    budget: '70% macs',
    out: scratch('run'),
  });
  const [pruned, original] = [await scoresOf(withBatch(files.model, 1)), await scoresOf(trained.files.model)];
  expect(metrics.testAccuracy).toBe(pruned.accuracy);
  expect(metrics.outputErrors[0].relativeError / errorOf(pruned, original)).toBeCloseTo(1, 2);
});

test('a run chooses each layer by its time, keeps that choice, and delivers float16 on request', async () => {
  const [architecture, onProgress] = [scratch('architecture.json'), vi.fn()];
  writeArchitecture(architecture, { choices: {}, graph: residualNetwork() });
  const options = { ...QUICK, architecture, epochs: 1 };
  const first = await train(
    { ...options, profile, allowSlower: undefined, exclude: 'nowhere', out: scratch('run') },
    { onProgress },
  );
  const content = readFileSync(first.files.model);
  expect(messages(onProgress)).toMatch('--exclude "nowhere" names no node');
  expect(first.int8.layers.every(({ savedMs }) => savedMs !== undefined)).toBe(true);
  expect(isInt8(content)).toBe(first.int8.quantised > 0);
  expect((await train({ out: first.out, resume: true })).int8.layers).toEqual(first.int8.layers);
  expect((await exported({ model: first.out })).sha256).toBe(first.int8.digests.model);

  const half = await train({
    ...options,
    profile: hastyProfile(),
    precision: 'float16',
    out: scratch('run'),
  });
  expect(half.float16).toMatchObject({ leftFloat: [], float16Ms: expect.any(Number) });
  expect(half.metrics.testAccuracy).toBe((await scoresOf(half.files.model)).accuracy);
  expect(showRun(half)).toMatch(/Float16 +(\d+) of \1 nodes/);
  expect(await exported({ model: half.out })).toMatchObject({ precision: 'float16', runTargets: [{}] });
  expect(await exported({ model: half.out, precision: 'float32' })).toMatchObject({ precision: 'float32' });
});

test('targets of two precisions are refused before any work', async () => {
  const options = {
    ...QUICK,
    architecture: 'reference-28',
    profile: ['cpu', 'wasm-int8'],
    out: scratch('run'),
  };
  await expect(train(options)).rejects.toThrow('cpu is float32 and wasm-int8 is int8');
});

test.each([
  [2, 1, false],
  [1, 2, true],
])('at %d ms in float32 and %d ms in int8, the warning is %s', async (floatMs, int8Ms, warns) => {
  const times = [];
  const target = {
    ...simulatedTarget(),
    load: async ({ ms = 1 }) => times.push(ms) - 1,
    time: async (ids) => ids.map((id) => ({ times: [times[id]] })),
  };
  const [onProgress, models] = [vi.fn(), [floatMs, int8Ms].map((ms) => ({ ms, bytes: 1 }))];
  expect(await timeBothPrecisions(target, { facts: { quantised: 1 } }, models, onProgress)).toEqual([
    floatMs,
    int8Ms,
  ]);
  expect(messages(onProgress).includes('int8 is slower than float32: 2 ms against 1 ms')).toBe(warns);
});

test('a probe differs from its twin by the integer kernel alone', async () => {
  const executed = ({ source }) => executedOps(source);
  const kernels = kernelsOf(buildArchitecture('reference-28'));
  for (const [start, added] of [
    ['Conv+Clip in=48x14x14 out=48', ['QLinearConv']],
    ['Conv+Add', ['QLinearConv', 'QLinearAdd']],
    ['GlobalAveragePool', ['QLinearGlobalAveragePool']],
  ]) {
    const { model, twin, copies } = kernelTrial(
      kernels.find(({ key }) => key.startsWith(start)),
      'int8',
    );
    const expected = [...(await executed(twin)), ...range(copies).flatMap(() => added)];
    expect((await executed(model)).sort()).toEqual(expected.sort());
  }
});

describe('stored int8 files', () => {
  const versionOf = (table) => {
    const path = scratch('table.json');
    writeTable(path, table);
    return JSON.parse(readFileSync(path, 'utf8')).version;
  };

  test('a table of version 3 opens, and only int8 is written in that version', () => {
    const table = readTable(fixture('v3/int8-table.json'));
    expect(table.profile.precision).toBe('int8');
    expect(versionOf(table)).toBe(3);
    expect(versionOf({ ...table, profile: { ...table.profile, precision: 'float32' } })).toBe(2);
  });

  test('a profile of version 2 opens', () => {
    expect(loadProfile(fixture('v3/int8-profile.yaml'))).toMatchObject({
      provider: 'cpu',
      precision: 'int8',
    });
  });

  test('interpolation finds the fast widths of an integer depthwise kernel', () => {
    const keyOf = (width) => `Conv+Clip in=${width}x14x14 out=${width} kernel=3x3 pad=1,1,1,1 group=${width}`;
    const trueMs = (width) => 1e-3 * (width % 16 === 0 ? width : 2 * width + 6 * (width % 8));
    const unseen = [44, 48, 56, 61];
    const widths = range(120)
      .map((index) => index + 9)
      .filter((width) => !unseen.includes(width));
    const kernels = Object.fromEntries(widths.map((width) => [keyOf(width), { latencyMs: trueMs(width) }]));
    const interpolator = new Interpolator({ ...readTable(fixture('v3/int8-table.json')), kernels });
    for (const width of unseen)
      expect(interpolator.at(keyOf(width)).latencyMs / trueMs(width)).toBeCloseTo(1, 1);
  });
});
