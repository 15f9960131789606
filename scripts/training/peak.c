// Prints the multiply-adds a second of one core, with every operand in a register. Compile it with -march=native.
#include <stdio.h>
#include <time.h>
#include "../../kernels/vector.h"

#define SUMS 12
#define TURNS 4000000

int main(void) {
  double best = 0;
  for (int round = 0; round < 40; round++) {
    volatile float seed = 1e-3f;
    const vec factor = splat(seed);
    vec sums[SUMS];
    UNROLLED for (int i = 0; i < SUMS; i++) sums[i] = splat(seed);
    const clock_t start = clock();
    for (int turn = 0; turn < TURNS; turn++) UNROLLED for (int i = 0; i < SUMS; i++) sums[i] = madd(sums[i], factor, factor);
    UNROLLED for (int i = 0; i < SUMS; i++) seed = total_of(sums[i]);
    const double rate = (double)TURNS * SUMS * LANES * CLOCKS_PER_SEC / (double)(clock() - start);
    if (rate > best) best = rate;
  }
  printf("%f\n", best);
  return 0;
}
