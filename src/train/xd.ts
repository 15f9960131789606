/**
 * An XD-operation in tfjs. A spectrum is [batch, 2, frequencies, channels], with the real parts first. Each K-matrix is
 * multiplied out once, and then applied like any other matrix.
 */
import * as tf from '@tensorflow/tfjs';
import { matMulAlong } from '../backend/ops.js';
import { columnsOf, twiddleGradient, type Butterflies } from '../graph/butterfly.js';
import type { OpNode } from '../graph/ir.js';
import { joined, twiddlesByAxis, xdPlan, type XdPlan } from '../graph/xd.js';
import { range } from '../support/numbers.js';

/** By tensor of twiddles, what it last gave. They stay the same while the operation is fixed. */
const lastProducts = new WeakMap<tf.Tensor, { key: string; twiddles: Buffer; columns: Float32Array }>();

function productsOf(axes: Butterflies[], source: tf.Tensor, values: Float32Array): Float32Array {
  const [key, twiddles] = [JSON.stringify(axes), Buffer.from(values.slice().buffer)];
  const last = lastProducts.get(source);
  if (last?.key === key && last.twiddles.equals(twiddles)) return last.columns;
  const columns = joined(twiddlesByAxis(axes, values).map((own, axis) => columnsOf(axes[axis], own)));
  lastProducts.set(source, { key, twiddles, columns });
  return columns;
}

/** Puts i · z after each z, whose two parts lie along `axis`. */
function withQuarterTurn(z: tf.Tensor, axis: number): tf.Tensor {
  return matMulAlong(z, axis, tf.tensor2d([1, 0, 0, 1, 0, 1, -1, 0], [2, 4]));
}

/** What `realMatrices` gives, with a gradient. */
function matricesOf(axes: Butterflies[], twiddles: tf.Tensor): tf.Tensor[] {
  const values = twiddles.dataSync<'float32'>();
  const sizes = axes.map(({ size, columns }) => 2 * size * columns.length);
  const all = tf.customGrad(() => ({
    value: tf.tensor1d(productsOf(axes, twiddles, values)),
    gradFunc(dy) {
      const byColumns = dy.dataSync<'float32'>();
      const gradients = twiddlesByAxis(axes, values).map((own, axis) =>
        twiddleGradient(axes[axis], own, byColumns.subarray(axis && sizes[0])),
      );
      return tf.tensor1d(joined(gradients));
    },
  }))(twiddles);
  return axes.map(({ size }, axis) => {
    const columns = tf.reshape(tf.slice(all, axis && sizes[0], sizes[axis]), [-1, 2, size]);
    return tf.reshape(axis === axes.length - 1 ? columns : withQuarterTurn(columns, 1), [-1, 2 * size]);
  });
}

/** From real values to a spectrum. */
function analysed(x: tf.Tensor, matrices: tf.Tensor[]): tf.Tensor {
  const [batch, channels] = [x.shape[0], x.shape.at(-1)!];
  let y = matMulAlong(x, matrices.length, matrices.at(-1)!);
  if (matrices.length === 2)
    y = matMulAlong(tf.reshape(y, [batch, matrices[0].shape[0], -1]), 1, matrices[0]);
  return tf.reshape(y, [batch, 2, -1, channels]);
}

/** The transpose of that, which keeps the real part. */
function synthesised(spectrum: tf.Tensor, matrices: tf.Tensor[]): tf.Tensor {
  const [batch, channels] = [spectrum.shape[0], spectrum.shape[3]!];
  const [last, first] = matrices.map((matrix) => tf.transpose(matrix)).toReversed();
  const y = first ? matMulAlong(tf.reshape(spectrum, [batch, first.shape[0], -1]), 1, first) : spectrum;
  const rows = first ? [first.shape[1]! / 2] : [];
  return matMulAlong(tf.reshape(y, [batch, ...rows, last.shape[0], channels]), matrices.length, last);
}

/** `factors` is [2, 2, frequencies, reads, outputs]: what a real and an imaginary input give to each part. */
function mixed(
  spectrum: tf.Tensor,
  factors: tf.Tensor,
  { frequencies, groups, reads, writes }: XdPlan,
): tf.Tensor {
  const batch = spectrum.shape[0];
  if (reads === 1 && writes === 1) {
    const [re, im] = range(2).map((part) =>
      tf.mul(
        tf.slice(tf.reshape(spectrum, [batch, 2, -1]), [0, part], [batch, 1]),
        tf.slice(tf.reshape(factors, [2, 2, -1]), part, 1),
      ),
    );
    return tf.reshape(tf.add(re, im), spectrum.shape);
  }
  const count = frequencies * groups;
  const rows = tf.transpose(tf.reshape(spectrum, [2 * batch, count, reads]), [1, 0, 2]);
  const matrices = tf.transpose(
    tf.reshape(factors, [2, 2, frequencies, reads, groups, writes]),
    [2, 4, 0, 3, 1, 5],
  );
  const y = tf.matMul(tf.reshape(rows, [count, batch, -1]), tf.reshape(matrices, [count, 2 * reads, -1]));
  const columns = tf.transpose(tf.reshape(y, [count, 2 * batch, writes]), [1, 0, 2]);
  return tf.reshape(columns, [batch, 2, frequencies, -1]);
}

/** Without the bias. */
export function xdOperation([x, filter, K, L, M, b, C]: tf.Tensor[], node: OpNode<'XD'>): tf.Tensor {
  const taps = filter.shape.slice(0, -2);
  const plan = xdPlan(
    [
      [1, x.shape.at(-1)!, ...x.shape.slice(1, -1)],
      [...filter.shape.slice(-2).toReversed(), ...taps],
    ],
    node.attributes,
  );
  const transformed = analysed(tf.reshape(filter, [1, ...taps, -1]), matricesOf(plan.L, L));
  const diagonals = tf.mul(tf.add(transformed, tf.reshape(b, [1, 2, -1, 1])), tf.reshape(C, [-1]));
  const spectrum = mixed(analysed(x, matricesOf(plan.M, M)), withQuarterTurn(diagonals, 1), plan);
  return synthesised(spectrum, matricesOf(plan.K, K));
}
