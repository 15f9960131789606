import { existsSync, rmSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { z } from 'zod';
import { checkTools, compileBinding, installPackage } from '../backend/tensorflow/build.js';
import { cudaDataOf, fetchLibrary, libraryIn, newestRelease } from '../backend/tensorflow/library.js';
import { bindingsFolder, CUDA_DATA, packageIn, type TensorflowName } from '../backend/tensorflow/packages.js';
import { tryPackage } from '../backend/tensorflow/trial.js';
import { flag, parseOptions, path, text, type Hooks } from '../options/options.js';
import { InputError } from '../support/errors.js';
import { isInside, makeFolder } from '../support/files.js';
import { awaitLock } from '../support/lock.js';
import { ignoreProgress } from '../support/progress.js';
import { rename } from '../support/write.js';

const RELEASE = 'a release of TensorFlow 2, such as 2.18';

export const bindTensorflowOptions = z.strictObject({
  cuda: flag.default(false).describe('Bind tfjs-node-gpu to a CUDA build, for an NVIDIA GPU'),
  library: path
    .optional()
    .describe(
      "A libtensorflow of your own: its folder, or that of TensorFlow's Python package [default: conda-forge's]",
    ),
  release: text(RELEASE)
    .regex(/^2\.\d+$/, { error: RELEASE })
    .optional()
    .describe(
      "Release to take from conda-forge [default: 2.19, or 2.18 where the system's C++ library is older]",
    ),
});

export interface Bound {
  backend: TensorflowName;
  folder: string;
  library: string;
  /** Of TensorFlow. */
  version: string;
  onGpu: boolean;
}

const STEPS = ['libtensorflow', 'the package', 'its binding', 'a training step'];

function checkReplaceable(folder: string, backend: TensorflowName, library: string | undefined): void {
  if (existsSync(folder) && !existsSync(join(packageIn(folder, backend), 'binding')))
    throw new InputError(
      `${folder} is in the way, and is no binding. Move it, or name another folder in TRIMTAB_TENSORFLOW.`,
    );
  if (library && isInside(folder, library))
    throw new InputError(`--library lies in ${folder}, which binding replaces.`);
}

/** Builds tfjs-node or tfjs-node-gpu on a current libtensorflow. An earlier binding is replaced only by one that trains. */
export async function bindTensorflow(
  options: z.input<typeof bindTensorflowOptions> = {},
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Bound> {
  const { cuda, release, ...given } = parseOptions(bindTensorflowOptions, options);
  if (given.library && release)
    throw new InputError(
      '--release chooses among the libraries of conda-forge, so it cannot go with --library.',
    );
  const backend = cuda ? 'tfjs-node-gpu' : 'tfjs-node';
  const [home, own] = [bindingsFolder(), given.library && resolve(given.library)];
  const folder = join(home, backend);
  if (own) libraryIn(own);
  checkTools();
  checkReplaceable(folder, backend, own);
  makeFolder(home);
  const report = (done: number, detail = STEPS[done]): void =>
    onProgress({ type: 'progress', stage: `Binding ${backend}`, done, total: STEPS.length, detail });
  const unlock = await awaitLock(join(home, 'binding'), () => report(0, 'waiting for another binding'));
  const draft = `${folder}.draft`;
  const discard = (): void => rmSync(draft, { recursive: true, force: true });
  try {
    const library =
      own ?? (await fetchLibrary(release ?? newestRelease(), cuda ? 'cuda' : 'cpu', () => report(0)));
    report(1);
    discard();
    makeFolder(draft);
    await installPackage(draft, backend);
    report(2);
    await compileBinding(draft, backend, libraryIn(library));
    const cudaData = cuda && cudaDataOf(library);
    if (cudaData) symlinkSync(cudaData, join(packageIn(draft, backend), CUDA_DATA));
    report(3);
    const trial = await tryPackage(backend, packageIn(draft, backend));
    if ('fault' in trial) {
      const isTooNew = /version `(CXXABI|GLIBCXX)/.test(trial.fault);
      const advice = isTooNew
        ? " It needs a newer C++ library than Node.js has loaded: take an earlier release, or conda-forge's Node.js."
        : '';
      throw new InputError(
        `${backend} does not train on the libtensorflow in ${library}: ${trial.fault}.${advice}`,
      );
    }
    const earlier =
      cuda && !trial.onGpu && existsSync(folder) && (await tryPackage(backend, packageIn(folder, backend)));
    if (earlier && 'onGpu' in earlier && earlier.onGpu)
      throw new InputError(
        `The libtensorflow in ${library} finds no GPU, so the binding that does find one stays.`,
      );
    rmSync(folder, { recursive: true, force: true });
    rename(draft, folder);
    report(STEPS.length, 'done');
    return { backend, folder, library, ...trial };
  } finally {
    discard();
    unlock();
  }
}
