/** The built-in side of bench-training.ts, which answers as pytorch-peer.py does. Arguments: network, threads. */
import { createInterface } from 'node:readline';
import { selectBackend } from '../../src/backend/select.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { stepper, workload } from './workloads.js';

const [network, threads] = process.argv.slice(2);
await selectBackend({ backend: 'builtin', threads: Number(threads) }, ignoreProgress);
const step = stepper(workload(network));
for await (const line of createInterface(process.stdin)) {
  const start = performance.now();
  const losses = range(Number(line)).map(step);
  const seconds = (performance.now() - start) / 1000;
  console.log(JSON.stringify({ losses, seconds, peakMb: process.resourceUsage().maxRSS / 1024 }));
}
