import type { Graph } from '../graph/ir.js';
import { waitingAtMost } from '../runtime/patience.js';
import { PROVIDERS } from '../runtime/providers.js';
import type { Stopwatch, Reading, Trial } from '../runtime/readings.js';
import { DISTURBED } from '../runtime/rounds.js';
import { nameOfMachine, type Target } from '../runtime/target.js';
import { formatPercent, roundTo, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { calibrationName, generalPlan, spacePlan } from './calibrate.js';
import { Calibrator } from './calibrator.js';
import { fitChannelBlock } from './interpolate.js';
import { allKernelsOf, distinct, type Kernel } from './kernels.js';
import { measureMemory } from './memory.js';
import { measureOverheads } from './overheads.js';
import { Predictor, spaceCosts } from './predict.js';
import { KERNEL_PREFIX, kernelTrial } from './probe.js';
import { KERNEL_EFFORT, MOST_IN_A_GROUP, NETWORK_EFFORT, reporter, startStopwatch } from './stopwatch.js';
import { hasSurveyed, leastSure, remainingOf, type Survey } from './surveys.js';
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
  /** The reference's time when this machine was last seen quiet, which a new table waits for. */
  usualMs?: number;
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
const FEW_ENGINES = 50;

/** The ops of a probe's kernel that ran on the CPU, if any. A node without a name stands for the whole probe. */
export function fallenOps({ cpuFallback }: Reading): string[] | undefined {
  const ops = cpuFallback.filter(({ name }) => !name || name.includes(KERNEL_PREFIX)).map(({ op }) => op);
  return ops.length > 0 ? [...new Set(ops)] : undefined;
}

/** The ops around a probe's kernel that ran on the CPU. */
function fallenScaffold({ cpuFallback }: Reading): string[] {
  return cpuFallback.filter(({ name }) => name && !name.includes(KERNEL_PREFIX)).map(({ op }) => op);
}

/** Measures kernels into a table. */
class Profiler {
  readonly failed: Profiled['failed'] = [];
  /** Those of this run. */
  private readonly measured = new Map<Kernel, Reading>();
  private saveAfter = 0;

  constructor(
    private readonly stopwatch: Stopwatch,
    private readonly table: Table,
    private readonly save: ProfilingJob['save'],
    private readonly onProgress: OnProgress,
  ) {}

  private saveIfDue(): void {
    const start = performance.now();
    if (start < this.saveAfter) return;
    this.save(this.table);
    this.saveAfter = start + (performance.now() - start) / SAVING_SHARE;
  }

  private record(kernel: Kernel, reading: Reading | Error): void {
    if (reading instanceof Error) {
      this.failed.push({ key: kernel.key, error: reading.message });
      return this.onProgress({ type: 'warning', message: reading.message });
    }
    const { referenceMs, kernels } = this.table;
    const cpuFallback = fallenOps(reading);
    kernels[kernel.key] = {
      latencyMs: storedMs(reading.value * referenceMs),
      errorMs: roundTo(reading.error * referenceMs, 2),
      rounds: reading.samples.length,
      ...(cpuFallback && { cpuFallback }),
    };
    this.measured.set(kernel, reading);
  }

  /** Each batch is chosen once those before it are in the table. `after` hears how many kernels each had. */
  async add(
    stage: string,
    batches: Iterable<Kernel[]>,
    total: number,
    after?: (count: number) => Promise<void>,
  ): Promise<void> {
    if (total === 0) return;
    let finished = 0;
    const reportAll = reporter(this.stopwatch, stage, total, this.onProgress);
    const report = (done: number): void => reportAll(finished + done);
    const trialOf = (kernel: Kernel): Trial => kernelTrial(kernel, this.table.profile.precision);
    let aside = Promise.resolve();
    for (const batch of batches) {
      for await (const group of this.stopwatch.readAll(batch, trialOf, KERNEL_EFFORT, report)) {
        for (const [kernel, reading] of group) this.record(kernel, reading);
        this.saveIfDue();
      }
      finished += batch.length;
      aside = aside.then(() => after?.(batch.length));
      // With a queue, one kind of work is prepared while the device does the other. A failure is thrown below.
      if (this.stopwatch.hasQueue) aside.catch(() => {});
      else await aside;
    }
    await aside;
    this.save(this.table);
  }

  warnOfScaffold(): void {
    const fallen = [...this.measured.values()].map(fallenScaffold).filter((ops) => ops.length > 0);
    if (fallen.length === 0) return;
    const message =
      `${this.table.profile.name} left ${[...new Set(fallen.flat())].join(', ')} to the CPU around ${fallen.length} of the ${this.measured.size} kernels as they were timed. ` +
      "Their times are less sure, since copies from the accelerator are part of them: see the table's accuracy.";
    this.onProgress({ type: 'warning', message });
  }

  /** Relative to the reference, a neighbour still shifts a kernel's time by a tenth or so. */
  async repeatDisturbed(): Promise<void> {
    const { stopwatch, measured, table } = this;
    const disturbed = (): Kernel[] =>
      [...measured].flatMap(([kernel, reading]) => (stopwatch.wasDisturbed(reading) ? kernel : []));
    const again = stopwatch.isQuiet ? disturbed() : [];
    await this.add(`Timing ${again.length} disturbed kernels again`, [again], again.length);
    const noisy = [...measured.values()].filter(
      ({ value, error }) => error > NOISY_ERROR * Math.max(value, table.callMs / table.referenceMs),
    );
    const share = Math.max(noisy.length, disturbed().length) / measured.size;
    if (share > MOST_NOISY_SHARE) {
      const message =
        `${formatPercent(share)} of the kernels were timed amid noise, so the machine may be busy. ` +
        'For a better table, stop other work and profile into a new one.';
      this.onProgress({ type: 'warning', message });
    }
  }
}

async function emptyTable(
  { profile, device }: Target,
  stopwatch: Stopwatch,
  onProgress: OnProgress,
): Promise<Table> {
  return {
    profile,
    device,
    ...(await measureOverheads(stopwatch, onProgress)),
    memory: [],
    kernels: {},
    calibrations: [],
  };
}

/** Each kernel is timed as a probe and its twin. */
function warnOfEngines({ profile }: Target, kernels: number, onProgress: OnProgress): void {
  if (!PROVIDERS[profile.provider].buildsEngines || kernels < FEW_ENGINES / 2) return;
  const message =
    `${profile.name} builds an engine for every model that it loads: about ${2 * kernels} for these ${kernels} kernels, which can take hours. ` +
    'profile-device builds fewer with --no-widths, and goes on where it was stopped. A cuda table builds none.';
  onProgress({ type: 'warning', message });
}

function hasCalibration({ calibrations }: Table, wanted: string): boolean {
  return calibrations.some(({ name }) => name === wanted);
}

export function needsCalibration(table: Table, graph: Graph): boolean {
  return graph.decisions.length > 0 && !hasCalibration(table, calibrationName(graph));
}

async function extend(target: Target, job: ProfilingJob, onProgress: OnProgress): Promise<Profiled> {
  const { graphs, surveys = [], save } = job;
  const { name, batch } = target.profile;
  const stopwatch = await startStopwatch(target);
  if (job.table) await checkSpeed(stopwatch, job.table.referenceMs, job.force ?? false, onProgress);
  else if (job.usualMs) await stopwatch.waitFor(job.usualMs, NETWORK_EFFORT, onProgress);
  const table = structuredClone(job.table) ?? (await emptyTable(target, stopwatch, onProgress));
  const profiler = new Profiler(stopwatch, table, save, onProgress);

  const yardsticks =
    job.general && !hasCalibration(table, GENERAL) ? generalPlan(table.referenceMs) : undefined;
  const kernelsIn = (some: Graph[] = []): Kernel[] => some.flatMap((graph) => allKernelsOf(graph, batch));
  const wanted = distinct([...kernelsIn(graphs), ...(job.kernels ?? []), ...kernelsIn(yardsticks?.toFit)]);
  const pending = wanted.filter(({ key }) => !Object.hasOwn(table.kernels, key));
  warnOfEngines(
    target,
    pending.length + sum(surveys.map((survey) => remainingOf(survey, table))),
    onProgress,
  );
  await profiler.add(`Profiling ${pending.length} kernels on ${name}`, [pending], pending.length);

  const predictor = new Predictor(table);
  function isCovered(subject: string, some: Graph[]): boolean {
    if (kernelsIn(some).every(({ key }) => predictor.timeOf(key))) return true;
    onProgress({ type: 'warning', message: `There is no calibration for ${subject}, since kernels failed.` });
    return false;
  }
  const calibrators = graphs
    .filter((graph) => needsCalibration(table, graph) && isCovered(graph.name, [graph]))
    .map((space) => new Calibrator(stopwatch, table, spacePlan(space, spaceCosts(table, space), batch)));
  if (yardsticks && isCovered('other models', yardsticks.toFit)) {
    table.memory = await measureMemory(stopwatch, table.referenceMs, onProgress);
    calibrators.push(new Calibrator(stopwatch, table, yardsticks));
  }

  for (const survey of surveys) {
    if (survey.plan && !hasSurveyed(table, survey))
      calibrators.push(new Calibrator(stopwatch, table, survey.plan));
  }

  const total = sum(surveys.map((survey) => remainingOf(survey, table)));
  let surveyed = 0;
  for (const survey of surveys) {
    const count = remainingOf(survey, table);
    await profiler.add(
      `Profiling ${count} ${survey.name} on ${name}`,
      leastSure(survey, table, MOST_IN_A_GROUP),
      count,
      async (done) => {
        surveyed += done;
        for (const calibrator of calibrators) await calibrator.advance(surveyed / total);
      },
    );
  }
  await profiler.repeatDisturbed();
  profiler.warnOfScaffold();
  if (pending.length + total > 0) save(Object.assign(table, { channelBlock: fitChannelBlock(table) }));
  for (const calibrator of calibrators) {
    const calibration = await calibrator.finish(onProgress);
    if (calibration) table.calibrations.push(calibration);
    save(table);
  }
  // By now the machine's usual speed is known better than from the first second.
  const finished = job.table ? table : atSpeed(table, stopwatch.referenceMs);
  if (!job.table) save(finished);
  if (!job.table && job.usualMs && finished.referenceMs > DISTURBED * job.usualMs) {
    const message =
      `${nameOfMachine(target)} took ${formatPercent(finished.referenceMs / job.usualMs)} of its earlier times throughout, and the table holds that speed. ` +
      'If it was busy, hot or on battery, profile again into a new table.';
    onProgress({ type: 'warning', message });
  }
  return { table: finished, failed: profiler.failed, slowness: stopwatch.referenceMs / finished.referenceMs };
}

/** Measures what a table lacks for a job. What it already holds stays as it is. */
export function extendTable(target: Target, job: ProfilingJob, onProgress: OnProgress): Promise<Profiled> {
  return waitingAtMost({}, onProgress, () => extend(target, job, onProgress));
}
