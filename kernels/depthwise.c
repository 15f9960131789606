// Depthwise convolution. It is bound by loads, so a strip of neighbouring pixels shares each value that is loaded, and
// what falls on the padding is skipped: on small maps that is most of a large kernel.
//
// Each routine is compiled for the usual widths and strides, which makes all its indices constants. With a width of 0,
// it takes any.
#include "kernel.h"

#if REGISTERS > 15
#define STRIP 8
#else
#define STRIP 4
#endif
#define WIDEST 7

/** Output pixels from `x` on. Column j of their inputs lies inside the image from `low` up to `high`. */
typedef struct {
  size x, count, left, low, high;
} Strip;

INLINE Strip strip_at(const Window *g, size x) {
  const size count = least(STRIP, g->out_width - x), left = left_of(g, x);
  return (Strip){x, count, left, -left, least(g->width - left, (count - 1) * g->stride_x + g->kernel_width)};
}

INLINE void forward_row(const Window *g, size row, const float *x, const float *filter, float *y, const Finish *finish,
                        const int width, const int stride) {
  const size channels = g->channels, top = top_of(g, row % g->out_height);
  const size first = most(0, -top), end = least(g->kernel_height, g->height - top);
  for (size ox = 0; ox < g->out_width; ox += STRIP) {
    const Strip s = strip_at(g, ox);
    VECTORS(c, 0, channels, {
      vec sums[STRIP], taps[WIDEST];
      const vec bias = load_or(finish->bias, c, lanes, 0);
      UNROLLED for (int t = 0; t < STRIP; t++) sums[t] = bias;
      for (size ky = first; ky < end; ky++) {
        const size at = input_at(g, row / g->out_height, top + ky, s.left) + c;
        const float *weights = filter + ky * g->kernel_width * channels + c;
        UNROLLED for (int kx = 0; kx < width; kx++) taps[kx] = load(weights + kx * channels, lanes);
        UNROLLED for (int j = 0; j < (STRIP - 1) * stride + width; j++) {
          if (j < s.low || j >= s.high) continue;
          const vec value = load(x + (at + j * channels), lanes);
          UNROLLED for (int t = 0; t < STRIP; t++)
            if (j >= t * stride && j < t * stride + width) sums[t] = madd(sums[t], value, taps[j - t * stride]);
        }
        for (size kx = 0; !width && kx < g->kernel_width; kx++) {
          const vec tap = load(weights + kx * channels, lanes);
          UNROLLED for (int t = 0; t < STRIP; t++) {
            const size j = t * g->stride_x + kx;
            if (j >= s.low && j < s.high) sums[t] = madd(sums[t], load(x + (at + j * channels), lanes), tap);
          }
        }
      }
      float *out = y + (row * g->out_width + ox) * channels + c;
      UNROLLED for (int t = 0; t < STRIP; t++)
        if (t < s.count) store(out + t * channels, within(sums[t], finish->low, finish->high), lanes);
    });
  }
}

/** Adds x · dy of one output row to each tap of `sums`. */
INLINE void filter_row(const Window *g, size row, const float *x, const float *dy, float *sums, const int width,
                       const int stride) {
  const size channels = g->channels, top = top_of(g, row % g->out_height);
  const size first = most(0, -top), end = least(g->kernel_height, g->height - top);
  for (size ox = 0; ox < g->out_width; ox += STRIP) {
    const Strip s = strip_at(g, ox);
    VECTORS(c, 0, channels, {
      vec d[STRIP], taps[WIDEST];
      const float *gradients = dy + (row * g->out_width + ox) * channels + c;
      UNROLLED for (int t = 0; t < STRIP; t++) d[t] = t < s.count ? load(gradients + t * channels, lanes) : ZERO;
      for (size ky = first; ky < end; ky++) {
        const size at = input_at(g, row / g->out_height, top + ky, s.left) + c;
        float *out = sums + ky * g->kernel_width * channels + c;
        UNROLLED for (int kx = 0; kx < width; kx++) taps[kx] = ZERO;
        UNROLLED for (int j = 0; j < (STRIP - 1) * stride + width; j++) {
          if (j < s.low || j >= s.high) continue;
          const vec value = load(x + (at + j * channels), lanes);
          UNROLLED for (int t = 0; t < STRIP; t++)
            if (j >= t * stride && j < t * stride + width) taps[j - t * stride] = madd(taps[j - t * stride], value, d[t]);
        }
        UNROLLED for (int kx = 0; kx < width; kx++) add_to(out + kx * channels, taps[kx], lanes);
        for (size kx = 0; !width && kx < g->kernel_width; kx++) {
          vec tap = ZERO;
          UNROLLED for (int t = 0; t < STRIP; t++) {
            const size j = t * g->stride_x + kx;
            if (j >= s.low && j < s.high) tap = madd(tap, load(x + (at + j * channels), lanes), d[t]);
          }
          add_to(out + kx * channels, tap, lanes);
        }
      }
    });
  }
}

/** One row of dx, from the outputs that it fed. A strip begins where a window does. */
INLINE void input_row(const Window *g, size row, const float *dy, const float *filter, float *dx, const int width,
                      const int stride) {
  const size channels = g->channels, padded_y = row % g->height + g->pad_top;
  const size first = most(0, padded_y - g->kernel_height + g->stride_y) / g->stride_y;
  const size end = least(g->out_height, padded_y / g->stride_y + 1);
  for (size ix = width ? -(g->pad_left % stride) : 0; ix < g->width; ix += STRIP) {
    const size padded_x = ix + g->pad_left, ox = width ? padded_x / stride : 0;
    VECTORS(c, 0, channels, {
      vec sums[STRIP], taps[WIDEST];
      UNROLLED for (int t = 0; t < STRIP; t++) sums[t] = ZERO;
      for (size oy = first; oy < end; oy++) {
        const size at = pixel_at(g, row / g->height, oy, ox) * channels + c;
        const float *weights = filter + (padded_y - oy * g->stride_y) * g->kernel_width * channels + c;
        if (width) {
          UNROLLED for (int kx = 0; kx < width; kx++) taps[kx] = load(weights + kx * channels, lanes);
          UNROLLED for (int j = -(width - 1) / stride; j < STRIP / stride; j++) {
            if (j < -ox || j >= g->out_width - ox) continue;
            const vec value = load(dy + (at + j * channels), lanes);
            UNROLLED for (int t = 0; t < STRIP; t++)
              if (t >= j * stride && t < j * stride + width) sums[t] = madd(sums[t], value, taps[t - j * stride]);
          }
        } else {
          UNROLLED for (int t = 0; t < STRIP; t++) {
            for (size j = least(g->out_width - 1, (padded_x + t) / g->stride_x); j >= 0; j--) {
              const size kx = padded_x + t - j * g->stride_x;
              if (kx >= g->kernel_width) break;
              sums[t] = madd(sums[t], load(dy + at + j * channels, lanes), load(weights + kx * channels, lanes));
            }
          }
        }
      }
      UNROLLED for (int t = 0; t < STRIP; t++)
        if (t >= -ix && t < g->width - ix) store(dx + ((row * g->width + ix + t) * channels + c), sums[t], lanes);
    });
  }
}

#define BY_SHAPE(g, routine, ...)                                         \
  switch ((g).stride_x <= 2 ? 2 * (g).kernel_width + (g).stride_x : 0) {  \
    case 2 * 3 + 1: routine(__VA_ARGS__, 3, 1); break;                    \
    case 2 * 3 + 2: routine(__VA_ARGS__, 3, 2); break;                    \
    case 2 * 5 + 1: routine(__VA_ARGS__, 5, 1); break;                    \
    case 2 * 5 + 2: routine(__VA_ARGS__, 5, 2); break;                    \
    case 2 * 7 + 1: routine(__VA_ARGS__, 7, 1); break;                    \
    case 2 * 7 + 2: routine(__VA_ARGS__, 7, 2); break;                    \
    default: routine(__VA_ARGS__, 0, 0);                                  \
  }

/** Items: output rows of all images. */
KERNEL(depthwise) {
  const Window g = WINDOW;
  float *x = TENSOR, *filter = TENSOR, *y = TENSOR;
  const Finish finish = FINISH;
  for (size row = from; row < to; row++) BY_SHAPE(g, forward_row, &g, row, x, filter, y, &finish)
}

/** Partial gradients for `sumParts`. Items: parts, of `part_rows` output rows. */
KERNEL(depthwiseFilterGradient) {
  const Window g = WINDOW;
  float *x = TENSOR, *dy = TENSOR, *parts = TENSOR;
  const size part_rows = SIZE, part_size = g.kernel_height * g.kernel_width * g.channels;
  set_all(parts + from * part_size, (to - from) * part_size, 0);
  for (size row = from * part_rows; row < least(g.batch * g.out_height, to * part_rows); row++)
    BY_SHAPE(g, filter_row, &g, row, x, dy, parts + row / part_rows * part_size)
}

/** Items: input rows of all images. */
KERNEL(depthwiseInputGradient) {
  const Window g = WINDOW;
  float *dy = TENSOR, *filter = TENSOR, *dx = TENSOR;
  for (size row = from; row < to; row++) BY_SHAPE(g, input_row, &g, row, dy, filter, dx)
}
