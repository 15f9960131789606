// Any size runs on the vector path. A load may read past the end of a row, since lanes never mix and the
// heap leaves slack after every block; only stores have to stop at the edge.
export class Lanes {
  /** Stores the first `count` lanes: all when it is 4 or more, none when it is 0 or less. */
  @inline static store(at: usize, value: v128, count: i32): void {
    if (count >= 4) {
      v128.store(at, value);
    } else if (count > 0) {
      v128.store32_lane(at, value, 0);
      if (count > 1) v128.store32_lane(at, value, 1, 4);
      if (count > 2) v128.store32_lane(at, value, 2, 8);
    }
  }

  /** Stores the first `count` of eight values. */
  @inline static storePair(at: usize, low: v128, high: v128, count: i32): void {
    if (count >= 8) {
      v128.store(at, low);
      v128.store(at, high, 16);
    } else {
      Lanes.store(at, low, count);
      Lanes.store(at + 16, high, count - 4);
    }
  }

  /** Four values that lie `step` bytes apart. */
  @inline static strided(at: usize, step: usize): v128 {
    const pair = v128.load32_lane(at + step, v128.load32_zero(at), 1);
    return v128.load32_lane(at + 3 * step, v128.load32_lane(at + 2 * step, pair, 2), 3);
  }

  /** The first `count` lanes of `value`, and those of `rest` after them. */
  @inline static first(value: v128, count: i32, rest: v128): v128 {
    return count >= 4
      ? value
      : v128.bitselect(value, rest, i32x4.lt_s(i32x4(0, 1, 2, 3), i32x4.splat(count)));
  }

  @inline static total(sums: v128): f32 {
    const pairs = f32x4.add(sums, f32x4.shuffle(sums, sums, 2, 3, 0, 1));
    return f32x4.extract_lane(pairs, 0) + f32x4.extract_lane(pairs, 1);
  }

  @inline static largest(values: v128): f32 {
    const pairs = f32x4.max(values, f32x4.shuffle(values, values, 2, 3, 0, 1));
    return max(f32x4.extract_lane(pairs, 0), f32x4.extract_lane(pairs, 1));
  }

  @inline static addTo(at: usize, value: v128): void {
    v128.store(at, f32x4.add(v128.load(at), value));
  }

  /** sum + a · b, in one instruction where the build has relaxed SIMD. */
  @inline static madd(sum: v128, a: v128, b: v128): v128 {
    if (ASC_FEATURE_RELAXED_SIMD) return f32x4.relaxed_madd(a, b, sum);
    return f32x4.add(sum, f32x4.mul(a, b));
  }

  /** A NaN passes through, so that divergence reaches the loss. */
  @inline static clip(value: v128, low: v128, high: v128): v128 {
    return f32x4.pmin(f32x4.pmax(value, low), high);
  }

  /** The gradient of `clip`, with tfjs's convention for ReLU and ReLU6 at the corners. */
  @inline static clipGradient(gradient: v128, value: v128, low: v128, high: v128): v128 {
    return v128.and(gradient, v128.and(f32x4.gt(value, low), f32x4.le(value, high)));
  }

  /** The address of element `index`. */
  @inline static at(base: usize, index: i32): usize {
    return base + ((index as usize) << 2);
  }
}
