import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { channelsOf } from '../../src/graph/channels.js';
import { derive } from '../../src/graph/derive.js';
import { countParameters } from '../../src/graph/weights.js';
import { kernelsOf } from '../../src/latency/kernels.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { expectClose } from '../helpers/compare.js';
import { importer, inTfjs, randomInputs } from '../helpers/imported.js';
import { need } from '../helpers/tools.js';
import { torchvisionModels } from '../helpers/torchvision.js';

const FAMILIES = [
  'resnet18',
  'resnext50_32x4d',
  'mobilenet_v2',
  'mobilenet_v3_small',
  'efficientnet_b0',
  'squeezenet1_1',
  'densenet121',
  'shufflenet_v2_x0_5',
];
const SEQUENCES = [
  'resnet18',
  'mobilenet_v2',
  'mobilenet_v3_small',
  'efficientnet_b0',
  'squeezenet1_1',
  'densenet121',
  'shufflenet_v2_x0_5',
].map((name) => `${name}-1d`);
const NAMES = [...FAMILIES, ...SEQUENCES, 'resnet18-unfolded', 'mobilenet_v3_small-1d-unfolded'];

const { read, expectFaithful, inOnnxRuntime, inspection } = importer();
beforeAll(() => selectBackend({ backend: 'builtin', threads: 2 }, ignoreProgress));

async function expectImportable(path: string, shape?: string[]) {
  const model = await read(path, shape);
  const inputs = randomInputs(model.graph, 2, 0, 1);
  const [first] = await expectFaithful(readFileSync(path), model, inputs);
  // The comparison can tell the two inputs apart.
  expect(() => expectClose(first.slice(0, first.length / 2), first.slice(first.length / 2), 1e-3)).toThrow();

  const masks = channelsOf(model.graph).groups.map(({ size }) =>
    range(Math.ceil(size / 2)).map((gate) => 2 * gate),
  );
  const half = derive(model.graph, model.weights, {}, masks);
  expect(countParameters(half.graph)).toBeLessThan(0.9 * countParameters(model.graph));
  const outputs = await inOnnxRuntime(exportOnnx(half), half.graph, inputs);
  inTfjs(half, inputs).forEach(({ values }, index) => expectClose(outputs[index], values));
  return model;
}

let pathOf;

test.for(NAMES)(
  "torchvision's %s is imported faithfully, and runs with half its channels",
  async (name, { skip }) => {
    pathOf ??= torchvisionModels(NAMES, skip);
    const { graph, notes } = await expectImportable(pathOf(name));
    expect(notes).toEqual([]);
    if (name.endsWith('unfolded')) expect(graph.nodes.map(({ op }) => op)).toContain('BatchNormalization');
    // ShuffleNet's reshapes and its mean are written in another form, and DenseNet's idle nodes not at all.
    const keysOf = (kernels) =>
      kernels.map(({ key }) => key).filter((key) => !/^(shuffle|dense)/.test(name) || key.startsWith('Conv'));
    expect(keysOf(kernelsOf(graph))).toEqual(keysOf(kernelsOf(await inspection.value.network(pathOf(name)))));
  },
);

test.for([
  ['mnist/mnist.onnx'],
  ['pytorch/cifar-resnet.onnx'],
  ['pytorch/fashion-mbconv.onnx'],
  ['yunet/yunet_n_dynamic.onnx', '1x3x64x96'],
])('so is %s', async ([name, shape], { skip }) => {
  const { notes } = await expectImportable(join(need('../shared/models', skip), name), shape && [shape]);
  expect(notes).toEqual([]);
});
