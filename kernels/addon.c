// The native tier's face to Node. It is compiled for the oldest processor of its kind, and runs only those kernels
// that this one has the instructions for.
#define NAPI_VERSION 8
#include <node_api.h>
#include <stdint.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

typedef void Run(const double *job, double from, double to, int thread);

#if defined(__x86_64__)
#include <xmmintrin.h>
Run run_avx512, run_avx2;
#else
Run run_neon;
#endif

/** run(job, from, to, thread), where `job` is an address. */
static napi_value run(napi_env env, napi_callback_info call) {
  napi_value given[4];
  double numbers[4] = {0};
  size_t count = 4;
  void *kernels;
  napi_get_cb_info(env, call, &count, given, NULL, &kernels);
  for (int i = 0; i < 4; i++) napi_get_value_double(env, given[i], &numbers[i]);
#if defined(__x86_64__)
  // Results too small to be normal become 0 while a kernel runs. Such values slow some processors a hundredfold.
  const unsigned settings = _mm_getcsr();
  _mm_setcsr(settings | _MM_FLUSH_ZERO_ON);
#endif
  ((Run *)kernels)((const double *)(uintptr_t)numbers[0], numbers[1], numbers[2], (int)numbers[3]);
#if defined(__x86_64__)
  _mm_setcsr(settings);
#endif
  return NULL;
}

/** adopt(floats) gives the address of a Float32Array, and asks for large pages behind it. */
static napi_value adopt(napi_env env, napi_callback_info call) {
  napi_value array, result = NULL;
  size_t count = 1, length;
  void *data;
  napi_get_cb_info(env, call, &count, &array, NULL, NULL);
  if (napi_get_typedarray_info(env, array, NULL, &length, &data, NULL, NULL) != napi_ok) return NULL;
#ifdef MADV_HUGEPAGE
  const uintptr_t page = 2 << 20, start = ((uintptr_t)data + page - 1) & -page, end = ((uintptr_t)data + 4 * length) & -page;
  if (start < end) madvise((void *)start, end - start, MADV_HUGEPAGE);
#endif
  napi_create_double(env, (double)(uintptr_t)data, &result);
  return result;
}

static void offer(napi_env env, napi_value exports, const char *name, napi_callback function, Run *kernels) {
  napi_value value;
  if (napi_create_function(env, name, NAPI_AUTO_LENGTH, function, (void *)kernels, &value) == napi_ok)
    napi_set_named_property(env, exports, name, value);
}

/** Exports `adopt`, and a `run` under the name of each instruction set that the processor and the system support. */
NAPI_MODULE_INIT() {
  offer(env, exports, "adopt", adopt, NULL);
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    offer(env, exports, "avx2", run, run_avx2);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
      offer(env, exports, "avx512", run, run_avx512);
  }
#else
  offer(env, exports, "neon", run, run_neon);
#endif
  return exports;
}
