// What works along the last axis: softmax, cross-entropy and layer norm. A row stays in the first-level cache between its passes.
#include "kernel.h"
#include "maths.h"

/** `y` may be `x`. */
static void softmax_row(float *y, const float *x, size length, bool is_log) {
  vec tops = splat(-INFINITE), sums = ZERO;
  VECTORS(i, 0, length, tops = at_least(tops, ending(load(x + i, lanes), lanes, -INFINITE)));
  const float top = largest_of(tops);
  VECTORS(i, 0, length, {
    const vec shifted = load(x + i, lanes) - top, power = decay(shifted);
    sums += ending(power, lanes, 0);
    store(y + i, is_log ? shifted : power, lanes);
  });
  const vec total = splat(total_of(sums));
  const vec factor = is_log ? splat(1) : 1 / total, offset = is_log ? -log_of(total) : ZERO;
  VECTORS(i, 0, length, store(y + i, madd(offset, factor, load(y + i, lanes)), lanes));
}

/** dx = factor · y · (dy − Σ y · dy). `dx` may be `dy`. */
static void softmax_row_gradient(float *dx, const float *y, const float *dy, size length, float factor) {
  vec sums = ZERO;
  VECTORS(i, 0, length, sums = madd(sums, load(dy + i, lanes), load(y + i, lanes)));
  const float total = total_of(sums);
  VECTORS(i, 0, length, store(dx + i, factor * load(y + i, lanes) * (load(dy + i, lanes) - total), lanes));
}

/** Items: rows. */
KERNEL(softmax) {
  float *x = TENSOR, *y = TENSOR;
  const size length = SIZE, is_log = SIZE;
  for (size at = from * length; at < to * length; at += length) softmax_row(y + at, x + at, length, is_log);
}

/** For the logarithm, dx = dy − eʸ · Σ dy. Items: rows. */
KERNEL(softmaxGradient) {
  float *y = TENSOR, *dy = TENSOR, *dx = TENSOR;
  const size length = SIZE, is_log = SIZE;
  for (size at = from * length; at < to * length; at += length) {
    if (!is_log) {
      softmax_row_gradient(dx + at, y + at, dy + at, length, 1);
      continue;
    }
    vec sums = ZERO;
    VECTORS(i, at, at + length, sums += load(dy + i, lanes));
    const vec total = splat(-total_of(sums));
    VECTORS(i, at, at + length, store(dx + i, madd(load(dy + i, lanes), decay(load(y + i, lanes)), total), lanes));
  }
}

/** The loss of each row, and `share` times its gradient. A negative label marks padding. Items: rows. */
KERNEL(crossEntropy) {
  float *scores = TENSOR, *labels = TENSOR, *losses = TENSOR, *slopes = TENSOR;
  const size classes = SIZE;
  const float smoothing = REAL, share = REAL, even = smoothing / (float)classes;
  for (size row = from; row < to; row++) {
    float *out = slopes + row * classes;
    if (!(labels[row] >= 0 && labels[row] < (float)classes)) {
      losses[row] = labels[row] < 0 ? 0 : __builtin_nanf("");
      set_all(out, classes, 0);
      continue;
    }
    const size label = (size)labels[row];
    softmax_row(out, scores + row * classes, classes, true);
    const float own = out[label];
    vec sums = ZERO;
    VECTORS(i, 0, classes, {
      sums += load(out + i, lanes);
      store(out + i, (decay(load(out + i, lanes)) - even) * share, lanes);
    });
    out[label] -= (1 - smoothing) * share;
    losses[row] = (smoothing - 1) * own - (even > 0 ? even * total_of(sums) : 0);
  }
}

/** The mean of (x − centre), or of its square, weighted by `shares` if there are any. */
INLINE float moment_of(const float *x, const float *shares, size length, float centre, bool is_squared) {
  vec sums = ZERO;
  VECTORS(i, 0, length, {
    vec d = load(x + i, lanes) - centre;
    if (is_squared) d *= d;
    sums += shares ? d * load(shares + i, lanes) : ending(d, lanes, 0);
  });
  return shares ? total_of(sums) : total_of(sums) / (float)length;
}

/** `stats` gets the mean of each row, and the inverse of its deviation. Items: rows. */
KERNEL(layerNorm) {
  float *x = TENSOR, *scale = TENSOR, *offset = TENSOR, *shares = TENSOR, *y = TENSOR, *stats = TENSOR;
  const size length = SIZE, is_centred = SIZE;
  const float epsilon = REAL;
  for (size row = from; row < to; row++) {
    const float *source = x + row * length;
    const float mean = is_centred ? moment_of(source, shares, length, 0, false) : 0;
    const float gain = 1 / __builtin_sqrtf(moment_of(source, shares, length, mean, true) + epsilon);
    stats[2 * row] = mean, stats[2 * row + 1] = gain;
    VECTORS(i, 0, length, {
      const vec unit = gain * (load(source + i, lanes) - mean);
      store(y + row * length + i, madd(load_or(offset, i, lanes, 0), load_or(scale, i, lanes, 1), unit), lanes);
    });
  }
}

/**
 * With u the normalised x, and g = scale · dy: dx = gain · (g − share · (Σ g + u · Σ g u)). Each part also writes a
 * row of Σ dy and one of Σ dy · u. Items: parts.
 */
KERNEL(layerNormGradient) {
  float *x = TENSOR, *scale = TENSOR, *shares = TENSOR, *stats = TENSOR, *dy = TENSOR, *dx = TENSOR, *parts = TENSOR;
  const size rows = SIZE, length = SIZE, part_rows = SIZE, is_centred = SIZE;
  const float even_share = 1 / (float)length;
  set_all(parts + 2 * from * length, 2 * (to - from) * length, 0);
  for (size row = from * part_rows; row < least(rows, to * part_rows); row++) {
    float *sums = parts + 2 * (row / part_rows) * length;
    const float mean = stats[2 * row], gain = stats[2 * row + 1];
    const size at = row * length;
    vec plain = ZERO, weighted = ZERO;
    VECTORS(i, 0, length, {
      const vec unit = gain * (load(x + at + i, lanes) - mean), d = load(dy + at + i, lanes);
      const vec g = d * load_or(scale, i, lanes, 1);
      add_to(sums + i, d, lanes), add_to(sums + length + i, d * unit, lanes);
      plain += g, weighted += ending(g * unit, lanes, 0);
    });
    const float level = is_centred ? -total_of(plain) : 0;
    const vec tilt = splat(-total_of(weighted));
    VECTORS(i, 0, length, {
      const vec unit = gain * (load(x + at + i, lanes) - mean);
      const vec g = load(dy + at + i, lanes) * load_or(scale, i, lanes, 1);
      store(dx + at + i, gain * madd(g, load_or(shares, i, lanes, even_share), term(level, tilt, unit)), lanes);
    });
  }
}
