/** Each engine has a process of its own, so that its peak memory is its own, and takes steps when it is asked to. */
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { packagePath } from '../../src/support/files.js';
import { writeJson } from '../../src/support/write.js';
import { RATE, SETTINGS, workload } from './workloads.js';

/** Without these, PyTorch spends most of its time in page faults. */
const KEEP_MEMORY = { MALLOC_MMAP_THRESHOLD_: '1073741824', MALLOC_TRIM_THRESHOLD_: '4294967296' };
/** Lets the idle threads of one engine stop spinning before the next is timed. */
const PAUSE_MS = 250;

export interface Round {
  losses: number[];
  seconds: number;
  peakMb: number;
}

export interface Engine {
  name: string;
  threads: number;
  run(steps: number): Promise<Round>;
  stop(): void;
}

function engine(name: string, threads: number, [command, ...args]: string[], env = {}): Engine {
  const child = spawn(command, args, { env: { ...process.env, ...env }, stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  async function run(steps: number): Promise<Round> {
    child.stdin.write(`${steps}\n`);
    const line = await lines.next();
    if (line.done) throw new Error(`${name} stopped. PyTorch needs python3-torch and libopenblas0-openmp.`);
    await setTimeout(PAUSE_MS);
    return JSON.parse(line.value) as Round;
  }
  return { name, threads, run, stop: () => child.stdin.end() };
}

export function builtin(network: string, threads: number): Engine {
  const peer = packagePath('scripts/training/builtin-peer.ts');
  return engine('builtin', threads, [process.execPath, ...process.execArgv, peer, network, String(threads)]);
}

/** With activations in place and without, since either can be the faster. Their inputs are written into `folder`. */
export function pytorch(network: string, threads: number, python: string, folder: string): Engine[] {
  const { graph, weights, batch } = workload(network);
  const floats = join(folder, `${network}-${threads}.bin`);
  const arrays = [batch.inputs[0].values, ...Object.keys(graph.weights).map((name) => weights.get(name)!)];
  writeFileSync(floats, Buffer.concat(arrays.map((each) => Buffer.from(each.slice().buffer))));
  return [false, true].map((inplace) => {
    const job = join(folder, `${network}-${threads}-${inplace}.json`);
    const images = { shape: batch.inputs[0].shape, labels: [...batch.labels] };
    writeJson(job, { graph, threads, inplace, rate: RATE, floats, ...SETTINGS, ...images });
    const command = [python, packagePath('scripts/training/pytorch-peer.py'), job];
    return engine(inplace ? 'PyTorch, in place' : 'PyTorch', threads, command, KEEP_MEMORY);
  });
}
