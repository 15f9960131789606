/** The process of `tryPackage`. Its last line is the outcome. */
import { messageOf } from '../../support/errors.js';
import { checkBackend } from '../check.js';
import { loadTensorflow } from './load.js';
import type { TensorflowName } from './packages.js';
import type { Trial } from './trial.js';

async function trial(name: TensorflowName, file: string): Promise<Trial> {
  const { binding, isUsingGpuDevice } = await loadTensorflow(name, file);
  await checkBackend();
  return { version: binding.TF_Version, onGpu: isUsingGpuDevice };
}

const outcome = await trial(process.argv[2] as TensorflowName, process.argv[3]).catch((error) => ({
  fault: messageOf(error).split('\n')[0],
}));
console.log(JSON.stringify(outcome));
