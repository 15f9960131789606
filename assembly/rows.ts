// What works along the last axis: softmax and layer norm. A row stays in the first-level cache between its passes.
import { Lanes } from './lanes';
import { Maths } from './maths';

function largestOf(row: usize, length: i32): f32 {
  const lowest = f32x4.splat(-Infinity);
  let most = lowest;
  for (let i = 0; i < length; i += 4)
    most = f32x4.pmax(most, Lanes.first(v128.load(Lanes.at(row, i)), length - i, lowest));
  return Lanes.largest(most);
}

/** Items: rows. */
export function softmax(from: i32, to: i32, x: usize, y: usize, length: i32, isLog: bool): void {
  const zero = f32x4.splat(0);
  for (let row = from; row < to; row++) {
    const source = Lanes.at(x, row * length),
      out = Lanes.at(y, row * length);
    const most = f32x4.splat(largestOf(source, length));
    let sums = zero;
    for (let i = 0; i < length; i += 4) {
      const shifted = f32x4.sub(v128.load(Lanes.at(source, i)), most);
      const power = Maths.decay(shifted);
      sums = f32x4.add(sums, Lanes.first(power, length - i, zero));
      Lanes.store(Lanes.at(out, i), isLog ? shifted : power, length - i);
    }
    const total = f32x4.splat(Lanes.total(sums));
    const factor = isLog ? f32x4.splat(1) : Maths.over(1, total);
    const offset = isLog ? f32x4.neg(Maths.log(total)) : zero;
    for (let i = 0; i < length; i += 4)
      Lanes.store(Lanes.at(out, i), Lanes.madd(offset, factor, v128.load(Lanes.at(out, i))), length - i);
  }
}

/** dx = y · (dy − Σ y · dy), or for the logarithm dy − eʸ · Σ dy. Items: rows. */
export function softmaxGradient(
  from: i32,
  to: i32,
  y: usize,
  dy: usize,
  dx: usize,
  length: i32,
  isLog: bool,
): void {
  const zero = f32x4.splat(0);
  for (let row = from; row < to; row++) {
    const end = (row + 1) * length;
    let sums = zero;
    for (let i = row * length; i < end; i += 4) {
      const g = v128.load(Lanes.at(dy, i));
      sums = f32x4.add(sums, Lanes.first(isLog ? g : f32x4.mul(g, v128.load(Lanes.at(y, i))), end - i, zero));
    }
    const total = f32x4.splat(-Lanes.total(sums));
    for (let i = row * length; i < end; i += 4) {
      const g = v128.load(Lanes.at(dy, i)),
        value = v128.load(Lanes.at(y, i));
      const result = isLog ? Lanes.madd(g, Maths.decay(value), total) : f32x4.mul(value, f32x4.add(g, total));
      Lanes.store(Lanes.at(dx, i), result, end - i);
    }
  }
}

class Norm {
  /** Four values of a vector, or `absent` where its address is 0. */
  @inline static load(vector: usize, i: i32, absent: f32): v128 {
    return vector ? v128.load(Lanes.at(vector, i)) : f32x4.splat(absent);
  }

  /** The mean of (x − centre), or of its square, weighted by `shares` if there are any. */
  @inline static moment(row: usize, shares: usize, length: i32, centre: f32, isSquared: bool): f32 {
    let sums = f32x4.splat(0);
    for (let i = 0; i < length; i += 4) {
      let term = Maths.plus(-centre, v128.load(Lanes.at(row, i)));
      if (isSquared) term = f32x4.mul(term, term);
      if (shares) term = f32x4.mul(term, v128.load(Lanes.at(shares, i)));
      sums = f32x4.add(sums, Lanes.first(term, length - i, f32x4.splat(0)));
    }
    return shares ? Lanes.total(sums) : Lanes.total(sums) / (length as f32);
  }
}

/** `stats` gets the mean of each row, and the inverse of its deviation. An address of 0 leaves its vector out. Items: rows. */
export function layerNorm(
  from: i32,
  to: i32,
  x: usize,
  scale: usize,
  offset: usize,
  shares: usize,
  y: usize,
  stats: usize,
  length: i32,
  isCentred: bool,
  epsilon: f32,
): void {
  for (let row = from; row < to; row++) {
    const source = Lanes.at(x, row * length);
    const mean: f32 = isCentred ? Norm.moment(source, shares, length, 0, false) : 0;
    const gain: f32 = 1 / sqrt(Norm.moment(source, shares, length, mean, true) + epsilon);
    store<f32>(Lanes.at(stats, 2 * row), mean);
    store<f32>(Lanes.at(stats, 2 * row), gain, 4);
    for (let i = 0; i < length; i += 4) {
      const unit = Maths.times(gain, Maths.plus(-mean, v128.load(Lanes.at(source, i))));
      const result = Lanes.madd(Norm.load(offset, i, 0), Norm.load(scale, i, 1), unit);
      Lanes.store(Lanes.at(y, row * length + i), result, length - i);
    }
  }
}

/**
 * With u the normalised x, and g = scale · dy: dx = gain · (g − share · (Σ g + u · Σ g u)). Each part also writes a
 * row of Σ dy and one of Σ dy · u, padded to whole vectors. Items: parts.
 */
export function layerNormGradient(
  from: i32,
  to: i32,
  x: usize,
  scale: usize,
  shares: usize,
  stats: usize,
  dy: usize,
  dx: usize,
  parts: usize,
  rows: i32,
  length: i32,
  partRows: i32,
  isCentred: bool,
): void {
  const padded = (length + 3) & ~3;
  const zero = f32x4.splat(0);
  const evenShare: f32 = 1 / (length as f32);
  for (let part = from; part < to; part++) {
    const sums = Lanes.at(parts, 2 * part * padded);
    memory.fill(sums, 0, 8 * padded);
    for (let row = part * partRows; row < min(rows, (part + 1) * partRows); row++) {
      const mean = load<f32>(Lanes.at(stats, 2 * row)),
        gain = load<f32>(Lanes.at(stats, 2 * row), 4);
      let plain = zero,
        weighted = zero;
      for (let i = 0; i < length; i += 4) {
        const at = Lanes.at(0, row * length + i);
        const unit = Maths.times(gain, Maths.plus(-mean, v128.load(x + at)));
        const d = v128.load(dy + at);
        const g = f32x4.mul(d, Norm.load(scale, i, 1));
        Lanes.addTo(Lanes.at(sums, i), d);
        Lanes.addTo(Lanes.at(sums, padded + i), f32x4.mul(d, unit));
        plain = f32x4.add(plain, Lanes.first(g, length - i, zero));
        weighted = f32x4.add(weighted, Lanes.first(f32x4.mul(g, unit), length - i, zero));
      }
      const level: f32 = isCentred ? -Lanes.total(plain) : 0;
      const tilt = f32x4.splat(-Lanes.total(weighted));
      for (let i = 0; i < length; i += 4) {
        const at = Lanes.at(0, row * length + i);
        const unit = Maths.times(gain, Maths.plus(-mean, v128.load(x + at)));
        const g = f32x4.mul(v128.load(dy + at), Norm.load(scale, i, 1));
        const result = Lanes.madd(g, Norm.load(shares, i, evenShare), Maths.term(level, tilt, unit));
        Lanes.store(dx + at, Maths.times(gain, result), length - i);
      }
    }
  }
}
