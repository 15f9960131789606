/** Where tfjs-node and tfjs-node-gpu are found. This file does not load tfjs. */
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { cacheFolder } from '../../support/cache-folder.js';
import { ifPossible } from '../../support/errors.js';

export type TensorflowName = 'tfjs-node' | 'tfjs-node-gpu';

/** A bound package has no tfjs of its own. It takes Trimtab's from the global symbol of this name. */
export const SHARED_TFJS = 'trimtab.tfjs';

/** Holds a folder for each package that `bind-tensorflow` has bound, and the libraries that it fetched. */
export function bindingsFolder(): string {
  return resolve(process.env.TRIMTAB_TENSORFLOW || join(cacheFolder(), 'tensorflow'));
}

/** In a bound package, a link to the folder of CUDA that holds `nvvm/libdevice`. */
export const CUDA_DATA = 'cuda-data';

export function packageIn(folder: string, name: TensorflowName): string {
  return join(folder, 'node_modules', '@tensorflow', name);
}

/** The main file of the bound package, or else of one that npm installed beside Trimtab. */
export function findPackage(name: TensorflowName): string | undefined {
  const require = createRequire(import.meta.url);
  return (
    ifPossible(() => require.resolve(packageIn(join(bindingsFolder(), name), name))) ??
    ifPossible(() => require.resolve(`@tensorflow/${name}`))
  );
}

export function bindCommand(name: TensorflowName): string {
  return `trimtab bind-tensorflow${name === 'tfjs-node-gpu' ? ' --cuda' : ''}`;
}
