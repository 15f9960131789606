// A dense convolution is a matrix product with one row of the patch matrix for each output pixel.
import { Lanes } from './lanes';
import { Window } from './window';

/** Where the patch of each output pixel begins, in images that need no padding. Items: output rows of all images. */
export function patchStarts(from: i32, to: i32, g: Window, starts: usize): void {
  for (let item = from; item < to; item++) {
    const first = g.input(item / g.outHeight, g.top(item % g.outHeight), 0);
    for (let ox = 0; ox < g.outWidth; ox++) {
      store<i32>(Lanes.at(starts, item * g.outWidth + ox), first + g.left(ox) * g.channels);
    }
  }
}

/** Adds the rows of a patch matrix to the pixels that they came from. Items: images. */
export function fromPatches(from: i32, to: i32, g: Window, patches: usize, dx: usize): void {
  const channels = g.channels;
  let source = Lanes.at(patches, g.pixel(from, 0, 0) * g.kernelHeight * g.kernelWidth * channels);
  for (let image = from; image < to; image++) {
    memory.fill(Lanes.at(dx, g.input(image, 0, 0)), 0, g.input(1, 0, 0) * 4);
    for (let pixel = 0; pixel < g.outHeight * g.outWidth; pixel++) {
      const top = g.top(pixel / g.outWidth);
      const left = g.left(pixel % g.outWidth);
      for (let iy = top; iy < top + g.kernelHeight; iy++) {
        for (let ix = left; ix < left + g.kernelWidth; ix++, source = Lanes.at(source, channels)) {
          if (!g.contains(iy, ix)) continue;
          for (let c = 0; c < channels; c += 4) {
            const out = Lanes.at(dx, g.input(image, iy, ix) + c);
            Lanes.store(out, f32x4.add(v128.load(out), v128.load(Lanes.at(source, c))), channels - c);
          }
        }
      }
    }
  }
}
