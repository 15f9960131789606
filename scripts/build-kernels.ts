/**
 * Compiles `kernels/` into `dist/backend/`: to WebAssembly with the Clang that npm installed, and natively where the
 * system has a compiler. With TRIMTAB_NO_SKIPS set, a native build that fails or warns is an error.
 */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { C_FLAGS, compileAddon, sourceDigest, sourceFiles } from '../src/backend/builtin/compile.js';
import { packedAddon } from '../src/backend/builtin/native.js';
import { MOST_PAGES, PAGE_BYTES, wasmPath, type Build } from '../src/backend/builtin/wasm.js';
import { sha256Of } from '../src/support/digest.js';
import { messageOf } from '../src/support/errors.js';
import { writeAtomic } from '../src/support/write.js';

const IS_STRICT = Boolean(process.env.TRIMTAB_NO_SKIPS);
const WASM_FLAGS = [
  ...'--target=wasm32 -msimd128 -matomics -mbulk-memory -ffreestanding -nostdlib -Werror -DRUN=run'.split(
    ' ',
  ),
  '-Wl,--no-entry,--strip-all,--export=run,--export=__stack_pointer,--import-memory,--shared-memory',
  `-Wl,--initial-memory=${PAGE_BYTES},--max-memory=${MOST_PAGES * PAGE_BYTES},-z,stack-size=16`,
];

/** Runs `make` unless the file was made from these sources and flags. */
async function ensure(path: string, flags: string[], make: () => Promise<void>): Promise<void> {
  const [stamp, digest] = [`${path}.made`, sha256Of(sourceDigest() + flags.join())];
  if (existsSync(path) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  rmSync(path, { force: true });
  await make();
  writeAtomic(stamp, digest);
}

async function native(): Promise<void> {
  const flags = IS_STRICT ? ['-Werror'] : [];
  try {
    await ensure(packedAddon(), flags, () => compileAddon(packedAddon(), { flags }));
  } catch (error) {
    if (IS_STRICT) throw error;
    console.warn(
      `Training will run on WebAssembly, since the native kernels are not built: ${messageOf(error)}.`,
    );
  }
}

async function wasm(build: Build): Promise<void> {
  const flags = [...WASM_FLAGS, ...(build === 'fused' ? ['-mrelaxed-simd'] : [])];
  await ensure(wasmPath(build), flags, async () => {
    const { commands } = await import('@yowasp/clang');
    const args = [...C_FLAGS, ...flags, 'all.c', '-o', 'out.wasm'];
    // Loading it first is the only way to keep it from printing its progress.
    await commands.clang(undefined, {}, { fetchProgress: () => undefined });
    const files = await commands.clang(args, sourceFiles());
    writeAtomic(wasmPath(build), files!['out.wasm'] as Uint8Array);
  });
}

await Promise.all([native(), wasm('plain').then(() => wasm('fused'))]);
