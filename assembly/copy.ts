import { Lanes } from './lanes';

/**
 * Copies a box of [*, n1, n2, n3] values between two strided layouts: this is pad, slice and transpose.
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
  for (let row = from; row < to; row++) {
    const i0 = row / (n1 * n2),
      i1 = (row / n2) % n1,
      i2 = row % n2;
    const read = Lanes.at(source, i0 * s0 + i1 * s1 + i2 * s2);
    const write = Lanes.at(target, i0 * t0 + i1 * t1 + i2 * t2);
    if (s3 == 1) {
      for (let i = 0; i < n3; i += 4) Lanes.store(Lanes.at(write, i), v128.load(Lanes.at(read, i)), n3 - i);
    } else {
      for (let i = 0; i < n3; i++) store<f32>(Lanes.at(write, i), load<f32>(Lanes.at(read, i * s3)));
    }
  }
}
