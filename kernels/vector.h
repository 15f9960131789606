// One vector of floats, as wide as the instruction set that this is compiled for. Only this file names instructions.
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#define REGISTERS 32
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 8
#define REGISTERS 16
#elif defined(__aarch64__)
#include <arm_neon.h>
#define LANES 4
#define REGISTERS 32
#elif defined(__wasm_simd128__)
#define LANES 4
#define REGISTERS 15
#else
#error "The kernels need AVX2, AVX-512, NEON or WebAssembly SIMD."
#endif

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#define ROLLED _Pragma("clang loop unroll(disable)")
#else
#define UNROLLED _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#endif

#define INFINITE __builtin_inff()

typedef ptrdiff_t size;
typedef float vec __attribute__((vector_size(4 * LANES)));
/** Whole numbers, or the result of a comparison: all bits set where it holds. */
typedef int32_t bits __attribute__((vector_size(4 * LANES)));
typedef float unaligned __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE size least(size a, size b) { return a < b ? a : b; }
INLINE size most(size a, size b) { return a > b ? a : b; }
INLINE size parts_of(size whole, size part) { return (whole + part - 1) / part; }
INLINE size round_up(size value, size multiple) { return parts_of(value, multiple) * multiple; }

#define ZERO ((vec){0})
INLINE vec splat(float value) { return value - ZERO; }
INLINE vec pick(bits where, vec yes, vec no) { return (vec)((where & (bits)yes) | (~where & (bits)no)); }
INLINE vec only(bits where, vec x) { return (vec)(where & (bits)x); }
INLINE vec magnitude(vec x) { return (vec)((bits)x & INT32_MAX); }

/** 0, 1, 2 and so on. */
INLINE bits positions(void) {
  bits result = {0};
  UNROLLED for (int lane = 0; lane < LANES; lane++) result[lane] = lane;
  return result;
}

// madd(sum, a, b) is sum + a · b. at_least and at_most let a NaN in x pass, so that divergence reaches the loss.
// zip interleaves the first or the second halves of two vectors.
#if defined(__AVX512F__)
INLINE vec madd(vec sum, vec a, vec b) { return _mm512_fmadd_ps(a, b, sum); }
INLINE vec at_least(vec x, vec low) { return _mm512_max_ps(low, x); }
INLINE vec at_most(vec x, vec high) { return _mm512_min_ps(high, x); }
INLINE vec root(vec x) { return _mm512_sqrt_ps(x); }
INLINE vec zip(vec a, vec b, bool second) {
  const bits order = (positions() >> 1) + ((positions() & 1) << 4) + (second ? 8 : 0);
  return _mm512_permutex2var_ps(a, (__m512i)order, b);
}
#elif defined(__AVX2__)
INLINE vec madd(vec sum, vec a, vec b) { return _mm256_fmadd_ps(a, b, sum); }
INLINE vec at_least(vec x, vec low) { return _mm256_max_ps(low, x); }
INLINE vec at_most(vec x, vec high) { return _mm256_min_ps(high, x); }
INLINE vec root(vec x) { return _mm256_sqrt_ps(x); }
INLINE vec zip(vec a, vec b, bool second) {
  const vec low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
  return second ? _mm256_permute2f128_ps(low, high, 0x31) : _mm256_permute2f128_ps(low, high, 0x20);
}
#elif defined(__aarch64__)
INLINE vec madd(vec sum, vec a, vec b) { return vfmaq_f32(sum, a, b); }
INLINE vec at_least(vec x, vec low) { return vmaxq_f32(x, low); }
INLINE vec at_most(vec x, vec high) { return vminq_f32(x, high); }
INLINE vec root(vec x) { return vsqrtq_f32(x); }
INLINE vec zip(vec a, vec b, bool second) { return second ? vzip2q_f32(a, b) : vzip1q_f32(a, b); }
#else
#ifdef __wasm_relaxed_simd__
INLINE vec madd(vec sum, vec a, vec b) { return __builtin_wasm_relaxed_madd_f32x4(a, b, sum); }
#else
INLINE vec madd(vec sum, vec a, vec b) { return sum + a * b; }
#endif
INLINE vec at_least(vec x, vec low) { return __builtin_wasm_pmax_f32x4(x, low); }
INLINE vec at_most(vec x, vec high) { return __builtin_wasm_pmin_f32x4(x, high); }
INLINE vec root(vec x) { return __builtin_wasm_sqrt_f32x4(x); }
INLINE vec zip(vec a, vec b, bool second) {
  return second ? __builtin_shufflevector(a, b, 2, 6, 3, 7) : __builtin_shufflevector(a, b, 0, 4, 1, 5);
}
#endif

// The first `lanes` values, from 1 up, with zeros after them. Nothing beyond them is touched. AddressSanitizer does not
// see masked moves, so it gets the plain form.
#if defined(__AVX512F__) && !defined(__SANITIZE_ADDRESS__)
INLINE vec load_some(const float *at, size lanes) { return _mm512_maskz_loadu_ps((1u << lanes) - 1, at); }
INLINE void store_some(float *at, vec x, size lanes) { _mm512_mask_storeu_ps(at, (1u << lanes) - 1, x); }
#elif defined(__AVX2__) && !defined(__SANITIZE_ADDRESS__)
INLINE vec load_some(const float *at, size lanes) {
  return _mm256_maskload_ps(at, (__m256i)(positions() < (int32_t)lanes));
}
INLINE void store_some(float *at, vec x, size lanes) {
  _mm256_maskstore_ps(at, (__m256i)(positions() < (int32_t)lanes), x);
}
#elif LANES == 4
INLINE vec load_some(const float *at, size lanes) {
  return (vec){at[0], lanes > 1 ? at[1] : 0, lanes > 2 ? at[2] : 0, 0};
}
INLINE void store_some(float *at, vec x, size lanes) {
  at[0] = x[0];
  if (lanes > 1) at[1] = x[1];
  if (lanes > 2) at[2] = x[2];
}
#else
APART vec load_some(const float *at, size lanes) {
  vec x = ZERO;
  for (size lane = 0; lane < lanes; lane++) x[lane] = at[lane];
  return x;
}
APART void store_some(float *at, vec x, size lanes) {
  for (size lane = 0; lane < lanes; lane++) at[lane] = x[lane];
}
#endif

INLINE vec load(const float *at, size lanes) {
  if (lanes >= LANES) return *(const unaligned *)at;
  return load_some(at, lanes);
}

INLINE void store(float *at, vec x, size lanes) {
  if (lanes >= LANES) *(unaligned *)at = x;
  else store_some(at, x, lanes);
}

INLINE void add_to(float *at, vec x, size lanes) { store(at, load(at, lanes) + x, lanes); }

/** Values of a vector that may be absent. */
INLINE vec load_or(const float *values, size at, size lanes, float absent) {
  return values ? load(values + at, lanes) : splat(absent);
}

/** x, with `rest` after its first lanes. */
INLINE vec ending(vec x, size lanes, float rest) {
  return lanes >= LANES ? x : pick(positions() < (int32_t)lanes, x, splat(rest));
}

/**
 * Runs its body for each vector from `from` up to `to`, which begins at `i` and has `lanes` values. The body is compiled
 * twice, so that whole vectors pay nothing for the last one.
 */
#define VECTORS(i, from, to, ...)                 \
  do {                                            \
    size i = (from);                              \
    const size i##_end = (to);                    \
    for (; i + LANES <= i##_end; i += LANES) {    \
      const size lanes = LANES;                   \
      __VA_ARGS__;                                \
    }                                             \
    if (i < i##_end) {                            \
      const size lanes = (i##_end - i) % LANES;   \
      __VA_ARGS__;                                \
    }                                             \
  } while (0)

INLINE vec within(vec x, float low, float high) { return at_most(at_least(x, splat(low)), splat(high)); }

/** The gradient of `within`, with tfjs's convention for ReLU and ReLU6 at the corners. */
INLINE vec within_gradient(vec dy, vec x, float low, float high) { return only((x > low) & (x <= high), dy); }

/** A NaN on either side wins. */
INLINE vec larger(vec a, vec b) { return pick(b != b, b, at_least(a, b)); }
INLINE vec smaller(vec a, vec b) { return pick(b != b, b, at_most(a, b)); }

INLINE float total_of(vec x) {
  UNROLLED for (int left = LANES; left > 1; left /= 2) x = zip(x, x, false) + zip(x, x, true);
  return x[0];
}

INLINE float largest_of(vec x) {
  UNROLLED for (int left = LANES; left > 1; left /= 2) x = larger(zip(x, x, false), zip(x, x, true));
  return x[0];
}

INLINE void set_all(float *out, size count, float value) { VECTORS(i, 0, count, store(out + i, splat(value), lanes)); }

INLINE void copy(float *out, const float *x, size count) {
  VECTORS(i, 0, count, store(out + i, load(x + i, lanes), lanes));
}

/** Writes the transpose of x[rows, columns]. The steps are those between the rows of each side. */
APART void transpose(float *out, size out_step, const float *x, size step, size rows, size columns) {
  for (size i = 0; i < rows; i += LANES) {
    VECTORS(j, 0, columns, {
      vec square[LANES], next[LANES];
      UNROLLED for (int r = 0; r < LANES; r++) square[r] = i + r < rows ? load(x + (i + r) * step + j, lanes) : ZERO;
      UNROLLED for (int left = LANES; left > 1; left /= 2) {
        UNROLLED for (int r = 0; r < LANES; r++) next[r] = zip(square[r / 2], square[(r + LANES) / 2], r % 2);
        UNROLLED for (int r = 0; r < LANES; r++) square[r] = next[r];
      }
      UNROLLED for (int r = 0; r < LANES; r++)
        if (r < lanes) store(out + (j + r) * out_step + i, square[r], rows - i);
    });
  }
}
