/** Bundles of models that do not classify images. */
import { cpSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { beforeAll, describe, expect, test } from 'vitest';
import { derive, writeDerived } from '../../examples/derive-data.mjs';
import { search } from '../../src/index.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { readManifest } from '../../src/onnx/manifest.js';
import { range } from '../../src/support/numbers.js';
import { floatsOf } from '../../src/support/safetensors.js';
import { exported, runNode, withPackages } from '../helpers/bundles.js';
import { expectClose } from '../helpers/compare.js';
import { fixture, hastyProfile, scratch } from '../helpers/files.js';

const SIZES = { size: 9, count: 48, testCount: 10 };
const AREA = SIZES.size ** 2;

/** A short search on derived data, and its bundle. */
async function bundled(name, options = {}) {
  const data = writeDerived(name, scratch('data'), SIZES);
  const run = await search({
    space: fixture('v3/space.yaml'),
    data,
    budget: '90%macs',
    searchEpochs: 1,
    epochs: 1,
    batchSize: 8,
    threads: 1,
    profile: hastyProfile(),
    verify: false,
    out: scratch('run'),
    ...options,
  });
  const bundle = await exported({ model: run.out });
  withPackages(bundle.out);
  const file = (each) => join(bundle.out, each);
  const [input, output] = ['input', 'output'].map((role) =>
    floatsOf(readFileSync(file(`sample-${role}-0.bin`))),
  );
  const example = async (...args) => {
    const { status, stdout, stderr } = await runNode(file('example-node.mjs'), ...args);
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    return stdout;
  };
  return { data, run, bundle, file, input, output, example };
}

function expectScoresOfRun({ quality, accuracy }, { metrics }) {
  expect(accuracy).toBeNull();
  for (const [name, value] of Object.entries(metrics.test))
    expectClose([quality.scores[name]], [value], 1e-3, name);
}

describe('a regression', () => {
  let made;
  beforeAll(async () => void (made = await bundled('ink')));

  test('is described as values, with the scores of its run', async () => {
    const { run, bundle, file, output, example } = made;
    expect(readManifest(bundle.files.manifest)).toMatchObject({
      task: 'regression',
      classes: null,
      outputs: [{ name: 'output', scores: null, description: expect.stringContaining('1 value') }],
      quality: { measuredBy: 'export', images: 10 },
      sample: { image: { label: null } },
    });
    expect(bundle.warnings).toBe('');
    expectScoresOfRun(bundle, run);
    const [, printed] = /Values: (\S+)/.exec(await example(file('sample-image.png')));
    expectClose([Number(printed)], output);
  });

  test('is scored as a bare model, and in int8 beside float32', async () => {
    const { data, run } = made;
    const bundle = await exported({ model: run.files.model, data, precision: 'int8', allowSlower: true });
    expect(bundle).toMatchObject({ task: 'regression', int8: { top1Lost: null } });
    expectScoresOfRun({ ...bundle, quality: { scores: bundle.quality.float32 } }, run);
    expect(bundle.quality.scores.mse).not.toBe(bundle.quality.float32.mse);
  });

  test('is quantised before its units are changed, where the run is at hand', async () => {
    const { quality, files } = await exported({ model: made.run.out, precision: 'int8', allowSlower: true });
    expectScoresOfRun({ quality: { scores: quality.float32 }, accuracy: null }, made.run);
    expect(readOnnxFile(files.model).graph.node.at(-1).opType).toBe('Add');
  });

  test('refuses data and options of another task', async () => {
    const model = made.run.out;
    await expect(exported({ model, task: 'dense' })).rejects.toThrow(/another --task or --mask/);
    await expect(exported({ model: made.run.files.model, mask: 'half' })).rejects.toThrow(/Name the data/);
    const data = writeDerived('outline', scratch('data'), SIZES);
    await expect(exported({ model, data })).rejects.toThrow(/outline\.npz/);
  });

  test("keeps its meaning and the run's scores once the data is gone", async () => {
    const { data, run } = made;
    cpSync(data, `${data}.kept`);
    rmSync(data);
    const bundle = await exported({ model: run.out }).finally(() => cpSync(`${data}.kept`, data));
    expect(bundle).toMatchObject({
      task: 'regression',
      quality: { measuredBy: 'run', scores: run.metrics.test },
    });
  });
});

test('a dense model has classes at each position', async () => {
  const { run, bundle, file, output, example } = await bundled('outline');
  expect(bundle).toMatchObject({ task: 'dense', classes: 3, outputs: [{ scores: 'logits' }] });
  expect(bundle.outputs[0].shape.slice(1)).toEqual([3, 9, 9]);
  expectScoresOfRun(bundle, run);
  expect(bundle.quality.scores.accuracy).toBeCloseTo(run.metrics.testAccuracy, 3);
  const labels = range(AREA).map((at) => {
    const scores = range(3).map((label) => output[label * AREA + at]);
    return scores.indexOf(Math.max(...scores));
  });
  const counts = [...new Set(labels)]
    .sort()
    .map((label) => `${label}: ${labels.filter((each) => each === label).length}`);
  expect(await example(file('sample-image.png'))).toContain(`Pixels by class: ${counts.join(', ')}\n`);
});

test('maps of whole numbers that a run regressed are read as values again', async () => {
  const { run, bundle } = await bundled('outline', { task: 'regression' });
  expect(bundle).toMatchObject({
    task: 'dense',
    classes: null,
    quality: { measuredBy: 'export' },
    warnings: '',
  });
  expectScoresOfRun(bundle, run);
});

test("a model of signals takes the data's own values, and no image", async () => {
  const { data, run, bundle, file, input, example } = await bundled('sequence');
  expect(bundle).toMatchObject({
    task: 'classification',
    preprocessing: null,
    accuracy: { top1: run.metrics.testAccuracy },
    sample: { image: null, inputs: [{ shape: [1, 1, AREA] }] },
  });
  expect(input).toEqual(derive('sequence', SIZES).x_test.values.slice(0, AREA));
  const bare = await exported({ model: run.files.model, data, input: `1x${AREA}` });
  expect(bare).toMatchObject({ preprocessing: null, accuracy: { top1: run.metrics.testAccuracy } });
  expect(existsSync(file('sample-image.png'))).toBe(false);
  expect(readFileSync(file('model-card.md'), 'utf8')).toMatch(/channels x length.*own units/);
  expect(await example()).toContain('expected output');
});

test('the autoencoder inpaints by default, and its example saves the restored image', async () => {
  const { run, bundle, file, input, output, example } = await bundled('images', {
    space: 'autoencoder',
    strategy: 'pdas',
    budget: '30%macs',
    epochs: 3,
  });
  expect(bundle).toMatchObject({ task: 'inpainting', mask: 'centre', classes: null, classNames: null });
  expect(bundle.preprocessing.steps.join()).toContain('missing to 0');
  expectScoresOfRun(bundle, run);
  expect(bundle.quality.scores.psnr).toBeGreaterThan(run.metrics.baseline.psnr + 1);
  const whole = derive('images', SIZES).x_test.values;
  expect([input[AREA >> 1], whole[AREA >> 1] > 0]).toEqual([0, true]);
  const restored = scratch('restored.png');
  await example(file('sample-image.png'), restored);
  const pixels = await sharp(restored).extractChannel(0).raw().toBuffer();
  expectClose(
    pixels,
    Uint8ClampedArray.from(output, (value) => 255 * value),
    0.02,
  );
});
