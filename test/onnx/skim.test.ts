import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { skimOnnxFile } from '../../src/onnx/file.js';
import { valuesOf } from '../../src/graph/values.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { skim } from '../../src/onnx/skim.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { floats, input, modelFile, node } from '../helpers/onnx-models.js';

const weights = { a: floats(50_000), small: floats(200), b: floats(5000), c: floats(90_000) };
const path = modelFile({
  nodes: [node('Mul x c > m'), node('NonZero m > y')],
  inputs: [input('x', [1])],
  weights,
});

test('a skimmed file lacks only its large weights, until they are asked for', () => {
  const { graph, readWeights } = skimOnnxFile(path);
  const isRead = () => graph.initializer.map(({ name, rawData }) => rawData.equals(weights[name].rawData));
  expect(isRead()).toEqual([false, true, expect.any(Boolean), false]);
  readWeights();
  expect(isRead()).toEqual([true, true, true, true]);
});

test('a skimmed file is completed to the very bytes', () => {
  const whole = readFileSync(path);
  const { bytes, readWeights } = skim(path, whole.length);
  readWeights();
  expect(bytes.equals(whole)).toBe(true);
});

test('shapes and contents that depend on a large weight see its values', async () => {
  const values = valuesOf(
    await Inspection.with(new FreeDimensions(), (each) => each.network(path, () => ['c'])),
  );
  expect(values.get('y').shape).toEqual([1, 90_000]);
  expect(Buffer.compare(values.get('c').content.rawData, weights.c.rawData)).toBe(0);
});
