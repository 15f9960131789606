/** Steps of the built package. Under tsx every closure is given a name as it is made, which slows a small step. */
import * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../../dist/backend/builtin/backend.js';
import type { BackendName } from '../../dist/backend/names.js';
import { selectBackend } from '../../dist/backend/select.js';
import { Trainer } from '../../dist/train/trainer.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { RATE, SETTINGS, workload } from './workloads.js';

/** Each step of SGD gives its loss. */
export async function stepper(
  network: string,
  backend: string,
  threads: number,
): Promise<{ step: () => number; pool: BuiltinBackend['pool'] }> {
  await selectBackend({ backend: backend as BackendName, threads }, ignoreProgress);
  const { graph, weights, batch } = await workload(network);
  const trainer = new Trainer(graph, { weights, optimizer: new Map() }, SETTINGS);
  return { step: () => trainer.step(batch, RATE), pool: (tf.backend() as BuiltinBackend).pool };
}
