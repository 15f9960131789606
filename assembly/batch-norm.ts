// Batch norm with its clipping activation. In training, it takes two passes over the data in each direction.
//
// A pass takes a row from each half of its range at a time, so that the values of a channel are loaded once for two.
// Each half is read strictly in order, which the prefetcher follows twice as fast as tiles of neighbouring rows.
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
}

/** Two rows, `gap` bytes apart. Only with `isPair`, a constant wherever these are inlined, is the second one summed. */
class Rows {
  @inline static sum(x: usize, gap: usize, shift: usize, sums: usize, channels: i32, isPair: bool): void {
    const end = Lanes.at(shift, channels);
    do {
      const centre = v128.load(shift);
      const a = f32x4.sub(v128.load(x), centre),
        b = f32x4.sub(v128.load(x + gap), centre);
      Rows.add(sums, a, a, b, b, isPair);
      x += 16;
      shift += 16;
      sums += SUMS_BYTES;
    } while (shift < end);
  }

  @inline static sumGradient(
    x: usize,
    dy: usize,
    gap: usize,
    stats: usize,
    sums: usize,
    channels: i32,
    low: v128,
    high: v128,
    isPair: bool,
  ): void {
    const end = stats + ((channels + 3) >> 2) * STATS_BYTES;
    do {
      const mean = v128.load(stats, MEAN),
        gain = v128.load(stats, GAIN),
        offset = v128.load(stats, OFFSET);
      const a = f32x4.sub(v128.load(x), mean),
        b = f32x4.sub(v128.load(x + gap), mean);
      const ga = Lanes.clipGradient(v128.load(dy), Lanes.madd(offset, gain, a), low, high),
        gb = Lanes.clipGradient(v128.load(dy + gap), Lanes.madd(offset, gain, b), low, high);
      Rows.add(sums, ga, a, gb, b, isPair);
      x += 16;
      dy += 16;
      stats += STATS_BYTES;
      sums += SUMS_BYTES;
    } while (stats != end);
  }

  /** Adds g to the first sum, and g · d to the second. */
  @inline static add(sums: usize, ga: v128, da: v128, gb: v128, db: v128, isPair: bool): void {
    const second = Lanes.madd(v128.load(sums, SECOND), ga, da);
    Lanes.addTo(sums, isPair ? f32x4.add(ga, gb) : ga);
    v128.store(sums, isPair ? Lanes.madd(second, gb, db) : second, SECOND);
  }

  @inline static apply(
    x: usize,
    y: usize,
    gap: usize,
    stats: usize,
    lanes: i32,
    low: v128,
    high: v128,
  ): void {
    const mean = v128.load(stats, MEAN),
      gain = v128.load(stats, GAIN),
      offset = v128.load(stats, OFFSET);
    const a = f32x4.sub(v128.load(x), mean),
      b = f32x4.sub(v128.load(x + gap), mean);
    Lanes.store(y, Lanes.clip(Lanes.madd(offset, gain, a), low, high), lanes);
    Lanes.store(y + gap, Lanes.clip(Lanes.madd(offset, gain, b), low, high), lanes);
  }

  @inline static gradient(
    x: usize,
    dy: usize,
    dx: usize,
    gap: usize,
    stats: usize,
    lanes: i32,
    low: v128,
    high: v128,
  ): void {
    const mean = v128.load(stats, MEAN),
      gain = v128.load(stats, GAIN),
      offset = v128.load(stats, OFFSET),
      slope = v128.load(stats, SLOPE),
      bias = v128.load(stats, BIAS);
    let d = f32x4.sub(v128.load(x), mean);
    let g = Lanes.clipGradient(v128.load(dy), Lanes.madd(offset, gain, d), low, high);
    Lanes.store(dx, Lanes.madd(Lanes.madd(bias, slope, d), gain, g), lanes);
    d = f32x4.sub(v128.load(x + gap), mean);
    g = Lanes.clipGradient(v128.load(dy + gap), Lanes.madd(offset, gain, d), low, high);
    Lanes.store(dx + gap, Lanes.madd(Lanes.madd(bias, slope, d), gain, g), lanes);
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
  for (let part = from; part < to; part++) {
    const sums = Parts.cleared(parts, part, channels);
    const first = part * partRows,
      count = min(partRows, rows - first);
    const gap = Lanes.at(0, (count >> 1) * channels);
    const start = Lanes.at(0, first * channels);
    for (let at = start; at != start + gap; at = Lanes.at(at, channels))
      Rows.sum(x + at, gap, x, sums, channels, true);
    if (count & 1) Rows.sum(x + start + 2 * gap, 0, x, sums, channels, false);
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

/** What `normApply` needs, from statistics that are stored. Items: groups of 4 channels. */
export function normStored(
  from: i32,
  to: i32,
  scale: usize,
  offset: usize,
  mean: usize,
  variance: usize,
  stats: usize,
  epsilon: f32,
): void {
  for (let group = from; group < to; group++) {
    const c = 4 * group,
      own = stats + group * STATS_BYTES;
    const std = f32x4.sqrt(f32x4.add(v128.load(Lanes.at(variance, c)), f32x4.splat(epsilon)));
    v128.store(own, v128.load(Lanes.at(mean, c)), MEAN);
    v128.store(own, f32x4.div(v128.load(Lanes.at(scale, c)), std), GAIN);
    v128.store(own, v128.load(Lanes.at(offset, c)), OFFSET);
  }
}

/** Items: rows. Of an odd number, the middle one is written twice. */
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
  const gap = Lanes.at(0, ((to - from) >> 1) * channels);
  for (let row = from; row < to - ((to - from) >> 1); row++) {
    let at = Lanes.at(0, row * channels);
    for (let own = stats; own != end; own += STATS_BYTES, at += 16)
      Rows.apply(x + at, y + at, gap, own, 4, lows, highs);
    if (channels & 3) Rows.apply(x + at, y + at, gap, end, channels & 3, lows, highs);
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
  for (let part = from; part < to; part++) {
    const sums = Parts.cleared(parts, part, channels);
    const first = part * partRows,
      count = min(partRows, rows - first);
    const gap = Lanes.at(0, (count >> 1) * channels);
    const start = Lanes.at(0, first * channels);
    for (let at = start; at != start + gap; at = Lanes.at(at, channels))
      Rows.sumGradient(x + at, dy + at, gap, stats, sums, channels, lows, highs, true);
    if (count & 1)
      Rows.sumGradient(
        x + start + 2 * gap,
        dy + start + 2 * gap,
        0,
        stats,
        sums,
        channels,
        lows,
        highs,
        false,
      );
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

/** Items: rows. Of an odd number, the middle one is written twice. */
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
  const gap = Lanes.at(0, ((to - from) >> 1) * channels);
  for (let row = from; row < to - ((to - from) >> 1); row++) {
    let at = Lanes.at(0, row * channels);
    for (let own = stats; own != end; own += STATS_BYTES, at += 16)
      Rows.gradient(x + at, dy + at, dx + at, gap, own, 4, lows, highs);
    if (channels & 3) Rows.gradient(x + at, dy + at, dx + at, gap, end, channels & 3, lows, highs);
  }
}
