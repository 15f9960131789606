// Max and average pooling. Windows are cut off at the edges of the image. Items: images.
#include "kernel.h"

/** The pixels under a window: where the first one is, and how many there are down and across. */
typedef struct {
  size first, down, across;
} Patch;

INLINE Patch patch_at(const Window *g, size image, size y, size x) {
  const size top = top_of(g, y), left = left_of(g, x), row = most(0, top), column = most(0, left);
  return (Patch){input_at(g, image, row, column), least(g->height, top + g->kernel_height) - row,
                 least(g->width, left + g->kernel_width) - column};
}

#define EACH_PATCH(g, patch, pixel)                                 \
  for (size image = from, pixel = pixel_at(&g, from, 0, 0); image < to; image++) \
    for (size oy = 0; oy < g.out_height; oy++)                      \
      for (size ox = 0; ox < g.out_width && (patch = patch_at(&g, image, oy, ox), true); ox++, pixel++)

#define EACH_TAP(g, patch, at)               \
  for (size iy = 0; iy < patch.down; iy++)   \
    for (size ix = 0, at = patch.first + iy * g.width * g.channels; ix < patch.across; ix++, at += g.channels)

KERNEL(pool) {
  const Window g = WINDOW;
  float *x = TENSOR, *y = TENSOR;
  const bool is_max = SIZE;
  Patch patch;
  EACH_PATCH(g, patch, pixel) {
    VECTORS(c, 0, g.channels, {
      vec result = splat(is_max ? -INFINITE : 0);
      if (is_max) EACH_TAP(g, patch, at) result = larger(result, load(x + at + c, lanes));
      else EACH_TAP(g, patch, at) result += load(x + at + c, lanes);
      store(y + pixel * g.channels + c, is_max ? result : result / (float)(patch.down * patch.across), lanes);
    });
  }
}

/** As in tfjs, the first of equal maxima takes the gradient, and an average shares it over the whole window. */
KERNEL(poolGradient) {
  const Window g = WINDOW;
  float *x = TENSOR, *dy = TENSOR, *dx = TENSOR;
  const bool is_max = SIZE;
  const float share = 1 / (float)(g.kernel_height * g.kernel_width);
  size cleared = input_at(&g, from, 0, 0);
  Patch patch;
  EACH_PATCH(g, patch, pixel) {
    // Rows are cleared just before they are needed, and so are still in the cache.
    const size needed = input_at(&g, image, least(g.height, most(0, top_of(&g, oy) + g.kernel_height)), 0);
    if (cleared < needed) set_all(dx + cleared, needed - cleared, 0), cleared = needed;
    VECTORS(c, 0, g.channels, {
      vec unclaimed = load(dy + pixel * g.channels + c, lanes), top = splat(-INFINITE);
      if (!is_max) EACH_TAP(g, patch, at) add_to(dx + at + c, unclaimed * share, lanes);
      else {
        EACH_TAP(g, patch, at) top = at_least(top, load(x + at + c, lanes));
        EACH_TAP(g, patch, at) {
          const bits is_hit = load(x + at + c, lanes) == top;
          add_to(dx + at + c, only(is_hit, unclaimed), lanes);
          unclaimed = only(~is_hit, unclaimed);
        }
      }
    });
  }
  set_all(dx + cleared, input_at(&g, to, 0, 0) - cleared, 0);
}
