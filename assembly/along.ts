// A matrix times every line of a tensor along a middle axis, in place: x is [outer, length, inner].
import { Lanes } from './lanes';

/**
 * y[o] = A[o] · x[o], for A[o] of [count, length] with any strides: with an `aOuter` of 0, all share one matrix.
 * Items: for each o, the groups of 4 rows of y[o].
 */
export function along(
  from: i32,
  to: i32,
  a: usize,
  x: usize,
  y: usize,
  length: i32,
  count: i32,
  inner: i32,
  aOuter: i32,
  aRow: i32,
  aColumn: i32,
): void {
  const groups = (count + 3) >> 2;
  const aStep = (aColumn as usize) << 2;
  const step = (inner as usize) << 2;
  for (let item = from; item < to; item++) {
    const o = item / groups;
    const i = (item % groups) * 4;
    const rows = count - i;
    const row1 = Lanes.at(0, min(1, rows - 1) * aRow),
      row2 = Lanes.at(0, min(2, rows - 1) * aRow),
      row3 = Lanes.at(0, min(3, rows - 1) * aRow);
    for (let j = 0; j < inner; j += 8) {
      let c00 = f32x4.splat(0),
        c01 = c00,
        c10 = c00,
        c11 = c00,
        c20 = c00,
        c21 = c00,
        c30 = c00,
        c31 = c00;
      let pa = Lanes.at(a, o * aOuter + i * aRow);
      let px = Lanes.at(x, o * length * inner + j);
      const end = px + (length as usize) * step;
      do {
        const x0 = v128.load(px);
        const x1 = v128.load(px, 16);
        let w = v128.load32_splat(pa);
        c00 = Lanes.madd(c00, w, x0);
        c01 = Lanes.madd(c01, w, x1);
        w = v128.load32_splat(pa + row1);
        c10 = Lanes.madd(c10, w, x0);
        c11 = Lanes.madd(c11, w, x1);
        w = v128.load32_splat(pa + row2);
        c20 = Lanes.madd(c20, w, x0);
        c21 = Lanes.madd(c21, w, x1);
        w = v128.load32_splat(pa + row3);
        c30 = Lanes.madd(c30, w, x0);
        c31 = Lanes.madd(c31, w, x1);
        pa += aStep;
        px += step;
      } while (px != end);
      const out = Lanes.at(y, (o * count + i) * inner + j);
      Lanes.storePair(out, c00, c01, inner - j);
      if (rows > 1) Lanes.storePair(out + step, c10, c11, inner - j);
      if (rows > 2) Lanes.storePair(out + 2 * step, c20, c21, inner - j);
      if (rows > 3) Lanes.storePair(out + 3 * step, c30, c31, inner - j);
    }
  }
}

/**
 * Partial sums of the gradient of a shared A, transposed: part p adds x[o] · dy[o]ᵀ over its `partOuter` values of o, into its own
 * [length, count] matrix. Items: for each part, the pairs of its rows.
 */
export function alongGradient(
  from: i32,
  to: i32,
  x: usize,
  dy: usize,
  parts: usize,
  outer: i32,
  length: i32,
  count: i32,
  inner: i32,
  partOuter: i32,
): void {
  const pairs = (length + 1) >> 1;
  const whole = ((inner & ~3) as usize) << 2;
  // What is read past the end of a row could be anything, so it is cleared on both sides.
  const tail = i32x4.lt_s(i32x4(0, 1, 2, 3), i32x4.splat(inner & 3));
  for (let item = from; item < to; item++) {
    const part = item / pairs;
    const i0 = (item % pairs) * 2;
    const i1 = min(i0 + 1, length - 1);
    const last = min(outer, (part + 1) * partOuter);
    for (let j = 0; j < count; j += 4) {
      let c00 = f32x4.splat(0),
        c01 = c00,
        c02 = c00,
        c03 = c00,
        c10 = c00,
        c11 = c00,
        c12 = c00,
        c13 = c00;
      for (let o = part * partOuter; o < last; o++) {
        const x0 = Lanes.at(x, (o * length + i0) * inner),
          x1 = Lanes.at(x, (o * length + i1) * inner),
          d0 = Lanes.at(dy, (o * count + j) * inner),
          d1 = Lanes.at(dy, (o * count + min(j + 1, count - 1)) * inner),
          d2 = Lanes.at(dy, (o * count + min(j + 2, count - 1)) * inner),
          d3 = Lanes.at(dy, (o * count + min(j + 3, count - 1)) * inner);
        for (let at: usize = 0; at < whole; at += 16) {
          const u = v128.load(x0 + at),
            v = v128.load(x1 + at);
          let d = v128.load(d0 + at);
          c00 = Lanes.madd(c00, u, d);
          c10 = Lanes.madd(c10, v, d);
          d = v128.load(d1 + at);
          c01 = Lanes.madd(c01, u, d);
          c11 = Lanes.madd(c11, v, d);
          d = v128.load(d2 + at);
          c02 = Lanes.madd(c02, u, d);
          c12 = Lanes.madd(c12, v, d);
          d = v128.load(d3 + at);
          c03 = Lanes.madd(c03, u, d);
          c13 = Lanes.madd(c13, v, d);
        }
        if (inner & 3) {
          const u = v128.and(v128.load(x0 + whole), tail),
            v = v128.and(v128.load(x1 + whole), tail);
          let d = v128.and(v128.load(d0 + whole), tail);
          c00 = Lanes.madd(c00, u, d);
          c10 = Lanes.madd(c10, v, d);
          d = v128.and(v128.load(d1 + whole), tail);
          c01 = Lanes.madd(c01, u, d);
          c11 = Lanes.madd(c11, v, d);
          d = v128.and(v128.load(d2 + whole), tail);
          c02 = Lanes.madd(c02, u, d);
          c12 = Lanes.madd(c12, v, d);
          d = v128.and(v128.load(d3 + whole), tail);
          c03 = Lanes.madd(c03, u, d);
          c13 = Lanes.madd(c13, v, d);
        }
      }
      const out = Lanes.at(parts, part * length * count + j);
      Lanes.store(
        Lanes.at(out, i0 * count),
        f32x4(Lanes.total(c00), Lanes.total(c01), Lanes.total(c02), Lanes.total(c03)),
        count - j,
      );
      Lanes.store(
        Lanes.at(out, i1 * count),
        f32x4(Lanes.total(c10), Lanes.total(c11), Lanes.total(c12), Lanes.total(c13)),
        count - j,
      );
    }
  }
}
