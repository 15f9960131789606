import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { devNull } from 'node:os';
import { join } from 'node:path';
import envPaths from 'env-paths';
import { expect } from 'vitest';
import { instructionsOf, packedAddon } from '../../src/backend/builtin/native.js';
import { findChromium, findSwiftShader } from '../../src/runtime/browser/installs.js';
import { packagePath } from '../../src/support/files.js';

const ONNX_TEST_DATA = '/usr/share/libonnx-testdata/data';
/** Importing it would take seconds. */
const FIND_TORCHVISION = 'import importlib.util as u; assert u.find_spec("torchvision")';

const FIND_PYTORCH = `
import importlib.metadata as m
assert [int(part) for part in m.version("torch").split(".")[:2]] >= [2, 10]
[m.version(name) for name in ("torchvision", "timm", "transformers", "onnxscript")]`;

/** A folder of the models and data sets that are kept outside the repository. */
function outside(name: string) {
  return [join(process.env.TRIMTAB_TEST_DATA ?? packagePath('../shared'), name)].find(existsSync);
}

function pythonWith(program, pythons = ['/usr/bin/python3', 'python3']) {
  return pythons.find((python) => spawnSync(python, ['-c', program]).status === 0);
}

export function nativeInstructions() {
  const all = existsSync(packedAddon()) ? instructionsOf(packedAddon()) : [];
  return all.length > 0 && all;
}

/** The folder of bindings that has this package. Tests have a cache folder of their own, so commands do not see it. */
export function boundTensorflow(name: string) {
  const folder =
    process.env.TRIMTAB_TEST_TENSORFLOW ?? join(envPaths('trimtab', { suffix: '' }).cache, 'tensorflow');
  return existsSync(join(folder, name)) && folder;
}

const TOOLS = {
  'tfjs-node': () => boundTensorflow('tfjs-node'),
  'tfjs-node-gpu': () => boundTensorflow('tfjs-node-gpu'),
  'the native kernels': nativeInstructions,
  AddressSanitizer: () =>
    spawnSync('cc', ['-fsanitize=address,undefined', '-xc', '-', '-o', devNull], { input: 'int main(){}' })
      .status === 0,
  'qemu-user and a compiler for ARM': () =>
    process.arch === 'x64' &&
    ['qemu-aarch64', 'qemu-x86_64', 'aarch64-linux-gnu-gcc'].every(
      (tool) => spawnSync(tool, ['--version']).status === 0,
    ),
  'libonnx-testdata': () => existsSync(ONNX_TEST_DATA) && ONNX_TEST_DATA,
  Chromium: findChromium,
  "Chromium's software adapter": findSwiftShader,
  openssl: () => spawnSync('openssl', ['version']).status === 0,
  Redis: () => spawnSync('redis-server', ['--version']).status === 0,
  PyYAML: () => pythonWith('import yaml'),
  torchvision: () => pythonWith(FIND_TORCHVISION),
  'PyTorch 2.10': () => pythonWith(FIND_PYTORCH, [process.env.TRIMTAB_TEST_PYTHON ?? 'python3']),
  '../shared/cases': () => outside('cases'),
  '../shared/models': () => outside('models'),
  '../shared/ofa': () => outside('ofa'),
  '../shared/data': () => outside('data'),
  'Fashion-MNIST': () => ['/usr/share/datasets/fashion-mnist'].find(existsSync),
  Pillow: () =>
    pythonWith('import numpy, PIL.Image', [process.env.TRIMTAB_TEST_PYTHON ?? 'python3', '/usr/bin/python3']),
  NumPy: () => pythonWith('import numpy'),
  'ONNX for Python': () => pythonWith('import onnx'),
  'bash and git': () =>
    process.platform !== 'win32' && spawnSync('bash', ['-c', 'git --version']).status === 0,
  // Not a dependency, since it brings other releases of ONNX Runtime. This is the node_modules that holds it.
  'Transformers.js': () =>
    [process.env.TRIMTAB_TEST_TRANSFORMERS_JS ?? ''].find((folder) => folder && existsSync(folder)),
  ps: () => spawnSync('ps', ['-A']).status === 0,
};

/** Skips a test whose tool is absent, or fails it under TRIMTAB_NO_SKIPS. */
export function need(tool: keyof typeof TOOLS, skip) {
  const found = TOOLS[tool]();
  if (!found && !process.env.TRIMTAB_NO_SKIPS) skip(`${tool} was not found`);
  expect(found, tool).toBeTruthy();
  return found;
}

export function needToolsOf({ runtime, provider }, skip) {
  if (runtime === 'browser') need('Chromium', skip);
  else if (provider === 'webgpu') need("Chromium's software adapter", skip);
}

export function livingProcesses() {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

export function descendantsOf(pid: number, all = livingProcesses()) {
  return all
    .filter(({ parent }) => parent === pid)
    .flatMap((child) => [child.pid, ...descendantsOf(child.pid, all)]);
}
