// What moves values without changing them, or nearly so.
#include "kernel.h"

/** Items: values. */
KERNEL(fill) {
  float *out = TENSOR;
  set_all(out + from, to - from, REAL);
}

/** Writes images into larger ones of the window's output size, among zeros. Items: the rows of those. */
KERNEL(padImages) {
  const Window g = WINDOW;
  float *x = TENSOR, *y = TENSOR;
  const size line = g.out_width * g.channels, before = g.pad_left * g.channels, count = g.width * g.channels;
  for (size row = from; row < to; row++) {
    const size iy = row % g.out_height - g.pad_top;
    float *out = y + row * line;
    if (iy < 0 || iy >= g.height) set_all(out, line, 0);
    else {
      set_all(out, before, 0);
      copy(out + before, x + input_at(&g, row / g.out_height, iy, 0), count);
      set_all(out + before + count, line - before - count, 0);
    }
  }
}

/**
 * Copies a box of [*, n1, n2, n3] values between two strided layouts: this is pad, slice, concat and transpose.
 * The destination's last axis is contiguous. Items: rows of n3 values.
 */
KERNEL(copyBox) {
  const size n1 = SIZE, n2 = SIZE, n3 = SIZE;
  const float *source = TENSOR;
  const size s0 = SIZE, s1 = SIZE, s2 = SIZE, s3 = SIZE;
  float *target = TENSOR;
  const size t0 = SIZE, t1 = SIZE, t2 = SIZE;
  // Counted rather than divided for each row, since rows may be as short as two values.
  size i0 = from / (n1 * n2), i1 = from / n2 % n1, i2 = from % n2;
  for (size row = from, rows; row < to; row += rows) {
    const float *read = source + i0 * s0 + i1 * s1 + i2 * s2;
    float *write = target + i0 * t0 + i1 * t1 + i2 * t2;
    rows = 1;
    if (s3 == 1) copy(write, read, n3);
    else if (s3 == 0) set_all(write, n3, *read);
    else if (s2 == 1 && n2 * n3 >= LANES * LANES / 4) transpose(write, t2, read, s3, n3, rows = least(n2 - i2, to - row));
    else for (size i = 0; i < n3; i++) write[i] = read[i * s3];
    if ((i2 += rows) < n2) continue;
    i2 = 0;
    if (++i1 < n1) continue;
    i1 = 0;
    i0++;
  }
}

/**
 * y[o, j, :] = Σ weights[t] · x[o, indices[t], :] over t from starts[j] up to starts[j + 1]: a sparse matrix
 * along the middle axis. Items: rows of `inner` values.
 */
KERNEL(resample) {
  float *x = TENSOR, *y = TENSOR;
  const size length = SIZE, out_length = SIZE, inner = SIZE;
  const int32_t *starts = (void *)TENSOR, *indices = (void *)TENSOR;
  const float *weights = TENSOR;
  for (size row = from; row < to; row++) {
    const float *source = x + row / out_length * length * inner;
    const size first = starts[row % out_length], end = starts[row % out_length + 1];
    VECTORS(i, 0, inner, {
      vec total = ZERO;
      for (size t = first; t < end; t++)
        total = madd(total, load(source + indices[t] * inner + i, lanes), splat(weights[t]));
      store(y + row * inner + i, total, lanes);
    });
  }
}
