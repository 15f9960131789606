/** Ops that broadcast as numpy does. tfjs's own gradients of these are missing, slow or NaN beside an infinity. */
import * as tf from '@tensorflow/tfjs';
import { product } from '../support/numbers.js';
import { differentiable } from './differentiable.js';
import { engine } from './engine.js';

const { assertAndGetBroadcastShape, getReductionAxes } = tf.backend_util;

/** The reverse of broadcasting a tensor of `shape`. */
export function sumTo(dy: tf.Tensor, shape: number[]): tf.Tensor {
  return tf.reshape(dy.size === product(shape) ? dy : tf.sum(dy, getReductionAxes(shape, dy.shape)), shape);
}

export function broadcastTo(x: tf.Tensor, shape: readonly number[]): tf.Tensor {
  return differentiable([x], () => ({
    value: tf.broadcastTo(x, [...shape]),
    gradients: (dy) => [() => sumTo(dy, x.shape)],
  }));
}

/** As in PyTorch, equal values share the gradient. */
function extreme(a: tf.Tensor, b: tf.Tensor, isLargest: boolean): tf.Tensor {
  const gradient = (dy: tf.Tensor, own: tf.Tensor, other: tf.Tensor): tf.Tensor => {
    const share = isLargest ? engine().exceeds(own, other) : engine().exceeds(other, own);
    return sumTo(tf.mul(dy, share), own.shape);
  };
  return differentiable([a, b], () => ({
    value: isLargest ? tf.maximum(a, b) : tf.minimum(a, b),
    saved: [a, b],
    gradients: (dy, [left, right]) => [() => gradient(dy, left, right), () => gradient(dy, right, left)],
  }));
}

export function maximum(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
  return extreme(a, b, true);
}

export function minimum(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
  return extreme(a, b, false);
}

/** `a` where `condition` is not 0, and `b` elsewhere. */
export function where(condition: tf.Tensor, a: tf.Tensor, b: tf.Tensor): tf.Tensor {
  return differentiable([a, b], () => ({
    value: tf.add(engine().keep(a, condition, true), engine().keep(b, condition, false)),
    saved: [condition],
    gradients: (dy, [flags]) => [
      () => sumTo(engine().keep(dy, flags, true), a.shape),
      () => sumTo(engine().keep(dy, flags, false), b.shape),
    ],
  }));
}

/** Keeps the dimensions. Equal maxima share the gradient. */
export function reduceMax(x: tf.Tensor, axes: readonly number[]): tf.Tensor {
  return differentiable([x], () => {
    const value = tf.max(x, [...axes], true);
    return {
      value,
      saved: [x, value],
      gradients(dy, [input, largest]) {
        const hits = engine().exceeds(input, largest);
        return [() => tf.mul(hits, tf.div(dy, tf.sum(hits, [...axes], true)))];
      },
    };
  });
}

/** For ranks of 2 and more. The batch axes broadcast, and a `b` that has none makes one large product. */
export function matMul(a: tf.Tensor, b: tf.Tensor, transposeB = false): tf.Tensor {
  const batch = assertAndGetBroadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2));
  const shape = [...batch, a.shape.at(-2)!, b.shape.at(transposeB ? -2 : -1)!];
  const isShared = product(b.shape.slice(0, -2)) === 1;
  const [left, right] = [a, b].map((x) => {
    const [rows, columns] = x.shape.slice(-2);
    if (isShared) return tf.reshape(x, [product(x.shape.slice(0, -1)), columns]);
    return tf.reshape(broadcastTo(x, [...batch, rows, columns]), [product(batch), rows, columns]);
  });
  return tf.reshape(tf.matMul(left, right, false, transposeB), shape);
}
