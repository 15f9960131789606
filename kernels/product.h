// The matrix product that every dense kernel is built on. It keeps a tile of sums in registers, and multiplies single
// values of A, read where they lie, by whole vectors of B.
#pragma once
#include "kernel.h"

// V8 loads all that a loop's body reads before it computes, so there the broadcasts need registers too.
#if REGISTERS == 32
#define PANEL_VECTORS 4
#define TILE_ROWS(vectors) ((vectors) == 4 ? 6 : 8)
#elif REGISTERS == 16
#define PANEL_VECTORS 2
#define TILE_ROWS(vectors) ((vectors) == 2 ? 6 : 8)
#else
#define PANEL_VECTORS 2
#define TILE_ROWS(vectors) ((vectors) == 2 ? 4 : 6)
#endif
#define PANEL (PANEL_VECTORS * LANES)

/** C[m, n] = A[m, k] · B[k, n]. Strides count values. */
typedef struct {
  size m, k, n;
  const float *a;
  /** Between the rows of A, and between the values of a row. */
  size a_row, a_step;
  /** Unless `run` is 0, a row comes in runs of that many values, which begin `run_step` apart. */
  size run, run_step;
  /** Its rows are `b_row` apart, and padded to whole vectors. */
  const float *b;
  size b_row;
  /** Unless this is 0, B is instead the rows from `packed_from` on of a packed matrix that has so many. */
  size packed_rows, packed_from;
  float *c;
  size c_row;
  /** Where each row begins, if the rows are not evenly spaced. */
  const size *a_rows, *c_rows;
  /** Whether the product is added to C. */
  bool adds;
  const Finish *finish;
  /** Two streams to fetch from, once for each tile. */
  Stream *ahead;
} Product;

/** About how many tiles a product has. */
INLINE size tiles_in(size m, size n) { return parts_of(m, 8) * parts_of(n, PANEL); }

#define EACH_SUM UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++)
#define LANES_OF(v) ((v) == vectors - 1 ? last_lanes : LANES)

/** The columns from j on that `vectors` hold, for all rows. Rows past the end repeat the last. */
INLINE void panel_product(const Product *p, size j, const int vectors) {
  const int rows = TILE_ROWS(vectors);
  const size m = p->m, k = p->k, a_step = p->a_step, run = p->run ? p->run : k, run_step = p->run_step, c_row = p->c_row;
  const size b_row = p->packed_rows ? vectors * LANES : p->b_row, last_lanes = p->n - j - (vectors - 1) * LANES;
  const float *panel = p->b + (p->packed_rows ? j * p->packed_rows + p->packed_from * b_row : j);
  const Finish *finish = p->finish;
  const bool adds = p->adds, is_plain = !finish && !p->c_rows && last_lanes >= LANES;
  for (size i = 0; i < m; i += rows) {
    const float *a[8], *b = panel;
    vec sums[8][4];
    const bool is_whole = i + rows <= m;
    if (p->ahead) fetch(p->ahead), fetch(p->ahead + 1);
    a[0] = p->a + i * p->a_row;
    if (is_whole && !p->a_rows) UNROLLED for (int r = 1; r < rows; r++) a[r] = a[r - 1] + p->a_row;
    else UNROLLED for (int r = 0; r < rows; r++) {
      const size row = least(i + r, m - 1);
      a[r] = p->a + (p->a_rows ? p->a_rows[row] : row * p->a_row);
    }
    EACH_SUM sums[r][v] = ZERO;
    size left = k, first = 0;
    do {
      size at = first;
      const size end = at + least(run, left) * a_step;
      do {
        vec right[4];
        UNROLLED for (int v = 0; v < vectors; v++) right[v] = load(b + v * LANES, LANES);
        UNROLLED for (int r = 0; r < rows; r++) {
          const vec value = splat(a[r][at]);
          UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] = madd(sums[r][v], value, right[v]);
        }
        b += b_row;
      } while ((at += a_step) != end);
      first += run_step;
    } while ((left -= run) > 0);
    // Where k is small, the branches of the general case would cost as much as the products.
    if (is_whole && is_plain) {
      float *c = p->c + i * c_row + j;
      if (adds) EACH_SUM sums[r][v] += load(c + r * c_row + v * LANES, LANES);
      EACH_SUM store(c + r * c_row + v * LANES, sums[r][v], LANES);
      continue;
    }
    float *c[8];
    UNROLLED for (int r = 0; r < rows; r++) {
      const size row = least(i + r, m - 1);
      c[r] = p->c + (p->c_rows ? p->c_rows[row] : row * c_row) + j;
    }
    if (adds) EACH_SUM sums[r][v] += load(c[r] + v * LANES, LANES_OF(v));
    if (finish) {
      const Finish own = *finish;
      EACH_SUM sums[r][v] = finished(&own, sums[r][v], j + v * LANES, LANES_OF(v));
    }
    EACH_SUM store(c[r] + v * LANES, sums[r][v], LANES_OF(v));
  }
}

APART void panel_of_1(const Product *p, size j) { panel_product(p, j, 1); }
APART void panel_of_2(const Product *p, size j) { panel_product(p, j, 2); }
#if PANEL_VECTORS == 4
APART void panel_of_3(const Product *p, size j) { panel_product(p, j, 3); }
APART void panel_of_4(const Product *p, size j) { panel_product(p, j, 4); }
#endif

/** The caller keeps the operands small enough for the caches. No size may be 0. */
static void product(const Product *p) {
  for (size j = 0; j < p->n; j += PANEL) {
    const size columns = p->n - j;
    if (columns <= LANES) panel_of_1(p, j);
#if PANEL_VECTORS == 4
    else if (columns > 3 * LANES) panel_of_4(p, j);
    else if (columns > 2 * LANES) panel_of_3(p, j);
#endif
    else panel_of_2(p, j);
  }
}

/**
 * A packed matrix of `k` rows is a series of panels, each with its rows together; the last is padded with zeros to whole
 * vectors. This writes `rows` of them, from `first` on. One of the strides of the source is 1.
 */
static void pack_rows(float *packed, size k, size n, size first, size rows, const float *b, size row_step,
                      size column_step) {
  for (size j = 0; j < n; j += PANEL) {
    const size columns = least(PANEL, n - j), width = round_up(columns, LANES);
    float *out = packed + j * k + first * width;
    if (column_step == 1) {
      for (size r = 0; r < rows; r++)
        VECTORS(c, 0, columns, store(out + r * width + c, load(b + r * row_step + j + c, lanes), LANES));
    } else {
      if (columns < width) set_all(out, rows * width, 0);
      transpose(out, width, b + j * column_step, column_step, columns, rows);
    }
  }
}
