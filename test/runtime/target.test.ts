import { fork } from 'node:child_process';
import { expect, test, vi } from 'vitest';
import { emptyNetwork } from '../../src/latency/probe.js';
import { onnx } from '../../src/onnx/proto.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { InputError } from '../../src/support/errors.js';
import { saved } from '../helpers/files.js';

vi.mock('node:child_process', async (original) => {
  const module = await original();
  return { ...module, fork: vi.fn(module.fork) };
});

const model = runnableGraph(emptyNetwork());
const lastChild = () => fork.mock.results.at(-1).value;

test.each(['cpu', 'wasm'])(
  '%s names a model that it cannot run, goes on working, and ends with its use',
  async (provider) => {
    const proto = onnx.ModelProto.decode(model.source);
    proto.graph.node[0].opType = 'Imaginary';
    await withTarget(loadProfile(provider), async (target) => {
      const refusal = target.load({
        ...model,
        name: 'odd.onnx',
        source: onnx.ModelProto.encode(proto).finish(),
      });
      await expect(refusal).rejects.toThrow(InputError);
      await expect(refusal).rejects.toThrow(/cannot run odd.onnx: .*Imaginary/);
      const outputs = await target.run(await target.load(model), {
        input: { shape: [2, 1], values: Float32Array.of(-1, 3) },
      });
      expect([...outputs.output]).toEqual([0, 3]);
    });
    expect(lastChild().connected).toBe(false);
  },
);

test('a runtime that dies is an error, not a hang', async () => {
  const timing = withTarget(loadProfile('cpu'), async (target) => {
    const slices = target.time([await target.load(model)], 1e6);
    lastChild().kill('SIGKILL');
    return slices;
  });
  await expect(timing).rejects.toThrow('The cpu runtime stopped (SIGKILL)');
});

test("a user's profile gets the defaults, and its mistakes are named", () => {
  const read = (lines) =>
    loadProfile(saved('mine.yaml', `format: trimtab-profile\nversion: 1\nname: cpu\n${lines}`));
  expect(read('provider: cpu')).toEqual(loadProfile('cpu'));
  expect(() => read('provider: tpu')).toThrow(/invalid at provider.*"cpu"\|"wasm"/);
  expect(() => read('provider: cpu\neffort: {round: 5}')).toThrow(/invalid at effort.*"round"/);
});
