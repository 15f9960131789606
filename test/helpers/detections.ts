import { InferenceSession, Tensor } from 'onnxruntime-node';
import { orderedBatches } from '../../src/data/batches.js';
import { loadDataset } from '../../src/data/load.js';
import { argMax } from '../../src/support/numbers.js';
import { toChannelsFirst } from '../../src/train/layout.js';

/** The share of the test images in which two detectors of 3 classes and 16 anchors both find an object of one class. */
export async function shareFoundAlike(one: string, other: string, data: string) {
  const { test: images } = await loadDataset(data, { unlabelled: true });
  const sessions = await Promise.all([one, other].map((path) => InferenceSession.create(path)));
  let found = 0;
  for (const batch of orderedBatches(images, 1)) {
    const { shape, values } = toChannelsFirst(batch.inputs[0]);
    const classes = [];
    for (const session of sessions) {
      const outputs = await session.run({ [session.inputNames[0]]: new Tensor(values, shape) });
      const scores = outputs[session.outputNames.at(-1)].data.slice(-3 * 16);
      classes.push(Math.max(...scores) > 0.5 ? Math.floor(argMax(scores) / 16) : NaN);
    }
    found += Number(classes[0] === classes[1]);
  }
  return found / images.count;
}
