/** A built-in backend whose kernels run in `kernel-server.c`. Each block has its exact size, and starts as NaN. */
import { execFile, execFileSync, spawn } from 'node:child_process';
import { closeSync, mkdirSync, openSync, readFileSync, readSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { BUILDS, C_FLAGS } from '../../src/backend/builtin/compile.js';
import { KERNELS } from '../../src/backend/builtin/job.js';
import { packedAddon } from '../../src/backend/builtin/native.js';
import { registerBuiltin } from '../../src/backend/builtin/register.js';
import { packagePath } from '../../src/support/files.js';
import { scratch } from './files.js';
import { nativeInstructions } from './tools.js';

const BLOCK = 2 ** 32;

function separateBlocks() {
  const blocks = new Map<number, Float32Array>();
  let next = 1;
  return {
    blocks,
    mostBytes: Infinity,
    allocate(count) {
      blocks.set(next, new Float32Array(new SharedArrayBuffer(4 * count)).fill(NaN));
      return BLOCK * next++;
    },
    free: (address) => blocks.delete(address / BLOCK),
    floats: (address, count) =>
      new Float32Array(blocks.get(Math.floor(address / BLOCK)).buffer, address % BLOCK, count),
  };
}

/** Registers it under `name`, and returns what stops it. A fault that ends the server is thrown with its report. */
export async function registerServed(name, { instructions, compiler = 'cc', flags = [], emulator = [] }) {
  const folder = scratch('server');
  const [program, requests, answers, log] = ['server', 'requests', 'answers', 'log'].map((each) =>
    join(folder, each),
  );
  const own = BUILDS.x64[instructions] ?? BUILDS.arm64[instructions];
  const sources = ['kernels/all.c', 'test/helpers/kernel-server.c'].map(packagePath);
  mkdirSync(folder, { recursive: true });
  await promisify(execFile)(compiler, [
    ...C_FLAGS,
    ...own,
    ...flags,
    '-Werror',
    '-DRUN=run',
    ...sources,
    '-o',
    program,
  ]);
  execFileSync('mkfifo', [requests, answers]);
  const script = 'exec "$@" <requests >answers 2>log';
  spawn('sh', ['-c', script, 'sh', ...emulator, program], { cwd: folder, stdio: 'ignore' });
  const [input, output] = [openSync(requests, 'w'), openSync(answers, 'r')];
  const heap = separateBlocks();
  await registerBuiltin(name, {
    tier: { code: { addon: packedAddon(), instructions: nativeInstructions()[0] }, heap },
    threads: 1,
  });
  tf.findBackend(name).pool.run = (kernel, items, _, args) => {
    const numbers = [...new Set(args.map((arg) => Math.floor(arg / BLOCK)))].filter((each) =>
      heap.blocks.has(each),
    );
    const job = [KERNELS.indexOf(kernel), items, Math.ceil(items / 3), ...args];
    writeFileSync(input, Float64Array.of(job.length, ...job, numbers.length));
    const blocks = numbers.map((each) => Buffer.from(heap.blocks.get(each).buffer));
    blocks.forEach((bytes, index) =>
      writeFileSync(
        input,
        Buffer.concat([Buffer.from(Float64Array.of(numbers[index], bytes.length / 4).buffer), bytes]),
      ),
    );
    for (const bytes of blocks) {
      for (let at = 0, count; at < bytes.length; at += count) {
        count = readSync(output, bytes, at, bytes.length - at);
        if (count === 0) throw new Error(`${kernel} ended the server:\n${readFileSync(log, 'utf8')}`);
      }
    }
  };
  return () => [input, output].forEach((pipe) => closeSync(pipe));
}
