/** The built-in side of bench-training.ts, which answers as pytorch-peer.py does. Arguments: network, backend, threads. */
import { createInterface } from 'node:readline';
import { range } from '../../src/support/numbers.js';
import { peakMb } from '../processes.js';
import { stepper } from './stepper.js';

const [network, backend, threads] = process.argv.slice(2);
const { step, pool } = await stepper(network, backend, Number(threads));
for await (const line of createInterface(process.stdin)) {
  const start = performance.now();
  const losses = range(Number(line)).map(step);
  // A step returns once its loss is known, and may leave kernels to run beside the next one's preparation.
  // TensorFlow has no pool.
  pool?.finish();
  const seconds = (performance.now() - start) / 1000;
  console.log(JSON.stringify({ losses, seconds, peakMb: peakMb() }));
}
