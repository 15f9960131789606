import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { showDiagnosis, showMeasurements } from '../../src/cli/show.js';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';
import { awkward, endless, relu, stored } from '../helpers/tiny-models.js';
import { need } from '../helpers/tools.js';

/** DirectML exists only on Windows, and Core ML only on macOS. */
const ABSENT = process.platform === 'win32' ? 'coreml' : 'dml';
const env = { CUDA_VISIBLE_DEVICES: '-1', TRIMTAB_CHROMIUM: 'no-such-browser' };

test.concurrent.for([
  [ABSENT, /is not available: .*\nIt needs (Windows|a Mac)/],
  ['cuda', /cuda provider is not available: .*\n.*CUDA 12 and cuDNN 9/],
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
    /cpu +yes .*onnxruntime-node[^]*builtin +yes[^]*tfjs-node +no .*not installed\n.*npm install/,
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
