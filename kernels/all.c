// The kernels of the built-in backend. This one source is compiled for each instruction set, and for WebAssembly.
// The build defines RUN as the name of the entry point, and KERNELS(X) from the list in `src/backend/builtin/job.ts`.
#include "activation.c"
#include "channels.c"
#include "copy.c"
#include "depthwise.c"
#include "elementwise.c"
#include "matmul.c"
#include "pool.c"
#include "rows.c"
#include "winograd.c"
// It uses the softmax of rows.c.
#include "attention.c"

#define ENTRY(name) name,
static void (*const TABLE[])(size, size, const double *, size) = {KERNELS(ENTRY)};

/** A job is the kernel's number, two values for the board, and the arguments. */
void RUN(const double *job, double from, double to, int thread) {
  TABLE[(int)job[0]]((size)from, (size)to, job + 3, thread);
}
