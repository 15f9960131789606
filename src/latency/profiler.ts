import type { Graph, Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { DISTURBED } from '../runtime/rounds.js';
import { runnableGraph } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { formatPercent, roundTo, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import {
  calibrate,
  calibrationName,
  calibrationNetworks,
  generalNetworks,
  type CalibrationNetworks,
  type Observed,
} from './calibrate.js';
import { allKernelsOf, distinct, flowOf, kernelsOfFlow, type Kernel } from './kernels.js';
import { fetchTimes, measureMemory } from './memory.js';
import { callMsOf, measureOverheads } from './overheads.js';
import { countDispatches, Predictor, spaceCosts } from './predict.js';
import { kernelTrial, KERNEL_PREFIX } from './probe.js';
import {
  KERNEL_EFFORT,
  MOST_IN_A_GROUP,
  NETWORK_EFFORT,
  Stopwatch,
  type Reading,
  type Trial,
} from './stopwatch.js';
import { leastSure, remainingOf, type Survey } from './surveys.js';
import { atSpeed, GENERAL, storedMs, type Table } from './table.js';
import { checkSpeed } from './verify.js';

export interface ProfilingJob {
  /** Spaces, which are calibrated too, and plain networks. */
  graphs: Graph[];
  /** Those of outside models. */
  kernels?: Kernel[];
  surveys?: Survey[];
  /** Calibrates for models of no space too. */
  general?: boolean;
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

  /** Whether the table has a time for each of these, without which `subject` cannot be calibrated. */
  private covers(kernels: Kernel[], subject: string): boolean {
    const predictor = new Predictor(this.table);
    if (kernels.every(({ key }) => predictor.timeOf(key))) return true;
    this.onProgress({
      type: 'warning',
      message: `There is no calibration for ${subject}, since some of its kernels failed.`,
    });
    return false;
  }

  /** A network that fails is left out, as long as most of them run. */
  private async addCalibration(
    space: Graph | undefined,
    { toFit, toValidate }: CalibrationNetworks,
  ): Promise<void> {
    const { table } = this;
    const { batch } = table.profile;
    const [predictor, networks] = [new Predictor(table), [...toFit, ...toValidate]];
    const stage = `Calibrating on ${networks.length} ${space?.name ?? GENERAL} networks`;
    const report = (done: number): void =>
      this.onProgress({ type: 'progress', stage, done, total: networks.length });
    const trialOf = (network: Network): Trial => ({ model: runnableGraph(network, batch), copies: 1 });
    const observed = new Map<Network, Observed>();
    report(0);
    for await (const group of this.stopwatch.readAll(networks, trialOf, NETWORK_EFFORT, report)) {
      for (const [network, reading] of group) {
        if (reading instanceof Error) {
          this.onProgress({ type: 'warning', message: reading.message });
          continue;
        }
        const flow = flowOf(network, batch);
        const kernels = kernelsOfFlow(flow);
        observed.set(network, {
          macs: countMacs(network),
          kernels: countDispatches(kernels),
          kernelsMs: storedMs(predictor.summedMs(kernels)),
          callMs: callMsOf(table, flow),
          fetchMs: sum(fetchTimes(table, kernels)),
          measuredMs: storedMs(reading.value * table.referenceMs),
        });
      }
    }
    const [fitted, heldOut] = [toFit, toValidate].map((some) =>
      some.flatMap((network) => observed.get(network) ?? []),
    );
    if (2 * fitted.length < toFit.length || heldOut.length === 0) return;
    table.calibrations.push(calibrate(space, table.profile, fitted, heldOut));
    this.save(true);
  }

  async calibrateSpace(space: Graph): Promise<void> {
    if (!this.covers(allKernelsOf(space, this.table.profile.batch), space.name)) return;
    await this.addCalibration(space, calibrationNetworks(space, spaceCosts(this.table, space)));
  }

  async calibrateGenerally(networks: CalibrationNetworks, kernels: Kernel[]): Promise<void> {
    if (!this.covers(kernels, 'other models')) return;
    this.table.memory = await measureMemory(this.stopwatch, this.table.referenceMs);
    await this.addCalibration(undefined, networks);
  }
}

async function emptyTable({ profile, device }: Target, stopwatch: Stopwatch): Promise<Table> {
  return {
    profile,
    device,
    ...(await measureOverheads(stopwatch)),
    memory: [],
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

  const isGeneralWanted =
    job.general && !table.calibrations.some((calibration) => calibration.name === GENERAL);
  const yardsticks = isGeneralWanted ? generalNetworks(table.referenceMs) : undefined;
  const kernelsOf = (graphs: Graph[] = []): Kernel[] => graphs.flatMap((graph) => allKernelsOf(graph, batch));
  const kernels = distinct([
    ...kernelsOf(job.graphs),
    ...(job.kernels ?? []),
    ...kernelsOf(yardsticks?.toFit),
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
    if (needsCalibration(table, graph)) await profiler.calibrateSpace(graph);
  }
  if (yardsticks) await profiler.calibrateGenerally(yardsticks, kernelsOf(yardsticks.toFit));
  // By now the machine's usual speed is known better than from the first second.
  if (!job.table) job.save((table = atSpeed(table, stopwatch.referenceMs)));
  return { table, failed: profiler.failed, slowness: stopwatch.referenceMs / table.referenceMs };
}

export function needsCalibration({ calibrations }: Table, graph: Graph): boolean {
  return graph.decisions.length > 0 && !calibrations.some(({ name }) => name === calibrationName(graph));
}
