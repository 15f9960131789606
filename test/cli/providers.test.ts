import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { showDiagnosis } from '../../src/cli/show-doctor.js';
import { runBin } from '../helpers/cli.js';
import { fixture, saved, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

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
