/** Each engine has a process of its own, so that its peak memory is its own, and takes steps when it is asked to. */
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { packagePath } from '../../src/support/files.js';
import { writeJson } from '../../src/support/write.js';
import { KEEP_MEMORY } from '../processes.js';
import { NETWORKS, PEER, RATE, SETTINGS, workload } from './workloads.js';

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
    if (line.done)
      throw new Error(
        `${name} stopped. A Python needs torch, timm and transformers, and the first onnx too.`,
      );
    await setTimeout(PAUSE_MS);
    return JSON.parse(line.value) as Round;
  }
  return { name, threads, run, stop: () => child.stdin.end() };
}

export function builtin(network: string, backend: string, threads: number): Engine {
  const peer = packagePath('scripts/training/builtin-peer.ts');
  return engine(backend, threads, [
    process.execPath,
    ...process.execArgv,
    peer,
    network,
    backend,
    String(threads),
  ]);
}

/**
 * One for each Python. A graph runs with activations in place and without, since either can be the faster. Their
 * inputs are written into `folder`.
 */
export async function pytorch(
  network: string,
  threads: number,
  pythons: string[],
  folder: string,
): Promise<Engine[]> {
  const { graph, weights, batch } = await workload(network, pythons[0]);
  const isGraph = 'build' in NETWORKS[network];
  const floats = join(folder, `${network}-${threads}.bin`);
  const arrays = [
    batch.inputs[0].values,
    ...Object.keys(isGraph ? graph.weights : {}).map((name) => weights.get(name)!),
  ];
  writeFileSync(floats, Buffer.concat(arrays.map((each) => Buffer.from(each.slice().buffer))));
  return (isGraph ? [false, true] : [false]).flatMap((inplace) => {
    const job = join(folder, `${network}-${threads}-${inplace}.json`);
    const examples = { shape: batch.inputs[0].shape, labels: [...batch.labels] };
    writeJson(job, {
      network,
      ...(isGraph && { graph }),
      threads,
      inplace,
      rate: RATE,
      floats,
      ...SETTINGS,
      ...examples,
    });
    return pythons.map((python, index) =>
      engine(
        `PyTorch ${index + 1}${inplace ? ', in place' : ''}`,
        threads,
        [python, PEER, 'train', job],
        KEEP_MEMORY,
      ),
    );
  });
}
