import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { showExport } from '../../src/cli/show.js';
import { MANIFEST, readManifest } from '../../src/onnx/manifest.js';
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { InputError } from '../../src/support/errors.js';
import { readJson, unstamp } from '../../src/support/formats.js';
import { exported, filesIn, runNode, withPackages } from '../helpers/bundles.js';
import { runBin } from '../helpers/cli.js';
import { expectClose } from '../helpers/compare.js';
import { fixture, hastyProfile, saved, scratch } from '../helpers/files.js';
import { signed } from '../helpers/importable.js';
import { importer, randomInputs } from '../helpers/imported.js';
import { needToolsOf } from '../helpers/tools.js';
import { floats, input, ints, modelBytes, modelFile, node } from '../helpers/onnx-models.js';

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
  const result = await exported({ model: dirname(model), out: scratch('out'), shape: '1x8x6x6' });

  const [bytes, written] = [readFileSync(result.files.model), decoded(result.files.model)];
  expect(result.nodes).toBe(nodes);
  expect(written.graph.node.map(({ opType }) => opType)).toEqual(ops);
  expect(written.metadataProps).toEqual(metadataProps);
  expect(unstamp(MANIFEST, readJson(result.files.manifest, 'manifest'), 'manifest')).toMatchObject({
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
  const model = saved('model.onnx', classifier(node('Reshape b s > scores'), { s: ints([0, 4, 2, 8]) }));
  const { files } = await exported({ model, out: scratch('out'), shape: '1x8x6x6' });
  expect(decoded(files.model)).toEqual(decoded(model));
});

test('outputs that cannot be compared are named', async () => {
  const nodes = [node('RandomUniformLike x > noise'), node('SequenceConstruct x > list'), node('Neg x > y')];
  const model = modelFile({ inputs: [input('x', [2, 3])], nodes, outputs: ['noise', 'list', 'y'] });
  const result = await exported({ model });
  expect(result.outputDifference).toBe(0);
  expect(result.warnings).toMatch(/compared: noise, list\.$/);
  expect(result.sample.outputs.map(({ name }) => name)).toEqual(['y']);
});

test('other files are replaced only by force, and the source never', async () => {
  const bytes = modelBytes({ inputs: [input('x', [1, 3])], nodes: [node('Tanh x > y')] });
  const [model, linked] = [saved('model.onnx', bytes), scratch('linked')];
  mkdirSync(linked);
  symlinkSync(model, join(linked, 'model.onnx'));
  for (const out of [dirname(model), linked])
    await expect(exported({ model, out, force: true })).rejects.toThrow('its own source');
  expect(readFileSync(model).equals(bytes)).toBe(true);

  const out = dirname(saved('manifest.json', 'mine'));
  await expect(exported({ model, out })).rejects.toThrow('--force');
  expect(existsSync(join(out, 'model.onnx'))).toBe(false);
  expect((await exported({ model, out, force: true })).nodes).toBe('rewritten');
});

test('a model that does not run leaves nothing behind', async () => {
  const [model, out] = [
    modelFile({ inputs: [input('x', [1, 3])], nodes: [node('Nonsense x > y')] }),
    scratch('out'),
  ];
  await expect(exported({ model, out })).rejects.toThrow(InputError);
  expect(existsSync(out)).toBe(false);
});

test('a bare model gets no figures and no preprocessing that nobody stated', async () => {
  const result = await exported({ model: fixture('v2/original.onnx') });
  expect(result).toMatchObject({
    accuracy: null,
    preprocessing: null,
    classNames: null,
    seed: null,
    runTargets: [],
  });
  const { 'manifest.json': manifest, ...others } = filesIn(result.out);
  const digests = Object.entries(others).map(([name, text]) => [
    name,
    createHash('sha256').update(text, 'latin1').digest('hex'),
  ]);
  expect(JSON.parse(manifest)).toMatchObject({ version: 3, contents: Object.fromEntries(digests) });
});

test('manifests of versions 1 and 2 open', () => {
  expect(readManifest(fixture('v3/manifest-1.json')).bytes).toBe(8762);
  expect(readManifest(fixture('v3/manifest-2.json'))).toMatchObject({ precision: 'int8', classes: 3 });
});

test('a model that keeps its nodes loses its denormal weights, unless they matter', async () => {
  const written = async (...nodes) => {
    const weights = { w: floatTensor([2], [1e-40, 2]) };
    const { files, warnings } = await exported({
      model: modelFile({ inputs: [input('x', [1, 2])], nodes, weights }),
    });
    return { first: Buffer.from(decoded(files.model).graph.initializer[0].rawData).readFloatLE(), warnings };
  };
  expect(await written(node('Mul x w > a'), node('Sin a > y'))).toEqual({ first: 0, warnings: '' });
  expect(await written(node('Mul x w > a'), node('Log a > y'))).toEqual({
    first: Math.fround(1e-40),
    warnings: expect.stringContaining('so they stay'),
  });
});

test('inputs and outputs of other types are checked on the target, and by the example', async () => {
  const model = modelFile({
    inputs: [
      input('tokens', ['n', 5], 'int64'),
      input('gain', ['n', 1, 1], 'float16'),
      input('note', ['n'], 'string'),
    ],
    nodes: [
      node('Gather table tokens > rows'),
      node('Cast rows > halves', { to: 10 }),
      node('Mul halves gain > y'),
      node('ArgMax rows > best', { axis: 2 }),
      node('Identity note > echo'),
    ],
    weights: { table: signed(50, 4) },
    outputs: [
      input('y', ['n', 5, 4], 'float16'),
      input('best', ['n', 5, 1], 'int64'),
      input('echo', ['n'], 'string'),
    ],
  });
  const { targets, out, precision } = await exported({ model, batch: 3 });
  expect(precision).toBe('float16');
  expect(targets[0].checks.map(({ output }) => output)).toEqual(['y', 'best']);
  expect((await runNode(join(withPackages(out), 'example-node.mjs'))).stdout).toContain('expected output');
});

test('each target is checked and timed at its own batch, against its own budget', async ({ skip }) => {
  needToolsOf({ runtime: 'browser' }, skip);
  const profile = [
    hastyProfile('cpu', { batch: 4 }),
    hastyProfile('wasm'),
    hastyProfile('wasm', { runtime: 'browser' }),
  ];
  const { targets } = await exported({
    model: fixture('v2/original.onnx'),
    profile,
    budget: ['10s', '0.001us', '10s'],
  });
  expect(targets.map(({ batch, met, checks }) => [batch, met, checks.length])).toEqual([
    [4, true, 1],
    [1, false, 1],
    [1, true, 1],
  ]);
  expect(targets[2].device.browser).toBeDefined();
});

test('a missed budget ends with status 3, and the bundle says so', async () => {
  const args = ['export', fixture('v2/original.onnx'), '--out', 'bundle', '--profile', hastyProfile()];
  const { status, stdout, cwd } = await runBin([
    ...args,
    '--budget',
    '0.001us',
    '--batch',
    '2',
    '--opset',
    '17',
  ]);
  expect([status, stdout]).toEqual([3, expect.stringContaining('NOT MET')]);
  expect(readManifest(join(cwd, 'bundle/manifest.json'))).toMatchObject({
    batch: 2,
    opset: 17,
    targets: [{ met: false }],
  });
});

test.each([
  [{ budget: '50%' }, 'Give --budget as a time'],
  [{ budget: ['1ms', '2ms'] }, 'one for each --profile'],
  [{ precision: 'int8' }, 'Name some with --data'],
  [{ opset: 18 }, 'from 13 to 17'],
  [{ batch: 0 }, 'free, or a whole number'],
])('%o is refused, and nothing is left', async (options, message) => {
  const out = scratch('out');
  await expect(exported({ model: fixture('v2/original.onnx'), out, ...options })).rejects.toThrow(message);
  expect(readdirSync(dirname(out))).toEqual([]);
});
