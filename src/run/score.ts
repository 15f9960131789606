/** Scores exported models side by side in ONNX Runtime. */
import type { Batch } from '../data/batches.js';
import { subset, type Images } from '../data/dataset.js';
import { outputWithoutPadding, paddingOf } from '../data/padding.js';
import { fixedBatch, type Network, type Shape } from '../graph/ir.js';
import { batchOf } from '../quality/check.js';
import { withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { lazily, range } from '../support/numbers.js';
import { Difference, tallyOf, type OutputError, type Quality } from '../train/evaluate.js';
import { feedsOf } from '../train/task.js';
import type { RunContext } from './training.js';

/** Calibration holds every inner value of a batch at once. */
const BATCH_SIZE = 8;

export function batchSizeFor(graph: Network): number {
  return fixedBatch(graph) ?? BATCH_SIZE;
}

/** Every image once. A model of a fixed batch size gets its last batch filled up, beyond `own`. */
export function batchesFor(graph: Network, images: Images): Generator<{ batch: Batch; own: Batch }> {
  const size = batchSizeFor(graph);
  return lazily(range(Math.ceil(images.count / size)), (step) => {
    const count = Math.min(size, images.count - step * size);
    const indices = range(count).map((index) => step * size + index);
    const own = batchOf(subset(images, indices), count);
    return { batch: count < (fixedBatch(graph) ?? 0) ? batchOf(subset(images, indices), size) : own, own };
  });
}

/** A model whose inputs and outputs may have other names than the graph's, in the same order. */
export type Rival = Runnable & { names?: { inputs: string[]; outputs: string[] } };

export interface Scoring {
  images: Images;
  stage: string;
  /** The shape of an output, at any batch size. With it, the differences leave padding out. */
  shapeOf?: (name: string) => Shape;
  /** Sees each batch with the outputs of every model. */
  follow?: (batch: Batch, outputs: Float32Array[][]) => void;
}

/** The quality of each of `models`, and how far the outputs of the first lie from those of each other. */
export function score(
  { task, onProgress }: Pick<RunContext, 'task' | 'onProgress'>,
  target: Target,
  graph: Network,
  models: Rival[],
  { images, stage, shapeOf, follow }: Scoring,
): Promise<{ accuracies: (number | null)[]; qualities: Quality[]; errors: OutputError[][] }> {
  return withLoaded(target, models, async (ids) => {
    const differences = ids.slice(1).map(() => graph.outputs.map((name) => new Difference(name)));
    const tallies = ids.map(() => tallyOf(graph, { ...task, standard: undefined }));
    let done = 0;
    for (const { batch, own } of batchesFor(graph, images)) {
      const count = own.labels.length;
      const feed = feedsOf(graph, task, batch);
      const outputsOf = async (model: number): Promise<Float32Array[]> => {
        const { names } = models[ids.indexOf(model)];
        const named = graph.inputs.map(
          ({ name }, slot) => [names?.inputs[slot] ?? name, feed[name]] as const,
        );
        const outputs = await target.run(model, Object.fromEntries(named));
        const share = (values: Float32Array): number => (values.length * count) / batch.labels.length;
        return (names?.outputs ?? graph.outputs).map((name) =>
          outputs[name].subarray(0, share(outputs[name])),
        );
      };
      const all: Float32Array[][] = [];
      for (const id of ids) all.push(await outputsOf(id));
      follow?.(own, all);
      const padding = shapeOf && paddingOf(own);
      const counted = (values: Float32Array, slot: number): Float32Array => {
        const name = graph.outputs[slot];
        return padding
          ? outputWithoutPadding(name, { shape: shapeOf(name).with(0, count), values }, padding)
          : values;
      };
      const [outputs, ...others] = all.map((each) => each.map(counted));
      for (const [index, other] of others.entries())
        other.forEach((values, slot) => differences[index][slot].add(outputs[slot], values));
      for (const [index, [values]] of all.entries()) tallies[index].add({ values }, own);
      onProgress({ type: 'progress', stage, done: (done += count), total: images.count });
    }
    const qualities = tallies.map((tally) => tally.result());
    return {
      accuracies: qualities.map(({ accuracy }) => accuracy),
      qualities,
      errors: differences.map((each) => each.map(({ error }) => error)),
    };
  });
}
