/**
 * What a queue costs. It starts its own redis-server and workers on this machine, and runs the built package, so
 * build first. Finished steps are read back.
 *
 * Usage: npm run bench -- fleet [--pairs 4] [--space proxyless] [--least-effort] [--jobs 1000] [--out DIR]
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Redis } from 'ioredis';
import { remoteTarget } from '../src/fleet/device/target.js';
import { Fleet } from '../src/fleet/fleet.js';
import { listWorkers } from '../src/fleet/worker.js';
import { emptyModel } from '../src/latency/overheads.js';
import { readTable } from '../src/latency/table.js';
import { timeModels } from '../src/runtime/measure.js';
import { loadProfile } from '../src/runtime/profile.js';
import { packagePath } from '../src/support/files.js';
import { formatPercent, median, range } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { writeJson } from '../src/support/write.js';
import { kept } from './kept.js';

const { values: flags } = parseArgs({
  options: {
    pairs: { type: 'string', default: '4' },
    'least-effort': { type: 'boolean', default: false },
    space: { type: 'string', default: 'proxyless' },
    jobs: { type: 'string', default: '1000' },
    port: { type: 'string', default: '6399' },
    out: { type: 'string', default: 'runs/bench-fleet' },
  },
});
const [out, queue, DEVICE] = [resolve(flags.out), `redis://127.0.0.1:${flags.port}`, 'bench'];
const ON_DEVICE = ['--queue', queue, '--device', DEVICE];
/** The same probes travel, but hardly any time goes into timing them, or into waiting for a disturbance to pass. */
const LEAST_EFFORT = {
  format: 'trimtab-profile',
  version: 1,
  name: 'least',
  provider: 'cpu',
  effort: { rounds: 3, sliceMs: 0.05 },
};
const NAME = flags['least-effort'] ? `${flags.space}-least` : flags.space;
const REPEATS = 3;
const children: ChildProcess[] = [];

interface Profiling {
  seconds: number;
  kernels: number;
  referenceMs: number;
  meanError: number;
  /** What Redis received. */
  megabytes: number;
}

/** Resolves once the program has printed `ready`. */
async function start(command: string, args: string[], ready: string): Promise<ChildProcess> {
  const child = spawn(command, args);
  children.push(child);
  let text = '';
  await new Promise<void>((isReady, fail) => {
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (part) => (text += String(part)).includes(ready) && isReady());
    child.on('error', fail).on('exit', () => fail(new Error(`${command} ended:\n${text}`)));
  });
  return child;
}

function startWorker(): Promise<ChildProcess> {
  return start(process.execPath, [packagePath('dist/cli/trimtab.js'), 'worker', ...ON_DEVICE], 'measures as');
}

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const begin = performance.now();
  await work();
  return (performance.now() - begin) / 1000;
}

async function stopWorker(worker: ChildProcess, signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
  worker.kill(signal);
  await once(worker, 'exit');
}

/** The whole command, with an empty cache, and on a worker whose runtime has yet to start. */
async function profile(name: string, redis: Redis | undefined): Promise<Profiling> {
  const [table, cache] = [join(out, `${name}.table.json`), join(out, 'cache')];
  for (const path of [table, cache]) rmSync(path, { recursive: true, force: true });
  const worker = redis && (await startWorker());
  await redis?.config('RESETSTAT');
  const args = [packagePath('dist/cli/profile-device.js'), '--space', flags.space, '--out', table];
  if (flags['least-effort']) {
    writeJson(join(out, 'least.json'), LEAST_EFFORT);
    args.push('--profile', join(out, 'least.json'));
  }
  const seconds = await secondsOf(async () => {
    const env = { ...process.env, TRIMTAB_CACHE_DIR: cache };
    const child = spawn(process.execPath, [...args, ...(redis ? ON_DEVICE : [])], {
      env,
      stdio: ['ignore', 2, 2],
    });
    const [status] = (await once(child, 'exit')) as [number];
    if (status !== 0) throw new Error(`profile-device ended with status ${status}.`);
  });
  if (worker) await stopWorker(worker);
  const { kernels, referenceMs, calibrations } = readTable(table);
  const bytes = /total_net_input_bytes:(\d+)/.exec((await redis?.info('stats')) ?? '')?.[1] ?? 0;
  const { meanError } = calibrations[0].validation.table;
  return {
    seconds,
    kernels: Object.keys(kernels).length,
    referenceMs,
    meanError,
    megabytes: Number(bytes) / 1e6,
  };
}

async function overhead(redis: Redis): Promise<void> {
  const rows: object[] = [];
  const ratios: number[] = [];
  for (const pair of range(Number(flags.pairs))) {
    // A pair is measured together, and in turns as to which goes first, so that drift favours neither.
    const { local, queued } = await kept(join(out, `${NAME}-${pair}.json`), async () => {
      const runs = {} as Record<'local' | 'queued', Profiling>;
      for (const way of pair % 2 ? (['queued', 'local'] as const) : (['local', 'queued'] as const))
        runs[way] = await profile(`${NAME}-${pair}-${way}`, way === 'queued' ? redis : undefined);
      return runs;
    });
    ratios.push(queued.seconds / local.seconds);
    rows.push({
      Pair: pair + 1,
      'Local, s': local.seconds.toFixed(1),
      'Queued, s': queued.seconds.toFixed(1),
      Overhead: formatPercent(ratios[pair] - 1),
      'Mean error: local, queued': [local, queued]
        .map(({ meanError }) => formatPercent(meanError))
        .join(', '),
    });
    const details = [local, queued].map(
      (run) => `${run.kernels} kernels beside a reference of ${run.referenceMs.toFixed(3)} ms`,
    );
    console.log(`Pair ${pair + 1}: ${details.join(', and ')}; ${queued.megabytes.toFixed(0)} MB were sent.`);
  }
  console.table(rows);
  console.log(`Median overhead: ${formatPercent(median(ratios) - 1)}`);
}

/** Each job runs a model of one Relu on a value of its own, and its answer is checked. */
async function throughput(fleet: Fleet, atOnce: boolean): Promise<number> {
  const [worker, model] = [await startWorker(), emptyModel()];
  const target = await remoteTarget(fleet, DEVICE, loadProfile('cpu'), ignoreProgress);
  const id = await target.load(model);
  async function job(value: number): Promise<void> {
    const input = { shape: [1], values: Float32Array.of(value) };
    const [[answer]] = Object.values(await target.run(id, { [model.inputs[0].name]: input }));
    if (answer !== value) throw new Error(`Job ${value} was answered with ${answer}.`);
  }
  await job(0.5);
  const values = range(Number(flags.jobs));
  const seconds = await secondsOf(async () => {
    if (atOnce) await Promise.all(values.map(job));
    else for (const value of values) await job(value);
  });
  await stopWorker(worker);
  return values.length / seconds;
}

/** From the kill of a worker, a second into its job, until a second worker shows that job as its own. */
async function takeover(fleet: Fleet): Promise<number> {
  const doomed = await startWorker();
  const cpu = loadProfile('cpu');
  const slow = { ...cpu, effort: { ...cpu.effort, sliceMs: 8 } };
  const timing = timeModels(
    await remoteTarget(fleet, DEVICE, slow, ignoreProgress),
    [emptyModel()],
    ignoreProgress,
  );
  async function untilBusy({ pid }: ChildProcess): Promise<void> {
    const isBusy = async (): Promise<boolean> =>
      (await listWorkers({ queue })).workers.some(({ name, job }) => name.includes(`/${pid}-`) && job?.stage);
    while (!(await isBusy())) await delay(200);
  }
  await untilBusy(doomed);
  const heir = await startWorker();
  const seconds = await secondsOf(() => Promise.all([stopWorker(doomed, 'SIGKILL'), untilBusy(heir)]));
  await timing;
  await stopWorker(heir);
  return seconds;
}

async function repeated(name: string, step: () => Promise<number>): Promise<string> {
  const values: number[] = [];
  for (const repeat of range(REPEATS)) values.push(await kept(join(out, `${name}-${repeat}.json`), step));
  return values.map((value) => value.toFixed(0)).join(', ');
}

const data = join(out, 'redis');
rmSync(data, { recursive: true, force: true });
mkdirSync(data, { recursive: true });
try {
  const settings = ['--bind', '127.0.0.1', '--port', flags.port, '--appendonly', 'yes', '--dir', data];
  await start('redis-server', settings, 'Ready to accept');
  const redis = new Redis(queue);
  if (Number(flags.pairs) > 0) await overhead(redis).finally(() => redis.disconnect());
  else redis.disconnect();
  const fleet = await Fleet.open(queue, 60);
  try {
    const figures = {
      'Jobs a second, queued at once': await repeated('at-once', () => throughput(fleet, true)),
      'Jobs a second, one after another': await repeated('in-turn', () => throughput(fleet, false)),
      "Seconds until a killed worker's job runs again": await repeated('takeover', () => takeover(fleet)),
    };
    console.table(
      Object.entries(figures).map(([what, runs]) => ({ 'With one worker': what, 'Three runs': runs })),
    );
  } finally {
    await fleet.close();
  }
} finally {
  for (const child of children) child.kill();
}
