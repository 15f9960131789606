/** Which positions and directions of each layer's result the outputs depend on, by a few backward passes. */
import * as tf from '@tensorflow/tfjs';
import { gradientsOf } from '../../backend/gradients.js';
import type { Model } from '../../graph/ir.js';
import { range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Random } from '../../support/random.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { randomDirections } from '../distillation.js';
import { computed, tensorOf } from '../teacher.js';
import { pulled } from '../trainer.js';
import { gram, inverseFactor } from './algebra.js';
import { comparedGraph } from './divergence.js';
import { counts, layersOf, type Layer } from './linear.js';
import { Shelf } from './shelf.js';
import { pause, Walk, type Examples, type Lot } from './walk.js';

/** The share of the weight that is spread evenly, since few examples cannot show all that matters. */
const EVEN = { positions: 0.25, directions: 0.1 };
/** A wider layer gets a weight for each output, and none for their mixtures. */
const MOST_MIXED = 1024;

export interface Importance {
  /** With a mean of 1. A class token gets far more than the other tokens. */
  positions: Float32Array;
  /** Where each example has positions of its own that matter: the same for each row of the examples in turn. */
  rows?: Float32Array;
  /** The mean of g gᵀ over the rows, where g is the gradient by a row of the result; or its diagonal alone. */
  curvature: StoredTensor;
}

class Tally {
  private readonly squares: Float64Array;
  private readonly seen: Float64Array;
  private curvature?: StoredTensor;

  constructor(
    private readonly layer: Layer,
    private readonly byRow?: Float32Array,
  ) {
    [this.squares, this.seen] = [new Float64Array(layer.positions), new Float64Array(layer.positions)];
  }

  add(lot: Lot, gradient: tf.Tensor): void {
    const { layer } = this;
    const { parts, outputs, positions } = layer;
    const counted = range(lot.count * positions).map((row) => Number(counts(layer, lot, row)));
    const [byRow, curvature] = computed(() => {
      const rows = tf.mul(
        tf.reshape(gradient, [counted.length, -1]),
        tf.tensor(counted, [counted.length, 1]),
      );
      const squares = tf.mul(rows, rows);
      const own = parts === 1 && outputs <= MOST_MIXED ? gram(rows) : tf.sum(squares, 0);
      return [tf.sum(squares, 1), this.curvature ? tf.add(tensorOf(this.curvature), own) : own];
    });
    this.curvature = curvature;
    this.byRow?.set(byRow.values, lot.first * positions);
    counted.forEach((isCounted, row) => {
      this.squares[row % positions] += byRow.values[row];
      this.seen[row % positions] += isCounted;
    });
  }

  result(): Importance | undefined {
    const [total, rows] = [this.squares, this.seen].map((each) => each.reduce((a, b) => a + b));
    if (!(total > 0 && total < Infinity)) return undefined;
    const positions = Float32Array.from(this.squares, (squares, at) =>
      this.seen[at] ? EVEN.positions + ((1 - EVEN.positions) * squares * rows) / (this.seen[at] * total) : 1,
    );
    const { shape, values } = this.curvature!;
    const curvature = { shape, values: values.map((value) => value / rows) };
    if (!this.byRow) return { positions, curvature };
    const each = this.byRow.map(
      (squares) => EVEN.positions + ((1 - EVEN.positions) * squares * rows) / total,
    );
    return { positions, rows: each, curvature };
  }
}

/** By the result of a layer. One that no gradient reaches is left out. */
export async function importanceOf(
  model: Model,
  examples: Examples,
  random: Random,
  { isByRow, onProgress }: { isByRow: boolean; onProgress: OnProgress },
): Promise<Map<string, Importance>> {
  const compared = comparedGraph(model.graph, examples.task);
  const layers = layersOf(model.graph);
  const results = layers.map(({ node }) => node.outputs[0]);
  const tallies = layers.map(
    (layer) =>
      new Tally(layer, isByRow ? new Float32Array(examples.images.count * layer.positions) : undefined),
  );
  const shelf = new Shelf();
  // As outputs, the results are not fused with their activations.
  const graph = { ...compared, outputs: [...compared.outputs, ...results] };
  const walk = new Walk({ ...model, graph }, examples, shelf);
  try {
    for (const lot of walk.lots) {
      await pause();
      const [done, total] = [lot.first + lot.count, examples.images.count];
      tf.tidy(() => {
        const [values, sources] = [walk.start(lot), [] as tf.Tensor[]];
        const { grads } = gradientsOf(() => {
          lot.run.advance(values, 0, walk.nodes.length);
          sources.push(...results.map((name) => values.get(name)!));
          const outputs = lot.run.results(values, compared.outputs);
          const directions = randomDirections(outputs, compared, random, lot.padding);
          return pulled(outputs, directions);
        }, sources);
        grads.forEach((gradient, at) => {
          if (!gradient) return;
          const own = new Map([[results[at], gradient]]);
          tf.tidy(() => tallies[at].add(lot, lot.run.read(own, results[at], layers[at].order)));
        });
      });
      if (isByRow) onProgress({ type: 'progress', stage: 'Finding the objects', done, total });
    }
  } finally {
    walk.dispose();
    shelf.close();
  }
  return new Map(
    tallies.flatMap((tally, at) => {
      const importance = tally.result();
      return importance ? [[results[at], importance]] : [];
    }),
  );
}

/** A part's matrix in units where the plain square of a change in the result is its harm to the outputs. */
export function weighted(matrix: tf.Tensor, part: number, importance?: Importance): tf.Tensor {
  if (!importance) return tf.clone(matrix);
  const [{ shape, values }, outputs] = [importance.curvature, matrix.shape[1]!];
  const diagonal = shape.length === 1 ? values : values.filter((_, at) => at % (outputs + 1) === 0);
  const even = (EVEN.directions * diagonal.reduce((a, b) => a + b)) / diagonal.length;
  return tf.tidy(() => {
    const own = diagonal.subarray(part * outputs, (part + 1) * outputs);
    if (shape.length === 1) return tf.mul(matrix, tf.tensor(own.map((value) => Math.sqrt(value + even))));
    const curvature = tensorOf({
      shape,
      values: values.map((value, at) => value + (at % (outputs + 1) ? 0 : even)),
    });
    // G Mᵀ is the Cholesky factor of G.
    return tf.matMul(matrix, tf.matMul(curvature, inverseFactor(curvature), false, true));
  });
}
