// Matrix products, and the convolutions that are one. There, each row of A is the patch under one output pixel, read in
// place from padded images.
#include "product.h"

/** The most rows of a block. */
#define BLOCK_ROWS 96
/** The values of k that are summed at a time, so that a block of A and a panel of B stay in the second-level cache. */
#define DEPTH 768
/** With fewer multiply-adds for each value that is read or written, a product waits for memory. */
#define MEMORY_BOUND 96

/** Rows that are pixels of images. With a width of 0, they are those of a plain matrix. */
typedef struct {
  size width, height, x_step, y_step, image_step;
} Pixels;

#define PIXELS                                                                                      \
  (argument += 5, (Pixels){(size)argument[-5], (size)argument[-4], (size)argument[-3], (size)argument[-2], \
                           (size)argument[-1]})

/** Where each of `count` rows begins. */
static void starts_of(size *starts, const Pixels *g, size first, size count) {
  size x = first % g->width, y = first / g->width % g->height, image = first / g->width / g->height;
  for (size i = 0; i < count; i++) {
    starts[i] = image * g->image_step + y * g->y_step + x * g->x_step;
    if (++x < g->width) continue;
    x = 0;
    if (++y < g->height) continue;
    y = 0;
    image++;
  }
}

/**
 * Packs each B[k, n] of a batch. Its rows come as [*, across, run] with a stride for each, so this serves for Bᵀ and a
 * flipped filter too. Items: for each matrix, its blocks of 64 columns.
 */
KERNEL(pack) {
  float *b = TENSOR, *packed = TENSOR;
  const size k = SIZE, n = SIZE, column_step = SIZE, run = SIZE, row_step = SIZE;
  const size across = SIZE, across_step = SIZE, down_step = SIZE, blocks = parts_of(n, 64);
  for (size item = from; item < to; item++) {
    const size matrix = item / blocks, j = item % blocks * 64;
    for (size index = 0; index < k / run; index++) {
      const size first = matrix * k * n + j * column_step + index / across * down_step + index % across * across_step;
      float *out = packed + (matrix * round_up(n, PADDING) + j) * k;
      pack_rows(out, k, least(64, n - j), index * run, run, b + first, row_step, column_step);
    }
  }
}

/** C[m, n] = A[m, k] · B for each matrix of a batch, with B packed. Items: its blocks, row by row. */
KERNEL(multiply) {
  float *a = TENSOR, *packed = TENSOR, *c = TENSOR;
  const size m = SIZE, k = SIZE, n = SIZE, block_rows = SIZE, block_columns = SIZE, run = SIZE, run_step = SIZE;
  const Pixels reads = PIXELS, writes = PIXELS;
  const Finish all = FINISH;
  const bool is_finished = all.bias || all.low > -INFINITE || all.high < INFINITE;
  const size across = parts_of(n, block_columns), blocks = parts_of(m, block_rows) * across;
  const size depth = parts_of(run, parts_of(run, DEPTH));
  size a_rows[BLOCK_ROWS], c_rows[BLOCK_ROWS];
  for (size item = from; item < to; item++) {
    const size matrix = item / blocks, i = item % blocks / across * block_rows, j = item % across * block_columns;
    const Finish finish = {all.bias ? all.bias + j : NULL, all.low, all.high};
    Product p = {.m = least(block_rows, m - i), .n = least(block_columns, n - j), .a_row = k, .a_step = 1,
                 .b = packed + (matrix * round_up(n, PADDING) + j) * k, .packed_rows = k, .c_row = n};
    const float *rows = reads.width ? a : a + (matrix * m + i) * k;
    p.c = (writes.width ? c : c + (matrix * m + i) * n) + j;
    if (reads.width) starts_of(a_rows, &reads, i, p.m), p.a_rows = a_rows;
    if (writes.width) starts_of(c_rows, &writes, i, p.m), p.c_rows = c_rows;
    // The next block's rows of each side. Patches are left to the processor.
    const size next = matrix * m + i + block_rows, share = parts_of(block_rows, across), turns = tiles_in(p.m, p.n);
    const size own = next + j / block_columns * share;
    Stream ahead[] = {stream(a, own * k, reads.width ? 0 : share * k, turns), stream(c, own * n, writes.width ? 0 : share * n, turns)};
    if (k * n < MEMORY_BOUND * (k + n)) p.ahead = ahead;
    if (k <= DEPTH) p.run = run, p.run_step = run_step;
    for (size first = 0; first < k; first += p.k) {
      p.k = k <= DEPTH ? k : least(depth, run - first % run);
      p.a = rows + first / run * run_step + first % run;
      p.packed_from = first;
      p.adds = first > 0;
      p.finish = is_finished && first + p.k == k ? &finish : NULL;
      product(&p);
    }
  }
}

/** Rows up to this long are read in place. Longer ones would evict each other from the cache. */
#define SHORT_ROW 256

/**
 * C[k, n] = A[m, k]ᵀ · B[m, n], which is the gradient of a weight. Part p covers `part_rows` rows, and writes a matrix
 * of its own. A batch is parts too, and all of those read the same A if it `is_shared`. The room holds a slice of rows
 * of a block of each side. Items: each part's blocks.
 */
KERNEL(multiplyOuter) {
  float *a = TENSOR, *b = TENSOR, *c = TENSOR, *room = ROOM;
  const size m = SIZE, k = SIZE, n = SIZE, part_rows = SIZE, slice_rows = SIZE, block_rows = SIZE;
  const size block_columns = SIZE, is_shared = SIZE, run = SIZE, run_step = SIZE;
  const Pixels reads = PIXELS;
  const size down = parts_of(k, block_rows), blocks = down * parts_of(n, block_columns);
  for (size item = from; item < to; item++) {
    const size part = item / blocks, i = item % down * block_rows, j = item % blocks / down * block_columns;
    Product p = {.m = least(block_rows, k - i), .n = least(block_columns, n - j), .a_row = 1, .c_row = n};
    p.c = c + (part * k + i) * n + j;
    const size end = least(m, (part + 1) * part_rows);
    for (size row = part * part_rows; row < end; row += slice_rows, p.adds = true) {
      const float *rows = a + (is_shared ? row - part * part_rows : row) * k + i;
      float *right = room + slice_rows * block_rows;
      p.k = least(slice_rows, end - row);
      p.a = room, p.a_step = p.m;
      if (reads.width) {
        size starts[256];
        starts_of(starts, &reads, row, p.k);
        for (size first = i, count; first < i + p.m; first += count) {
          const float *source = a + first / run * run_step + first % run;
          count = least(run - first % run, i + p.m - first);
          for (size r = 0; r < p.k; r++) copy(room + r * p.m + first - i, source + starts[r], count);
        }
      } else if (k <= SHORT_ROW) p.a = rows, p.a_step = k;
      else for (size r = 0; r < p.k; r++) copy(room + r * p.m, rows + r * k, p.m);
      if (n % LANES == 0 && n <= SHORT_ROW) p.b = b + row * n + j, p.b_row = n;
      else pack_rows(right, p.k, p.n, 0, p.k, b + row * n + j, n, 1), p.b = right, p.packed_rows = p.k;
      const size next = row + slice_rows, turns = tiles_in(p.m, p.n);
      const bool is_next_whole = !reads.width && !is_shared && p.m == k;
      Stream ahead[] = {stream(a, next * k, is_next_whole ? slice_rows * k : 0, turns), stream(b, next * n, p.n == n ? slice_rows * n : 0, turns)};
      p.ahead = ahead;
      product(&p);
    }
  }
}

/**
 * Partial sums of x[o] · dy[o]ᵀ, for x of [outer, length, inner] and dy of [outer, count, inner]. Part p covers
 * `part_outer` values of o, and writes a matrix of its own. Items: for each part, the pairs of its rows.
 */
KERNEL(alongGradient) {
  float *x = TENSOR, *dy = TENSOR, *parts = TENSOR;
  const size outer = SIZE, length = SIZE, count = SIZE, inner = SIZE, part_outer = SIZE, pairs = parts_of(length, 2);
  for (size item = from; item < to; item++) {
    const size part = item / pairs, rows[2] = {item % pairs * 2, least(item % pairs * 2 + 1, length - 1)};
    for (size j = 0; j < count; j += 4) {
      vec sums[2][4] = {{ZERO}};
      for (size o = part * part_outer; o < least(outer, (part + 1) * part_outer); o++) {
        VECTORS(at, 0, inner, {
          UNROLLED for (int v = 0; v < 4; v++) {
            const vec d = load(dy + (o * count + least(j + v, count - 1)) * inner + at, lanes);
            UNROLLED for (int r = 0; r < 2; r++)
              sums[r][v] = madd(sums[r][v], load(x + (o * length + rows[r]) * inner + at, lanes), d);
          }
        });
      }
      UNROLLED for (int v = 0; v < 4; v++)
        UNROLLED for (int r = 0; r < 2; r++)
          if (j + v < count) parts[(part * length + rows[r]) * count + j + v] = total_of(sums[r][v]);
    }
  }
}

/** Adds `count` matrices in a fixed order, so that the sum does not depend on the threads. Items: rows. */
KERNEL(sumParts) {
  float *parts = TENSOR, *out = TENSOR;
  const size count = SIZE, part_step = SIZE, row_step = SIZE, n = SIZE;
  for (size i = from; i < to; i++) {
    VECTORS(j, 0, n, {
      vec total = ZERO;
      for (size part = 0; part < count; part++) total += load(parts + part * part_step + i * row_step + j, lanes);
      store(out + i * n + j, total, lanes);
    });
  }
}
