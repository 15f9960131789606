// Broadcast arithmetic, reductions, and the optimisers' updates.
#include "kernel.h"

/** In the order of `BINARY_OPS` in the backend. */
typedef enum { ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, EXCEEDS, KEEP_TRUE, KEEP_FALSE } Binary;

INLINE vec combined(Binary op, vec x, vec y) {
  switch (op) {
    case ADD: return x + y;
    case SUBTRACT: return x - y;
    case MULTIPLY: return x * y;
    case DIVIDE: return x / y;
    case MAXIMUM: return larger(x, y);
    case MINIMUM: return smaller(x, y);
    case KEEP_TRUE: return only(y != 0, x);
    case KEEP_FALSE: return only(y == 0, x);
    default: return pick(x > y, splat(1), only(x == y, splat(0.5f)));
  }
}

/**
 * An output of [*, middle, inner]. Each operand has a stride for each of the three axes, 0 where it is broadcast.
 * Items: pieces of `piece` values, none of which crosses a row.
 */
KERNEL(binary) {
  const Binary op = (Binary)SIZE;
  float *out = TENSOR;
  const size middle = SIZE, inner = SIZE, piece = SIZE, pieces = parts_of(inner, piece);
  const float *a = TENSOR;
  const size a_outer = SIZE, a_middle = SIZE, a_inner = SIZE;
  const float *b = TENSOR;
  const size b_outer = SIZE, b_middle = SIZE, b_inner = SIZE;
  for (size item = from; item < to; item++) {
    const size row = item / pieces, first = item % pieces * piece, end = least(inner, first + piece);
    const float *x = a + row / middle * a_outer + row % middle * a_middle;
    const float *y = b + row / middle * b_outer + row % middle * b_middle;
    float *z = out + row * inner;
    // Every residual block has one such sum each way, and the branches below would cost more than it does.
    if (op == ADD && a_inner && b_inner) VECTORS(i, first, end, store(z + i, load(x + i, lanes) + load(y + i, lanes), lanes));
    else VECTORS(i, first, end, {
      const vec left = a_inner ? load(x + i, lanes) : splat(*x), right = b_inner ? load(y + i, lanes) : splat(*y);
      store(z + i, combined(op, left, right), lanes);
    });
  }
}

/** Items: values. */
KERNEL(clip) {
  float *x = TENSOR, *y = TENSOR;
  const float low = REAL, high = REAL;
  VECTORS(i, from, to, store(y + i, within(load(x + i, lanes), low, high), lanes));
}

/** Items: values. */
KERNEL(clipGradient) {
  float *x = TENSOR, *dy = TENSOR, *dx = TENSOR;
  const float low = REAL, high = REAL;
  VECTORS(i, from, to, store(dx + i, within_gradient(load(dy + i, lanes), load(x + i, lanes), low, high), lanes));
}

/** Values summed in single precision before they join a total, which keeps long sums accurate. */
#define SUM_RUN 256

/** out[i] = factor · Σ x[i, :]. Items: rows. */
KERNEL(sumRows) {
  float *x = TENSOR, *out = TENSOR;
  const size length = SIZE;
  const double factor = *argument;
  for (size row = from; row < to; row++) {
    double total = 0;
    for (size first = 0; first < length; first += SUM_RUN) {
      vec run = ZERO;
      VECTORS(i, first, least(length, first + SUM_RUN), run += load(x + row * length + i, lanes));
      total += total_of(run);
    }
    out[row] = (float)(total * factor);
  }
}

/** out[i, j] = factor · Σ x[i, :, j]. Items: groups of PADDING outputs, which are a cache line. */
KERNEL(sumColumns) {
  float *x = TENSOR, *out = TENSOR;
  const size length = SIZE, inner = SIZE, groups = parts_of(inner, PADDING);
  const float factor = REAL;
  for (size item = from; item < to; item++) {
    const size outer = item / groups, j = item % groups * PADDING, columns = least(PADDING, inner - j);
    float *totals = out + outer * inner + j;
    set_all(totals, columns, 0);
    for (size first = 0; first < length; first += SUM_RUN) {
      const size end = least(length, first + SUM_RUN);
      VECTORS(c, 0, columns, {
        vec run = ZERO;
        for (size i = first; i < end; i++) run += load(x + (outer * length + i) * inner + j + c, lanes);
        store(totals + c, (load(totals + c, lanes) + run) * (end == length ? factor : 1), lanes);
      });
    }
  }
}

/** out[i, j] = max x[i, :, j]. Items: groups of PADDING outputs, or single ones where `inner` is 1. */
KERNEL(maxAlong) {
  float *x = TENSOR, *out = TENSOR;
  const size length = SIZE, inner = SIZE, groups = parts_of(inner, PADDING);
  for (size item = from; item < to; item++) {
    const size outer = item / groups, first = item % groups * PADDING;
    const float *values = x + outer * length * inner;
    if (inner == 1) {
      vec top = splat(-INFINITE);
      VECTORS(i, 0, length, top = larger(top, ending(load(values + i, lanes), lanes, -INFINITE)));
      out[outer] = largest_of(top);
    } else VECTORS(j, first, least(inner, first + PADDING), {
      vec top = splat(-INFINITE);
      for (size i = 0; i < length; i++) top = larger(top, load(values + i * inner + j, lanes));
      store(out + outer * inner + j, top, lanes);
    });
  }
}

// The equations of these two are with `Engine` in the backend. They work in place. Items: values.

KERNEL(sgd) {
  float *weight = TENSOR, *gradient = TENSOR, *velocity = TENSOR;
  const vec rate = splat(REAL), momentum = splat(REAL), weight_decay = splat(REAL);
  VECTORS(i, from, to, {
    const vec w = load(weight + i, lanes), g = madd(load(gradient + i, lanes), weight_decay, w);
    const vec v = madd(g, momentum, load(velocity + i, lanes));
    store(velocity + i, v, lanes);
    store(weight + i, madd(w, -rate, madd(g, momentum, v)), lanes);
  });
}

KERNEL(adam) {
  float *weight = TENSOR, *gradient = TENSOR, *first = TENSOR, *second = TENSOR;
  const float rate = REAL, gain1 = REAL, gain2 = REAL, epsilon = REAL, keep = REAL;
  VECTORS(i, from, to, {
    const vec g = load(gradient + i, lanes);
    vec m = load(first + i, lanes), v = load(second + i, lanes);
    m = madd(m, splat(gain1), g - m);
    // Without a gradient, as in most rows of an embedding, it would fade to a denormal and stay one, which is slow.
    m = only(~(magnitude(m) < 1e-30f), m);
    v = madd(v, splat(gain2), g * g - v);
    store(first + i, m, lanes);
    store(second + i, v, lanes);
    store(weight + i, madd(load(weight + i, lanes) * keep, splat(-rate), m / (root(v) + epsilon)), lanes);
  });
}
