import { expect, test } from 'vitest';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { withCard } from '../../src/graph/card.js';
import { trainOptions } from '../../src/options/train-options.js';
import { startingPoint } from '../../src/run/starting-point.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { array, npzFile } from '../helpers/arrays.js';
import { folderOf } from '../helpers/data.js';
import { scratch, stripesFolder } from '../helpers/files.js';

function architectureOf(channels, card?) {
  const graph = buildArchitecture('reference-28', { input: [channels, 12, 12], classes: 5 });
  const path = scratch('architecture.json');
  writeArchitecture(path, { choices: {}, graph: { ...graph, metadata: withCard({}, card) } });
  return path;
}

const started = (options, kept?) =>
  startingPoint({} as never, trainOptions.parse(options), { kept }, ignoreProgress);
const pixels = (channels) => array([40, 16, 16, channels], (row, at) => (7 * row + at) % 256, Uint8Array);
const labels = array([40], (row) => row % 2, Uint8Array);
const IMAGENET = { mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };

test.each([
  ['colour files', 1, 3, () => folderOf({ a: 20, b: 20 })],
  ['colour arrays', 1, 3, () => npzFile({ x: pixels(3), y: labels })],
  ['arrays of four channels', 1, 4, () => npzFile({ x: pixels(4), y: labels })],
  ['colour arrays with values', 1, 3, () => npzFile({ x: pixels(3), y: array([40], (row) => row + 0.5) })],
  ['grey IDX files', 3, 1, stripesFolder],
])('an architecture keeps its size, and takes the channels of %s', async (_, own, channels, makeData) => {
  const options = { architecture: architectureOf(own), data: makeData() };
  const { architecture, data } = await started(options);
  expect(data.train.shape).toEqual([channels, 12, 12]);
  expect(architecture.graph.inputs[0].shape).toEqual([1, channels, 12, 12]);
  const resumed = await started(options, architecture);
  expect(resumed.data.digest).toBe(data.digest);
  expect(resumed.data.train.read(0)).toEqual(data.train.read(0));
});

test('a card with a mean for each channel keeps the channels, and one with a crop does not', async () => {
  const normalised = await started({ architecture: architectureOf(3, IMAGENET), data: stripesFolder() });
  expect(normalised.data.train.shape).toEqual([3, 12, 12]);
  const cropped = await started({
    architecture: architectureOf(1, { crop: 0.75 }),
    data: folderOf({ a: 20, b: 20 }),
  });
  expect([cropped.data.train.shape, cropped.data.crop]).toEqual([[3, 12, 12], 0.75]);
});
