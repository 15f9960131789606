/** A small transformer with outliers, and what ONNX Runtime makes of a model. */
import { readFileSync } from 'node:fs';
import ort from 'onnxruntime-node';
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { scratch } from './files.js';
import { input, modelBytes, node } from './onnx-models.js';

export const [TOKENS, WIDTH] = [6, 32];

const drawn = (name: string, ...shape: number[]) => new Random(name).floats(product(shape), -0.3, 0.3);
const matrix = (name: string, rows: number, columns: number) =>
  floatTensor([rows, columns], drawn(name, rows, columns));

/** One channel of the norm's result, and one of the hidden layer, are `outlier` times as large, and weigh that much less. */
export function block(outlier = 1) {
  const inflated = (size: number) => range(size).map((at) => (at === 3 ? outlier : 1));
  const deflated = (name: string, rows: number, columns: number) =>
    floatTensor(
      [rows, columns],
      drawn(name, rows, columns).map((x, at) => x / inflated(rows)[Math.floor(at / columns)]),
    );
  return modelBytes({
    opset: 17,
    inputs: [input('x', ['batch', TOKENS, WIDTH])],
    outputs: [input('y', ['batch', TOKENS, WIDTH])],
    nodes: [
      'LayerNormalization x gamma beta > normed',
      'MatMul normed w1 > up',
      'Add b1 up > biased',
      'Tanh biased > gated',
      'Mul gated gains > hidden',
      'Abs hidden > positive',
      'MatMul positive w2 > down',
      'Add down b2 > branch',
      'Add branch x > residual',
      'LayerNormalization residual ones beta > last',
      'MatMul last w3 > y',
    ].map((text) => node(text)),
    weights: {
      gamma: floatTensor([WIDTH], inflated(WIDTH)),
      gains: floatTensor([64], inflated(64)),
      ones: floatTensor([WIDTH], range(WIDTH).fill(1)),
      beta: floatTensor([WIDTH], drawn('beta', WIDTH)),
      w1: deflated('w1', WIDTH, 64),
      b1: floatTensor([64], drawn('b1', 64)),
      w2: deflated('w2', 64, WIDTH),
      b2: floatTensor([WIDTH], drawn('b2', WIDTH)),
      w3: matrix('w3', WIDTH, WIDTH),
    },
  });
}

export function tokens(seed: number, batch = 4) {
  return {
    x: { shape: [batch, TOKENS, WIDTH], values: new Random('x', seed).floats(batch * TOKENS * WIDTH, -1, 1) },
  };
}

/** The ops that the runtime really executes. */
export async function executedOps(source: string | Uint8Array): Promise<string[]> {
  const optimizedModelFilePath = scratch('optimised.onnx');
  const options = { optimizedModelFilePath, logSeverityLevel: 3, intraOpNumThreads: 1 };
  await (await ort.InferenceSession.create(source, options)).release();
  return onnx.ModelProto.decode(readFileSync(optimizedModelFilePath)).graph.node.map(({ opType }) => opType);
}

export async function outputOf(source: Uint8Array, feed): Promise<number[]> {
  const session = await ort.InferenceSession.create(source, { logSeverityLevel: 3, intraOpNumThreads: 1 });
  const [[name, { values, shape }]] = Object.entries(feed);
  const [{ data }] = Object.values(await session.run({ [name]: new ort.Tensor('float32', values, shape) }));
  await session.release();
  return [...data];
}

export function relativeError(actual: number[], expected: number[]): number {
  return Math.sqrt(sum(actual.map((x, i) => (x - expected[i]) ** 2)) / sum(expected.map((x) => x ** 2)));
}
