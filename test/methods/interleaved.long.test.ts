import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeDerived } from '../../examples/derive-data.mjs';
import { assign, deriveGraph } from '../../src/graph/derive.js';
import { countParameters } from '../../src/graph/weights.js';
import { exportModel, InputError, report, search, train } from '../../src/index.js';
import { writeTable } from '../../src/latency/table.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { readConfig } from '../../src/options/config.js';
import { searchOptions } from '../../src/commands/search.js';
import { loadSpace } from '../../src/spaces/load.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { DEVICES, simulatedTable, simulatedTarget } from '../helpers/simulated-device.js';
import { abortAfterSteps, observed, SMALL } from '../helpers/small-space.js';

const derived = (name, size = 8) => writeDerived(name, scratch('data'), { size, count: 40, testCount: 8 });
const [stripes, ink] = [SMALL.data, derived('ink')];
const space = await loadSpace(SMALL.space);
const supernets = [{ classes: 3 }, { classes: 1 }, { classes: 3, dense: true }].map((problem) =>
  buildSpace(space, { input: [1, 8, 8], ...problem }),
);
const table = scratch('table.json');
writeTable(table, await simulatedTable(supernets, simulatedTarget(undefined, DEVICES.plain)));

const PAIR = {
  ...SMALL,
  data: undefined,
  widthStep: undefined,
  strategy: 'interleaved',
  tasks: [ink, `stripes=${stripes}`],
  table,
  budget: '85%',
  transferSets: 4,
  transferViews: 2,
};
const run = (options) => observed(search, { ...PAIR, ...options });
const stateIn = (out) => readCheckpoint(join(out, 'checkpoint.safetensors'));
const resultIn = (out) => JSON.parse(readFileSync(join(out, 'result.json'), 'utf8'));
const essence = ({ tasks, history, choices, imagesSeen }) => ({
  models: tasks.map(({ out }) => readFileSync(join(out, 'model.onnx'), 'base64')),
  history,
  choices,
  imagesSeen,
});

describe('an interleaved search', () => {
  test('gives tasks of three kinds one architecture, and each a run that keeps the budgets', async () => {
    const tasks = [...PAIR.tasks, `shape:dense=${derived('outline')}`];
    const result = await run({ tasks, budget: ['85%', '80%macs'], epochs: 1 });
    expect(result.tasks.map(({ name }) => name)).toEqual(['ink', 'stripes', 'shape']);
    for (const { name, out, met, metrics } of result.tasks) {
      const own = resultIn(out);
      expect([out, met, own.choices, own.metrics]).toEqual([
        join(result.out, name),
        true,
        result.choices,
        metrics,
      ]);
      expect(own.targets[0].predictedMs).toBeLessThanOrEqual(own.targets[0].budgetMs);
      expect(own.macs).toBeLessThanOrEqual(own.limits[0].budget);
      expect(own.outputDifference).toBeLessThan(1e-4);
    }
    const [regression, classes, dense] = result.tasks;
    expect(regression.metrics.test.mse).toBeGreaterThan(0);
    expect(dense.metrics.test.meanIou).toBeGreaterThan(0);
    expect(result.macs).toBe(Math.max(...result.tasks.map(({ macs }) => macs)));
    // Of 8 steps with 16 images of each task, 6 also read the 7 + 4 + 4 validation images. Then 4 + 2 + 2 steps train.
    expect(result.imagesSeen).toBe(8 * 48 + 6 * 15 + 8 * 16);
    expect(resultIn(result.out).tasks).toEqual(JSON.parse(JSON.stringify(result.tasks)));

    expect(readFileSync((await report({ source: result.out })).report, 'utf8')).toContain('stripes');
    await report({ source: dense.out });
    const exported = await observed(exportModel, {
      model: classes.out,
      profile: hastyProfile(),
      budget: '1s',
    });
    expect(exported.warnings.join()).not.toContain('checkpoint');
    await expect(exportModel({ model: result.out, out: scratch('bundle') })).rejects.toThrow(classes.out);
    const longer = await train({ out: regression.out, resume: true, epochs: 2 });
    expect(longer.history.map(({ phase }) => phase)).toEqual(['search', 'search', 'train', 'train']);
  });

  test('fits the task whose head leaves least of a budget, and names the one that cannot fit', async () => {
    // The regression's largest network fits exactly, and the classifier's has two more outputs.
    const largest = countParameters(
      deriveGraph(
        supernets[1],
        assign(supernets[1], () => 1),
      ),
    );
    const options = { searchEpochs: 1, firstOrder: true, rounds: 1 };
    const { limits, tasks } = await run({ ...options, budget: `${largest}params` });
    expect(limits).toEqual([{ unit: 'params', budget: largest, value: tasks[1].params, met: true }]);
    await expect(run({ ...options, budget: '10params' })).rejects.toThrow(/^Task ink: .* cannot be reached/);
  });

  test('exits with 3 if any task misses its budget', async () => {
    // Without a cost or a repair, the budget changes nothing. So it can be what the smaller of the two models takes.
    const config = { ...PAIR, lambda: 0, warmup: 0.9, searchEpochs: 1, repair: false };
    const { tasks } = await run({ ...config, encoderLoss: 'weighted-sum', taskWeights: [1, 0.5] });
    const { status, stdout } = await runBin([
      ...[
        'search',
        '--config',
        saved('config.json', JSON.stringify(config)),
        '--budget',
        `${tasks[0].params}params`,
      ],
      ...['--encoder-loss', 'weighted-sum', '--task-weights', '1', '--task-weights', '0,5'],
    ]);
    expect([status, stdout]).toEqual([3, expect.stringMatching(/^ink .* met\nstripes .* NOT MET$/m)]);
  });

  test.each([
    ['transfer', { sgs: true, sgsEvery: 2 }],
    ['transfer+own', { optimizer: 'adam', archEvery: 2 }],
    ['weighted-sum', { taskWeights: [1, 2] }],
  ])(
    'by %s that is aborted in the search and in a training ends as an unbroken one does',
    async (encoderLoss, more) => {
      const [options, out] = [{ ...PAIR, encoderLoss, epochs: 1, ...more }, scratch('run')];
      const whole = await run(options);
      let [outcome, stops] = [
        await search({ ...options, out }, abortAfterSteps(6)).catch((error) => error),
        0,
      ];
      for (; outcome.message === 'enough'; stops++)
        outcome = await search({ out, resume: true }, abortAfterSteps(6)).catch((error) => error);
      expect(stops).toBe(2);
      expect(essence(outcome)).toEqual(essence(whole));

      const stems = [...stateIn(out).learned.weights.keys()].filter((key) => key.endsWith('stem/filter'));
      expect(stems.length).toBe(encoderLoss === 'weighted-sum' ? 1 : 4);
    },
  );

  test('is resumed only as it began, and replaced with the folders of its tasks', async () => {
    const options = { searchEpochs: 1, rounds: 1, firstOrder: true };
    const { out } = await run(options);
    const resumed = (changed) => search({ out, resume: true, ...changed });
    await expect(resumed({ learningRate: 0.5 })).rejects.toThrow('It is finished');
    const further = await train({ out: join(out, 'stripes'), resume: true, epochs: 1, learningRate: 0.01 });
    await expect(resumed({ epochs: 0 })).rejects.toThrow('cannot be lower');
    expect((await resumed({})).tasks[1].metrics).toEqual(further.metrics);
    await expect(resumed({ rounds: 2 })).rejects.toThrow('rounds was 1');
    await expect(resumed({ tasks: PAIR.tasks.toReversed() })).rejects.toThrow('tasks was ink, stripes');
    await expect(resumed({ tasks: [ink, `stripes=${stripesFolder()}`] })).rejects.toThrow('other data');
    await run({ ...options, out, force: true, tasks: [ink, `other=${stripes}`] });
    expect(readdirSync(out).filter((name) => !name.includes('.'))).toEqual(['ink', 'other']);
  });

  test("does not replace a run that lies where a task's is to go", async () => {
    const out = scratch('run');
    mkdirSync(join(out, 'ink'), { recursive: true });
    writeFileSync(join(out, 'ink', 'model.onnx'), 'mine');
    await expect(run({ out })).rejects.toThrow(`already holds ${join('ink', 'model.onnx')}`);
  });

  test.each([
    [{ tasks: [ink] }, 'two or more tasks'],
    [{ tasks: [ink, ink] }, 'Two tasks are called ink'],
    [{ tasks: [ink, `..=${stripes}`] }, 'cannot name a task'],
    [{ tasks: [ink, 'b='] }, 'has no path'],
    [{ tasks: [ink, `b:dence=${stripes}`] }, /unknown kind "dence".*dense/],
    [{ tasks: [ink, 'b=nowhere'] }, /^Task b: .*nowhere/],
    [{ tasks: [ink, derived('groups', 12)] }, 'ink has inputs of 1x8x8, and groups of 1x12x12'],
    [{ table: SMALL.table }, /lacks .* --classes 1/s],
    [{ data: stripes }, 'Leave --data out'],
    [{ mask: 'half' }, 'no task is of that kind'],
    [{ decisions: 'channels' }, 'choices of paths only'],
    [{ space: 'one-shot' }, 'has none'],
    [{ taskWeights: [1] }, '2 of --tasks and 1 of --task-weights'],
    [{ taskWeights: [1, 0] }, '--task-weights must be a number above 0'],
    [{ mmdThreshold: 5 }, 'between 0 and 2'],
    [{ strategy: 'proxyless' }, '--strategy interleaved'],
  ])('refuses bad input %#', async (options, message) => {
    const out = scratch('run');
    const refusal = run({ ...options, out });
    await expect(refusal).rejects.toThrow(InputError);
    await expect(refusal).rejects.toThrow(message);
    expect(existsSync(join(out, 'config.json'))).toBe(false);
  });
});

test("a config's paths are looked for in the working folder, and then beside it", () => {
  const config = saved('config.yaml', 'space: mbconv\ndata: examples\ntasks: [a:dense=own, own, b=absent]');
  for (const name of ['mbconv', 'examples', 'own']) mkdirSync(join(dirname(config), name));
  const own = join(dirname(config), 'own');
  expect(readConfig(config, searchOptions)).toEqual({
    space: 'mbconv',
    data: 'examples',
    tasks: [`a:dense=${own}`, own, 'b=absent'],
  });
});
