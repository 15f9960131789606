/** The real tfjs-node, as `trimtab bind-tensorflow` left it. */
import * as tf from '@tensorflow/tfjs';
import { selectBackend } from '../../src/backend/select.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { boundTensorflow, need } from './tools.js';

export { TENSORFLOW } from '../../src/backend/tensorflow/load.js';

/** A process holds only one of the two packages, so the other takes a run of its own. */
export const PACKAGE = process.env.TRIMTAB_TEST_PACKAGE ?? 'tfjs-node';

/** Whether tests that loop over engines can include it. `tensorflow.test.ts` says so where they cannot. */
export const HAS_TENSORFLOW = Boolean(boundTensorflow(PACKAGE));

/** Makes it the current backend, and lets commands find it. */
export async function useTensorflow(skip = undefined) {
  process.env.TRIMTAB_TENSORFLOW = need(PACKAGE, skip);
  await selectBackend({ backend: PACKAGE, threads: 1 }, ignoreProgress);
  // The engine then calls the ops that it would on a GPU, whichever device runs them.
  if (PACKAGE === 'tfjs-node-gpu') tf.backend().isUsingGpuDevice = true;
}

/** What `work` asks of the binding: its ops, and the copies to and from the device. */
export function traffic(work) {
  const backend = tf.backend();
  const { binding } = backend;
  const seen = { ops: [], uploads: 0, readBacks: 0 };
  const counted = (name, count) => ({ value: (...args) => (count(...args), binding[name](...args)) });
  backend.binding = Object.create(binding, {
    executeOp: counted('executeOp', (op) => seen.ops.push(op)),
    // Integers stay on the host.
    createTensor: counted('createTensor', (_, type) => type !== binding.TF_INT32 && seen.uploads++),
    tensorDataSync: counted('tensorDataSync', () => seen.readBacks++),
  });
  try {
    work();
  } finally {
    backend.binding = binding;
  }
  return seen;
}
