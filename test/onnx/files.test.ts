import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { derive, randomAssignment } from '../../src/graph/derive.js';
import { onnx } from '../../src/onnx/proto.js';
import { encodeOnnx, exportOnnx } from '../../src/onnx/write.js';
import { importModel } from '../../src/runtime/import.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';
import { InputError } from '../../src/support/errors.js';
import { Random } from '../../src/support/random.js';
import { saved } from '../helpers/files.js';
import { awkwardNetwork, scrambledWeights } from '../helpers/models.js';

const modelOf = (graph) => ({ graph, weights: scrambledWeights(graph, 0) });
const reread = (bytes) => importModel(saved('model.onnx', bytes));

test('a model comes back from ONNX as it was written', async () => {
  const model = modelOf(awkwardNetwork());
  for (const { op, attributes } of model.graph.nodes)
    if (op === 'BatchNormalization') attributes.epsilon = 2 ** -16;
  const signature = { input: ['batch', 1, 8, 8], logits: ['batch', 3] };
  expect(await reread(encodeOnnx(model))).toEqual({
    ...model,
    graph: { ...model.graph, signature },
    notes: [],
  });
});

test('an export has no batch norm, no denormal weight, and a free batch', async () => {
  const model = modelOf(buildArchitecture('reference-28'));
  model.weights.get('classifier/matrix').set([1e-40, -1e-39, 1e-30]);
  const bytes = exportOnnx(model);
  const { graph, weights } = await reread(bytes);
  expect(graph.nodes.map(({ op }) => op)).not.toContain('BatchNormalization');
  expect([...weights.get('classifier/matrix').subarray(0, 3)]).toEqual([0, 0, Math.fround(1e-30)]);
  const { input, output } = onnx.ModelProto.decode(bytes).graph;
  for (const [value] of [input, output]) expect(value.type.tensorType.shape.dim[0].dimParam).toBe('batch');
});

test("the official checker, from Debian's python3-onnx, accepts exports", ({ skip }) => {
  const python = ['/usr/bin/python3', 'python3'].find(
    (name) => spawnSync(name, ['-c', 'import onnx']).status === 0,
  );
  if (!python && !process.env.TRIMTAB_NO_SKIPS) skip('no Python with the onnx package was found');
  expect(python, 'a Python with the onnx package').toBeDefined();
  const check = (...files) =>
    spawnSync(
      python,
      [
        '-c',
        'import onnx, sys\nfor f in sys.argv[1:]: onnx.checker.check_model(onnx.load(f), full_check=True)',
        ...files,
      ],
      { encoding: 'utf8' },
    );

  const sampled = ['mbconv', 'mbconv', 'proxyless'].map((name, seed) => {
    const space = buildSpace(name);
    return derive(space, scrambledWeights(space, seed), randomAssignment(space, new Random(seed)));
  });
  const models = [...sampled, modelOf(buildArchitecture('reference-28')), modelOf(awkwardNetwork())];
  const accepted = check(...models.map((model) => saved('model.onnx', exportOnnx(model))));
  expect(accepted.status, accepted.stderr).toBe(0);

  const broken = onnx.ModelProto.decode(exportOnnx(models[0]));
  broken.graph.node.reverse();
  expect(check(saved('broken.onnx', onnx.ModelProto.encode(broken).finish())).stderr).toMatch(
    /topologically sorted/,
  );
});

describe('a model is refused, with the cause, when it', () => {
  const bytes = exportOnnx(modelOf(awkwardNetwork()));
  const edited = (edit) => {
    const model = onnx.ModelProto.decode(bytes);
    edit(model.graph);
    return onnx.ModelProto.encode(model).finish();
  };
  const attribute = (graph, op, name) =>
    graph.node.find(({ opType }) => opType === op).attribute.find((each) => each.name === name);
  test.each([
    ['is empty', '', /holds no graph/],
    ['is cut short', bytes.subarray(0, 900), /truncated/],
    ['is text', 'hello, world', /not an ONNX model/],
    ['is a Git LFS pointer', 'version https://git-lfs.github.com/spec/v1\n', /git lfs pull/],
    [
      'has an op that no runtime knows',
      edited((graph) => (graph.node.find(({ opType }) => opType === 'Relu').opType = 'Relish')),
      /cannot load.*Relish/,
    ],
    [
      'has shapes that do not fit',
      edited((graph) => (attribute(graph, 'Gemm', 'transB').i = 0)),
      /cannot load/,
    ],
    [
      'has a free height',
      edited((graph) => (graph.input[0].type.tensorType.shape.dim[2] = { dimParam: 'h' })),
      /has free dimensions/,
    ],
  ])('%s', async (_, content, message) => {
    const reading = reread(content);
    await expect(reading).rejects.toThrow(InputError);
    await expect(reading).rejects.toThrow(message);
  });
});
