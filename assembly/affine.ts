// y = clip(gain · x + offset) with a gain and an offset for each channel, in one pass each way. This is a bias, a batch
// norm on stored statistics, a mask or a squeeze-excite product. An address of 0 leaves its operand out. Each run of
// `gainRows` rows has a row of gains of its own.
import { Lanes } from './lanes';

/** Rows handled together, so that per-channel values stay in registers while the data streams by. */
const TILE_ROWS = 4;

/** `y` may be `x`. Items: rows. */
export function affine(
  from: i32,
  to: i32,
  x: usize,
  gain: usize,
  offset: usize,
  y: usize,
  channels: i32,
  gainRows: i32,
  low: f32,
  high: f32,
): void {
  const step = channels * 4;
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let row = from; row < to;) {
    const run = row / gainRows;
    const rows = min(TILE_ROWS, min(to, (run + 1) * gainRows) - row);
    for (let c = 0; c < channels; c += 4) {
      const gains = gain ? v128.load(Lanes.at(gain, run * channels + c)) : f32x4.splat(1);
      const offsets = offset ? v128.load(Lanes.at(offset, c)) : f32x4.splat(0);
      for (let at = Lanes.at(0, row * channels + c), end = at + rows * step; at != end; at += step) {
        const value = Lanes.madd(offsets, gains, v128.load(x + at));
        Lanes.store(y + at, Lanes.clip(value, lows, highs), channels - c);
      }
    }
    row += rows;
  }
}

/**
 * With g = dy where `y` was not clipped: writes dx = gain · g, and for each part a row of Σ g and one of Σ g · x,
 * padded to whole vectors. No part spans two rows of gains. Items: parts.
 */
export function affineGradient(
  from: i32,
  to: i32,
  x: usize,
  y: usize,
  dy: usize,
  gain: usize,
  dx: usize,
  parts: usize,
  rows: i32,
  channels: i32,
  partRows: i32,
  gainRows: i32,
  low: f32,
  high: f32,
): void {
  const step = channels * 4;
  const padded = (channels + 3) & ~3;
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let part = from; part < to; part++) {
    const sums = Lanes.at(parts, 2 * part * padded);
    const run = (part * partRows) / gainRows;
    const last = min(rows, (part + 1) * partRows);
    memory.fill(sums, 0, 8 * padded);
    for (let row = part * partRows; row < last; row += TILE_ROWS) {
      const span = min(TILE_ROWS, last - row) * step;
      for (let c = 0; c < channels; c += 4) {
        const gains = gain ? v128.load(Lanes.at(gain, run * channels + c)) : f32x4.splat(1);
        let sum = f32x4.splat(0),
          moment = sum;
        for (let at = Lanes.at(0, row * channels + c), end = at + span; at != end; at += step) {
          let g = v128.load(dy + at);
          if (y) {
            const value = v128.load(y + at);
            g = v128.and(g, v128.and(f32x4.gt(value, lows), f32x4.lt(value, highs)));
          }
          sum = f32x4.add(sum, g);
          if (x) moment = Lanes.madd(moment, g, v128.load(x + at));
          if (dx) Lanes.store(dx + at, f32x4.mul(gains, g), channels - c);
        }
        Lanes.addTo(Lanes.at(sums, c), sum);
        Lanes.addTo(Lanes.at(sums, padded + c), moment);
      }
    }
  }
}
