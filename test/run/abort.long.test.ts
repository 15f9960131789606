import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { measure, profileDevice, prune, search, train } from '../../src/index.js';
import { readTable } from '../../src/latency/table.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { fixture, hastyProfile, saved, scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';
import { descendantsOf, need } from '../helpers/tools.js';

const data = stripesFolder();
const QUICK = { data, epochs: 2, batchSize: 24, threads: 1, augment: 'shift-flip' };
const SEARCH = { ...QUICK, table: await stripesTableFile(), searchEpochs: 2, warmup: 0.25 };
const PRUNE = {
  ...QUICK,
  model: fixture('v2/original.onnx'),
  table: fixture('v2/prune/table.json'),
  budget: '80%',
  searchEpochs: 2,
};
const reason = new Error('enough');
const stateIn = (out) => readCheckpoint(join(out, 'checkpoint.safetensors')).state;

function essence({ files, history, metrics, choices, imagesSeen }) {
  return { model: readFileSync(files.model).toString('base64'), history, metrics, choices, imagesSeen };
}

function abortWhen(isTime) {
  const controller = new AbortController();
  return { signal: controller.signal, onProgress: (event) => isTime(event) && controller.abort(reason) };
}

function abortAfterSteps(count) {
  return abortWhen(({ detail }) => detail?.startsWith('epoch') && --count === 0);
}

test.each([
  ['a search of paths', search, SEARCH],
  ['a pruning', prune, PRUNE],
  ['a pruning with noisy gates', prune, { ...PRUNE, strategy: 'figs' }],
])('%s that is aborted every 4 steps ends as an unbroken one does', async (_, command, options) => {
  const whole = await command({ ...options, out: scratch('run') });
  const out = scratch('run');
  const places = [];
  let outcome = await command({ ...options, out }, abortAfterSteps(4)).catch((error) => error);
  while (outcome === reason) {
    const { history, position } = stateIn(out);
    places.push(6 * history.length + position.steps);
    outcome = await command({ out, resume: true }, abortAfterSteps(4)).catch((error) => error);
  }
  expect(places).toEqual([4, 8, 12, 16, 20, 24]);
  expect(essence(outcome)).toEqual(essence(whole));
});

test('a run that dies goes on from a checkpoint within its epoch, also at another batch size', async () => {
  const options = { ...QUICK, architecture: fixture('v1/train/architecture.json'), profile: hastyProfile() };
  const whole = await train({ ...options, out: scratch('run') });
  for (const batchSize of [24, 16]) {
    const out = scratch('run');
    let steps = 0;
    const onProgress = ({ detail }) => {
      if (detail?.startsWith('epoch') && ++steps === 10) throw reason;
    };
    await expect(train({ ...options, out, checkpointEvery: 0 }, { onProgress })).rejects.toBe(reason);
    expect(stateIn(out).position.steps).toBe(3);
    const resumed = await train({ out, resume: true, batchSize });
    if (batchSize === 24) expect(essence(resumed)).toEqual(essence(whole));
    else expect(resumed.history.map(({ images }) => images)).toEqual([144, 3 * 24 + 144]);
  }
});

test('a finished run that is trained further keeps its model and result until both are new', async () => {
  const options = { ...QUICK, architecture: fixture('v1/train/architecture.json'), profile: hastyProfile() };
  const { out, files } = await train({ ...options, epochs: 0, out: scratch('run') });
  const stored = () => [files.model, files.result].map((file) => readFileSync(file, 'base64'));
  const before = stored();
  const hooks = abortWhen(({ stage }) => stage?.startsWith('Timing'));
  await expect(train({ out, resume: true, epochs: 1 }, hooks)).rejects.toBe(reason);
  expect([stateIn(out).history.length, stored()]).toEqual([1, before]);
  await train({ out, resume: true });
  expect(stored().map((content, at) => content === before[at])).toEqual([false, false]);
});

test('the history has curves, and what the search believed', async () => {
  const { history, targets } = await search({ ...SEARCH, out: scratch('run') });
  for (const { loss, curve } of history)
    expect(curve.reduce((total, point) => total + point.loss, 0) / 6).toBeCloseTo(loss, 2);
  const { curve, expectedMs, probabilities } = history[1];
  expect(curve.at(-1).load).toBeCloseTo(expectedMs / targets[0].budgetMs, 2);
  for (const options of Object.values(probabilities))
    expect(Object.values(options).reduce((total, share) => total + share)).toBeCloseTo(1, 2);
});

test('a run that died before its first checkpoint starts afresh, with its saved options', async () => {
  const out = scratch('run');
  const options = { ...SEARCH, searchEpochs: 1, epochs: 0, seed: 5 };
  await expect(search({ ...options, out }, stopAt('Searching', 'epoch 1'))).rejects.toThrow('stopped');
  rmSync(join(out, 'checkpoint.safetensors'));
  await expect(search({ ...options, out })).rejects.toThrow('already holds');
  const whole = await search({ ...options, out: scratch('run') });
  expect(essence(await search({ out, resume: true }))).toEqual(essence(whole));
});

test("--resume does not take a person's config.json for a run", async () => {
  const config = saved('config.json', '{"epochs": 1}');
  await expect(search({ ...SEARCH, out: join(config, '..'), resume: true })).rejects.toThrow('--force');
  expect(readFileSync(config, 'utf8')).toBe('{"epochs": 1}');
});

test('a signal that is aborted already stops a command before it does anything', async () => {
  const [out, onProgress] = [scratch('run'), vi.fn()];
  await expect(search({ ...SEARCH, out }, { signal: AbortSignal.abort(reason), onProgress })).rejects.toBe(
    reason,
  );
  expect([existsSync(out), onProgress.mock.calls]).toEqual([false, []]);
});

test('an aborted profiling keeps what it measured, and leaves no process or lock', async ({ skip }) => {
  need('ps', skip);
  const out = scratch('table.json');
  const options = { profile: hastyProfile(), data, widths: false, out };
  const hooks = abortWhen(() => existsSync(out));
  await expect(profileDevice(options, hooks)).rejects.toBe(reason);
  expect(Object.keys(readTable(out).kernels).length).toBeGreaterThan(0);
  expect(readdirSync(join(out, '..'))).toEqual(['table.json']);
  // The one that is left is ps itself.
  expect(descendantsOf(process.pid)).toHaveLength(1);
});

test('the wait for a browser can be aborted', async () => {
  const hooks = abortWhen(({ type }) => type === 'link');
  await expect(measure({ models: PRUNE.model, serve: true }, hooks)).rejects.toBe(reason);
});
