/** onnxruntime-node is optional, since its install fails offline and its binaries do not load everywhere. */
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { warnOnce } from '../support/call.js';
import { packagePath } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { loadProfile, type Profile } from './profile.js';

/** Why the native runtime cannot be used, and what to do about it. */
export interface Absence {
  reason: string;
  advice: string;
}

const NATIVE = 'onnxruntime-node';
const LOADING_MS = 20_000;
const LOADER =
  'try { require(process.argv[1]) } catch (error) { console.log(error.message); process.exitCode = 1 }';
/** What the binaries are linked against. */
const REQUIREMENTS: Partial<Record<NodeJS.Platform, string>> = {
  win32: 'It needs the current Microsoft Visual C++ Redistributable',
  darwin: 'It needs macOS 14 or later',
  linux: 'It needs libstdc++ and glibc 2.28 or later, which Alpine lacks',
};

/** Of both builds of ONNX Runtime. */
export function runtimeVersion(): string {
  const { dependencies } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as {
    dependencies: Record<string, string>;
  };
  return dependencies['onnxruntime-web'];
}

/** Its installer downloads CUDA libraries on Linux x64 alone. Windows has no `VAR=x command`, and needs none. */
export function installAdvice({ platform, arch }: Pick<NodeJS.Process, 'platform' | 'arch'>): string {
  const command = `npm install ${NATIVE}@${runtimeVersion()}`;
  const how =
    platform === 'linux' && arch === 'x64'
      ? `npm leaves it out when its download of CUDA libraries fails. To get it without them, run "ONNXRUNTIME_NODE_INSTALL=skip ${command}"`
      : `Run "${command}"`;
  return `${how} where you installed Trimtab, with --global if you did so globally.`;
}

function entryPoint(): string {
  return createRequire(import.meta.url).resolve(NATIVE);
}

/** By its files alone. Undefined if it is there. */
export function nativeAbsence(): Absence | undefined {
  let binaries: string;
  try {
    binaries = join(dirname(entryPoint()), '..', 'bin');
  } catch {
    return { reason: `${NATIVE} is not installed`, advice: installAdvice(process) };
  }
  const { platform, arch } = process;
  if (
    !existsSync(binaries) ||
    readdirSync(binaries).some((api) => existsSync(join(binaries, api, platform, arch)))
  )
    return undefined;
  return { reason: `${NATIVE} has no binary for ${platform} on ${arch}`, advice: 'Use --profile wasm.' };
}

let hasLoaded = false;

/** For a binary that is present. Only loading it tells, which is done in a process that may crash of it. */
export function loadingFailure(): Absence | undefined {
  if (hasLoaded) return undefined;
  const { status, signal, stdout, error } = spawnSync(process.execPath, ['-e', LOADER, entryPoint()], {
    encoding: 'utf8',
    timeout: LOADING_MS,
    env: { ...process.env, ORT_DISABLE_TELEMETRY: '1' },
  });
  hasLoaded = status === 0;
  // A busy machine or Ctrl-C says nothing of the binary.
  if (hasLoaded || error || signal === 'SIGINT') return undefined;
  const cause = stdout.trim().split(/\r?\n/)[0].replace(/\.$/, '') || (signal ?? `status ${status}`);
  return {
    reason: `${NATIVE} is installed, but does not load (${cause})`,
    advice: `${REQUIREMENTS[process.platform] ?? 'It needs another system'}. --profile wasm works without it.`,
  };
}

/** The target where the user names none: `cpu`, or with a notice `wasm`. */
export function defaultProfile(onProgress?: OnProgress): Profile {
  const absence = nativeAbsence() ?? loadingFailure();
  if (!absence) return loadProfile('cpu');
  warnOnce(`${absence.reason}, so the target is wasm, not cpu. ${absence.advice}`, onProgress);
  return loadProfile('wasm');
}
