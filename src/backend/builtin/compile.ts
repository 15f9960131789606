/** Builds the native tier from `kernels/`, with the system's C compiler. */
import { execFile, spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { sha256Of } from '../../support/digest.js';
import { packagePath } from '../../support/files.js';
import { writeAtomic } from '../../support/write.js';
import type { Instructions } from './code.js';
import { KERNELS } from './job.js';

/** By Node's name of a processor's kind: the flags of each build. The addon chooses among them as it loads. */
export const BUILDS: Record<string, Partial<Record<Instructions, string[]>> | undefined> = {
  x64: { avx512: ['-mavx512f', '-mavx512dq', '-mfma'], avx2: ['-mavx2', '-mfma'] },
  arm64: { neon: [] },
};

/** Without contraction, a value is rounded alike wherever a task's edge happens to fall. */
export const C_FLAGS = [
  ...'-std=gnu11 -O2 -ffp-contract=off -fno-math-errno -Wall -Wextra'.split(' '),
  `-DKERNELS(X)=${KERNELS.map((name) => `X(${name})`).join(' ')}`,
];

export function sourceFiles(): Record<string, string> {
  const names = readdirSync(packagePath('kernels')).filter((name) => /\.[ch]$/.test(name));
  return Object.fromEntries(
    names.sort().map((name) => [name, readFileSync(packagePath(`kernels/${name}`), 'utf8')]),
  );
}

export function sourceDigest(): string {
  return sha256Of(JSON.stringify([sourceFiles(), C_FLAGS, BUILDS])).slice(0, 16);
}

export interface Compilation {
  /** A command, perhaps with arguments. By default, that of the variable CC, or else `cc`. */
  compiler?: string;
  arch?: string;
  flags?: string[];
  /** Called once the compiler is known to be there. */
  onStart?: () => void;
}

/** The message of an error finishes the sentence "The native kernels cannot run here:". */
export async function compileAddon(path: string, options: Compilation = {}): Promise<void> {
  const { compiler = process.env.CC || 'cc', arch = process.arch, flags = [], onStart } = options;
  const builds = BUILDS[arch];
  if (!builds || process.platform === 'win32')
    throw new Error(`they have no build for ${process.platform} on ${arch}`);
  const [command, ...given] = compiler.trim().split(/\s+/);
  async function compile(...args: string[]): Promise<void> {
    try {
      await promisify(execFile)(command, [...given, ...args], { maxBuffer: 2 ** 26 });
    } catch (error) {
      const { code, stderr = '' } = error as { code?: unknown; stderr?: string };
      const lines = stderr.trim().split('\n');
      const fault =
        code === 'ENOENT'
          ? `there is no C compiler called ${command}. Install GCC or Clang, or name one in the variable CC`
          : `${command} cannot compile them: ${lines.find((line) => /error/i.test(line)) ?? (lines[0] || `it ended with ${String(code)}`)}`;
      throw new Error(fault, { cause: error });
    }
  }
  // Without its tools, macOS has a `cc` all the same, which opens a dialog.
  if (process.platform === 'darwin' && command === 'cc' && spawnSync('xcode-select', ['-p']).status !== 0)
    throw new Error('there is no C compiler. Run "xcode-select --install"');
  await compile('--version');
  onStart?.();
  const { include_dir } = createRequire(import.meta.url)('node-api-headers') as { include_dir: string };
  const common = [...C_FLAGS, '-fPIC', '-fvisibility=hidden', ...flags];
  const folder = mkdtempSync(join(tmpdir(), 'trimtab-kernels-'));
  try {
    const objects = Object.keys(builds).map((name) => join(folder, `${name}.o`));
    const results = await Promise.allSettled(
      Object.entries(builds).map(([name, own], index) =>
        compile(
          ...common,
          ...own,
          `-DRUN=run_${name}`,
          '-c',
          packagePath('kernels/all.c'),
          '-o',
          objects[index],
        ),
      ),
    );
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    const linking = process.platform === 'darwin' ? ['-bundle', '-undefined', 'dynamic_lookup'] : ['-shared'];
    const addon = join(folder, 'kernels.node');
    await compile(
      ...common,
      ...linking,
      `-I${include_dir}`,
      packagePath('kernels/addon.c'),
      ...objects,
      '-o',
      addon,
    );
    writeAtomic(path, readFileSync(addon));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
