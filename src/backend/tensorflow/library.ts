/** A libtensorflow to bind to: one that the user has, or conda-forge's. */
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ifPossible, InputError } from '../../support/errors.js';
import { bindingsFolder } from './packages.js';
import { isOnPath, runProgram } from './programs.js';

export interface Library {
  include: string;
  /** The shared objects to link. */
  files: string[];
}

const CONDAS = ['micromamba', 'mamba', 'conda'];
/** The C API is in the first. TensorFlow's Python package has it in `libtensorflow_cc`. */
const LAYOUTS = [
  ['lib/libtensorflow.so.2', 'lib/libtensorflow_framework.so.2'],
  ['libtensorflow_cc.so.2', 'libtensorflow_framework.so.2'],
];

export function libraryIn(folder: string): Library {
  const include = join(folder, 'include');
  const files = LAYOUTS.map((names) => names.map((name) => join(folder, name))).find((all) =>
    all.every(existsSync),
  );
  if (files && existsSync(join(include, 'tensorflow/c/eager/c_api.h'))) return { include, files };
  throw new InputError(
    `${folder} holds no libtensorflow 2. It must have include/tensorflow/c, and ${LAYOUTS.map(([first]) => first).join(' or ')}.`,
  );
}

/** TensorFlow compiles some GPU kernels as it runs, and does not find `libdevice` by itself where conda or pip put it. */
export function cudaDataOf(folder: string): string | undefined {
  return [folder, join(folder, '../nvidia/cuda_nvcc')].find((each) =>
    existsSync(join(each, 'nvvm/libdevice')),
  );
}

/**
 * conda-forge's 2.19 needs the C++ library of GCC 14. Its own copy is of no use, since Node.js has loaded the
 * system's by then.
 */
export function newestRelease(): string {
  const loaded = ifPossible(() =>
    readFileSync(/\/.*libstdc\+\+\.so\S*/.exec(readFileSync('/proc/self/maps', 'utf8'))![0]),
  );
  return !loaded || loaded.includes('CXXABI_1.3.15') ? '2.19' : '2.18';
}

/** Installs a release from conda-forge unless that is done, and gives its folder. */
export async function fetchLibrary(
  release: string,
  build: 'cpu' | 'cuda',
  onFetch: () => void,
): Promise<string> {
  const folder = join(bindingsFolder(), `libtensorflow-${release}-${build}`);
  const mark = join(folder, 'complete');
  if (existsSync(mark)) return folder;
  const conda = CONDAS.find(isOnPath);
  if (!conda) {
    throw new InputError(
      `libtensorflow comes from conda-forge, but none of ${CONDAS.join(', ')} is on the PATH. Install one, or name a libtensorflow with --library.`,
    );
  }
  onFetch();
  rmSync(folder, { recursive: true, force: true });
  const args = ['create', '--yes', '--prefix', folder, '--override-channels', '--channel', 'conda-forge'];
  const advice = build === 'cuda' ? " A CUDA build is offered only where NVIDIA's driver is installed." : '';
  await runProgram(conda, [...args, `libtensorflow=${release}.*=${build}*`], {
    failure: `Cannot install the ${build} build of libtensorflow ${release}.${advice} --release names another, and --library one of your own.`,
  });
  writeFileSync(mark, '');
  return folder;
}
