// The activations that are more than a clip. Items: values.
import { Lanes } from './lanes';

/** In the order of `CURVES` in the backend. */
enum Curve {
  Sigmoid,
  HardSigmoid,
  HardSwish,
  LeakyRelu,
  Tanh,
  Erf,
}

class Curves {
  /** sum + a · b */
  @inline static term(sum: f32, a: v128, b: v128): v128 {
    return Lanes.madd(f32x4.splat(sum), a, b);
  }

  /** eˣ = 2ⁿ · eʳ with |r| ≤ ½ ln 2, by Taylor's series. It levels off long before denormals, which are slow. */
  @inline static exp(value: v128): v128 {
    const x = Lanes.clip(value, f32x4.splat(-30), f32x4.splat(30));
    // Adding 1.5 · 2²³ rounds to a whole number, and leaves that in the low bits.
    const shifted = Curves.term(12582912, x, f32x4.splat(1.442695041));
    const n = f32x4.sub(shifted, f32x4.splat(12582912));
    const r = Lanes.madd(Lanes.madd(x, n, f32x4.splat(-0.693359375)), n, f32x4.splat(2.1219444e-4));
    let series = Curves.term(1.0 / 120, r, f32x4.splat(1.0 / 720));
    series = Curves.term(1.0 / 6, r, Curves.term(1.0 / 24, r, series));
    series = Curves.term(1, r, Curves.term(1, r, Curves.term(0.5, r, series)));
    return f32x4.mul(series, i32x4.shl(i32x4.add(shifted, i32x4.splat(127)), 23));
  }

  @inline static sigmoid(x: v128): v128 {
    return f32x4.div(f32x4.splat(1), f32x4.add(f32x4.splat(1), Curves.exp(f32x4.neg(x))));
  }

  @inline static tanh(x: v128): v128 {
    return Curves.term(-1, f32x4.splat(2), Curves.sigmoid(f32x4.add(x, x)));
  }

  @inline static bell(x: v128): v128 {
    return Curves.exp(f32x4.neg(f32x4.mul(x, x)));
  }

  /** Abramowitz and Stegun, 7.1.26. */
  @inline static erf(x: v128): v128 {
    const t = f32x4.div(f32x4.splat(1), Curves.term(1, f32x4.splat(0.3275911), f32x4.abs(x)));
    let series = Curves.term(1.421413741, t, Curves.term(-1.453152027, t, f32x4.splat(1.061405429)));
    series = f32x4.mul(t, Curves.term(0.254829592, t, Curves.term(-0.284496736, t, series)));
    const size = f32x4.sub(f32x4.splat(1), f32x4.mul(series, Curves.bell(x)));
    return v128.xor(size, v128.and(x, i32x4.splat(i32.MIN_VALUE)));
  }
}

/** The hard curves are built on clip(alpha · x + beta, 0, 1). For a leaky ReLU, `alpha` is the slope below 0. */
export function activate(from: i32, to: i32, x: usize, y: usize, curve: Curve, alpha: f32, beta: f32): void {
  const zero = f32x4.splat(0),
    one = f32x4.splat(1),
    alphas = f32x4.splat(alpha);
  for (let i = from; i < to; i += 4) {
    const value = v128.load(Lanes.at(x, i));
    let result: v128;
    if (curve == Curve.Sigmoid) result = Curves.sigmoid(value);
    else if (curve == Curve.Tanh) result = Curves.tanh(value);
    else if (curve == Curve.Erf) result = Curves.erf(value);
    else if (curve == Curve.LeakyRelu)
      result = v128.bitselect(value, f32x4.mul(alphas, value), f32x4.gt(value, zero));
    else {
      result = Lanes.clip(Curves.term(beta, alphas, value), zero, one);
      if (curve == Curve.HardSwish) result = f32x4.mul(result, value);
    }
    Lanes.store(Lanes.at(y, i), result, to - i);
  }
}

export function activateGradient(
  from: i32,
  to: i32,
  x: usize,
  dy: usize,
  dx: usize,
  curve: Curve,
  alpha: f32,
  beta: f32,
): void {
  const zero = f32x4.splat(0),
    one = f32x4.splat(1),
    alphas = f32x4.splat(alpha);
  for (let i = from; i < to; i += 4) {
    const value = v128.load(Lanes.at(x, i));
    let slope: v128;
    if (curve == Curve.Sigmoid) {
      const y = Curves.sigmoid(value);
      slope = f32x4.mul(y, f32x4.sub(one, y));
    } else if (curve == Curve.Tanh) {
      const y = Curves.tanh(value);
      slope = f32x4.sub(one, f32x4.mul(y, y));
    } else if (curve == Curve.Erf) slope = f32x4.mul(f32x4.splat(1.128379167), Curves.bell(value));
    else if (curve == Curve.LeakyRelu) slope = v128.bitselect(one, alphas, f32x4.gt(value, zero));
    else {
      const line = Curves.term(beta, alphas, value);
      slope = Lanes.clipGradient(alphas, line, zero, one);
      if (curve == Curve.HardSwish) slope = Lanes.madd(Lanes.clip(line, zero, one), slope, value);
    }
    Lanes.store(Lanes.at(dx, i), f32x4.mul(slope, v128.load(Lanes.at(dy, i))), to - i);
  }
}
