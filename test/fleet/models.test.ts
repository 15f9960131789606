/** What a worker accepts as a model. */
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import protobuf from 'protobufjs/minimal.js';
import { expect, test } from 'vitest';
import { packedModel, packModel, unpackModel } from '../../src/fleet/device/jobs.js';
import { onnx } from '../../src/onnx/proto.js';
import { scratch } from '../helpers/files.js';
import { graphOf, modelBytes, node } from '../helpers/onnx-models.js';
import { awkward, relu } from '../helpers/tiny-models.js';

const unpack = (model) =>
  unpackModel(packedModel.parse({ ...packModel(relu), ...model }), dirname(scratch('x')));
const t = {
  dims: [1],
  dataType: 1,
  dataLocation: 1,
  externalData: [{ key: 'location', value: '../other.bin' }],
};
const constant = { opType: 'Constant', output: ['y'], attribute: [{ name: 'value', t }] };
const field = (id, body) =>
  protobuf.Writer.create()
    .uint32((id << 3) | 2)
    .bytes(body)
    .finish();

test('its weights are written to a folder of their own', async () => {
  const sent = awkward();
  const { externalData } = await unpack(packModel(sent));
  const [ours, theirs] = [externalData, sent.externalData].map(({ folder, files }) => join(folder, files[0]));
  expect(ours).not.toBe(theirs);
  expect(readFileSync(ours)).toEqual(readFileSync(theirs));
});

test.for(
  Object.entries({
    'a weight': modelBytes({ nodes: [], weights: { w: t } }),
    'a sparse weight': modelBytes({ nodes: [], sparse: [{ values: t }] }),
    'a constant': modelBytes({ nodes: [constant] }),
    'a subgraph': modelBytes({ nodes: [node('If c > y', { then_branch: graphOf({ nodes: [constant] }) })] }),
    'a function': modelBytes({ nodes: [], functions: [{ node: [constant] }] }),
    "a function's default": Buffer.concat([
      relu.source,
      field(25, field(11, onnx.AttributeProto.encode({ t }).finish())),
    ]),
    'the first of two graphs': Buffer.concat([modelBytes({ nodes: [], weights: { w: t } }), relu.source]),
  }),
)('a file that did not come with it is refused in %s', async ([, source]) => {
  await expect(unpack({ source })).rejects.toThrow(
    'names the file "../other.bin", which did not come with it',
  );
});

test.for([
  '../w.bin',
  '/w.bin',
  'a/../../w.bin',
  'a\\..\\w.bin',
  'C:w.bin',
  '',
  '.',
  '.. /w',
  'ab:c',
  'a./w',
  'w ',
  'a\tb',
  'w'.repeat(256),
])('a file called "%s" is refused', (path) => {
  expect(() => unpack({ files: [{ path, content: Buffer.alloc(4) }] })).toThrow("inside the model's folder");
});

test('compiled code, other formats and huge inputs are refused', async () => {
  const compiled = modelBytes({ nodes: [node('com.microsoft.EPContext x > y')] });
  await expect(unpack({ source: compiled })).rejects.toThrow('holds compiled code');
  await expect(unpack({ source: Buffer.from('\x14\0\0\0ORTM') })).rejects.toThrow('ORT format');
  await expect(unpack({ source: relu.source.subarray(0, 20) })).rejects.toThrow('not a plain ONNX model');
  const inputs = [{ name: 'x', type: 'float32', shape: [2 ** 20, 2 ** 20] }];
  await expect(unpack({ inputs })).rejects.toThrow("the limit for a model's inputs");
});
