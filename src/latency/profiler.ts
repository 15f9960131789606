import type { Graph } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { inGroups } from '../runtime/rounds.js';
import { runnableGraph, type Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import type { OnProgress } from '../support/progress.js';
import { calibrate, calibrationName, calibrationNetworks } from './calibrate.js';
import { allKernelsOf, distinct, kernelsOf } from './kernels.js';
import { missingKeys, spaceCosts, summedMs } from './predict.js';
import { emptyNetwork, marginalTime, probesOf } from './probe.js';
import { Stopwatch } from './stopwatch.js';
import { atSpeed, storedMs, type Table, type TimedNetwork } from './table.js';

/** A few seconds of work, which is all that an interruption loses. */
const MOST_IN_A_GROUP = 32;
/**
 * A neighbour slows whole networks unequally, and calibrating under one shifts every prediction by some 5%.
 * This outlasts the common spells of 10 to 25 seconds.
 */
const CALIBRATION_PATIENCE_MS = 30_000;

export interface ProfilingJob {
  /** Spaces, which are calibrated too, and plain networks. */
  graphs: Graph[];
  /** A table of the same device and profile, to extend. */
  table?: Table;
  /** Called whenever the table has grown. */
  save: (table: Table) => void;
}

class Profiler {
  constructor(
    private readonly stopwatch: Stopwatch,
    private readonly table: Table,
    private readonly onProgress: OnProgress,
  ) {}

  /** Yields each group of items with the times of its models, at the table's speed. */
  private async *timed<T>(
    stage: string,
    items: T[],
    modelsOf: (item: T) => Runnable[],
    patienceMs?: number,
  ): AsyncGenerator<[T[], number[]]> {
    let finished = 0;
    const report = (done: number): void =>
      this.onProgress({ type: 'progress', stage, done, total: items.length });
    if (items.length > 0) report(0);
    for (const group of inGroups(items, modelsOf, MOST_IN_A_GROUP)) {
      const times = await this.stopwatch.relativeTimes(
        group.models,
        (share) => report(finished + share * group.items.length),
        patienceMs,
      );
      finished += group.items.length;
      yield [group.items, times.map((time) => time * this.table.referenceMs)];
    }
  }

  async addKernels(graphs: Graph[], save: ProfilingJob['save']): Promise<void> {
    const { table } = this;
    const kernels = distinct(graphs.flatMap(allKernelsOf));
    const missing = new Set(missingKeys(table, kernels));
    const stage = `Profiling ${missing.size} kernels on ${table.profile.name}`;
    const pending = kernels.filter(({ key }) => missing.has(key));
    for await (const [group, times] of this.timed(stage, pending, (kernel) =>
      probesOf(kernel).map(runnableGraph),
    )) {
      group.forEach(({ key }, index) => {
        table.kernels[key] = { latencyMs: storedMs(marginalTime(times[2 * index], times[2 * index + 1])) };
      });
      save(table);
    }
  }

  async addCalibration(space: Graph): Promise<void> {
    const { table } = this;
    const networks = calibrationNetworks(space, spaceCosts(table, space));
    const measured: TimedNetwork[] = [];
    const stage = `Calibrating on ${networks.length} ${space.name} networks`;
    const groups = this.timed(
      stage,
      networks,
      (network) => [runnableGraph(network)],
      CALIBRATION_PATIENCE_MS,
    );
    for await (const [group, times] of groups) {
      group.forEach((network, index) => {
        const kernelsMs = storedMs(summedMs(table, kernelsOf(network)));
        measured.push({ macs: countMacs(network), kernelsMs, measuredMs: storedMs(times[index]) });
      });
    }
    table.calibrations.push(calibrate(space, measured));
  }
}

async function emptyTable({ profile, device }: Target, stopwatch: Stopwatch): Promise<Table> {
  const [call] = await stopwatch.relativeTimes([runnableGraph(emptyNetwork())], () => {});
  const referenceMs = storedMs(stopwatch.referenceMs);
  return {
    profile,
    device,
    referenceMs,
    callMs: storedMs(call * referenceMs),
    kernels: {},
    calibrations: [],
  };
}

function needsCalibration({ calibrations }: Table, graph: Graph): boolean {
  return graph.decisions.length > 0 && !calibrations.some(({ name }) => name === calibrationName(graph));
}

function isComplete(table: Table, graphs: Graph[]): boolean {
  return graphs.every(
    (graph) => missingKeys(table, allKernelsOf(graph)).length === 0 && !needsCalibration(table, graph),
  );
}

/** Measures what a table lacks for `graphs`. What it already holds stays as it is. */
export async function extendTable(target: Target, job: ProfilingJob, onProgress: OnProgress): Promise<Table> {
  if (job.table && isComplete(job.table, job.graphs)) return job.table;
  const stopwatch = await Stopwatch.start(target);
  let table = structuredClone(job.table) ?? (await emptyTable(target, stopwatch));
  const profiler = new Profiler(stopwatch, table, onProgress);
  await profiler.addKernels(job.graphs, job.save);
  for (const graph of job.graphs) {
    if (!needsCalibration(table, graph)) continue;
    await profiler.addCalibration(graph);
    job.save(table);
  }
  // By now the machine's usual speed is known better than from the first second.
  if (!job.table) job.save((table = atSpeed(table, stopwatch.referenceMs)));
  return table;
}
