import * as tf from '@tensorflow/tfjs';
import { describe, expect, test, vi } from 'vitest';
import { writeArchitecture } from '../../src/graph/architecture.js';
import { InputError, search, train } from '../../src/index.js';
import { expectClose } from '../helpers/compare.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';
import { kernelsUsed, TENSORFLOW, loadTensorflow } from '../helpers/tensorflow.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

/** `require` on a machine that has these packages. Each maps to what loading it does. */
function machineWith(packages) {
  const find = (name) => {
    if (name === 'node:util') return () => ({});
    if (name in packages) return packages[name];
    throw new Error(`Cannot find module '${name}'`);
  };
  return Object.assign((name) => find(name)(), { resolve: (name) => find(name) && name });
}

vi.mock('../../src/backend/select.js', async (original) => {
  const { selectBackend } = await original();
  const withTfjsNode = () => machineWith({ '@tensorflow/tfjs-node': loadTensorflow });
  return {
    selectBackend: (options, onProgress, require = withTfjsNode()) =>
      selectBackend(options, onProgress, require),
  };
});
const { selectBackend } = await import('../../src/backend/select.js');

describe('choosing a backend', () => {
  const noCuda = () => {
    throw new Error('libcudart.so.11.0: cannot open shared object file');
  };

  test.each([
    [
      { '@tensorflow/tfjs-node-gpu': loadTensorflow, '@tensorflow/tfjs-node': loadTensorflow },
      /^tfjs-node-gpu$/,
      0,
    ],
    [{ '@tensorflow/tfjs-node-gpu': noCuda, '@tensorflow/tfjs-node': loadTensorflow }, /^tfjs-node$/, 1],
    [{ '@tensorflow/tfjs-node-gpu': noCuda }, /^builtin/, 1],
    [{}, /^builtin/, 0],
  ])(
    'auto takes the first that loads, and warns of those that do not (%#)',
    async (packages, expected, warnings) => {
      const onProgress = vi.fn();
      expect(await selectBackend({ backend: 'auto' }, onProgress, machineWith(packages))).toMatch(expected);
      expect(onProgress.mock.calls).toEqual(
        Array(warnings).fill([{ type: 'warning', message: expect.stringContaining('libcudart') }]),
      );
    },
  );

  test.each([
    [{}, /npm install @tensorflow\/tfjs-node-gpu/],
    [{ '@tensorflow/tfjs-node-gpu': noCuda }, /does not load: libcudart/],
  ])('one that was asked for by name is never replaced (%#)', async (packages, message) => {
    const selection = selectBackend({ backend: 'tfjs-node-gpu' }, vi.fn(), machineWith(packages));
    await expect(selection).rejects.toThrow(InputError);
    await expect(selection).rejects.toThrow(message);
  });
});

describe("on a backend with only tfjs-node's kernels and limits", () => {
  test('the limits are enforced', async () => {
    loadTensorflow();
    await tf.setBackend(TENSORFLOW);
    const [x, filter] = [tf.ones([1, 5, 5, 1]), tf.ones([3, 3, 1, 1])];
    expect(() => tf.grad((input) => tf.conv2d(input, filter, 1, 1))(x)).toThrow("only 'same' and 'valid'");
    expect(() => tf.maxPool(x, 3, 1, 1)).toThrow("only 'same' and 'valid'");
    expect(() => tf.depthwiseConv2d(x, filter, 1, 'same', 'NHWC', 2)).toThrow('no dilation');
    expect(() => tf.bitwiseAnd(tf.ones([1], 'int32'), tf.ones([1], 'int32'))).toThrow('not registered');
  });

  test.each([
    ['two', 'sgd'],
    ['all', 'adam'],
  ])('a whole search runs, with %s paths and %s', async (paths, optimizer) => {
    kernelsUsed.clear();
    const data = stripesFolder({ side: 4, train: 10, test: 2 });
    const options = {
      data,
      table: await stripesTableFile(4),
      paths,
      optimizer,
      searchEpochs: 1,
      warmup: 0.5,
      epochs: 1,
      batchSize: 4,
    };
    const result = await search({ ...options, out: scratch('run') });
    expect(result.backend).toBe('tfjs-node');
    expect(result.targets[0].met).toBe(true);
    expect(result.outputDifference).toBeLessThan(1e-4);
    expect([...kernelsUsed]).toEqual(
      expect.arrayContaining(['Conv2DBackpropFilter', 'DepthwiseConv2dNativeBackpropInput', 'Pack']),
    );
  });

  test('training with dilation, groups and padded pooling follows the built-in backend', async () => {
    const architecture = scratch('architecture.json');
    writeArchitecture(architecture, { choices: {}, graph: awkwardNetwork() });
    const options = {
      architecture,
      data: stripesFolder(),
      profile: hastyProfile(),
      epochs: 2,
      batchSize: 48,
      learningRate: 0.02,
    };
    const tensorflow = await train({ ...options, backend: 'tfjs-node', out: scratch('run') });
    const builtin = await train({ ...options, backend: 'builtin', out: scratch('run') });
    expectClose(
      tensorflow.history.map(({ loss }) => loss),
      builtin.history.map(({ loss }) => loss),
    );
    expect(tensorflow.history[1].loss).toBeLessThan(tensorflow.history[0].loss);
  });
});
