/** The process behind a target in Node. */
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type * as Ort from 'onnxruntime-web';
import { adapterOf } from './adapter.js';
import { Engine, type Platform } from './engine.js';
import { adapterNames, physicalCores, thisMachine } from './hardware.js';
import { captureStderr } from './log-file.js';
import { answerCalls } from './process.js';
import type { Profile } from './profile.js';
import { PROVIDERS } from './providers.js';
import { busyClockOf } from './slices.js';
import { keepHalvesAsBits } from './tensors.js';

function processorMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

async function open(profile: Profile): Promise<Platform> {
  const isWasm = profile.provider === 'wasm';
  const name = isWasm ? 'onnxruntime-web' : 'onnxruntime-node';
  keepHalvesAsBits();
  const ort = (await import(name)) as typeof Ort;
  const threads = profile.threads === 'all' ? physicalCores() : profile.threads;
  const { node } = process.versions;
  ort.env.wasm.numThreads = threads;
  const isOneThread = threads === 1 && !PROVIDERS[profile.provider].isAccelerator;
  return {
    ort,
    threads,
    clock: {
      now: () => performance.now(),
      stepMs: 0,
      busy: isOneThread ? busyClockOf(processorMs) : undefined,
    },
    captureLog: captureStderr,
    locate: ({ folder, files }) =>
      isWasm ? files.map((path) => ({ path, data: readFileSync(resolve(folder, path)) })) : resolve(folder),
    describe: (log) => ({
      ...thisMachine(),
      // WebAssembly is only as fast as the V8 that compiles it.
      runtime: isWasm
        ? `${name} ${ort.env.versions.web} in Node ${parseInt(node)}`
        : `${name} ${ort.env.versions.node}`,
      node,
      threads: isWasm ? ort.env.wasm.numThreads : threads,
      ...adapterOf(PROVIDERS[profile.provider].isAccelerator ? adapterNames(profile, log) : []),
    }),
  };
}

answerCalls(new Engine(open));
