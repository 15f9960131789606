/** On the built-in backend, no large tensor of a training step is computed in JavaScript. */
import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { gradientsOf } from '../../src/backend/gradients.js';
import * as ops from '../../src/backend/ops.js';
import { selectBackend } from '../../src/backend/select.js';
import { product } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { CASES, CURVES } from '../helpers/op-cases.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

const sliding = (stride, pad, group = 1) => ({
  strides: [stride, stride],
  pads: Array(4).fill(pad),
  dilations: [1, 1],
  group,
});

const STEPS = [
  ...CASES,
  ...CURVES.map(({ curve, alpha }) => ({
    name: curve,
    shapes: [[9]],
    run: (x) => ops.activate(x, curve, { alpha }),
  })),
  {
    name: "a ResNet's stem and a wide convolution",
    shapes: [[2, 16, 16, 3], [7, 7, 3, 128], [128], [3, 3, 128, 128]],
    run(x, stem, vector, wide) {
      const norm = { epsilon: 1e-5, bounds: [0, Infinity] };
      const y = ops.batchNormTraining(ops.convolve(x, stem, sliding(2, 3)), vector, vector, norm);
      const pooled = ops.maxPool(y, { ...sliding(2, 1), kernel_shape: [3, 3] });
      return ops.convolve(ops.convolve(pooled, wide, sliding(1, 1)), wide, sliding(2, 1));
    },
  },
  {
    name: "ConvNeXt's stem and its depthwise convolution",
    shapes: [
      [2, 16, 16, 3],
      [4, 4, 3, 8],
      [7, 7, 1, 8],
    ],
    run: (x, stem, taps) => ops.convolve(ops.convolve(x, stem, sliding(4, 0)), taps, sliding(1, 3, 8)),
  },
  {
    name: 'moves of rank 6',
    shapes: [[2, 3, 2, 5, 3, 4]],
    run(x) {
      const moved = tf.pad(tf.transpose(x, [0, 3, 1, 5, 2, 4]), Array(6).fill([1, 0]));
      return tf.slice(tf.concat([moved, moved], 4), Array(6).fill(1));
    },
  },
];

test.each(STEPS)('$name', ({ shapes, run }) => {
  tf.tidy(() => {
    const inputs = shapes.map((shape) => tf.ones(shape));
    const [write, output] = [vi.spyOn(tf.backend(), 'write'), run(...inputs)];
    onTestFinished(() => write.mockRestore());
    // What the forward pass may make in JavaScript is its own constants: a mask, or a condition.
    const constants = write.mock.calls.map(([, shape]) => shape).filter((shape) => product(shape) > 1);
    expect(constants.every((shape) => product(shape) <= Math.max(2, output.shape.at(-1)))).toBe(true);
    write.mockClear();
    gradientsOf(() => tf.mean(run(...inputs)), inputs);
    expect(write.mock.calls.map(([, shape]) => shape).filter((shape) => product(shape) > 1)).toEqual(
      constants,
    );
  });
});
