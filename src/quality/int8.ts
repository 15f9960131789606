/** Calibrates any float model in ONNX Runtime, and then writes it with any choice of its layers in int8. */
import type { Padding } from '../data/padding.js';
import { parseOnnx, rewritten, statedTypes } from '../onnx/file.js';
import { labelOf } from '../onnx/nodes.js';
import type { Onnx } from '../onnx/proto.js';
import { FoldedGraph } from '../onnx/quantise-fold.js';
import { checkOpset, isQuantised, QuantisationPlan, usualModes, type Modes } from '../onnx/quantise-plan.js';
import { RANGE_METHODS, type Channels, type RangeMethod, type Statistics } from '../onnx/quantise-ranges.js';
import { quantised } from '../onnx/quantise.js';
import { causeIn } from '../runtime/host.js';
import type { Observer, Watched } from '../runtime/observer.js';
import { Refusal, RemoteObject } from '../runtime/process.js';
import { InputError } from '../support/errors.js';
import { argMax } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import type { StoredTensor } from '../support/safetensors.js';

export interface FloatModel {
  /** For messages. */
  name: string;
  /** With its weights inside it, and of opset 13 or later. */
  content: Uint8Array;
  /** Calibration batches as the model takes them, and never test images. It is called once for each pass. */
  feeds: () => Iterable<Record<string, StoredTensor>>;
  /** Of one of those batches. Padding counts in no range. */
  paddingOf?: (feed: Record<string, StoredTensor>) => Padding | undefined;
  /** By default, the one whose outputs lie closest to the float model's on those batches. */
  method?: RangeMethod;
}

export interface QuantisedModel {
  content: Uint8Array;
  method: RangeMethod;
  /** The number of nodes that run in int8. */
  quantised: number;
  /** The op and the name of each node that still computes in float32. */
  leftFloat: string[];
}

export interface Calibrated {
  /** How many of the batches were needed. */
  batches: number;
  /** By the name of a layer's input. */
  channels: Map<string, Channels>;
  write(modes: Modes): QuantisedModel;
}

/** For one batch, on one thread of a small device. */
const TIMEOUT_MS = 600_000;
const STAGE = 'Calibrating for int8';
/** A large model has shown its ranges once it has computed this many numbers, in this many batches. */
const ENOUGH = { numbers: 5e8, batches: 8 };

/** The layers of a model that can be made int8. Any other model is refused. */
export function layersOf({ name, content }: Pick<FloatModel, 'name' | 'content'>): FoldedGraph {
  const file = parseOnnx(name, content);
  if (isQuantised(file))
    throw new InputError(`${name} is quantised already. Start from its float32 original.`);
  if (file.externalData)
    throw new InputError(`${name} keeps its weights in other files. Export it as one file first.`);
  checkOpset(file);
  const graph = new FoldedGraph(file);
  if (new QuantisationPlan(graph, usualModes(graph)).size > 0) return graph;
  throw new InputError(
    `${name} has no Conv, Gemm or MatMul with stored float32 weights, so nothing in it can run in int8. ` +
      'Keep it in its own precision.',
  );
}

export async function withObserver<T>(
  name: string,
  use: (observer: RemoteObject<Observer>) => Promise<T>,
): Promise<T> {
  const observer = new RemoteObject<Observer>('observer', 'calibrating', { timeoutMs: TIMEOUT_MS });
  try {
    return await use(observer);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    throw new InputError(`ONNX Runtime cannot run ${name} on the calibration images: ${causeIn(error)}.`);
  } finally {
    await observer.stop();
  }
}

/** Has the observer record the inner values that any part of `widest` needs, and returns the batches that it took. */
async function observe(
  observer: RemoteObject<Observer>,
  { name, feeds, paddingOf }: FloatModel,
  widest: QuantisationPlan,
  report: (done: number, total: number) => void,
): Promise<number> {
  const { file, layers } = widest.graph;
  let [done, count, numbers] = [0, 0, 0];
  for (const batches = feeds()[Symbol.iterator](); !batches.next().done;) count++;
  if (count === 0)
    throw new InputError(`There are no images to calibrate ${name} on. Name some with --data.`);
  const watched: Watched = { ranges: new Set(widest.observed), channels: new Map() };
  for (const node of layers.keys()) {
    const [x] = node.input!;
    if (widest.isInt8(node)) watched.channels.set(x, widest.graph.isMultiplied(x) ? -1 : 1);
  }
  // The file's own nodes compute these too, since a folded layer takes the name of its last result.
  const output = [...new Set([...watched.ranges, ...watched.channels.keys()])].map((value) => ({
    name: value,
  }));
  await observer.call('open', [rewritten(file, { output, valueInfo: statedTypes(file) })]);
  for (const feed of feeds()) {
    const seen = await observer.call('observe', feed, watched, paddingOf?.(feed));
    if (typeof seen === 'string') {
      throw new InputError(
        `The value "${seen}" of ${name} is infinite or not a number on the calibration images, so it has no ` +
          "int8 range. Check the model's weights and preprocessing.",
      );
    }
    numbers += seen;
    count = Math.min(count, Math.max(ENOUGH.batches, Math.ceil((++done * ENOUGH.numbers) / numbers)));
    report(done, Math.max(done, count));
    if (done >= count) return done;
  }
  throw new Error('The calibration batches must be the same each time that they are asked for.');
}

/** Neither method of finding ranges wins on every model, so each is tried, and the closer to the float model kept. */
async function closest(
  observer: RemoteObject<Observer>,
  { content, feeds }: FloatModel,
  candidates: Uint8Array[],
  batches: number,
  report: (done: number) => void,
): Promise<number> {
  await observer.call('open', [content, ...candidates]);
  const scores = candidates.map(() => 0);
  let done = 0;
  for (const feed of feeds()) {
    (await observer.call('compare', feed)).forEach((error, index) => (scores[index] -= error));
    report(++done);
    if (done === batches) break;
  }
  return argMax(scores);
}

/** `excluded` are nodes of `graph` that stay in float32 whatever the modes are. */
export function calibrate(
  model: FloatModel,
  graph: FoldedGraph,
  excluded: Set<Onnx.INodeProto>,
  onProgress: OnProgress,
): Promise<Calibrated> {
  const planOf = (modes: Modes): QuantisationPlan =>
    new QuantisationPlan(graph, new Map([...modes].filter(([node]) => !excluded.has(node))), excluded);
  const widest = planOf(usualModes(graph));
  // In a transformer, the ranges are those of a few small layers, and not worth a second pass.
  const hasChoice = widest.inputs.size > widest.products.size;
  const methods = model.method ? [model.method] : hasChoice ? RANGE_METHODS : RANGE_METHODS.slice(0, 1);
  const report = (done: number, total: number): void =>
    onProgress({ type: 'progress', stage: STAGE, done, total: methods.length * total });
  return withObserver(model.name, async (observer) => {
    const batches = await observe(observer, model, widest, report);
    const all: Statistics[] = [];
    for (const method of methods) {
      const statistics = await observer.call('statistics', method);
      // What is only moved from an int8 value has its own range once that value stays in float32.
      for (const [name, { source }] of widest.activations)
        statistics.ranges.set(name, statistics.ranges.get(source)!);
      all.push(statistics);
    }
    const candidates =
      methods.length > 1 ? all.map((statistics) => quantised(widest, statistics)) : undefined;
    const best = candidates
      ? await closest(observer, model, candidates, batches, (done) => report(batches + done, batches))
      : 0;
    return {
      batches,
      channels: all[best].channels,
      write(modes) {
        const plan = planOf(modes);
        return {
          content: plan.size > 0 ? quantised(plan, all[best]) : model.content,
          method: methods[best],
          quantised: plan.size,
          leftFloat: plan.leftFloat.map(labelOf),
        };
      },
    };
  });
}

/** Every layer in int8, in its usual mode. */
export async function quantiseModel(
  model: FloatModel,
  onProgress: OnProgress = ignoreProgress,
): Promise<QuantisedModel> {
  const graph = layersOf(model);
  return (await calibrate(model, graph, new Set(), onProgress)).write(usualModes(graph));
}
