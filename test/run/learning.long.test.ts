/** What a run shows of its learning, and the options that change it. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { gappedStraightThrough } from '../../src/estimators/gst.js';
import { readArchitecture } from '../../src/graph/architecture.js';
import { prune, search } from '../../src/index.js';
import { CHANNEL_STRATEGIES } from '../../src/search/registry.js';
import { runBin } from '../helpers/cli.js';
import { fixture, saved, scratch, stripesFolder } from '../helpers/files.js';
import { trueMs } from '../helpers/simulated-device.js';
import { abortAfterSteps, observed, searchSmall, SMALL, spaceFile, tableOf } from '../helpers/small-space.js';

vi.mock('../../src/estimators/gst.js', { spy: true });

const concernsOf = ({ warnings }) => warnings.filter((text) => /never moved|collapsed/.test(text));
const configOf = (options) => saved('options.json', JSON.stringify(options));

test('the entropy is in the progress, the history, a note and the report', async () => {
  const run = await searchSmall({ strategy: 'gumbel-st', decisions: 'both', budget: '90%' });
  const details = run.events.flatMap(({ detail }) => (detail?.startsWith('epoch') ? detail : []));
  expect(details.map((detail) => detail.includes('entropy'))).toEqual([false, false, ...Array(6).fill(true)]);
  const { entropy, probabilities } = run.history[1];
  const chances = Object.values(probabilities).flatMap(Object.values);
  expect(entropy.choices).toBeCloseTo(chances.reduce((all, p) => all - p * Math.log(p), 0) / Math.log(9), 3);
  const last = `${entropy.choices.toFixed(2)} and ${entropy.gates.toFixed(2)}`;
  expect(details.at(-1)).toContain(`entropy ${last}`);
  expect(run.notes.join('\n')).toContain(`choices and gates went from 1.00 and 0.39 to ${last}`);
  expect(readFileSync(run.files.report, 'utf8')).toContain('Entropy of the decisions');
  expect(concernsOf(run)).toEqual([]);
});

test.each([
  [{ decisions: 'both', archLearningRate: 1e-6, gateLearningRate: 1e-6 }, [/choices never/, /gates never/]],
  [{ lambda: 100 }, [/collapsed to skips, in 2 of the 2/]],
  [{ strategy: 'random' }, []],
])('a search with %o warns of %o', async (options, expected) => {
  const run = await searchSmall({ strategy: 'gst', ...options });
  expect(concernsOf(run)).toEqual(expected.map((pattern) => expect.stringMatching(pattern)));
});

describe('without the repair step', () => {
  test('a search takes the one block that can see stripes', async () => {
    // All classes have the same pixels in another order, and the other layers see one pixel at a time.
    const pointwise = (expansion) => ({ type: 'mbconv', kernel: 1, expansion });
    const space = spaceFile({
      stem: { channels: 8, kernel: 1, stride: 1 },
      stages: [{ channels: 8, candidates: [pointwise(6), 'conv', pointwise(1), 'skip'] }],
    });
    const { choices } = await searchSmall({
      space,
      table: await tableOf(space, { widths: false }),
      data: stripesFolder({ train: 480 }),
      strategy: 'gumbel-st',
      searchEpochs: 6,
      warmup: 0.4,
      augment: 'none',
      lambda: 0.05,
      repair: false,
    });
    expect(Object.values(choices)).toEqual(['conv-k3']);
  });

  test('a result over the budget is delivered, with status 3', async () => {
    const options = { ...SMALL, strategy: 'gst', decisions: 'channels', lambda: 0, gateLearningRate: 0.01 };
    const { status, stdout } = await runBin([
      'search',
      '--config',
      configOf(options),
      '--no-repair',
      '--json',
    ]);
    const { targets, widths } = JSON.parse(stdout);
    expect([status, targets[0].met]).toEqual([3, false]);
    expect(targets[0].predictedMs).toBeGreaterThan(targets[0].budgetMs);
    expect(Object.values(widths).filter(({ kept, of }) => kept < of)).toEqual([]);
  });

  const ODD = {
    strategy: 'gst',
    decisions: 'channels',
    repair: false,
    searchEpochs: 4,
    lambda: 1,
    budget: '99%',
  };

  test('widths between those of the table are interpolated', async () => {
    const { targets, widths, files } = await searchSmall(ODD);
    expect(Object.values(widths).some(({ kept }) => kept % 4 !== 0)).toBe(true);
    expect(targets[0].predictedMs / trueMs(readArchitecture(files.architecture).graph)).toBeCloseTo(1, 1);
  });

  test('kernels that the table lacks are named, and the budget does not count as met', async () => {
    const table = await tableOf(SMALL.space, { widths: false });
    const { status, stderr } = await runBin(['search', '--config', configOf({ ...SMALL, ...ODD, table })]);
    expect(stderr).toMatch(/no predicted time, since the table of cpu lacks:\n.*Conv/);
    expect(status).toBe(3);
  });
});

const PRUNING = {
  model: fixture('v2/original.onnx'),
  table: fixture('v2/prune/table.json'),
  data: SMALL.data,
  budget: '60%macs',
  widthStep: 4,
  searchEpochs: 2,
  epochs: 0,
  batchSize: 16,
  threads: 1,
};

test('gates that stay where their worth put them never moved, and leave the cut undone', async () => {
  const run = await observed(prune, {
    ...PRUNING,
    strategy: 'arm',
    budget: '60%macs',
    gateLearningRate: 1e-9,
    refit: false,
  });
  expect(run.warnings).toEqual(
    expect.arrayContaining(
      [/gates never moved/, /ended at 1\.[5-7] times the cost/].map((text) => expect.stringMatching(text)),
    ),
  );
});

test.each(CHANNEL_STRATEGIES)('prune with %s keeps its budget', async (strategy) => {
  const { macs, original, limits } = await observed(prune, { ...PRUNING, strategy });
  expect(limits[0].met).toBe(true);
  expect(macs / original.macs).toBeLessThanOrEqual(0.6);
  expect(macs / original.macs).toBeGreaterThan(0.4);
});

test.each(['sparsemixer', 'pdas', 'rebar'])('%s reaches a sparsity', async (strategy) => {
  const { sparsity, history } = await searchSmall({ strategy, budget: undefined, sparsity: 0.6 });
  expect(sparsity).toBeCloseTo(0.6, 2);
  expect(history[1].entropy.gates).not.toBe(history[0].entropy.gates);
});

describe.each([1.5, 'expected'])('a gap of %s', (gap) => {
  const options = { ...SMALL, strategy: 'gst' };

  test('is read from the command line, as from a config file', async () => {
    const outcomes = [];
    for (const flags of [
      ['--config', configOf(options), '--gap', String(gap)],
      ['--config', configOf({ ...options, gap })],
    ]) {
      const { out, history } = JSON.parse(
        (await runBin(['search', ...flags, '--out', scratch('run'), '--json'])).stdout,
      );
      outcomes.push({ gap: JSON.parse(readFileSync(join(out, 'config.json'), 'utf8')).gap, history });
    }
    expect(outcomes).toEqual(
      Array(2).fill({ gap, history: (await searchSmall({ ...options, gap })).history }),
    );
  });

  test('reaches the estimator after --resume, and is fixed once the search is over', async () => {
    const out = scratch('run');
    await expect(search({ ...options, gap, out }, abortAfterSteps(3))).rejects.toThrow('enough');
    const estimator = vi.mocked(gappedStraightThrough).mockClear();
    await search({ out, resume: true });
    expect(estimator.mock.calls.map(([, , , given]) => given.gap)).toEqual(Array(5).fill(gap));
    await expect(search({ out, resume: true, gap: 2 })).rejects.toThrow('cannot change it to 2');
  });
});
