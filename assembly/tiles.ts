// Matrix products on a 4x8 register tile: 8 sums, 2 values of B and 4 broadcasts of A.
//
// For a convolution, A `isPatched`: each row is the patch under one output pixel, read in place from the padded
// images. Row i begins at element `starts[i]`, and consists of runs of `run` values, `runStep` apart. The flag is a
// constant wherever these are inlined, so a plain product does not pay for it.
import { Lanes } from './lanes';

export class Tiles {
  @inline static row(a: usize, starts: usize, i: i32, k: i32, isPatched: bool): usize {
    return Lanes.at(a, isPatched ? load<i32>(Lanes.at(starts, i)) : i * k);
  }

  /** The groups of 4 rows of C from `from` up to `to`. */
  @inline static multiply(
    from: i32,
    to: i32,
    a: usize,
    packed: usize,
    c: usize,
    m: i32,
    k: i32,
    n: i32,
    cRow: i32,
    starts: usize,
    run: i32,
    runStep: i32,
    isPatched: bool,
  ): void {
    const lastSteps = 2 - (run & 1),
      toNextRun = runStep - run + lastSteps;
    for (let group = from; group < to; group++) {
      // Rows past the end repeat the last one, which is then stored more than once.
      const i0 = group * 4;
      const i1 = min(i0 + 1, m - 1);
      const i2 = min(i0 + 2, m - 1);
      const i3 = min(i0 + 3, m - 1);
      const r0 = Tiles.row(a, starts, i0, k, isPatched),
        r1 = Tiles.row(a, starts, i1, k, isPatched),
        r2 = Tiles.row(a, starts, i2, k, isPatched),
        r3 = Tiles.row(a, starts, i3, k, isPatched);
      const o0 = Lanes.at(c, i0 * cRow),
        o1 = Lanes.at(c, i1 * cRow),
        o2 = Lanes.at(c, i2 * cRow),
        o3 = Lanes.at(c, i3 * cRow);
      let b = packed;
      let j = 0;
      // V8 would move the sums above into a loop that might not run at all.
      do {
        let a0 = r0,
          a1 = r1,
          a2 = r2,
          a3 = r3;
        let c00 = f32x4.splat(0),
          c01 = c00,
          c10 = c00,
          c11 = c00,
          c20 = c00,
          c21 = c00,
          c30 = c00,
          c31 = c00;
        let b0: v128, b1: v128, x: v128;
        const last = Lanes.at(b, k * 8);
        // Two steps share their pointers' arithmetic. The exit between them also keeps V8 from loading for both at once.
        while (true) {
          for (let left = isPatched ? run : k; ; left -= 2) {
            b0 = v128.load(b);
            b1 = v128.load(b, 16);
            x = v128.load32_splat(a0);
            c00 = Lanes.madd(c00, x, b0);
            c01 = Lanes.madd(c01, x, b1);
            x = v128.load32_splat(a1);
            c10 = Lanes.madd(c10, x, b0);
            c11 = Lanes.madd(c11, x, b1);
            x = v128.load32_splat(a2);
            c20 = Lanes.madd(c20, x, b0);
            c21 = Lanes.madd(c21, x, b1);
            x = v128.load32_splat(a3);
            c30 = Lanes.madd(c30, x, b0);
            c31 = Lanes.madd(c31, x, b1);
            if (left == 1) break;
            b0 = v128.load(b, 32);
            b1 = v128.load(b, 48);
            x = v128.load32_splat(a0, 4);
            c00 = Lanes.madd(c00, x, b0);
            c01 = Lanes.madd(c01, x, b1);
            x = v128.load32_splat(a1, 4);
            c10 = Lanes.madd(c10, x, b0);
            c11 = Lanes.madd(c11, x, b1);
            x = v128.load32_splat(a2, 4);
            c20 = Lanes.madd(c20, x, b0);
            c21 = Lanes.madd(c21, x, b1);
            x = v128.load32_splat(a3, 4);
            c30 = Lanes.madd(c30, x, b0);
            c31 = Lanes.madd(c31, x, b1);
            if (left == 2) break;
            a0 += 8;
            a1 += 8;
            a2 += 8;
            a3 += 8;
            b += 64;
          }
          if (!isPatched) break;
          b = Lanes.at(b, 8 * lastSteps);
          if (b == last) break;
          a0 = Lanes.at(a0, toNextRun);
          a1 = Lanes.at(a1, toNextRun);
          a2 = Lanes.at(a2, toNextRun);
          a3 = Lanes.at(a3, toNextRun);
        }
        b = last;
        if (n - j >= 8) {
          Lanes.storePair(Lanes.at(o0, j), c00, c01, 8);
          Lanes.storePair(Lanes.at(o1, j), c10, c11, 8);
          Lanes.storePair(Lanes.at(o2, j), c20, c21, 8);
          Lanes.storePair(Lanes.at(o3, j), c30, c31, 8);
        } else {
          Lanes.storePair(Lanes.at(o0, j), c00, c01, n - j);
          Lanes.storePair(Lanes.at(o1, j), c10, c11, n - j);
          Lanes.storePair(Lanes.at(o2, j), c20, c21, n - j);
          Lanes.storePair(Lanes.at(o3, j), c30, c31, n - j);
        }
        j += 8;
      } while (j < n);
    }
  }

  /** Adds 4 columns of A, transposed, times all of B to 4 rows of `out`. */
  @inline static outer(
    a: usize,
    b: usize,
    out: usize,
    rows: i32,
    k: i32,
    n: i32,
    outStep: usize,
    starts: usize,
    isPatched: bool,
  ): void {
    const aStep = (k as usize) << 2;
    const bStep = (n as usize) << 2;
    let j = 0;
    do {
      let c00 = v128.load(out),
        c01 = v128.load(out, 16);
      let c10 = v128.load(out + outStep),
        c11 = v128.load(out + outStep, 16);
      let c20 = v128.load(out + 2 * outStep),
        c21 = v128.load(out + 2 * outStep, 16);
      let c30 = v128.load(out + 3 * outStep),
        c31 = v128.load(out + 3 * outStep, 16);
      let pa = a;
      let pb = Lanes.at(b, j);
      let start = starts;
      const end = pb + (rows as usize) * bStep;
      do {
        if (isPatched) {
          pa = Lanes.at(a, load<i32>(start));
          start += 4;
        }
        const b0 = v128.load(pb);
        const b1 = v128.load(pb, 16);
        let x = v128.load32_splat(pa);
        c00 = Lanes.madd(c00, x, b0);
        c01 = Lanes.madd(c01, x, b1);
        x = v128.load32_splat(pa, 4);
        c10 = Lanes.madd(c10, x, b0);
        c11 = Lanes.madd(c11, x, b1);
        x = v128.load32_splat(pa, 8);
        c20 = Lanes.madd(c20, x, b0);
        c21 = Lanes.madd(c21, x, b1);
        x = v128.load32_splat(pa, 12);
        c30 = Lanes.madd(c30, x, b0);
        c31 = Lanes.madd(c31, x, b1);
        if (!isPatched) pa += aStep;
        pb += bStep;
      } while (pb != end);
      Lanes.storePair(out, c00, c01, 8);
      Lanes.storePair(out + outStep, c10, c11, 8);
      Lanes.storePair(out + 2 * outStep, c20, c21, 8);
      Lanes.storePair(out + 3 * outStep, c30, c31, 8);
      j += 8;
      out += 32;
    } while (j < n);
  }
}
