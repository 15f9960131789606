/** What reaches every kernel of the built-in backend. tfjs's own CPU backend is the reference. */
import * as tf from '@tensorflow/tfjs';
import {
  activate,
  adamUpdate,
  affine,
  attention,
  averagePool,
  batchNormStored,
  batchNormTraining,
  clip,
  convolve,
  crossEntropy,
  dense,
  matMulAlong,
  layerNorm,
  maxPool,
  softmax,
  multiply,
  resample,
  sgdUpdate,
  UNBOUNDED,
} from '../../src/backend/ops.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

/** A function of tensors with the given shapes. It is differentiated by each of them, unless it has no gradient. */
export const cases = [];
const add = (name, shapes, run, differentiable = true) => cases.push({ name, shapes, run, differentiable });

for (const [m, k, n] of [
  [1, 1, 1],
  [5, 3, 7],
  [13, 17, 9],
  [4, 8, 16],
  [1031, 5, 11],
  [3, 70, 37],
  [259, 131, 133],
  [5, 2051, 75],
  [3, 136, 1000],
]) {
  add(
    `matMul ${m}x${k}x${n}`,
    [
      [m, k],
      [k, n],
    ],
    (a, b) => tf.matMul(a, b),
  );
}
add(
  'matMul, A transposed',
  [
    [7, 5],
    [7, 9],
  ],
  (a, b) => tf.matMul(a, b, true, false),
);
add(
  'matMul, B transposed',
  [
    [5, 7],
    [9, 7],
  ],
  (a, b) => tf.matMul(a, b, false, true),
);
add(
  'matMul, both transposed',
  [
    [7, 5],
    [9, 7],
  ],
  (a, b) => tf.matMul(a, b, true, true),
);
add(
  'matMul, batched',
  [
    [3, 5, 7],
    [3, 7, 2],
  ],
  (a, b) => tf.matMul(a, b),
);

for (const [a, b, transposeA, transposeB] of [
  [[17, 5, 7], [17, 7, 9], false, false],
  [[17, 7, 2], [17, 7, 16], true, false],
  [[4, 5, 6, 2], [4, 5, 3, 2], false, true],
]) {
  add(`many small products of ${a} and ${b}`, [a, b], (x, y) => tf.matMul(x, y, transposeA, transposeB));
}

const random = new Random('windows');
const upTo = (most) => 1 + random.below(most);
for (let index = 0; index < 24; index++) {
  const kernel = index < 4 ? [1, 1] : [upTo(7), upTo(7)];
  const strides = index < 2 ? [1, 1] : [upTo(3), upTo(3)];
  const pads = [0, 1, 0, 1].map((axis) => random.below(kernel[axis]));
  const x = [
    [1, 3, 5, 19][index % 4],
    kernel[0] + random.below(5),
    kernel[1] + random.below(5),
    [1, 3, 7, 13, 27][index % 5],
  ];
  const label = JSON.stringify({ x, kernel, strides, pads });
  const window = { strides, pads, dilations: [1, 1] };
  add(`convolution ${label}`, [x, [...kernel, x[3], upTo(11)]], (a, w) =>
    convolve(a, w, { ...window, group: 1 }),
  );
  add(`depthwise ${label}`, [x, [...kernel, 1, x[3]]], (a, w) => convolve(a, w, { ...window, group: x[3] }));
  add(`max pool ${label}`, [x], (a) => maxPool(a, { kernel_shape: kernel, strides, pads }));
  add(`average pool ${label}`, [x], (a) => averagePool(a, { kernel_shape: kernel, strides, pads }));
}
for (const stride of [1, 2]) {
  add(
    `conv2d, same, stride ${stride}`,
    [
      [2, 6, 7, 3],
      [3, 2, 3, 5],
    ],
    (x, w) => tf.conv2d(x, w, stride, 'same'),
  );
  add(
    `depthwiseConv2d, same, stride ${stride}`,
    [
      [5, 6, 7, 9],
      [5, 4, 9, 1],
    ],
    (x, w) => tf.depthwiseConv2d(x, w, stride, 'same'),
  );
  add(`maxPool, same, stride ${stride}`, [[2, 6, 7, 5]], (x) => tf.maxPool(x, 3, stride, 'same'));
  add(`avgPool, same, stride ${stride}`, [[2, 6, 7, 5]], (x) => tf.avgPool(x, 3, stride, 'same'));
}
add(
  'a kernel larger than its map',
  [
    [5, 2, 3, 9],
    [7, 7, 1, 9],
  ],
  (x, w) => convolve(x, w, { strides: [2, 1], pads: [3, 3, 3, 3], dilations: [1, 1], group: 9 }),
);
add(
  'depthwise with a multiplier',
  [
    [2, 5, 5, 3],
    [3, 3, 3, 2],
  ],
  (x, w) => tf.depthwiseConv2d(x, w, 1, 'same'),
);
add(
  'depthwise on a map of several bands',
  [
    [1, 13, 90, 40],
    [3, 3, 1, 40],
  ],
  (x, w) => convolve(x, w, { strides: [1, 1], pads: [1, 1, 1, 1], dilations: [1, 1], group: 40 }),
);
for (const pads of [
  [1, 1, 1, 1],
  [0, 1, 2, 0],
  [3, 0, 0, 2],
]) {
  add(
    `convolution at stride 1, padded by ${pads}`,
    [
      [3, 6, 7, 5],
      [3, 2, 5, 9],
    ],
    (x, w) => convolve(x, w, { strides: [1, 1], pads, dilations: [1, 1], group: 1 }),
  );
}
add(
  'a wide convolution',
  [
    [2, 12, 11, 16],
    [3, 3, 16, 130],
  ],
  (x, w) => convolve(x, w, { strides: [1, 1], pads: [1, 1, 1, 1], dilations: [1, 1], group: 1 }),
);
add(
  'a convolution whose flipped filter is cut into blocks',
  [
    [1, 3, 2, 70],
    [3, 3, 70, 230],
  ],
  (x, w) => convolve(x, w, { strides: [1, 1], pads: [1, 1, 1, 1], dilations: [1, 1], group: 1 }),
);
// Winograd's tiles: with the filter's spectrum or the images', in one chunk of channels or several, and in parts.
for (const [x, outputs, pads] of [
  [[3, 11, 7, 12], 13, [1, 1, 1, 1]],
  [[1, 9, 10, 17], 29, [0, 0, 0, 0]],
  [[1, 4, 5, 13], 12, [3, 2, 2, 3]],
  [[1, 4, 4, 131], 67, [1, 1, 1, 1]],
  [[7, 16, 16, 66], 12, [1, 1, 1, 1]],
  [[5, 32, 32, 12], 12, [1, 1, 1, 1]],
]) {
  add(`a 3x3 convolution of ${x} to ${outputs}, padded by ${pads}`, [x, [3, 3, x[3], outputs]], (a, w) =>
    convolve(a, w, { strides: [1, 1], pads, dilations: [1, 1], group: 1 }),
  );
}
for (const size of [3, 5, 7]) {
  for (const [stride, pad] of [
    [1, size >> 1],
    [2, size >> 1],
    [2, (size >> 1) - 1],
  ]) {
    add(
      `depthwise ${size}x${size} at stride ${stride}, padded by ${pad}`,
      [
        [2, 8, 19, 19],
        [size, size, 1, 19],
      ],
      (x, w) =>
        convolve(x, w, { strides: [stride, stride], pads: Array(4).fill(pad), dilations: [1, 1], group: 19 }),
    );
  }
}
add(
  'a strided convolution over long patches',
  [
    [2, 5, 6, 270],
    [3, 3, 270, 5],
  ],
  (x, w) => convolve(x, w, { strides: [2, 2], pads: [1, 1, 1, 1], dilations: [1, 1], group: 1 }),
);
for (const bias of [undefined, [2, 1, 1, 37], [1, 3, 101, 1], [3, 101, 37]]) {
  add(
    `attention with a bias of ${bias}`,
    [[2, 101, 3 * 20], [2, 37, 3 * 20], [2, 37, 3 * 5], ...(bias ? [bias] : [])],
    (q, k, v, added) => attention(q, k, v, { heads: 3, scale: 0.7, bias: added }),
  );
}
for (const activation of [
  { bounds: [0, 0.5] },
  { hasBias: true },
  { hasBias: true, bounds: [0, Infinity] },
]) {
  const label = JSON.stringify(activation);
  const [biasOf, finish] = [
    (n) => (activation.hasBias ? [[n]] : []),
    (offset) => ({ ...activation, offset }),
  ];
  add(`a dense layer with ${label}`, [[3, 5, 800], [800, 71], ...biasOf(71)], (x, w, b) =>
    dense(tf.mul(x, 0.1), w, finish(b)),
  );
  for (const [group, stride] of [
    [1, 1],
    [1, 2],
    [2, 1],
    [14, 1],
  ]) {
    const window = { strides: [stride, stride], pads: [1, 1, 1, 1], dilations: [1, 1], group };
    add(
      `a convolution of ${group} groups at stride ${stride} with ${label}`,
      [[2, 7, 8, 14], [3, 3, 14 / group, 14], ...biasOf(14)],
      (x, w, b) => convolve(x, w, window, finish(b)),
    );
  }
}
for (const [classes, smoothing] of [
  [2, 0],
  [37, 0.1],
]) {
  add(`cross-entropy of ${classes} classes`, [[2, 2, classes]], (x) =>
    crossEntropy(tf.mul(x, 9), Int32Array.of(1, -1, 0, classes - 1), smoothing),
  );
}
add('a large transpose', [[2, 37, 41]], (x) => tf.transpose(x, [0, 2, 1]));
for (const axes of [[2], [1]]) add(`max over ${axes}`, [[3, 19, 37]], (x) => tf.max(x, axes), false);
for (const op of ['abs', 'exp', 'neg', 'square', 'softmax', 'logSoftmax'])
  add(op, [[3, 5, 7]], (x) => tf[op](tf.mul(x, 5)));
for (const op of ['log', 'reciprocal', 'sqrt']) add(op, [[3, 5, 7]], (x) => tf[op](tf.add(x, 1.5)));
add('tile', [[3, 1, 5]], (x) => tf.tile(x, [2, 3, 2]));
add('constants', [[3, 5]], (x) => tf.concat([tf.onesLike(x), tf.zerosLike(x), tf.fill([2, 5], 7)]), false);
add('layer norm', [[3, 5, 7], [7]], (x, scale) =>
  layerNorm(x, scale, undefined, { epsilon: 0.1, centred: true }),
);
add('the softmax of an engine', [[3, 5, 7]], softmax);
add('moves of rank 6', [[2, 3, 2, 5, 3, 4]], (x) => {
  const moved = tf.pad(tf.transpose(x, [0, 3, 1, 5, 2, 4]), Array(6).fill([1, 2]));
  return tf.slice(tf.concat([moved, moved], 4), [1, 0, 2, 1, 3, 1], [2, 5, 3, 4, 6, 3]);
});
add('max pool with ties', [[2, 5, 5, 3]], (x) => tf.maxPool(tf.relu(x), 3, 1, 'valid'));

const BROADCASTS = [
  [
    [5, 7],
    [5, 7],
  ],
  [[3, 5, 7], [7]],
  [
    [3, 1, 1, 5],
    [3, 2, 7, 5],
  ],
  [[], [9]],
  [
    [3, 1],
    [1, 5],
  ],
  [[9001], [9001]],
  [
    [2, 1, 3, 1],
    [1, 5, 1, 7],
  ],
];
for (const shapes of BROADCASTS) {
  for (const op of ['add', 'sub', 'mul'])
    add(`${op} ${JSON.stringify(shapes)}`, shapes, (a, b) => tf[op](a, b));
  add(`div ${JSON.stringify(shapes)}`, shapes, (a, b) => tf.div(a, tf.add(b, 3)));
}
for (const axes of [undefined, [0], [3], [1, 2], [0, 1, 2], [0, 2], [0, 1, 3], [-1]]) {
  add(`sum over ${axes}`, [[3, 19, 17, 7]], (x) => tf.sum(x, axes));
  add(`mean over ${axes}`, [[3, 19, 17, 7]], (x) => tf.mean(x, axes, true));
}
add('pad', [[2, 3, 5, 7]], (x) =>
  tf.pad(
    x,
    [
      [0, 1],
      [2, 0],
      [1, 3],
      [1, 1],
    ],
    -2,
  ),
);
add('slice', [[3, 5, 7, 9]], (x) => tf.slice(x, [1, 0, 2, 3], [2, -1, 3, 5]));
add('slice of rank 5', [[3, 2, 2, 3, 5]], (x) => tf.slice(x, [1], [1]));
add('split and concat', [[3, 10]], (x) => tf.concat(tf.split(x, [3, 7], 1).reverse(), 1));
for (const order of [
  [0, 3, 1, 2],
  [3, 2, 1, 0],
  [1, 0, 2, 3],
]) {
  add(`transpose ${order}`, [[2, 3, 5, 7]], (x) => tf.transpose(x, order));
}

for (const order of [
  [0, 2, 1, 3, 4],
  [4, 3, 2, 1, 0],
]) {
  add(`transpose ${order}`, [[2, 3, 5, 7, 2]], (x) => tf.transpose(x, order));
}
add(
  'concat of single values and long rows',
  [
    [3, 1],
    [3, 5000],
  ],
  (a, b) => tf.concat([a, b, a], 1),
);
add(
  'several filters for each channel',
  [
    [2, 5, 5, 3],
    [3, 3, 1, 6],
  ],
  (x, w) => convolve(x, w, { strides: [1, 1], pads: [1, 1, 1, 1], dilations: [1, 1], group: 3 }),
);
for (const axis of [1, 2]) {
  add(`resample along ${axis}`, [[3, 5, 7]], (x) =>
    resample(x, axis, [
      [[4, 1]],
      [
        [0, 0.25],
        [1, 0.75],
      ],
      [[1, 1]],
    ]),
  );
}
for (const [shape, axis, count] of [
  [[2, 5, 3, 7], 1, 6],
  [[2, 5, 3, 7], 2, 1],
  [[3, 9, 16], 1, 8],
  [[3, 1, 9], 1, 5],
  [[3, 4, 6, 1], 2, 5],
  [[3, 6, 2], 1, 5],
  [[70, 17, 21], 1, 11],
]) {
  add(`a matrix along axis ${axis} of ${shape}`, [shape, [shape[axis], count]], (x, matrix) =>
    matMulAlong(x, axis, matrix),
  );
}
for (const curve of ['sigmoid', 'hardSigmoid', 'hardSwish', 'leakyRelu', 'tanh', 'erf']) {
  for (const reach of [5, 200])
    add(`${curve} up to ${reach}`, [[3, 5, 7]], (x) => activate(tf.mul(x, reach), curve));
}
for (const gains of [
  [3, 1, 1, 7],
  [1, 1, 1, 7],
  [3, 9, 5, 1],
]) {
  add(`multiply by ${gains}`, [gains, [3, 9, 5, 7]], multiply);
}

for (const bounds of [UNBOUNDED, [0, Infinity], [0, 6], [-0.5, 0.25]]) {
  add(`clip to ${bounds}`, [[3, 5, 7]], (x) => clip(tf.mul(x, 9), bounds));
  for (const shape of [
    [5, 1],
    [7, 3],
    [3, 5, 7, 9],
    [11, 13, 9, 6],
  ]) {
    const channels = [shape.at(-1)];
    add(`a bias on ${shape}, clipped to ${bounds}`, [shape, channels], (x, offset) =>
      affine(tf.mul(x, 9), { offset, bounds, isSpent: true }),
    );
    add(
      `a gain and an offset on ${shape}, clipped to ${bounds}`,
      [shape, channels, channels],
      (x, gain, offset) => affine(tf.mul(x, 9), { gain, offset, bounds }),
    );
    add(`batch norm of ${shape}, clipped to ${bounds}`, [shape, channels, channels], (x, scale, offset) =>
      batchNormTraining(tf.add(x, 5), tf.mul(scale, 5), offset, { epsilon: 1e-5, bounds }),
    );
    add(
      `stored batch norm of ${shape}, clipped to ${bounds}`,
      [shape, channels, channels, channels, channels],
      (x, scale, offset, mean, spread) =>
        batchNormStored(tf.mul(x, 9), [scale, offset, mean, tf.add(spread, 2)], 1e-5, bounds),
    );
  }
}

function afterThreeUpdates(update) {
  return (start, ...gradients) => {
    const [weight, ...slots] = [start.mul(1), tf.zerosLike(start), tf.zerosLike(start)].map((x) =>
      tf.variable(x),
    );
    gradients.forEach((gradient, index) =>
      update(weight, gradient, slots, { rate: 0.1, momentum: 0.9, decay: 0.05, step: index + 1 }),
    );
    const result = tf.concat([weight, ...slots]);
    tf.dispose([weight, ...slots]);
    return result;
  };
}
add('SGD', Array(4).fill([7, 13]), afterThreeUpdates(sgdUpdate), false);
add('Adam', Array(4).fill([7, 13]), afterThreeUpdates(adamUpdate), false);

export async function evaluate(backend, { name, shapes, run, differentiable }) {
  await tf.setBackend(backend);
  // A kernel that leaves part of its output unwritten, or lets padding lanes leak, then shows NaN.
  const builtin = tf.backend();
  builtin.withScratch?.(2 ** 19, (address) => builtin.heap.floats(address, 2 ** 19).fill(NaN));
  const values = new Random(name);
  const fresh = (shape) => tf.tensor(values.floats(product(shape), -1, 1), shape);
  return tf.tidy(() => {
    const inputs = shapes.map(fresh);
    const output = run(...inputs);
    const gradients = differentiable ? tf.grads(run)(inputs, fresh(output.shape)) : [];
    return [output, ...gradients].map((tensor) => ({ shape: tensor.shape, values: tensor.dataSync() }));
  });
}
