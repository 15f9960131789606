/** Networks from all over a space of extents, for a table to measure. */
import { boundsOf, countsOf, type Extent } from '../graph/extents.js';
import type { Graph, Network } from '../graph/ir.js';
import type { SizedSpace } from '../graph/sized.js';
import { inferShapes } from '../graph/shapes.js';
import { sizedCcnn } from '../spaces/ccnn.js';
import { clamp, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { calibrationName, widthsPlan, type CalibrationPlan } from './calibrate.js';
import { distinct, kernelsOf, type Kernel } from './kernels.js';
import { withoutSizes } from './keys.js';
import { AT_OTHER_SIZES } from './table.js';

const NETWORKS = 90;
/** A search keeps to multiples of 4, unless `--width-step` says otherwise. */
const WIDTH_STEPS = [4, 4, 4, 1, 4, 8];
/** The spread of a size's logarithm around the base: where most searches end, and where the furthest do. */
const SPREADS = { usual: 0.35, wide: 0.9 };
/** Of the blocks, those that keep the input's resolution. */
const PLAIN_SHARE = 0.4;
/** A longer axis is not resampled: its matrices would take far longer than the layers between them. */
export const LONGEST_RESAMPLED = 4096;

function drawNetwork(space: SizedSpace, random: Random, spread: number): Network {
  const scale = Math.exp(spread * (random.normal() - 0.5));
  const isPlain = space.extents.map(() => random.uniform() < PLAIN_SHARE);
  function draw(extent: Extent): number {
    const [low, high] = boundsOf(extent);
    if (extent.measures === 'resolution') return low * (extent.most / low) ** Math.sqrt(random.uniform());
    return clamp(extent.base * scale * Math.exp(spread * random.normal()), low, high);
  }
  const drawn = space.extents.filter(
    ({ measures, block, most }) =>
      measures !== 'resolution' || (!isPlain[block!] && most <= LONGEST_RESAMPLED && random.uniform() < 0.85),
  );
  const sizes = Object.fromEntries(drawn.map((extent) => [extent.name, draw(extent)]));
  return space.member(countsOf(space.extents, sizes)).network;
}

/** The kernels to choose from, and the networks to calibrate on. `base` is the graph of the space. */
export function sizeCandidates(base: Graph, batch: number): { kernels: Kernel[]; plan: CalibrationPlan } {
  const [, classes, ...axes] = inferShapes(base)(base.outputs[0]);
  const problem = { input: base.inputs[0].shape.slice(1), classes, dense: axes.length > 0 };
  const networks = range(NETWORKS).map((index) =>
    drawNetwork(
      sizedCcnn(problem, WIDTH_STEPS[index % WIDTH_STEPS.length]),
      new Random('sizes', index),
      index % 5 < 2 ? SPREADS.wide : SPREADS.usual,
    ),
  );
  const kernels = new Random('sizes').shuffled(distinct(networks.flatMap((each) => kernelsOf(each, batch))));
  const space = sizedCcnn(problem);
  const plan = widthsPlan('', (index) =>
    drawNetwork(space, new Random('calibration sizes', index), SPREADS.usual),
  );
  // The base network's own kernels, and one of each form, by which any other member is recognised.
  const forms = new Map(kernels.map(({ key }) => [withoutSizes(key), key]));
  const own = kernelsOf(space.member(countsOf(space.extents, {})).network, batch).map(({ key }) => key);
  const name = calibrationName(base) + (problem.dense ? ', dense,' : '') + AT_OTHER_SIZES;
  return { kernels, plan: { ...plan, name, keys: [...new Set([...own, ...forms.values()])] } };
}
