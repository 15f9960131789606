/** Makes the weights of a sized network from those of its supernet and from the masks, differentiably in both. */
import * as tf from '@tensorflow/tfjs';
import { activate } from '../backend/ops.js';
import { countsOf, maskOf, type Counts, type Sizes } from '../graph/extents.js';
import type { Network, Shape } from '../graph/ir.js';
import type { Factor, Member as Layout, SizedSpace, Source } from '../graph/sized.js';
import { wavesOf } from '../graph/spectral.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { cached } from '../support/cached.js';
import { product, range, sum } from '../support/numbers.js';
import { FEATURES, LAYERS, sizedSupernet, tapFeatures } from './kernel-network.js';
import type { Values } from './mixing.js';
import type { Gradients, Member } from './trainer.js';

/** The channels of a weight come last in training: inputs, then outputs. */
function trainingShape([outputs, inputs, ...taps]: Shape): number[] {
  return inputs === undefined ? [outputs] : [...taps, inputs, outputs];
}

function corner(tensor: tf.Tensor, shape: number[]): tf.Tensor {
  return tensor.size === product(shape) ? tensor : tf.slice(tensor, 0, shape);
}

/** [length, count], which crops the spectrum of `length` samples to that of `count`, under a mask of frequencies. */
export function downMatrix(length: number, count: number, mask?: tf.Tensor): tf.Tensor {
  const short = tf.tensor(wavesOf(count, count), [count, count]);
  const long = tf.tensor(wavesOf(count, length, 1 / length), [count, length]);
  if (!mask) return tf.matMul(long, short, true);
  // The two waves of a frequency share its value.
  const column = tf.reshape(mask, [-1, 1]);
  const gains = tf.slice(tf.reshape(tf.concat([column, column], 1), [-1, 1]), [1, 0], [count, 1]);
  return tf.matMul(long, tf.mul(short, gains), true);
}

/** [count, length], which pads the spectrum with zeros. */
export function upMatrix(length: number, count: number): tf.Tensor {
  const short = tf.tensor(wavesOf(count, count, 1 / count), [count, count]);
  return tf.matMul(short, tf.tensor(wavesOf(count, length), [count, length]), true);
}

/**
 * `masks` has the extents that are learned, and `onSampled` may replace a kernel before its masks. All tensors are in
 * the layout of training.
 */
function generate(
  { network, sources }: Layout,
  supernet: Values,
  masks: Values,
  onSampled = (_filter: string, taps: tf.Tensor): tf.Tensor => taps,
): Values {
  function masked(weight: tf.Tensor, factors: Factor[], axis: number): tf.Tensor {
    return factors.reduce((scaled, { extent, unit }) => {
      const mask = masks.get(extent);
      if (!mask) return scaled;
      const part = unit === undefined ? corner(mask, [weight.shape[axis]]) : tf.slice(mask, unit, 1);
      return tf.mul(scaled, tf.reshape(part, [-1, ...range(weight.rank - 1 - axis).fill(1)]));
    }, weight);
  }

  // One pass over the taps of the largest kernel serves every block.
  const filters = [...sources].flatMap(([name, { kind }]) =>
    kind === 'kernel' ? [network.weights[name].slice(2)] : [],
  );
  const grid = filters[0].map((_, axis) => Math.max(...filters.map((taps) => taps[axis])));
  const features = LAYERS.reduce(
    (x, layer) => activate(tf.matMul(x, supernet.get(layer)!), 'tanh'),
    tf.reshape(tf.tensor(tapFeatures(grid)), [product(grid), -1]),
  );

  function kernel(name: string, { head, axes }: Source & { kind: 'kernel' }, shape: number[]): tf.Tensor {
    const taps = shape.slice(0, -2);
    const start = [...taps.map((count, axis) => (grid[axis] - count) / 2), 0];
    const own = tf.slice(tf.reshape(features, [...grid, FEATURES]), start, [...taps, FEATURES]);
    // At this scale, a step of the head moves a kernel about as far as it would move a plain filter.
    const rows = tf.mul(tf.reshape(own, [-1, FEATURES]), Math.sqrt(2 / FEATURES));
    const sampled = tf.reshape(
      tf.matMul(rows, corner(supernet.get(head)!, [FEATURES, shape.at(-1)!])),
      shape,
    );
    return axes.reduce(
      (filter, extent, axis) => masked(filter, [{ extent }], axis),
      onSampled(name, sampled),
    );
  }

  function weightOf(name: string, shape: number[]): tf.Tensor {
    const [source, last] = [sources.get(name), shape.length - 1];
    switch (source?.kind) {
      case undefined:
        return corner(supernet.get(name)!, shape);
      case 'down':
        return downMatrix(shape[0], shape[1], masks.get(source.extent));
      case 'up':
        return upMatrix(shape[1], shape[0]);
      case 'kernel': {
        const gains = corner(supernet.get(name)!, [...shape].fill(1, 0, last));
        return tf.mul(kernel(name, source, shape), masked(gains, source.factors, last));
      }
      default:
        return masked(
          corner(supernet.get(name)!, shape),
          source!.factors,
          source!.kind === 'inputs' ? last - 1 : last,
        );
    }
  }
  return new Map(
    Object.entries(network.weights).map(([name, shape]) => [name, weightOf(name, trainingShape(shape))]),
  );
}

/** Spatial gradient scaling by filter: the shape that it had when it was measured, and the factor of each tap. */
export type Scalings = Record<string, { taps: string; factors: number[] }>;

/** The same values. The backward pass comes after the measurement, and scales their gradient by it. */
function scaledTaps(scalings: Scalings, filter: string, kernel: tf.Tensor): tf.Tensor {
  const taps = kernel.shape.slice(0, -2);
  const gradFunc = (dy: tf.Tensor): tf.Tensor => {
    const factors = scalings[filter]?.factors;
    return factors?.length === product(taps) ? tf.mul(dy, tf.tensor(factors, [...taps, 1, 1])) : dy;
  };
  return tf.customGrad(() => ({ value: tf.clone(kernel), gradFunc }))(kernel);
}

/** Sizes move at every step, but their counts seldom, so the last network is kept. */
const knownOf = cached((space: SizedSpace): { parameters: string[]; last?: Layout & { key: string } } => {
  const supernet = sizedSupernet(space);
  const roles = weightRoles(supernet);
  return {
    parameters: Object.keys(supernet.weights).filter((name) => isTrainable(roles.get(name) ?? 'matrix')),
  };
});

export interface SizedMember extends Member {
  graph: Network;
  /** The derivative of a pass's loss by each size that took part. */
  bySize(gradients: Gradients): Sizes;
}

/**
 * The network that the masks of these sizes let through, for a trainer of `sizedSupernet`. Counts beyond those of the
 * sizes add only units whose masks are 0. Under spatial gradient scaling, give `scalings`: they are kept up to date.
 */
export function sizedMember(
  space: SizedSpace,
  sizes: Sizes,
  { counts = countsOf(space.extents, sizes), scalings }: { counts?: Counts; scalings?: Scalings } = {},
): SizedMember {
  const [known, key] = [knownOf(space), JSON.stringify(counts)];
  if (known.last?.key !== key) known.last = { ...space.member(counts), key };
  const { parameters, last: layout } = known;
  const masks = space.extents
    .filter(({ name, block = 0 }) => name in sizes && block < counts.depth)
    .map((extent) => ({ name: extent.name, ...maskOf(extent, sizes[extent.name], counts[extent.name]) }));
  return {
    graph: layout.network,
    parameters,
    knobs: new Map(masks.map(({ name, values }) => [name, values])),
    weights: (supernet, knobs) =>
      generate(layout, supernet, knobs, scalings && scaledTaps.bind(null, scalings)),
    watch(node, x, spatial) {
      const [, filter] = node.inputs;
      const taps = layout.network.weights[filter].slice(2).join();
      // A kernel that has changed its size is measured again at once.
      if (!scalings || !(spatial.isDue(filter) || (scalings[filter]?.taps ?? taps) !== taps)) return;
      const factors = spatial.measure(layout.network, node, x);
      if (factors) scalings[filter] = { taps, factors };
    },
    bySize: ({ byKnob }) =>
      Object.fromEntries(
        masks.flatMap(({ name, slopes }) => {
          const gradient = byKnob.get(name);
          return gradient ? [[name, sum(slopes.map((slope, unit) => slope * gradient[unit]))]] : [];
        }),
      ),
  };
}
