/** No command drops a repeated flag without a word. */
import { expect, test } from 'vitest';
import { overrideWarnings } from '../../src/cli/flags.js';
import { showEstimates } from '../../src/cli/show-estimate.js';
import { showMeasurements } from '../../src/cli/show.js';
import { measureOptions } from '../../src/commands/measure.js';
import { estimate, measure } from '../../src/index.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { abortable } from '../../src/support/call.js';
import { fixture, hastyProfile } from '../helpers/files.js';
import { input, modelFile, node } from '../helpers/onnx-models.js';

const model = modelFile({ nodes: [node('Relu x > y')], inputs: [input('x', [1, 4, 'h', 'w'])] });
const SHAPES = ['x=1x4x8x8', 'x=1x4x16x16'];

test('measure has a row for each profile and each shape', async () => {
  const profile = ['a', 'b'].map((name) => hastyProfile('cpu', { name }));
  const rows = await measure({ models: model, profile, shape: SHAPES });
  expect(rows.map(({ profile, shape }) => [profile, shape])).toEqual(
    ['a', 'b'].flatMap((name) => SHAPES.map((shape) => [name, [shape]])),
  );
  expect(showMeasurements(rows)).toContain('model.onnx at x=1x4x16x16 on b');
});

test('estimate has a row for each table and each shape', async () => {
  const table = [fixture('v1/search/table.json'), `${fixture('v1/search')}/./table.json`];
  const rows = await estimate({ models: model, table, shape: SHAPES });
  const keys = rows.map(({ kernels, missing }) => [...kernels.map(({ key }) => key), ...missing].join());
  expect(keys.map((key) => /in=(\S+)/.exec(key)[1])).toEqual(['4x8x8', '4x16x16', '4x8x8', '4x16x16']);
  expect(showEstimates(rows)).toContain(`at x=1x4x8x8 on ${table[1]}`);
});

test('the shapes of several inputs go together in their order, and one that does not fit makes no row', async () => {
  const inputs = [input('a', [1, 'n']), input('b', [1, 'm'])];
  const file = readOnnxFile(modelFile({ nodes: [node('Add a b > y')], inputs }));
  const dimensions = new FreeDimensions(['a=1x2', 'a=1x3', 'a=1x4x4', 'b=1x2', 'b=1x3']);
  const sizes = await dimensions.atEachSize(() => Promise.resolve(dimensions.inputsOf(file)));
  expect(sizes.map(({ value }) => value.map(({ shape }) => shape[1]).join())).toEqual(['2,2', '3,3']);
});

test('a command of one size says which it takes', async () => {
  const events = [];
  const read = abortable(() => Promise.resolve(new FreeDimensions(SHAPES).inputsOf(readOnnxFile(model))));
  const [{ shape }] = await read(undefined, { onProgress: (event) => events.push(event) });
  expect(shape).toEqual([1, 4, 16, 16]);
  expect(events).toEqual([{ type: 'warning', message: expect.stringContaining('It uses x=1x4x16x16') }]);
});

test('a flag of one value says what it drops, without a password', () => {
  const queue = ['redis://:secret@a', 'redis://b'];
  const argv = { precision: ['int8', 'float32'], profile: ['cpu', 'wasm'], port: ['1', '1'], queue };
  expect(overrideWarnings(argv, measureOptions)).toEqual([
    '--precision takes one value here, so "float32" replaces "int8".',
    '--queue takes one value here, so "redis://b" replaces "redis://a".',
  ]);
});
