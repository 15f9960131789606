// Every kernel works on items `from` up to `to`, so that threads can share it, and keeps no state. Tensors are float32,
// and images NHWC. The macros below take its arguments, in the order in which `src/backend/kernels/` posts them.
#pragma once
#include "vector.h"

#define KERNEL(name) static void name(size from, size to, const double *argument, __attribute__((unused)) size thread)

/** An address of 0 is an absent tensor. */
#define TENSOR ((float *)(uintptr_t)(*argument++))
#define SIZE ((size)(*argument++))
#define REAL ((float)(*argument++))
/** This thread's share of `withRoom`. */
#define ROOM (argument += 2, (float *)(uintptr_t)argument[-2] + thread * (size)argument[-1])

/** The lanes of the widest build. Callers pad what they lend to this, and so need not know which build runs. */
#define PADDING 16

/** Asks for a value that will soon be needed. It may lie outside its tensor. WebAssembly has no such hint. */
INLINE void prefetch(const float *tensor, size at) { __builtin_prefetch((void *)((uintptr_t)tensor + 4 * (uintptr_t)at)); }

/**
 * Values that are fetched in order, a few on each turn of some loop. The processor's own prefetcher loses track of
 * the tiles that kernels work in, and sleeps while they compute.
 */
typedef struct {
  const float *tensor;
  size next, end, each;
} Stream;

INLINE Stream stream(const float *tensor, size first, size count, size turns) {
  return (Stream){tensor, first, first + count, round_up(parts_of(count, turns), PADDING)};
}

INLINE void fetch(Stream *s) {
  const size end = least(s->end, s->next + s->each);
  for (size at = s->next; at < end; at += PADDING) prefetch(s->tensor, at);
  s->next = end;
}

/** A window that slides over images. */
typedef struct {
  size batch, height, width, channels, out_height, out_width;
  size kernel_height, kernel_width, stride_y, stride_x, pad_top, pad_left;
} Window;

INLINE Window window_from(const double *a) {
  return (Window){(size)a[0], (size)a[1], (size)a[2], (size)a[3], (size)a[4],  (size)a[5],
                  (size)a[6], (size)a[7], (size)a[8], (size)a[9], (size)a[10], (size)a[11]};
}
#define WINDOW (argument += 12, window_from(argument - 12))

/** The index of the first channel of an input pixel. */
INLINE size input_at(const Window *g, size image, size y, size x) {
  return ((image * g->height + y) * g->width + x) * g->channels;
}

/** The index of an output pixel, not yet multiplied by its channels. */
INLINE size pixel_at(const Window *g, size image, size y, size x) {
  return (image * g->out_height + y) * g->out_width + x;
}

/** The input row under the top of the window at an output row. It is negative inside the padding. */
INLINE size top_of(const Window *g, size y) { return y * g->stride_y - g->pad_top; }
INLINE size left_of(const Window *g, size x) { return x * g->stride_x - g->pad_left; }

/** What is done to a sum as it is stored: a bias for each column, which may be absent, and then a clip. */
typedef struct {
  const float *bias;
  float low, high;
} Finish;

#define FINISH (argument += 3, (Finish){(float *)(uintptr_t)argument[-3], (float)argument[-2], (float)argument[-1]})

INLINE vec finished(const Finish *finish, vec x, size column, size lanes) {
  return within(x + load_or(finish->bias, column, lanes, 0), finish->low, finish->high);
}
