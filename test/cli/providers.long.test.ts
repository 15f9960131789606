import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { showDiagnosis, showMeasurements } from '../../src/cli/show.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { int64Tensor, onnx } from '../../src/onnx/proto.js';
import { packagePath } from '../../src/support/files.js';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';
import { awkward, endless, relu, stored } from '../helpers/tiny-models.js';
import { need } from '../helpers/tools.js';

/** DirectML exists only on Windows, and Core ML only on macOS. */
const ABSENT = process.platform === 'win32' ? 'coreml' : 'dml';
const hasCudaProvider = () =>
  existsSync(
    packagePath('node_modules/onnxruntime-node/bin/napi-v6/linux/x64/libonnxruntime_providers_shared.so'),
  );
const env = { CUDA_VISIBLE_DEVICES: '-1', TRIMTAB_CHROMIUM: 'no-such-browser' };

test.concurrent.for([
  [ABSENT, /is not available: .*\nIt needs (Windows|a Mac)/],
  ['cuda', /cuda provider is not available: .*\n.*CUDA 13 and cuDNN 9/],
  ['tensorrt', /tensorrt provider is not available: .*\n.*TensorRT 10/],
  ['browser-wasm', /TRIMTAB_CHROMIUM is no-such-browser.*\nInstall a current Chromium/],
])('an absent %s exits 2, and says what to install', async ([profile, message]) => {
  const outcome = await runBin(['measure', fixture('pytorch/every-op.onnx'), '--profile', profile], { env });
  expect(outcome).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test('doctor tells what works from what does not', async () => {
  const { status, stdout } = await runBin(['doctor', '--profile', 'cpu', '--profile', ABSENT, '--json']);
  expect(status).toBe(0);
  const diagnosis = JSON.parse(stdout);
  expect(diagnosis.providers).toMatchObject([
    { name: 'cpu', available: true, device: { threads: 1, softwareAdapter: false } },
    { name: ABSENT, available: false, advice: expect.stringMatching(/It needs/) },
  ]);
  expect(showDiagnosis(diagnosis)).toMatch(
    /cpu +yes .*onnxruntime-node[^]*builtin +yes[^]*tfjs-node +no .*not installed\n.*bind-tensorflow/,
  );
});

test("a search takes the table of a provider that is not here, and checks the model's outputs", async () => {
  const table = JSON.parse(readFileSync(await stripesTableFile(), 'utf8'));
  Object.assign(table.profile, { name: ABSENT, provider: ABSENT });
  const quick = ['--data', stripesFolder(), '--search-epochs', '1', '--epochs', '0', '--batch-size', '16'];
  const path = saved('table.json', JSON.stringify(table));
  const { status, stdout, stderr } = await runBin(['search', '--table', path, ...quick, '--json']);
  expect(status, stderr).toBe(0);
  const { targets, outputDifference } = JSON.parse(stdout);
  expect(targets).toMatchObject([{ profile: ABSENT, measuredMs: null, met: true }]);
  expect(outputDifference).toBeLessThan(1e-4);
});

test('a model that hangs costs its own measurement, and the exit status is 1', async () => {
  const [good, bad] = [saved('relu.onnx', relu.source), saved('endless.onnx', stored(endless))];
  const profile = hastyProfile('cpu', { timeoutSeconds: 2 });
  const { status, stdout, stderr } = await runBin([
    'measure',
    good,
    bad,
    good,
    '--profile',
    profile,
    '--json',
  ]);
  expect(status, stderr).toBe(1);
  const timed = { model: good, medianMs: expect.any(Number) };
  expect(JSON.parse(stdout)).toMatchObject([timed, { model: bad, medianMs: null, runs: 0 }, timed]);
  expect(stderr).toMatch(/endless.onnx could not be run/);
  expect(showMeasurements(JSON.parse(stdout))).toMatch(/endless.onnx +cpu +failed/);
});

test('a software adapter and the nodes that it left to the CPU are reported', async ({ skip }) => {
  need("Chromium's software adapter", skip);
  const { source, externalData } = awkward();
  const model = join(externalData.folder, 'awkward.onnx');
  writeFileSync(model, source);
  const { status, stdout, stderr } = await runBin([
    'measure',
    model,
    '--profile',
    hastyProfile('webgpu'),
    '--json',
  ]);
  expect(status, stderr).toBe(0);
  const [measurement] = JSON.parse(stdout);
  expect(measurement.cpuFallback).toContainEqual({ op: 'Det', name: 'the (determinant)' });
  expect(stderr).toMatch(/to the CPU:\n(.*\n)* {2}Det the \(determinant\)/);
  expect(stderr.includes('software adapter')).toBe(measurement.softwareAdapter);
  expect(showMeasurements([{ ...measurement, softwareAdapter: true }])).toMatch(
    /webgpu \(software adapter, \d nodes? on the CPU\)/,
  );
});

test.runIf(process.platform === 'linux' && process.arch === 'x64' && !hasCudaProvider())(
  'the library that CUDA lacks is named',
  async () => {
    const { stderr } = await runBin(['measure', fixture('pytorch/every-op.onnx'), '--profile', 'cuda']);
    expect(stderr).toContain('libonnxruntime_providers_shared.so was not found');
  },
);

test('a native runtime that does not load is explained, and the default is then wasm', async () => {
  const redirect = `const { dlopen } = process;
    process.dlopen = (module, path) => dlopen(module, /onnxruntime_binding/.test(path) ? __filename : path);`;
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(saved('broken.cjs', redirect))}` };
  const measured = (...flags) => runBin(['measure', saved('relu.onnx', relu.source), ...flags], { env });
  const cause = /is installed, but does not load \(.*broken.cjs.*\)[^]*It needs .*--profile wasm/;
  expect(await measured('--profile', 'cpu')).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(cause),
  });
  const { stdout, stderr } = await measured('--json');
  expect(stderr).toMatch(cause);
  expect(JSON.parse(stdout)).toMatchObject([{ profile: 'wasm' }]);
});

test('measure finds the nodes that a free batch leaves to the CPU', async ({ skip }) => {
  need("Chromium's software adapter", skip);
  function widening(batch) {
    const tensor = (name, dims) => ({
      name,
      type: {
        tensorType: {
          elemType: 1,
          shape: { dim: dims.map((size) => (size ? { dimValue: size } : { dimParam: 'n' })) },
        },
      },
    });
    const graph = {
      name: 'widen',
      input: [tensor('x', [batch, 1])],
      output: [tensor('y', [batch, 16])],
      initializer: [
        { ...int64Tensor([0]), name: 'first' },
        { ...int64Tensor([16]), name: 'rest' },
      ],
      node: [
        makeNode('Sigmoid', ['x'], ['s']),
        makeNode('Shape', ['x'], ['sizes']),
        makeNode('Gather', ['sizes', 'first'], ['rows']),
        makeNode('Concat', ['rows', 'rest'], ['shape'], { axis: 0 }),
        makeNode('Expand', ['s', 'shape'], ['wide']),
        makeNode('Relu', ['wide'], ['y']),
      ],
    };
    const source = onnx.ModelProto.encode({ irVersion: 7, opsetImport: [{ version: 13 }], graph }).finish();
    return saved('widen.onnx', source);
  }
  const { stdout, stderr } = await runBin([
    'measure',
    widening(0),
    widening(1),
    '--profile',
    hastyProfile('webgpu'),
    '--json',
  ]);
  const fallen = JSON.parse(stdout).map(({ cpuFallback }) => cpuFallback.map(({ op }) => op).sort());
  expect(fallen).toEqual([['Concat', 'Gather'], []]);
  expect(stderr).toContain('export --batch 1');
});
