/** The native tier where it cannot simply run: under sanitizers, on other processors, and without a compiler. */
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { compileAddon } from '../../src/backend/builtin/compile.js';
import { findAddon, instructionsOf } from '../../src/backend/builtin/native.js';
import { activate } from '../../src/backend/ops.js';
import { selectBackend } from '../../src/backend/select.js';
import { train } from '../../src/index.js';
import { packagePath } from '../../src/support/files.js';
import { range } from '../../src/support/numbers.js';
import { writeAtomic } from '../../src/support/write.js';
import { expectClose } from '../helpers/compare.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { cases, evaluate } from '../helpers/kernel-cases.js';
import { CURVES } from '../helpers/op-cases.js';
import { registerServed } from '../helpers/served-tier.js';
import { need } from '../helpers/tools.js';

const ARM_COMPILER = 'aarch64-linux-gnu-gcc';
const SANITIZED = ['-O1', '-g', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
const expected = new Map();

afterEach(() => vi.unstubAllEnvs());

async function expectReferences(name, server) {
  tf.env().set('IS_NODE', false); // Silences the CPU backend's advice to install another one.
  onTestFinished(await registerServed(name, server));
  for (const example of cases) {
    if (!expected.has(example)) expected.set(example, await evaluate('cpu', example));
    (await evaluate(name, example)).forEach(({ values }, index) =>
      expectClose(values, expected.get(example)[index].values, 2e-5, `result ${index} of ${example.name}`),
    );
  }
  for (const { curve, alpha, exact, isPositive } of CURVES) {
    const xs = range(37).map((step) => Math.fround(0.1 + (isPositive ? step : step - 18) / 7));
    expectClose(activate(tf.tensor(xs), curve, { alpha }).dataSync(), xs.map(exact), 1e-5, curve);
  }
}

test('no kernel leaves its tensors or has undefined behaviour, and the sanitizer would tell', async ({
  skip,
}) => {
  const [instructions] = need('the native kernels', skip);
  need('AddressSanitizer', skip);
  await expectReferences('sanitized', { instructions, flags: SANITIZED });
  const backend = tf.backend();
  expect(() => backend.withScratch(37, (address) => backend.run('fill', 38, 1, address, 0))).toThrow(
    /heap-buffer-overflow/,
  );
});

test('the NEON kernels give the references under emulation, and their addon compiles', async ({ skip }) => {
  need('the native kernels', skip);
  need('qemu-user and a compiler for ARM', skip);
  const server = {
    instructions: 'neon',
    compiler: ARM_COMPILER,
    flags: ['-static'],
    emulator: ['qemu-aarch64'],
  };
  await expectReferences('neon', server);
  const path = scratch('arm.node');
  await compileAddon(path, { compiler: ARM_COMPILER, arch: 'arm64', flags: ['-Werror'] });
  const AARCH64 = 183;
  expect(readFileSync(path).readUInt16LE(18)).toBe(AARCH64);
});

const ON_PROCESSOR = `
import { chooseTier } from ${JSON.stringify(packagePath('dist/backend/builtin/tiers.js'))};
import { Pool } from ${JSON.stringify(packagePath('dist/backend/builtin/pool.js'))};
const { description, open } = await chooseTier('builtin', ({ message }) => console.log(message));
const tier = open();
const [pool, at] = [new Pool(tier, 1), tier.heap.allocate(37)];
pool.run('fill', 37, 1, [at, 3]);
pool.run('affine', 1, 1, [at, at, at, at, 37, 1, 0, 99]);
pool.finish();
console.log(description, tier.heap.floats(at, 37)[36]);`;

test.for([
  ['Haswell', /^native AVX2 12$/],
  ['Nehalem', /lacks AVX2 or FMA.\nWebAssembly SIMD 12$/],
])('an older processor, %s, runs what it has the instructions for', async ([processor, answer], { skip }) => {
  need('the native kernels', skip);
  need('qemu-user and a compiler for ARM', skip);
  const args = ['-cpu', processor, process.execPath, '--input-type=module', '-e', ON_PROCESSOR];
  expect((await promisify(execFile)('qemu-x86_64', args)).stdout.trim()).toMatch(answer);
});

test('an addon that does not load is built again, once, and a compiler that is absent or fails is named', async ({
  skip,
}) => {
  const instructions = need('the native kernels', skip);
  const [cache, foreign, onProgress] = [scratch('cache'), scratch('foreign.node'), vi.fn()];
  writeAtomic(foreign, 'Made for another system.');
  vi.stubEnv('TRIMTAB_CACHE_DIR', foreign);
  await expect(findAddon(onProgress, foreign)).rejects.toThrow('Name another folder in TRIMTAB_CACHE_DIR');
  vi.stubEnv('TRIMTAB_CACHE_DIR', cache);
  vi.stubEnv('CC', 'no-such-compiler');
  await expect(findAddon(onProgress, foreign)).rejects.toThrow(
    'there is no C compiler called no-such-compiler',
  );
  vi.stubEnv('CC', 'cc -include no-such-header.h');
  await expect(findAddon(vi.fn(), foreign)).rejects.toThrow(/cc cannot compile them: .*no-such-header/);
  vi.stubEnv('CC', '');
  const [path] = await Promise.all([findAddon(onProgress, foreign), findAddon(onProgress, foreign)]);
  expect(instructionsOf(path)).toEqual(instructions);
  expect(await findAddon(onProgress, foreign)).toBe(path);
  expect(onProgress).toHaveBeenCalledTimes(1);
  expect(readdirSync(join(cache, 'kernels'))).toHaveLength(1);
});

test('the native tier holds a tensor of more than 4 GB', async ({ skip }) => {
  need('the native kernels', skip);
  await selectBackend({ backend: 'native', threads: 2 }, vi.fn());
  const backend = tf.backend();
  if (backend.heap.mostBytes < 2 ** 33) skip('this machine has under 8 GB');
  const [rows, length] = [1025, 2 ** 20];
  const x = backend.tensor([rows, length]);
  onTestFinished(() => x.dispose());
  backend.run('fill', length, 1, backend.addressOf(x) + 4 * (rows - 1) * length, 2);
  expect([...tf.sum(tf.slice(x, [rows - 1, 0])).dataSync()]).toEqual([2 * length]);
});

test('a run resumes exactly on its own tier, and closely on the other', async ({ skip }) => {
  need('the native kernels', skip);
  const options = {
    architecture: 'reference-28',
    data: stripesFolder(),
    batchSize: 16,
    profile: hastyProfile(),
    epochs: 2,
  };
  const lossesOf = ({ history }) => history.map(({ loss }) => loss);
  async function interrupted(first, second) {
    const [out, stop] = [scratch('run'), new AbortController()];
    const onProgress = ({ type }) => type === 'checkpoint' && stop.abort();
    await expect(
      train({ ...options, out, backend: first }, { onProgress, signal: stop.signal }),
    ).rejects.toThrow();
    return train({ ...options, out, backend: second, resume: true });
  }
  const whole = await train({ ...options, out: scratch('run'), backend: 'native' });
  expect(whole.backend).toMatch(/^builtin \(native/);
  expect(lossesOf(await interrupted('native', 'native'))).toEqual(lossesOf(whole));
  for (const [first, second] of [
    ['native', 'wasm'],
    ['wasm', 'native'],
  ]) {
    const result = await interrupted(first, second);
    expect(result.backend).toContain(second === 'wasm' ? 'WebAssembly' : 'native');
    expectClose(lossesOf(result), lossesOf(whole), 0.02);
  }
});
