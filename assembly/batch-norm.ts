// Training-mode batch norm with its clipping activation, two passes over the data in each direction.
//
// Each pass reads memory strictly in order, which the prefetcher follows twice as fast as tiles of several rows. What is
// known of 4 channels lies together, so that one pointer finds it all.
import { Lanes } from './lanes';

// Byte offsets in the `stats` of 4 channels. With y = gain · (x − mean) + offset:
const MEAN = 0;
const VARIANCE = 16;
const GAIN = 32;
const OFFSET = 48;
const INVERSE_STD = 64;
// The backward pass adds the two terms of dx = gain · g + slope · (x − mean) + bias.
const SLOPE = 80;
const BIAS = 96;
const STATS_BYTES = 128;

/** A part holds two sums for 4 channels. */
const SECOND = 16;
const SUMS_BYTES = 32;

class Parts {
  @inline static at(parts: usize, part: i32, channels: i32): usize {
    return parts + part * ((channels + 3) >> 2) * SUMS_BYTES;
  }

  @inline static cleared(parts: usize, part: i32, channels: i32): usize {
    const sums = Parts.at(parts, part, channels);
    memory.fill(sums, 0, Parts.at(0, 1, channels));
    return sums;
  }

  /** Adds up the sum at `first` and those in its place in the other parts. */
  @inline static total(first: usize, count: i32, channels: i32): v128 {
    let total = f32x4.splat(0);
    for (let part = 0; part < count; part++)
      total = f32x4.add(total, v128.load(Parts.at(first, part, channels)));
    return total;
  }

  /** Adds a to the first sum, and a · b to the second. */
  @inline static add(sums: usize, a: v128, b: v128): void {
    Lanes.addTo(sums, a);
    v128.store(sums, Lanes.madd(v128.load(sums, SECOND), a, b), SECOND);
  }
}

class Norm {
  @inline static centred(x: usize, stats: usize): v128 {
    return f32x4.sub(v128.load(x), v128.load(stats, MEAN));
  }

  @inline static value(x: usize, stats: usize, low: v128, high: v128): v128 {
    const d = Norm.centred(x, stats);
    return Lanes.clip(Lanes.madd(v128.load(stats, OFFSET), v128.load(stats, GAIN), d), low, high);
  }

  @inline static gradient(x: usize, dy: usize, stats: usize, low: v128, high: v128): v128 {
    const d = Norm.centred(x, stats);
    const gain = v128.load(stats, GAIN);
    const g = Lanes.clipGradient(v128.load(dy), Lanes.madd(v128.load(stats, OFFSET), gain, d), low, high);
    return Lanes.madd(Lanes.madd(v128.load(stats, BIAS), v128.load(stats, SLOPE), d), gain, g);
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
  const end = Lanes.at(x, channels);
  for (let part = from; part < to; part++) {
    const first = Parts.cleared(parts, part, channels);
    for (let row = part * partRows; row < min(rows, (part + 1) * partRows); row++) {
      let at = Lanes.at(x, row * channels),
        shift = x,
        sums = first;
      do {
        const d = f32x4.sub(v128.load(at), v128.load(shift));
        Parts.add(sums, d, d);
        at += 16;
        shift += 16;
        sums += SUMS_BYTES;
      } while (shift < end);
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
  for (let group = from; group < to; group++) {
    const c = 4 * group;
    const sums = parts + group * SUMS_BYTES,
      own = stats + group * STATS_BYTES;
    const d = f32x4.div(Parts.total(sums, count, channels), n);
    const squares = f32x4.div(Parts.total(sums + SECOND, count, channels), n);
    const variance = f32x4.pmax(f32x4.sub(squares, f32x4.mul(d, d)), f32x4.splat(0));
    const inverseStd = f32x4.div(f32x4.splat(1), f32x4.sqrt(f32x4.add(variance, f32x4.splat(epsilon))));
    v128.store(own, f32x4.add(d, v128.load(Lanes.at(x, c))), MEAN);
    v128.store(own, variance, VARIANCE);
    v128.store(own, f32x4.mul(inverseStd, v128.load(Lanes.at(scale, c))), GAIN);
    v128.store(own, v128.load(Lanes.at(offset, c)), OFFSET);
    v128.store(own, inverseStd, INVERSE_STD);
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
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  const end = stats + (channels >> 2) * STATS_BYTES;
  for (let row = from; row < to; row++) {
    let source = Lanes.at(x, row * channels),
      out = Lanes.at(y, row * channels);
    for (let own = stats; own != end; own += STATS_BYTES, source += 16, out += 16)
      v128.store(out, Norm.value(source, own, lows, highs));
    if (channels & 3) Lanes.store(out, Norm.value(source, end, lows, highs), channels & 3);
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
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  const end = stats + ((channels + 3) >> 2) * STATS_BYTES;
  for (let part = from; part < to; part++) {
    const first = Parts.cleared(parts, part, channels);
    for (let row = part * partRows; row < min(rows, (part + 1) * partRows); row++) {
      let source = Lanes.at(x, row * channels),
        slope = Lanes.at(dy, row * channels),
        own = stats,
        sums = first;
      do {
        const d = Norm.centred(source, own);
        const y = Lanes.madd(v128.load(own, OFFSET), v128.load(own, GAIN), d);
        Parts.add(sums, Lanes.clipGradient(v128.load(slope), y, lows, highs), d);
        source += 16;
        slope += 16;
        own += STATS_BYTES;
        sums += SUMS_BYTES;
      } while (own != end);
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
  for (let group = from; group < to; group++) {
    const c = 4 * group;
    const sums = parts + group * SUMS_BYTES,
      own = stats + group * STATS_BYTES;
    const inverseStd = v128.load(own, INVERSE_STD);
    const sum = Parts.total(sums, count, channels);
    const moment = f32x4.mul(Parts.total(sums + SECOND, count, channels), inverseStd);
    const factor = f32x4.div(v128.load(own, GAIN), f32x4.splat(-rows as f32));
    v128.store(own, f32x4.mul(factor, f32x4.mul(moment, inverseStd)), SLOPE);
    v128.store(own, f32x4.mul(factor, sum), BIAS);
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
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  const end = stats + (channels >> 2) * STATS_BYTES;
  for (let row = from; row < to; row++) {
    let source = Lanes.at(x, row * channels),
      slope = Lanes.at(dy, row * channels),
      out = Lanes.at(dx, row * channels);
    for (let own = stats; own != end; own += STATS_BYTES, source += 16, slope += 16, out += 16)
      v128.store(out, Norm.gradient(source, slope, own, lows, highs));
    if (channels & 3) Lanes.store(out, Norm.gradient(source, slope, end, lows, highs), channels & 3);
  }
}
