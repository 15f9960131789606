/** How well a model does beside another, summed up one example at a time. Nothing here runs a model. */
import { argMax, dot, formatPercent, mean, range, sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { psnr } from '../train/similarity.js';
import { matchesOf, MeanAveragePrecision, type Detection, type Truth } from './boxes.js';
import type { Detector } from './detectors.js';
import type { Figure } from './grade.js';
import { pairedInterval, shareInterval } from './intervals.js';

/** The outputs of both models for one example, laid out as in ONNX but without the batch. */
export interface Pair {
  before: StoredTensor[];
  after: StoredTensor[];
  /** Its place in the test split. */
  index: number;
  label: number;
  /** Values in the user's own units, or the class of each position. Channels come last. */
  targets?: Float32Array;
  /** Of a row of tokens: 1 at each, and 0 at padding. */
  isToken?: Uint8Array;
  /** For each output, where the example is a row of tokens: whether it has been cut down to one row for each of them. */
  byToken?: boolean[];
}

export interface Answer {
  text: string;
  boxes?: Detection[];
}

export interface Measure {
  /** Returns whether the two answers differ, where it can tell. */
  add(pair: Pair): boolean | void;
  /** None where these examples cannot tell a good model from a bad one. */
  figures(): Figure[];
  answer?: (outputs: StoredTensor[]) => Answer;
}

export type Naming = (label: number) => string;

/** Where the other model gives one class this often, agreeing with it says nothing. */
const MOST_OF_ONE_CLASS = 0.9;
/** The score from which a box counts as found, and that from which it enters the ranking of mAP. */
const SCORES = { found: 0.3, ranked: 0.01 };
/** Neighbours are sought among this many examples, since the work grows with the square. */
const NEIGHBOURS = { among: 500, each: 5 };

function commonestShare(labels: number[]): { label: number; share: number } {
  const counts = new Map<number, number>();
  for (const label of labels) counts.set(label, (counts.get(label) ?? 0) + 1);
  const [label, count] = [...counts].reduce((most, entry) => (entry[1] > most[1] ? entry : most));
  return { label, share: count / labels.length };
}

export interface Classifier {
  /** A single score means the second class above this. */
  threshold: number;
  /** The single value is the number of the class, and no score. */
  isNamed?: boolean;
  hasLabels: boolean;
  /** Without one, `before` is ignored, and the commonest label takes its place. */
  hasOriginal: boolean;
  nameOf: Naming;
}

/** Accuracy where there are labels, and agreement where there is an original. */
export function classMeasure({ threshold, isNamed, hasLabels, hasOriginal, nameOf }: Classifier): Measure {
  const [labels, befores, afters]: number[][] = [[], [], []];
  const classOf = ([{ values }]: StoredTensor[]): number =>
    values.length > 1 ? argMax(values) : isNamed ? values[0] : Number(values[0] > threshold);
  const countOf = (test: (at: number) => boolean): number => range(labels.length).filter(test).length;
  function accuracy(): Figure {
    const [commonest, count] = [commonestShare(labels), labels.length];
    const wasRight = (at: number): boolean => (hasOriginal ? befores[at] : commonest.label) === labels[at];
    const isRight = (at: number): boolean => afters[at] === labels[at];
    const [gained, lost] = [
      countOf((at) => isRight(at) && !wasRight(at)),
      countOf((at) => wasRight(at) && !isRight(at)),
    ];
    return {
      metric: 'accuracy',
      before: countOf(wasRight) / count,
      after: countOf(isRight) / count,
      // Test examples of one class leave nothing to beat but a coin.
      chance: commonest.share < 1 ? commonest.share : 0.5,
      ...(commonest.share < 1 || hasOriginal ? pairedInterval(gained, lost, count) : {}),
    };
  }
  function agreement(): Figure[] {
    const [chance, same] = [commonestShare(befores).share, countOf((at) => befores[at] === afters[at])];
    if (chance > MOST_OF_ONE_CLASS) return [];
    const { low, high } = shareInterval(same, labels.length);
    return [
      { metric: 'agreement', before: 1, after: same / labels.length, chance, low: low - 1, high: high - 1 },
    ];
  }
  return {
    add({ before, after, label }) {
      labels.push(label);
      befores.push(classOf(before));
      afters.push(classOf(after));
      return befores.at(-1) !== afters.at(-1);
    },
    figures: () => [...(hasLabels ? [accuracy()] : []), ...(hasOriginal ? agreement() : [])],
    answer: (outputs) => ({ text: nameOf(classOf(outputs)) }),
  };
}

/** The F1 of the boxes against the other model's, and mAP where `truths` has those of each test image. */
export function boxMeasure(detector: Detector, nameOf: Naming, truths?: Truth[][]): Measure {
  const precisions = [new MeanAveragePrecision(), new MeanAveragePrecision()];
  const counts = { before: 0, after: 0, shared: 0 };
  return {
    add({ before, after, index }) {
      const [wanted, found] = [before, after].map((outputs, model) => {
        const boxes = detector.decode(outputs, truths ? SCORES.ranked : SCORES.found);
        if (truths) precisions[model].add(boxes, truths[index]);
        return boxes.filter(({ score }) => score > SCORES.found);
      });
      const shared = matchesOf(found, wanted).filter(Boolean).length;
      counts.before += wanted.length;
      counts.after += found.length;
      counts.shared += shared;
      return 2 * shared < wanted.length + found.length;
    },
    figures() {
      const [before, after] = precisions.map(({ value }) => value);
      const detail = `${detector.layout} layout: ${counts.shared} of ${counts.before} boxes found again, and ${counts.after - counts.shared} more`;
      const f1 = (2 * counts.shared) / (counts.before + counts.after);
      return [
        ...(before === undefined ? [] : [{ metric: 'mAP', before, after: after!, chance: 0, detail }]),
        ...(counts.before > 0 ? [{ metric: 'boxAgreement', before: 1, after: f1, chance: 0, detail }] : []),
      ];
    },
    answer(outputs) {
      const boxes = detector.decode(outputs, SCORES.found);
      const names = boxes.map(({ label, score }) => `${nameOf(label)} ${formatPercent(score)}`);
      return { text: names.join(', ') || 'nothing', boxes };
    },
  };
}

/** How an output holds a value for each channel and position. */
export interface MapLayout {
  channels: number;
  isLast?: boolean;
  /** Its one channel holds the number of a class. */
  holdsClasses?: boolean;
}

/** The class at each position. A single map of scores means the second above `threshold`. */
function maskOf(
  values: Float32Array,
  { channels, isLast, holdsClasses }: MapLayout,
  threshold: number,
): Int32Array {
  if (channels === 1)
    return Int32Array.from(values, (value) => (holdsClasses ? value : Number(value > threshold)));
  const mask = new Int32Array(values.length / channels);
  const [byLabel, byPosition] = isLast ? [1, channels] : [mask.length, 1];
  for (let label = 1; label < channels; label++) {
    for (let at = 0; at < mask.length; at++) {
      const first = at * byPosition;
      if (values[first + label * byLabel] > values[first + mask[at] * byLabel]) mask[at] = label;
    }
  }
  return mask;
}

/** The mean IoU with the other model's masks, over the classes that either gives. */
export function maskMeasure(layout: MapLayout, threshold: number): Measure {
  const byClass = new Map<number, { wanted: number; found: number; shared: number }>();
  const countsOf = (label: number): { wanted: number; found: number; shared: number } =>
    byClass.get(label) ?? byClass.set(label, { wanted: 0, found: 0, shared: 0 }).get(label)!;
  return {
    add({ before: [before], after: [after] }) {
      const mask = maskOf(after.values, layout, threshold);
      maskOf(before.values, layout, threshold).forEach((label, at) => {
        countsOf(label).wanted++;
        countsOf(mask[at]).found++;
        if (label === mask[at]) countsOf(label).shared++;
      });
    },
    figures() {
      const counts = [...byClass.values()];
      const given = counts.map(({ wanted }) => wanted).filter((count) => count > 0);
      if (given.length < 2) return [];
      const overlaps = counts.map(({ wanted, found, shared }) => shared / (wanted + found - shared));
      const chance = given[argMax(given)] / sum(given) / given.length;
      return [{ metric: 'maskAgreement', before: 1, after: mean(overlaps), chance }];
    },
  };
}

/** The mean PSNR against the other model's images, whose range in each stands for white. That model's own is 100 dB. */
export function imageMeasure(): Measure {
  const ratios: number[] = [];
  return {
    add({ before: [{ values }], after: [after] }) {
      const span = values.reduce((a, b) => Math.max(a, b)) - values.reduce((a, b) => Math.min(a, b)) || 1;
      ratios.push(
        psnr(
          values.map((value) => value / span),
          after.values.map((value) => value / span),
        ),
      );
    },
    figures: () => [{ metric: 'psnr', before: 100, after: mean(ratios), chance: 0 }],
  };
}

function unit(values: Float32Array): Float32Array {
  const length = Math.sqrt(dot(values, values)) || 1;
  return values.map((value) => value / length);
}

function nearest(vectors: Float32Array[], own: number, count: number): number[] {
  const cosines = vectors.map((other) => dot(vectors[own], other));
  return range(vectors.length)
    .filter((other) => other !== own)
    .sort((a, b) => cosines[b] - cosines[a])
    .slice(0, count);
}

/** The mean cosine with the other model's vectors, and the share of each example's nearest neighbours that stay so. */
export function embeddingMeasure(vectorOf = ([{ values }]: StoredTensor[]): Float32Array => values): Measure {
  const [befores, afters]: Float32Array[][] = [[], []];
  const cosines: number[] = [];
  let total: Float32Array | undefined;
  return {
    add(pair) {
      const [before, after] = [pair.before, pair.after].map((outputs) => unit(vectorOf(outputs)));
      cosines.push(dot(before, after));
      total = total?.map((value, at) => value + before[at]) ?? before;
      if (befores.length === NEIGHBOURS.among) return;
      befores.push(before);
      afters.push(after);
    },
    figures() {
      // What a model gets by giving the mean direction for every input.
      const chance = Math.sqrt(dot(total!, total!)) / cosines.length;
      const cosine = { metric: 'cosine', before: 1, after: mean(cosines), chance };
      const count = Math.min(NEIGHBOURS.each, Math.floor(befores.length / 4));
      if (count === 0) return [cosine];
      const kept = befores.map((_, own) => {
        const wanted = nearest(befores, own, count);
        return nearest(afters, own, count).filter((other) => wanted.includes(other)).length / count;
      });
      return [
        cosine,
        { metric: 'neighbours', before: 1, after: mean(kept), chance: count / (befores.length - 1) },
      ];
    },
  };
}
