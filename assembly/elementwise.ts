import { Lanes } from './lanes';

/** In the order of `BINARY_OPS` in the backend. */
enum Binary {
  Add,
  Subtract,
  Multiply,
  Divide,
  Maximum,
  Minimum,
  Exceeds,
  KeepTrue,
  KeepFalse,
}

/**
 * Broadcast arithmetic on an output of [*, middle, inner]. Each operand has a stride for each of the three
 * axes, 0 where it is broadcast. Items: pieces of `piece` values, none of which crosses a row.
 */
export function binary(
  from: i32,
  to: i32,
  op: Binary,
  out: usize,
  middle: i32,
  inner: i32,
  piece: i32,
  a: usize,
  aOuter: i32,
  aMiddle: i32,
  aInner: i32,
  b: usize,
  bOuter: i32,
  bMiddle: i32,
  bInner: i32,
): void {
  const pieces = (inner + piece - 1) / piece;
  for (let item = from; item < to; item++) {
    const row = item / pieces;
    const rowA = Lanes.at(a, (row / middle) * aOuter + (row % middle) * aMiddle);
    const rowB = Lanes.at(b, (row / middle) * bOuter + (row % middle) * bMiddle);
    const first = (item % pieces) * piece;
    const last = min(inner, first + piece);
    let i = first;
    // Every residual block has one such sum each way, and the branches below would cost more than it does.
    if (op == Binary.Add && aInner && bInner) {
      const sums = Lanes.at(out, row * inner);
      for (; i + 4 <= last; i += 4)
        v128.store(Lanes.at(sums, i), f32x4.add(v128.load(Lanes.at(rowA, i)), v128.load(Lanes.at(rowB, i))));
    }
    for (; i < last; i += 4) {
      const x = aInner ? v128.load(Lanes.at(rowA, i)) : v128.load32_splat(rowA);
      const y = bInner ? v128.load(Lanes.at(rowB, i)) : v128.load32_splat(rowB);
      let result: v128;
      if (op == Binary.Add) result = f32x4.add(x, y);
      else if (op == Binary.Multiply) result = f32x4.mul(x, y);
      else if (op == Binary.Subtract) result = f32x4.sub(x, y);
      else if (op == Binary.Divide) result = f32x4.div(x, y);
      else if (op == Binary.Maximum) result = f32x4.max(x, y);
      else if (op == Binary.Minimum) result = f32x4.min(x, y);
      else if (op == Binary.KeepTrue) result = v128.and(x, f32x4.ne(y, f32x4.splat(0)));
      else if (op == Binary.KeepFalse) result = v128.and(x, f32x4.eq(y, f32x4.splat(0)));
      else
        result = v128.or(
          v128.and(f32x4.splat(1), f32x4.gt(x, y)),
          v128.and(f32x4.splat(0.5), f32x4.eq(x, y)),
        );
      Lanes.store(Lanes.at(out, row * inner + i), result, last - i);
    }
  }
}

/** Items: values. */
export function clip(from: i32, to: i32, x: usize, y: usize, low: f32, high: f32): void {
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let i = from; i < to; i += 4) {
    Lanes.store(Lanes.at(y, i), Lanes.clip(v128.load(Lanes.at(x, i)), lows, highs), to - i);
  }
}

/** Items: values. */
export function clipGradient(from: i32, to: i32, x: usize, dy: usize, dx: usize, low: f32, high: f32): void {
  const lows = f32x4.splat(low),
    highs = f32x4.splat(high);
  for (let i = from; i < to; i += 4) {
    const gradient = Lanes.clipGradient(v128.load(Lanes.at(dy, i)), v128.load(Lanes.at(x, i)), lows, highs);
    Lanes.store(Lanes.at(dx, i), gradient, to - i);
  }
}

/** Values summed in single precision before they join a total, which keeps long sums accurate. */
const RUN = 256;

/** out[i] = factor · Σ x[i, :]. Items: rows. */
export function sumRows(from: i32, to: i32, x: usize, out: usize, length: i32, factor: f64): void {
  const whole = length & ~3;
  for (let row = from; row < to; row++) {
    const base = Lanes.at(x, row * length);
    let total: f64 = 0;
    for (let start = 0; start < whole; start += RUN) {
      let run = f32x4.splat(0);
      for (let i = start; i < min(whole, start + RUN); i += 4)
        run = f32x4.add(run, v128.load(Lanes.at(base, i)));
      total +=
        f32x4.extract_lane(run, 0) +
        f32x4.extract_lane(run, 1) +
        f32x4.extract_lane(run, 2) +
        f32x4.extract_lane(run, 3);
    }
    for (let i = whole; i < length; i++) total += load<f32>(Lanes.at(base, i));
    store<f32>(Lanes.at(out, row), (total * factor) as f32);
  }
}

/** out[i, j] = factor · Σ x[i, :, j]. Items: groups of 16 outputs, so that a whole cache line is used. */
export function sumColumns(
  from: i32,
  to: i32,
  x: usize,
  out: usize,
  length: i32,
  inner: i32,
  factor: f32,
): void {
  const groups = (inner + 15) / 16;
  for (let item = from; item < to; item++) {
    const outer = item / groups;
    const j = (item % groups) * 16;
    const base = Lanes.at(x, outer * length * inner + j);
    let t0 = f32x4.splat(0),
      t1 = t0,
      t2 = t0,
      t3 = t0;
    for (let start = 0; start < length; start += RUN) {
      let r0 = f32x4.splat(0),
        r1 = r0,
        r2 = r0,
        r3 = r0;
      for (let i = start; i < min(length, start + RUN); i++) {
        const at = Lanes.at(base, i * inner);
        r0 = f32x4.add(r0, v128.load(at));
        r1 = f32x4.add(r1, v128.load(at, 16));
        r2 = f32x4.add(r2, v128.load(at, 32));
        r3 = f32x4.add(r3, v128.load(at, 48));
      }
      t0 = f32x4.add(t0, r0);
      t1 = f32x4.add(t1, r1);
      t2 = f32x4.add(t2, r2);
      t3 = f32x4.add(t3, r3);
    }
    const sums = Lanes.at(out, outer * inner + j),
      factors = f32x4.splat(factor);
    Lanes.storePair(sums, f32x4.mul(t0, factors), f32x4.mul(t1, factors), inner - j);
    Lanes.storePair(sums + 32, f32x4.mul(t2, factors), f32x4.mul(t3, factors), inner - j - 8);
  }
}

/** out[i, j] = max x[i, :, j]. Items: groups of 4 outputs, or single ones where `inner` is 1. */
export function maxAlong(from: i32, to: i32, x: usize, out: usize, length: i32, inner: i32): void {
  const groups = (inner + 3) / 4;
  for (let item = from; item < to; item++) {
    const outer = item / groups;
    const j = (item % groups) * 4;
    const base = Lanes.at(x, outer * length * inner + j);
    let most = f32x4.splat(-Infinity);
    if (inner == 1) {
      for (let i = 0; i < length; i += 4)
        most = f32x4.max(most, Lanes.first(v128.load(Lanes.at(base, i)), length - i, most));
      most = f32x4.splat(Lanes.largest(most));
    } else for (let i = 0; i < length; i++) most = f32x4.max(most, v128.load(Lanes.at(base, i * inner)));
    Lanes.store(Lanes.at(out, outer * inner + j), most, inner - j);
  }
}
