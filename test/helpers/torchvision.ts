import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { packagePath } from '../../src/support/files.js';
import { scratch } from './files.js';
import { need } from './tools.js';

/**
 * Exports short, untrained members of torchvision's families in one Python process, with the flags of
 * `scripts/export-torchvision.py`. Returns a function from a name to its file.
 */
export function torchvisionModels(names: string[], skip, flags = ['--size', '48']) {
  const folder = scratch('torchvision');
  const script = packagePath('scripts/export-torchvision.py');
  execFileSync(need('torchvision', skip), [script, folder, ...names, '--short', '--lively', ...flags], {
    stdio: 'pipe',
  });
  return (name: string) => join(folder, `${name}.onnx`);
}
