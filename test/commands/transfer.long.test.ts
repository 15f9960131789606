import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { cardOf } from '../../src/graph/card.js';
import { headOf } from '../../src/graph/head.js';
import { modelFile } from '../../src/hub/models.js';
import { describeChannels, InputError, measure, prune, train } from '../../src/index.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { metadataOf } from '../../src/onnx/signature.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { importModel } from '../../src/runtime/import.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { floatsOf } from '../../src/support/safetensors.js';
import { array, int64s, npzFile } from '../helpers/arrays.js';
import { exported, runNode, withPackages } from '../helpers/bundles.js';
import { expectClose } from '../helpers/compare.js';
import { folderOf, painted } from '../helpers/data.js';
import { fixture, hastyProfile, saved, scratch } from '../helpers/files.js';
import { mockHub, TIMM_PREPROCESSING, timmRepository } from '../helpers/hub.js';
import { floats, input, modelFile as onnxFile, node } from '../helpers/onnx-models.js';
import { abortAfterSteps, observed } from '../helpers/small-space.js';

const COLOURS = { blue: [40, 40, 180], green: [40, 180, 40], red: [180, 40, 40] };

/** Noisy photos of mixed sizes, in a folder for each name. */
async function photos(colours) {
  const [random, files] = [new Random('photos'), {}];
  for (const [name, colour] of Object.entries(colours))
    for (const index of range(30))
      files[`${name}/${index}.png`] = await painted(40 + index, 50, () =>
        colour.map((value) => value + random.below(60)),
      )
        .png()
        .toBuffer();
  return folderOf({}, files);
}

const data = await photos(COLOURS);
const COMMON = { profile: hastyProfile(), backend: 'builtin', threads: 1 };
const QUICK = { ...COMMON, architecture: 'timm/net', data, input: '3x24x24', epochs: 2 };
const hub = () => mockHub({ 'timm/net': timmRepository('resnet18') });
const configOf = ({ files }) => JSON.parse(readFileSync(files.config, 'utf8'));
const cardIn = ({ files }) => cardOf(metadataOf(readOnnxFile(files.model)));
const weightsOf = ({ files }) => readCheckpoint(files.checkpoint).learned.weights;
const { mean, std } = TIMM_PREPROCESSING;

let first;
async function tuned() {
  await hub();
  return (first ??= await observed(train, QUICK));
}

test('a model of the hub learns other classes at another size, and says how it is fed', async () => {
  const result = await tuned();
  const [classNames, preprocessing] = [Object.keys(COLOURS), { mean, std, bgr: false, crop: 0.875 }];
  expect(result.metrics.testAccuracy).toBe(1);
  expect(result.data).toEqual({ shape: [3, 24, 24], classes: 3, classNames, preprocessing });
  expect(cardIn(result)).toEqual({ input: [3, 24, 24], ...preprocessing, classNames });
  expect(configOf(result)).toMatchObject({
    architecture: 'timm/net',
    optimizer: 'adam',
    augment: 'crop-flip',
    'batch-size': 16,
    'label-smoothing': 0.1,
  });
  const session = await ort.InferenceSession.create(result.files.model, { intraOpNumThreads: 1 });
  const { logits } = await session.run({
    input: new ort.Tensor('float32', new Float32Array(6 * 40 * 33), [2, 3, 40, 33]),
  });
  expect(logits.dims).toEqual([2, 3]);
  await session.release();
});

test('its bundle prepares a photo as training did, from the run and from the bare model', async () => {
  const { out, files } = await tuned();
  const [bundle, bare] = [await exported({ model: out }), await exported({ model: files.model })];
  for (const each of [bundle, bare])
    expect(each).toMatchObject({
      classNames: Object.keys(COLOURS),
      preprocessing: { height: 24, width: 24, mean, std, resize: { covers: { height: 28, width: 28 } } },
    });
  expect(bundle.accuracy.top1).toBe(1);
  // Only the crop of the middle is green.
  const framed = painted(28, 28, (x, y) =>
    Math.min(x, y) < 2 || Math.max(x, y) > 25 ? [255, 0, 255] : [70, 210, 70],
  );
  const photo = saved('photo.png', await framed.png().toBuffer());
  const { stdout } = await runNode(join(withPackages(bundle.out), 'example-node.mjs'), photo);
  expect(stdout).toContain('Class 1: green');

  const { predict } = await import(join(bundle.out, 'example-shared.mjs'));
  const { data: pixels, info } = await framed.raw().toBuffer({ resolveWithObject: true });
  const { input } = await predict(
    { ort, manifest: bundle, session: { run: (feeds) => feeds } },
    { data: pixels, ...info },
  );
  expectClose(
    input.data,
    range(3).flatMap((c) => Array(24 * 24).fill(([70, 210, 70][c] / 255 - mean[c]) / std[c])),
  );
});

test('a stopped run resumes to the same bytes, without the hub', async () => {
  const [whole, server, out] = [await tuned(), await hub(), scratch('run')];
  await expect(train({ ...QUICK, out }, abortAfterSteps(6))).rejects.toThrow('enough');
  await expect(train({ out, resume: true, freeze: true })).rejects.toThrow(/freeze was/);
  server.stop();
  const resumed = await train({ out, resume: true });
  expect(readFileSync(resumed.files.model).equals(readFileSync(whole.files.model))).toBe(true);
  expect((await train({ ...QUICK, out, resume: true, epochs: 3 })).history).toHaveLength(3);
});

test('--freeze takes no step unless it is told to, and never changes the body', async () => {
  await hub();
  const original = await importModel(await modelFile('timm/net', ignoreProgress));
  const fitted = await observed(train, { ...QUICK, freeze: true, epochs: undefined, crop: 1, std: 0.5 });
  const stepped = await observed(train, { ...QUICK, freeze: true, epochs: 1, crop: 1, std: 0.5 });
  expect([fitted.history, fitted.metrics.testAccuracy]).toEqual([[], 1]);
  expect(fitted.data.preprocessing).toEqual({ mean, std: [0.5], bgr: false });
  const [before, after] = [fitted, stepped].map(weightsOf);
  const differing = (a, b) => [...a.keys()].filter((name) => String(a.get(name)) !== String(b.get(name)));
  expect(differing(after, original.weights).sort()).toEqual(['head/bias', 'head/matrix']);
  expect(differing(after, before).sort()).toEqual(['head/bias', 'head/matrix']);
});

test('class names decide whether a head of the right size stays', async () => {
  const { files } = await tuned();
  const again = (options) => observed(train, { ...COMMON, architecture: files.model, epochs: 0, ...options });
  const head = (result) =>
    weightsOf(result).get(headOf(readArchitecture(result.files.architecture).graph).layer.inputs[1]);
  const same = await again({ data });
  expect(head(same)).toEqual(head(await tuned()));

  const renamed = await photos({ a: COLOURS.red, b: COLOURS.blue, c: COLOURS.green });
  const other = await again({ data: renamed });
  expect([other.metrics.testAccuracy, cardIn(other).classNames]).toEqual([1, ['a', 'b', 'c']]);
  expect((await again({ data: renamed, newHead: false })).metrics.testAccuracy).toBe(0);

  const some = await again({ data: await photos({ green: COLOURS.green, red: COLOURS.red }) });
  expect([head(some), cardIn(some).classNames]).toEqual([head(same).slice(32), ['green', 'red']]);
});

test('an architecture.json trains again at its own size', async () => {
  const { files } = await tuned();
  const again = await observed(train, { ...COMMON, architecture: files.architecture, data, epochs: 0 });
  expect(readArchitecture(again.files.architecture).graph.inputs[0].shape).toEqual([1, 3, 24, 24]);
  expect(configOf(again).optimizer).toBe('sgd');
});

test('a new head predicts values, in their own units', async () => {
  await hub();
  const levels = new Random('levels').floats(120, 20, 230);
  const x = array([120, 3, 32, 32], (row) => levels[row], Uint8Array);
  const y = array([120, 1], (row) => 1e4 + 3 * levels[row]);
  const { metrics } = await observed(train, {
    ...COMMON,
    architecture: 'timm/net',
    data: npzFile({ x, y }),
    freeze: true,
  });
  expect(metrics.test.r2).toBeGreaterThan(0.95);
});

test('a vision transformer of a fixed size is fine-tuned at another, and its architecture trains at a third', async () => {
  const options = { ...COMMON, architecture: fixture('timm/vit.onnx'), data, input: '3x12x24', epochs: 1 };
  const { metrics, files } = await observed(train, options);
  expect([metrics.testAccuracy, cardIn({ files }).input]).toEqual([1, [3, 12, 24]]);
  const fresh = await observed(train, { ...options, architecture: files.architecture, input: '3x8x8' });
  expect(fresh.data.shape).toEqual([3, 8, 8]);
});

test('a head that read a whole map is replaced at another size, even for the same classes', async () => {
  const architecture = onnxFile({
    nodes: [node('Conv x k > map', { strides: [4, 4] }), node('Flatten map > row'), node('MatMul row m > y')],
    inputs: [input('x', ['n', 3, 8, 8])],
    weights: { k: floats(4, 3, 4, 4), m: floats(16, 3) },
  });
  const options = { ...COMMON, architecture, data, input: '3x12x12', epochs: 0 };
  expect((await observed(train, options)).notes).toContainEqual(expect.stringMatching(/gets a new head/));
  await expect(observed(train, { ...options, newHead: false })).rejects.toThrow(
    /cannot be resized: at the Gemm node/,
  );
});

test('an encoder of tokens gets a head for each text, or for each token', async () => {
  const architecture = onnxFile({
    nodes: [node('Gather table ids > rows'), node('Tanh rows > y')],
    inputs: [input('ids', ['n', 'length'], 'int64'), input('attention_mask', ['n', 'length'], 'int64')],
    weights: { table: floatTensor([4, 8], new Random('table').floats(32, -2, 2)) },
  });
  // The second token is the text's class, and the last is padding.
  const idAt = (row, at) => [3, row % 3, 3, (row * row) % 4][at];
  const arrays = { ids: int64s([200, 4], idAt), attention_mask: int64s([200, 4], (_, at) => Number(at < 3)) };
  for (const y of [int64s([200], (row) => row % 3), int64s([200, 4], (row, at) => idAt(row, at) % 2)]) {
    const { metrics } = await observed(train, {
      ...COMMON,
      architecture,
      data: npzFile({ ...arrays, y }),
      freeze: true,
    });
    expect(metrics.testAccuracy).toBe(1);
  }
});

test('a model of classes at each position learns another number of them', async () => {
  const architecture = onnxFile({
    nodes: [node('Conv x k > raw'), node('Tanh raw > map'), node('Conv map last > y')],
    inputs: [input('x', ['n', 1, 8, 8])],
    weights: { k: floatTensor([4, 1, 1, 1], [1, -2, 3, -1]), last: floats(5, 4, 1, 1) },
  });
  const isOn = (row, at) => Number((row + at * at) % 3 === 0);
  const x = array([200, 1, 8, 8], (row, at) => 2 * isOn(row, at) - 1);
  const { metrics } = await observed(train, {
    ...COMMON,
    architecture,
    data: npzFile({ x, y: array([200, 8, 8], isOn, Uint8Array) }),
  });
  expect(metrics.testAccuracy).toBe(1);
});

test('the other commands take a hub name, with its size and its preprocessing', async () => {
  await hub();
  expect((await describeChannels({ model: 'timm/net' })).groups.length).toBeGreaterThan(4);
  expect(await measure({ models: 'timm/net', profile: COMMON.profile })).toMatchObject([
    { model: 'timm/net' },
  ]);
  const { preprocessing, sample, out } = await exported({ model: 'timm/net' });
  expect(preprocessing).toMatchObject({ height: 32, mean, std });
  expect(floatsOf(readFileSync(join(out, sample.outputs[0].file)))).toHaveLength(5);
  const options = {
    ...COMMON,
    model: 'timm/net',
    data,
    budget: '30kparams',
    searchEpochs: 1,
    epochs: 0,
    verify: false,
  };
  const pruned = await observed(prune, { ...options, mean: 0.5 });
  expect(pruned.data.preprocessing).toEqual({ mean: [0.5], std, bgr: false, crop: 0.875 });
  expect(cardIn(pruned)).toMatchObject(pruned.data.preprocessing);
});

test.for([
  [{ input: '1x24x24' }, /the model takes 3 channels. Give --input 3x24x24/],
  [{ input: '24x20x3' }, /the model takes 3 channels. Give --input 3x24x20/],
  [{ input: '24x20' }, /channels come first: such as --input 3x24x20/],
  [
    { newHead: false },
    /timm\/net takes 1x3x24x24 and gives 1x5, but the data has images of 3x24x24 and 3 classes/,
  ],
  [{ architecture: 'lenet', freeze: true }, /--freeze is for a trained model/],
  [{ architecture: 'models/net.onnx' }, /Cannot read the model models\/net.onnx: it does not exist/],
])('%o is refused', async ([options, message]) => {
  await hub();
  const error = await observed(train, { ...QUICK, ...options }).catch((error) => error);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
});
