import { copyFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { showEstimates } from '../../src/cli/show-estimate.js';
import { estimate } from '../../src/commands/estimate.js';
import { readTable } from '../../src/latency/table.js';
import { profileTargets } from '../../src/run/targets.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { packagePath } from '../../src/support/files.js';
import { runBin } from '../helpers/cli.js';
import { saved, scratch } from '../helpers/files.js';
import { input, modelFile, node } from '../helpers/onnx-models.js';

const SHIPPED = packagePath('latency-tables/cpu-common.json');
const graph = buildArchitecture('reference-28');
const model = saved('reference.onnx', runnableGraph(graph).source);

test('the total comes first, then the costliest layers by name, which with the rest add up to it', async () => {
  const estimates = await estimate({ models: model, table: SHIPPED });
  const [{ kernels }] = estimates;
  const [first, ...rows] = showEstimates(estimates).split('\n');
  expect(first).toMatch(/reference.onnx: [\d.]+ ms/);
  expect(rows).toHaveLength(11);
  const totalOf = ({ key, latencyMs }) => latencyMs * kernels.filter((each) => each.key === key).length;
  const costliest = kernels.reduce((a, b) => (totalOf(b) > totalOf(a) ? b : a));
  expect(graph.nodes.map(({ name }) => name)).toContain(costliest.name);
  expect(rows[0]).toContain(` ${costliest.name} `);
  expect(rows.reduce((total, row) => total + parseFloat(/[\d.]+%/.exec(row)[0]), 0)).toBeCloseTo(100, -0.5);
  const full = showEstimates(estimates, { kernels: true });
  for (const { key } of kernels) expect(full).toContain(key);
});

test('each table may have its own budget, and one that is missed exits with 3', async () => {
  const tables = ['--table', SHIPPED, '--table', SHIPPED.replace('cpu-common', 'wasm-common')];
  const { status, stdout } = await runBin([
    'estimate',
    model,
    ...tables,
    '--budget',
    '1s',
    '--budget',
    '1us',
    '--json',
  ]);
  expect(status).toBe(3);
  expect(JSON.parse(stdout)).toMatchObject([
    { budgetMs: 1000, met: true },
    { budgetMs: 0.001, met: false },
  ]);
});

test.each([
  [['60%'], /a positive time/],
  [['1ms', '2ms'], /2 of --budget and 1 of --table/],
])('the budgets %j are refused', (budget, message) =>
  expect(estimate({ models: model, table: SHIPPED, budget })).rejects.toThrow(message),
);

test('an unknown time meets no budget, and the advice can be pasted and spares a shipped table', async () => {
  const [odd, own] = [scratch('my model.onnx'), scratch('my table.json')];
  copyFileSync(modelFile({ nodes: [node('Det x > y')], inputs: [input('x', [1, 'n', 'n'])] }), odd);
  copyFileSync(SHIPPED, own);
  const advice = [];
  const estimates = await estimate(
    { models: odd, table: [SHIPPED, own], shape: 'n=4', budget: '1s' },
    { onProgress: ({ message }) => advice.push(...(/profile-device .*/.exec(message) ?? [])) },
  );
  expect(estimates).toMatchObject([0, 1].map(() => ({ latencyMs: null, met: false })));
  expect(advice).toEqual([
    `profile-device --transfer ${SHIPPED} --out my-cpu.json`,
    `profile-device --model '${odd}' --shape n=4 --profile cpu --out my-cpu.json`,
    `profile-device --model '${odd}' --shape n=4 --out '${own}'`,
  ]);
});

test('a run with a table and --no-verify measures no other widths, and says how to get them', async () => {
  const table = readTable(SHIPPED);
  const profile = { ...table.profile, site: { lend: () => Promise.reject(new Error('it measured')) } };
  const subject = { graph, flags: '--prunable', survey: () => ({ candidates: [], count: 200 }) };
  const events = [];
  const profiled = (isTimed) =>
    profileTargets(
      [{ profile, table, tablePath: SHIPPED, asked: {}, isAtHand: true, isTimed }],
      subject,
      (event) => events.push(event),
    );
  await profiled(false);
  await expect(profiled(true)).rejects.toThrow('it measured');
  expect(events).toEqual([
    { type: 'warning', message: expect.stringMatching(/--prunable --profile cpu --out my-cpu.json$/) },
    { type: 'note', message: expect.stringMatching(/Measuring up to 200 kernels .* minutes. --no-verify/) },
  ]);
});
