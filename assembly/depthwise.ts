// Depthwise convolution. It is bound by loads, so each filter value that is loaded serves 4 images, and taps
// that fall on the padding are never visited: on small maps they are most of a large kernel.
import { Lanes } from './lanes';
import { Window } from './window';

/** The filter's gradient reads the data once for each tap, so a large map goes in bands that stay in the cache. */
const BAND_VALUES = 16384;

/**
 * One pixel of up to 4 images: the sum over `rows` x `columns` taps of source · filter.
 * All steps are in bytes; a negative one wraps around.
 */
function gather(
  source: usize,
  sourceRow: i32,
  sourceImage: i32,
  filter: usize,
  filterRow: i32,
  filterColumn: i32,
  out: usize,
  outImage: i32,
  rows: i32,
  columns: i32,
  channels: i32,
  images: i32,
): void {
  const pixel = channels * 4;
  // Images past the end repeat the last one.
  const n1 = min(1, images - 1),
    n2 = min(2, images - 1),
    n3 = min(3, images - 1);
  const s1 = n1 * sourceImage,
    s2 = n2 * sourceImage,
    s3 = n3 * sourceImage;
  for (let c = 0; c < channels; c += 8, source += 32, filter += 32, out += 32) {
    let c00 = f32x4.splat(0),
      c01 = c00,
      c10 = c00,
      c11 = c00,
      c20 = c00,
      c21 = c00,
      c30 = c00,
      c31 = c00;
    for (let row = 0; row < rows; row++) {
      let x = source + row * sourceRow;
      let w = filter + row * filterRow;
      for (const end = x + columns * pixel; x != end; x += pixel, w += filterColumn) {
        const w0 = v128.load(w);
        const w1 = v128.load(w, 16);
        c00 = Lanes.madd(c00, v128.load(x), w0);
        c01 = Lanes.madd(c01, v128.load(x, 16), w1);
        c10 = Lanes.madd(c10, v128.load(x + s1), w0);
        c11 = Lanes.madd(c11, v128.load(x + s1, 16), w1);
        c20 = Lanes.madd(c20, v128.load(x + s2), w0);
        c21 = Lanes.madd(c21, v128.load(x + s2, 16), w1);
        c30 = Lanes.madd(c30, v128.load(x + s3), w0);
        c31 = Lanes.madd(c31, v128.load(x + s3, 16), w1);
      }
    }
    Lanes.storePair(out, c00, c01, channels - c);
    Lanes.storePair(out + n1 * outImage, c10, c11, channels - c);
    Lanes.storePair(out + n2 * outImage, c20, c21, channels - c);
    Lanes.storePair(out + n3 * outImage, c30, c31, channels - c);
  }
}

/** Items: output rows of groups of 4 images. */
export function depthwise(from: i32, to: i32, g: Window, x: usize, filter: usize, y: usize): void {
  const pixel = g.channels * 4;
  for (let item = from; item < to; item++) {
    const image = (item / g.outHeight) * 4;
    const oy = item % g.outHeight;
    const top = g.top(oy);
    const ky = max(0, -top);
    const rows = min(g.kernelHeight, g.height - top) - ky;
    for (let ox = 0; ox < g.outWidth; ox++) {
      const left = g.left(ox);
      const kx = max(0, -left);
      const columns = max(0, min(g.kernelWidth, g.width - left) - kx);
      gather(
        Lanes.at(x, g.input(image, top + ky, left + kx)),
        g.width * pixel,
        g.height * g.width * pixel,
        filter + (ky * g.kernelWidth + kx) * pixel,
        g.kernelWidth * pixel,
        pixel,
        y + g.pixel(image, oy, ox) * pixel,
        g.outHeight * g.outWidth * pixel,
        rows,
        columns,
        g.channels,
        g.batch - image,
      );
    }
  }
}

/** The first output position whose window reaches padded position `position`. */
function firstReaching(position: i32, kernel: i32, stride: i32): i32 {
  return max(0, position - kernel + stride) / stride;
}

/** Walks the outputs that each input pixel fed, and the filter backwards. Items: input rows of 4 images. */
export function depthwiseInputGradient(
  from: i32,
  to: i32,
  g: Window,
  dy: usize,
  filter: usize,
  dx: usize,
): void {
  const pixel = g.channels * 4;
  for (let item = from; item < to; item++) {
    const image = (item / g.height) * 4;
    const iy = item % g.height;
    const oy = firstReaching(iy + g.padTop, g.kernelHeight, g.strideY);
    const rows = min(g.outHeight, (iy + g.padTop) / g.strideY + 1) - oy;
    for (let ix = 0; ix < g.width; ix++) {
      const ox = firstReaching(ix + g.padLeft, g.kernelWidth, g.strideX);
      const columns = max(0, min(g.outWidth, (ix + g.padLeft) / g.strideX + 1) - ox);
      const tap = (iy - g.top(oy)) * g.kernelWidth + ix - g.left(ox);
      gather(
        dy + g.pixel(image, oy, ox) * pixel,
        g.outWidth * pixel,
        g.outHeight * g.outWidth * pixel,
        filter + tap * pixel,
        -g.strideY * g.kernelWidth * pixel,
        -g.strideX * pixel,
        Lanes.at(dx, g.input(image, iy, ix)),
        g.height * g.width * pixel,
        rows,
        columns,
        g.channels,
        g.batch - image,
      );
    }
  }
}

/** Adds the sum of x · dy over `rows` x `columns` pixels to one tap, 24 channels at a time. */
function correlate(
  x: usize,
  xRow: i32,
  xColumn: i32,
  dy: usize,
  dyRow: i32,
  out: usize,
  rows: i32,
  columns: i32,
  channels: i32,
): void {
  const pixel = channels * 4;
  for (let c = 0; c < channels; c += 24, x += 96, dy += 96, out += 96) {
    let c0 = f32x4.splat(0),
      c1 = c0,
      c2 = c0,
      c3 = c0,
      c4 = c0,
      c5 = c0;
    for (let row = 0; row < rows; row++) {
      let px = x + row * xRow;
      let pd = dy + row * dyRow;
      for (const end = pd + columns * pixel; pd != end; px += xColumn, pd += pixel) {
        c0 = Lanes.madd(c0, v128.load(px), v128.load(pd));
        c1 = Lanes.madd(c1, v128.load(px, 16), v128.load(pd, 16));
        c2 = Lanes.madd(c2, v128.load(px, 32), v128.load(pd, 32));
        c3 = Lanes.madd(c3, v128.load(px, 48), v128.load(pd, 48));
        c4 = Lanes.madd(c4, v128.load(px, 64), v128.load(pd, 64));
        c5 = Lanes.madd(c5, v128.load(px, 80), v128.load(pd, 80));
      }
    }
    Lanes.addTo(out, c0);
    Lanes.addTo(out + 16, c1);
    Lanes.addTo(out + 32, c2);
    Lanes.addTo(out + 48, c3);
    Lanes.addTo(out + 64, c4);
    Lanes.addTo(out + 80, c5);
  }
}

/** The first output position at which tap `tap` has left the padding. */
function firstInside(tap: i32, pad: i32, stride: i32): i32 {
  return (max(0, pad - tap) + stride - 1) / stride;
}

/** Partial filter gradients for `sumParts`, with rows of `padded` values. Items: parts of `partImages` images. */
export function depthwiseFilterGradient(
  from: i32,
  to: i32,
  g: Window,
  x: usize,
  dy: usize,
  parts: usize,
  partImages: i32,
  padded: i32,
): void {
  const pixel = g.channels * 4;
  const partSize = g.kernelHeight * g.kernelWidth * padded;
  const bandRows = max(1, BAND_VALUES / (g.outWidth * g.channels));
  const bands = (g.outHeight + bandRows - 1) / bandRows;
  for (let part = from; part < to; part++) {
    const out = Lanes.at(parts, part * partSize);
    memory.fill(out, 0, partSize * 4);
    for (let image = part * partImages; image < min(g.batch, (part + 1) * partImages); image++) {
      for (let step = 0; step < bands * g.kernelHeight; step++) {
        const ky = step % g.kernelHeight;
        const first = (step / g.kernelHeight) * bandRows;
        const last = min(g.outHeight, first + bandRows);
        const oy = max(first, firstInside(ky, g.padTop, g.strideY));
        const rows = min(last, firstInside(ky, g.padTop + g.height, g.strideY)) - oy;
        for (let kx = 0; kx < g.kernelWidth; kx++) {
          const ox = firstInside(kx, g.padLeft, g.strideX);
          const columns = min(g.outWidth, firstInside(kx, g.padLeft + g.width, g.strideX)) - ox;
          if (rows <= 0 || columns <= 0) continue;
          correlate(
            Lanes.at(x, g.input(image, g.top(oy) + ky, g.left(ox) + kx)),
            g.strideY * g.width * pixel,
            g.strideX * pixel,
            dy + g.pixel(image, oy, ox) * pixel,
            g.outWidth * pixel,
            Lanes.at(out, (ky * g.kernelWidth + kx) * padded),
            rows,
            columns,
            g.channels,
          );
        }
      }
    }
  }
}
