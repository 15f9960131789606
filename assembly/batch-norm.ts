// Training-mode batch norm with its clipping activation, two passes over the data in each direction.
// Per-channel values live in rows of `padded(channels)` floats.
import { Lanes } from './lanes';

/** Rows handled together, so that per-channel values stay in registers while the data streams by. */
const TILE_ROWS = 4;

// The rows of `stats`. With y = gain · (x − mean) + offset:
const MEAN = 0;
const VARIANCE = 1;
const GAIN = 2;
const OFFSET = 3;
const INVERSE_STD = 4;
// The backward pass adds the two terms of dx = gain · g + slope · (x − mean) + bias.
const SLOPE = 5;
const BIAS = 6;

class Rows {
  @inline static at(base: usize, row: i32, c: i32, channels: i32): usize {
    return Lanes.at(base, row * ((channels + 3) & ~3) + c);
  }

  @inline static load(base: usize, row: i32, c: i32, channels: i32): v128 {
    return v128.load(Rows.at(base, row, c, channels));
  }

  /** Adds up one of the two sums that each of `count` parts holds. */
  @inline static total(parts: usize, count: i32, which: i32, c: i32, channels: i32): v128 {
    let total = f32x4.splat(0);
    for (let part = 0; part < count; part++)
      total = f32x4.add(total, Rows.load(parts, 2 * part + which, c, channels));
    return total;
  }

  @inline static clearPart(parts: usize, part: i32, channels: i32): void {
    memory.fill(Rows.at(parts, 2 * part, 0, channels), 0, Rows.at(0, 2, 0, channels));
  }
}

/** Sums d and d² for d = x − x[0]; the shift keeps a large mean from cancelling the variance. Items: parts. */
export function normSums(
  from: i32,
  to: i32,
  x: usize,
  parts: usize,
  rows: i32,
  channels: i32,
  partRows: i32,
): void {
  const step = channels * 4;
  for (let part = from; part < to; part++) {
    Rows.clearPart(parts, part, channels);
    const last = min(rows, (part + 1) * partRows);
    for (let row = part * partRows; row < last; row += TILE_ROWS) {
      const span = min(TILE_ROWS, last - row) * step;
      for (let c = 0; c < channels; c += 4) {
        const shift = v128.load(Lanes.at(x, c));
        let sum = f32x4.splat(0),
          squares = sum;
        for (let at = Lanes.at(x, row * channels + c), end = at + span; at != end; at += step) {
          const d = f32x4.sub(v128.load(at), shift);
          sum = f32x4.add(sum, d);
          squares = Lanes.madd(squares, d, d);
        }
        Lanes.addTo(Rows.at(parts, 2 * part, c, channels), sum);
        Lanes.addTo(Rows.at(parts, 2 * part + 1, c, channels), squares);
      }
    }
  }
}

/** Items: groups of 4 channels. */
export function normStats(
  from: i32,
  to: i32,
  x: usize,
  parts: usize,
  scale: usize,
  offset: usize,
  stats: usize,
  count: i32,
  rows: i32,
  channels: i32,
  epsilon: f32,
): void {
  const n = f32x4.splat(rows as f32);
  for (let c = from * 4; c < to * 4; c += 4) {
    const d = f32x4.div(Rows.total(parts, count, 0, c, channels), n);
    const squares = f32x4.div(Rows.total(parts, count, 1, c, channels), n);
    const variance = f32x4.pmax(f32x4.sub(squares, f32x4.mul(d, d)), f32x4.splat(0));
    const inverseStd = f32x4.div(f32x4.splat(1), f32x4.sqrt(f32x4.add(variance, f32x4.splat(epsilon))));
    v128.store(Rows.at(stats, MEAN, c, channels), f32x4.add(d, v128.load(Lanes.at(x, c))));
    v128.store(Rows.at(stats, VARIANCE, c, channels), variance);
    v128.store(Rows.at(stats, GAIN, c, channels), f32x4.mul(inverseStd, v128.load(Lanes.at(scale, c))));
    v128.store(Rows.at(stats, OFFSET, c, channels), v128.load(Lanes.at(offset, c)));
    v128.store(Rows.at(stats, INVERSE_STD, c, channels), inverseStd);
  }
}

/** Items: rows. */
export function normApply(
  from: i32,
  to: i32,
  x: usize,
  stats: usize,
  y: usize,
  channels: i32,
  low: f32,
  high: f32,
): void {
  const step = channels * 4;
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let row = from; row < to; row += TILE_ROWS) {
    const span = min(TILE_ROWS, to - row) * step;
    for (let c = 0; c < channels; c += 4) {
      const mean = Rows.load(stats, MEAN, c, channels);
      const gain = Rows.load(stats, GAIN, c, channels);
      const offset = Rows.load(stats, OFFSET, c, channels);
      for (let at = Lanes.at(0, row * channels + c), end = at + span; at != end; at += step) {
        const value = Lanes.madd(offset, gain, f32x4.sub(v128.load(x + at), mean));
        Lanes.store(y + at, Lanes.clip(value, lows, highs), channels - c);
      }
    }
  }
}

/** Sums g and g · (x − mean), where g is dy behind the activation, which is recomputed. Items: parts. */
export function normGradientSums(
  from: i32,
  to: i32,
  x: usize,
  dy: usize,
  stats: usize,
  parts: usize,
  rows: i32,
  channels: i32,
  partRows: i32,
  low: f32,
  high: f32,
): void {
  const step = channels * 4;
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let part = from; part < to; part++) {
    Rows.clearPart(parts, part, channels);
    const last = min(rows, (part + 1) * partRows);
    for (let row = part * partRows; row < last; row += TILE_ROWS) {
      const span = min(TILE_ROWS, last - row) * step;
      for (let c = 0; c < channels; c += 4) {
        const mean = Rows.load(stats, MEAN, c, channels);
        const gain = Rows.load(stats, GAIN, c, channels);
        const offset = Rows.load(stats, OFFSET, c, channels);
        let sum = f32x4.splat(0),
          moment = sum;
        for (let at = Lanes.at(0, row * channels + c), end = at + span; at != end; at += step) {
          const d = f32x4.sub(v128.load(x + at), mean);
          const g = Lanes.clipGradient(v128.load(dy + at), Lanes.madd(offset, gain, d), lows, highs);
          sum = f32x4.add(sum, g);
          moment = Lanes.madd(moment, g, d);
        }
        Lanes.addTo(Rows.at(parts, 2 * part, c, channels), sum);
        Lanes.addTo(Rows.at(parts, 2 * part + 1, c, channels), moment);
      }
    }
  }
}

/** Items: groups of 4 channels. */
export function normGradientStats(
  from: i32,
  to: i32,
  parts: usize,
  stats: usize,
  dScale: usize,
  dOffset: usize,
  count: i32,
  rows: i32,
  channels: i32,
): void {
  for (let c = from * 4; c < to * 4; c += 4) {
    const inverseStd = Rows.load(stats, INVERSE_STD, c, channels);
    const sum = Rows.total(parts, count, 0, c, channels);
    const moment = f32x4.mul(Rows.total(parts, count, 1, c, channels), inverseStd);
    const factor = f32x4.div(Rows.load(stats, GAIN, c, channels), f32x4.splat(-rows as f32));
    v128.store(Rows.at(stats, SLOPE, c, channels), f32x4.mul(factor, f32x4.mul(moment, inverseStd)));
    v128.store(Rows.at(stats, BIAS, c, channels), f32x4.mul(factor, sum));
    Lanes.store(Lanes.at(dScale, c), moment, channels - c);
    Lanes.store(Lanes.at(dOffset, c), sum, channels - c);
  }
}

/** Items: rows. */
export function normGradientApply(
  from: i32,
  to: i32,
  x: usize,
  dy: usize,
  stats: usize,
  dx: usize,
  channels: i32,
  low: f32,
  high: f32,
): void {
  const step = channels * 4;
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let row = from; row < to; row += TILE_ROWS) {
    const span = min(TILE_ROWS, to - row) * step;
    for (let c = 0; c < channels; c += 4) {
      const mean = Rows.load(stats, MEAN, c, channels);
      const gain = Rows.load(stats, GAIN, c, channels);
      const offset = Rows.load(stats, OFFSET, c, channels);
      const slope = Rows.load(stats, SLOPE, c, channels);
      const bias = Rows.load(stats, BIAS, c, channels);
      for (let at = Lanes.at(0, row * channels + c), end = at + span; at != end; at += step) {
        const d = f32x4.sub(v128.load(x + at), mean);
        const g = Lanes.clipGradient(v128.load(dy + at), Lanes.madd(offset, gain, d), lows, highs);
        Lanes.store(dx + at, Lanes.madd(Lanes.madd(bias, slope, d), gain, g), channels - c);
      }
    }
  }
}
