import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { showExport } from '../../src/cli/show-export.js';
import { MANIFEST } from '../../src/onnx/manifest.js';
import { onnx } from '../../src/onnx/proto.js';
import { exportModel } from '../../src/pipeline/export.js';
import { InputError } from '../../src/support/errors.js';
import { readJson, unstamp } from '../../src/support/formats.js';
import { expectClose } from '../helpers/compare.js';
import { saved, scratch } from '../helpers/files.js';
import { signed } from '../helpers/importable.js';
import { importer, randomInputs } from '../helpers/imported.js';
import { floats, input, modelBytes, modelFile, node } from '../helpers/onnx-models.js';

const { inOnnxRuntime } = importer();
const decoded = (path) => onnx.ModelProto.decode(readFileSync(path));
const metadataProps = [{ key: 'names', value: 'cat, dog' }];

function classifier(last, weights = {}) {
  const bytes = modelBytes({
    inputs: [input('pixels', ['n', 8, 'h', 'w'])],
    nodes: [node('Conv pixels w > a'), node('BatchNormalization a v v v v > b'), last],
    weights: { w: signed(4, 8, 3, 3), v: floats(4), ...weights },
    outputs: [input('scores', ['n', 4, 'rows', 'columns'])],
  });
  return Buffer.concat([bytes, onnx.ModelProto.encode({ metadataProps }).finish()]);
}

test.each([
  ['rewritten', node('Relu b > scores'), ['Conv', 'Relu']],
  ['untouched', node('LRN b > scores', { size: 3 }), ['Conv', 'BatchNormalization', 'LRN']],
])('a model with external data becomes one file, with its nodes %s', async (nodes, last, ops) => {
  const { rawData, ...info } = signed(4, 8, 3, 3);
  const w = { ...info, dataLocation: 1, externalData: [{ key: 'location', value: 'weights.bin' }] };
  const model = saved('model.onnx', classifier(last, { w }));
  writeFileSync(join(dirname(model), 'weights.bin'), rawData);
  const result = await exportModel({ model: dirname(model), out: scratch('out'), shape: '1x8x6x6' });

  const [bytes, written] = [readFileSync(result.files.model), decoded(result.files.model)];
  expect(result.nodes).toBe(nodes);
  expect(written.graph.node.map(({ opType }) => opType)).toEqual(ops);
  expect(written.metadataProps).toEqual(metadataProps);
  expect(unstamp(MANIFEST, readJson(result.files.manifest, 'manifest'), 'manifest')).toEqual({
    sha256: createHash('sha256').update(bytes).digest('hex'),
    bytes: bytes.length,
    inputs: [{ name: 'pixels', type: 'float32', shape: ['n', 8, 'h', 'w'] }],
    outputs: [{ name: 'scores', type: 'float32', shape: ['n', 4, 'rows', 'columns'] }],
    outputDifference: expect.closeTo(0, 5),
  });
  expect(showExport(result)).toContain('pixels  float32  n x 8 x h x w');

  const graph = { name: 'test', inputs: [{ name: 'pixels', shape: [1, 8, 5, 9] }], outputs: ['scores'] };
  const run = async (source) => (await inOnnxRuntime(source, graph, randomInputs(graph, 3)))[0];
  expectClose(await run(bytes), await run(classifier(last)));
});

test('a model whose shapes the graph would narrow keeps its nodes', async () => {
  const pool = node('MaxPool b > scores', { auto_pad: 'SAME_UPPER', kernel_shape: [3, 3], strides: [2, 2] });
  const model = saved('model.onnx', classifier(pool));
  const { files } = await exportModel({ model, out: scratch('out'), shape: '1x8x6x6' });
  expect(decoded(files.model)).toEqual(decoded(model));
});

test('outputs that cannot be compared are named', async () => {
  const nodes = [node('RandomUniformLike x > noise'), node('SequenceConstruct x > list'), node('Neg x > y')];
  const model = modelFile({ inputs: [input('x', [2, 3])], nodes, outputs: ['noise', 'list', 'y'] });
  const onProgress = vi.fn();
  const result = await exportModel({ model, out: scratch('out') }, { onProgress });
  expect(result.outputDifference).toBe(0);
  expect(onProgress.mock.calls).toEqual([
    [{ type: 'warning', message: expect.stringMatching(/compared: .*list/) }],
  ]);
});

test('other files are replaced only by force, and the source never', async () => {
  const bytes = modelBytes({ inputs: [input('x', [1, 3])], nodes: [node('Tanh x > y')] });
  const [model, linked] = [saved('model.onnx', bytes), scratch('linked')];
  mkdirSync(linked);
  symlinkSync(model, join(linked, 'model.onnx'));
  for (const out of [dirname(model), linked])
    await expect(exportModel({ model, out, force: true })).rejects.toThrow('its own source');
  expect(readFileSync(model).equals(bytes)).toBe(true);

  const out = dirname(saved('manifest.json', 'mine'));
  await expect(exportModel({ model, out })).rejects.toThrow('--force');
  expect(existsSync(join(out, 'model.onnx'))).toBe(false);
  expect((await exportModel({ model, out, force: true })).nodes).toBe('rewritten');
});

test('a model that does not run leaves nothing behind', async () => {
  const [model, out] = [
    modelFile({ inputs: [input('x', [1, 3])], nodes: [node('Nonsense x > y')] }),
    scratch('out'),
  ];
  await expect(exportModel({ model, out })).rejects.toThrow(InputError);
  expect(existsSync(out)).toBe(false);
});
