import { fork } from 'node:child_process';
import { expect, test, vi } from 'vitest';
import { physicalCores } from '../../src/runtime/hardware.js';
import { isAccelerator, loadProfile } from '../../src/runtime/profile.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { RuntimeFailure, withTarget } from '../../src/runtime/target.js';
import { InputError } from '../../src/support/errors.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { awkwardNetwork } from '../helpers/models.js';
import { awkward, endless, greedy, imaginary, relu } from '../helpers/tiny-models.js';
import { needToolsOf } from '../helpers/tools.js';

vi.mock('node:child_process', async (original) => {
  const module = await original();
  return { ...module, fork: vi.fn(module.fork) };
});

const lastChild = () => fork.mock.results.at(-1).value;
const x = { shape: [2, 2], values: Float32Array.of(1, -2, 3, 4) };
const network = runnableGraph(awkwardNetwork());
const image = { input: { shape: [1, 1, 8, 8], values: new Random('image').floats(64) } };
const logitsOn = async (target) => (await target.run(await target.load(network), image)).logits;
const expected = await withTarget(loadProfile('cpu'), logitsOn);

test.for(['cpu', 'cpu-threads', 'wasm', 'wasm-threads', 'webgpu', 'browser-wasm', 'browser-webgpu'])(
  '%s refuses, runs and times models, and tells what it left to the CPU',
  async (name, { skip }) => {
    const [profile, onProgress] = [loadProfile(name), vi.fn()];
    needToolsOf(profile, skip);
    const use = async (target) => {
      const refusal = target.load(imaginary);
      await expect(refusal).rejects.toThrow(InputError);
      await expect(refusal).rejects.toThrow(/cannot run odd.onnx: .*Imaginary/);

      const ids = [await target.load(relu), await target.load(awkward())];
      expect(await target.run(ids[0], { x })).toEqual({ y: Float32Array.of(1, 0, 3, 4) });
      const { y, ...others } = await target.run(ids[1], { x });
      expectClose(y, [(1 * 4 + 2 * 3) * 2 * 3]);
      expect(others).toEqual({});
      expectClose(await logitsOn(target), expected);

      const onCpu = [
        { name: 'the (determinant)', op: 'Det' },
        { name: 'list', op: 'SequenceConstruct' },
      ];
      expect(await target.cpuFallback(ids[0])).toEqual([]);
      expect(new Set(await target.cpuFallback(ids[1]))).toEqual(new Set(isAccelerator(profile) ? onCpu : []));
      const slices = await target.time(ids, 0.001);
      expect(slices.map(({ times }) => times.length > 0 && times.every((ms) => ms > 0))).toEqual([
        true,
        true,
      ]);
      const effort = target.device.softwareAdapter ? { rounds: 3, sliceMs: 1 } : profile.effort;
      expect(target.profile).toEqual({ ...profile, effort });
      return target.device;
    };
    const device = await withTarget(profile, use, { onProgress });

    expect(device.threads).toBe(profile.threads === 'all' ? physicalCores() : 1);
    expect(device.browser !== undefined).toBe(profile.runtime === 'browser');
    expect(device.adapter !== undefined).toBe(isAccelerator(profile));
    expect(device.softwareAdapter).toBe(/swiftshader/i.test(device.adapter ?? ''));
    expect(onProgress).toHaveBeenCalledTimes(Number(device.softwareAdapter));
    expect(lastChild().connected).toBe(false);
  },
);

test.for(['cpu', 'browser-wasm'])(
  'on %s, a model that hangs is named, and the others live on',
  async (name, { skip }) => {
    const profile = { ...loadProfile(name), timeoutSeconds: 2 };
    needToolsOf(profile, skip);
    await withTarget(profile, async (target) => {
      const id = await target.load(relu);
      const failure = await target.load(endless).catch((error) => error);
      expect(failure).toBeInstanceOf(RuntimeFailure);
      expect(failure.model).toBe(endless);
      expect(failure.message).toMatch(/endless .* no answer in 2 s/);
      expect(await target.run(id, { x })).toEqual({ y: Float32Array.of(1, 0, 3, 4) });
    });
  },
);

test('WebAssembly that runs out of memory is replaced', () =>
  withTarget(loadProfile('wasm'), async (target) => {
    const [id, first] = [await target.load(relu), lastChild()];
    await expect(target.load(greedy)).rejects.toThrow(RuntimeFailure);
    expect(await target.time([id], 0.01)).toHaveLength(1);
    expect(first.connected).toBe(false);
  }));

test('a runtime that is killed is an error, not a hang', () =>
  withTarget(loadProfile('cpu'), async (target) => {
    const slices = target.time([await target.load(relu)], 1e6);
    lastChild().kill('SIGKILL');
    await expect(slices).rejects.toThrow('relu could not be run. The cpu runtime stopped (SIGKILL)');
  }));
