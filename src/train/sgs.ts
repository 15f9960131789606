/**
 * Spatial gradient scaling (Detkov et al., 2023, Eqs. 6 to 8): from a layer's input to a factor for each tap. That
 * equals training parallel branches of smaller kernels (Lemma 1). It measures on the step's own batch, where the paper
 * takes 2 to 20 batches every few epochs, and counts pairs of nearly equal values, which the paper drops on ImageNet.
 */
import type * as tf from '@tensorflow/tfjs';
import type { Graph, OpNode } from '../graph/ir.js';
import { mean, product, range } from '../support/numbers.js';
import { SGS_DEFAULTS, type OptimizerSettings } from './settings.js';

/** Channels last. A sequence has a height of 1. */
export interface FeatureMaps {
  values: Float32Array;
  shape: readonly [count: number, height: number, width: number, channels: number];
}

type Pair = readonly [number, number];

const BINS = 32;
/** Counting fewer pairs overstates the information by about BINS² / (2 × pairs) nats: here 0.016. */
const COUNTED_PAIRS = 2 ** 15;
/** No tap may stop learning. */
const LEAST_DEPENDENCE = 1e-3;

function binned(values: Float32Array): Uint8Array {
  let [least, most] = [Infinity, -Infinity];
  for (let i = 0; i < values.length; i++) {
    if (values[i] < least) least = values[i];
    if (values[i] > most) most = values[i];
  }
  const gain = BINS / (most - least || 1);
  const bins = new Uint8Array(values.length);
  for (let i = 0; i < values.length; i++) bins[i] = Math.min(BINS - 1, (values[i] - least) * gain);
  return bins;
}

function entropy(counts: Uint32Array, total: number): number {
  return counts.reduce(
    (sum, count) => (count > 0 ? sum - (count / total) * Math.log(count / total) : sum),
    0,
  );
}

/**
 * The mutual information of a value and the one `down` and `right` of it in its channel, over their joint entropy:
 * 0 where they are independent or there are no such pairs, and 1 where each fixes the other.
 */
function dependence(bins: Uint8Array, shape: FeatureMaps['shape'], [down, right]: Pair): number {
  const [count, height, width, channels] = shape;
  const [rows, columns] = [height - down, width - Math.abs(right)];
  if (rows <= 0 || columns <= 0) return 0;
  const [joint, own, other] = [BINS * BINS, BINS, BINS].map((size) => new Uint32Array(size));
  const places = count * rows * columns;
  const taken = Math.min(places, Math.ceil(COUNTED_PAIRS / channels));
  const offset = (down * width + right) * channels;
  for (let i = 0; i < taken; i++) {
    // Steps of the golden ratio, since even ones could meet the same place in every image.
    const place = taken === places ? i : Math.floor(((i * 0.618033988749895) % 1) * places);
    const line = Math.floor(place / columns);
    const y = Math.floor(line / rows) * height + (line % rows);
    const first = (y * width + (place % columns) + Math.max(0, -right)) * channels;
    for (let at = first; at < first + channels; at++) joint[bins[at] * BINS + bins[at + offset]]++;
  }
  joint.forEach((pairs, cell) => {
    own[Math.floor(cell / BINS)] += pairs;
    other[cell % BINS] += pairs;
  });
  const [both, first, second] = [joint, own, other].map((counts) => entropy(counts, taken * channels));
  return both === 0 ? 1 : (first + second - both) / both;
}

/** For each tap of a filter, row by row: how far what it reads depends on what the middle tap reads. */
export function spatialDependence({ values, shape }: FeatureMaps, taps: Pair, dilations: Pair): number[] {
  const bins = binned(values);
  const known = new Map<string, number>([['0,0', 1]]);
  const [downs, rights] = taps.map((length, axis) =>
    range(length).map((tap) => (tap - ((length - 1) >> 1)) * dilations[axis]),
  );
  return downs.flatMap((down) =>
    rights.map((right) => {
      // Opposite steps give the same pairs.
      const step: Pair = down < 0 || (down === 0 && right < 0) ? [-down, -right] : [down, right];
      if (!known.has(String(step))) known.set(String(step), dependence(bins, shape, step));
      return known.get(String(step))!;
    }),
  );
}

/** Positive factors with a mean of 1. A larger `k` makes them more alike. */
export function scalingOf(dependences: number[], k: number): number[] {
  const factors = dependences
    .map((value) => Math.max(value, LEAST_DEPENDENCE))
    .map((value) => (k * value) / ((k - 1) * value + 1));
  const usual = mean(factors);
  return factors.map((factor) => factor / usual);
}

/** Measures the scalings of filters anew, in a pass that training makes anyway. */
export class SpatialScalings {
  private readonly fresh = new Map<string, number[]>();

  /** In a supernet a filter trains only now and then, so each goes by the steps that it has had itself. */
  constructor(
    private readonly settings: Pick<OptimizerSettings, 'sgsK' | 'sgsEvery'>,
    private readonly stepsOf: (parameter: string) => number,
  ) {}

  /** The first interval is the warm-up: the maps of an untrained network say little. */
  isDue(parameter: string): boolean {
    const steps = this.stepsOf(parameter);
    return steps > 0 && steps % (this.settings.sgsEvery ?? SGS_DEFAULTS.every) === 0;
  }

  /** The factor of each tap, from the convolution's input. A filter of one tap has none. */
  measure(graph: Graph, { inputs, attributes }: OpNode<'Conv'>, x: tf.Tensor): number[] | undefined {
    const taps = graph.weights[inputs[1]].slice(2);
    if (product(taps) === 1) return undefined;
    const inPlane = (sizes: readonly number[]): Pair => [sizes.at(-2) ?? 1, sizes.at(-1)!];
    const shape = [x.shape[0], ...inPlane(x.shape.slice(1, -1)), x.shape.at(-1)!] as const;
    const maps = { values: x.dataSync<'float32'>(), shape };
    const dependences = spatialDependence(maps, inPlane(taps), inPlane(attributes.dilations));
    return scalingOf(dependences, this.settings.sgsK ?? SGS_DEFAULTS.k);
  }

  /** Measures for `take`, where that is due. */
  watch(graph: Graph, node: OpNode<'Conv'>, x: tf.Tensor, parameter = node.inputs[1]): void {
    const factors = this.isDue(parameter) && this.measure(graph, node, x);
    if (factors) this.fresh.set(parameter, factors);
  }

  /** What the last pass measured, which is the one that the filter's gradient comes from. */
  take(parameter: string): number[] | undefined {
    const taps = this.fresh.get(parameter);
    this.fresh.delete(parameter);
    return taps;
  }
}
