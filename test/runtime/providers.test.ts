/** What can be checked of the providers and systems that are not here. */
import * as fs from 'node:fs';
import { availableParallelism } from 'node:os';
import { afterEach, expect, test, vi } from 'vitest';
import { kernelsOf } from '../../src/latency/kernels.js';
import { kernelTrial } from '../../src/latency/probe.js';
import { extendTable } from '../../src/latency/profiler.js';
import { Sketch } from '../../src/onnx/sketch.js';
import { profileFor } from '../../src/run/tables.js';
import { adapterOf } from '../../src/runtime/adapter.js';
import { installAdvice } from '../../src/runtime/fallback.js';
import { allowedCores, physicalCores } from '../../src/runtime/hardware.js';
import { missingLibrary } from '../../src/runtime/libraries.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { warnOfLimits } from '../../src/runtime/target.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { abortable } from '../../src/support/call.js';
import { packagePath } from '../../src/support/files.js';
import { rename } from '../../src/support/write.js';
import { saved, scratch } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';
import { shapedNodes, simulatedTarget } from '../helpers/simulated-device.js';

vi.mock('node:fs', async (original) => {
  const real = await original();
  return { ...real, renameSync: vi.fn(real.renameSync) };
});
vi.mock('../../src/runtime/hardware.js', { spy: true });
afterEach(() => vi.unstubAllGlobals());

async function warningsOf(work) {
  const events = [];
  await abortable(async (_, { onProgress }) => work(onProgress))({}, { onProgress: (e) => events.push(e) });
  return events.flatMap(({ type, message }) => (type === 'warning' ? message : []));
}

test.each([
  ['libcublasLt.so.13', 'CUDA 13'],
  ['libcurand.so.10', 'the CUDA toolkit'],
  ['libcuda.so.1', "NVIDIA's driver"],
  ['libcudnn.so.9', 'cuDNN 9'],
  ['libnvinfer.so.10', 'TensorRT 10'],
])('a missing %s is named, and not the provider that needs it', (library, source) => {
  const log = `FAIL : Failed to load library /a/libonnxruntime_providers_cuda.so with error: ${library}: cannot open shared object file: No such file`;
  expect(missingLibrary(log)).toBe(`${library} was not found, which comes with ${source}`);
});

test('a TensorRT table warns of its engines before it builds them', async () => {
  const target = { ...simulatedTarget(), profile: loadProfile('tensorrt') };
  let probesBefore;
  const warnings = await warningsOf((onProgress) =>
    extendTable(target, { graphs: [buildSpace('mobilenet')], save() {} }, (event) => {
      if (event.type === 'warning') probesBefore = probes();
      onProgress(event);
    }),
  );
  function probes() {
    return target.loadedNames.filter((name) => /^a probe of [A-Z]/.test(name)).length;
  }
  expect(warnings).toEqual([expect.stringContaining(`about ${probes()} for these`)]);
  expect(probesBefore).toBe(0);
});

test('Core ML takes MLProgram, unless a profile or a stored table has other flags', () => {
  const header = 'format: trimtab-profile\nversion: 1\nname: coreml\nprovider: coreml\n';
  const flagsOf = (lines) => loadProfile(saved('mine.yaml', header + lines)).providerOptions.coreMlFlags;
  expect([flagsOf(''), flagsOf('providerOptions: {coreMlFlags: 0}')]).toEqual([16, 0]);
  expect(loadProfile('coreml').providerOptions).toEqual({ coreMlFlags: 16 });
  const table = { profile: { ...loadProfile('coreml'), providerOptions: {} }, device: {} };
  expect(profileFor(undefined, { path: 'old.json', table }).providerOptions).toEqual({});
  expect(() => profileFor('coreml', { path: 'old.json', table })).toThrow('other settings of coreml');
});

test('a probe with one end has no Concat, which Core ML would refuse', () => {
  const sketch = new Sketch();
  const [kernel] = kernelsOf(sketch.network('large', sketch.conv(sketch.input([1, 128, 56, 56]), 128)));
  const { model, copies } = kernelTrial(kernel);
  expect(copies).toBe(1);
  expect(shapedNodes(model).map(({ op }) => op)).not.toContain('Concat');
});

test('a fall-back around the kernel of a probe is reported, and not charged to the kernel', async () => {
  const target = { ...simulatedTarget(), cpuFallback: async () => [{ name: 'probe:7', op: 'Concat' }] };
  let table;
  const warnings = await warningsOf((onProgress) =>
    extendTable(target, { graphs: [awkwardNetwork()], save: (made) => (table = made) }, onProgress),
  );
  expect(warnings).toEqual([expect.stringMatching(/left Concat to the CPU around (\d+) of the \1 kernels/)]);
  expect(Object.values(table.kernels).filter(({ cpuFallback }) => cpuFallback)).toEqual([]);
});

test.each([
  [['Intel UHD', 'NVIDIA RTX'], {}, 1],
  [['Intel UHD', 'NVIDIA RTX'], { deviceId: 0 }, 0],
  [['NVIDIA RTX'], {}, 0],
])('DirectML among %j with %j warns of its adapter %d times', async (names, providerOptions, count) => {
  const target = { profile: { ...loadProfile('dml'), providerOptions }, device: adapterOf(names) };
  const warnings = await warningsOf((onProgress) => [1, 2].forEach(() => warnOfLimits(target, onProgress)));
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/adapter 0 .*Intel UHD.*deviceId: 1/)));
});

test.each([
  ['0-7', 4],
  ['0-63', 4],
  ['0,4', 1],
  ['0-1,5-6', 3],
])('of 4 cores with 2 threads each, the CPUs %s are %d cores', (allowed, cores) => {
  function read(path) {
    if (path.endsWith('status')) return `Cpus_allowed:\tff\nCpus_allowed_list:\t${allowed}\n`;
    const cpu = Number(/cpu(\d+)/.exec(path)[1]);
    if (cpu > 7) throw new Error('offline');
    return `${cpu % 4},${4 + (cpu % 4)}\n`;
  }
  expect(allowedCores(read)).toBe(cores);
});

test('a table that was measured on every logical CPU is still timed on them', () => {
  vi.mocked(physicalCores).mockReturnValue(availableParallelism() / 2);
  const threadsFor = (threads) =>
    profileFor(undefined, {
      path: 'a.json',
      table: { profile: loadProfile('cpu-threads'), device: { threads } },
    }).threads;
  expect([1, 0.5].map((share) => threadsFor(share * availableParallelism()))).toEqual([
    availableParallelism(),
    'all',
  ]);
});

test('the advice to install sets a variable only where the installer downloads', () => {
  expect(installAdvice({ platform: 'win32', arch: 'x64' })).toMatch(/^Run "npm install onnxruntime-node@/);
  expect(installAdvice({ platform: 'linux', arch: 'x64' })).toContain('=skip npm install');
});

test('on Windows a rename outlasts a scanner that holds the file, and nothing else renames', () => {
  const [from, to] = [saved('from', 'text'), scratch('to')];
  vi.stubGlobal('process', { ...process, platform: 'win32' });
  vi.mocked(fs.renameSync).mockImplementationOnce(() => {
    throw Object.assign(new Error('busy'), { code: 'EPERM' });
  });
  rename(from, to);
  expect(fs.readFileSync(to, 'utf8')).toBe('text');
  const renames = (file) => fs.readFileSync(packagePath(`src/${file}`), 'utf8').includes('renameSync');
  const sources = fs
    .readdirSync(packagePath('src'), { recursive: true })
    .filter((file) => file.endsWith('.ts'));
  expect(sources.filter(renames)).toEqual([expect.stringMatching(/^support.write\.ts$/)]);
});
