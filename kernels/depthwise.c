// Depthwise convolution. It is bound by loads, so a strip of neighbouring pixels shares each value that is loaded.
//
// A table lists the pixels that a strip reads, with a pixel of zeros for the padding, so the loops over channels have no
// branches. They are compiled for the usual widths and strides. Any other filter is taken as taps of width 1.
#include "kernel.h"

#if REGISTERS > 15
#define STRIP 8
#else
#define STRIP 4
#endif
#define WIDEST 7
#define SPAN(width, stride) ((STRIP - 1) * (stride) + (width))

/** Neighbouring taps of the filter, from `tap` on, and the pixels that they meet. */
typedef struct {
  size tap;
  const float *pixels[SPAN(WIDEST, 2)];
} Line;

typedef struct {
  size channels, count;
  /** Between the values of neighbouring taps. */
  size tap_step;
  Line *lines;
  /** The strip itself. Pixels beyond its image are `spare`, which is written in vain or read as zeros. */
  float *strip[STRIP], *zeros, *spare;
  /** What the next row will need from memory. */
  Stream ahead[2];
} Table;

static Table table_in(float *room, size channels, size tap_step) {
  const size padded = round_up(channels, PADDING);
  set_all(room, 2 * padded, 0);
  return (Table){.channels = channels, .tap_step = tap_step, .lines = (Line *)(room + 2 * padded), .zeros = room,
                 .spare = room + padded};
}

static void start_strip(Table *table, float *row, size first, size width) {
  for (size t = 0; t < STRIP; t++)
    table->strip[t] = first + t >= 0 && first + t < width ? row + (first + t) * table->channels : table->spare;
  table->count = 0;
}

/** The pixels (first + j · step) / spread of a row, where that is a whole number. */
INLINE void add_line(Table *table, size tap, const float *row, size width, size first, size step, size spread, size span) {
  Line *line = table->lines + table->count++;
  line->tap = tap;
  for (size j = 0, x = first; j < span; j++, x += step)
    line->pixels[j] = x >= 0 && x < width * spread && x % spread == 0 ? row + x / spread * table->channels : table->zeros;
}

/** The tap by which pixel j of a line meets pixel t of the strip. Backwards, the line holds outputs. */
#define TAP(j, t) (is_backwards ? (t) - ((j) - (width - 1) / stride) * stride : (j) - (t) * stride)
#define MEETS(j, t) (TAP(j, t) >= 0 && TAP(j, t) < width)

INLINE void gather(Table *table, const float *filter, const Finish *finish, const bool is_backwards, const int width,
                   const int stride) {
  const Line *first = table->lines, *end = first + table->count;
  const size tap_step = table->tap_step;
  const float low = finish->low, high = finish->high;
  const int span = is_backwards ? STRIP / stride + (width - 1) / stride : SPAN(width, stride);
  VECTORS(c, 0, table->channels, {
    vec sums[STRIP], taps[WIDEST];
    const vec bias = load_or(finish->bias, c, lanes, 0);
    fetch(table->ahead), fetch(table->ahead + 1);
    UNROLLED for (int t = 0; t < STRIP; t++) sums[t] = bias;
    for (const Line *line = first; line < end; line++) {
      UNROLLED for (int kx = 0; kx < width; kx++) taps[kx] = load(filter + (line->tap + kx) * tap_step + c, lanes);
      UNROLLED for (int j = 0; j < span; j++) {
        const vec value = load(line->pixels[j] + c, lanes);
        UNROLLED for (int t = 0; t < STRIP; t++) if (MEETS(j, t)) sums[t] = madd(sums[t], value, taps[TAP(j, t)]);
      }
    }
    UNROLLED for (int t = 0; t < STRIP; t++)
      store(table->strip[t] + c, is_backwards ? sums[t] : within(sums[t], low, high), lanes);
  });
}

/** Adds x · dy to each tap of `sums`, whose rows are padded to whole vectors. */
INLINE void scatter(Table *table, float *sums, const int width, const int stride) {
  const bool is_backwards = false;
  const Line *first = table->lines, *end = first + table->count;
  const size tap_step = table->tap_step;
  VECTORS(c, 0, table->channels, {
    vec d[STRIP], taps[WIDEST];
    fetch(table->ahead), fetch(table->ahead + 1);
    UNROLLED for (int t = 0; t < STRIP; t++) d[t] = load(table->strip[t] + c, lanes);
    for (const Line *line = first; line < end; line++) {
      float *out = sums + line->tap * tap_step + c;
      UNROLLED for (int kx = 0; kx < width; kx++) taps[kx] = ZERO;
      UNROLLED for (int j = 0; j < SPAN(width, stride); j++) {
        const vec value = load(line->pixels[j] + c, lanes);
        UNROLLED for (int t = 0; t < STRIP; t++) if (MEETS(j, t)) taps[TAP(j, t)] = madd(taps[TAP(j, t)], value, d[t]);
      }
      UNROLLED for (int kx = 0; kx < width; kx++) add_to(out + kx * tap_step, taps[kx], LANES);
    }
  });
}

INLINE bool is_usual(const Window *g) {
  return g->stride_x <= 2 && (g->kernel_width == 3 || g->kernel_width == 5 || g->kernel_width == 7);
}

#define BY_SHAPE(g, routine, ...)                                    \
  switch (is_usual(&g) ? 10 * g.kernel_width + g.stride_x : 0) {     \
    case 31: routine(__VA_ARGS__, 3, 1); break;                      \
    case 32: routine(__VA_ARGS__, 3, 2); break;                      \
    case 51: routine(__VA_ARGS__, 5, 1); break;                      \
    case 52: routine(__VA_ARGS__, 5, 2); break;                      \
    case 71: routine(__VA_ARGS__, 7, 1); break;                      \
    case 72: routine(__VA_ARGS__, 7, 2); break;                      \
    default: routine(__VA_ARGS__, 1, 1);                             \
  }

/** Each row of `rows` of a tensor, fetched in as many turns as a row of `strips` pixels takes. */
INLINE Stream rows_ahead(const Window *g, const float *tensor, size width, size row, size rows, size strips) {
  const size line = width * g->channels;
  return stream(tensor, row * line, rows * line, parts_of(strips, STRIP) * parts_of(g->channels, LANES));
}

/** The table of the output pixels from `ox` on. */
static void list_inputs(Table *table, const Window *g, const float *x, float *y, size row, size ox) {
  const size image = row / g->out_height, top = top_of(g, row % g->out_height), left = left_of(g, ox);
  if (ox == 0) {
    table->ahead[0] = rows_ahead(g, x, g->width, image * g->height + top + g->kernel_height, g->stride_y, g->out_width);
    table->ahead[1] = rows_ahead(g, y, g->out_width, row + 1, 1, g->out_width);
  }
  start_strip(table, y + row * g->out_width * g->channels, ox, g->out_width);
  for (size ky = most(0, -top); ky < least(g->kernel_height, g->height - top); ky++) {
    const float *line = x + input_at(g, image, top + ky, 0);
    if (is_usual(g)) add_line(table, ky * g->kernel_width, line, g->width, left, 1, 1, SPAN(g->kernel_width, g->stride_x));
    else for (size kx = 0; kx < g->kernel_width; kx++)
      add_line(table, ky * g->kernel_width + kx, line, g->width, left + kx, g->stride_x, 1, STRIP);
  }
}

/** Items: output rows of all images. */
KERNEL(depthwise) {
  const Window g = WINDOW;
  float *x = TENSOR, *filter = TENSOR, *y = TENSOR;
  const Finish finish = FINISH;
  Table table = table_in(ROOM, g.channels, g.channels);
  for (size row = from; row < to; row++) {
    for (size ox = 0; ox < g.out_width; ox += STRIP) {
      list_inputs(&table, &g, x, y, row, ox);
      BY_SHAPE(g, gather, &table, filter, &finish, false)
    }
  }
}

/** Partial gradients for `sumParts`, with padded rows. Items: parts, of `part_rows` output rows. */
KERNEL(depthwiseFilterGradient) {
  const Window g = WINDOW;
  float *x = TENSOR, *dy = TENSOR, *parts = TENSOR;
  const size part_rows = SIZE;
  Table table = table_in(ROOM, g.channels, round_up(g.channels, PADDING));
  const size part_size = g.kernel_height * g.kernel_width * table.tap_step;
  set_all(parts + from * part_size, (to - from) * part_size, 0);
  for (size row = from * part_rows; row < least(g.batch * g.out_height, to * part_rows); row++) {
    for (size ox = 0; ox < g.out_width; ox += STRIP) {
      list_inputs(&table, &g, x, dy, row, ox);
      BY_SHAPE(g, scatter, &table, parts + row / part_rows * part_size)
    }
  }
}

/** Gathers the outputs that each input pixel fed. A strip begins where a window does. Items: input rows of all images. */
KERNEL(depthwiseInputGradient) {
  const Window g = WINDOW;
  float *dy = TENSOR, *filter = TENSOR, *dx = TENSOR;
  const Finish none = {0};
  Table table = table_in(ROOM, g.channels, g.channels);
  const size before = (g.kernel_width - 1) / g.stride_x;
  for (size row = from; row < to; row++) {
    const size image = row / g.height, y = row % g.height + g.pad_top, end = y / g.stride_y + 1;
    const size first = most(0, y - g.kernel_height + g.stride_y) / g.stride_y;
    table.ahead[0] = rows_ahead(&g, dy, g.out_width, image * g.out_height + end, y % g.stride_y == 0, g.width);
    table.ahead[1] = rows_ahead(&g, dx, g.width, row + 1, 1, g.width);
    for (size ix = -(g.pad_left % g.stride_x); ix < g.width; ix += STRIP) {
      start_strip(&table, dx + row * g.width * g.channels, ix, g.width);
      for (size oy = first; oy < least(g.out_height, end); oy++) {
        const float *line = dy + pixel_at(&g, image, oy, 0) * g.channels;
        const size tap = (y - oy * g.stride_y) * g.kernel_width, x = ix + g.pad_left;
        if (is_usual(&g)) add_line(&table, tap, line, g.out_width, x / g.stride_x - before, 1, 1, STRIP / g.stride_x + before);
        else for (size kx = 0; kx < g.kernel_width; kx++)
          add_line(&table, tap + kx, line, g.out_width, x - kx, 1, g.stride_x, STRIP);
      }
      BY_SHAPE(g, gather, &table, filter, &none, true)
    }
  }
}
