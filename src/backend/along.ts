/** A matrix times every line of a tensor along one axis. The built-in backend does it without a transpose. */
import * as tf from '@tensorflow/tfjs';
import { clamp, product } from '../support/numbers.js';
import { activeBuiltin, VALUE_COST, type BuiltinBackend } from './builtin/backend.js';
import { MOST_PARTS } from './kernels/matmul.js';
import { tensorOf } from './normalise.js';

const KERNEL = 'MatMulAlong';
/** The kernels read the matrix by columns, which is slow once it leaves the cache. */
const LARGEST_MATRIX = 2 ** 15;
/** With fewer values after the axis, most lanes of the kernels would idle. */
const NARROWEST = 4;
/** The values of one part of the matrix's gradient, so that they stay in the second-level cache. */
const PART_VALUES = 2 ** 15;

function around({ shape }: tf.TensorInfo, axis: number): { outer: number; inner: number } {
  return { outer: product(shape.slice(0, axis)), inner: product(shape.slice(axis + 1)) };
}

function byRows(x: tf.Tensor, axis: number, matrix: tf.Tensor): tf.Tensor {
  const [{ outer, inner }, [length, count]] = [around(x, axis), matrix.shape];
  const swapped = (y: tf.Tensor, rows: number): tf.Tensor =>
    inner === 1 ? y : tf.transpose(tf.reshape(y, [outer, rows, -1]), [0, 2, 1]);
  const result = tf.matMul(tf.reshape(swapped(x, length), [-1, length]), matrix);
  return tf.reshape(swapped(result, inner), x.shape.with(axis, count));
}

function apply(
  backend: BuiltinBackend,
  x: tf.TensorInfo,
  axis: number,
  matrix: tf.TensorInfo,
): tf.TensorInfo {
  const [{ outer, inner }, [length, count]] = [around(x, axis), matrix.shape];
  const { info, address } = backend.output(x.shape.with(axis, count));
  const args = [backend.addressOf(matrix), backend.addressOf(x), address, length, count, inner, 0, 1, count];
  backend.pool.run('along', outer * Math.ceil(count / 4), 4 * length * inner, args);
  return info;
}

function matrixGradient(backend: BuiltinBackend, x: tf.Tensor, axis: number, dy: tf.Tensor): tf.Tensor {
  const [{ outer, inner }, length, count] = [around(x, axis), x.shape[axis], dy.shape[axis]];
  const wanted = clamp(Math.ceil((x.size + dy.size) / PART_VALUES), 1, Math.min(outer, 8 * MOST_PARTS));
  const partOuter = Math.ceil(outer / wanted);
  const [parts, size] = [Math.ceil(outer / partOuter), length * count];
  const { info, address } = backend.output([length, count]);
  backend.withScratch(parts * size, (sums) => {
    const args = [backend.addressOf(x), backend.addressOf(dy), sums, outer, length, count, inner, partOuter];
    backend.pool.run('alongGradient', parts * Math.ceil(length / 2), 2 * partOuter * count * inner, args);
    backend.pool.run('sumParts', length, parts * count * VALUE_COST, [
      sums,
      address,
      parts,
      size,
      count,
      count,
    ]);
  });
  return tensorOf(info);
}

/** A kernel of its own, since tfjs then computes only those of its two gradients that are asked for. */
tf.registerGradient({
  kernelName: KERNEL,
  inputsToSave: ['x', 'matrix'],
  gradFunc(dy, [x, matrix], attrs) {
    const [gradient, axis] = [dy as tf.Tensor, attrs.axis as number];
    return {
      x: () => matMulAlong(gradient, axis, tf.transpose(matrix)),
      matrix: () => matrixGradient(activeBuiltin()!, x, axis, gradient),
    };
  },
});

export function registerAlong(backendName: string, backend: BuiltinBackend): void {
  const kernelFunc: tf.KernelFunc = ({ inputs, attrs }) =>
    apply(backend, inputs.x!, attrs!.axis as number, inputs.matrix!);
  tf.registerKernel({ kernelName: KERNEL, backendName, kernelFunc });
}

/** `matrix` is [in, out], and `axis` counts as tfjs does. Differentiable in both. */
export function matMulAlong(x: tf.Tensor, axis: number, matrix: tf.Tensor): tf.Tensor {
  if (!activeBuiltin() || around(x, axis).inner < NARROWEST || matrix.size > LARGEST_MATRIX)
    return byRows(x, axis, matrix);
  return tf.engine().runKernel<tf.Tensor>(KERNEL, { x, matrix }, { axis });
}
