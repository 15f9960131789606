/** Whole transformers as exporters spell them, and a decoder of images. They share no code with `--space common`. */
import { floatTensor } from '../../src/onnx/proto.js';
import { range } from '../../src/support/numbers.js';
import { floats, input, ints, modelFile, node } from './onnx-models.js';

/** `batch` may be the name of a free dimension. With `hidesShapes`, a reshape takes its sizes from an input. */
export function encoderFile({ length, width, heads, isPreNorm = false, batch = 1, hidesShapes = false }) {
  const [size, rows] = [width / heads, typeof batch === 'number' ? batch : 0];
  const scalars = { root: Math.SQRT2, one: 1, half: 0.5, scale: size ** -0.25 };
  const weights = {
    ...Object.fromEntries(Object.entries(scalars).map(([name, value]) => [name, floatTensor([], [value])])),
    split: ints([rows, length, heads, size]),
    ...(!hidesShapes && { join: ints([rows, length, width]) }),
  };
  const nodes = [];
  function op(text, attributes) {
    nodes.push(node(`${text} > v${nodes.length}`, attributes));
    return `v${nodes.length - 1}`;
  }
  function stored(...shape) {
    const name = `w${Object.keys(weights).length}`;
    weights[name] = floats(...shape);
    return name;
  }
  const linear = (x, from, to) => op(`Add ${op(`MatMul ${x} ${stored(from, to)}`)} ${stored(to)}`);
  const norm = (x) => op(`LayerNormalization ${x} ${stored(width)} ${stored(width)}`, { axis: -1 });
  const headsOf = (x, perm) => op(`Transpose ${op(`Reshape ${linear(x, width, width)} split`)}`, { perm });
  function attention(x) {
    const [q, k] = [
      [0, 2, 1, 3],
      [0, 2, 3, 1],
    ].map((perm) => op(`Mul ${headsOf(x, perm)} scale`));
    const shares = op(`Softmax ${op(`Add ${op(`MatMul ${q} ${k}`)} bias`)}`, { axis: -1 });
    const mixed = op(`Transpose ${op(`MatMul ${shares} ${headsOf(x, [0, 2, 1, 3])}`)}`, {
      perm: [0, 2, 1, 3],
    });
    return linear(op(`Reshape ${mixed} join`), width, width);
  }
  function feedForward(x) {
    const wide = linear(x, width, 4 * width);
    const step = op(`Add ${op(`Erf ${op(`Div ${wide} root`)}`)} one`);
    return linear(op(`Mul ${op(`Mul ${wide} ${step}`)} half`), 4 * width, width);
  }
  if (hidesShapes) nodes.push(node('Shape x > sizes'), node('Abs sizes > join'));
  const last = range(2)
    .flatMap(() => [attention, feedForward])
    .reduce(
      (x, part) => (isPreNorm ? op(`Add ${part(norm(x))} ${x}`) : norm(op(`Add ${part(x)} ${x}`))),
      'x',
    );
  nodes.push(node(`ReduceMean ${last} > y`, { axes: [1] }));
  const inputs = [input('x', [batch, length, width]), input('bias', [batch, 1, 1, length])];
  return modelFile({ nodes, inputs, weights, opset: 17 });
}

export function decoderFile({ channels, side }) {
  const half = channels / 2;
  return modelFile({
    nodes: [
      node('ConvTranspose x filter > a', { strides: [2, 2] }),
      node('Relu a > b'),
      node('InstanceNormalization b scale scale > c'),
      node('Resize c _ twice > d', { mode: 'linear' }),
      node('ReduceMax d > y', { axes: [2, 3] }),
    ],
    inputs: [input('x', [1, channels, side, side])],
    weights: {
      filter: floats(channels, half, 2, 2),
      scale: floats(half),
      twice: floatTensor([4], [1, 1, 2, 2]),
    },
    opset: 17,
  });
}
