/** The time and memory of whole commands. Memory is read from /proc, so this needs Linux. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { packagePath } from '../../src/support/files.js';
import { writeAtomic, writeJson } from '../../src/support/write.js';
import { median, range, roundTo, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { kept } from '../kept.js';

export interface Cost {
  seconds: number;
  /** Of the command and its children together. */
  peakMb: number;
}

const POLL_MS = 100;

/** Each process at its own peak, which is never less than their peak together. */
function peakMbOf(pid: number): number {
  try {
    const own = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) / 1024;
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
    return own + sum(children.map((child) => peakMbOf(Number(child))));
  } catch {
    // The process has just ended.
    return 0;
  }
}

export async function costOf(args: string[]): Promise<Cost> {
  const start = performance.now();
  const child = spawn(process.execPath, [packagePath('dist/cli/trimtab.js'), ...args, '--quiet'], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  let peakMb = 0;
  const poll = setInterval(() => (peakMb = Math.max(peakMb, peakMbOf(child.pid!))), POLL_MS);
  const [status] = (await once(child, 'close')) as [number];
  clearInterval(poll);
  if (status !== 0) throw new Error(`trimtab ${args.join(' ')} ended with status ${status}.`);
  return { seconds: roundTo((performance.now() - start) / 1000, 3), peakMb: Math.round(peakMb) };
}

/** The median of five runs. */
export async function usualCostOf(args: string[]): Promise<Cost> {
  const costs: Cost[] = [];
  while (costs.length < 5) costs.push(await costOf(args));
  return {
    seconds: median(costs.map(({ seconds }) => seconds)),
    peakMb: median(costs.map(({ peakMb }) => peakMb)),
  };
}

/** A chain of small layers, nearly all of them different. */
function writeChain(path: string, layers: number, seed: number): string {
  const [b, random] = [new GraphBuilder('chain'), new Random('chain', seed)];
  const output = range(layers).reduce(
    (x) => b.relu6(b.conv(x, { channels: 8 + random.below(200) })),
    b.input('input', [8, 6, 6]),
  );
  writeAtomic(path, runnableGraph(deriveGraph(b.build({ output }))).source);
  return path;
}

/** With the least effort in timing, so that whatever grows faster than the kernels has nothing to hide behind. */
export async function printScaling(out: string, counts: number[]): Promise<void> {
  const [profile, base] = [join(out, 'hasty.json'), join(out, 'scaling-base.json')];
  writeJson(profile, {
    format: 'trimtab-profile',
    version: 1,
    name: 'hasty',
    provider: 'cpu',
    effort: { rounds: 3, sliceMs: 0.1 },
  });
  const rows = [];
  for (const kernels of counts) {
    const row = await kept(join(out, `scaling-${kernels}.json`), async () => {
      const [table, seen, unseen] = ['table.json', 'seen.onnx', 'unseen.onnx'].map((name) =>
        join(out, `scaling-${kernels}-${name}`),
      );
      // The general calibration is made once, and does not grow with the model.
      await costOf([
        'profile-device',
        '--profile',
        profile,
        '--model',
        writeChain(seen, 1, 0),
        '--out',
        base,
        '--force',
        '--no-reuse',
      ]);
      rmSync(table, { force: true });
      copyFileSync(base, table);
      const profiling = await costOf([
        'profile-device',
        '--model',
        writeChain(seen, kernels, 0),
        '--out',
        table,
        '--force',
        '--no-reuse',
      ]);
      const estimating = await usualCostOf(['estimate', writeChain(unseen, kernels, 1), '--table', table]);
      return {
        kernels,
        'profiling s': profiling.seconds,
        'profiling MB': profiling.peakMb,
        'estimate s': estimating.seconds,
        'estimate MB': estimating.peakMb,
      };
    });
    rows.push(row);
  }
  console.log('Profiling a model, then interpolating another as large from that table');
  console.table(rows);
}
