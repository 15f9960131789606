/** Compares what a model computes in training with what it computes in ONNX Runtime. */
import { orderedBatches, type Batch } from '../data/batches.js';
import { subset, type Images } from '../data/dataset.js';
import type { Graph } from '../graph/ir.js';
import { withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { range, roundTo } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';

/** Rounding gives about 1e-6, and a fault about 1. */
export const OUTPUT_TOLERANCE = 1e-4;

/** Float16 has three digits, to which a model's inputs and outputs are rounded. */
const HALF_TOLERANCE = 5e-3;

export function toleranceFor({ inputs, halfOutputs }: Graph): number {
  return halfOutputs || inputs.some(({ type }) => type === 'float16') ? HALF_TOLERANCE : OUTPUT_TOLERANCE;
}

/** Exactly this many images, of which some repeat if there are fewer. */
export function batchOf(images: Images, count: number): Batch {
  const indices = range(count).map((index) => index % images.count);
  const [batch] = orderedBatches(subset(images, indices), count);
  return batch;
}

function largest(values: Float32Array): number {
  return values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
}

/** The largest difference in any output, relative to that output's largest value where that is above `unit`. */
export async function outputDifference(
  target: Target,
  graph: Graph,
  model: Runnable,
  feeds: Record<string, StoredTensor>,
  expected: StoredTensor[],
  unit = 1,
): Promise<number> {
  const outputs = await withLoaded(target, [model], ([id]) => target.run(id, feeds));
  const differences = expected.map(({ values }, index) => {
    const actual = outputs[graph.outputs[index]];
    if (actual.length !== values.length) return Infinity;
    return largest(values.map((value, at) => value - actual[at])) / Math.max(unit, largest(values));
  });
  return roundTo(Math.max(...differences), 2);
}
