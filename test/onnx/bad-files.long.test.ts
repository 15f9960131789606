import { execFileSync } from 'node:child_process';
import { mkdirSync, renameSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readOnnxFile, skimOnnxFile } from '../../src/onnx/file.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { estimate } from '../../src/commands/estimate.js';
import { measure } from '../../src/commands/measure.js';
import { profileDevice } from '../../src/commands/profile-device.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { InputError } from '../../src/support/errors.js';
import { runBin } from '../helpers/cli.js';
import { fixture, saved, scratch } from '../helpers/files.js';
import { convRelu, loopOf, withRecursion } from '../helpers/odd-models.js';
import { floats, ints, modelBytes, modelFile, node, sharedRuntime } from '../helpers/onnx-models.js';

const LFS_POINTER = 'version https://git-lfs.github.com/spec/v1\n';
const table = fixture('v1/search/table.json');
const { rawData, ...weight } = convRelu.weights.w;
const keysOf = sharedRuntime();

function external(tensor, entries) {
  const externalData = Object.entries(entries).map(([key, value]) => ({ key, value: String(value) }));
  return { ...tensor, dataLocation: 1, externalData };
}

/** A model whose weight is in `location`, beside a file `w.bin` of this content. */
function withData(location = 'w.bin', content = rawData, entries = {}) {
  const path = modelFile({ ...convRelu, weights: { w: external(weight, { location, ...entries }) } });
  writeFileSync(join(dirname(path), 'w.bin'), content);
  return path;
}

function withLinkTo(target: string) {
  const path = withData();
  rmSync(join(dirname(path), 'w.bin'));
  symlinkSync(target, join(dirname(path), 'w.bin'));
  return path;
}

function hugeFile() {
  const path = saved('huge.onnx', '');
  truncateSync(path, 2 ** 31);
  return path;
}

const hugeResult = { nodes: [node('ConstantOfShape s > y')], weights: { s: ints([1e6, 1e6]) } };
const CAUSES = {
  truncated: [() => saved('m.onnx', modelBytes(convRelu).subarray(0, 999)), /is truncated/],
  'a folder': [() => dirname(scratch('m.onnx')), /it is a folder/],
  'a Git LFS pointer': [() => saved('m.onnx', LFS_POINTER), /Git LFS pointer/],
  'without its external data': [() => withData('other.bin'), /other.bin, but it does not exist/],
  'of too new an opset': [() => modelFile({ ...convRelu, opset: 99 }), /too new.*opset 99/],
  'of too new an IR version': [() => modelFile({ ...convRelu, irVersion: 99 }), /too new.*IR version 99/],
  'after data outside its folder': [() => withData('../w.bin'), /not inside the model's folder/],
  'too large when it runs': [() => modelFile(hugeResult), /"y".*limit for one tensor/],
};

describe.each(Object.entries(CAUSES))('a model that is %s', (_, [make, message]) => {
  test.each([
    ['measure', (path) => measure({ models: [path] })],
    ['estimate', (path) => estimate({ models: [path], table })],
    ['profile-device', (path) => profileDevice({ model: [path], out: scratch('table.json') })],
  ])('is bad input to %s', async (_, command) => {
    const error = await command(make()).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });
});

test('a model that is too new gets exit status 2', async () => {
  const { status, stderr } = await runBin(['measure', modelFile({ ...convRelu, opset: 99 })]);
  expect([status, stderr]).toEqual([2, expect.stringContaining('too new')]);
});

test.each([
  ['an absolute path', () => withData(saved('w.bin', rawData)), /not inside/],
  ['a Windows path', () => withData('C:\\w.bin'), /not inside/],
  ['a path that climbs with backslashes', () => withData('..\\w.bin'), /not inside/],
  ['a link out of its folder', () => withLinkTo(saved('w.bin', rawData)), /not inside/],
  ['a folder for its data', () => withData('.'), /not a file/],
  ['truncated data', () => withData('w.bin', rawData.subarray(4)), /"w.bin".*is truncated/],
  ['a Git LFS pointer for its data', () => withData('w.bin', LFS_POINTER), /w.bin is a Git LFS pointer/],
  ['a negative offset', () => withData('w.bin', rawData, { offset: -4 }), /invalid offset/],
  [
    'a length that is not its size',
    () => withData('w.bin', rawData, { length: 8 }),
    /invalid offset or length/,
  ],
  [
    'a weight cut short',
    () => modelFile({ ...convRelu, weights: { w: { ...floats(2), dims: [9] } } }),
    /8 of 36 bytes/,
  ],
  [
    'a huge weight',
    () => modelFile({ ...convRelu, weights: { w: { ...weight, dims: [1e9] } } }),
    /limit for one tensor/,
  ],
  ['a huge file', hugeFile, /limit for a model file/],
])('a model with %s is refused when it is read', (_, make, message) => {
  const path = make();
  expect(() => readOnnxFile(path)).toThrow(InputError);
  expect(() => readOnnxFile(path)).toThrow(message);
});

test('a model is refused wherever it is cut', () => {
  const bytes = modelBytes(loopOf(2));
  const path = scratch('cut.onnx');
  for (let length = 0; length < bytes.length; length++) {
    writeFileSync(path, bytes.subarray(0, length));
    for (const read of [readOnnxFile, skimOnnxFile])
      expect(() => read(path), `at ${length}`).toThrow(/truncated/);
  }
});

test.skipIf(process.platform === 'win32')('a pipe is refused rather than waited for', () => {
  const path = scratch('pipe.onnx');
  execFileSync('mkfifo', [path]);
  expect(() => readOnnxFile(path)).toThrow(/not a regular file/);
});

test('a function that calls itself is refused', async () => {
  await expect(estimate({ models: [modelFile(withRecursion)], table })).rejects.toThrow(/call themselves/);
});

test('a model that never ends is named when its time is up', async () => {
  const path = modelFile(loopOf(2 ** 50));
  const reading = Inspection.with(new FreeDimensions(), (inspection) => inspection.network(path), 1000);
  await expect(reading).rejects.toThrow(/While reading .*model.onnx.*no answer/);
});

describe.each(['cpu', 'wasm'])('external data on %s', (profile) => {
  const run = profile === 'cpu' ? keysOf : sharedRuntime(profile);

  test('may lie in several files and folders, at offsets, and hold shapes', async () => {
    const path = modelFile({
      ...convRelu,
      nodes: [node('Conv x w > c'), node('Reshape c to > y')],
      weights: {
        w: external(weight, { location: './parts/w.bin', offset: 16, length: rawData.length }),
        to: external({ dims: [2], dataType: 7 }, { location: 'to.bin' }),
      },
    });
    mkdirSync(join(dirname(path), 'parts'));
    writeFileSync(join(dirname(path), 'parts/w.bin'), Buffer.concat([Buffer.alloc(16), rawData]));
    writeFileSync(join(dirname(path), 'to.bin'), BigInt64Array.of(2n, -1n));
    expect((await run(path))[1]).toContain('to=2x64');
  });

  test('may be linked to the same folder as the model, as in a download cache', async () => {
    const [blob, path] = [withData(), scratch('linked.onnx')];
    renameSync(join(dirname(blob), 'w.bin'), join(dirname(blob), 'hash'));
    symlinkSync(blob, path);
    symlinkSync(join(dirname(blob), 'hash'), join(dirname(path), 'w.bin'));
    expect(await run(path)).toHaveLength(1);
  });
});

test('estimate reads shapes with WebAssembly where the native runtime does not load', async () => {
  const marker = scratch('refused');
  const preload = saved(
    'no-addons.cjs',
    `process.dlopen = () => {
      require('node:fs').writeFileSync(${JSON.stringify(marker)}, '');
      throw new Error('no binary for this machine');
    };`,
  );
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` };
  const args = ['estimate', withData(), modelFile(loopOf(2)), '--table', table, '--json'];
  const [native, fallback] = await Promise.all([runBin(args), runBin(args, { env })]);
  expect(fallback.stdout).toContain('trips=2');
  expect(fallback.stdout).toBe(native.stdout);
  expect(() => rmSync(marker)).not.toThrow();
});
