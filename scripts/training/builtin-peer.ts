/** The built-in side of bench-training.ts, which answers as pytorch-peer.py does. Arguments: network, backend, threads. */
import { createInterface } from 'node:readline';
import * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../../src/backend/builtin/backend.js';
import type { BackendName } from '../../src/backend/names.js';
import { selectBackend } from '../../src/backend/select.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { stepper, workload } from './workloads.js';

const [network, backend, threads] = process.argv.slice(2);
await selectBackend({ backend: backend as BackendName, threads: Number(threads) }, ignoreProgress);
const step = stepper(await workload(network));
for await (const line of createInterface(process.stdin)) {
  const start = performance.now();
  const losses = range(Number(line)).map(step);
  // A step returns once its loss is known, and may leave kernels to run beside the next one's preparation.
  (tf.backend() as BuiltinBackend).pool.finish();
  const seconds = (performance.now() - start) / 1000;
  console.log(JSON.stringify({ losses, seconds, peakMb: process.resourceUsage().maxRSS / 1024 }));
}
