import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import sharp from 'sharp';
import { beforeAll, describe, expect, test } from 'vitest';
import { converted } from '../../src/data/pixels/convert.js';
import { train } from '../../src/index.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { opened, referenceOutputs, withNoise } from '../../src/deploy/reference.js';
import { checkOn } from '../../src/deploy/targets.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withTarget } from '../../src/runtime/target.js';
import { Random } from '../../src/support/random.js';
import { floatsOf } from '../../src/support/safetensors.js';
import {
  browserExample,
  exported,
  expectOfficiallyValid,
  runNode,
  withPackages,
} from '../helpers/bundles.js';
import { fixture, hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { signed } from '../helpers/importable.js';
import { input, modelFile, node } from '../helpers/onnx-models.js';

const NAMES = ['<b>red', 'green `é`', 'plain blue'];
const SIDE = 8;
const PREPROCESSING = { mean: '0.4,0.5,0.6', std: '0.2,0.25,0.3', bgr: true };

/** Noisy images, of which each class is brightest in its own channel. */
async function colourFolder() {
  const [folder, random] = [scratch('colours'), new Random('colours')];
  for (const [split, count] of Object.entries({ train: 30, test: 7 })) {
    for (const [label, name] of NAMES.entries()) {
      mkdirSync(join(folder, split, name), { recursive: true });
      for (let index = 0; index < count; index++) {
        const pixels = Uint8Array.from(
          { length: 3 * SIDE ** 2 },
          (_, at) => random.below(150) + (at % 3 === label ? 100 : 0),
        );
        await sharp(pixels, { raw: { width: SIDE, height: SIDE, channels: 3 } }).toFile(
          join(folder, split, name, `${index}.png`),
        );
      }
    }
  }
  return folder;
}

/** Blue in its centre, but mostly red: only a crop makes it blue. */
async function widePhoto() {
  const path = scratch('photo.png');
  await sharp({ create: { width: 48, height: 40, channels: 3, background: { r: 70, g: 70, b: 180 } } })
    .extend({ left: 100, right: 100, background: { r: 200, g: 70, b: 70 } })
    .toFile(path);
  return path;
}

let data, options, run, bundle;
beforeAll(async () => {
  data = await colourFolder();
  const architecture = modelFile({
    opset: 14,
    inputs: [input('image', ['n', 3, SIDE, SIDE])],
    nodes: [
      node('Conv image w > a'),
      node('HardSwish a > b'),
      node('GlobalAveragePool b > c'),
      node('Flatten c > d'),
      node('MatMul d m > scores'),
    ],
    weights: { w: signed(8, 3, 3, 3), m: signed(8, 3) },
    outputs: [input('scores', ['n', 3])],
  });
  options = {
    architecture,
    data,
    ...PREPROCESSING,
    epochs: 8,
    batchSize: 8,
    optimizer: 'adam',
    learningRate: 0.03,
    seed: 5,
  };
  run = await train({ ...options, profile: hastyProfile(), budget: '10s', out: scratch('run') });
  bundle = await exported({ model: run.out, profile: undefined });
  withPackages(bundle.out);
});

function copyOf(folder) {
  const copy = scratch('copy');
  cpSync(folder, copy, { recursive: true });
  return copy;
}

function edit(path, changes) {
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), ...changes }));
}

test("a run's bundle has its classes, seed, targets and accuracy", () => {
  expect(run.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(bundle).toMatchObject({
    classNames: NAMES,
    seed: 5,
    opset: 14,
    batch: 'free',
    outputs: [{ scores: 'logits' }],
    accuracy: { top1: run.metrics.testAccuracy, images: 21, data: 'colours', measuredBy: 'export' },
    targets: [{ profile: 'hasty-cpu', budgetMs: null, met: true }],
    runTargets: [{ profile: 'hasty-cpu', budgetMs: 10_000, measuredMs: run.targets[0].measuredMs }],
    warnings: '',
  });
});

test('the sample input follows from the sample image by the manifest alone', async () => {
  const { sample, preprocessing, out } = bundle;
  expect(preprocessing).toMatchObject({
    colour: 'bgr',
    layout: 'NCHW',
    mean: [0.4, 0.5, 0.6],
    std: [0.2, 0.25, 0.3],
  });
  const pixels = await sharp(join(out, sample.image.file)).raw().toBuffer();
  const originals = Array.from({ length: 7 }, (_, index) =>
    sharp(join(data, 'test', NAMES[sample.image.label], `${index}.png`))
      .raw()
      .toBuffer(),
  );
  expect(await Promise.all(originals)).toContainEqual(pixels);
  floatsOf(readFileSync(join(out, sample.inputs[0].file))).forEach((value, at) => {
    const channel = Math.floor(at / SIDE ** 2);
    const pixel = pixels[3 * (at % SIDE ** 2) + 2 - channel] / 255;
    expect(value).toBeCloseTo((pixel - preprocessing.mean[channel]) / preprocessing.std[channel], 5);
  });
});

function withWrongSample(folder) {
  const copy = copyOf(folder);
  const path = join(copy, 'sample-output-0.bin');
  writeFileSync(
    path,
    floatsOf(readFileSync(path)).map((value) => 1.01 * value),
  );
  return copy;
}

test('the Node example checks the sample and the model, and classifies a photo', async () => {
  const example = async (folder, ...args) => runNode(join(folder, 'example-node.mjs'), ...args);
  expect(await example(bundle.out, await widePhoto())).toEqual({
    status: 0,
    stdout: 'The sample gives the expected output.\nClass 2: plain blue\n',
    stderr: '',
  });
  const broken = withWrongSample(bundle.out);
  expect(await example(broken)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('scores is not the expected'),
  });
  cpSync(fixture('v2/original.onnx'), join(broken, 'model.onnx'));
  expect((await example(broken)).stderr).toContain('Error: model.onnx is not the file');
});

test('the example prepares images of any size as the data was', async () => {
  const { predict } = await import(pathToFileURL(join(bundle.out, 'example-shared.mjs')).href);
  const ort = {
    Tensor: class {
      constructor(_, data) {
        this.data = data;
      }
    },
  };
  const preprocessing = {
    ...bundle.preprocessing,
    colour: 'rgb',
    layout: 'NHWC',
    mean: [0, 0, 0],
    std: [1, 1, 1],
  };
  const model = { ort, manifest: { ...bundle, preprocessing }, session: { run: ({ image }) => image.data } };
  for (const [height, width] of [
    [8, 8],
    [3, 5],
    [8, 6],
    [1, 1],
  ]) {
    const data = Uint8Array.from(new Random('small').floats(3 * height * width, 0, 255));
    const expected = converted({ shape: [3, height, width], pixels: data }, [3, SIDE, SIDE]);
    (await predict(model, { data, width, height, channels: 3 })).forEach((value, at) =>
      expect(Math.abs(Math.round(255 * value) - expected[at])).toBeLessThanOrEqual(1),
    );
  }
});

test('the browser example does the same', async ({ skip }) => {
  let folder = bundle.out;
  const { page, status } = await browserExample(() => folder, skip);
  expect(await status(/\./)).toBe('The sample gives the expected output.');
  await page.setInputFiles('input', await widePhoto());
  expect(await status('Class')).toBe('Class 2: plain blue');
  await page.setInputFiles('input', join(data, 'test', NAMES[0], '0.png'));
  expect(await status('Class 0')).toBe('Class 0: <b>red');
  folder = withWrongSample(bundle.out);
  await page.reload();
  expect(await status(/\./)).toBe('Failed: The output scores is not the expected one.');
});

test("another opset and batch keep the accuracy, and drop the run's times", async ({ skip }) => {
  const result = await exported({ model: run.out, opset: 13, batch: 4, budget: '10params' });
  expect(result).toMatchObject({
    opset: 13,
    inputs: [{ shape: [4, 3, SIDE, SIDE] }],
    accuracy: bundle.accuracy,
    runTargets: [],
  });
  expect(result.limits).toEqual([{ unit: 'params', budget: 10, value: run.params, met: false }]);
  expectOfficiallyValid([result.files.model, bundle.files.model], skip);
});

test("a replaced model inherits nothing of the run's", async () => {
  const model = copyOf(run.out);
  cpSync(options.architecture, join(model, 'model.onnx'));
  const result = await exported({ model });
  expect(result).toMatchObject({
    accuracy: null,
    seed: null,
    classNames: null,
    preprocessing: null,
    runTargets: [],
  });
  expect(result.warnings).toContain('it was replaced');
});

test("an early run whose data is gone gives its own figure, if its checkpoint shows the model to be the run's", async () => {
  const model = copyOf(run.out);
  edit(join(model, 'result.json'), { data: undefined });
  edit(join(model, 'config.json'), { data: scratch('gone') });
  expect(await exported({ model })).toMatchObject({
    accuracy: { top1: run.metrics.testAccuracy, measuredBy: 'run' },
    preprocessing: bundle.preprocessing,
    sample: { image: null },
    warnings: expect.stringContaining('Name it with --data'),
  });
  rmSync(join(model, 'checkpoint.safetensors'));
  expect(await exported({ model })).toMatchObject({ accuracy: null, runTargets: [] });
});

test('a percentage is of what it was of in the run', async () => {
  const model = copyOf(run.out);
  edit(join(model, 'config.json'), { budget: ['50%'] });
  expect((await exported({ model, budget: '10%' })).targets[0].budgetMs).toBe(2000);
  await expect(exported({ model, budget: '10%', profile: hastyProfile('wasm') })).rejects.toThrow(
    'on hasty-wasm',
  );
  await expect(exported({ model, budget: '10%', batch: 8 })).rejects.toThrow('timed on 8x3x8x8');
  expect((await exported({ model, budget: '10%', batch: 1 })).targets[0].budgetMs).toBe(2000);
});

test('a bare model takes its classes from the data, and a wrong preprocessing is noticed', async () => {
  const model = run.files.model;
  expect(await exported({ model, data, ...PREPROCESSING })).toMatchObject({
    classNames: NAMES,
    accuracy: bundle.accuracy,
    warnings: '',
  });
  expect((await exported({ model, data, ...PREPROCESSING, bgr: false })).warnings).toContain('Check --mean');
});

test("other images than the run's come with a warning, since it may have learned from them", async () => {
  const { warnings } = await exported({ model: run.out, data: join(data, 'train') });
  expect(warnings).toContain('is not the data that the run had');
  expect((await exported({ model: run.out, data })).warnings).toBe('');
});

test('what contradicts the run is refused', async () => {
  await expect(exported({ model: run.out, mean: 0.1 })).rejects.toThrow('trained with another');
  await expect(exported({ model: run.out, data: stripesFolder({ classes: 2 }) })).rejects.toThrow(
    'the run learned',
  );
  await expect(exported({ model: run.files.model, out: copyOf(run.out), force: true })).rejects.toThrow(
    'holds a run',
  );
});

describe('int8', () => {
  let int8;
  beforeAll(async () => {
    int8 = await exported({
      model: run.out,
      precision: 'int8',
      allowSlower: true,
      opset: 13,
      profile: [hastyProfile(), hastyProfile('wasm')],
    });
  });

  test('is scored and timed beside float32', async ({ skip }) => {
    expect(int8).toMatchObject({
      precision: 'int8',
      opset: 13,
      runTargets: [],
      int8: { float32Top1: run.metrics.testAccuracy },
    });
    expect(int8.int8.top1Lost).toBeCloseTo(run.metrics.testAccuracy - int8.accuracy.top1, 5);
    expect(int8.int8.outputError).toBeGreaterThan(0);
    for (const { profile, measuredMs, float32Ms } of int8.targets)
      expect(int8.warnings.includes(`On ${profile}, int8 is slower`)).toBe(measuredMs > float32Ms);
    expect((await runNode(join(withPackages(int8.out), 'example-node.mjs'))).status).toBe(0);
    expectOfficiallyValid([int8.files.model], skip);
  });

  test('a target whose outputs are off by a fifth fails the check', async () => {
    const [model, float] = [int8, bundle].map(({ files }) => opened('model', readFileSync(files.model)));
    const [{ name, type, shape, file }] = int8.sample.inputs;
    const inputs = withNoise([{ name, type, shape, data: readFileSync(join(int8.out, file)) }], 0);
    const probe = await Inspection.with(new FreeDimensions(), async (inspection) => ({
      inputs,
      outputs: await referenceOutputs(inspection, model.file, inputs),
      floatOutputs: await referenceOutputs(inspection, float.file, inputs),
    }));
    await withTarget(loadProfile('cpu'), async (target) => {
      const run = async (...args) => ({
        scores: (await target.run(...args)).scores.map((value) => 1.2 * value),
      });
      const check = (on) => checkOn(on, { ...model, feeds: inputs }, [probe], () => {});
      expect(await check(target)).toHaveLength(1);
      await expect(check({ ...target, run })).rejects.toThrow('differs from the reference');
    });
  });

  test('an int8 run ships its own file, or on request its float32 one', async () => {
    const profile = hastyProfile('cpu', { version: 2, precision: 'int8', name: 'hasty-int8' });
    const {
      out: model,
      files,
      metrics,
      int8: made,
    } = await train({ ...options, epochs: 2, profile, allowSlower: true, out: scratch('run') });
    const own = await exported({ model });
    expect(readFileSync(own.files.model).equals(readFileSync(files.model))).toBe(true);
    expect(own).toMatchObject({
      accuracy: { top1: metrics.testAccuracy },
      int8: { float32Top1: made.floatTestAccuracy },
      runTargets: [{}],
    });
    expect(await exported({ model, precision: 'float32', profile })).toMatchObject({
      targets: [{ profile: expect.not.stringContaining('int8') }],
      precision: 'float32',
      int8: null,
      runTargets: [],
      seed: 5,
    });
    cpSync(int8.files.model, files.model);
    expect(await exported({ model })).toMatchObject({ accuracy: null, int8: null, runTargets: [] });
    await expect(
      exported({ model: saved('int8.onnx', readFileSync(files.model)), precision: 'float32' }),
    ).rejects.toThrow('is int8');
  });
});
