/** Every method, and a transformer, on the real tfjs-node. Each must follow the built-in backend. */
import { readFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { beforeEach, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { prune, search, train } from '../../src/index.js';
import { METHODS } from '../../src/methods/registry.js';
import { importModel } from '../../src/runtime/import.js';
import { STRATEGIES, STRATEGY_NAMES } from '../../src/search/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';
import { abortAfterSteps, SMALL } from '../helpers/small-space.js';
import { PACKAGE, traffic, useTensorflow } from '../helpers/tensorflow.js';
import { ZOO, zooFiles } from '../helpers/zoo.js';

beforeEach(({ skip }) => useTensorflow(skip));

const data = stripesFolder({ train: 40, test: 8 });
const BRIEF = { data, profile: hastyProfile(), batchSize: 16, threads: 1 };
const SEARCH = { ...BRIEF, verify: false, searchEpochs: 1, epochs: 0 };
const IN_SPACE = { ...SEARCH, space: SMALL.space, budget: '70%macs', warmup: 0.5 };

/** Only the first epoch is compared: later, a rounding may tip a draw or a ranking. */
async function expectAsBuiltin(command, options) {
  const tensors = tf.memory().numTensors;
  const result = await command({ ...options, backend: PACKAGE, out: scratch('run') });
  expect(tf.memory().numTensors).toBe(tensors);
  const builtin = await command({ ...options, backend: 'builtin', out: scratch('run') });
  expect(result.backend).toBe(PACKAGE);
  expect(result.limits.every(({ met }) => met)).toBe(true);
  for (const { outputDifference } of result.tasks ?? [result])
    expect(outputDifference ?? 0).toBeLessThan(1e-4);
  expectClose([result.history[0].loss], [builtin.history[0].loss], 2e-3);
  return result;
}

test.each(STRATEGY_NAMES)('a search by %s', async (strategy) => {
  const decisions = STRATEGIES[strategy].decides.at(-1);
  const widths = decisions !== 'choices' && { widthStep: 4 };
  await expectAsBuiltin(search, { ...IN_SPACE, ...widths, strategy, decisions, epochs: 1 });
});

const OF_METHODS = {
  dnarch: { ...SEARCH, searchEpochs: 2, budget: '60%macs', augment: 'none' },
  xd: { ...SEARCH, backbone: 'lenet' },
  interleaved: {
    ...IN_SPACE,
    data: undefined,
    tasks: [`three=${data}`, `two=${stripesFolder({ train: 40, test: 8, classes: 2 })}`],
    transferSets: 4,
    transferViews: 2,
  },
};

test.each(Object.keys(METHODS))('the method %s', async (strategy) => {
  expect(OF_METHODS).toHaveProperty(strategy);
  await expectAsBuiltin(search, { ...OF_METHODS[strategy], strategy });
});

test('inpainting, with spatial gradient scaling and Adam', async () => {
  const options = { task: 'inpainting', sgs: true, sgsEvery: 1, optimizer: 'adam', epochs: 1 };
  await expectAsBuiltin(search, { ...IN_SPACE, ...options });
});

test('training with dilation, groups and padded pooling, and then pruning', async () => {
  const architecture = scratch('architecture.json');
  writeArchitecture(architecture, { choices: {}, graph: awkwardNetwork() });
  const trained = await expectAsBuiltin(train, { ...BRIEF, architecture, epochs: 4, learningRate: 0.02 });
  expect(trained.history.at(-1).loss).toBeLessThan(trained.history[0].loss);
  const lenet = await train({
    ...BRIEF,
    architecture: 'lenet',
    epochs: 3,
    backend: PACKAGE,
    out: scratch('run'),
  });
  const cut = { ...SEARCH, model: lenet.files.model, budget: '70%macs', epochs: 1 };
  for (const refit of [true, false]) await expectAsBuiltin(prune, { ...cut, refit });
});

test('a stopped run resumes exactly, and also on the built-in backend', async () => {
  const options = { ...BRIEF, architecture: 'lenet', epochs: 2, optimizer: 'adam', backend: PACKAGE };
  const whole = await train({ ...options, out: scratch('run') });
  const resumed = {};
  for (const backend of [PACKAGE, 'builtin']) {
    const out = scratch('run');
    await expect(train({ ...options, out }, abortAfterSteps(3))).rejects.toThrow('enough');
    resumed[backend] = await train({ out, resume: true, backend });
  }
  expect(readFileSync(resumed[PACKAGE].files.model).equals(readFileSync(whole.files.model))).toBe(true);
  expectClose([resumed.builtin.history[1].loss], [whole.history[1].loss], 1e-3);
});

describe.each(['vit_timm-dynamo', 'minilm-dynamo', 'distilbert-torchscript'])(
  'the transformer %s',
  (name) => {
    test('is distilled as on the built-in backend, with one read-back a step', async ({ skip }) => {
      const { path, references } = await zooFiles(
        ZOO.find((entry) => entry.name === name),
        skip,
      );
      const given = Object.entries(references.input);
      const teacher = await importModel(
        path,
        given.map(([input, { shape }]) => `${input}=${shape.with(0, 1).join('x')}`),
      );
      const inputs = given.map(([input, tensor]) => ({ ...tensor, name: input, asIs: true }));
      const batch = { inputs, labels: new Int32Array(inputs[0].shape[0]) };
      const shrunk = (values) => values.map((value) => 0.8 * value);
      const weights = new Map(
        [...teacher.weights].map(([key, values]) => [key, values.length > 1000 ? shrunk(values) : values]),
      );
      const task = { teacher, labels: 'none', statistics: 'stored' };
      const trainerOf = () =>
        new Trainer(
          teacher.graph,
          { weights, optimizer: new Map() },
          { optimizer: 'adam', weightDecay: 0.01 },
          task,
        );
      const lossesOf = (trainer) => range(4).map(() => trainer.step(batch, 3e-4));

      const trainer = trainerOf();
      const losses = lossesOf(trainer);
      expect(losses[3]).toBeLessThan(losses[0]);
      expect(traffic(() => trainer.step(batch, 3e-4)).readBacks).toBe(1);
      trainer.dispose();
      await selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress);
      const builtin = trainerOf();
      expectClose(
        lossesOf(builtin).map((loss, at) => loss / losses[at]),
        [1, 1, 1, 1],
        5e-3,
      );
      builtin.dispose();
    });
  },
);
