import { execFile, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { exportModel } from '../../src/commands/export.js';
import { packagePath } from '../../src/support/files.js';
import { hastyProfile, scratch } from './files.js';
import { need } from './tools.js';

const CHECK =
  'import onnx, sys\nfor f in sys.argv[1:]: onnx.checker.check_model(onnx.load(f), full_check=True)';

/** Exports to a new folder, on a target that is quickly timed. */
export async function exported(options) {
  const warnings = [];
  const onProgress = ({ type, message }) => type === 'warning' && warnings.push(message);
  const result = await exportModel(
    { out: scratch('bundle'), profile: hastyProfile(), ...options },
    { onProgress },
  );
  return { ...result, warnings: warnings.join('\n') };
}

export function expectOfficiallyValid(files: string[], skip) {
  const { stderr, status } = spawnSync(need('ONNX for Python', skip), ['-c', CHECK, ...files], {
    encoding: 'utf8',
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
}

/** Gives a bundle the packages that its examples ask for. */
export function withPackages(folder: string) {
  symlinkSync(packagePath('node_modules'), join(folder, 'node_modules'), 'junction');
  return folder;
}

export function runNode(...args: string[]) {
  return new Promise((resolve) => {
    execFile(process.execPath, args, (error, stdout, stderr) =>
      resolve({ status: error ? (error.signal ?? error.code) : 0, stdout, stderr }),
    );
  });
}

/** The visible files of a folder, with their contents. */
export function filesIn(folder: string) {
  const names = readdirSync(folder).filter((name) => !name.startsWith('.'));
  return Object.fromEntries(names.map((name) => [name, readFileSync(join(folder, name), 'latin1')]));
}
