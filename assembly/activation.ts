// The activations that are more than a clip. Items: values.
import { Lanes } from './lanes';
import { Maths } from './maths';

/** In the order of `CURVES` in the backend, which also says what `alpha` and `beta` are. */
enum Curve {
  Sigmoid,
  HardSigmoid,
  HardSwish,
  LeakyRelu,
  Tanh,
  Erf,
  Gelu,
  GeluTanh,
  Silu,
  Elu,
  Softplus,
  Softsign,
  Mish,
  Exp,
  Log,
  Sqrt,
  Reciprocal,
  Abs,
  Neg,
  Sin,
  Cos,
  Power,
}

/** The approximate GELU is x · sigmoid(LINEAR · x + CUBIC · x³). */
const LINEAR: f32 = 1.595769122;
const CUBIC: f32 = 0.0713548163;

class Curves {
  @inline static sigmoid(x: v128): v128 {
    return Maths.over(1, Maths.plus(1, Maths.levelExp(f32x4.neg(x))));
  }

  /** A sigmoid that reaches 0, to be multiplied by x. */
  @inline static gate(x: v128): v128 {
    return Maths.from(Curves.sigmoid(x), x, -30);
  }

  @inline static tanh(x: v128): v128 {
    return Maths.term(-1, f32x4.splat(2), Curves.sigmoid(f32x4.add(x, x)));
  }

  @inline static bell(x: v128): v128 {
    return Maths.decay(f32x4.neg(f32x4.mul(x, x)));
  }

  /** 1 − erf |x|, given the bell of x. Abramowitz and Stegun, 7.1.26. */
  @inline static tail(x: v128, bell: v128): v128 {
    const t = Maths.over(1, Maths.term(1, f32x4.splat(0.3275911), f32x4.abs(x)));
    let series = Maths.term(1.421413741, t, Maths.term(-1.453152027, t, f32x4.splat(1.061405429)));
    series = f32x4.mul(t, Maths.term(0.254829592, t, Maths.term(-0.284496736, t, series)));
    return f32x4.mul(series, bell);
  }

  /** ½ (1 + erf x) */
  @inline static normal(x: v128, bell: v128): v128 {
    const half = Maths.times(0.5, Curves.tail(x, bell));
    return Curves.bySign(x, Maths.minus(1, half), half);
  }

  @inline static bySign(x: v128, positive: v128, otherwise: v128): v128 {
    return v128.bitselect(positive, otherwise, f32x4.gt(x, f32x4.splat(0)));
  }

  @inline static cubic(x: v128): v128 {
    return f32x4.mul(x, Maths.term(LINEAR, Maths.times(CUBIC, x), x));
  }

  @inline static value(curve: Curve, x: v128, alpha: f32, beta: f32): v128 {
    switch (curve) {
      case Curve.Sigmoid:
        return Curves.sigmoid(x);
      case Curve.HardSigmoid:
        return Maths.within(Maths.term(beta, f32x4.splat(alpha), x), 0, 1);
      case Curve.HardSwish:
        return f32x4.mul(Maths.within(Maths.term(beta, f32x4.splat(alpha), x), 0, 1), x);
      case Curve.LeakyRelu:
        return Curves.bySign(x, x, Maths.times(alpha, x));
      case Curve.Tanh:
        return Curves.tanh(x);
      case Curve.Erf:
        return Maths.signed(Maths.minus(1, Curves.tail(x, Curves.bell(x))), x);
      case Curve.Gelu: {
        const z = Maths.times(0.7071067812, x);
        return f32x4.mul(x, Curves.normal(z, Curves.bell(z)));
      }
      case Curve.GeluTanh:
        return f32x4.mul(x, Curves.gate(Curves.cubic(x)));
      case Curve.Silu:
        return f32x4.mul(x, Curves.gate(x));
      case Curve.Elu:
        return Curves.bySign(x, x, Maths.times(alpha, Maths.plus(-1, Maths.decay(x))));
      case Curve.Softplus:
        return f32x4.add(f32x4.pmax(x, f32x4.splat(0)), Maths.log1p(Maths.decay(f32x4.neg(f32x4.abs(x)))));
      case Curve.Softsign:
        return f32x4.div(x, Maths.plus(1, f32x4.abs(x)));
      case Curve.Mish: {
        // tanh ln(1 + e) = n / (n + 2), where n = e (e + 2).
        const e = Maths.decay(x);
        const n = f32x4.mul(e, Maths.plus(2, e));
        return f32x4.mul(x, f32x4.div(n, Maths.plus(2, n)));
      }
      case Curve.Exp:
        return Maths.exp(x);
      case Curve.Log:
        return Maths.log(x);
      case Curve.Sqrt:
        return f32x4.sqrt(x);
      case Curve.Reciprocal:
        return Maths.over(1, x);
      case Curve.Abs:
        return f32x4.abs(x);
      case Curve.Neg:
        return f32x4.neg(x);
      case Curve.Sin:
      case Curve.Cos:
        return Maths.sin(x, curve == Curve.Sin ? 0 : 0.25);
      default:
        return Maths.power(x, alpha);
    }
  }

  @inline static slope(curve: Curve, x: v128, alpha: f32, beta: f32): v128 {
    switch (curve) {
      case Curve.Sigmoid: {
        const y = Curves.sigmoid(x);
        return f32x4.mul(y, Maths.minus(1, y));
      }
      case Curve.HardSigmoid:
      case Curve.HardSwish: {
        const line = Maths.term(beta, f32x4.splat(alpha), x);
        const slope = Lanes.clipGradient(f32x4.splat(alpha), line, f32x4.splat(0), f32x4.splat(1));
        return curve == Curve.HardSwish ? Lanes.madd(Maths.within(line, 0, 1), slope, x) : slope;
      }
      case Curve.LeakyRelu:
        return Curves.bySign(x, f32x4.splat(1), f32x4.splat(alpha));
      case Curve.Tanh: {
        const y = Curves.tanh(x);
        return Maths.minus(1, f32x4.mul(y, y));
      }
      case Curve.Erf:
        return Maths.times(1.128379167, Curves.bell(x));
      case Curve.Gelu: {
        const z = Maths.times(0.7071067812, x);
        const bell = Curves.bell(z);
        return Lanes.madd(Curves.normal(z, bell), Maths.times(0.3989422804, x), bell);
      }
      case Curve.GeluTanh: {
        const near = Maths.within(x, -10, 10);
        const y = Curves.gate(Curves.cubic(near));
        const inner = f32x4.mul(near, Maths.term(LINEAR, Maths.times(3 * CUBIC, near), near));
        return Lanes.madd(y, inner, f32x4.mul(y, Maths.minus(1, y)));
      }
      case Curve.Silu: {
        const y = Curves.gate(x);
        return f32x4.mul(y, Maths.term(1, x, Maths.minus(1, y)));
      }
      case Curve.Elu:
        return Curves.bySign(x, f32x4.splat(1), Maths.times(alpha, Maths.decay(x)));
      case Curve.Softplus:
        return Curves.gate(x);
      case Curve.Softsign: {
        const root = Maths.over(1, Maths.plus(1, f32x4.abs(x)));
        return f32x4.mul(root, root);
      }
      case Curve.Mish: {
        const near = Maths.within(x, -31, 20);
        const e = Maths.decay(near);
        const n = f32x4.mul(e, Maths.plus(2, e));
        const share = Maths.over(1, Maths.plus(2, n));
        const bend = f32x4.mul(f32x4.mul(Maths.times(4, near), share), Lanes.madd(e, e, e));
        return f32x4.mul(f32x4.add(n, bend), share);
      }
      case Curve.Exp:
        return Maths.exp(x);
      case Curve.Log:
        return Maths.over(1, x);
      case Curve.Sqrt:
        return Maths.over(0.5, f32x4.sqrt(x));
      case Curve.Reciprocal:
        return Maths.over(-1, f32x4.mul(x, x));
      case Curve.Abs:
        return v128.and(Maths.signed(f32x4.splat(1), x), f32x4.ne(x, f32x4.splat(0)));
      case Curve.Neg:
        return f32x4.splat(-1);
      case Curve.Sin:
      case Curve.Cos:
        return Maths.sin(x, curve == Curve.Sin ? 0.25 : 0.5);
      default:
        return alpha == 0 ? f32x4.splat(0) : Maths.times(alpha, Maths.power(x, alpha - 1));
    }
  }
}

export function activate(from: i32, to: i32, x: usize, y: usize, curve: Curve, alpha: f32, beta: f32): void {
  for (let i = from; i < to; i += 4)
    Lanes.store(Lanes.at(y, i), Curves.value(curve, v128.load(Lanes.at(x, i)), alpha, beta), to - i);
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
  for (let i = from; i < to; i += 4) {
    const slope = Curves.slope(curve, v128.load(Lanes.at(x, i)), alpha, beta);
    Lanes.store(Lanes.at(dx, i), f32x4.mul(slope, v128.load(Lanes.at(dy, i))), to - i);
  }
}
