// softmax(scale · q kᵀ + bias) · v on tensors of [batch, positions, heads · size], for a block of queries at a time. The
// probabilities never leave the cache: the backward pass computes them again. Items: the heads of all examples.
#include "product.h"

typedef struct {
  const float *q, *k, *v, *bias;
  size heads, queries, keys, key_size, value_size, block;
  /** The strides of the bias by example, head, query and key, which are 0 where it is broadcast. */
  size bias_steps[4];
  float scale;
} Attention;

INLINE Attention attention_from(const double **next) {
  const double *argument = *next;
  Attention a;
  a.q = TENSOR, a.k = TENSOR, a.v = TENSOR, a.bias = TENSOR;
  a.heads = SIZE, a.queries = SIZE, a.keys = SIZE, a.key_size = SIZE, a.value_size = SIZE, a.block = SIZE;
  for (int axis = 0; axis < 4; axis++) a.bias_steps[axis] = SIZE;
  a.scale = REAL;
  *next = argument;
  return a;
}

/** The index of a position of one head, in a tensor that has so many positions and this size for each head. */
INLINE size head_at(const Attention *a, size item, size position, size positions, size width) {
  return ((item / a->heads * positions + position) * a->heads + item % a->heads) * width;
}

/** Packs a matrix at the start of the room, which then begins after it. */
INLINE Product packed_in(float **room, size k, size n, const float *b, size row_step, size column_step) {
  float *packed = *room;
  pack_rows(packed, k, n, 0, k, b, row_step, column_step);
  *room += k * round_up(n, PADDING);
  return (Product){.k = k, .n = n, .b = packed, .packed_rows = k};
}

/** Multiplies `m` rows of A by a packed matrix. */
INLINE void times(Product p, size m, const float *a, size a_row, size a_step, float *c, size c_row) {
  p.m = m, p.a = a, p.a_row = a_row, p.a_step = a_step, p.c = c, p.c_row = c_row;
  product(&p);
}

static void probabilities_of(float *p, const Attention *a, Product by_keys, size item, size first, size rows) {
  const size line = round_up(a->keys, PADDING), *steps = a->bias_steps;
  times(by_keys, rows, a->q + head_at(a, item, first, a->queries, a->key_size), a->heads * a->key_size, 1, p, line);
  for (size row = 0; row < rows; row++) {
    float *scores = p + row * line;
    const size at = item / a->heads * steps[0] + item % a->heads * steps[1] + (first + row) * steps[2];
    VECTORS(j, 0, a->keys, {
      const vec bias = a->bias && !steps[3] ? splat(a->bias[at]) : load_or(a->bias, at + j, lanes, 0);
      store(scores + j, madd(bias, splat(a->scale), load(scores + j, lanes)), lanes);
    });
    softmax_row(scores, scores, a->keys, false);
  }
}

KERNEL(attention) {
  const Attention a = attention_from(&argument);
  float *y = TENSOR, *whole_room = ROOM;
  const size key_row = a.heads * a.key_size, value_row = a.heads * a.value_size;
  for (size item = from; item < to; item++) {
    float *room = whole_room;
    const float *k = a.k + head_at(&a, item, 0, a.keys, a.key_size), *v = a.v + head_at(&a, item, 0, a.keys, a.value_size);
    const Product by_keys = packed_in(&room, a.key_size, a.keys, k, 1, key_row);
    const Product by_values = packed_in(&room, a.keys, a.value_size, v, value_row, 1);
    for (size first = 0; first < a.queries; first += a.block) {
      const size rows = least(a.block, a.queries - first);
      probabilities_of(room, &a, by_keys, item, first, rows);
      float *out = y + head_at(&a, item, first, a.queries, a.value_size);
      times(by_values, rows, room, round_up(a.keys, PADDING), 1, out, value_row);
    }
  }
}

/** Writes dq, dk and dv, or else `d_scores`, of [batch, heads, queries, keys], which the bias's gradient is a sum of. */
KERNEL(attentionGradient) {
  const Attention a = attention_from(&argument);
  float *dy = TENSOR, *dq = TENSOR, *dk = TENSOR, *dv = TENSOR, *d_scores = TENSOR, *p = ROOM;
  const size key_row = a.heads * a.key_size, value_row = a.heads * a.value_size, line = round_up(a.keys, PADDING);
  float *ds = p + a.block * line;
  for (size item = from; item < to; item++) {
    float *room = ds + a.block * line;
    const size k = head_at(&a, item, 0, a.keys, a.key_size), v = head_at(&a, item, 0, a.keys, a.value_size);
    const Product by_keys = packed_in(&room, a.key_size, a.keys, a.k + k, 1, key_row);
    const Product by_values = packed_in(&room, a.value_size, a.keys, a.v + v, 1, value_row);
    const Product to_queries = packed_in(&room, a.keys, a.key_size, a.k + k, key_row, 1);
    for (size first = 0; first < a.queries; first += a.block) {
      const size rows = least(a.block, a.queries - first), q = head_at(&a, item, first, a.queries, a.key_size);
      const float *d = dy + head_at(&a, item, first, a.queries, a.value_size);
      probabilities_of(p, &a, by_keys, item, first, rows);
      times(by_values, rows, d, value_row, 1, ds, line);
      for (size row = 0; row < rows; row++) {
        float *out = d_scores ? d_scores + (item * a.queries + first + row) * a.keys : ds + row * line;
        softmax_row_gradient(out, p + row * line, ds + row * line, a.keys, d_scores ? 1 : a.scale);
      }
      if (d_scores) continue;
      float *rest = room;
      Product to_keys = packed_in(&rest, rows, a.key_size, a.q + q, key_row, 1);
      Product to_values = packed_in(&rest, rows, a.value_size, d, value_row, 1);
      to_keys.adds = to_values.adds = first > 0;
      times(to_queries, rows, ds, line, 1, dq + q, key_row);
      times(to_keys, a.keys, ds, 1, line, dk + k, key_row);
      times(to_values, a.keys, p, 1, line, dv + v, value_row);
    }
  }
}
