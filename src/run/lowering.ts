/** Feeds a float32 model its training examples, and makes it int8 wherever that pays, for a run and for an export alike. */
import type { Batch } from '../data/batches.js';
import { subset } from '../data/dataset.js';
import { paddingOf } from '../data/padding.js';
import { exclusionOf } from '../onnx/exclusion.js';
import { calibrate, layersOf, type FloatModel } from '../quality/int8.js';
import { clockOf, type Timed } from '../quality/precision-clock.js';
import { choosePrecisions, type Choosing, type Chosen } from '../quality/precision.js';
import { lazily, range } from '../support/numbers.js';
import { feedsOf } from '../train/task.js';
import { drawn, withJudge, type Judging } from './held-out.js';
import { batchesFor, batchSizeFor } from './score.js';

export interface Int8Request extends Judging, Pick<Choosing, 'fits'> {
  /** The targets on which int8 must be the faster. */
  timed: Timed[];
  exclude?: string[];
  /** Hears of each pattern that names nothing. */
  onMistake: (message: string) => void;
}

const CALIBRATION_IMAGES = 512;

/** A seeded draw from the training examples. */
export function calibrationOf({
  graph,
  task,
  data,
  seed,
}: Pick<Judging, 'graph' | 'task' | 'data' | 'seed'>): Pick<FloatModel, 'feeds' | 'paddingOf'> & {
  count: number;
} {
  const images = subset(drawn(data.train, seed), range(Math.min(CALIBRATION_IMAGES, data.train.count)));
  const batches = new WeakMap<object, Batch>();
  return {
    count: images.count,
    feeds: () =>
      lazily(batchesFor(graph, images), ({ batch }) => {
        const feed = feedsOf(graph, task, batch);
        batches.set(feed, batch);
        return feed;
      }),
    paddingOf: (feed) => paddingOf(batches.get(feed)!),
  };
}

export async function toInt8(request: Int8Request): Promise<Chosen & { calibrationImages: number }> {
  const { graph: ends, float, timed, fits, onProgress } = request;
  const model = { name: float.name, content: float.source, ...calibrationOf(request) };
  const graph = layersOf(model);
  const exclusion = exclusionOf(
    graph.nodes,
    request.exclude,
    (node) => graph.layers.get(node)?.spelling ?? [node],
  );
  exclusion.mistakes.forEach(request.onMistake);
  const calibrated = await calibrate(model, graph, exclusion.nodes, onProgress);
  const clock = timed.length > 0 ? clockOf(graph, timed, onProgress) : undefined;
  const chosen = await withJudge(request, (judge) =>
    choosePrecisions({
      graph,
      calibrated,
      excluded: exclusion.nodes,
      judge,
      clock,
      fits,
      onProgress,
    }),
  );
  return { ...chosen, calibrationImages: Math.min(model.count, calibrated.batches * batchSizeFor(ends)) };
}
