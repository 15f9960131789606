/** The blocks that a space can name, written with the public builder. */
import type { Activation, BlockOptions, BlockType, FeatureMap, SpaceBuilder } from './public.js';

type Settings = Required<Omit<BlockOptions, 'type'>>;

interface Recipe {
  /** The settings beyond the usual ones that it takes, with their defaults. */
  takes: Partial<Pick<Settings, 'expansion' | 'se'>>;
  build(b: SpaceBuilder, x: FeatureMap, settings: Settings): FeatureMap;
}

export const DEFAULT_KERNEL = 3;
export const DEFAULT_ACTIVATION: Activation = 'relu';
export const DEFAULT_SE_RATIO = 0.25;

export function fits(x: FeatureMap, { channels, stride }: Pick<Settings, 'channels' | 'stride'>): boolean {
  return stride === 1 && x.channels === channels;
}

/** Runtimes have fast kernels only for multiples of 4, which a fraction of a width seldom is. */
export function scaledWidth(channels: number, factor: number): number {
  return Number.isInteger(factor) ? channels * factor : 4 * Math.max(1, Math.round((channels * factor) / 4));
}

function pointwise(
  b: SpaceBuilder,
  name: string,
  x: FeatureMap,
  channels: number,
  activation: Activation,
): FeatureMap {
  return b.scope(name, () => b.conv(x, { channels, kernel: 1, activation }));
}

function filtered(b: SpaceBuilder, x: FeatureMap, { kernel, stride, activation }: Settings): FeatureMap {
  return b.scope('depthwise', () => b.depthwise(x, { kernel, stride, activation }));
}

function excited(b: SpaceBuilder, x: FeatureMap, { se }: Settings): FeatureMap {
  return se ? b.squeezeExcite(x, { ratio: se === true ? DEFAULT_SE_RATIO : se }) : x;
}

/** The end of an inverted bottleneck, which adds its input `x` where that fits. */
function projected(b: SpaceBuilder, x: FeatureMap, inner: FeatureMap, settings: Settings): FeatureMap {
  const y = pointwise(b, 'project', excited(b, inner, settings), settings.channels, 'none');
  return fits(x, settings) ? b.add(y, x) : y;
}

/** As in ResNet. The branch comes last, since the batch norm just before a sum starts at 0. */
function withShortcut(
  b: SpaceBuilder,
  x: FeatureMap,
  settings: Settings,
  branch: () => FeatureMap,
): FeatureMap {
  const { channels, stride, activation } = settings;
  const shortcut = fits(x, settings)
    ? x
    : b.scope('shortcut', () => b.conv(x, { channels, kernel: 1, stride, activation: 'none' }));
  return b.add(branch(), shortcut, { activation });
}

function pooling(type: 'max' | 'average'): Recipe {
  return {
    takes: {},
    build(b, x, { channels, kernel, stride, activation }) {
      const y = b.pool(x, { type, kernel, stride });
      return y.channels === channels ? y : pointwise(b, 'project', y, channels, activation);
    },
  };
}

export const RECIPES: Record<BlockType, Recipe> = {
  mbconv: {
    takes: { expansion: 6, se: false },
    build(b, x, settings) {
      const { expansion, activation } = settings;
      const expanded =
        expansion === 1 ? x : pointwise(b, 'expand', x, scaledWidth(x.channels, expansion), activation);
      return projected(b, x, filtered(b, expanded, settings), settings);
    },
  },
  'fused-mbconv': {
    takes: { expansion: 4, se: false },
    build(b, x, settings) {
      const { kernel, stride, expansion, activation } = settings;
      const channels = scaledWidth(x.channels, expansion);
      return projected(
        b,
        x,
        b.scope('expand', () => b.conv(x, { channels, kernel, stride, activation })),
        settings,
      );
    },
  },
  conv: {
    takes: {},
    build: (b, x, { channels, kernel, stride, activation }) =>
      b.conv(x, { channels, kernel, stride, activation }),
  },
  separable: {
    takes: { se: false },
    build: (b, x, settings) =>
      pointwise(
        b,
        'project',
        excited(b, filtered(b, x, settings), settings),
        settings.channels,
        settings.activation,
      ),
  },
  residual: {
    takes: {},
    build: (b, x, settings) =>
      withShortcut(b, x, settings, () => {
        const { channels, kernel, stride, activation } = settings;
        const y = b.scope('first', () => b.conv(x, { channels, kernel, stride, activation }));
        return b.scope('second', () => b.conv(y, { channels, kernel, activation: 'none' }));
      }),
  },
  bottleneck: {
    takes: { expansion: 0.25 },
    build: (b, x, settings) =>
      withShortcut(b, x, settings, () => {
        const { kernel, stride, expansion, activation } = settings;
        const channels = scaledWidth(settings.channels, expansion);
        const reduced = pointwise(b, 'reduce', x, channels, activation);
        const y = b.scope('middle', () => b.conv(reduced, { channels, kernel, stride, activation }));
        return pointwise(b, 'project', y, settings.channels, 'none');
      }),
  },
  'max-pool': pooling('max'),
  'average-pool': pooling('average'),
};

export const BLOCK_TYPES = Object.keys(RECIPES) as BlockType[];

/** The setting that was given although the type has no use for it, if any. */
export function straySetting(
  type: BlockType,
  given: { expansion?: unknown; se?: unknown },
): string | undefined {
  return (['expansion', 'se'] as const).find(
    (key) => given[key] !== undefined && !(key in RECIPES[type].takes),
  );
}

export function buildBlock(b: SpaceBuilder, x: FeatureMap, options: BlockOptions): FeatureMap {
  const recipe = RECIPES[options.type];
  const {
    channels = x.channels,
    kernel = DEFAULT_KERNEL,
    stride = 1,
    activation = DEFAULT_ACTIVATION,
    expansion = recipe.takes.expansion ?? 1,
    se = false,
  } = options;
  return recipe.build(b, x, { channels, kernel, stride, activation, expansion, se });
}
