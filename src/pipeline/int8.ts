/** Static quantisation of any float model: calibrate in ONNX Runtime, then write the QDQ form. */
import { parseOnnx, rewritten, statedTypes } from '../onnx/file.js';
import { opOf } from '../onnx/nodes.js';
import { isQuantised, QuantisationPlan } from '../onnx/quantise-plan.js';
import type { RangeMethod } from '../onnx/quantise-ranges.js';
import type { Range } from '../onnx/quantise-values.js';
import { quantised } from '../onnx/quantise.js';
import { causeIn } from '../runtime/host.js';
import type { Observer } from '../runtime/observer.js';
import { Refusal, RemoteObject } from '../runtime/process.js';
import { InputError } from '../support/errors.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import type { StoredTensor } from '../support/safetensors.js';

export interface FloatModel {
  /** For messages. */
  name: string;
  /** With its weights inside it, and of opset 13 or later. */
  content: Uint8Array;
  /** Calibration batches as the model takes them, and never test images. It is called twice, first to count them. */
  feeds: () => Iterable<Record<string, StoredTensor>>;
  method?: RangeMethod;
}

export interface QuantisedModel {
  content: Uint8Array;
  /** The number of nodes that run in int8. */
  quantised: number;
  /** The op and the name of each node that still computes in float32. */
  leftFloat: string[];
}

/** For one batch, on one thread of a small device. */
const TIMEOUT_MS = 600_000;

async function calibrate(
  { name, feeds, method = 'minmax' }: FloatModel,
  source: Uint8Array,
  onProgress: OnProgress,
): Promise<Map<string, Range>> {
  let [done, total] = [0, 0];
  for (const batches = feeds()[Symbol.iterator](); !batches.next().done;) total++;
  if (total === 0)
    throw new InputError(`There are no images to calibrate ${name} on. Name some with --data.`);
  const observer = new RemoteObject<Observer>('observer', 'calibrating', { timeoutMs: TIMEOUT_MS });
  try {
    await observer.call('open', source);
    for (const feed of feeds()) {
      const broken = await observer.call('observe', feed);
      if (broken !== undefined) {
        throw new InputError(
          `The value "${broken}" of ${name} is infinite or not a number on the calibration images, so it has no ` +
            "int8 range. Check the model's weights and preprocessing.",
        );
      }
      onProgress({ type: 'progress', stage: 'Calibrating for int8', done: ++done, total });
    }
    if (done < total) throw new Error('The calibration batches could be read only once.');
    return await observer.call('ranges', method);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    throw new InputError(`ONNX Runtime cannot run ${name} on the calibration images: ${causeIn(error)}.`);
  } finally {
    await observer.stop();
  }
}

/** Weights get a scale for each channel, and activations the ranges that they have on `feeds`. */
export async function quantiseModel(
  model: FloatModel,
  onProgress: OnProgress = ignoreProgress,
): Promise<QuantisedModel> {
  const file = parseOnnx(model.name, model.content);
  if (isQuantised(file))
    throw new InputError(`${model.name} is quantised already. Start from its float32 original.`);
  if (file.externalData)
    throw new InputError(`${model.name} keeps its weights in other files. Export it as one file first.`);
  const valueInfo = statedTypes(file);
  const plan = new QuantisationPlan(file);
  if (plan.inputs.size === 0) {
    throw new InputError(
      `${model.name} has no Conv, Gemm or MatMul with stored float32 weights, so nothing in it can run in int8. ` +
        'Keep it in its own precision.',
    );
  }
  // The file's own nodes compute these too, since a folded layer takes the name of the last result.
  const output = plan.observed.map((name) => ({ name }));
  const ranges = await calibrate(model, rewritten(plan.file, { output, valueInfo }), onProgress);
  return {
    content: quantised(plan, ranges),
    quantised: plan.inputs.size,
    leftFloat: plan.leftFloat.map((node) => `${opOf(node)} ${node.name || node.output![0]}`),
  };
}
