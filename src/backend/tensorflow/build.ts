/** Builds tfjs-node's binding against a libtensorflow, in place of the one that its installer downloads. */
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { InputError } from '../../support/errors.js';
import type { Library } from './library.js';
import { packageIn, SHARED_TFJS, type TensorflowName } from './packages.js';
import { isOnPath, runProgram } from './programs.js';

const TFJS_VERSION = '4.22.0';
const HEADERS_VERSION = '1.9.0';
/** The newest that tfjs-node looks for. One binding then serves every release of Node.js. */
const NODE_API = 8;

function compiler(): string {
  return process.env.CXX || 'c++';
}

export function checkTools(): void {
  if (process.platform !== 'linux')
    throw new InputError(
      'Binding works on Linux alone. Elsewhere, "npm install @tensorflow/tfjs-node" brings a library of its own.',
    );
  if (!isOnPath('npm')) throw new InputError('Binding needs npm, which is not on the PATH.');
  if (!isOnPath(compiler()))
    throw new InputError(
      `Binding needs a C++ compiler, and ${compiler()} is not on the PATH. Install g++, or name one in CXX.`,
    );
}

/** Two copies of tfjs would not know each other's tensors, so the package gets stubs that hand it Trimtab's. */
function writeStub(folder: string, name: string): [string, string] {
  const manifest = { name: `@tensorflow/${name}`, version: TFJS_VERSION };
  mkdirSync(join(folder, name));
  writeFileSync(join(folder, name, 'package.json'), JSON.stringify(manifest));
  writeFileSync(
    join(folder, name, 'index.js'),
    `module.exports = globalThis[Symbol.for('${SHARED_TFJS}')];\n`,
  );
  return [manifest.name, `file:${name}`];
}

/** `folder` is empty. */
export async function installPackage(folder: string, name: TensorflowName): Promise<void> {
  const dependencies = {
    ...Object.fromEntries(['tfjs', 'tfjs-core'].map((stub) => writeStub(folder, stub))),
    [`@tensorflow/${name}`]: TFJS_VERSION,
    'node-api-headers': HEADERS_VERSION,
  };
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ private: true, dependencies }));
  const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--global=false', '--prefix', folder];
  await runProgram('npm', ['install', ...flags], {
    cwd: folder,
    failure: `Cannot install @tensorflow/${name}.`,
  });
}

/** Two files need no build system, and so no Python. */
export async function compileBinding(
  folder: string,
  name: TensorflowName,
  { include, files }: Library,
): Promise<void> {
  const [sources, out] = ['binding', `lib/napi-v${NODE_API}`].map((path) =>
    join(packageIn(folder, name), path),
  );
  mkdirSync(out, { recursive: true });
  const args = [
    ...[
      '-std=c++17',
      '-O2',
      '-shared',
      '-fPIC',
      `-DNAPI_VERSION=${NODE_API}`,
      '-DNODE_GYP_MODULE_NAME=tfjs_binding',
    ],
    ...['-I', join(folder, 'node_modules/node-api-headers/include'), '-I', include],
    ...readdirSync(sources).flatMap((file) => (file.endsWith('.cc') ? join(sources, file) : [])),
    ...[...files, '-Xlinker', '-rpath', '-Xlinker', dirname(files[0]), '-o', join(out, 'tfjs_binding.node')],
  ];
  await runProgram(compiler(), args, { failure: `Cannot compile the binding of ${name}.` });
}
