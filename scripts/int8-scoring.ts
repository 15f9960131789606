/** Quantises and scores a classifier that takes NCHW pixels in 0..1. */
import { readFileSync } from 'node:fs';
import { orderedBatches, type Batch } from '../src/data/batches.js';
import { subset, type Images } from '../src/data/dataset.js';
import { readOnnxFile } from '../src/onnx/file.js';
import type { RangeMethod } from '../src/onnx/quantise-ranges.js';
import { quantiseModel, type QuantisedModel } from '../src/quality/int8.js';
import { withLoaded } from '../src/runtime/rounds.js';
import type { Runnable } from '../src/runtime/runnable.js';
import type { Target } from '../src/runtime/target.js';
import { argMax, lazily, range } from '../src/support/numbers.js';
import { Random } from '../src/support/random.js';
import type { StoredTensor } from '../src/support/safetensors.js';
import { toChannelsFirst } from '../src/train/layout.js';

function feedOf(name: string, { inputs: [images] }: Batch): Record<string, StoredTensor> {
  return { [name]: toChannelsFirst(images) };
}

/** The model of a file, and its quantisation on 512 of the images. */
export async function bothPrecisions(
  path: string,
  train: Images,
  method?: RangeMethod,
): Promise<{ float: Runnable; int8: Runnable } & Omit<QuantisedModel, 'content'>> {
  const [source, name] = [readFileSync(path), readOnnxFile(path).graph.input![0].name!];
  const images = subset(train, new Random('calibration').shuffled(range(train.count)).slice(0, 512));
  const { content, ...facts } = await quantiseModel({
    name: path,
    content: source,
    feeds: () => lazily(orderedBatches(images, 16), (batch) => feedOf(name, batch)),
    method,
  });
  const float: Runnable = {
    name: path,
    source,
    bytes: source.length,
    inputs: [{ name, type: 'float32', shape: [1, ...train.shape] }],
  };
  return { float, int8: { ...float, source: content }, ...facts };
}

export function accuracyOn(target: Target, model: Runnable, images: Images): Promise<number> {
  return withLoaded(target, [model], async ([id]) => {
    let correct = 0;
    for (const batch of orderedBatches(images, 50)) {
      const [scores] = Object.values(await target.run(id, feedOf(model.inputs[0].name, batch)));
      const classes = scores.length / batch.labels.length;
      correct += batch.labels.filter(
        (label, row) => argMax(scores.subarray(row * classes, (row + 1) * classes)) === label,
      ).length;
    }
    return correct / images.count;
  });
}
