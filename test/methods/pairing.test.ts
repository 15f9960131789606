/** Which strategy goes with which decisions and options, and that the others are refused before any work. */
import { existsSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { InputError, prune, search } from '../../src/index.js';
import { pair } from '../../src/options/pairing.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { runBin } from '../helpers/cli.js';
import { residualNetwork } from '../helpers/costs.js';
import { folderOf } from '../helpers/data.js';
import { fixture, scratch, stripesFolder } from '../helpers/files.js';
import { plantedSupernet } from '../helpers/planted.js';
import { spaceFile } from '../helpers/small-space.js';

const data = stripesFolder({ train: 40, test: 8 });
const PRUNE = { model: fixture('v2/original.onnx'), table: fixture('v2/prune/table.json'), budget: '80%' };
const fixed = spaceFile({ stages: [{ channels: 8, candidates: ['conv'] }] });
const skipless = spaceFile({ stages: [{ channels: 8, candidates: [{ type: 'conv', kernel: [1, 3, 5] }] }] });

async function refusalOf(command, options) {
  const out = scratch('run');
  const error = await command({ data, out, threads: 1, ...options }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(existsSync(out)).toBe(false);
  return error.message;
}

test.each([
  [{ strategy: 'figs', decisions: 'choices' }, /^figs cannot decide choices of paths.* from: proxyless, /],
  [{ strategy: 'proxyless', decisions: 'channels' }, /^proxyless cannot decide channels.* from: figs, /],
  [{ strategy: 'random', decisions: 'both' }, /^random cannot decide choices and channels together/],
  [
    { strategy: undefined, decisions: 'choices', space: fixed },
    /^--decisions is choices, but .* has only channels/,
  ],
  [{ strategy: 'gst', decisions: 'both', space: fixed }, /^--decisions is both, but .* has only channels/],
  [{ strategy: 'gst', decisions: 'choices', sparsity: 0.5 }, /but --sparsity is about single weights/],
  [{ strategy: 'proxyless', space: fixed }, /^proxyless learns choices of paths, but .* has only channels/],
  [{ strategy: 'proxyless', sparsity: 0.5 }, /^proxyless learns choices of paths, but --sparsity/],
  [{ strategy: 'arm', decisions: 'choices', space: skipless }, /its skip, but no choice of .* has one/],
  [{ strategy: 'arm', space: 'cell' }, /^arm decides .* learns connections/],
  [{ strategy: 'sparsemixer', space: 'cell' }, /^sparsemixer folds .* learns connections/],
  [{ strategy: 'pdas', samples: 1 }, /--samples must be 2 or more/],
  [{ strategy: 'uniform', repair: false }, /^--no-repair .* with uniform the last cut/],
  [{ strategy: 'gst', sparsity: 0.5, repair: false }, /^--no-repair .* with --sparsity the last cut/],
])('search refuses %o', async (options, message) => {
  expect(await refusalOf(search, options)).toMatch(message);
});

test.each([
  ['a strategy for paths', { strategy: 'proxyless' }, /strategy must be/],
  [
    'a reward without labels',
    { strategy: 'proxyless-reinforce', labels: false },
    /needs labels, but --no-labels/,
  ],
  [
    'a reward on images that have no labels',
    { strategy: 'proxyless-reinforce', data: folderOf({ '.': 40 }) },
    /needs labels, but .* has none/,
  ],
  ['one sample for pdas', { strategy: 'pdas', samples: 1 }, /--samples must be 2 or more/],
  ['a baseline without repair', { strategy: 'magnitude', repair: false }, /^--no-repair/],
])('prune refuses %s', async (_, options, message) => {
  expect(await refusalOf(prune, { ...PRUNE, ...options })).toMatch(message);
});

test('on the command line, a refusal has status 2', async () => {
  const out = scratch('run');
  const flags = ['--strategy', 'figs', '--decisions', 'choices', '--data', data, '--out', out];
  expect(await runBin(['search', ...flags])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining('figs cannot decide'),
  });
  expect(existsSync(out)).toBe(false);
});

test.each([
  ['proxyless', { paths: 'two', temperature: 1, finalTemperature: 1 }, ['temperature', 'final-temperature']],
  ['gumbel', { paths: 'two', temperature: 1, finalTemperature: 1, gap: 0, soft: true }, ['gap', 'soft']],
  ['gst', { gap: 'expected', soft: true, jitter: 0, mixerRule: 'mixed' }, ['mixer-rule', 'jitter']],
  ['sparsemixer', { jitter: 0, mixerRule: 'mixed', samples: 2 }, ['samples']],
  ['proxyless-reinforce', { samples: 1, archEvery: 2 }, []],
  ['arm', { paths: 'all', archEvery: 2 }, ['paths', 'arch-every']],
])('%s warns of those of %o that it does not read', (name, options, flags) => {
  const onProgress = vi.fn();
  pair(name, plantedSupernet(), options, onProgress);
  expect(onProgress.mock.calls.flat()).toEqual(
    flags.map((flag) => ({ type: 'warning', message: `--${flag} has no effect on ${name}.` })),
  );
});

test('by default a strategy takes its own kind of decision, or channels where there is no other', () => {
  const kindOf = (name, graph, options = {}) => pair(name, graph, options, ignoreProgress).decisions;
  expect(['gst', 'arm', 'figs'].map((name) => kindOf(name, plantedSupernet()))).toEqual([
    'choices',
    'both',
    'channels',
  ]);
  expect(kindOf('gst', residualNetwork())).toBe('channels');
  expect(kindOf('gst', plantedSupernet(), { sparsity: 0.5 })).toBe('channels');
  expect(kindOf('sparsemixer', buildSpace('cell', { classes: 3 }), { decisions: 'channels' })).toBe(
    'channels',
  );
});

test('arm decides between the largest candidate and the skip', () => {
  const { supernet } = pair('arm', plantedSupernet(), {}, ignoreProgress);
  expect(supernet.decisions.map(({ options }) => options)).toEqual([
    ['wide', 'skip'],
    ['block', 'skip'],
  ]);
  expect(Object.keys(supernet.weights).filter((name) => /bent|narrow/.test(name))).toEqual([]);
});
