import type { Graph, Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { DISTURBED } from '../runtime/rounds.js';
import { runnableGraph } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { orThrow } from '../support/errors.js';
import { formatPercent, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { calibrate, calibrationName, calibrationNetworks } from './calibrate.js';
import { allKernelsOf, distinct, kernelsOf, type Kernel } from './kernels.js';
import { countDispatches, Predictor } from './predict.js';
import { kernelTrial, KERNEL_PREFIX, overheadTrials } from './probe.js';
import {
  KERNEL_EFFORT,
  MOST_IN_A_GROUP,
  NETWORK_EFFORT,
  Stopwatch,
  type Reading,
  type Trial,
} from './stopwatch.js';
import { leastSure, remainingOf, type Survey } from './surveys.js';
import { atSpeed, storedMs, type Table, type TimedNetwork } from './table.js';
import { checkSpeed } from './verify.js';

export interface ProfilingJob {
  /** Spaces, which are calibrated too, and plain networks. */
  graphs: Graph[];
  /** Those of outside models. */
  kernels?: Kernel[];
  surveys?: Survey[];
  /** A table of the same device and profile, to extend. */
  table?: Table;
  /** Extends it even where the reference suggests another machine. */
  force?: boolean;
  /** Called as the table grows. */
  save: (table: Table) => void;
}

export interface Profiled {
  table: Table;
  /** The kernels that the runtime refused, or that crashed or hung it. */
  failed: { key: string; error: string }[];
  /** The reference's time now, as a multiple of the table's. */
  slowness: number;
}

/** Saving takes at most about this share of the time, however large the table is. */
const SAVING_SHARE = 0.05;
/** A kernel is noisy when its standard error is this share of its time, and of that of a call. */
const NOISY_ERROR = 0.1;
const MOST_NOISY_SHARE = 0.1;

/** The ops of a probe's kernel that ran on the CPU, if any. */
export function fallenOps({ cpuFallback }: Reading): string[] | undefined {
  const ops = cpuFallback.filter(({ name }) => name.includes(KERNEL_PREFIX)).map(({ op }) => op);
  return ops.length > 0 ? [...new Set(ops)] : undefined;
}

class Profiler {
  readonly failed: Profiled['failed'] = [];
  /** The kernels of this run, with the reference's time while they were measured. */
  private readonly measured = new Map<Kernel, number>();
  private saveAfter = 0;

  constructor(
    private readonly stopwatch: Stopwatch,
    private readonly table: Table,
    private readonly job: ProfilingJob,
    private readonly onProgress: OnProgress,
  ) {}

  private save(isDue: boolean): void {
    const start = performance.now();
    if (!isDue && start < this.saveAfter) return;
    this.job.save(this.table);
    this.saveAfter = start + (performance.now() - start) / SAVING_SHARE;
  }

  private store({ key }: Kernel, reading: Reading): void {
    const { referenceMs, kernels } = this.table;
    const cpuFallback = fallenOps(reading);
    kernels[key] = {
      latencyMs: storedMs(reading.value * referenceMs),
      errorMs: roundTo(reading.error * referenceMs, 2),
      rounds: reading.samples.length,
      ...(cpuFallback && { cpuFallback }),
    };
  }

  /** Each batch is chosen once those before it are in the table. */
  async addKernels(stage: string, batches: Iterable<Kernel[]>, total: number): Promise<void> {
    if (total === 0) return;
    let finished = 0;
    const report = (done: number): void => this.onProgress({ type: 'progress', stage, done, total });
    report(0);
    for (const batch of batches) {
      const readings = this.stopwatch.readAll(batch, kernelTrial, KERNEL_EFFORT, (done) =>
        report(finished + done),
      );
      for await (const group of readings) {
        for (const [kernel, reading] of group) {
          if (reading instanceof Error) {
            this.failed.push({ key: kernel.key, error: reading.message });
            this.onProgress({ type: 'warning', message: reading.message });
            continue;
          }
          this.store(kernel, reading);
          this.measured.set(kernel, reading.referenceMs);
        }
        this.save(false);
      }
      finished += batch.length;
    }
    this.save(true);
  }

  /** Relative to the reference, a neighbour still shifts a kernel's time by a tenth or so. */
  async repeatDisturbed(): Promise<void> {
    const disturbed = (): Kernel[] =>
      [...this.measured].flatMap(([kernel, ms]) =>
        ms > DISTURBED * this.stopwatch.referenceMs ? kernel : [],
      );
    const again = disturbed();
    if (this.stopwatch.isQuiet)
      await this.addKernels(`Timing ${again.length} disturbed kernels again`, [again], again.length);
    const times = [...this.measured.keys()].map(({ key }) => this.table.kernels[key]);
    const noisy = times.filter(
      ({ latencyMs, errorMs }) => errorMs! > NOISY_ERROR * Math.max(latencyMs, this.table.callMs),
    );
    const share = Math.max(noisy.length, disturbed().length) / times.length;
    if (share > MOST_NOISY_SHARE) {
      const message = `${formatPercent(share)} of the kernels were timed amid noise, so the machine may be busy. For a better table, stop other work and profile into a new one.`;
      this.onProgress({ type: 'warning', message });
    }
  }

  async addCalibration(space: Graph): Promise<void> {
    const { table } = this;
    const { batch } = table.profile;
    const predictor = new Predictor(table);
    if (allKernelsOf(space, batch).some(({ key }) => !predictor.timeOf(key))) {
      this.onProgress({
        type: 'warning',
        message: `${space.name} is not calibrated, since some of its kernels failed.`,
      });
      return;
    }
    const networks = calibrationNetworks(space, predictor.spaceCosts(space));
    const stage = `Calibrating on ${networks.length} ${space.name} networks`;
    const report = (done: number): void =>
      this.onProgress({ type: 'progress', stage, done, total: networks.length });
    const timed: TimedNetwork[] = [];
    report(0);
    const trialOf = (network: Network): Trial => ({ model: runnableGraph(network, batch), copies: 1 });
    for await (const group of this.stopwatch.readAll(networks, trialOf, NETWORK_EFFORT, report)) {
      for (const [network, reading] of group) {
        const kernels = kernelsOf(network, batch);
        timed.push({
          macs: countMacs(network),
          kernels: countDispatches(kernels),
          kernelsMs: storedMs(predictor.summedMs(kernels)),
          measuredMs: storedMs(orThrow(reading).value * table.referenceMs),
        });
      }
    }
    table.calibrations.push(calibrate(space, table.profile, timed));
    this.save(true);
  }
}

async function emptyTable({ profile, device }: Target, stopwatch: Stopwatch): Promise<Table> {
  const { call, input, output, dispatch } = overheadTrials();
  const readings = await stopwatch.read([call, input, output, dispatch], NETWORK_EFFORT);
  const referenceMs = storedMs(stopwatch.referenceMs);
  const [callMs, inputMsPerMb, outputMsPerMb, dispatchMs] = readings.map((reading) =>
    storedMs(orThrow(reading).value * referenceMs),
  );
  return {
    profile,
    device,
    referenceMs,
    callMs,
    inputMsPerMb,
    outputMsPerMb,
    dispatchMs,
    kernels: {},
    calibrations: [],
  };
}

/** Measures what a table lacks for a job. What it already holds stays as it is. */
export async function extendTable(
  target: Target,
  job: ProfilingJob,
  onProgress: OnProgress,
): Promise<Profiled> {
  const { name, batch } = target.profile;
  const stopwatch = await Stopwatch.start(target);
  if (job.table) await checkSpeed(stopwatch, job.table.referenceMs, job.force ?? false, onProgress);
  let table = structuredClone(job.table) ?? (await emptyTable(target, stopwatch));
  const profiler = new Profiler(stopwatch, table, job, onProgress);

  const kernels = distinct([
    ...job.graphs.flatMap((graph) => allKernelsOf(graph, batch)),
    ...(job.kernels ?? []),
  ]);
  const pending = kernels.filter(({ key }) => !Object.hasOwn(table.kernels, key));
  await profiler.addKernels(`Profiling ${pending.length} kernels on ${name}`, [pending], pending.length);
  for (const survey of job.surveys ?? []) {
    const count = remainingOf(survey, table);
    await profiler.addKernels(
      `Profiling ${count} ${survey.name} on ${name}`,
      leastSure(survey, table, MOST_IN_A_GROUP),
      count,
    );
  }
  await profiler.repeatDisturbed();
  for (const graph of job.graphs) {
    if (needsCalibration(table, graph)) await profiler.addCalibration(graph);
  }
  // By now the machine's usual speed is known better than from the first second.
  if (!job.table) job.save((table = atSpeed(table, stopwatch.referenceMs)));
  return { table, failed: profiler.failed, slowness: stopwatch.referenceMs / table.referenceMs };
}

export function needsCalibration({ calibrations }: Table, graph: Graph): boolean {
  return graph.decisions.length > 0 && !calibrations.some(({ name }) => name === calibrationName(graph));
}
