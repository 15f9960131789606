// Max and average pooling. Windows are cut off at the edges of the image. Items: images.
import { Lanes } from './lanes';
import { Window } from './window';

function reduceWindow(g: Window, x: usize, image: i32, top: i32, left: i32, isMax: bool): v128 {
  let result = f32x4.splat(isMax ? -Infinity : 0);
  let count: f32 = 0;
  for (let iy = max(0, top); iy < min(g.height, top + g.kernelHeight); iy++) {
    for (let ix = max(0, left); ix < min(g.width, left + g.kernelWidth); ix++, count++) {
      const value = v128.load(Lanes.at(x, g.input(image, iy, ix)));
      result = isMax ? f32x4.max(result, value) : f32x4.add(result, value);
    }
  }
  return isMax ? result : f32x4.div(result, f32x4.splat(count));
}

export function pool(from: i32, to: i32, g: Window, x: usize, y: usize, isMax: bool): void {
  const pixels = g.outHeight * g.outWidth;
  for (let pixel = from * pixels; pixel < to * pixels; pixel++) {
    const top = g.top((pixel % pixels) / g.outWidth);
    const left = g.left(pixel % g.outWidth);
    for (let c = 0; c < g.channels; c += 4) {
      const result = reduceWindow(g, Lanes.at(x, c), pixel / pixels, top, left, isMax);
      Lanes.store(Lanes.at(y, pixel * g.channels + c), result, g.channels - c);
    }
  }
}

/** As in tfjs, the first of equal maxima takes the gradient, and an average shares it over the whole window. */
export function poolGradient(
  from: i32,
  to: i32,
  g: Window,
  x: usize,
  dy: usize,
  dx: usize,
  isMax: bool,
): void {
  const pixels = g.outHeight * g.outWidth;
  const share = f32x4.splat(isMax ? 1 : 1 / ((g.kernelHeight * g.kernelWidth) as f32));
  memory.fill(Lanes.at(dx, g.input(from, 0, 0)), 0, g.input(to - from, 0, 0) * 4);
  for (let pixel = from * pixels; pixel < to * pixels; pixel++) {
    const image = pixel / pixels;
    const top = g.top((pixel % pixels) / g.outWidth);
    const left = g.left(pixel % g.outWidth);
    for (let c = 0; c < g.channels; c += 4) {
      const largest = isMax ? reduceWindow(g, Lanes.at(x, c), image, top, left, true) : share;
      let unclaimed = f32x4.mul(share, v128.load(Lanes.at(dy, pixel * g.channels + c)));
      for (let iy = max(0, top); iy < min(g.height, top + g.kernelHeight); iy++) {
        for (let ix = max(0, left); ix < min(g.width, left + g.kernelWidth); ix++) {
          const index = g.input(image, iy, ix) + c;
          let taken = unclaimed;
          if (isMax) {
            const hit = f32x4.eq(largest, v128.load(Lanes.at(x, index)));
            taken = v128.and(unclaimed, hit);
            unclaimed = v128.andnot(unclaimed, hit);
          }
          Lanes.store(Lanes.at(dx, index), f32x4.add(v128.load(Lanes.at(dx, index)), taken), g.channels - c);
        }
      }
    }
  }
}
