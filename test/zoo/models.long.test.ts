/** Real exports are read, differentiated, written and cut as ONNX Runtime and their own frameworks say. */
import * as tf from '@tensorflow/tfjs';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { channelsOf, type Masks } from '../../src/graph/channels.js';
import { derive } from '../../src/graph/derive.js';
import type { Graph, Model } from '../../src/graph/ir.js';
import { encodeOnnx, exportOnnx } from '../../src/onnx/write.js';
import { importModel } from '../../src/runtime/import.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import type { StoredTensor } from '../../src/support/safetensors.js';
import { forward } from '../../src/train/forward.js';
import { toChannelsFirst, toChannelsLast, toOnnxLayout, transposed } from '../../src/train/layout.js';
import { expectClose } from '../helpers/compare.js';
import { inTfjs, tensorsOf } from '../helpers/imported.js';
import { maskedWeights } from '../helpers/masked.js';
import { executedOps } from '../helpers/precision.js';
import { ZOO, zooFiles, type References, type ZooModel } from '../helpers/zoo.js';

type Named = Record<string, StoredTensor>;

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** Called directly, so that none of Trimtab's code lies between a file and its reference. */
async function inOnnxRuntime(source: string | Uint8Array, inputs: Named): Promise<Named> {
  const session = await InferenceSession.create(source, { intraOpNumThreads: 1, logSeverityLevel: 3 });
  const feeds = session.inputMetadata.map(({ name, type }) => {
    const { shape, values } = inputs[name];
    return [name, new Tensor(type, type === 'int64' ? BigInt64Array.from(values, BigInt) : values, shape)];
  });
  const outputs = await session.run(Object.fromEntries(feeds));
  await session.release();
  return Object.fromEntries(
    Object.entries(outputs).map(([name, y]) => [name, { shape: y.dims, values: y.data }]),
  );
}

function inTrimtab(model: Model, inputs: Named, pass = {}): Named {
  const { graph } = model;
  const outputs = inTfjs(
    model,
    graph.inputs.map(({ name }) => inputs[name]),
    pass,
  );
  return Object.fromEntries(graph.outputs.map((name, index) => [name, outputs[index]]));
}

/** No layer reads a closed channel, and no norm counts one in its statistics. */
function masked({ graph, weights }: Model, masks: Masks, inputs: Named): Named {
  const { groups, maskedNorms } = channelsOf(graph);
  const open = new Set(groups.flatMap(({ offset }, group) => masks[group].map((at) => offset + at)));
  const byNorm = [...maskedNorms].map(([name, gates]) => [
    name,
    Float32Array.from(gates, (gate) => Number(gate < 0 || open.has(gate))),
  ]);
  return inTrimtab({ graph, weights: maskedWeights(graph, weights, masks) }, inputs, {
    masks: new Map(byNorm),
  });
}

function importedFor(path: string, inputs: Named): Promise<Model> {
  return importModel(
    path,
    Object.entries(inputs).map(([name, { shape }]) => `${name}=${shape.with(0, 1).join('x')}`),
  );
}

function expectSame(actual: Named, expected: Named, where: string): void {
  expect(Object.keys(actual).sort()).toEqual(Object.keys(expected).sort());
  for (const [name, { shape, values }] of Object.entries(expected)) {
    expect(actual[name].shape, `the shape of ${name} in ${where}`).toEqual(shape);
    expectClose(actual[name].values, values, 1e-4, `${name} in ${where}`);
  }
}

/** A batch of 3 at other sizes. Its values are drawn from the reference's, so that they are valid ids and masks. */
function otherInputs({ otherSizes = {} }: ZooModel, inputs: Named): Named {
  const entries = Object.entries(inputs).map(([name, { shape, values }]) => {
    const [random, sizes] = [
      new Random('other', name),
      shape.map((size, axis) => otherSizes[axis] ?? size).with(0, 3),
    ];
    const drawn = Float32Array.from({ length: product(sizes) }, () => values[random.below(values.length)]);
    return [name, { shape: sizes, values: drawn }];
  });
  return Object.fromEntries(entries);
}

/** The gradients of Σ output × cotangent by each float input, and by the named weights. */
function gradientsOf(model: Model, { input, cotangent, input_gradient }: References, names: string[]) {
  const { graph } = model;
  const found = { inputs: new Map<string, Float32Array>(), weights: new Map<string, Float32Array>() };
  tf.tidy(() => {
    const { weights, inputs } = tensorsOf(
      model,
      graph.inputs.map(({ name }) => input[name]),
    );
    const floats = range(inputs.length).filter((index) => graph.inputs[index].name in input_gradient);
    function objective(...points: tf.Tensor[]): tf.Tensor {
      const varied = new Map([...weights, ...names.map((name, index) => [name, points[index]])]);
      const fed = inputs.map((x, index) =>
        floats.includes(index) ? points[names.length + floats.indexOf(index)] : x,
      );
      const terms = forward(graph, varied, fed, { statistics: 'stored' }).map((y, index) => {
        const { values, shape } = toChannelsLast(cotangent[graph.outputs[index]]);
        return tf.sum(tf.mul(y, tf.tensor(values, shape)));
      });
      return terms.reduce((a, b) => tf.add(a, b));
    }
    const all = tf.grads(objective)([
      ...names.map((name) => weights.get(name)),
      ...floats.map((at) => inputs[at]),
    ]);
    names.forEach((name, index) =>
      found.weights.set(name, toOnnxLayout(all[index].shape, all[index].dataSync())),
    );
    floats.forEach((at, index) => {
      const gradient = all[names.length + index];
      found.inputs.set(
        graph.inputs[at].name,
        toChannelsFirst({ shape: gradient.shape, values: gradient.dataSync() }).values,
      );
    });
  });
  return found;
}

/** The gradient of the parameter that has these values, as it is or with its first two axes swapped. */
function referenceFor(values: Float32Array, { parameter, gradient }: References): Float32Array | undefined {
  for (const [name, stored] of Object.entries(parameter)) {
    if (stored.values.length !== values.length) continue;
    const axes = range(stored.shape.length);
    for (const order of axes.length > 1 ? [axes, [1, 0, ...axes.slice(2)]] : [axes]) {
      if (transposed(stored, order).values.every((x, at) => Math.abs(x - values[at]) < 1e-5))
        return transposed(gradient[name], order).values;
    }
  }
  return undefined;
}

/** Every group loses gates, and keeps at least half. */
function randomCut(graph: Graph, random: Random): Masks {
  return channelsOf(graph).groups.map(({ size }) => {
    const kept = Math.ceil(size / 2) + random.below(Math.max(1, Math.floor(size / 2)));
    return random
      .shuffled(range(size))
      .slice(0, kept)
      .sort((a, b) => a - b);
  });
}

const countOf = (weights: Iterable<Float32Array>): number => sum([...weights].map(({ length }) => length));

describe.each(ZOO)('$name', (entry) => {
  let reading: Promise<{ path: string; references: References; model: Model }> | undefined;

  async function read(skip) {
    const { path, references } = await zooFiles(entry, skip);
    return (reading ??= importedFor(path, references.input).then((model) => ({ path, references, model })));
  }

  test('computes what ONNX Runtime and its own framework do', async ({ skip }) => {
    const { path, references, model } = await read(skip);
    const expected = await inOnnxRuntime(path, references.input);
    expectSame(expected, references.output, "the exporter's file");
    expectSame(inTrimtab(model, references.input), expected, 'tfjs');
  });

  test("has its own framework's gradients", async ({ skip }) => {
    const { references, model } = await read(skip);
    const pairs = [...model.weights].map(
      ([name, values]) => [name, referenceFor(values, references)] as const,
    );
    const expected = new Map(pairs.filter(([, gradient]) => gradient));
    // The rest are constants, and what an exporter computed from several parameters.
    expect(countOf(expected.values()) / countOf(model.weights.values())).toBeGreaterThan(0.9);
    const found = gradientsOf(model, references, [...expected.keys()]);
    for (const [name, gradient] of expected)
      expectClose(found.weights.get(name), gradient, 2e-4, `the gradient by ${name}`);
    for (const [name, { values }] of Object.entries(references.input_gradient)) {
      // These can all be far below 1, where the tolerance would be absolute.
      const largest = values.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
      const [actual, wanted] = [found.inputs.get(name), values].map((all) => all.map((x) => x / largest));
      expectClose(actual, wanted, 2e-4, `the gradient by ${name}`);
    }
  });

  test('is written back as it was, also at other sizes', async ({ skip }) => {
    const { path, references, model } = await read(skip);
    for (const inputs of [references.input, otherInputs(entry, references.input)]) {
      const expected = await inOnnxRuntime(path, inputs);
      expectSame(await inOnnxRuntime(encodeOnnx(model), inputs), expected, 'the written model');
      expectSame(await inOnnxRuntime(exportOnnx(model), inputs), expected, 'the export');
    }
  });

  test('masked = derived = exported after a cut of every group, and free sizes stay free', async ({
    skip,
  }) => {
    const { path, references, model } = await read(skip);
    const { graph, weights } = model;
    const masks = randomCut(graph, new Random('cut', entry.name));
    const cut = derive(graph, weights, {}, masks);
    expect(countOf(cut.weights.values()) / countOf(weights.values())).toBeLessThan(0.95);

    const expected = masked(model, masks, references.input);
    expect(() => expectSame(expected, references.output, 'the masked network')).toThrow(/largest difference/);
    expectSame(inTrimtab(cut, references.input), expected, 'the derived network');
    const exported = exportOnnx(cut);
    expectSame(await inOnnxRuntime(exported, references.input), expected, 'the export');

    const inputs = otherInputs(entry, references.input);
    const atOtherSizes = masked(await importedFor(path, inputs), masks, inputs);
    expectSame(await inOnnxRuntime(exported, inputs), atOtherSizes, 'the export at other sizes');
  });

  if (entry.feedForward) {
    test('is fused as its source is, with another number of heads in each layer', async ({ skip }) => {
      const { path, model } = await read(skip);
      const [{ graph, weights }, heads] = [model, [1, 3]];
      const masks = channelsOf(graph).groups.map(({ size, channelsPerGate }) =>
        range(size === 4 && channelsPerGate % 12 === 0 ? heads.pop() : size),
      );
      const [source, cut] = [
        await executedOps(path),
        await executedOps(exportOnnx(derive(graph, weights, {}, masks))),
      ];
      const count = (ops: string[], pattern: RegExp): number => ops.filter((op) => pattern.test(op)).length;
      expect(heads).toEqual([]);
      // A norm that takes in the sum before it counts as any other: that kernel is the slower on a CPU.
      for (const fused of [/Gelu$/, /^BiasGelu$/, /LayerNormalization$/, /^FusedMatMul$|Attention$/])
        expect(count(cut, fused), String(fused)).toBeGreaterThanOrEqual(count(source, fused));
      expect([count(cut, /^(Erf|ReduceMean|Pow|Sqrt)$/), count(cut, /^FusedMatMul$/)]).toEqual([0, 2]);
      expect(count(cut, /^Transpose$/)).toBeLessThanOrEqual(count(source, /^Transpose$/));
    });

    test('has a group of heads and one of feed-forward units in each layer', async ({ skip }) => {
      const { groups } = channelsOf((await read(skip)).model.graph);
      // Where one layer makes queries, keys and values, a head has three times its channels.
      expect(
        groups.filter(({ size, channelsPerGate }) => size === 4 && channelsPerGate % 12 === 0),
      ).toHaveLength(2);
      expect(groups.filter(({ size }) => size === entry.feedForward)).toHaveLength(2);
    });
  }
});
