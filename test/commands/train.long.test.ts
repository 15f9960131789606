import { copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test, vi } from 'vitest';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { DivergenceError, InputError, search, train } from '../../src/index.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { Trainer } from '../../src/train/trainer.js';
import { fixture, hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

const QUICK = {
  architecture: 'reference-28',
  data: stripesFolder(),
  profile: hastyProfile(),
  epochs: 3,
  batchSize: 16,
};
const run = (options = {}) => train({ ...QUICK, out: scratch('run'), ...options });

let first;
beforeAll(async () => void (first = await run({ optimizer: 'adam' })));

test('a named architecture learns the task, and is timed', () => {
  expect(first.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(first.targets).toEqual([
    {
      profile: 'hasty-cpu',
      budgetMs: null,
      predictedMs: null,
      measuredMs: expect.any(Number),
      medianMs: expect.any(Number),
      judgedBy: expect.stringMatching(/^(quiet|corrected)$/),
      met: true,
    },
  ]);
});

test('an ONNX model starts from its own weights', async () => {
  expect((await run({ architecture: first.files.model, epochs: 0 })).metrics).toEqual(first.metrics);
  expect((await run({ epochs: 0 })).metrics.testAccuracy).toBeLessThan(0.7);
  const tuned = await run({ architecture: first.files.model, epochs: 1 });
  expect(tuned.history[0].loss).toBeLessThan(first.history[0].loss);
  expect(readFileSync(tuned.files.model).equals(readFileSync(first.files.model))).toBe(false);
});

test("with another device's table, the budget is judged by the prediction", async () => {
  const { targets } = await run({
    table: await stripesTableFile(8, 'mobilenet'),
    profile: undefined,
    budget: '0.1ms',
    epochs: 0,
  });
  expect(targets).toEqual([
    {
      profile: 'cpu',
      budgetMs: 0.1,
      predictedMs: expect.any(Number),
      measuredMs: null,
      judgedBy: 'prediction',
      met: false,
    },
  ]);
});

test('a finished run can be resumed for more epochs, but not by the other command', async () => {
  const { out } = await run({ epochs: 1 });
  expect((await train({ out, resume: true, epochs: 2 })).history).toHaveLength(2);
  await expect(search({ out, resume: true })).rejects.toThrow('is a run of "trimtab train"');
});

test.each([
  ['overflow in the last step of an epoch', { batchSize: 144, learningRate: 1e39 }],
  ['explode in the last step of an epoch, and stay finite', { batchSize: 144, learningRate: 1e6 }],
  ['explode over several steps, and stay finite', { batchSize: 48, learningRate: 1e4 }],
])('weights that %s are not saved, and the advice works', async (_, options) => {
  const out = scratch('run');
  await expect(run({ out, ...options })).rejects.toThrow(DivergenceError);
  expect(readCheckpoint(join(out, 'checkpoint.safetensors')).state.history).toEqual([]);
  const { history } = await train({ out, resume: true, learningRate: 0.05 });
  expect(history.at(-1).loss).toBeLessThan(history[0].loss);
});

test('a run whose files were edited is refused with the cause', async () => {
  const { out, files } = await run({ epochs: 1 });
  const resumed = (options = {}) => train({ out, resume: true, epochs: 2, ...options });
  const other = scratch('architecture.json');
  writeArchitecture(other, { choices: {}, graph: awkwardNetwork() });
  await expect(resumed({ architecture: other })).rejects.toThrow('started with another ARCH');
  copyFileSync(other, files.architecture);
  await expect(resumed()).rejects.toThrow(/checkpoint .* is of another network/);
  writeFileSync(files.config, readFileSync(files.config, 'utf8').replace('"sgd"', '"adam"'));
  await expect(resumed()).rejects.toThrow('optimizer was "sgd"');
});

test('a run resumes with the same command, also after its inputs have moved', async () => {
  const { out } = await run({ architecture: first.files.model, epochs: 0 });
  const moved = scratch('moved.onnx');
  copyFileSync(first.files.model, moved);
  expect(
    (await run({ architecture: moved, profile: hastyProfile(), epochs: 1, out, resume: true })).history,
  ).toHaveLength(1);
});

test('a model is never replaced by its own fine-tuning', async () => {
  await expect(run({ architecture: first.files.model, out: first.out, force: true })).rejects.toThrow(
    'would replace the model that it starts from',
  );
});

test('a batch that cannot fit in memory is refused up front, and the default is lowered to one that can', async () => {
  const [data, out] = [stripesFolder({ side: 500, train: 30, test: 1 }), scratch('run')];
  await expect(run({ data, out, batchSize: 24, backend: 'wasm' })).rejects.toThrow(
    /trains on \d+ of these images at a time. Lower --batch-size/,
  );
  expect(existsSync(out)).toBe(false);
  const onProgress = ({ message }) => {
    throw new Error(message);
  };
  await expect(train({ ...QUICK, data, out, batchSize: undefined }, { onProgress })).rejects.toThrow(
    'so the batch size is 4',
  );
});

test('a model whose export computes something else is not written', async () => {
  const { outputs } = Trainer.prototype;
  const spy = vi.spyOn(Trainer.prototype, 'outputs').mockImplementation(function (batch) {
    return outputs
      .call(this, batch)
      .map(({ shape, values }) => ({ shape, values: values.map((logit) => logit + 0.01) }));
  });
  const out = scratch('run');
  await expect(run({ out, epochs: 0 })).rejects.toThrow(/outputs differ/);
  spy.mockRestore();
  expect(existsSync(join(out, 'model.onnx'))).toBe(false);
});

test.each([
  [{ architecture: 'resnet' }, /Unknown architecture "resnet". Give reference-28/],
  [{ architecture: 'gone.json' }, /Cannot read .* gone.json: it does not exist/],
  [
    { architecture: fixture('pytorch/every-op.onnx'), data: stripesFolder({ classes: 2 }), newHead: false },
    /takes 1x3x11x8 and gives 1x3, but the data has images of 3x11x8 and 2 classes/,
  ],
  [{ budget: '50%' }, /--budget must be a time/],
])('%o is refused', async (options, message) => {
  await expect(run(options)).rejects.toThrow(InputError);
  await expect(run(options)).rejects.toThrow(message);
});
