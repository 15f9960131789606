/** Kernels that are measured for the sake of those between them. */
import { createHash } from 'node:crypto';
import { deriveGraph } from '../graph/derive.js';
import type { Graph, Network } from '../graph/ir.js';
import { randomMasks } from '../graph/random-masks.js';
import type { Trunks } from '../graph/trunks.js';
import type { Problem } from '../spaces/blocks.js';
import {
  buildSpace,
  plainMember,
  randomArchitecture,
  randomWidths,
  spaceOf,
  widestSpace,
  type SpaceSource,
} from '../spaces/registry.js';
import { clamp, distinctBy, dot, grouped, range, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { calibrationName, widthsPlan, type CalibrationPlan } from './calibrate.js';
import { commonKernels } from './common.js';
import { featuresOf } from './features.js';
import { fitChannelBlock, Interpolator } from './interpolate.js';
import { allKernelsOf, distinct, kernelsOf, type Kernel } from './kernels.js';
import { withoutSizes } from './keys.js';
import { modernKernels } from './modern.js';
import { sizeCandidates } from './sizes.js';
import { AT_OTHER_SIZES, AT_OTHER_WIDTHS, COMMON, type Table } from './table.js';

export interface Survey {
  name: string;
  /** Always the same, so that a table itself tells how far a survey has come. */
  candidates: Kernel[];
  /** The most of them to measure. */
  count: number;
  /** It ends sooner, once the doubt of the other candidates' times has fallen to this. */
  doubt: number;
  /** The calibration that goes with it. */
  plan?: CalibrationPlan;
}

/** Candidates are looked at this many times as fast as they are measured. */
const CHOICE = 3;
/** A network's many kernels average out their errors. Pruning compares single widths, and an outside model may be mostly of one rare kind. */
const DOUBTS = { space: 0.04, single: 0.03, generic: 0 };
/** Fewer kernels fit closely by luck. */
const FEWEST_SURVEYED = 128;
const CLOSING_TURNS = 4;
const COMMON_COUNT = 1200;
const MODERN_COUNT = 1100;
const WIDTH_COUNT = 450;
const SIZE_COUNT = 600;
const WIDTH_ARCHITECTURES = 100;
/** Widths as people choose them, and as pruning leaves them. */
const WIDTH_STEPS = [8, 1, 8, 4, 1];
/** Pruning ends at aligned widths, but has to see that the others are slow. */
const PRUNED_STEPS = [8, 4, 1, 8, 16, 4];
const WIDTHS_OF_A_KERNEL = 14;
const FEWEST_PRUNED = 200;
const WIDENED_ARCHITECTURES = 20;
const LEAST_SURVEYED_SIDE = 80;
/** A table is made before the data is known. */
const CLASSES = [2, 10, 32, 100, 1000];

function surveyOf(name: string, kernels: Kernel[], count: number, doubt = DOUBTS.single): Survey {
  const candidates = kernels.filter(({ key }) => featuresOf(key, 1));
  return { name, candidates, count: Math.min(count, candidates.length), doubt };
}

export function commonSurvey(batch: number): Survey {
  return surveyOf(`${COMMON} kernels`, commonKernels(batch), COMMON_COUNT, DOUBTS.generic);
}

/** A survey of its own, so that a table which has the other keeps its count. */
export function modernSurvey(batch: number): Survey {
  return surveyOf(
    'kernels of transformers and newer layers',
    modernKernels(batch),
    MODERN_COUNT,
    DOUBTS.generic,
  );
}

/** Files of different models often have one name. */
function digestOfKeys(keys: string[]): string {
  return createHash('sha256').update(keys.join()).digest('hex').slice(0, 6);
}

function pruned(graph: Graph, stream: string, index: number): Network {
  const step = PRUNED_STEPS[index % PRUNED_STEPS.length];
  return deriveGraph(graph, {}, randomMasks(graph, {}, new Random(stream, index), step));
}

/** The kernels that pruning can leave of a graph without choices, and any `others`. */
export function pruningSurvey(graph: Graph, batch: number, others: Kernel[] = []): Survey {
  const draw = (stream: string, index: number): Network => pruned(graph, stream, index);
  const keys = allKernelsOf(graph, batch).map(({ key }) => key);
  const count = clamp(WIDTHS_OF_A_KERNEL * keys.length, FEWEST_PRUNED, WIDTH_COUNT);
  const drawn = range(clamp(Math.ceil((2 * CHOICE * count) / keys.length), 10, WIDTH_ARCHITECTURES));
  const kernels = distinct([...drawn.flatMap((index) => kernelsOf(draw('pruned', index), batch)), ...others]);
  return {
    ...surveyOf(`other widths of ${graph.name}`, new Random('pruned').shuffled(kernels), count),
    // The whole graph has no calibration of its own, so this one lists its kernels.
    plan: {
      ...widthsPlan(`${graph.name} #${digestOfKeys(keys)}`, (index) => draw('calibration pruned', index)),
      keys,
    },
  };
}

/**
 * The kernels of a trained model under a new head, at any of its resolutions, exits and widths. Undefined where its
 * images are too small, or fixed, for those to lie far from the kernels that pruning leaves.
 */
export function memberSurvey(trunks: Trunks, batch: number): Survey | undefined {
  const { places, sizes, whole } = trunks;
  if ((sizes.at(1)?.[0] ?? 0) < LEAST_SURVEYED_SIDE) return undefined;
  function draw(stream: string, index: number): Network {
    const random = new Random(stream, 'place', index);
    const { graph } = trunks.at(places[random.below(places.length)], CLASSES[random.below(CLASSES.length)]);
    return pruned(graph, stream, index);
  }
  const { graph } = trunks.at(whole, CLASSES[0]);
  const keys = allKernelsOf(graph, batch).map(({ key }) => key);
  const kernels = distinct(
    range(WIDTH_ARCHITECTURES).flatMap((index) => kernelsOf(draw('members', index), batch)),
  );
  const count = clamp(WIDTHS_OF_A_KERNEL * keys.length, FEWEST_PRUNED, WIDTH_COUNT);
  return {
    ...surveyOf('kernels of smaller members', new Random('members').shuffled(kernels), count),
    plan: {
      ...widthsPlan('', (index) => draw('calibration members', index)),
      name: `members #${digestOfKeys(keys)}${AT_OTHER_SIZES}`,
      // One of each kind, by which a member is known at any size.
      keys: distinctBy(
        kernels.map(({ key }) => key),
        withoutSizes,
      ),
    },
  };
}

/** Whether a table has what the survey adds. */
export function hasSurveyed({ calibrations }: Table, { plan }: Survey): boolean {
  const isSame = (keys: string[]): boolean => keys.length > 0 && keys.join() === plan?.keys.join();
  return calibrations.some(
    ({ name, keys }) => name === plan?.name || (name.endsWith(AT_OTHER_WIDTHS) && isSame(keys)),
  );
}

/** The plain member of a user's space may be its largest, which once widened lies far beyond all other kernels. */
function widenedKernels(space: SpaceSource, problem: Partial<Problem>, batch: number): Kernel[] {
  if (!spaceOf(space).widest) return [];
  const widest = deriveGraph(widestSpace(space, problem), plainMember(space, problem).assignment);
  const narrower = range(WIDENED_ARCHITECTURES).map((index) => pruned(widest, 'widened', index));
  return [widest, ...narrower].flatMap((network) => kernelsOf(network, batch));
}

function sizeSurvey(base: Graph, batch: number): Survey {
  const { kernels, plan } = sizeCandidates(base, batch);
  return { ...surveyOf(`other sizes of ${base.name}`, kernels, SIZE_COUNT), plan };
}

/** The kernels of a space at other widths, and where it has extents, at other sizes of every kind. */
export function widthSurvey(space: SpaceSource, problem: Partial<Problem>, batch: number): Survey {
  const whole = buildSpace(space, problem);
  if (whole.extents) return sizeSurvey(whole, batch);
  const widened = widenedKernels(space, problem, batch);
  if (whole.decisions.length === 0) return pruningSurvey(whole, batch, widened);
  function draw(stream: string, index: number, drawShare?: (random: Random) => number): Network {
    const random = new Random(stream, index);
    const widen = randomWidths(random, WIDTH_STEPS[index % WIDTH_STEPS.length], drawShare);
    return randomArchitecture(space, { ...problem, widen }, random).network;
  }
  // From 0.3 to 1.3 of the usual widths. Like Chebyshev's nodes, they crowd at the ends, where errors would peak.
  const atTheEnds = (random: Random): number => 0.8 + 0.5 * Math.cos(Math.PI * random.uniform());
  const kernels = range(WIDTH_ARCHITECTURES).flatMap((index) =>
    kernelsOf(draw('widths', index, atTheEnds), batch),
  );
  return {
    ...surveyOf(
      `other widths of ${whole.name}`,
      new Random('widths').shuffled(distinct([...kernels, ...widened])),
      WIDTH_COUNT,
      DOUBTS.space,
    ),
    plan: widthsPlan(calibrationName(whole), (index) => draw('calibration widths', index)),
  };
}

/** What a table lists it as, once it is complete. */
export function recordOf({ name, candidates }: Survey): string {
  return `${name} #${digestOfKeys(candidates.map(({ key }) => key))}`;
}

/** At most. */
export function remainingOf(survey: Survey, table: Table): number {
  if (table.surveyed?.includes(recordOf(survey))) return 0;
  return Math.max(
    0,
    survey.count - survey.candidates.filter(({ key }) => Object.hasOwn(table.kernels, key)).length,
  );
}

/** Each kernel's place among those of its family, from 0 for one that cannot be interpolated to 1 for the surest. */
function ranksOf(kernels: Kernel[], interpolator: Interpolator): Map<Kernel, number> {
  const doubtOf = ({ key }: Kernel): number =>
    (interpolator.spans(key) ? interpolator.at(key)?.doubt : undefined) ?? Infinity;
  const ranks = new Map(kernels.map((kernel) => [kernel, 0]));
  const covered = kernels
    .filter((kernel) => doubtOf(kernel) < Infinity)
    .sort((a, b) => doubtOf(b) - doubtOf(a));
  for (const family of grouped(covered, ({ key }) => featuresOf(key, interpolator.block)!.family).values()) {
    family.forEach((kernel, place) => ranks.set(kernel, (place + 0.5) / family.length));
  }
  return ranks;
}

/** Of those that can be interpolated, each by its time. */
function doubtOf(kernels: Kernel[], interpolator: Interpolator): number {
  const answers = kernels.flatMap(({ key }) => interpolator.at(key) ?? []);
  const [times, doubts] = [answers.map(({ latencyMs }) => latencyMs), answers.map(({ doubt }) => doubt)];
  return dot(times, doubts) / sum(times);
}

/**
 * Yields batches to measure into `table`. Each holds those of the next few candidates of which the table is least
 * sure by then. Families keep their shares, or the cheap and noisy kernels would crowd out those that matter. Once the
 * table is sure enough, or near its count, the last batches close the gaps that chance has left among all candidates.
 */
export function* leastSure(survey: Survey, table: Table, batchSize: number): Generator<Kernel[]> {
  let queue = survey.candidates.filter(({ key }) => !Object.hasOwn(table.kernels, key));
  let [remaining, isClosing] = [remainingOf(survey, table), false];
  while (remaining > 0) {
    const interpolator = new Interpolator({ ...table, surveyed: [] }, fitChannelBlock(table));
    const next = queue.slice(0, CHOICE * batchSize);
    const isSure = (): boolean =>
      survey.count - remaining >= FEWEST_SURVEYED && doubtOf(next, interpolator) <= survey.doubt;
    isClosing ||= remaining <= 2 * batchSize || isSure();
    let batch: Kernel[];
    if (isClosing) {
      queue = queue.filter(({ key }) => !interpolator.spans(key));
      // Each family takes its turn, since a few kernels may be all that one needs.
      const families = [...grouped(queue, ({ key }) => featuresOf(key, interpolator.block)!.family).values()];
      const turns = range(CLOSING_TURNS).flatMap((turn) => families.flatMap((family) => family[turn] ?? []));
      batch = turns.slice(0, Math.min(remaining, batchSize));
      queue = queue.filter((kernel) => !batch.includes(kernel));
    } else {
      const ranks = ranksOf(next, interpolator);
      batch = next.sort((a, b) => ranks.get(a)! - ranks.get(b)!).splice(0, batchSize);
      queue = [...queue.slice(CHOICE * batchSize), ...next];
    }
    if (batch.length === 0) return;
    yield batch;
    remaining -= batch.length;
  }
}
