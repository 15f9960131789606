import type { Graph } from '../graph/ir.js';
import { waitingAtMost } from '../runtime/patience.js';
import { PROVIDERS } from '../runtime/providers.js';
import { DISTURBED, factorTo, SMALL, statedMs } from '../runtime/quiet.js';
import type { Stopwatch, Reading, Trial } from '../runtime/readings.js';
import type { Target } from '../runtime/target.js';
import { formatPercent, roundTo, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { calibrationName, generalPlan, spacePlan } from './calibrate.js';
import { Calibrator } from './calibrator.js';
import { checkSpeed, needsRestating } from './check-speed.js';
import { fitChannelBlock } from './interpolate.js';
import { allKernelsOf, distinct, type Kernel } from './kernels.js';
import { measureMemory } from './memory.js';
import { measureOverheads } from './overheads.js';
import { Predictor, spaceCosts } from './predict.js';
import { KERNEL_PREFIX, kernelTrial, workOfAProbe } from './probe.js';
import { recallKernels, rememberKernels } from './reuse.js';
import { KERNEL_EFFORT, MOST_IN_A_GROUP, reporter, withStopwatch } from './stopwatch.js';
import { hasSurveyed, leastSure, recordOf, remainingOf, type Survey } from './surveys.js';
import {
  atSpeeds,
  GENERAL,
  isNoisyKernel,
  speedsOf,
  storedMs,
  storedSpeeds,
  storedTaken,
  type Table,
} from './table.js';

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
  /** Its times stay as they are, even if the machine proves to have been disturbed for all of them. */
  keepsSpeed?: boolean;
  /** False to measure anew what the device's other tables have. */
  reuse?: boolean;
  /** Called as the table grows. */
  save: (table: Table) => void;
}

export interface Profiled {
  table: Table;
  /** The kernels that the runtime refused, or that crashed or hung it. */
  failed: { key: string; error: string }[];
  /** The first reference's best time now, as a multiple of the table's. */
  slowness: number;
}

/** Saving takes at most about this share of the time, however large the table is. */
const SAVING_SHARE = 0.05;
const MOST_SHARES = { noisy: 0.1, corrected: 0.5 };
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
export class Profiler {
  readonly failed: Profiled['failed'] = [];
  /** Those of this run. */
  private readonly measured = new Map<Kernel, Reading>();
  reused = 0;
  private saveAfter = 0;

  constructor(
    private readonly stopwatch: Stopwatch,
    private readonly table: Table,
    private readonly save: ProfilingJob['save'],
    private readonly onProgress: OnProgress,
    /** Those that the device's other tables have, at this one's speeds. */
    private readonly known: Table['kernels'] = {},
  ) {}

  /** Takes over those of the kernels that are known, and returns the ones that this device has yet to measure. */
  lacking(kernels: Kernel[]): Kernel[] {
    const { table, known } = this;
    const open = kernels.filter(
      ({ key }) => !Object.hasOwn(table.kernels, key) || (table.transferredFrom && !table.kernels[key].taken),
    );
    const reused = open.filter(({ key }) => Object.hasOwn(known, key));
    for (const { key } of reused) table.kernels[key] = known[key];
    this.reused += reused.length;
    return open.filter(({ key }) => !Object.hasOwn(known, key));
  }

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
    const before = this.measured.get(kernel);
    if (before && this.stopwatch.slownessOf(before) < this.stopwatch.slownessOf(reading)) return;
    const [taken, speeds, cpuFallback] = [
      storedTaken(reading.taken),
      speedsOf(this.table),
      fallenOps(reading),
    ];
    this.table.kernels[kernel.key] = {
      latencyMs: storedMs(statedMs(taken, speeds)),
      errorMs: roundTo(reading.errorMs * factorTo(speeds, taken), 2),
      rounds: reading.samples.length,
      taken,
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
    const trialOf = (kernel: Kernel): Trial =>
      kernelTrial(kernel, this.table.profile.precision, { work: workOfAProbe(this.table) });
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
    if (finished < total) reportAll(total);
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

  /** Once corrected, a kernel's time can still be off by a tenth or so. */
  async repeatDisturbed(): Promise<void> {
    const { stopwatch, measured, table } = this;
    const disturbed = (): Kernel[] =>
      [...measured].flatMap(([kernel, reading]) => (stopwatch.slownessOf(reading) > DISTURBED ? kernel : []));
    const again = stopwatch.isQuiet ? disturbed() : [];
    await this.add(`Timing ${again.length} disturbed kernels again`, [again], again.length);
    const noisy = [...measured.keys()].filter(({ key }) => isNoisyKernel(table.kernels[key], table));
    const shares = [noisy, disturbed()].map(({ length }) => length / measured.size);
    if (shares[0] > MOST_SHARES.noisy || shares[1] > MOST_SHARES.corrected) {
      const message =
        `${formatPercent(Math.max(...shares))} of the kernels were timed amid noise, so the machine may be busy. ` +
        'For a better table, stop other work and profile into a new one, with --no-reuse.';
      this.onProgress({ type: 'warning', message });
    }
  }
}

export async function emptyTable(
  { profile, device }: Target,
  stopwatch: Stopwatch,
  onProgress: OnProgress,
): Promise<Table> {
  const speeds = storedSpeeds(stopwatch.quiet);
  return {
    profile,
    device,
    ...speeds,
    ...(await measureOverheads(stopwatch, speedsOf(speeds), onProgress)),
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

async function extend(
  target: Target,
  stopwatch: Stopwatch,
  job: ProfilingJob,
  onProgress: OnProgress,
): Promise<Profiled> {
  const { graphs, surveys = [], save } = job;
  const { name, batch } = target.profile;
  if (job.table) await checkSpeed(stopwatch, job.table.referenceMs, job.force ?? false, onProgress);
  const table = structuredClone(job.table) ?? (await emptyTable(target, stopwatch, onProgress));
  const earlier = job.reuse === false ? undefined : recallKernels(target);
  const known = earlier && atSpeeds(earlier, speedsOf(table));
  const profiler = new Profiler(stopwatch, table, save, onProgress, known?.kernels);

  const yardsticks =
    job.general && !hasCalibration(table, GENERAL) ? generalPlan(table.referenceMs) : undefined;
  const kernelsIn = (some: Graph[] = []): Kernel[] => some.flatMap((graph) => allKernelsOf(graph, batch));
  const wanted = distinct([...kernelsIn(graphs), ...(job.kernels ?? []), ...kernelsIn(yardsticks?.toFit)]);
  const pending = profiler.lacking(wanted);
  const open = surveys.filter((survey) => remainingOf(survey, table) > 0);
  for (const { candidates } of open) profiler.lacking(candidates);
  if (profiler.reused > 0)
    onProgress({
      type: 'note',
      message: `Taking ${profiler.reused} kernels from this device's other tables.`,
    });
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
  if (yardsticks && known && hasCalibration(known, GENERAL)) {
    table.memory = known.memory;
    table.calibrations.push(...known.calibrations);
  } else if (yardsticks && isCovered('other models', yardsticks.toFit)) {
    table.memory = await measureMemory(stopwatch, speedsOf(table), onProgress);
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
      `Profiling up to ${count} ${survey.name} on ${name}`,
      leastSure(survey, table, MOST_IN_A_GROUP),
      count,
      async (done) => {
        surveyed += done;
        for (const calibrator of calibrators) await calibrator.advance(surveyed / total);
      },
    );
    if (open.length > 0) table.surveyed = [...new Set([...(table.surveyed ?? []), recordOf(survey)])];
  }
  for (const calibrator of calibrators) await calibrator.complete(onProgress);
  await profiler.repeatDisturbed();
  profiler.warnOfScaffold();
  if (pending.length + profiler.reused + total > 0)
    save(Object.assign(table, { channelBlock: fitChannelBlock(table) }));
  // By now the undisturbed speeds are known better than from the first second.
  if (!job.table || (!job.keepsSpeed && needsRestating(table, stopwatch.quiet, onProgress)))
    Object.assign(table, atSpeeds(table, stopwatch.quiet));
  table.calibrations.push(...calibrators.flatMap((calibrator) => calibrator.fit(onProgress) ?? []));
  save(table);
  rememberKernels(target, table);
  return { table, failed: profiler.failed, slowness: stopwatch.seen[SMALL] / table.referenceMs };
}

/** Measures what a table lacks for a job. What it already holds is not measured again. */
export function extendTable(target: Target, job: ProfilingJob, onProgress: OnProgress): Promise<Profiled> {
  return waitingAtMost({}, onProgress, () =>
    withStopwatch(target, job.table && speedsOf(job.table), (stopwatch) =>
      extend(target, stopwatch, job, onProgress),
    ),
  );
}
