// What scales and shifts each channel. Batch norm takes over its clipping activation, and in training makes two passes
// over the data in each direction.
#include "kernel.h"

// The rows of `stats`, with a value for each channel. y = GAIN · (x − MEAN) + OFFSET, and the backward pass adds the two
// terms of dx = GAIN · g + SLOPE · (x − MEAN) + BIAS.
enum { MEAN, VARIANCE, GAIN, OFFSET, INVERSE_STD, SLOPE, BIAS };
#define STAT(row) load(stats + (row) * channels + c, lanes)
#define SET_STAT(row, value) store(stats + (row) * channels + c, value, lanes)

/** Rows that are handled together, so that the values of a channel stay in registers while the data streams by. */
#define ROWS_TOGETHER 4

/** Runs its body for each vector of channels of a few rows at a time. There, `EACH_ROW` gives the index in each row. */
#define BY_CHANNELS(first, end, ...)                               \
  for (size row = (first); row < (end); row += ROWS_TOGETHER) {    \
    const size stop = least(row + ROWS_TOGETHER, end) * channels;  \
    VECTORS(c, 0, channels, __VA_ARGS__);                          \
  }
#define EACH_ROW(at) for (size at = row * channels + c; at < stop; at += channels)

/** A place in a large tensor. It also asks for the values of later rows. */
#define AHEAD(tensor) (prefetch(tensor, at + most(1024, ROWS_TOGETHER * channels)), tensor + at)
#define READ(tensor) load(AHEAD(tensor), lanes)

/** A part has two rows of sums. This adds up one of them over all parts. */
INLINE vec over_parts(const float *first, size count, size channels, size lanes) {
  vec total = ZERO;
  for (size part = 0; part < count; part++) total += load(first + 2 * part * channels, lanes);
  return total;
}

/** Sums d and d² for d = x − x[0]; the shift keeps a large mean from cancelling the variance. Items: parts. */
KERNEL(normSums) {
  float *x = TENSOR, *parts = TENSOR;
  const size rows = SIZE, channels = SIZE, part_rows = SIZE;
  for (size part = from; part < to; part++) {
    float *sums = parts + 2 * part * channels;
    set_all(sums, 2 * channels, 0);
    BY_CHANNELS(part * part_rows, least(rows, (part + 1) * part_rows), {
      const vec centre = load(x + c, lanes);
      vec sum = ZERO, squares = ZERO;
      EACH_ROW(at) {
        const vec d = READ(x) - centre;
        sum += d, squares = madd(squares, d, d);
      }
      add_to(sums + c, sum, lanes), add_to(sums + channels + c, squares, lanes);
    })
  }
}

/** Items: channels. */
KERNEL(normStats) {
  float *x = TENSOR, *parts = TENSOR, *scale = TENSOR, *offset = TENSOR, *stats = TENSOR;
  const size count = SIZE, channels = SIZE;
  const float rows = REAL, epsilon = REAL;
  VECTORS(c, from, to, {
    const vec d = over_parts(parts + c, count, channels, lanes) / rows;
    const vec variance = at_least(over_parts(parts + channels + c, count, channels, lanes) / rows - d * d, ZERO);
    const vec inverse_std = 1 / root(variance + epsilon);
    SET_STAT(MEAN, d + load(x + c, lanes));
    SET_STAT(VARIANCE, variance);
    SET_STAT(GAIN, inverse_std * load(scale + c, lanes));
    SET_STAT(OFFSET, load(offset + c, lanes));
    SET_STAT(INVERSE_STD, inverse_std);
  });
}

/** What `normApply` needs, from statistics that are stored. Items: channels. */
KERNEL(normStored) {
  float *scale = TENSOR, *offset = TENSOR, *mean = TENSOR, *variance = TENSOR, *stats = TENSOR;
  const size channels = SIZE;
  const float epsilon = REAL;
  VECTORS(c, from, to, {
    SET_STAT(MEAN, load(mean + c, lanes));
    SET_STAT(GAIN, load(scale + c, lanes) / root(load(variance + c, lanes) + epsilon));
    SET_STAT(OFFSET, load(offset + c, lanes));
  });
}

/** Items: rows. */
KERNEL(normApply) {
  float *x = TENSOR, *stats = TENSOR, *y = TENSOR;
  const size channels = SIZE;
  const float low = REAL, high = REAL;
  BY_CHANNELS(from, to, {
    const vec mean = STAT(MEAN), gain = STAT(GAIN), offset = STAT(OFFSET);
    EACH_ROW(at) store(AHEAD(y), within(madd(offset, gain, READ(x) - mean), low, high), lanes);
  })
}

/** Sums g and g · (x − mean), where g is dy behind the activation, which is recomputed. Items: parts. */
KERNEL(normGradientSums) {
  float *x = TENSOR, *dy = TENSOR, *stats = TENSOR, *parts = TENSOR;
  const size rows = SIZE, channels = SIZE, part_rows = SIZE;
  const float low = REAL, high = REAL;
  for (size part = from; part < to; part++) {
    float *sums = parts + 2 * part * channels;
    set_all(sums, 2 * channels, 0);
    BY_CHANNELS(part * part_rows, least(rows, (part + 1) * part_rows), {
      const vec mean = STAT(MEAN), gain = STAT(GAIN), offset = STAT(OFFSET);
      vec sum = ZERO, moment = ZERO;
      EACH_ROW(at) {
        const vec d = READ(x) - mean;
        const vec g = within_gradient(READ(dy), madd(offset, gain, d), low, high);
        sum += g, moment = madd(moment, g, d);
      }
      add_to(sums + c, sum, lanes), add_to(sums + channels + c, moment, lanes);
    })
  }
}

/** Items: channels. */
KERNEL(normGradientStats) {
  float *parts = TENSOR, *stats = TENSOR, *d_scale = TENSOR, *d_offset = TENSOR;
  const size count = SIZE, channels = SIZE;
  const float rows = REAL;
  VECTORS(c, from, to, {
    const vec sum = over_parts(parts + c, count, channels, lanes), factor = STAT(GAIN) / -rows;
    const vec moment = over_parts(parts + channels + c, count, channels, lanes) * STAT(INVERSE_STD);
    SET_STAT(SLOPE, factor * (moment * STAT(INVERSE_STD)));
    SET_STAT(BIAS, factor * sum);
    store(d_scale + c, moment, lanes);
    store(d_offset + c, sum, lanes);
  });
}

/** `dx` may be `dy`. Items: rows. */
KERNEL(normGradientApply) {
  float *x = TENSOR, *dy = TENSOR, *stats = TENSOR, *dx = TENSOR;
  const size channels = SIZE;
  const float low = REAL, high = REAL;
  BY_CHANNELS(from, to, {
    const vec mean = STAT(MEAN), gain = STAT(GAIN), offset = STAT(OFFSET), slope = STAT(SLOPE), bias = STAT(BIAS);
    EACH_ROW(at) {
      const vec d = READ(x) - mean;
      const vec g = within_gradient(READ(dy), madd(offset, gain, d), low, high);
      store(dx + at, madd(madd(bias, slope, d), gain, g), lanes);
    }
  })
}

// y = clip(gain · x + offset) with a gain and an offset for each channel, in one pass each way. This is a bias, a batch
// norm on stored statistics, a mask or a squeeze-excite product. Each run of `gain_rows` rows has gains of its own.

/** `y` may be `x`. Items: rows. */
KERNEL(affine) {
  float *x = TENSOR, *gain = TENSOR, *offset = TENSOR, *y = TENSOR;
  const size channels = SIZE, gain_rows = SIZE;
  const float low = REAL, high = REAL;
  for (size run = from / gain_rows; run * gain_rows < to; run++) {
    BY_CHANNELS(most(from, run * gain_rows), least(to, (run + 1) * gain_rows), {
      const vec gains = load_or(gain, run * channels + c, lanes, 1), offsets = load_or(offset, c, lanes, 0);
      EACH_ROW(at) store(AHEAD(y), within(madd(offsets, gains, READ(x)), low, high), lanes);
    })
  }
}

/**
 * With g = dy where `y` was not clipped: writes dx = gain · g, and for each part a row of Σ g and one of Σ g · x. No
 * part spans two rows of gains. `dx` may be `dy`. Items: parts.
 */
KERNEL(affineGradient) {
  float *x = TENSOR, *y = TENSOR, *dy = TENSOR, *gain = TENSOR, *dx = TENSOR, *parts = TENSOR;
  const size rows = SIZE, channels = SIZE, part_rows = SIZE, gain_rows = SIZE;
  const float low = REAL, high = REAL;
  for (size part = from; part < to; part++) {
    float *sums = parts + 2 * part * channels;
    const size run = part * part_rows / gain_rows;
    set_all(sums, 2 * channels, 0);
    BY_CHANNELS(part * part_rows, least(rows, (part + 1) * part_rows), {
      const vec gains = load_or(gain, run * channels + c, lanes, 1);
      vec sum = ZERO, moment = ZERO;
      EACH_ROW(at) {
        vec g = READ(dy);
        if (y) g = only((READ(y) > low) & (load(y + at, lanes) < high), g);
        sum += g;
        if (x) moment = madd(moment, g, READ(x));
        if (dx) store(dx + at, gains * g, lanes);
      }
      add_to(sums + c, sum, lanes), add_to(sums + channels + c, moment, lanes);
    })
  }
}
