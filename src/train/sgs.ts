/**
 * Spatial gradient scaling (Detkov et al., 2023, Eqs. 6 to 8): from a layer's input to a factor for each tap. That
 * equals training parallel branches of smaller kernels (Lemma 1). It measures on the step's own batch, where the paper
 * takes 2 to 20 batches every few epochs, and counts pairs of nearly equal values, which the paper drops on ImageNet.
 *
 * The paper leaves open how the information is estimated. As in its authors' code, each channel is measured alone, on
 * its own range and with the layer's padding. One histogram for all channels starves the outer taps of deep layers.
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

/** For each channel. */
const COUNTED_PAIRS = 2 ** 13;
const MOST_CHANNELS = 32;
/** No tap may stop learning. */
const LEAST_DEPENDENCE = 1e-3;

/** The bins and pairs of the one histogram that an older run has for all channels. */
const POOLED = { bins: 32, pairs: 2 ** 15 };

/** Maps that share a histogram, as the number of each value's bin. */
interface Binned {
  bins: Uint8Array;
  binCount: number;
  shape: FeatureMaps['shape'];
  /** The most that are counted. */
  pairs: number;
}

/** Of every `step`th value from `first` on. */
function rangeOf(values: Float32Array, first: number, step: number): Pair {
  let [least, most] = [Infinity, -Infinity];
  for (let at = first; at < values.length; at += step) {
    if (values[at] < least) least = values[at];
    if (values[at] > most) most = values[at];
  }
  return [least, most];
}

function binnerOf([least, most]: Pair, binCount: number): (value: number) => number {
  const gain = binCount / (most - least || 1);
  return (value) => Math.min(binCount - 1, (value - least) * gain);
}

function planeOf(
  { values, shape: [count, height, width, channels] }: FeatureMaps,
  channel: number,
  [top, left]: Pair,
): Binned {
  const shape = [count, height + 2 * top, width + 2 * left, 1] as const;
  const [least, most] = rangeOf(values, channel, channels);
  // Sturges' rule.
  const binCount = 1 + Math.ceil(Math.log2(Math.min(COUNTED_PAIRS, product(shape))));
  const binOf = binnerOf(top + left > 0 ? [Math.min(least, 0), Math.max(most, 0)] : [least, most], binCount);
  const bins = new Uint8Array(product(shape)).fill(binOf(0));
  for (let line = 0, at = channel; line < count * height; line++) {
    const start = (Math.floor(line / height) * shape[1] + (line % height) + top) * shape[2] + left;
    for (let x = 0; x < width; x++, at += channels) bins[start + x] = binOf(values[at]);
  }
  return { bins, binCount, shape, pairs: COUNTED_PAIRS };
}

function entropy(counts: Uint32Array, total: number): number {
  return counts.reduce(
    (sum, count) => (count > 0 ? sum - (count / total) * Math.log(count / total) : sum),
    0,
  );
}

/**
 * The mutual information of a value and the one `down` and `right` of it, over their joint entropy: 0 where they are
 * independent or there are no such pairs, and 1 where each fixes the other.
 */
function dependence({ bins, binCount, shape, pairs: most }: Binned, [down, right]: Pair): number {
  const [count, height, width, channels] = shape;
  const [rows, columns] = [height - down, width - Math.abs(right)];
  if (rows <= 0 || columns <= 0) return 0;
  const [joint, own, other] = [binCount ** 2, binCount, binCount].map((size) => new Uint32Array(size));
  const places = count * rows * columns;
  const [taken, offset] = [Math.min(places, Math.ceil(most / channels)), (down * width + right) * channels];
  for (let i = 0; i < taken; i++) {
    // Steps of the golden ratio, since even ones could meet the same place in every image.
    const place = taken === places ? i : Math.floor(((i * 0.618033988749895) % 1) * places);
    const line = Math.floor(place / columns);
    const y = Math.floor(line / rows) * height + (line % rows);
    const first = (y * width + (place % columns) + Math.max(0, -right)) * channels;
    for (let at = first; at < first + channels; at++) joint[bins[at] * binCount + bins[at + offset]]++;
  }
  joint.forEach((pairs, cell) => {
    own[Math.floor(cell / binCount)] += pairs;
    other[cell % binCount] += pairs;
  });
  const [both, first, second] = [joint, own, other].map((counts) => entropy(counts, taken * channels));
  return both === 0 ? 1 : (first + second - both) / both;
}

/** For each tap of a filter, row by row: how far what it reads depends on what the middle one reads. */
function tapDependences(maps: Binned, taps: Pair, dilations: Pair): number[] {
  const known = new Map<string, number>([['0,0', 1]]);
  const [downs, rights] = taps.map((length, axis) =>
    range(length).map((tap) => (tap - ((length - 1) >> 1)) * dilations[axis]),
  );
  return downs.flatMap((down) =>
    rights.map((right) => {
      // Opposite steps give the same pairs.
      const step: Pair = down < 0 || (down === 0 && right < 0) ? [-down, -right] : [down, right];
      if (!known.has(String(step))) known.set(String(step), dependence(maps, step));
      return known.get(String(step))!;
    }),
  );
}

/** For evenly spaced channels, and each tap. A constant channel tells nothing, and is left out unless all are. */
export function spatialDependence(
  maps: FeatureMaps,
  taps: Pair,
  dilations: Pair,
  pads: Pair = [0, 0],
): number[][] {
  const count = Math.min(MOST_CHANNELS, maps.shape[3]);
  const planes = range(count).map((at) => planeOf(maps, Math.floor((at * maps.shape[3]) / count), pads));
  const varied = planes.filter(({ bins }) => bins.some((bin) => bin !== bins[0]));
  return (varied.length > 0 ? varied : planes).map((plane) => tapDependences(plane, taps, dilations));
}

function pooledDependence({ values, shape }: FeatureMaps, taps: Pair, dilations: Pair): number[][] {
  const bins = Uint8Array.from(values, binnerOf(rangeOf(values, 0, 1), POOLED.bins));
  return [tapDependences({ bins, binCount: POOLED.bins, shape, pairs: POOLED.pairs }, taps, dilations)];
}

/** Positive factors with a mean of 1, from the dependences in each channel. A larger `k` makes them more alike. */
export function scalingOf(dependences: number[][], k: number): number[] {
  const factorOf = (value: number): number => (k * value) / ((k - 1) * value + 1);
  const factors = dependences[0].map((_, tap) =>
    mean(dependences.map((channel) => factorOf(Math.max(channel[tap], LEAST_DEPENDENCE)))),
  );
  const usual = mean(factors);
  return factors.map((factor) => factor / usual);
}

/** Measures the scalings of filters anew, in a pass that training makes anyway. */
export class SpatialScalings {
  private readonly fresh = new Map<string, number[]>();

  /** In a supernet a filter trains only now and then, so each goes by the steps that it has had itself. */
  constructor(
    private readonly settings: Pick<OptimizerSettings, 'sgsK' | 'sgsEvery' | 'isSgsPooled'>,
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
    const pads = [taps.length > 1 ? attributes.pads[0] : 0, attributes.pads[taps.length - 1]] as const;
    const estimate = this.settings.isSgsPooled ? pooledDependence : spatialDependence;
    const dependences = estimate(maps, inPlane(taps), inPlane(attributes.dilations), pads);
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
