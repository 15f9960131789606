// The activations that are more than a clip. Items: values.
#include "kernel.h"
#include "maths.h"

/** In the order of `CURVES` in the backend, which also says what `alpha` and `beta` are. */
typedef enum {
  SIGMOID, HARD_SIGMOID, HARD_SWISH, LEAKY_RELU, TANH, ERF, GELU, GELU_TANH, SILU, ELU, SOFTPLUS, SOFTSIGN, MISH,
  EXP, LOG, SQRT, RECIPROCAL, ABS, NEG, SIN, COS, POWER,
} Curve;

/** The approximate GELU is x · sigmoid(LINEAR · x + CUBIC · x³). */
#define LINEAR 1.595769122f
#define CUBIC 0.0713548163f

INLINE vec sigmoid(vec x) { return 1 / (1 + level_exp(-x)); }
/** A sigmoid that reaches 0, to be multiplied by x. */
INLINE vec gate(vec x) { return cut_below(sigmoid(x), x, -30); }
INLINE vec tanh_of(vec x) { return term(-1, splat(2), sigmoid(x + x)); }
INLINE vec bell(vec x) { return decay(-(x * x)); }
INLINE vec cubic(vec x) { return x * term(LINEAR, CUBIC * x, x); }

/** 1 − erf |x|, given the bell of x. Abramowitz and Stegun, 7.1.26. */
INLINE vec tail(vec x, vec height) {
  const vec t = 1 / term(1, splat(0.3275911f), magnitude(x));
  const vec series = term(1.421413741f, t, term(-1.453152027f, t, splat(1.061405429f)));
  return t * term(0.254829592f, t, term(-0.284496736f, t, series)) * height;
}

/** ½ (1 + erf x) */
INLINE vec normal(vec x, vec height) {
  const vec half = 0.5f * tail(x, height);
  return pick(x > 0, 1 - half, half);
}

INLINE vec value_of(Curve curve, vec x, float alpha, float beta) {
  switch (curve) {
    case SIGMOID: return sigmoid(x);
    case HARD_SIGMOID: return within(term(beta, splat(alpha), x), 0, 1);
    case HARD_SWISH: return within(term(beta, splat(alpha), x), 0, 1) * x;
    case LEAKY_RELU: return pick(x > 0, x, alpha * x);
    case TANH: return tanh_of(x);
    case ERF: return signed_as(1 - tail(x, bell(x)), x);
    case GELU: return x * normal(0.7071067812f * x, bell(0.7071067812f * x));
    case GELU_TANH: return x * gate(cubic(x));
    case SILU: return x * gate(x);
    case ELU: return pick(x > 0, x, alpha * (decay(x) - 1));
    case SOFTPLUS: return at_least(x, ZERO) + log1p_of(decay(-magnitude(x)));
    case SOFTSIGN: return x / (1 + magnitude(x));
    case MISH: {
      // tanh ln(1 + e) = n / (n + 2), where n = e (e + 2).
      const vec e = decay(x), n = e * (2 + e);
      return x * (n / (2 + n));
    }
    case EXP: return exp_of(x);
    case LOG: return log_of(x);
    case SQRT: return root(x);
    case RECIPROCAL: return 1 / x;
    case ABS: return magnitude(x);
    case NEG: return -x;
    case SIN: return sin_of(x, 0);
    case COS: return sin_of(x, 0.25);
    default: return alpha == 2 ? x * x : power_of(x, alpha);
  }
}

INLINE vec slope_of(Curve curve, vec x, float alpha, float beta) {
  switch (curve) {
    case SIGMOID: return sigmoid(x) * (1 - sigmoid(x));
    case HARD_SIGMOID:
    case HARD_SWISH: {
      const vec line = term(beta, splat(alpha), x), slope = within_gradient(splat(alpha), line, 0, 1);
      return curve == HARD_SWISH ? madd(within(line, 0, 1), slope, x) : slope;
    }
    case LEAKY_RELU: return pick(x > 0, splat(1), splat(alpha));
    case TANH: return 1 - tanh_of(x) * tanh_of(x);
    case ERF: return 1.128379167f * bell(x);
    case GELU: {
      const vec z = 0.7071067812f * x, height = bell(z);
      return madd(normal(z, height), 0.3989422804f * x, height);
    }
    case GELU_TANH: {
      const vec near = within(x, -10, 10), y = gate(cubic(near));
      return madd(y, near * term(LINEAR, 3 * CUBIC * near, near), y * (1 - y));
    }
    case SILU: return gate(x) * term(1, x, 1 - gate(x));
    case ELU: return pick(x > 0, splat(1), alpha * decay(x));
    case SOFTPLUS: return gate(x);
    case SOFTSIGN: return (1 / (1 + magnitude(x))) * (1 / (1 + magnitude(x)));
    case MISH: {
      const vec near = within(x, -31, 20), e = decay(near), n = e * (2 + e), share = 1 / (2 + n);
      return (n + 4 * near * share * madd(e, e, e)) * share;
    }
    case EXP: return exp_of(x);
    case LOG: return 1 / x;
    case SQRT: return 0.5f / root(x);
    case RECIPROCAL: return -1 / (x * x);
    case ABS: return only(x != 0, signed_as(splat(1), x));
    case NEG: return splat(-1);
    case SIN: return sin_of(x, 0.25);
    case COS: return sin_of(x, 0.5);
    default: return alpha == 0 ? ZERO : alpha * power_of(x, alpha - 1);
  }
}

/** The curves of whole feature maps get loops of their own, which keep their constants in registers. */
#define BY_CURVE(curve, ...)                                                \
  switch (curve) {                                                          \
    case GELU: { const Curve chosen = GELU; __VA_ARGS__; break; }           \
    case SILU: { const Curve chosen = SILU; __VA_ARGS__; break; }           \
    case SIGMOID: { const Curve chosen = SIGMOID; __VA_ARGS__; break; }     \
    case HARD_SWISH: { const Curve chosen = HARD_SWISH; __VA_ARGS__; break; } \
    default: { const Curve chosen = curve; __VA_ARGS__; }                   \
  }

KERNEL(activate) {
  float *x = TENSOR, *y = TENSOR;
  const Curve curve = (Curve)SIZE;
  const float alpha = REAL, beta = REAL;
  BY_CURVE(curve, for (size i = from; i < to; i += LANES)
                    store(y + i, value_of(chosen, load(x + i, to - i), alpha, beta), to - i))
}

KERNEL(activateGradient) {
  float *x = TENSOR, *dy = TENSOR, *dx = TENSOR;
  const Curve curve = (Curve)SIZE;
  const float alpha = REAL, beta = REAL;
  BY_CURVE(curve, for (size i = from; i < to; i += LANES)
                    store(dx + i, slope_of(chosen, load(x + i, to - i), alpha, beta) * load(dy + i, to - i), to - i))
}
