import { Lanes } from './lanes';

/** Items: values. */
export function fill(from: i32, to: i32, out: usize, value: f32): void {
  for (let i = from; i < to; i += 4) Lanes.store(Lanes.at(out, i), f32x4.splat(value), to - i);
}

/**
 * Copies a box of [*, n1, n2, n3] values between two strided layouts: this is pad, slice, concat and transpose.
 * The destination's last axis is contiguous. Items: rows of n3 values.
 */
export function copyBox(
  from: i32,
  to: i32,
  n1: i32,
  n2: i32,
  n3: i32,
  source: usize,
  s0: i32,
  s1: i32,
  s2: i32,
  s3: i32,
  target: usize,
  t0: i32,
  t1: i32,
  t2: i32,
): void {
  // Counted rather than divided for each row, since rows may be as short as two values.
  let i0 = from / (n1 * n2),
    i1 = (from / n2) % n1,
    i2 = from % n2;
  for (let row = from; row < to; row++) {
    const read = Lanes.at(source, i0 * s0 + i1 * s1 + i2 * s2);
    const write = Lanes.at(target, i0 * t0 + i1 * t1 + i2 * t2);
    if (s3 == 1) {
      for (let i = 0; i < n3; i += 4) Lanes.store(Lanes.at(write, i), v128.load(Lanes.at(read, i)), n3 - i);
    } else if (s3 == 0) {
      for (let i = 0; i < n3; i += 4) Lanes.store(Lanes.at(write, i), v128.load32_splat(read), n3 - i);
    } else {
      for (let i = 0; i < n3; i++) store<f32>(Lanes.at(write, i), load<f32>(Lanes.at(read, i * s3)));
    }
    if (++i2 < n2) continue;
    i2 = 0;
    if (++i1 < n1) continue;
    i1 = 0;
    i0++;
  }
}

/**
 * y[o, j, :] = Σ weights[t] · x[o, indices[t], :] over t from starts[j] up to starts[j + 1]: a sparse matrix
 * along the middle axis. Items: rows of `inner` values.
 */
export function resample(
  from: i32,
  to: i32,
  x: usize,
  y: usize,
  length: i32,
  outLength: i32,
  inner: i32,
  starts: usize,
  indices: usize,
  weights: usize,
): void {
  for (let row = from; row < to; row++) {
    const source = Lanes.at(x, (row / outLength) * length * inner);
    const first = load<i32>(Lanes.at(starts, row % outLength));
    const last = load<i32>(Lanes.at(starts, row % outLength), 4);
    for (let i = 0; i < inner; i += 4) {
      let total = f32x4.splat(0);
      for (let t = first; t < last; t++) {
        const value = v128.load(Lanes.at(source, load<i32>(Lanes.at(indices, t)) * inner + i));
        total = Lanes.madd(total, value, v128.load32_splat(Lanes.at(weights, t)));
      }
      Lanes.store(Lanes.at(y, row * inner + i), total, inner - i);
    }
  }
}
