/** Times a model's layers in each precision, and the model whole, on its targets. */
import { kernelsOf, type Kernel } from '../latency/kernels.js';
import { kernelTrial, neededContents } from '../latency/probe.js';
import { reporter, withStopwatch } from '../latency/stopwatch.js';
import { FreeDimensions } from '../onnx/inputs.js';
import type { Onnx } from '../onnx/proto.js';
import type { FoldedGraph } from '../onnx/quantise-fold.js';
import { modesFor } from '../onnx/quantise-plan.js';
import { Inspection } from '../runtime/inspection.js';
import { timeGroup } from '../runtime/measure.js';
import { statedMs } from '../runtime/quiet.js';
import type { Effort, Stopwatch, Trial } from '../runtime/readings.js';
import type { Runnable } from '../runtime/runnable.js';
import { withTarget, type Placed, type Target } from '../runtime/target.js';
import { InputError, orThrow } from '../support/errors.js';
import { distinctBy, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { Clock, LayerTimes } from './precision.js';

type Node = Onnx.INodeProto;

/** A layer's time only proposes, and that of the whole model decides. */
const LAYER_EFFORT: Effort = { leastShare: 0.2, mostShare: 0.4, sliceShare: 1 };

export interface Timed {
  profile: Placed;
  /** The float32 model, with the inputs that it is timed on there. */
  float: Runnable;
}

/** The kernel that each layer heads. None for a model whose shapes cannot be found. */
async function kernelsAt(
  { file }: FoldedGraph,
  layers: Map<string, Node>,
  { inputs }: Runnable,
): Promise<Map<Node, Kernel>> {
  const declared = inputs.map(({ name, type, shape }) => ({ name, type, shape }));
  try {
    const network = await Inspection.with(new FreeDimensions(), (inspection) =>
      inspection.networkAt({ ...file, readWeights: () => {} }, declared, neededContents),
    );
    const headed = kernelsOf(network).map((kernel) => [layers.get(kernel.head.outputs[0]), kernel] as const);
    return new Map(headed.filter((pair): pair is [Node, Kernel] => pair[0] !== undefined));
  } catch (error) {
    if (error instanceof InputError) return new Map();
    throw error;
  }
}

async function timeKernels(
  target: Target,
  stopwatch: Stopwatch,
  kernels: Map<Node, Kernel>,
  onProgress: OnProgress,
): Promise<Map<Node, LayerTimes>> {
  const forms = distinctBy([...kernels], ([, { key }]) => key).flatMap(([layer, kernel]) =>
    (['float32', ...modesFor(layer)] as const).map((form) => ({ kernel, form })),
  );
  const trialOf = ({ kernel, form }: (typeof forms)[number]): Trial =>
    form === 'float32' ? kernelTrial(kernel) : kernelTrial(kernel, 'int8', { mode: form });
  const report = reporter(stopwatch, `Timing layers on ${target.profile.name}`, forms.length, onProgress);
  const [byKey, { quiet }] = [new Map<string, Partial<LayerTimes>>(), stopwatch];
  for await (const group of stopwatch.readAll(forms, trialOf, LAYER_EFFORT, report)) {
    for (const [{ kernel, form }, reading] of group) {
      if (!(reading instanceof Error))
        byKey.set(kernel.key, { ...byKey.get(kernel.key), [form]: statedMs(reading.taken, quiet) });
    }
  }
  const timed = [...kernels].map(([layer, { key }]) => [layer, byKey.get(key)] as const);
  return new Map(timed.filter((pair): pair is [Node, LayerTimes] => pair[1]?.float32 !== undefined));
}

/** The time of each of `contents` as a share of the float32 model's in the same rounds: the largest over the targets. */
export async function sharesOn(
  targets: Timed[],
  contents: Uint8Array[],
  onProgress: OnProgress,
): Promise<number[]> {
  const shares = range(contents.length).fill(0);
  for (const { profile, float } of targets) {
    const models = [float, ...contents.map((source) => ({ ...float, source, bytes: source.length }))];
    const stage = `Timing precisions on ${profile.name}`;
    const report = (done: number, detail?: string): void =>
      onProgress({ type: 'progress', stage, done, total: 1, detail });
    const [[own, ...others], { softwareAdapter }] = await withTarget(
      profile,
      async (target) => [await timeGroup(target, models, report), target.device] as const,
    );
    // What a target cannot run is not faster there. The times of an emulated GPU say nothing.
    others.forEach((timing, index) => {
      const share =
        timing instanceof Error ? Infinity : softwareAdapter ? 0 : timing.quietMs / orThrow(own).quietMs;
      shares[index] = Math.max(shares[index], share);
    });
  }
  return shares;
}

/** Layers are timed on the first target. */
export function clockOf(graph: FoldedGraph, targets: Timed[], onProgress: OnProgress): Clock {
  return {
    async layers(layers) {
      const [{ profile, float }] = targets;
      const byResult = new Map(
        layers.map((layer) => [graph.layers.get(layer)!.spelling[0].output![0], layer]),
      );
      const kernels = await kernelsAt(graph, byResult, float);
      return withTarget(profile, (target) =>
        withStopwatch(target, undefined, (stopwatch) => timeKernels(target, stopwatch, kernels, onProgress)),
      );
    },
    shares: (contents) => sharesOn(targets, contents, onProgress),
  };
}
