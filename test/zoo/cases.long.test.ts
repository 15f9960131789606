/** Each ordinary model of the outside cases/make_models.py gets from the commands what its docstring asks for. */
import { copyFileSync, existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { beforeEach, expect, test } from 'vitest';
import { describeChannels, exportModel, prune, train, type RunResult } from '../../src/index.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { onnx } from '../../src/onnx/proto.js';
import { sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { array, npzFile } from '../helpers/arrays.js';
import { runBin } from '../helpers/cli.js';
import { shareFoundAlike } from '../helpers/detections.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { casesFolder } from '../helpers/zoo.js';

const profile = hastyProfile();
const BRIEF = { profile, epochs: 1, threads: 1 };
let folder: string;

beforeEach(async ({ skip }) => void (folder = await casesFolder(skip)));

const fileOf = (name: string): string => join(folder, `${name}.onnx`);

const bytesOf = (path: string): number =>
  sum([path, `${path}.data`].filter((file) => existsSync(file)).map((file) => statSync(file).size));

/** The shape of each convolution's filter, in the order of the file. */
function filtersOf(path: string): number[][] {
  const { node, initializer } = readOnnxFile(path).graph;
  return node
    .filter(({ opType }) => opType === 'Conv')
    .map(({ input }) => initializer.find(({ name }) => name === input[1]).dims.map(Number));
}

/** `uniform` narrows every group that can be cut. */
async function pruned(name: string, options = {}): Promise<RunResult> {
  const given = { model: fileOf(name), data: join(folder, 'images'), budget: '60%macs', searchEpochs: 1 };
  const result = await prune({ ...BRIEF, ...given, out: scratch('run'), ...options });
  expect(result.limits.map(({ met }) => met)).toEqual([true]);
  expect(result.macs).toBeLessThanOrEqual(0.6 * result.original.macs);
  expect(result.history.every(({ loss }) => Number.isFinite(loss))).toBe(true);
  return result;
}
const UNIFORM = { strategy: 'uniform', searchEpochs: undefined, widthStep: 1 };

const exported = (model: string, options = {}) =>
  exportModel({ model, profile, out: scratch('bundle'), ...options });

test.each(['gelu', 'channels_last_pool', 'transposed_unet'])(
  '%s is pruned, and its run exported',
  async (name) => {
    const { out, outputDifference, macs } = await pruned(name);
    expect(outputDifference).toBeLessThan(1e-4);
    expect((await exported(out, { budget: '9Mmacs' })).limits).toMatchObject([{ value: macs }]);
  },
);

test.each([
  'gelu',
  'split_block',
  'channels_last_flatten',
  'channels_last_pool',
  'layer_norm_block',
  'group_norm',
  'half_precision',
])('%s is trained', async (name) => {
  const data = stripesFolder({ side: 32, train: 40, test: 8 });
  const { history } = await train({ ...BRIEF, architecture: fileOf(name), data, out: scratch('run') });
  expect(history.at(-1).loss).toBeGreaterThan(0);
  expect(history.at(-1).loss).toBeLessThan(5);
});

test('shared_head counts its head once, and no command makes its file larger', async () => {
  const model = fileOf('shared_head');
  const bundle = await exported(model, { budget: '30kparams' });
  expect(bundle.limits).toMatchObject([{ value: 19_492, met: true }]);
  expect(bytesOf(bundle.files.model)).toBeLessThanOrEqual(bytesOf(model));
  expect(bytesOf((await pruned('shared_head')).files.model)).toBeLessThan(bytesOf(model));
});

test('default_export_mobilenet has the groups of its twin from the older exporter', async () => {
  const sizesOf = async (name: string): Promise<number[]> =>
    (await describeChannels({ model: fileOf(name) })).groups.map(({ size }) => size);
  const sizes = await sizesOf('default_export_mobilenet');
  expect(sizes.length).toBeGreaterThan(20);
  expect(sizes).toEqual(await sizesOf('default_export_mobilenet_twin'));
});

test('resize_to_input still takes any size once it is pruned', async () => {
  const { files } = await pruned('resize_to_input', { shape: 'x=1x3x32x32' });
  const session = await InferenceSession.create(files.model);
  const { y } = await session.run({ x: new Tensor(new Float32Array(2 * 3 * 45 * 70), [2, 3, 45, 70]) });
  await session.release();
  expect(y.dims).toEqual([2, 2, 45, 70]);
});

test('split_block is cut in each half', async () => {
  const [[worked], [, joined]] = filtersOf((await pruned('split_block', UNIFORM)).files.model).slice(-2);
  expect(worked).toBeLessThan(16);
  expect(joined - 2 * worked).toBeLessThan(16);
});

test('channels_last_flatten is cut in both convolutions', async () => {
  const filters = filtersOf((await pruned('channels_last_flatten', UNIFORM)).files.model);
  expect(filters.map(([outputs]) => outputs < 16)).toEqual([true, true]);
});

test('layer_norm_block is cut in its 64 hidden channels', async () => {
  const { groups } = await describeChannels({ model: fileOf('layer_norm_block') });
  const hidden = groups.find(({ size }) => size === 64);
  const { widths } = await pruned('layer_norm_block', UNIFORM);
  expect(widths[hidden.name].kept).toBeLessThan(64);
});

test('group_norm keeps as many channels in each of its four groups', async () => {
  const { files, outputDifference } = await pruned('group_norm', UNIFORM);
  expect([4, 8, 12]).toContain(filtersOf(files.model)[0][0]);
  expect(outputDifference).toBeLessThan(1e-4);
});

test('two_inputs is pruned from an array for each input, and its stem stays one', async () => {
  const random = new Random('pairs');
  const original = onnx.ModelProto.decode(readFileSync(fileOf('two_inputs')));
  // onnxscript 0.6.2 gives the stem's second use a filter that the file lacks, so that nothing can load it.
  const [first, second] = original.graph.node.filter(({ opType }) => opType === 'Conv');
  second.input[1] = first.input[1];
  const model = saved('two_inputs.onnx', onnx.ModelProto.encode(original).finish());
  copyFileSync(`${fileOf('two_inputs')}.data`, `${model}.data`);
  const arrays = original.graph.input.map(({ name }) => [
    name,
    array([80, 3, 32, 32], () => random.uniform()),
  ]);
  const { files } = await pruned('two_inputs', { model, data: npzFile(Object.fromEntries(arrays)) });
  const { input, node } = readOnnxFile(files.model).graph;
  expect(input.map(({ name }) => name)).toEqual(arrays.map(([name]) => name));
  const filters = node.filter(({ opType }) => opType === 'Conv').map(({ input }) => input[1]);
  expect([filters.length, new Set(filters).size]).toEqual([3, 2]);
});

test('half_precision is pruned, and exported as int8', async () => {
  await pruned('half_precision');
  const { files } = await exported(fileOf('half_precision'), {
    precision: 'int8',
    allowSlower: true,
    data: join(folder, 'images'),
  });
  expect(readOnnxFile(files.model).graph.node.map(({ opType }) => opType)).toContain('DequantizeLinear');
});

test.each([
  ['50Mmacs', 3],
  ['51Mmacs', 0],
])('batched_matmul with a budget of %s ends with status %i', async (budget, expected) => {
  const args = [
    'export',
    fileOf('batched_matmul'),
    '--budget',
    budget,
    '--profile',
    profile,
    '--out',
    'bundle',
  ];
  const { status, stdout, stderr } = await runBin([...args, '--json']);
  expect(status, stderr).toBe(expected);
  expect(JSON.parse(stdout).limits).toMatchObject([{ value: 50_331_648 }]);
});

// Its twin with one output is pruned in test/docs/walk-throughs.long.test.ts.
test('joined_detector_twin still finds its objects once it is pruned, and is judged by them', async () => {
  const [model, data] = [fileOf('joined_detector_twin'), join(folder, 'images')];
  const given = { model, data, budget: '0.17Mmacs', verify: false };
  const { files, qualityCheck } = await prune({ ...given, profile, threads: 1, out: scratch('run') });
  expect(qualityCheck).toMatchObject({
    metric: 'boxAgreement',
    verdict: 'kept',
    detail: expect.stringContaining('two-output'),
  });
  expect(await shareFoundAlike(model, files.model, data)).toBeGreaterThanOrEqual(0.98);
});
