// Depthwise convolution. It is bound by loads, so each filter value that is loaded serves 3 images, and taps
// that fall on the padding are never visited: on small maps they are most of a large kernel.
//
// The taps of a pixel are walked in one loop, since a loop over 3 columns would cost more than their arithmetic. A
// table gives the byte offsets of each in the source and in the filter. There is one for each number of columns.
import { Lanes } from './lanes';
import { Window } from './window';

const IMAGES = 3;
const TAP_BYTES = 8;

class Tile {
  @inline static taps(tables: usize, g: Window, columns: i32): usize {
    return tables + ((columns * (columns - 1)) >> 1) * g.kernelHeight * TAP_BYTES;
  }

  /** How many images after `image` the n-th of its tile lies. Those past the end repeat the last. */
  @inline static later(g: Window, image: i32, n: i32): i32 {
    return min(n, g.batch - 1 - image);
  }
}

/** Steps are in bytes; a negative one wraps around. Items: numbers of columns, less 1. */
export function tapTables(
  from: i32,
  to: i32,
  g: Window,
  tables: usize,
  sourceRow: i32,
  filterRow: i32,
  filterColumn: i32,
): void {
  for (let columns = from + 1; columns <= to; columns++) {
    let tap = Tile.taps(tables, g, columns);
    for (let row = 0; row < g.kernelHeight; row++) {
      for (let column = 0; column < columns; column++, tap += TAP_BYTES) {
        store<i32>(tap, row * sourceRow + column * g.channels * 4);
        store<i32>(tap, row * filterRow + column * filterColumn, 4);
      }
    }
  }
}

/**
 * One pixel of 3 images: the sum of source · filter over the taps up to `end`. The second and third image lie `s1` and
 * `s2` bytes after the first in the source, and `o1` and `o2` in the output.
 */
function gather(
  source: usize,
  filter: usize,
  out: usize,
  taps: usize,
  end: usize,
  channels: i32,
  s1: i32,
  s2: i32,
  o1: i32,
  o2: i32,
): void {
  for (let left = channels; left > 0; left -= 8, source += 32, filter += 32, out += 32) {
    let c00 = f32x4.splat(0),
      c01 = c00,
      c10 = c00,
      c11 = c00,
      c20 = c00,
      c21 = c00;
    if (taps != end) {
      let tap = taps;
      do {
        const x = source + load<i32>(tap);
        const w = filter + load<i32>(tap, 4);
        const w0 = v128.load(w);
        const w1 = v128.load(w, 16);
        c00 = Lanes.madd(c00, v128.load(x), w0);
        c01 = Lanes.madd(c01, v128.load(x, 16), w1);
        c10 = Lanes.madd(c10, v128.load(x + s1), w0);
        c11 = Lanes.madd(c11, v128.load(x + s1, 16), w1);
        c20 = Lanes.madd(c20, v128.load(x + s2), w0);
        c21 = Lanes.madd(c21, v128.load(x + s2, 16), w1);
        tap += TAP_BYTES;
      } while (tap != end);
    }
    if (left >= 8) {
      Lanes.storePair(out, c00, c01, 8);
      Lanes.storePair(out + o1, c10, c11, 8);
      Lanes.storePair(out + o2, c20, c21, 8);
    } else {
      Lanes.storePair(out, c00, c01, left);
      Lanes.storePair(out + o1, c10, c11, left);
      Lanes.storePair(out + o2, c20, c21, left);
    }
  }
}

/** The reverse: adds source · dy of one pixel to each tap of `sums`. An image that repeats another counts as 0. */
function scatter(
  source: usize,
  sums: usize,
  dy: usize,
  taps: usize,
  end: usize,
  channels: i32,
  s1: i32,
  s2: i32,
  o1: i32,
  o2: i32,
): void {
  if (taps == end) return;
  for (let left = channels; left > 0; left -= 8, source += 32, sums += 32, dy += 32) {
    const d00 = v128.load(dy),
      d01 = v128.load(dy, 16);
    let d10 = v128.load(dy + o1),
      d11 = v128.load(dy + o1, 16),
      d20 = v128.load(dy + o2),
      d21 = v128.load(dy + o2, 16);
    if (o2 == o1) d20 = d21 = f32x4.splat(0);
    if (o1 == 0) d10 = d11 = f32x4.splat(0);
    let tap = taps;
    do {
      const x = source + load<i32>(tap);
      const w = sums + load<i32>(tap, 4);
      let w0 = Lanes.madd(v128.load(w), v128.load(x), d00);
      w0 = Lanes.madd(w0, v128.load(x + s1), d10);
      v128.store(w, Lanes.madd(w0, v128.load(x + s2), d20));
      let w1 = Lanes.madd(v128.load(w, 16), v128.load(x, 16), d01);
      w1 = Lanes.madd(w1, v128.load(x + s1, 16), d11);
      v128.store(w, Lanes.madd(w1, v128.load(x + s2, 16), d21), 16);
      tap += TAP_BYTES;
    } while (tap != end);
  }
}

class Row {
  /** One output row of 3 images. The taps of `filter` are `tapBytes` apart. With `isReverse`, it is the one written. */
  @inline static walk(
    g: Window,
    tables: usize,
    image: i32,
    oy: i32,
    x: usize,
    filter: usize,
    tapBytes: i32,
    y: usize,
    isReverse: bool,
  ): void {
    const pixel = g.channels * 4;
    const x1 = g.input(Tile.later(g, image, 1), 0, 0) * 4,
      x2 = g.input(Tile.later(g, image, 2), 0, 0) * 4,
      y1 = g.pixel(Tile.later(g, image, 1), 0, 0) * pixel,
      y2 = g.pixel(Tile.later(g, image, 2), 0, 0) * pixel;
    const top = g.top(oy);
    const ky = max(0, -top);
    const rows = max(0, min(g.kernelHeight, g.height - top) - ky);
    let out = y + g.pixel(image, oy, 0) * pixel;
    for (let ox = 0; ox < g.outWidth; ox++, out += pixel) {
      const left = g.left(ox);
      const kx = max(0, -left);
      const columns = max(0, min(g.kernelWidth, g.width - left) - kx);
      const source = Lanes.at(x, g.input(image, top + ky, left + kx));
      const first = filter + (ky * g.kernelWidth + kx) * tapBytes;
      const taps = Tile.taps(tables, g, columns);
      const end = taps + rows * columns * TAP_BYTES;
      if (isReverse) scatter(source, first, out, taps, end, g.channels, x1, x2, y1, y2);
      else gather(source, first, out, taps, end, g.channels, x1, x2, y1, y2);
    }
  }
}

/** Items: output rows of groups of 3 images. */
export function depthwise(
  from: i32,
  to: i32,
  g: Window,
  tables: usize,
  x: usize,
  filter: usize,
  y: usize,
): void {
  for (let item = from; item < to; item++)
    Row.walk(
      g,
      tables,
      (item / g.outHeight) * IMAGES,
      item % g.outHeight,
      x,
      filter,
      g.channels * 4,
      y,
      false,
    );
}

/** Partial filter gradients for `sumParts`, with rows of `padded` values. Items: parts, of `partRows` of the above. */
export function depthwiseFilterGradient(
  from: i32,
  to: i32,
  g: Window,
  tables: usize,
  x: usize,
  dy: usize,
  parts: usize,
  partRows: i32,
  padded: i32,
): void {
  const partSize = g.kernelHeight * g.kernelWidth * padded;
  const rows = ((g.batch + IMAGES - 1) / IMAGES) * g.outHeight;
  for (let part = from; part < to; part++) {
    const sums = Lanes.at(parts, part * partSize);
    memory.fill(sums, 0, partSize * 4);
    for (let row = part * partRows; row < min(rows, (part + 1) * partRows); row++)
      Row.walk(g, tables, (row / g.outHeight) * IMAGES, row % g.outHeight, x, sums, padded * 4, dy, true);
  }
}

/** The first output position whose window reaches padded position `position`. */
function firstReaching(position: i32, kernel: i32, stride: i32): i32 {
  return max(0, position - kernel + stride) / stride;
}

/** Walks the outputs that each input pixel fed, and the filter backwards. Items: input rows of 3 images. */
export function depthwiseInputGradient(
  from: i32,
  to: i32,
  g: Window,
  tables: usize,
  dy: usize,
  filter: usize,
  dx: usize,
): void {
  const pixel = g.channels * 4;
  for (let item = from; item < to; item++) {
    const image = (item / g.height) * IMAGES;
    const iy = item % g.height;
    const oy = firstReaching(iy + g.padTop, g.kernelHeight, g.strideY);
    const rows = max(0, min(g.outHeight, (iy + g.padTop) / g.strideY + 1) - oy);
    const x1 = g.input(Tile.later(g, image, 1), 0, 0) * 4,
      x2 = g.input(Tile.later(g, image, 2), 0, 0) * 4,
      y1 = g.pixel(Tile.later(g, image, 1), 0, 0) * pixel,
      y2 = g.pixel(Tile.later(g, image, 2), 0, 0) * pixel;
    for (let ix = 0; ix < g.width; ix++) {
      const ox = firstReaching(ix + g.padLeft, g.kernelWidth, g.strideX);
      const columns = max(0, min(g.outWidth, (ix + g.padLeft) / g.strideX + 1) - ox);
      const source = dy + g.pixel(image, oy, ox) * pixel;
      const first = filter + ((iy - g.top(oy)) * g.kernelWidth + ix - g.left(ox)) * pixel;
      const taps = Tile.taps(tables, g, columns);
      const end = taps + rows * columns * TAP_BYTES;
      gather(source, first, Lanes.at(dx, g.input(image, iy, ix)), taps, end, g.channels, y1, y2, x1, x2);
    }
  }
}
