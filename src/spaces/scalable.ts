/**
 * The default space, which learns the resolution, the width of each stage and the blocks, all as choices.
 *
 * It has a copy of each stage for every resolution and width, and the decisions connect one copy to the next. So a
 * member runs only its own ops, and each of those has an exact time in the table. The copies share their weights:
 * a narrow layer is the leading channels of the widest (Yu et al., arXiv 1812.08928).
 */
import { GraphBuilder, perAxis, type ConvOptions, type Value } from '../graph/builder.js';
import type { Decision, Graph, Shape } from '../graph/ir.js';
import { product, range } from '../support/numbers.js';
import { halved, outputName, unchanged, type Problem } from './blocks.js';
import { denseHead, enlarged } from './heads.js';

/** By stage. Each stage begins by halving the map. */
const WIDTHS = [
  [8, 16, 32],
  [16, 32, 64],
  [32, 64, 128],
];
const BLOCKS_OF_A_STAGE = 3;
const EXPANSIONS = [2, 4];
const STEM = 16;
const HEAD = 128;
/** The sides of the map that the first stage reads. A stem strides a larger input down to the first. */
const MAP = { largest: 56, smallestAtMost: 20, step: 4 };

/**
 * The logit by which each resolution stands behind the one above. A young supernet does best on smaller images, and
 * most of all on the middle size, while trained members do best on larger ones.
 */
const RESOLUTION_HANDICAP = 2;

/** The defaults of a search of this space. A short search finds most of what a long one does, and training repays more. */
export const SCALABLE_RECIPE = {
  budget: '20%',
  optimizer: 'muon',
  epochs: 20,
  /** It takes whole epochs: the nearest number, within these. */
  search: { steps: 300, epochs: [2, 5] },
  warmup: 0.3,
  archLearningRate: 0.1,
} as const;

/** The widths that a layer reads and writes in the widest member. */
type Widest = [inputs: number, outputs: number];

/** The decision that a layer belongs to, if any, and its name. */
type Place = string[];

/** Layers of one place share their weights, whatever their widths and the size of their maps. */
class SharedLayers {
  private readonly weights = new Map<string, Value>();

  constructor(private readonly b: GraphBuilder) {}

  private weight(place: Place, label: string, shape: Shape, whole = shape): Value {
    const key = [place, label, shape].join();
    if (!this.weights.has(key)) {
      const of = product(shape) < product(whole) ? this.weight(place, label, whole) : undefined;
      this.weights.set(key, this.b.weight(label, shape, of));
    }
    return this.weights.get(key)!;
  }

  /** A convolution with its batch norm. */
  linear(place: Place, x: Value, options: ConvOptions, [inputs, outputs]: Widest): Value {
    const { channels, kernel = 1, groups } = options;
    const taps = perAxis(x, kernel);
    const [own, whole] = groups ? [1, 1] : [x.shape[1], inputs];
    return this.b.scope(place.at(-1)!, () => {
      const filter = this.weight(place, 'filter', [channels, own, ...taps], [outputs, whole, ...taps]);
      const learned = ['scale', 'offset'].map((label) => this.weight(place, label, [channels], [outputs]));
      const statistics = ['mean', 'variance'].map((label) => this.weight(place, label, [channels]));
      return this.b.batchNorm(this.b.conv(x, options, filter), [...learned, ...statistics]);
    });
  }

  activated(...layer: Parameters<SharedLayers['linear']>): Value {
    const normalised = this.linear(...layer);
    return this.b.scope(layer[0].at(-1)!, () => this.b.relu6(normalised));
  }
}

/** The stride of the stem, and the sizes that the input can be scaled to, from its own downwards. */
export function resolutionsOf([, ...sizes]: Shape): { stride: number; resolutions: number[][] } {
  const side = product(sizes) ** (1 / sizes.length);
  const stride = 2 ** Math.max(0, Math.ceil(Math.log2(side / MAP.largest)));
  const least = Math.min(1 / 2, (MAP.smallestAtMost * stride) / side);
  const step = MAP.step * stride;
  const smaller = [Math.sqrt(least), least].map((share) =>
    sizes.map((size) => Math.min(size, step * Math.max(1, Math.round((share * size) / step)))),
  );
  return {
    stride,
    resolutions: [...new Map([sizes, ...smaller].map((each) => [each.join(), each])).values()],
  };
}

/** Few, since each has only its share of the steps to show what it is worth. The bottlenecks share their weights. */
function blockOptions(
  b: GraphBuilder,
  layers: SharedLayers,
  block: string,
  x: Value,
  widest: number,
): Record<string, () => Value> {
  const channels = x.shape[1];
  const added = (branch: Value): Value => b.op('Add', [branch, x], {});
  function bottleneck(expansion: number): Value {
    const [inner, most] = [expansion * channels, Math.max(...EXPANSIONS) * widest];
    const expanded = layers.activated([block, 'expand'], x, { channels: inner }, [widest, most]);
    const depthwise = { channels: inner, kernel: 5, groups: inner };
    const filtered = layers.activated([block, 'depthwise'], expanded, depthwise, [most, most]);
    return added(layers.linear([block, 'project'], filtered, { channels }, [most, widest]));
  }
  return {
    dense: () => added(layers.activated([block, 'dense'], x, { channels, kernel: 3 }, [widest, widest])),
    ...Object.fromEntries(EXPANSIONS.map((expansion) => [`k5e${expansion}`, () => bottleneck(expansion)])),
    skip: () => x,
  };
}

export function scalable(problem: Problem): Graph {
  const { classes, dense, widen = unchanged } = problem;
  const b = new GraphBuilder('scalable');
  const layers = new SharedLayers(b);
  const { stride, resolutions } = resolutionsOf(problem.input);
  const [stem, head] = [widen(STEM), widen(HEAD)];
  const widths = WIDTHS.map((usual) => usual.map((channels) => widen(channels)));
  const declared = new Set<string>();

  function declare(decision: string, options: string[], prior?: number[]): void {
    if (!declared.has(decision)) b.decision(decision, options, prior);
    declared.add(decision);
  }

  function choice(decision: string, options: Record<string, () => Value>): Value {
    declare(decision, Object.keys(options));
    return b.choice(decision, options, decision);
  }

  /** `values` are by option. Only the one that is taken is computed. */
  const connection = (decision: string, options: (string | number)[], values: Value[]): Value =>
    choice(decision, Object.fromEntries(options.map((option, at) => [option, () => values[at]])));

  /** Applies `next` to what the stage before gives at the width that it takes. */
  function after(stage: number, values: Value[], next: (x: Value, widest: number) => Value): Value {
    const widest = Math.max(...values.map(({ shape }) => shape[1]));
    const results = values.map((x) => next(x, widest));
    return stage === 0 ? results[0] : connection(`width${stage}`, WIDTHS[stage - 1], results);
  }

  function stageAt(stage: number, channels: number, before: Value[]): Value {
    const [name, widest] = [`entry${stage + 1}`, Math.max(...widths[stage])];
    const entered = after(stage, before, (x, inputs) => {
      const filtered = (stride: number): Value =>
        layers.activated([name, 'filtered'], x, { channels, kernel: 3, stride }, [inputs, widest]);
      return choice(name, { strided: () => filtered(2), pooled: () => halved(b, filtered(1)) });
    });
    return range(BLOCKS_OF_A_STAGE).reduce((x, index) => {
      const block = `block${stage * BLOCKS_OF_A_STAGE + index + 1}`;
      return choice(block, blockOptions(b, layers, block, x, widest));
    }, entered);
  }

  function featuresAt(image: Value): Value {
    const options = { channels: stem, kernel: stride + 1, stride };
    const first = stride === 1 ? image : layers.activated(['stem'], image, options, [image.shape[1], stem]);
    const last = widths.reduce(
      (before, own, stage) => own.map((channels) => stageAt(stage, channels, before)),
      [first],
    );
    return after(widths.length, last, (x, widest) =>
      layers.activated(['head'], x, { channels: head }, [widest, head]),
    );
  }

  const input = b.input('input', problem.input);
  const sizes = resolutions.map((each) => each.join('x'));
  b.wire([]);
  // Costs are reckoned on a diagram, which stays small if it asks about these first.
  declare(
    'resolution',
    sizes,
    range(sizes.length).map((step) => 0 - RESOLUTION_HANDICAP * step),
  );
  WIDTHS.forEach((usual, stage) => declare(`width${stage + 1}`, usual.map(String)));
  const maps = resolutions.map((each) =>
    featuresAt(b.scope('resolution', () => enlarged(b, input, { shape: [1, 1, ...each] }, 'linear'))),
  );
  const alike = maps.map((map) =>
    dense ? enlarged(b, map, maps[0], 'linear') : b.op('Flatten', [b.op('GlobalAveragePool', [map], {})], {}),
  );
  const features = connection('resolution', sizes, alike);
  const output = dense
    ? denseHead(b, features, { input }, classes, widen)
    : b.scope('classifier', () => b.linear(features, classes));
  return b.build({ [outputName(problem)]: output });
}

/** The whole input, the middle widths, and inverted bottlenecks behind strides. */
export function plainScalableOption({ name, options }: Decision): string {
  return options.includes('k5e4') ? 'k5e4' : options[Number(name.startsWith('width'))];
}
