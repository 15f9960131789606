/** Finds in which order the gates of each group should go, and what each width costs the outputs. */
import * as tf from '@tensorflow/tfjs';
import { channelsOf } from '../../graph/channels.js';
import type { Model, Network, Weights } from '../../graph/ir.js';
import { closableGroups } from '../../graph/survivors.js';
import { along, clamp, product, range, sum } from '../../support/numbers.js';
import { computed, tensorOf } from '../teacher.js';
import { blockAt, gram, inverseFactor, rowsAt, solve } from './algebra.js';
import type { Calibration, Effort } from './calibration.js';
import { comparedGraph, divergence } from './divergence.js';
import { weighted, type Importance } from './importance.js';
import { addToMatrix, layersOf, matrixOf, ownWeights, rowsOf, sourcesOf, type Layer } from './linear.js';
import { drawRows, Moments, ridgeOf, uncentred } from './moments.js';
import { Shelf, type Shelved } from './shelf.js';
import { removalOrder, type Reader } from './surgeon.js';
import { pause, Walk } from './walk.js';

const EFFORT: Effort = { perColumn: 4, examples: [128, 512] };
const RIDGE = 0.01;
/** The shares of a group that are left when a cut is tried. A branch that can go is tried without any. */
const TRIED = { half: 1 / 2, least: 1 / 8 };

export interface Worth {
  /** By group: its gates, from the one to keep longest. */
  ranks: number[][];
  /** By group and width: the divergence of the outputs if that group alone is cut, and its readers make up for it. */
  errors: number[][];
}

/** One part of a layer that reads gates, with its Gram matrix. */
interface Problem {
  layer: Layer;
  part: number;
  /** Of each column, or -1. */
  gates: number[];
  gram: Shelved;
  centre: Float32Array;
  ridge: Float64Array;
}

async function problemsOf(model: Model, calibration: Calibration, shelf: Shelf): Promise<Problem[]> {
  const { graph } = model;
  const { maskedWeights } = channelsOf(graph);
  const layers = layersOf(graph).filter(({ node }) => maskedWeights.has(node.inputs[1]));
  const importance = await calibration.importanceIn(model);
  const walk = new Walk(model, calibration.sampleFor(graph, EFFORT), shelf);
  const problems: Problem[] = [];
  const report = (done: number): void =>
    calibration.options.onProgress({
      type: 'progress',
      stage: 'Watching the layers',
      done,
      total: layers.length,
    });
  try {
    for (const [done, layer] of layers.entries()) {
      report(done);
      const { node, parts, channels, taps, columns } = layer;
      await walk.advance(walk.placeOf(node.outputs[0]));
      const important = importance.get(node.outputs[0]);
      const random = calibration.random('survey', node.outputs[0]);
      const drawn = drawRows(layer, walk.lots, important, calibration.rowsFor(layer, EFFORT), random);
      const [sources, moments] = [sourcesOf(graph, layer), range(parts).map(() => new Moments(layer))];
      try {
        for (const [at, lot] of walk.lots.entries()) {
          await pause();
          const input = { x: walk.read(lot, node.inputs[0], layer.order).values, count: lot.count };
          const { rows, scales } = drawn[at];
          moments.forEach((each, part) => each.add({ x: rowsOf(layer, sources, input, part, rows), scales }));
        }
        const own = maskedWeights.get(node.inputs[1])!;
        const gates = range(columns).map((column) =>
          column < channels * taps ? own[column % channels] : -1,
        );
        moments.forEach((each, part) => {
          const [h] = each.totals();
          if (!h) return;
          const gram = shelf.put({ shape: h.shape, values: h.dataSync<'float32'>() });
          const ridge = ridgeOf(layer, h).map((value) => RIDGE * value);
          problems.push({ layer, part, gates, gram, centre: each.centre!, ridge });
        });
      } finally {
        for (const each of moments) each.dispose();
      }
    }
    report(layers.length);
    return problems;
  } finally {
    walk.dispose();
  }
}

function readerOf(
  { layer, part, gates, gram: h, ridge }: Problem,
  isOwn: (gate: number) => boolean,
  weights: Weights,
  importance?: Importance,
): Reader {
  const columns = range(gates.length)
    .filter((column) => isOwn(gates[column]))
    .sort((a, b) => gates[a] - gates[b] || a - b);
  return tf.tidy(() => ({
    inverse: blockAt(gram(inverseFactor(tensorOf(h.take()), ridge)), columns, columns),
    matrix: weighted(rowsAt(tensorOf(matrixOf(layer, part, weights)), columns), part, importance),
  }));
}

/** Changes a part's matrix, in place, so that its other columns do the work of those that are `gone`. */
function compensate(
  { layer, part, gates, gram: h, centre, ridge }: Problem,
  gone: Set<number>,
  weights: Weights,
): void {
  const [removed, kept] = [true, false].map((isGone) =>
    range(gates.length).filter((column) => gone.has(gates[column]) === isGone),
  );
  if (kept.length === 0) return;
  const [matrix, { outputs }] = [matrixOf(layer, part, weights), layer];
  const [{ values }] = computed(() => {
    const all = tensorOf(h.take());
    const lost = tf.matMul(blockAt(all, kept, removed), rowsAt(tensorOf(matrix), removed));
    const damping = Float64Array.from(kept, (column) => ridge[column]);
    return [solve(blockAt(all, kept, kept), damping, lost)];
  });
  const change = matrix.values.map((value) => -value);
  kept.forEach((column, at) =>
    change.set(values.subarray(at * outputs, (at + 1) * outputs), column * outputs),
  );
  addToMatrix(layer, part, weights, uncentred(layer, centre, change));
}

/** The weights that read any of these gates, with zeros there, and made up for where a layer can be fitted. */
function weightsWithout({ graph, weights }: Model, problems: Problem[], gone: Set<number>): Weights {
  const changed: Weights = new Map(problems.flatMap(({ layer }) => [...ownWeights(layer, weights)]));
  for (const problem of problems) compensate(problem, gone, changed);
  for (const [name, gates] of channelsOf(graph).maskedWeights) {
    if (!gates.some((gate) => gone.has(gate))) continue;
    const [values, run] = [
      changed.get(name) ?? weights.get(name)!.slice(),
      product(graph.weights[name].slice(2)),
    ];
    const isGone = Uint8Array.from(gates, (gate) => Number(gone.has(gate)));
    for (let at = 0; at < values.length; at += run)
      if (isGone[(at / run) % gates.length]) values.fill(0, at, at + run);
    changed.set(name, values);
  }
  return changed;
}

/** For a group that no fitted layer reads: by the squares of the weights that read each gate. */
function orderByWeights(
  { graph, weights }: Model,
  offset: number,
  size: number,
): { order: number[]; losses: number[] } {
  const squares = new Float64Array(size);
  for (const [name, gates] of channelsOf(graph).maskedWeights) {
    const run = product(graph.weights[name].slice(2));
    weights.get(name)!.forEach((value, at) => {
      const gate = gates[Math.floor(at / run) % gates.length] - offset;
      if (gate >= 0 && gate < size) squares[gate] += value ** 2;
    });
  }
  const order = range(size).sort((a, b) => squares[a] - squares[b]);
  return { order, losses: order.map((gate) => squares[gate]) };
}

/**
 * The layers' own errors say how harm grows as a group narrows, but not how much of it reaches the outputs. So their
 * curve is bent through the divergences that were `measured` at a few widths.
 */
function curveThrough(losses: number[], measured: [width: number, error: number][]): number[] {
  const size = losses.length;
  // Dead channels cost nothing, and yet a logarithm needs them to.
  const least = 1e-9 * sum(losses) || 1;
  const local = [0];
  for (const loss of losses) local.unshift(local[0] + loss + least);
  const points = measured.map(([width, error]): [number, number] => [
    Math.log(local[width]),
    Math.log(clamp(error, 1e-12, 1e6) / local[width]),
  ]);
  const errors = range(size + 1).fill(0);
  for (let width = size - 1; width >= 0; width--) {
    const ratio = along(points, Math.log(local[width]));
    errors[width] = Math.max(errors[width + 1], local[width] * Math.exp(ratio));
  }
  return errors;
}

/** The place of the first node that feels a cut of these gates. */
function firstReader(graph: Network, { nodes }: Walk, isOwn: (gate: number) => boolean): number {
  const { maskedWeights, maskedNorms } = channelsOf(graph);
  const place = nodes.findIndex(({ inputs, outputs }) =>
    (maskedWeights.get(inputs[1]) ?? maskedNorms.get(outputs[0]))?.some(isOwn),
  );
  return place < 0 ? nodes.length : place;
}

export async function survey(model: Model, calibration: Calibration): Promise<Worth> {
  const { graph, weights } = model;
  const [{ groups, maskedNorms }, { isClassifier, onProgress }] = [channelsOf(graph), calibration.options];
  const worth: Worth = { ranks: [], errors: [] };
  const shelf = new Shelf();
  let walk: Walk | undefined;
  try {
    const all = await problemsOf(model, calibration, shelf);
    const importance = await calibration.importanceIn(model);
    const compared = comparedGraph(graph, calibration.task);
    const probes = (walk = new Walk({ graph: compared, weights }, calibration.probes, shelf));
    const originals = await probes.outputs();
    const closable = closableGroups(
      graph,
      groups.map(() => ({})),
    );
    const turns = groups.map(({ offset, size }, group) => {
      const isOwn = (gate: number): boolean => gate >= offset && gate < offset + size;
      return { group, offset, size, isOwn, start: firstReader(graph, probes, isOwn) };
    });
    const report = (done: number): void =>
      onProgress({ type: 'progress', stage: 'Trying cuts', done, total: groups.length });
    for (const [done, { group, offset, size, isOwn, start }] of turns
      .sort((a, b) => a.start - b.start)
      .entries()) {
      report(done);
      const problems = all.filter(({ gates }) => gates.some(isOwn));
      const readers = problems.map((each) =>
        readerOf(each, isOwn, weights, importance.get(each.layer.node.outputs[0])),
      );
      const { order, losses } =
        readers.length > 0 ? await removalOrder(readers, size) : orderByWeights(model, offset, size);
      await probes.advance(start);
      const least = closable[group] ? 0 : Math.ceil(TRIED.least * size);
      const measured: [number, number][] = [];
      for (const width of new Set(
        [Math.floor(TRIED.half * size), least].map((each) => Math.min(each, size - 1)),
      )) {
        const gone = new Set(order.slice(0, size - width).map((gate) => offset + gate));
        const masks = new Map(
          [...maskedNorms]
            .filter(([, gates]) => gates.some(isOwn))
            .map(([name, gates]) => [name, Float32Array.from(gates, (gate) => Number(!gone.has(gate)))]),
        );
        const outputs = await probes.outputs(weightsWithout(model, problems, gone), masks);
        measured.push([width, divergence(compared, probes.lots, [outputs, originals], isClassifier)]);
      }
      [worth.ranks[group], worth.errors[group]] = [order.toReversed(), curveThrough(losses, measured)];
    }
    report(groups.length);
    return worth;
  } finally {
    walk?.dispose();
    shelf.close();
  }
}
