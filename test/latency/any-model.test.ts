import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { convRelu, loopOf, ODD_MODELS, sequenceOf, withFunction } from '../helpers/odd-models.js';
import { input, modelFile, sharedRuntime } from '../helpers/onnx-models.js';
import { need } from '../helpers/tools.js';

const keysOf = sharedRuntime();
const opsOf = (keys) => keys.map((key) => key.split(' ')[0]).sort();

test.each(Object.entries(ODD_MODELS))('a model with %s runs whole and as probes', async (_, [model, ops]) => {
  expect(opsOf(await keysOf(modelFile(model)))).toEqual(ops.split(' ').filter(Boolean).sort());
});

describe('on wasm', () => {
  const keysOnWasm = sharedRuntime('wasm');
  test.each([
    'tokens and a mask',
    'a loop that captures a value',
    'quantisation',
    'float16',
    'local functions',
    'a map as its only output',
  ])('a model with %s runs whole and as probes', async (name) =>
    expect(await keysOnWasm(modelFile(ODD_MODELS[name][0]))).not.toEqual([]),
  );
});

test("the kernels in a function take each call's attributes", async () => {
  expect(await keysOf(modelFile(withFunction))).toEqual([
    'Conv+Relu in=8x6x6 out=8 kernel=1x1 stride=2x2',
    'Conv+Relu in=8x3x3 out=8 kernel=1x1',
  ]);
});

test('weights that a caller may replace make another kernel', async () => {
  const [fixed] = await keysOf(modelFile(convRelu));
  expect(await keysOf(modelFile(ODD_MODELS['weights listed as inputs'][0]))).toEqual([
    `${fixed} weights=inputs`,
  ]);
});

test('keys tell loops apart by their trips, and sequences by all their nodes', async () => {
  expect((await keysOf(modelFile(loopOf(3))))[1]).toContain('trips=3');
  expect((await keysOf(modelFile(loopOf(30))))[1]).toContain('trips=30');
  const innerOf = async (axis) => /inner=\S+/.exec((await keysOf(modelFile(sequenceOf(axis))))[0])[0];
  expect(await innerOf(0)).not.toBe(await innerOf(1));
});

describe('free dimensions', () => {
  const free = modelFile({ ...convRelu, inputs: [input('x', ['batch', 8, 'h', 'w'])] });
  const keysAt = (shapes, batch = 1) =>
    Inspection.with(new FreeDimensions(shapes, batch), (inspection) => keysOf(free, inspection));

  test.each([
    [['x=1x8x9x7'], 1, 'in=8x9x7 out'],
    [['2x8x9x7'], 1, 'in=8x9x7 batch=2 out'],
    [['h=9', 'w=7'], 4, 'in=8x9x7 batch=4 out'],
  ])('come from --shape %s and a batch of %i', async (shapes, batch, text) => {
    expect((await keysAt(shapes, batch))[0]).toContain(text);
  });

  test.each([
    [[], /has free dimensions.*--shape x=1x8x224x224/],
    [['x=1x3x9x9'], /--shape x=1x3x9x9 does not fit/],
    [['x=1x8x9x9', 'z=3'], /--shape z=3 fits no input/],
    [['x=1x8x99999x99999'], /limit for a model's inputs is 1 GiB/],
  ])('are refused with --shape %s', async (shapes, message) => {
    await expect(keysAt(shapes)).rejects.toThrow(message);
  });
});

test("generated inputs suit ONNX's own tests of the ops that are choosy about values", async ({ skip }) => {
  const folder = join(need('libonnx-testdata', skip), 'node');
  const choosy =
    /^test_(gather|scatter|onehot|maxunpool|reshape|slice|split|squeeze|unsqueeze|tile|top_k|range|roialign|cumsum|constant_pad|expand|mod_mixed_sign_int64|reduce_sum_keep)/;
  const names = readdirSync(folder).filter((name) => choosy.test(name));
  expect(names.length).toBeGreaterThan(50);
  for (const name of names) await keysOf(join(folder, name, 'model.onnx'));
});
