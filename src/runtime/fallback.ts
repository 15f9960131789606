/** onnxruntime-node is optional, since its install fails offline and it has no binary for some platforms. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { warnOnce } from '../support/call.js';
import { packagePath } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { loadProfile, type Profile } from './profile.js';

const NATIVE = 'onnxruntime-node';

/** Of both builds of ONNX Runtime. */
export function runtimeVersion(): string {
  const { dependencies } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as {
    dependencies: Record<string, string>;
  };
  return dependencies['onnxruntime-web'];
}

function installCommand(): string {
  return `ONNXRUNTIME_NODE_INSTALL=skip npm install ${NATIVE}@${runtimeVersion()}`;
}

/** Why the native runtime cannot load, and what to do about it. Undefined if it is there. */
export function nativeAbsence(): { reason: string; advice: string } | undefined {
  let binaries: string;
  try {
    binaries = join(dirname(createRequire(import.meta.url).resolve(NATIVE)), '..', 'bin');
  } catch {
    return {
      reason: `${NATIVE} is not installed`,
      advice:
        `npm leaves it out when its download of CUDA libraries fails. To get it without them, run "${installCommand()}" ` +
        'where you installed Trimtab, with --global if you did so globally.',
    };
  }
  const { platform, arch } = process;
  if (
    !existsSync(binaries) ||
    readdirSync(binaries).some((api) => existsSync(join(binaries, api, platform, arch)))
  )
    return undefined;
  return { reason: `${NATIVE} has no binary for ${platform} on ${arch}`, advice: 'Use --profile wasm.' };
}

/** The target where the user names none: `cpu`, or with a notice `wasm`. */
export function defaultProfile(onProgress?: OnProgress): Profile {
  const absence = nativeAbsence();
  if (!absence) return loadProfile('cpu');
  warnOnce(`${absence.reason}, so the target is wasm, not cpu. ${absence.advice}`, onProgress);
  return loadProfile('wasm');
}
