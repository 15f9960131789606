import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { readTable } from '../../src/latency/table.js';
import { readArchitecture } from '../../src/graph/architecture.js';
import { DivergenceError, estimate, InputError, search, train } from '../../src/index.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { hastyProfile, saved, scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { stripesTableFile, trueMs } from '../helpers/simulated-device.js';

const data = stripesFolder();
const table = await stripesTableFile();
const QUICK = { data, table, searchEpochs: 2, epochs: 3, batchSize: 16, threads: 1 };
const run = (options = {}, hooks?) => search({ ...QUICK, out: scratch('run'), ...options }, hooks);
const bytesOf = (out, name) => readFileSync(join(out, name)).toString('base64');

function editedTable(edit) {
  const file = JSON.parse(readFileSync(table, 'utf8'));
  edit(file);
  return saved('table.json', JSON.stringify(file));
}

let first;
beforeAll(async () => void (first = await run()));

test('a search learns the task, keeps its budget by the table, and writes its files', async () => {
  const [target] = first.targets;
  expect(first.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(target).toMatchObject({ profile: 'cpu', measuredMs: null, met: true });
  expect(target.predictedMs / target.budgetMs).toBeGreaterThan(0.91);
  expect(target.predictedMs / target.budgetMs).toBeLessThan(0.95);
  expect((await estimate({ models: first.files.model, table }))[0].latencyMs).toBe(target.predictedMs);
  // 9 steps an epoch. Of the search's 18, 11 come after the warm-up and take a validation batch too.
  expect(first.imagesSeen).toBe(16 * (18 + 11 + 27));
  expect(readdirSync(first.out).sort()).toEqual([
    'architecture.json',
    'checkpoint.safetensors',
    'config.json',
    'model.onnx',
    'report.html',
    'result.json',
    'table.json',
  ]);
  expect(JSON.parse(readFileSync(first.files.result, 'utf8'))).toEqual(first);
});

test('a tighter budget gives a faster model', async () => {
  const results = [await run({ budget: '25%', epochs: 0 }), first, await run({ budget: '80%', epochs: 0 })];
  const latencies = results.map(({ files }) => trueMs(readArchitecture(files.architecture).graph));
  expect(latencies[0]).toBeLessThan(0.6 * latencies[1]);
  expect(latencies[1]).toBeLessThan(0.7 * latencies[2]);
  results.forEach(({ targets }, index) => expect(latencies[index]).toBeLessThan(targets[0].budgetMs));
});

test('the same seed and table give the same architecture and weights, on any number of threads', async () => {
  const again = await run({ threads: 2 });
  expect(again.choices).toEqual(first.choices);
  expect(bytesOf(again.out, 'model.onnx')).toBe(bytesOf(first.out, 'model.onnx'));
  expect((await run({ seed: 1, epochs: 0 })).choices).not.toEqual(first.choices);
});

test('the test split has no influence on the model', async () => {
  const other = await run({ data: stripesFolder({ test: 7 }) });
  expect(bytesOf(other.out, 'model.onnx')).toBe(bytesOf(first.out, 'model.onnx'));
});

test('a budget that everything fits is reported as such', async () => {
  const onProgress = vi.fn();
  const { history } = await run({ budget: '10s', searchEpochs: 1, epochs: 0 }, { onProgress });
  expect(onProgress).toHaveBeenCalledWith({
    type: 'warning',
    message: expect.stringMatching(/Every architecture fits/),
  });
  expect(history[0].lambda).toBe(0);
});

test.each([
  [
    'a table that failed its validation',
    { table: editedTable((file) => (file.calibrations[0].validation.table.within10 = 0.5)) },
    /Only 50.0% of this table's predictions/,
  ],
  [
    'a table without a calibration',
    { table: editedTable((file) => (file.calibrations = [])) },
    /not calibrated/,
  ],
])('%s is used with a warning', async (_, options, message) => {
  const onProgress = vi.fn();
  await run({ ...options, searchEpochs: 1, epochs: 0 }, { onProgress });
  expect(onProgress).toHaveBeenCalledWith({ type: 'warning', message: expect.stringMatching(message) });
});

test('the smallest budget gives the fastest architecture, with a warning', async () => {
  const budget = await run({ budget: '1us' }).catch(({ message }) => /minimum is (\S+ ms)/.exec(message)[1]);
  const onProgress = vi.fn();
  const { choices } = await run({ budget, searchEpochs: 1, epochs: 0 }, { onProgress });
  expect(Object.values(choices).join(' ')).toBe('strided skip skip skip strided skip skip strided skip skip');
  expect(onProgress).toHaveBeenCalledWith({
    type: 'warning',
    message: expect.stringMatching(/little headroom/),
  });
});

test('a folder with only a table is refused, unless that table is the input; either way it stays', async () => {
  const own = editedTable(() => {});
  const out = dirname(own);
  await expect(run({ out, resume: true })).rejects.toThrow('already holds table.json, and no checkpoint');
  await run({ out, table: own, searchEpochs: 1, epochs: 0 });
  expect(readTable(own)).toEqual(readTable(table));
});

test('the architecture that was found can be trained again', async () => {
  const result = await train({
    architecture: first.files.architecture,
    data,
    profile: hastyProfile(),
    epochs: 3,
    batchSize: 16,
    out: scratch('run'),
  });
  expect(result).toMatchObject({ choices: first.choices, params: first.params, macs: first.macs });
  expect(result.metrics.testAccuracy).toBeGreaterThan(0.9);
});

test.each([
  [
    'a budget below the fastest architecture',
    { budget: '1us' },
    /The minimum is 0\.\d+ ms, or [\d.]+% of the slowest/,
  ],
  [
    'a table that lacks kernels',
    { data: stripesFolder({ side: 7 }) },
    /lacks 3 of the kernels of mbconv:\n {2}Conv\+Clip in=1x7x7 out=24.*--input 1x7x7 --classes 3/s,
  ],
  ['a table of another space', { space: 'proxyless' }, /lacks \d+ of the kernels of proxyless/],
  ['a table of another profile', { profile: 'wasm' }, /--profile is wasm, but .* was measured with cpu/],
  ['classes that the data does not have', { classes: 10 }, /the data has 3 classes/],
  [
    'a negative overhead',
    { table: editedTable((file) => (file.calibrations[0].overheadMs = -1)) },
    /invalid at calibrations.0.overheadMs/,
  ],
  [
    'a table of zeros',
    {
      table: editedTable((file) => {
        Object.assign(file, { callMs: 0, calibrations: [] });
        for (const kernel of Object.values(file.kernels)) kernel.latencyMs = 0;
      }),
    },
    /takes no time at all/,
  ],
  ['an unknown option', { epoch: 3 }, /Unknown option "epoch"/],
])('%s is refused before any training', async (_, options, message) => {
  const [out, onProgress] = [scratch('run'), vi.fn()];
  const refusal = run({ ...options, out }, { onProgress });
  await expect(refusal).rejects.toThrow(InputError);
  await expect(refusal).rejects.toThrow(message);
  expect(onProgress).not.toHaveBeenCalledWith(expect.objectContaining({ type: 'progress' }));
  expect(existsSync(out)).toBe(false);
});

describe('a stopped run', () => {
  test('ends as if it had never stopped, with its saved options', async () => {
    const out = scratch('run');
    await expect(run({ out }, stopAt('Searching', 'epoch 2'))).rejects.toThrow('stopped');
    await expect(search({ out, resume: true }, stopAt('Training', 'epoch 2'))).rejects.toThrow('stopped');
    const stages = new Set();
    const result = await run(
      { out, resume: true, table: editedTable(() => {}) },
      { onProgress: (event) => stages.add(event.stage) },
    );
    expect(stages).not.toContain('Searching');
    expect(result.history).toEqual(first.history);
    expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(first.out, 'model.onnx'));
  });

  test.each([
    [{}, /already holds model.onnx. Pass --resume/],
    [{ resume: true, seed: 5 }, /seed was 0. A resumed run cannot change it to 5/],
    [{ resume: true, budget: '60%' }, /budget was "50%"/],
    [{ resume: true, data: stripesFolder({ seed: 1 }) }, /trained on other data/],
    [{ resume: true, searchEpochs: 9 }, /Its search is over/],
    [{ resume: true, epochs: 1 }, /finished 3 epochs, so --epochs cannot be lower/],
    [{ resume: true, table: editedTable((file) => (file.callMs = 1)) }, /started with another --table/],
    [{ resume: true, force: true }, /Give one of them/],
  ])('is left untouched by %o', async (options, message) => {
    const contents = () => readdirSync(first.out).map((name) => bytesOf(first.out, name));
    const before = contents();
    await expect(run({ out: first.out, ...options })).rejects.toThrow(message);
    expect(contents()).toEqual(before);
  });

  test('is refused when its checkpoint is damaged, and replaced only on request', async () => {
    const { out, files } = await run({ searchEpochs: 1, epochs: 0 });
    const bytes = readFileSync(files.checkpoint);
    writeFileSync(join(out, 'notes.txt'), 'mine');
    for (const damaged of [
      bytes.subarray(0, -4),
      bytes.subarray(0, 100),
      bytes.with(-9, bytes.at(-9) ^ 1),
      Buffer.alloc(0),
    ]) {
      writeFileSync(files.checkpoint, damaged);
      await expect(search({ out, resume: true })).rejects.toThrow(/checkpoint .* is damaged/);
    }
    await expect(run({ out, force: true }, stopAt('Searching', 'epoch 1'))).rejects.toThrow('stopped');
    expect(readdirSync(out).sort()).toEqual([
      'checkpoint.safetensors',
      'config.json',
      'notes.txt',
      'table.json',
    ]);
  });
});

test.each([
  ['Searching', 1],
  ['Training', 3],
])(
  'a loss that turns NaN while %s stops with advice, and leaves the last good checkpoint',
  async (stage, epochsDone) => {
    const out = scratch('run');
    await expect(run({ out }, stopAt(stage, 'epoch 2'))).rejects.toThrow('stopped');
    const good = bytesOf(out, 'checkpoint.safetensors');

    const diverged = search({ out, resume: true, learningRate: 1e30 });
    await expect(diverged).rejects.toThrow(DivergenceError);
    await expect(diverged).rejects.toThrow(
      /loss became .*NaN,? at step \d of epoch 2.*checkpoint.safetensors.*lower --learning-rate/,
    );
    expect(bytesOf(out, 'checkpoint.safetensors')).toBe(good);
    expect(readCheckpoint(join(out, 'checkpoint.safetensors')).state.history).toHaveLength(epochsDone);
    expect(existsSync(join(out, 'model.onnx'))).toBe(false);

    await search({ out, resume: true, learningRate: 0.1 });
    expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(first.out, 'model.onnx'));
  },
);
