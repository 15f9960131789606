// Elementary functions of a vector.
#pragma once
#include "vector.h"

/** sum + a · b */
INLINE vec term(float sum, vec a, vec b) { return madd(splat(sum), a, b); }

/** y, but 0 where x lies below `low`. */
INLINE vec cut_below(vec y, vec x, float low) { return only(~(x < low), y); }

/** y, negated where x is negative. */
INLINE vec signed_as(vec y, vec x) { return (vec)((bits)y ^ ((bits)x & INT32_MIN)); }

/** 2ᵉ · eˣ, as 2ⁿ⁺ᵉ · eʳ with |r| ≤ ½ ln 2, by Taylor's series. 2ⁿ⁺ᵉ must be a normal number. */
INLINE vec scaled_exp(vec x, int e) {
  // Adding 1.5 · 2²³ rounds to a whole number, and leaves that in the low bits.
  const vec shifted = term(12582912, x, splat(1.442695041f)), n = shifted - 12582912.0f;
  const vec r = madd(madd(x, n, splat(-0.693359375f)), n, splat(2.1219444e-4f));
  vec series = term(1.0f / 6, r, term(1.0f / 24, r, term(1.0f / 120, r, splat(1.0f / 720))));
  series = term(1, r, term(1, r, term(0.5f, r, series)));
  typedef uint32_t words __attribute__((vector_size(4 * LANES)));
  return series * (vec)(((words)shifted + (uint32_t)(127 + e)) << 23);
}

INLINE vec exp_of(vec x) { return cut_below(2 * scaled_exp(within(x, -86, 89), -1), x, -86); }

/** eˣ that levels off long before denormals, which are slow. */
INLINE vec level_exp(vec x) { return scaled_exp(within(x, -30, 30), 0); }

/** The same, but 0 where it would be level, for a result that is multiplied by something large. */
INLINE vec decay(vec x) { return cut_below(level_exp(x), x, -30); }

/** ln(1 + x) = 2 artanh(x / (2 + x)), for x from −½ to 1. */
INLINE vec log1p_of(vec x) {
  const vec s = x / (2 + x), z = s * s;
  const vec series = term(2.0f / 7, z, term(2.0f / 9, z, term(2.0f / 11, z, splat(2.0f / 13))));
  return s * term(2, z, term(2.0f / 3, z, term(2.0f / 5, z, series)));
}

/** From x = 2ⁿ · m, with m between √½ and √2. */
APART vec log_of(vec x) {
  const bits is_tiny = x < 1e-30f, normal = (bits)magnitude(pick(is_tiny, x * 16777216.0f, x));
  const bits n = (normal - 0x3f3504f3) >> 23;
  const vec rest = log1p_of((vec)(normal - n * (1 << 23)) - 1);
  const vec usual = madd(rest, __builtin_convertvector(n - (is_tiny & 24), vec), splat(0.6931471806f));
  // The root is NaN or ∞ where the logarithm is.
  return pick((x > 0) & (x < INFINITE), usual, pick(x == 0, splat(-INFINITE), root(x)));
}

/** The whole part of the exponent is multiplied out, so that it is right for a negative x. */
APART vec power_of(vec x, float exponent) {
  const float length = __builtin_fabsf(exponent);
  const uint32_t whole = length < 4e9f ? (uint32_t)length : 4000000000u;
  const float fraction = length < 4e9f ? __builtin_copysignf(length - (float)whole, exponent) : 0;
  vec result = splat(1), factor = exponent < 0 ? 1 / x : x;
  for (uint32_t left = whole; left; left >>= 1) {
    if (left & 1) result *= factor;
    if (left > 1) factor *= factor;
  }
  return fraction == 0 ? result : result * exp_of(fraction * log_of(x));
}

/** sin(x + 2π · phase), by Taylor's series on the nearest quarter turn. Double precision keeps large angles right. */
APART vec sin_of(vec x, double phase) {
  typedef double wide __attribute__((vector_size(8 * LANES)));
  const double rounder = 6755399441055744.0;
  const wide turns = __builtin_convertvector(x, wide) * 0.15915494309189535 + phase;
  const vec t = within(__builtin_convertvector(turns - ((turns + rounder) - rounder), vec), -0.5f, 0.5f);
  const vec r = 6.283185307f * at_most(magnitude(t), 0.5f - magnitude(t)), z = r * r;
  const vec series = term(-1.0f / 5040, z, term(1.0f / 362880, z, splat(-1.0f / 39916800)));
  return signed_as(r * term(1, z, term(-1.0f / 6, z, term(1.0f / 120, z, series))), t);
}
