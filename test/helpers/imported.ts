/** Runs imported models in tfjs and in ONNX Runtime. All tensors here are in ONNX's layout. */
import * as tf from '@tensorflow/tfjs';
import { expect } from 'vitest';
import { fixedBatch } from '../../src/graph/ir.js';
import { skimOnnxFile } from '../../src/onnx/file.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { encodeOnnx, exportOnnx } from '../../src/onnx/write.js';
import { importFile } from '../../src/runtime/import.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { withTarget } from '../../src/runtime/target.js';
import { product, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { forward } from '../../src/train/forward.js';
import { toChannelsFirst, toChannelsLast, toTrainingLayout } from '../../src/train/layout.js';
import { expectClose } from './compare.js';
import { held } from './onnx-models.js';

const tensorOf = ({ shape, values }) => tf.tensor(values, shape);

export function randomInputs(graph, batch: number, low = -1, high = 1) {
  return graph.inputs.map(({ name, shape }) => ({
    shape: shape.with(0, batch),
    values: new Random('inputs', name).floats(batch * product(shape), low, high),
  }));
}

export function tensorsOf({ graph, weights }, inputs) {
  const entries = [...weights].map(([name, values]) => [
    name,
    tensorOf(toTrainingLayout(graph.weights[name], values)),
  ]);
  return { weights: new Map(entries), inputs: inputs.map(toChannelsLast).map(tensorOf) };
}

export function inTfjs(model, given, pass = {}) {
  let outputs;
  tf.tidy(() => {
    const { weights, inputs } = tensorsOf(model, given);
    outputs = forward(model.graph, weights, inputs, { statistics: 'stored', ...pass }).map((output) =>
      toChannelsFirst({ shape: output.shape, values: output.dataSync() }),
    );
  });
  return outputs;
}

/** One runtime for all the tests of a file. */
export function importer() {
  const target = held((use) => withTarget(loadProfile('cpu'), use));
  const inspection = held((use) => Inspection.with(new FreeDimensions(), use));

  function read(path: string, shape?: string[]) {
    const file = skimOnnxFile(path);
    return importFile(inspection.value, file, new FreeDimensions(shape).inputsOf(file));
  }

  /** A file with a fixed batch takes the inputs in several runs. */
  function inOnnxRuntime(source: Uint8Array, graph, inputs) {
    const total = inputs[0].shape[0];
    const batch = fixedBatch(graph) ?? total;
    const part = ({ shape, values }, run) => {
      const count = (values.length / total) * batch;
      return { shape: shape.with(0, batch), values: values.slice(run * count, (run + 1) * count) };
    };
    const feeds = graph.inputs.map(({ name }, i) => ({
      name,
      type: 'float32',
      shape: part(inputs[i], 0).shape,
    }));
    const model = { name: graph.name, source, bytes: source.length, inputs: feeds };
    return withLoaded(target.value, [model], async ([id]) => {
      const runs = [];
      for (const run of range(total / batch)) {
        const entries = graph.inputs.map(({ name }, i) => [name, part(inputs[i], run)]);
        runs.push(await target.value.run(id, Object.fromEntries(entries)));
      }
      return graph.outputs.map((name) => runs.flatMap((outputs) => Array.from(outputs[name])));
    });
  }

  /** The file, its import in tfjs, and that written back with and without folding all agree. Returns the outputs. */
  async function expectFaithful(source: Uint8Array, model, inputs) {
    const expected = await inOnnxRuntime(source, model.graph, inputs);
    const results = {
      tfjs: inTfjs(model, inputs).map(({ values }) => values),
      'the written model': await inOnnxRuntime(encodeOnnx(model), model.graph, inputs),
      'the export': await inOnnxRuntime(exportOnnx(model), model.graph, inputs),
    };
    for (const [where, outputs] of Object.entries(results)) {
      expect(outputs).toHaveLength(expected.length);
      expected.forEach((values, i) =>
        expectClose(outputs[i], values, 1e-4, `${model.graph.outputs[i]} in ${where}`),
      );
    }
    return expected;
  }

  return { read, inOnnxRuntime, expectFaithful, inspection };
}
