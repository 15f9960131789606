import * as tf from '@tensorflow/tfjs';
import { parse } from 'csv-parse/sync';
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { estimate, report } from '../../src/index.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { editJson, HOSTILE, near, openReport, readJsonFile, ys } from '../helpers/pages.js';
import { SMALL } from '../helpers/small-space.js';
import { FAR, sweepOf, writeTimes } from './helpers.js';

describe('a sweep of this machine and of a table, with one budget out of reach', () => {
  const here = { name: 'here', profile: hastyProfile() };
  const grid = sweepOf({ targets: [here, FAR], budgets: ['200%', '0.01%'], verify: false });
  const fileOf = (name, file) => join(grid.out, 'runs', name, file);
  let first, finished;
  beforeAll(async () => {
    first = await grid.run();
    finished = first.runs.filter(({ status }) => status === 'finished');
  });

  test('records the failures, and goes on', () => {
    expect(
      first.runs.map(({ name, status, error }) => [name, status, error?.match(/cannot be reached/)?.[0]]),
    ).toEqual([
      ['here_200pct_proxyless_seed0', 'finished', undefined],
      ['here_0.01pct_proxyless_seed0', 'failed', 'cannot be reached'],
      ['far_200pct_proxyless_seed0', 'finished', undefined],
      ['far_0.01pct_proxyless_seed0', 'failed', 'cannot be reached'],
    ]);
    expect(first.profiled).toEqual(['here']);
    const table = readJsonFile(join(grid.out, 'targets/here/table.json'));
    expect(table.calibrations.filter(({ name }) => name.includes('other widths'))).toEqual([]);
    expect(readJsonFile(fileOf(finished[0].name, 'table.json'))).toEqual(table);
  });

  test("has each run's own figures, and marks what is only predicted", async () => {
    expect(first.targets.map(({ latency }) => latency)).toEqual(['measured', 'predicted']);
    for (const { name, model } of finished) {
      const { metrics, params } = readJsonFile(fileOf(name, 'result.json'));
      const [{ latencyMs }] = await estimate({ models: fileOf(name, 'model.onnx'), table: FAR.table });
      expect(model).toMatchObject({
        validation: metrics.validationAccuracy,
        test: metrics.testAccuracy,
        params,
      });
      expect(model.latencyMs).toEqual({ here: expect.toSatisfy((ms) => ms > 0), far: latencyMs });
    }
  });

  test('writes the same as JSON and as CSV', () => {
    const { format, version, runs, targets } = readJsonFile(first.files.results);
    expect([format, version, runs, targets]).toEqual(['trimtab-sweep', 1, first.runs, first.targets]);
    const rows = parse(readFileSync(first.files.csv), { columns: true });
    expect(rows.filter(({ status }) => status === 'failed').map(({ error }) => error)).toEqual(
      runs.flatMap(({ error }) => error ?? []),
    );
    expect(
      rows
        .filter(({ timedOn }) => timedOn)
        .map((row) => [row.run, row.timedOn, +row.latencyMs, row.latency, +row.test, row.onFront]),
    ).toEqual(
      finished.flatMap(({ name, model }) =>
        targets.map((on) => [
          name,
          on.name,
          model.latencyMs[on.name],
          on.latency,
          model.test,
          `${on.front.includes(name)}`,
        ]),
      ),
    );
  });

  test('is drawn again by report, with any text as text', async ({ skip }) => {
    const copy = scratch('copy');
    cpSync(grid.out, copy, { recursive: true });
    expect(await report({ source: copy })).toMatchObject({
      kind: 'sweep',
      report: join(copy, 'report.html'),
    });
    expect(readFileSync(join(copy, 'report.html'), 'utf8')).toBe(readFileSync(first.files.report, 'utf8'));
    editJson(join(copy, 'results.json'), ({ runs }) => (runs[1].error = HOSTILE));
    const { verdict, text, chart } = await openReport(copy, skip);
    expect(verdict).toBe('2 of 4 runs failed');
    expect(text).toContain(HOSTILE);
    expect(chart('All models on far').axes).toEqual(['Predicted latency (ms)', 'Validation accuracy (%)']);
    expect(ys(chart('All models on here').series['Made for far'])).toEqual(
      near([100 * finished[1].model.validation]),
    );
    editJson(join(copy, 'results.json'), (results) => (results.version = 2));
    await expect(report({ source: copy })).rejects.toThrow('Upgrade Trimtab');
  });

  test('tries only the failures again, and keeps its times', async () => {
    const again = await grid.run();
    expect(again).toMatchObject({
      made: [first.runs[1].name, first.runs[3].name],
      profiled: [],
      timed: ['far'],
    });
    expect(again.runs).toEqual(first.runs);
  });

  test('times again on request, and warns of times far from those of the runs', async () => {
    grid.edit({ budgets: ['200%'] });
    editJson(fileOf(finished[0].name, 'result.json'), ({ targets }) => (targets[0].measuredMs = 1e-6));
    const { timed, targets } = await grid.run({ retime: true });
    expect(timed).toEqual(['here', 'far']);
    expect(targets[0].warnings.join()).toContain("the device's speed has changed");
  });

  test('a run that was only predicted to keep its budget is judged by the final timing', async () => {
    const file = fileOf(finished[0].name, 'result.json');
    const kept = readFileSync(file);
    editJson(file, ({ targets }) =>
      Object.assign(targets[0], { measuredMs: null, budgetMs: 1e-6, met: true }),
    );
    const { runs, targets, files } = await grid.run();
    writeFileSync(file, kept);
    expect([runs[0].model.met, targets[0].gains[0].limitMs]).toEqual([false, 1e-6]);
    expect(readFileSync(files.report, 'utf8')).toContain('1 of 2 runs missed the budget');
  });

  test('a ruined run is named, keeps the banner from green, and misses its --max-loss', async () => {
    const file = fileOf(finished[0].name, 'result.json');
    const kept = readFileSync(file);
    editJson(file, ({ targets, qualityCheck }) => {
      targets[0].met = true;
      Object.assign(qualityCheck, { verdict: 'ruined', maxLoss: 1, met: false });
    });
    const { status, stdout } = await runBin(grid.args);
    writeFileSync(file, kept);
    expect([status, stdout]).toEqual([
      4,
      expect.stringContaining('here, 200%, proxyless, seed 0: quality is RUINED'),
    ]);
    expect(readFileSync(first.files.report, 'utf8')).toMatch(/of 2 runs lost quality[^]*quality is ruined/);
  });

  test('does not go back to the times that a failed --retime rejected', async () => {
    const fail = ({ message }) => {
      if (message?.startsWith('Timing 1')) throw new Error('enough');
    };
    await expect(grid.run({ retime: true }, fail)).rejects.toThrow('enough');
    expect((await grid.run()).timed).toEqual(['here', 'far']);
  });

  test('runs what a grown grid adds, leaks no tensors, and times all models anew', async () => {
    const [before, tensors] = [writeTimes(fileOf(finished[0].name, '')), tf.memory().numTensors];
    grid.edit({ budgets: ['200%'], seeds: [0, 1] });
    const grown = await grid.run();
    expect(grown).toMatchObject({
      made: ['here_200pct_proxyless_seed1', 'far_200pct_proxyless_seed1'],
      profiled: [],
      timed: ['here', 'far'],
    });
    expect(writeTimes(fileOf(finished[0].name, ''))).toEqual(before);
    expect(grown.runs[1].model.budgetMs).toBe(grown.runs[0].model.budgetMs);
    expect(grown.groups.map(({ seeds }) => seeds)).toEqual([
      [0, 1],
      [0, 1],
    ]);
    expect(tf.memory().numTensors).toBe(tensors);
  });
});

test('other options, data or tables are refused, and only --force discards the runs', async () => {
  const grid = sweepOf();
  const [{ name }] = (await grid.run()).runs;
  const before = writeTimes(join(grid.out, 'runs', name));
  const slower = saved('table.json', readFileSync(FAR.table));
  editJson(slower, ({ kernels }) => (Object.values(kernels)[0].latencyMs *= 2));
  const space = saved('space.json', readFileSync(SMALL.space, 'utf8').replace('"blocks":2', '"blocks":3'));
  for (const [change, cause] of [
    [{ epochs: 1 }, 'epochs 0, which is now 1'],
    [{ data: stripesFolder({ train: 72, test: 8, seed: 1 }) }, 'other data'],
    [{ space }, 'another space'],
    [{ targets: [{ ...FAR, table: slower }] }, 'another table for the target far'],
  ]) {
    grid.edit({ ...SMALL, table: null, budget: null, targets: [FAR], ...change });
    await expect(grid.run()).rejects.toThrow(`was begun with ${cause}`);
  }
  const moved = scratch('data');
  cpSync(SMALL.data, moved, { recursive: true });
  grid.edit({ targets: [FAR], data: moved, checkpointEvery: 5 });
  expect((await grid.run()).made).toEqual([]);
  expect(writeTimes(join(grid.out, 'runs', name))).toEqual(before);

  grid.edit({ targets: [{ ...FAR, table: join(grid.out, 'targets/far/table.json') }] });
  await expect(grid.run({ force: true })).rejects.toThrow('--force would remove');
  grid.edit({ targets: [FAR], epochs: 1, seeds: [1] });
  expect((await grid.run({ force: true })).made).toEqual(['far_70pct_proxyless_seed1']);
  expect(existsSync(join(grid.out, 'runs', name))).toBe(false);
});

test("before any run, only a table whose subject changed is made again, and the user's files stay", async () => {
  const grid = sweepOf({ targets: [{ name: 'here', profile: hastyProfile() }], budgets: ['0.01%'] });
  await grid.run();
  const notes = ['targets/notes.txt', 'targets/here/notes.txt'].map((name) => join(grid.out, name));
  for (const file of notes) writeFileSync(file, 'mine');
  grid.edit({ epochs: 1, data: stripesFolder({ train: 72, test: 8, seed: 1 }) });
  expect((await grid.run()).profiled).toEqual([]);
  grid.edit({ input: '1x4x4' });
  expect((await grid.run()).profiled).toEqual(['here']);
  grid.edit({ targets: [FAR] });
  await grid.run({ force: true });
  expect(existsSync(join(grid.out, 'targets/here/table.json'))).toBe(false);
  expect(notes.map((file) => readFileSync(file, 'utf8'))).toEqual(['mine', 'mine']);
});

test("a table that lacks kernels is named as the user's own, and a missing prediction is an error", async () => {
  const table = saved('poor.json', readFileSync(FAR.table));
  editJson(table, (content) => {
    content.kernels = Object.fromEntries(
      Object.entries(content.kernels).filter(([key]) => !/Conv/.test(key)),
    );
  });
  const { runs, targets, events } = await sweepOf({ targets: [FAR, { name: 'poor', table }] }).run();
  expect(runs[1].error).toContain(`--out ${table}`);
  expect(targets[1].warnings.join()).toContain(`--out ${table}`);
  expect(JSON.stringify(events)).not.toContain('targets/poor');
  expect(targets.map(({ errors }) => errors)).toEqual([
    [],
    [expect.stringContaining('has no predicted time')],
  ]);
});

test('data that changes during a sweep ends it', async () => {
  const data = stripesFolder({ train: 72, test: 8 });
  const grid = sweepOf({ data, seeds: [0, 1] });
  const swap = ({ message }) => {
    if (message?.startsWith('Run 2 of 2'))
      cpSync(stripesFolder({ train: 72, test: 8, seed: 1 }), data, { recursive: true });
  };
  await expect(grid.run({}, swap)).rejects.toThrow('was begun with other data');
});

test('a sweep that is killed goes on where it was, and gives the models of one that was not', async () => {
  const fields = { seeds: [0, 1], searchEpochs: 6, checkpointEvery: 0 };
  const [grid, whole] = [sweepOf(fields), sweepOf(fields)];
  const [one, two] = (await whole.run()).runs.map(({ name }) => join('runs', name));
  let watch;
  const killed = await runBin(grid.args, {
    onStart: (child) =>
      (watch = setInterval(
        () => existsSync(join(grid.out, two, 'checkpoint.safetensors')) && child.kill('SIGKILL'),
        2,
      )),
  });
  clearInterval(watch);
  expect(killed.status).toBe(null);
  expect((await grid.run({ dryRun: true })).runs.map(({ status }) => status)).toEqual([
    'finished',
    'unfinished',
  ]);
  await expect(report({ source: grid.out })).rejects.toThrow('has not finished');

  const before = writeTimes(join(grid.out, one));
  // Without a queue, its libraries must not even load.
  const hooks = saved(
    'hooks.mjs',
    'export const resolve = (name, ...rest) => rest[1](/^(bullmq|ioredis)/.test(name) ? "loaded!" : name);',
  );
  const hook = `import { register } from 'node:module'; register(${JSON.stringify(pathToFileURL(hooks))});`;
  const { status, stdout, stderr } = await runBin(grid.args, {
    env: { NODE_OPTIONS: `--import ${saved('hook.mjs', hook)}` },
  });
  expect([status, stderr]).toEqual([0, expect.stringMatching(/seed1: Resuming/)]);
  expect(stdout).toContain('Front on far (predicted), by validation accuracy');
  expect(writeTimes(join(grid.out, one))).toEqual(before);
  for (const run of [one, two])
    expect(
      readFileSync(join(grid.out, run, 'model.onnx')).equals(
        readFileSync(join(whole.out, run, 'model.onnx')),
      ),
    ).toBe(true);

  editJson(join(grid.out, one, 'result.json'), ({ targets }) => (targets[0].met = false));
  expect((await runBin(grid.args)).status).toBe(3);
  grid.edit({ budgets: ['70%', '0.01%'] });
  expect((await runBin(grid.args)).status).toBe(1);
});

test('a file that names a model prunes it', async () => {
  const searched = sweepOf({ budgets: ['100%'] });
  const model = join(searched.out, 'runs', (await searched.run()).runs[0].name, 'model.onnx');
  const grid = sweepOf({
    model,
    space: undefined,
    targets: [hastyProfile()],
    budgets: ['80%macs'],
    strategies: ['magnitude', 'figs'],
  });
  const { command, runs, targets, profiled } = await grid.run();
  const { original } = readJsonFile(join(grid.out, 'runs', runs[0].name, 'result.json'));
  expect([command, profiled, targets[0].latency]).toEqual(['prune', [], 'measured']);
  expect(runs.map(({ model }) => model.macs <= 0.8 * original.macs)).toEqual([true, true]);

  const both = [{ name: 'here', profile: hastyProfile() }, FAR];
  const shares = sweepOf({ model, space: undefined, shape: '1x1x8x8', targets: both, budgets: ['300%'] });
  const [{ gains, errors }] = (await shares.run()).targets;
  const [{ times }] = readJsonFile(join(shares.out, 'state.json')).targets;
  expect([errors, gains[0].limitMs]).toEqual([[], 3 * times.originalMs]);
});
