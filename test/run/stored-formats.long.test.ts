/** The files in fixtures/v1 to v6 were written in those versions of the formats. They are never regenerated. */
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { prune, search, train } from '../../src/index.js';
import { predict } from '../../src/latency/predict.js';
import { needsCalibration } from '../../src/latency/profiler.js';
import { readTable } from '../../src/latency/table.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { fixture, scratch, stripesFolder } from '../helpers/files.js';
import { stripesTableFile, trueMs } from '../helpers/simulated-device.js';

const resultOf = (run) => JSON.parse(readFileSync(fixture(`v1/${run}/result.json`), 'utf8'));

test.each([
  ['search', search],
  ['train', train],
])('a stored run of %s resumes to its stored result, and trains on', async (name, command) => {
  const out = scratch('run');
  cpSync(fixture(`v1/${name}`), out, { recursive: true });
  const { metrics, choices, history, params, macs } = resultOf(name);
  const options = { out, resume: true, data: stripesFolder() };
  expect(await command(options)).toMatchObject({ metrics, choices, history, params, macs });
  const longer = await command({ ...options, epochs: 4 });
  expect(longer.history.at(-1).loss).toBeLessThan(history.at(-1).loss);
});

test('a stored table gives its stored prediction for a stored architecture', () => {
  const { graph } = readArchitecture(fixture('v1/search/architecture.json'));
  expect(predict(readTable(fixture('v1/search/table.json')), graph).latencyMs).toBe(
    resultOf('search').targets[0].predictedMs,
  );
});

test("a stored table's calibration of mbconv is that of mobilenet, so today's mbconv gets its own", async () => {
  const [old, fresh] = [fixture('v1/search/table.json'), await stripesTableFile()].map((path) =>
    readTable(path),
  );
  const needs = (table) =>
    ['mobilenet', 'mbconv'].filter((space) =>
      needsCalibration(table, buildSpace(space, { input: [1, 8, 8], classes: 3 })),
    );
  expect([needs(old), needs(fresh)]).toEqual([['mbconv'], ['mobilenet']]);
});

test('a stored profile is read', () => {
  expect(loadProfile(fixture('v1/profile.yaml'))).toMatchObject({
    name: 'wasm',
    provider: 'wasm',
    threads: 1,
    effort: { rounds: 20, sliceMs: 2 },
  });
});

test('a pruning that was stopped in version 2 goes on with its gates and its table', async () => {
  const out = scratch('run');
  cpSync(fixture('v2/prune'), out, { recursive: true });
  const { gates } = readCheckpoint(join(out, 'checkpoint.safetensors')).state.search;
  expect([gates.logits.length, Math.max(...gates.steps)]).toEqual([40, 9]);
  const result = await prune({
    out,
    resume: true,
    data: stripesFolder(),
    model: fixture('v2/original.onnx'),
  });
  expect(result.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'train', 'train']);
  expect(
    result.targets[0].predictedMs / trueMs(readArchitecture(result.files.architecture).graph),
  ).toBeCloseTo(1, 1);
  expect(result.macs).toBeLessThan(result.original.macs);
});

test('a pruning that was stopped within an epoch in version 3 goes on from that step', async () => {
  const out = scratch('run');
  cpSync(fixture('v3/prune'), out, { recursive: true });
  const { history, position } = readCheckpoint(join(out, 'checkpoint.safetensors')).state;
  expect([history.length, position.steps, position.curve.length]).toEqual([1, 4, 4]);
  const result = await prune({
    out,
    resume: true,
    data: stripesFolder(),
    model: fixture('v2/original.onnx'),
  });
  expect(result.history.map(({ images }) => images)).toEqual([144, 144, 144, 144]);
  expect(result.history[0]).toEqual(history[0]);
  expect(result.history[1].curve.slice(0, 4)).toEqual(position.curve);
});

test('a search that was stopped within an epoch in version 4 goes on with its entropy and its estimator', async () => {
  const out = scratch('run');
  cpSync(fixture('v4/search'), out, { recursive: true });
  const stateOf = () => readCheckpoint(join(out, 'checkpoint.safetensors')).state;
  const { history, position, search: before } = stateOf();
  expect([history.length, position.steps, before.strategy.own.moments.eta.steps]).toEqual([1, 2, 3]);
  expect(Object.keys(history[0].entropy)).toEqual(['choices', 'gates']);
  const data = stripesFolder({ train: 72, test: 8 });
  const result = await search({ out, resume: true, data, space: fixture('v4/space.yaml') });
  expect(result.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'train']);
  expect(result.history[0]).toEqual(history[0]);
  expect(result.history[1].curve.slice(0, 2)).toEqual(position.curve);
  expect(stateOf().search.strategy.own.moments.eta.steps).toBe(5);
  expect(result.targets[0].met).toBe(true);
});

test.each([
  ['v1', 'mobilenet', 9],
  ['v6', 'mbconv', 10],
])(
  'a run of mbconv from %s goes on in the space %s, also when resumed twice',
  async (version, space, decisions) => {
    const out = scratch('run');
    cpSync(fixture(`${version}/search`), out, { recursive: true });
    const options = { out, resume: true, data: stripesFolder() };
    const stored = readCheckpoint(join(out, 'checkpoint.safetensors')).state.history;
    await search({ ...options, epochs: 4, space: 'mbconv' });
    const { choices, files, history } = await search({ ...options, epochs: 5 });
    expect(history.slice(0, stored.length)).toEqual(stored);
    expect(Object.keys(choices)).toHaveLength(decisions);
    expect(JSON.parse(readFileSync(files.config, 'utf8')).space).toBe(space);
    expect(readCheckpoint(files.checkpoint).state.options.space).toBe(space);
  },
);
