/**
 * Fits a table of another machine to this one. A sample of its kernels is measured, which gives a factor for each
 * family and size, and a few whole networks calibrate the result anew and validate it.
 */
import { solve } from 'ml-matrix';
import { describeDevice } from '../runtime/device.js';
import { waitingAtMost } from '../runtime/patience.js';
import { MEMORY, SMALL } from '../runtime/quiet.js';
import type { Stopwatch } from '../runtime/readings.js';
import type { Target } from '../runtime/target.js';
import { buildSpace, SPACE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { dot, grouped, mean, range, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { generalPlan, spacePlan, type CalibrationPlan } from './calibrate.js';
import { Calibrator } from './calibrator.js';
import { featuresOf } from './features.js';
import { floorMsOf } from './interpolate.js';
import { allKernelsOf, distinct, type Kernel } from './kernels.js';
import { spaceCosts } from './predict.js';
import { emptyTable, Profiler, type Profiled } from './profiler.js';
import { withStopwatch } from './stopwatch.js';
import { commonSurvey, modernSurvey, widthSurvey } from './surveys.js';
import { AT_OTHER_WIDTHS, atSpeeds, GENERAL, speedsOf, storedMs, type Table } from './table.js';

const KERNELS = 96;
/** To fit a calibration on, and as many to validate it. */
const NETWORKS = 6;
/** Longer kernels are left out, so that a transfer stays short. As a multiple of the first reference. */
const LONGEST_KERNEL = 12;
/** How many measured kernels it takes to move a family's factor half-way from that of all. */
const RIDGE = 0.5;

/** What a table is of, as far as that can be made again from the names of its calibrations. */
function subjectsOf(source: Table, referenceMs: number): { kernels: Kernel[]; plans: CalibrationPlan[] } {
  const [{ batch }, names] = [source.profile, source.calibrations.map(({ name }) => name)];
  const [kernels, plans]: [Kernel[][], CalibrationPlan[]] = [[], []];
  for (const name of names) {
    if (name === GENERAL) {
      kernels.push(commonSurvey(batch).candidates, modernSurvey(batch).candidates);
      plans.push(generalPlan(Math.max(referenceMs, source.referenceMs)));
    }
    const [, space, input, classes] = /^(\S+) \(([\dx]+), (\d+) classes\)$/.exec(name) ?? [];
    if (!SPACE_NAMES.includes(space)) continue;
    const problem = { input: input.split('x').map(Number), classes: Number(classes) };
    const graph = buildSpace(space, problem);
    if (graph.decisions.length === 0) continue;
    kernels.push(allKernelsOf(graph, batch));
    plans.push(spacePlan(graph, spaceCosts(source, graph), batch));
    if (!names.includes(name + AT_OTHER_WIDTHS)) continue;
    const { candidates, plan } = widthSurvey(space, problem, batch);
    kernels.push(candidates);
    plans.push(plan!);
  }
  return { kernels: distinct(kernels.flat()).filter(({ key }) => Object.hasOwn(source.kernels, key)), plans };
}

/** Evenly spread over the list. */
function some<T>(all: T[], count: number): T[] {
  const taken = Math.min(count, all.length);
  return range(taken).map((index) => all[Math.floor(((index + 0.5) * all.length) / taken)]);
}

/** Each family by the root of its share of the table's time, and over all its sizes. */
function sampleOf(kernels: Kernel[], source: Table, familyOf: (key: string) => string): Kernel[] {
  const msOf = ({ key }: Kernel): number => source.kernels[key].latencyMs;
  const short = kernels.filter((kernel) => msOf(kernel) <= LONGEST_KERNEL * source.referenceMs);
  const families = [...grouped(short, ({ key }) => familyOf(key)).values()];
  const weights = families.map((family) => Math.sqrt(sum(family.map(msOf))));
  const sample = families.flatMap((family, index) =>
    some(
      family.toSorted((a, b) => msOf(a) - msOf(b)),
      Math.round((KERNELS * weights[index]) / sum(weights)),
    ),
  );
  return new Random('transfer').shuffled(sample);
}

/** The time here of each of the source's kernels, by a ridge regression of the ratios that were `measured`. */
function carriedOver(
  source: Table,
  measured: Table['kernels'],
  familyOf: (key: string) => string,
): Table['kernels'] {
  const [keys, floorMs] = [Object.keys(measured), floorMsOf(source)];
  const logMs = (key: string, from = source.kernels): number => Math.log(from[key].latencyMs + floorMs);
  const [middle, usual] = [
    mean(keys.map((key) => logMs(key))),
    mean(keys.map((key) => logMs(key, measured) - logMs(key))),
  ];
  const opOf = (key: string): string => familyOf(key).split(' ')[0];
  const [families, ops] = [familyOf, opOf].map((of) => [...new Set(keys.map(of))]);
  function termsOf(key: string): number[] {
    const [family, op, size] = [familyOf(key), opOf(key), (logMs(key) - middle) / 3];
    const own = [true, ...families.map((each) => each === family), ...ops.map((each) => each === op)].map(
      Number,
    );
    return [...own, ...own.map((is) => is * size)];
  }
  const rows = keys.map(termsOf);
  const gram = rows.map((a, i) => rows.map((b, j) => dot(a, b) + (i === j ? RIDGE : 0)));
  const duals = solve(
    gram,
    keys.map((key) => [logMs(key, measured) - logMs(key) - usual]),
  ).to1DArray();
  const slopes = rows[0].map((_, term) => sum(rows.map((row, index) => row[term] * duals[index])));
  return Object.fromEntries(
    Object.entries(source.kernels).map(([key, { cpuFallback }]) => {
      const ms = Math.exp(logMs(key) + usual + dot(termsOf(key), slopes)) - floorMs;
      return [
        key,
        measured[key] ?? { latencyMs: storedMs(Math.max(0, ms)), ...(cpuFallback && { cpuFallback }) },
      ];
    }),
  );
}

async function transfer(
  target: Target,
  stopwatch: Stopwatch,
  given: Table,
  onProgress: OnProgress,
): Promise<Profiled> {
  const { kernels, plans } = subjectsOf(given, stopwatch.quiet[SMALL]);
  const familyOf = (key: string): string =>
    featuresOf(key, given.channelBlock ?? 1, given.profile.precision)?.family ?? '';
  const sample = sampleOf(kernels, given, familyOf);
  if (sample.length < KERNELS / 4)
    throw new InputError(
      'Only a table of --space common, or of a built-in space of classifiers, can be transferred.',
    );
  const table = await emptyTable(target, stopwatch, onProgress);
  const profiler = new Profiler(stopwatch, table, () => {}, onProgress);
  await profiler.add(`Timing ${sample.length} of the table's kernels`, [sample], sample.length);
  await profiler.repeatDisturbed();

  const [here, there] = [table, given].map(speedsOf);
  const memory = MEMORY in here && MEMORY in there ? MEMORY : SMALL;
  Object.assign(table, {
    kernels: carriedOver(atSpeeds(given, here), table.kernels, familyOf),
    memory: given.memory.map(({ bytes, msPerMb }) => ({
      bytes,
      msPerMb: storedMs((msPerMb * here[memory]) / there[memory]),
    })),
    channelBlock: given.channelBlock,
    surveyed: given.surveyed,
    transferredFrom: given.transferredFrom ?? describeDevice(given.device),
  });
  const calibrators = plans.map(
    (plan) =>
      new Calibrator(stopwatch, table, {
        ...plan,
        toFit: some(plan.toFit, NETWORKS),
        toValidate: some(plan.toValidate, NETWORKS),
      }),
  );
  for (const calibrator of calibrators) await calibrator.complete(onProgress);
  Object.assign(table, atSpeeds(table, stopwatch.quiet));
  table.calibrations = calibrators.flatMap((calibrator) => calibrator.fit(onProgress) ?? []);
  return { table, failed: profiler.failed, slowness: stopwatch.seen[SMALL] / table.referenceMs };
}

export function transferTable(target: Target, source: Table, onProgress: OnProgress): Promise<Profiled> {
  return waitingAtMost({}, onProgress, () =>
    withStopwatch(target, undefined, (stopwatch) => transfer(target, stopwatch, source, onProgress)),
  );
}
