// Elementary functions of four values. AssemblyScript's own keep tables in memory, where the heap would overwrite them.
import { Lanes } from './lanes';

export class Maths {
  /** sum + a · b */
  @inline static term(sum: f32, a: v128, b: v128): v128 {
    return Lanes.madd(f32x4.splat(sum), a, b);
  }

  @inline static times(factor: f32, x: v128): v128 {
    return f32x4.mul(f32x4.splat(factor), x);
  }

  @inline static plus(sum: f32, x: v128): v128 {
    return f32x4.add(f32x4.splat(sum), x);
  }

  @inline static minus(whole: f32, x: v128): v128 {
    return f32x4.sub(f32x4.splat(whole), x);
  }

  @inline static over(top: f32, x: v128): v128 {
    return f32x4.div(f32x4.splat(top), x);
  }

  @inline static within(x: v128, low: f32, high: f32): v128 {
    return Lanes.clip(x, f32x4.splat(low), f32x4.splat(high));
  }

  /** y, but 0 where x lies below `low`. */
  @inline static from(y: v128, x: v128, low: f32): v128 {
    return v128.andnot(y, f32x4.lt(x, f32x4.splat(low)));
  }

  /** `size`, negated where x is negative. */
  @inline static signed(size: v128, x: v128): v128 {
    return v128.xor(size, v128.and(x, i32x4.splat(i32.MIN_VALUE)));
  }

  /** 2ᵉ · eˣ, as 2ⁿ⁺ᵉ · eʳ with |r| ≤ ½ ln 2, by Taylor's series. 2ⁿ⁺ᵉ must be a normal number. */
  @inline static scaledExp(x: v128, e: i32): v128 {
    // Adding 1.5 · 2²³ rounds to a whole number, and leaves that in the low bits.
    const shifted = Maths.term(12582912, x, f32x4.splat(1.442695041));
    const n = f32x4.sub(shifted, f32x4.splat(12582912));
    const r = Lanes.madd(Lanes.madd(x, n, f32x4.splat(-0.693359375)), n, f32x4.splat(2.1219444e-4));
    let series = Maths.term(1.0 / 120, r, f32x4.splat(1.0 / 720));
    series = Maths.term(1.0 / 6, r, Maths.term(1.0 / 24, r, series));
    series = Maths.term(1, r, Maths.term(1, r, Maths.term(0.5, r, series)));
    return f32x4.mul(series, i32x4.shl(i32x4.add(shifted, i32x4.splat(127 + e)), 23));
  }

  @inline static exp(x: v128): v128 {
    return Maths.from(Maths.times(2, Maths.scaledExp(Maths.within(x, -86, 89), -1)), x, -86);
  }

  /** eˣ that levels off long before denormals, which are slow. */
  @inline static levelExp(x: v128): v128 {
    return Maths.scaledExp(Maths.within(x, -30, 30), 0);
  }

  /** The same, but 0 where it would be level, for a result that is multiplied by something large. */
  @inline static decay(x: v128): v128 {
    return Maths.from(Maths.levelExp(x), x, -30);
  }

  /** ln(1 + x) = 2 artanh(x / (2 + x)), for x from −½ to 1. */
  @inline static log1p(x: v128): v128 {
    const s = f32x4.div(x, Maths.plus(2, x));
    const z = f32x4.mul(s, s);
    let series = Maths.term(2.0 / 9, z, Maths.term(2.0 / 11, z, f32x4.splat(2.0 / 13)));
    series = Maths.term(2.0 / 3, z, Maths.term(2.0 / 5, z, Maths.term(2.0 / 7, z, series)));
    return f32x4.mul(s, Maths.term(2, z, series));
  }

  /** From x = 2ⁿ · m, with m between √½ and √2. */
  @inline static log(x: v128): v128 {
    const isTiny = f32x4.lt(x, f32x4.splat(1e-30));
    const normal = v128.bitselect(Maths.times(16777216, x), x, isTiny);
    const n = i32x4.shr_s(i32x4.sub(normal, i32x4.splat(0x3f3504f3)), 23);
    const rest = Maths.log1p(Maths.plus(-1, i32x4.sub(normal, i32x4.shl(n, 23))));
    const exponent = f32x4.convert_i32x4_s(i32x4.sub(n, v128.and(isTiny, i32x4.splat(24))));
    const usual = Lanes.madd(rest, exponent, f32x4.splat(0.6931471806));
    // The root is NaN or ∞ where the logarithm is.
    const odd = v128.bitselect(f32x4.splat(-Infinity), f32x4.sqrt(x), f32x4.eq(x, f32x4.splat(0)));
    return v128.bitselect(
      usual,
      odd,
      v128.and(f32x4.gt(x, f32x4.splat(0)), f32x4.lt(x, f32x4.splat(Infinity))),
    );
  }

  /** The whole part of the exponent is multiplied out, so that it is right for a negative x. */
  @inline static power(x: v128, exponent: f32): v128 {
    const fraction = exponent - trunc(exponent);
    let result = f32x4.splat(1);
    let factor = exponent < 0 ? Maths.over(1, x) : x;
    for (let bits = abs(exponent) as u32; bits; bits >>= 1) {
      if (bits & 1) result = f32x4.mul(result, factor);
      if (bits > 1) factor = f32x4.mul(factor, factor);
    }
    return fraction == 0 ? result : f32x4.mul(result, Maths.exp(Maths.times(fraction, Maths.log(x))));
  }

  /** What two angles exceed whole turns by. Double precision keeps that right for large angles. */
  @inline static turns(x: v128, phase: f64): v128 {
    const all = f64x2.add(
      f64x2.mul(f64x2.promote_low_f32x4(x), f64x2.splat(0.5 / Math.PI)),
      f64x2.splat(phase),
    );
    return f32x4.demote_f64x2_zero(f64x2.sub(all, f64x2.nearest(all)));
  }

  /** sin(x + 2π · phase), by Taylor's series on the nearest quarter turn. */
  @inline static sin(x: v128, phase: f64): v128 {
    const low = Maths.turns(x, phase),
      high = Maths.turns(f32x4.shuffle(x, x, 2, 3, 0, 1), phase);
    const t = f32x4.shuffle(low, high, 0, 1, 4, 5);
    const r = Maths.times(6.283185307, f32x4.pmin(f32x4.abs(t), Maths.minus(0.5, f32x4.abs(t))));
    const z = f32x4.mul(r, r);
    let series = Maths.term(-1.0 / 5040, z, Maths.term(1.0 / 362880, z, f32x4.splat(-1.0 / 39916800)));
    series = Maths.term(1, z, Maths.term(-1.0 / 6, z, Maths.term(1.0 / 120, z, series)));
    return Maths.signed(f32x4.mul(r, series), t);
  }
}
