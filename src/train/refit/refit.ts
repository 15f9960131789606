/**
 * Cuts a trained model, and solves for what is left of each layer by least squares. It goes from the input to the
 * output and aims at the original's values, so each layer also repairs the errors before it.
 */
import * as tf from '@tensorflow/tfjs';
import { channelsOf, type Masks } from '../../graph/channels.js';
import { derive } from '../../graph/derive.js';
import type { Model, Weights } from '../../graph/ir.js';
import { range, sum } from '../../support/numbers.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { computed, tensorOf } from '../teacher.js';
import { aimsOf, type Aim } from './aims.js';
import { solve, sumOfSquares } from './algebra.js';
import type { Calibration, Effort } from './calibration.js';
import {
  addToMatrix,
  counts,
  layersOf,
  matrixOf,
  ownWeights,
  rowsOf,
  sourcesOf,
  type Layer,
} from './linear.js';
import { drawRows, Moments, ridgeOf, uncentred, type Drawn, type Rows } from './moments.js';
import { Shelf } from './shelf.js';
import { pause, Walk } from './walk.js';

const EFFORT: Effort = { perColumn: 8, examples: [256, 1024] };
/** One example in so many is kept out of a layer's fit, and chooses its ridge. */
const JUDGING = 8;
/** The ridge pulls towards the original's weights. */
const RIDGES = [0.0005, 0.005, 0.05, 0.5, 5];
/** A ridge that gains less than this share of the error is no reason to try the next. */
const LEAST_GAIN = 0.01;

/** The original's weights, where a layer that is left with nothing to read gives the mean of what it gave. */
async function withMeans(
  whole: Model,
  masks: Masks,
  calibration: Calibration,
  shelf: Shelf,
): Promise<Weights> {
  const channels = channelsOf(whole.graph);
  const widths = masks.map(({ length }) => length);
  const idle = layersOf(whole.graph).filter(
    ({ node, bias }) => bias && channels.shapeAt(node.inputs[1], widths)[1] === 0,
  );
  if (idle.length === 0) return whole.weights;
  const outputs = idle.map(({ node }) => node.outputs[0]);
  const weights = new Map(whole.weights);
  const walk = new Walk({ ...whole, graph: { ...whole.graph, outputs } }, calibration.probes, shelf);
  try {
    for (const [at, layer] of idle.entries()) {
      await walk.advance(walk.placeOf(outputs[at]) + 1);
      const sums = new Float64Array(layer.parts * layer.outputs);
      let seen = 0;
      for (const lot of walk.lots) {
        const { values } = walk.read(lot, outputs[at], layer.order);
        for (let row = 0; row < lot.count * layer.positions; row++) {
          if (!counts(layer, lot, row)) continue;
          for (let channel = 0; channel < sums.length; channel++)
            sums[channel] += values[row * sums.length + channel];
          seen++;
        }
      }
      weights.set(
        layer.bias!,
        Float32Array.from(sums, (total) => total / (seen || 1)),
      );
      walk.release(outputs[at]);
    }
    return weights;
  } finally {
    walk.dispose();
  }
}

/** The least squares of one part of a layer. It solves for the change of the matrix, from what is still unexplained. */
class Fit {
  private readonly moments: Moments;
  private readonly judging: Required<Rows>[] = [];
  private readonly matrix: tf.Tensor;

  constructor(
    private readonly layer: Layer,
    matrix: StoredTensor,
  ) {
    [this.moments, this.matrix] = [new Moments(layer), tensorOf(matrix)];
  }

  add({ x, y: wanted, scales }: Required<Rows>, isJudging: boolean): void {
    if (scales.length === 0) return;
    const [y] = computed(() => [tf.sub(tensorOf(wanted), tf.matMul(tensorOf(x), this.matrix))]);
    if (isJudging) this.judging.push({ x, y, scales });
    else this.moments.add({ x, y, scales });
  }

  private errorAfter(change: Float32Array): number {
    return tf.tidy(() => {
      const matrix = tf.tensor(change, this.matrix.shape);
      const scales = this.judging.flatMap((rows) => rows.scales);
      const [x, y] = (['x', 'y'] as const).map((key) =>
        tf.concat(this.judging.map((rows) => tensorOf(rows[key]))),
      );
      return sumOfSquares(tf.mul(tf.sub(y, tf.matMul(x, matrix)), tf.tensor(scales, [scales.length, 1])));
    });
  }

  /** The change at the best ridge. Undefined where none does the judging rows any good. */
  solve(): Float32Array | undefined {
    const { layer, moments } = this;
    const [h, b] = moments.totals();
    if (!h) return undefined;
    const ridge = ridgeOf(layer, h);
    const changeAt = (step: number): Float32Array => {
      const damping = ridge.map((value) => RIDGES[step] * value);
      return uncentred(layer, moments.centre!, computed(() => [solve(h, damping, b)])[0].values);
    };
    const start = moments.count > 4 * layer.columns ? 1 : 2;
    let change = changeAt(start);
    if (this.judging.length === 0) return change.every(Number.isFinite) ? change : undefined;
    let [error, best] = [this.errorAfter(change), start];
    for (const way of [1, -1]) {
      for (let step = start + way; step in RIDGES && (best - start) * way >= 0; step += way) {
        const tried = changeAt(step);
        const [before, own] = [error, this.errorAfter(tried)];
        if (own < error) [change, error, best] = [tried, own, step];
        if (own > (1 - LEAST_GAIN) * before) break;
      }
    }
    return error < this.errorAfter(new Float32Array(change.length)) ? change : undefined;
  }

  dispose(): void {
    this.moments.dispose();
    this.matrix.dispose();
  }
}

/** What a part of the layer should give in these rows. */
function wantedIn(
  { layer, channels }: Aim,
  { target, skip }: { target: StoredTensor; skip?: StoredTensor },
  part: number,
  rows: number[],
): StoredTensor {
  const [{ outputs }, width] = [layer, target.shape.at(-1)!];
  const values = new Float32Array(rows.length * outputs);
  rows.forEach((row, at) => {
    for (let output = 0, channel = part * outputs; output < outputs; output++, channel++)
      values[at * outputs + output] =
        target.values[row * width + channels[channel]] -
        (skip ? skip.values[row * channels.length + channel] : 0);
  });
  return { shape: [rows.length, outputs], values };
}

/** The layer's new weights. Both walks have come far enough for it. */
async function fitted(aim: Aim, [original, own]: Walk[], drawn: Drawn[], all: Weights): Promise<Weights> {
  const { layer } = aim;
  const [{ node, order, parts, positions }, weights] = [layer, ownWeights(layer, all)];
  const sources = sourcesOf(own.graph, layer);
  // A bias that other layers share is no column, and stays as it is.
  const shared = layer.bias ? undefined : all.get(node.inputs[2]);
  const fits = range(parts).map((part) => new Fit(layer, matrixOf(layer, part, weights)));
  try {
    for (const [at, lot] of own.lots.entries()) {
      await pause();
      const input = { x: own.read(lot, node.inputs[0], order).values, count: lot.count };
      const values = {
        target: original.read(original.lots[at], aim.target, order),
        skip: aim.skip ? own.read(lot, aim.skip, order) : undefined,
      };
      for (const isJudging of [false, true]) {
        const isOwn = (_: number, slot: number): boolean =>
          ((lot.first + Math.floor(drawn[at].rows[slot] / positions)) % JUDGING === JUDGING - 1) ===
          isJudging;
        const [rows, scales] = [drawn[at].rows.filter(isOwn), drawn[at].scales.filter(isOwn)];
        fits.forEach((fit, part) => {
          const y = wantedIn(aim, values, part, rows);
          if (shared)
            y.values.forEach(
              (value, i) => (y.values[i] = value - shared[part * layer.outputs + (i % layer.outputs)]),
            );
          fit.add({ x: rowsOf(layer, sources, input, part, rows), y, scales }, isJudging);
        });
      }
    }
    for (const [part, fit] of fits.entries()) {
      await pause();
      const change = fit.solve();
      if (change) addToMatrix(layer, part, weights, change);
    }
    return weights;
  } finally {
    for (const fit of fits) fit.dispose();
  }
}

/** The member of `whole` that keeps these gates, as near to it as least squares can bring it. */
export async function refit(whole: Model, masks: Masks, calibration: Calibration): Promise<Model> {
  const [shelf, walks] = [new Shelf(), [] as Walk[]];
  try {
    const member = derive(whole.graph, await withMeans(whole, masks, calibration, shelf), {}, masks);
    const aims = aimsOf(whole.graph, member.graph, masks);
    if (aims.length === 0) return member;
    const importance = await calibration.importanceIn(whole);
    const examples = calibration.sampleFor(member.graph, EFFORT);
    const outputs = [...new Set(aims.map(({ target }) => target))];
    walks.push(new Walk({ ...whole, graph: { ...whole.graph, outputs } }, examples, shelf));
    walks.push(new Walk(member, examples, shelf));
    const [original, own] = walks;
    const work = aims.map(({ layer }) => layer.columns * (layer.columns + layer.outputs));
    const report = (done: number): void =>
      calibration.options.onProgress({
        type: 'progress',
        stage: 'Refitting',
        done: sum(work.slice(0, done)),
        total: sum(work),
      });
    for (const [done, aim] of aims.entries()) {
      report(done);
      const { layer, target, source } = aim;
      await own.advance(own.placeOf(layer.node.outputs[0]));
      await original.advance(original.placeOf(target) + 1);
      const drawn = drawRows(
        layer,
        own.lots,
        importance.get(source),
        calibration.rowsFor(layer, EFFORT),
        calibration.random('refit', source),
      );
      const weights = await fitted(aim, walks, drawn, member.weights);
      for (const [name, values] of weights) member.weights.set(name, values);
      own.setWeights(weights);
      if (!aims.slice(done + 1).some((later) => later.target === target)) original.release(target);
    }
    report(aims.length);
    return member;
  } finally {
    for (const walk of walks) walk.dispose();
    shelf.close();
  }
}
