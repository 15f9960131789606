// Convolution by a 3x3 filter at stride 1, with a quarter of the multiplications (Lavin and Gray, arXiv 1509.09308).
// A tile of 4x4 outputs is Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A for its 6x6 inputs d, so the sum over channels is one matrix product
// for each of 36 points. Those are 0, ±NEAR, ±FAR and ∞ on each axis, which round less than the usual ±1 and ±2.
#include "product.h"

#define NEAR 0.625f
#define FAR 1.5f
#define NEAR2 (NEAR * NEAR)
#define FAR2 (FAR * FAR)
/** The denominators of Lagrange's polynomials. */
#define AT_0 (1 / (NEAR2 * FAR2))
#define AT_NEAR (1 / (2 * NEAR2 * (NEAR2 - FAR2)))
#define AT_FAR (1 / (2 * FAR2 * (FAR2 - NEAR2)))

INLINE vec plus(vec sum, float factor, vec x) { return madd(sum, splat(factor), x); }

// Each of these transforms one line of a tile, in place.

/** Bᵀ: 6 inputs to 6 points. */
INLINE void from_inputs(vec *d) {
  const vec d0 = d[0], d1 = d[1], d2 = d[2], d3 = d[3], d4 = d[4], d5 = d[5];
  const vec near_even = plus(d4, -FAR2, d2), near_odd = plus(d3, -FAR2, d1);
  const vec far_even = plus(d4, -NEAR2, d2), far_odd = plus(d3, -NEAR2, d1);
  d[0] = plus(plus(d4, -NEAR2 - FAR2, d2), NEAR2 * FAR2, d0);
  d[1] = plus(near_even, NEAR, near_odd);
  d[2] = plus(near_even, -NEAR, near_odd);
  d[3] = plus(far_even, FAR, far_odd);
  d[4] = plus(far_even, -FAR, far_odd);
  d[5] = plus(plus(d5, -NEAR2 - FAR2, d3), NEAR2 * FAR2, d1);
}

/** Aᵀ: 6 points to 4 outputs. */
INLINE void to_outputs(vec *m) {
  const vec near_even = m[1] + m[2], near_odd = m[1] - m[2];
  const vec far_even = m[3] + m[4], far_odd = m[3] - m[4];
  m[0] += near_even + far_even;
  m[1] = plus(near_odd * NEAR, FAR, far_odd);
  m[2] = plus(near_even * NEAR2, FAR2, far_even);
  m[3] = plus(plus(m[5], NEAR * NEAR2, near_odd), FAR * FAR2, far_odd);
}

/** A: the gradients of 4 outputs to 6 points. */
INLINE void from_outputs(vec *d) {
  const vec near_even = plus(d[0], NEAR2, d[2]), near_odd = plus(d[1], NEAR2, d[3]);
  const vec far_even = plus(d[0], FAR2, d[2]), far_odd = plus(d[1], FAR2, d[3]);
  d[5] = d[3];
  d[1] = plus(near_even, NEAR, near_odd);
  d[2] = plus(near_even, -NEAR, near_odd);
  d[3] = plus(far_even, FAR, far_odd);
  d[4] = plus(far_even, -FAR, far_odd);
}

/** G: 3 taps to 6 points. */
INLINE void from_taps(vec *g) {
  const vec g0 = g[0], g1 = g[1], g2 = g[2];
  const vec near = plus(g0, NEAR2, g2) * AT_NEAR, far = plus(g0, FAR2, g2) * AT_FAR;
  g[0] = g0 * AT_0;
  g[1] = plus(near, NEAR * AT_NEAR, g1);
  g[2] = plus(near, -NEAR * AT_NEAR, g1);
  g[3] = plus(far, FAR * AT_FAR, g1);
  g[4] = plus(far, -FAR * AT_FAR, g1);
  g[5] = g2;
}

/** Gᵀ: 6 points to the gradients of 3 taps. */
INLINE void to_taps(vec *u) {
  const vec near_even = (u[1] + u[2]) * AT_NEAR, near_odd = u[1] - u[2];
  const vec far_even = (u[3] + u[4]) * AT_FAR, far_odd = u[3] - u[4];
  u[0] = plus(near_even + far_even, AT_0, u[0]);
  u[1] = plus(near_odd * (NEAR * AT_NEAR), FAR * AT_FAR, far_odd);
  u[2] = plus(plus(u[5], NEAR2, near_even), FAR2, far_even);
}

/**
 * A spectrum is 36 matrices of [rows, channels], one for each point. It is stored as [chunk of channels, point, row,
 * channel], so that each product reads its operands in order. Planes are padded, or the 36 would share a cache set.
 */
typedef struct {
  float *values;
  size row, plane;
} Spectrum;

#define CHUNK 64

INLINE Spectrum spectrum(float *values, size rows, size channels) {
  const size row = least(CHUNK, round_up(channels, PADDING));
  return (Spectrum){values, row, rows * row + PADDING};
}

INLINE float *place(Spectrum s, size row, size channel) {
  return s.values + channel / CHUNK * 36 * s.plane + row * s.row + channel % CHUNK;
}

/** The same from this row and channel on. */
INLINE Spectrum past(Spectrum s, size row, size channel) { return (Spectrum){place(s, row, channel), s.row, s.plane}; }

/** The next free value after a spectrum. */
INLINE float *end_of(Spectrum s, size channels) { return place(s, 0, round_up(channels, CHUNK)); }

typedef struct {
  size image, y, x;
} Tile;

INLINE Tile tile_at(const Window *g, size index) {
  const size across = parts_of(g->out_width, 4), down = parts_of(g->out_height, 4);
  return (Tile){index / across / down, index / across % down * 4, index % across * 4};
}

INLINE size tiles_of(const Window *g) { return g->batch * parts_of(g->out_height, 4) * parts_of(g->out_width, 4); }

// A transform has two passes, each a loop over lines. Unrolled, their 72 addresses would not fit in the registers.

/** The second pass of those that make a spectrum. `lines` hold 6 points across each. */
#define STORE_POINTS(points, plane, lines, count, transform)                          \
  ROLLED for (int j = 0; j < 6; j++) {                                                \
    vec column[6];                                                                    \
    UNROLLED for (int i = 0; i < count; i++) column[i] = lines[i][j];                 \
    transform(column);                                                                \
    UNROLLED for (int i = 0; i < 6; i++, points += plane) store(points, column[i], LANES); \
  }

/** The first pass of those that undo one. */
#define LOAD_POINTS(points, plane, lines, count, transform)                           \
  ROLLED for (int j = 0; j < 6; j++) {                                                \
    vec column[6];                                                                    \
    UNROLLED for (int i = 0; i < 6; i++, points += plane) column[i] = load(points, LANES); \
    transform(column);                                                                \
    UNROLLED for (int i = 0; i < count; i++) lines[i][j] = column[i];                 \
  }

/** The spectrum of a square of pixels from (y, x) on, which may hang over the edges of its image. */
INLINE void square_spectrum(Spectrum out, const float *image, size height, size width, size step, size y, size x,
                            size channels, const int side) {
  size columns[6];
  bits is_inside[6];
  UNROLLED for (int j = 0; j < side; j++) {
    const size nearest = most(0, least(x + j, width - 1));
    columns[j] = nearest * step, is_inside[j] = (bits){0} - (nearest == x + j);
  }
  VECTORS(c, 0, channels, {
    vec lines[6][6];
    ROLLED for (int i = 0; i < side; i++) {
      vec d[6] = {ZERO};
      if (y + i >= 0 && y + i < height) {
        const float *line = image + (y + i) * width * step + c;
        UNROLLED for (int j = 0; j < side; j++) d[j] = only(is_inside[j], load(line + columns[j], lanes));
        side == 6 ? from_inputs(d) : from_outputs(d);
      }
      UNROLLED for (int j = 0; j < 6; j++) lines[i][j] = d[j];
    }
    float *points = place(out, 0, c);
    STORE_POINTS(points, out.plane, lines, side, (side == 6 ? from_inputs : from_outputs))
  });
}

/** A row for each of `count` tiles of x, which may begin at any of its channels. */
APART void input_spectrum(Spectrum out, const Window *g, const float *x, size channels, size first, size count) {
  for (size row = 0; row < count; row++) {
    const Tile t = tile_at(g, first + row);
    square_spectrum(past(out, row, 0), x + input_at(g, t.image, 0, 0), g->height, g->width, g->channels,
                    t.y - g->pad_top, t.x - g->pad_left, channels, 6);
  }
}

APART void gradient_spectrum(Spectrum out, const Window *g, const float *dy, size outputs, size channels, size first,
                             size count) {
  for (size row = 0; row < count; row++) {
    const Tile t = tile_at(g, first + row);
    square_spectrum(past(out, row, 0), dy + pixel_at(g, t.image, 0, 0) * outputs, g->out_height, g->out_width, outputs,
                    t.y, t.x, channels, 4);
  }
}

/** The rows and columns from (i, j) on of a filter of [3, 3, k, n], up to a chunk of columns. */
APART void filter_spectrum(Spectrum out, const float *filter, size k, size n, size i, size j, size rows,
                           bool is_reversed) {
  const size columns = least(CHUNK, n - j);
  float turned[9 * LANES * CHUNK];
  for (size first = 0; first < rows; first += LANES) {
    const size count = least(LANES, rows - first);
    const float *taps = filter + (i + first) * n + j;
    size tap_step = k * n, row_step = n;
    if (is_reversed) {
      // It is stored as [3, 3, n, k], and read from its last tap to its first.
      taps = turned, tap_step = LANES * CHUNK, row_step = CHUNK;
      for (size tap = 0; tap < 9; tap++)
        transpose(turned + tap * tap_step, CHUNK, filter + ((8 - tap) * n + j) * k + i + first, k, columns, count);
    }
    for (size row = 0; row < count; row++) {
      for (size c = 0; c < columns; c += LANES) {
        vec lines[3][6];
        UNROLLED for (int y = 0; y < 3; y++) {
          UNROLLED for (int x = 0; x < 3; x++)
            lines[y][x] = load(taps + (3 * y + x) * tap_step + row * row_step + c, columns - c);
          from_taps(lines[y]);
        }
        float *points = place(out, first + row, c);
        STORE_POINTS(points, out.plane, lines, 3, from_taps)
      }
    }
  }
}

/** Writes a chunk of the channels of `count` tiles, from channel j on. */
APART void write_outputs(float *y, const Window *g, size outputs, size j, Spectrum sums, size first, size count,
                         const Finish *finish) {
  const size columns = least(CHUNK, outputs - j);
  const float low = finish->low, high = finish->high;
  for (size row = 0; row < count; row++) {
    const Tile t = tile_at(g, first + row);
    const size down = least(4, g->out_height - t.y), across = g->out_width - t.x, line = g->out_width * outputs;
    float *corner = y + pixel_at(g, t.image, t.y, t.x) * outputs + j;
    VECTORS(c, 0, columns, {
      vec lines[4][6];
      const float *points = place(sums, row, c);
      const vec bias = load_or(finish->bias, j + c, lanes, 0);
      LOAD_POINTS(points, sums.plane, lines, 4, to_outputs)
      ROLLED for (int i = 0; i < down; i++) {
        vec m[6];
        UNROLLED for (int x = 0; x < 6; x++) m[x] = lines[i][x];
        to_outputs(m);
        UNROLLED for (int x = 0; x < 4; x++)
          if (x < across) store(corner + i * line + x * outputs + c, within(m[x] + bias, low, high), lanes);
      }
    });
  }
}

APART void write_taps(float *filter, size k, size n, Spectrum sums, size rows, size columns) {
  for (size row = 0; row < rows; row++) {
    for (size c = 0; c < columns; c += LANES) {
      vec lines[3][6];
      const float *points = place(sums, row, c);
      LOAD_POINTS(points, sums.plane, lines, 3, to_taps)
      UNROLLED for (int y = 0; y < 3; y++) {
        to_taps(lines[y]);
        UNROLLED for (int x = 0; x < 3; x++) store(filter + ((3 * y + x) * k + row) * n + c, lines[y][x], columns - c);
      }
    }
  }
}

/** The rows of pixels that begin under some tiles, in a tensor of this size. */
static Stream tiles_ahead(const Window *g, const float *tensor, size height, size line, size first, size count, size turns) {
  const Tile start = tile_at(g, first), end = tile_at(g, first + count + parts_of(g->out_width, 4) - 1);
  const size row = start.image * height + start.y;
  return stream(tensor, row * line, (end.image * height + end.y + 1 - row) * line, turns);
}

INLINE Stream next_plane(const float *plane, Spectrum s, size rows, Product p) {
  return stream(plane, s.plane, rows * s.row, tiles_in(p.m, p.n));
}

/** Asks for a 36th of the chunk of a filter from (i, j) on. */
INLINE void fetch_taps(const float *filter, size k, size n, size i, size j, bool is_reversed, size point) {
  const size first = point % 4 * (CHUNK / 4), step = is_reversed ? k : n;
  const size corner = point / 4 * k * n + (is_reversed ? j * k + i : i * n + j);
  for (size row = first; row < first + CHUNK / 4; row++)
    for (size c = 0; c < CHUNK; c += PADDING) prefetch(filter, corner + row * step + c);
}

/** The whole spectrum of x, or with a number of `outputs`, that of dy. Items: tiles. */
KERNEL(winogradTiles) {
  const Window g = WINDOW;
  float *x = TENSOR, *values = TENSOR;
  const size outputs = SIZE;
  const Spectrum out = past(spectrum(values, tiles_of(&g), outputs ? outputs : g.channels), from, 0);
  if (outputs) gradient_spectrum(out, &g, x, outputs, outputs, from, to - from);
  else input_spectrum(out, &g, x, g.channels, from, to - from);
}

/** The whole spectrum of a filter. Items: for each chunk of columns, the groups of PADDING rows. */
KERNEL(winogradFilter) {
  float *filter = TENSOR, *values = TENSOR;
  const size k = SIZE, n = SIZE, is_reversed = SIZE, groups = parts_of(k, PADDING);
  for (size item = from; item < to; item++) {
    const size i = item % groups * PADDING, j = item / groups * CHUNK;
    filter_spectrum(past(spectrum(values, k, n), i, j), filter, k, n, i, j, least(PADDING, k - i), is_reversed);
  }
}

/**
 * The smaller side comes as a whole spectrum, and the larger is transformed piece by piece, so that its spectrum never
 * leaves the cache. With `has_filter`, that is x, and the items are blocks of tiles. Otherwise it is the filter, and the
 * items are the chunks of output channels of each block.
 */
KERNEL(winograd) {
  const Window g = WINDOW;
  float *x = TENSOR, *filter = TENSOR, *y = TENSOR, *room = ROOM;
  const size n = SIZE, block = SIZE, has_filter = SIZE, is_reversed = SIZE;
  const Finish finish = FINISH;
  const size k = g.channels, tiles = tiles_of(&g), chunks = has_filter ? 1 : parts_of(n, CHUNK);
  const Spectrum sums = spectrum(room, block, n);
  for (size item = from; item < to; item++) {
    const size first = item / chunks * block, count = least(block, tiles - first);
    const Spectrum v = has_filter ? spectrum(end_of(sums, 1), block, k) : past(spectrum(x, tiles, k), first, 0);
    if (has_filter) input_spectrum(v, &g, x, k, first, count);
    const size turns = 36 * tiles_in(count, n);
    Stream ahead[] = {tiles_ahead(&g, x, g.height, g.width * k, first + block, block, turns),
                      tiles_ahead(&g, y, g.out_height, g.out_width * n, first, count, turns)};
    for (size j = item % chunks * CHUNK; j < n; j += chunks * CHUNK) {
      Product p = {.m = count, .n = least(CHUNK, round_up(n - j, LANES)), .a_row = v.row, .a_step = 1, .run = CHUNK,
                   .run_step = 36 * v.plane, .c_row = sums.row, .ahead = ahead};
      for (size i = 0; i < k; i += p.k, p.adds = true) {
        const Spectrum u = has_filter ? past(spectrum(filter, k, n), 0, j) : spectrum(end_of(sums, 1), CHUNK, n);
        p.k = has_filter ? k : least(CHUNK, k - i), p.b_row = u.row;
        if (!has_filter) filter_spectrum(u, filter, k, n, i, j, p.k, is_reversed);
        for (size point = 0; point < 36; point++) {
          p.a = place(v, 0, i) + point * v.plane, p.b = u.values + point * u.plane;
          p.c = sums.values + point * sums.plane;
          if (!has_filter) {
            ahead[0] = next_plane(p.a, v, count, p), ahead[1] = next_plane(p.c, sums, count, p);
            fetch_taps(filter, k, n, i + CHUNK, j, is_reversed, point);
          }
          product(&p);
        }
      }
      write_outputs(y, &g, n, j, sums, first, count, &finish);
    }
  }
}

/**
 * The filter's gradient, Gᵀ[Σ (Bᵀ d B) ⊙ (A dy Aᵀ)]G. Part p covers `part_tiles` tiles, and writes a filter of its own.
 * With `has_spectra`, x and dy come as those. Items: for each part, the chunks of input by output channels.
 */
KERNEL(winogradGradient) {
  const Window g = WINDOW;
  float *x = TENSOR, *dy = TENSOR, *parts = TENSOR, *room = ROOM;
  const size n = SIZE, block = SIZE, part_tiles = SIZE, has_spectra = SIZE;
  const size k = g.channels, tiles = tiles_of(&g), across = parts_of(n, CHUNK), chunks = parts_of(k, CHUNK) * across;
  const Spectrum sums = spectrum(room, least(CHUNK, k), n);
  for (size item = from; item < to; item++) {
    const size part = item / chunks, i = item % chunks / across * CHUNK, j = item % across * CHUNK;
    const size columns = least(CHUNK, n - j), end = least(tiles, (part + 1) * part_tiles);
    Product p = {.m = least(CHUNK, k - i), .n = round_up(columns, LANES), .a_row = 1, .c_row = sums.row};
    for (size first = part * part_tiles; first < end; first += block, p.adds = true) {
      const Spectrum v = has_spectra ? past(spectrum(x, tiles, k), first, i) : spectrum(end_of(sums, 1), block, k);
      const Spectrum d = has_spectra ? past(spectrum(dy, tiles, n), first, j) : spectrum(end_of(v, 1), block, n);
      p.k = least(block, end - first), p.a_step = v.row, p.b_row = d.row;
      const size turns = 36 * tiles_in(p.m, p.n);
      Stream ahead[] = {tiles_ahead(&g, x, g.height, g.width * k, first + block, block, turns),
                        tiles_ahead(&g, dy, g.out_height, g.out_width * n, first + block, block, turns)};
      p.ahead = ahead;
      if (!has_spectra) {
        input_spectrum(v, &g, x + i, p.m, first, p.k);
        gradient_spectrum(d, &g, dy + j, n, columns, first, p.k);
      }
      for (size point = 0; point < 36; point++) {
        p.a = v.values + point * v.plane, p.b = d.values + point * d.plane, p.c = sums.values + point * sums.plane;
        if (has_spectra) {
          ahead[0] = next_plane(p.a, v, p.k, p), ahead[1] = next_plane(p.b, d, p.k, p);
          fetch_taps(parts + 9 * part * k * n, k, n, i, j, false, point);
        }
        product(&p);
      }
    }
    write_taps(parts + (9 * part * k + i) * n + j, k, n, sums, p.m, columns);
  }
}
