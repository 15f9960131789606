import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { InputError } from '../../src/support/errors.js';
import { packagePath } from '../../src/support/files.js';
import { sweep } from '../../src/sweep/sweep.js';
import { hastyProfile, saved, scratch } from '../helpers/files.js';

/** Nothing connects to it: these sweeps are refused, or dry. */
const queue = 'redis://:hunter2@127.0.0.1:1';

async function namesOf(text, options = {}) {
  const out = scratch('out');
  const result = await sweep({ file: saved('grid.yaml', text), out, dryRun: true, ...options });
  expect(existsSync(out)).toBe(false);
  expect(JSON.stringify(result)).not.toContain('hunter2');
  return result.runs.map(({ name }) => name);
}

test.each([
  ['epochs: 1\nbudgetz: [50%]', /unknown key "budgetz" \(line 2\). Did you mean "budgets?"/],
  ['epochs: many', /line 1: epochs must be a whole number/],
  ['budgets:\n  - 50%\n  - fast', /line 3: a budget must be a positive time.*not "fast"/],
  ['budgets:\n  - 0.8ms\n  - 800us', /line 3: the budget 800us is there twice/],
  ['budgets: [[50%, 1ms]]', /line 1: a run has one target, and so one budget of time/],
  ['budgets: []', /line 1: budgets is empty/],
  ['budgets: [50%]\nbudget: 60%', /line 2: budget does not go with budgets/],
  ['sparsity: 0.5\nbudgets: [50%]', /line 2: --sparsity sets weights to 0/],
  ['strategies:\n  - figs\n  - proxyles', /line 3: a strategy must be one of.*Did you mean "proxyless"/],
  ['strategies: [figs, figs]', /line 1: the strategy figs is there twice/],
  ['space: fbnet\nstrategies:\n  - figs\n  - proxyless', /line 4: proxyless learns choices of paths/],
  ['space: mbconv\nstrategies: [dnarch]', /line 2: dnarch searches only the space ccnn/],
  ['strategies: [interleaved]', /line 1: interleaved gives a model for each task/],
  ['model: m.onnx\ndata: d\nstrategies: [proxyless]', /line 3: a strategy must be one of figs/],
  ['model: m.onnx', /--data is missing/],
  ['seeds: 3', /line 1: seeds must list the seeds themselves/],
  ['seeds:\n  - 1\n  - -1', /line 3: a seed must be a whole number of 0 or more/],
  ['seeds: [1, 1]', /line 1: the seed 1 is there twice/],
  ['targets:\n  - cpu\n  - wams', /line 3: Unknown profile "wams". Did you mean "wasm"/],
  ['targets:\n  - cpu\n  - { name: CPU, profile: wasm }', /line 3: two targets are called CPU/],
  ['targets:\n  - name: a\n    profil: cpu', /line 3: a target has the unknown key "profil". Did you mean/],
  ['targets:\n  - profile: cpu\n    name: ../up', /line 3: the name of a target must be letters/],
  ['targets: [{ table: none.json }]', /line 1: Cannot read the latency table none.json/],
  ['targets: [{ device: pi }]', /line 1: the device pi is reached through a queue/],
  ['profile: [cpu, wasm]', /line 1: each run of a sweep has one target/],
  ['epochs: 1\nforce: true', /line 2: force would discard the sweep/],
  ['train-on: workers', /--train-on workers needs --queue/],
  ['space: ./mine.mjs', /a file cannot make Trimtab run code/],
  ['- 50%', /must hold names with values/],
])('%j is refused before anything is written', async (text, message) => {
  const out = scratch('out');
  const error = await sweep({ file: saved('grid.yaml', text), out }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
  expect(existsSync(out)).toBe(false);
});

test('the grid is every combination, and an axis that is left out has its default', async () => {
  expect(await namesOf('targets: [cpu, wasm]\nbudgets: [800us, [50kparams, 60%]]\nseeds: [4]')).toEqual([
    'cpu_0.8ms_proxyless_seed4',
    'cpu_50000params+60pct_proxyless_seed4',
    'wasm_0.8ms_proxyless_seed4',
    'wasm_50000params+60pct_proxyless_seed4',
  ]);
  expect(await namesOf('space: fbnet\nprofile: wasm\nseed: 2')).toEqual(['wasm_50pct_figs_seed2']);
  expect(await namesOf('strategies: [dnarch, xd]')).toEqual(['cpu_100pct_dnarch_seed0', 'cpu_free_xd_seed0']);
  expect(
    (await sweep({ file: packagePath('examples/sweep.yaml'), out: scratch('out'), dryRun: true })).runs,
  ).toHaveLength(8);
});

test('--device places the targets that name none, or is a target itself', async () => {
  const targetsOf = async (text, device) =>
    (await namesOf(text, { queue, device })).map((name) => name.split('_')[0]);
  expect(await targetsOf('epochs: 1', ['pi', 'nuc'])).toEqual(['pi', 'nuc']);
  expect(await targetsOf('targets: [wasm, { device: tv }]', ['pi', 'nuc'])).toEqual([
    'pi-wasm',
    'nuc-wasm',
    'tv',
  ]);
  expect(await targetsOf('targets: [{ name: mine, profile: cpu }]', 'pi')).toEqual(['mine']);
  await expect(targetsOf('targets: [{ device: tv }]', 'pi')).rejects.toThrow('--device has no effect');
  await expect(namesOf('epochs: 1', { device: 'pi' })).rejects.toThrow('--device needs --queue');
});

test("a module that the user names replaces the file's, and a profile is found beside the file", async () => {
  const space = packagePath('examples/inception-space.mjs');
  expect(await namesOf('space: ./other.mjs\nstrategy: figs', { space })).toEqual(['cpu_50pct_figs_seed0']);
  const file = join(dirname(hastyProfile('wasm')), 'grid.yaml');
  writeFileSync(file, 'targets: [hasty.json]');
  expect((await sweep({ file, out: scratch('out'), dryRun: true })).runs[0].target).toBe('hasty-wasm');
});

test("not even --force takes over a folder that is not a sweep's", async () => {
  const out = scratch('out');
  mkdirSync(join(out, 'runs'), { recursive: true });
  await expect(sweep({ file: saved('grid.yaml', 'epochs: 1'), out, force: true })).rejects.toThrow(
    'holds runs, but is not the folder of a sweep',
  );
});
