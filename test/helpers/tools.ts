import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { findChromium, findSwiftShader } from '../../src/runtime/browser/installs.js';
import { packagePath } from '../../src/support/files.js';

const ONNX_TEST_DATA = '/usr/share/libonnx-testdata/data';
/** Importing it would take seconds. */
const FIND_TORCHVISION = 'import importlib.util as u; assert u.find_spec("torchvision")';

function pythonWith(program) {
  return ['/usr/bin/python3', 'python3'].find((python) => spawnSync(python, ['-c', program]).status === 0);
}

const TOOLS = {
  'libonnx-testdata': () => existsSync(ONNX_TEST_DATA) && ONNX_TEST_DATA,
  Chromium: findChromium,
  "Chromium's software adapter": findSwiftShader,
  openssl: () => spawnSync('openssl', ['version']).status === 0,
  Redis: () => spawnSync('redis-server', ['--version']).status === 0,
  PyYAML: () => pythonWith('import yaml'),
  torchvision: () => pythonWith(FIND_TORCHVISION),
  '../shared/models': () => [packagePath('../shared/models')].find(existsSync),
  '../shared/ofa': () => [packagePath('../shared/ofa')].find(existsSync),
  '../shared/data': () => [packagePath('../shared/data')].find(existsSync),
  'Fashion-MNIST': () => ['/usr/share/datasets/fashion-mnist'].find(existsSync),
  NumPy: () => pythonWith('import numpy'),
  'ONNX for Python': () => pythonWith('import onnx'),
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
