// Runs kernels for `served-tier.ts`, where Node itself cannot: under AddressSanitizer, or on an emulated processor.
// A request is doubles: the job's length, the job, and the number of blocks, each as its number, its length and its
// floats. An address is a block's number times 2³², plus an offset. The answer is the blocks as the kernel left them.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define BLOCK 4294967296.0
#define MOST 32

void RUN(const double *job, double from, double to, int thread);

static void take(void *into, size_t bytes) {
  if (fread(into, 1, bytes, stdin) != bytes) exit(0);
}

static size_t number(void) {
  double value;
  take(&value, sizeof value);
  return (size_t)value;
}

int main(void) {
  for (;;) {
    const size_t length = number();
    double *job = malloc(length * sizeof *job), given[MOST];
    take(given, length * sizeof *job);
    for (size_t i = 0; i < length; i++) job[i] = given[i];
    const size_t count = number();
    size_t bytes[MOST];
    char *blocks[MOST];
    for (size_t b = 0; b < count; b++) {
      const double start = (double)number() * BLOCK;
      bytes[b] = 4 * number();
      take(blocks[b] = malloc(bytes[b]), bytes[b]);
      for (size_t i = 0; i < length; i++)
        if (given[i] >= start && given[i] < start + BLOCK) job[i] = (double)(uintptr_t)blocks[b] + (given[i] - start);
    }
    for (double from = 0; from < job[1]; from += job[2]) RUN(job, from, from + job[2] < job[1] ? from + job[2] : job[1], 0);
    for (size_t b = 0; b < count; b++) fwrite(blocks[b], 1, bytes[b], stdout), free(blocks[b]);
    fflush(stdout);
    free(job);
  }
}
