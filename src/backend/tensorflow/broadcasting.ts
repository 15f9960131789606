/** TensorFlow refuses to broadcast over more than five runs of axes, and ONNX has no such limit. */
import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import type { Binding } from './binding.js';

const MOST_RUNS = 5;
const BINARY_KERNELS = [
  tf.Add,
  tf.Sub,
  tf.Multiply,
  tf.RealDiv,
  tf.Maximum,
  tf.Minimum,
  tf.Greater,
  tf.GreaterEqual,
];

const atRank = (shape: number[], rank: number): number[] => [
  ...Array<number>(rank - shape.length).fill(1),
  ...shape,
];

/** Neighbouring axes count as one where the same operand is the longer, or neither is. */
function runsOf(a: number[], b: number[], rank: number): number {
  const [left, right] = [atRank(a, rank), atRank(b, rank)];
  const kinds = left.flatMap((size, axis) => (size * right[axis] === 1 ? [] : Math.sign(size - right[axis])));
  return kinds.filter((kind, at) => kind !== kinds[at - 1]).length;
}

function expanded(binding: Binding, x: tf.Tensor, shape: number[]): tf.Tensor {
  const tiled = atRank(x.shape, shape.length).reduce((y, size, axis) => {
    if (size === shape[axis]) return y;
    const outer = product(shape.slice(0, axis));
    return binding.run('Tile', [binding.reshape(y, [outer, y.size / outer]), [1, shape[axis]]]);
  }, x);
  return binding.reshape(tiled, shape);
}

/** Makes the kernels of that backend expand such operands first. */
export function widenBroadcasting(binding: Binding, backendName: string): void {
  for (const name of BINARY_KERNELS) {
    const config = tf.getKernel(name, backendName);
    const kernelFunc: tf.KernelFunc = (call) => {
      const { a, b } = call.inputs as Record<'a' | 'b', tf.Tensor>;
      const rank = Math.max(a.shape.length, b.shape.length);
      if (rank <= MOST_RUNS || runsOf(a.shape, b.shape, rank) <= MOST_RUNS) return config.kernelFunc(call);
      const shape = tf.backend_util.assertAndGetBroadcastShape(a.shape, b.shape);
      return tf.tidy(() => {
        const inputs = { a: expanded(binding, a, shape), b: expanded(binding, b, shape) };
        return config.kernelFunc({ ...call, inputs }) as tf.Tensor;
      });
    };
    tf.unregisterKernel(name, backendName);
    tf.registerKernel({ ...config, kernelFunc });
  }
}
