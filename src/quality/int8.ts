/** Static quantisation of any float model: calibrate in ONNX Runtime, then write the QDQ form. */
import { parseOnnx, rewritten, statedTypes } from '../onnx/file.js';
import { opOf } from '../onnx/nodes.js';
import { isQuantised, QuantisationPlan } from '../onnx/quantise-plan.js';
import { RANGE_METHODS, type RangeMethod } from '../onnx/quantise-ranges.js';
import { quantised } from '../onnx/quantise.js';
import { causeIn } from '../runtime/host.js';
import type { Observer } from '../runtime/observer.js';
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

/** For one batch, on one thread of a small device. */
const TIMEOUT_MS = 600_000;
const STAGE = 'Calibrating for int8';

/** Neither method of finding ranges wins on every model, so each is tried, and the closer to the float model kept. */
async function calibrate(
  observer: RemoteObject<Observer>,
  { name, content, feeds, method }: FloatModel,
  plan: QuantisationPlan,
  onProgress: OnProgress,
): Promise<Pick<QuantisedModel, 'content' | 'method'>> {
  const methods = method ? [method] : RANGE_METHODS;
  let [done, count] = [0, 0];
  for (const batches = feeds()[Symbol.iterator](); !batches.next().done;) count++;
  if (count === 0)
    throw new InputError(`There are no images to calibrate ${name} on. Name some with --data.`);
  const report = (): void => onProgress({ type: 'progress', stage: STAGE, done: ++done, total: 2 * count });

  // The file's own nodes compute these too, since a folded layer takes the name of its last result.
  const output = plan.observed.map((value) => ({ name: value }));
  await observer.call('open', [rewritten(plan.file, { output, valueInfo: statedTypes(plan.file) })]);
  for (const feed of feeds()) {
    const broken = await observer.call('observe', feed);
    if (broken !== undefined) {
      throw new InputError(
        `The value "${broken}" of ${name} is infinite or not a number on the calibration images, so it has no ` +
          "int8 range. Check the model's weights and preprocessing.",
      );
    }
    report();
  }
  if (done < count)
    throw new Error('The calibration batches must be the same each time that they are asked for.');

  const candidates: Uint8Array[] = [];
  for (const each of methods) candidates.push(quantised(plan, await observer.call('ranges', each)));
  await observer.call('open', [content, ...candidates]);
  const scores = methods.map(() => 0);
  for (const feed of feeds()) {
    (await observer.call('compare', feed)).forEach((error, index) => (scores[index] -= error));
    report();
  }
  return { content: candidates[argMax(scores)], method: methods[argMax(scores)] };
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
  const plan = new QuantisationPlan(file);
  if (plan.inputs.size === 0) {
    throw new InputError(
      `${model.name} has no Conv, Gemm or MatMul with stored float32 weights, so nothing in it can run in int8. ` +
        'Keep it in its own precision.',
    );
  }
  const observer = new RemoteObject<Observer>('observer', 'calibrating', { timeoutMs: TIMEOUT_MS });
  try {
    return {
      ...(await calibrate(observer, model, plan, onProgress)),
      quantised: plan.inputs.size,
      leftFloat: plan.leftFloat.map((node) => `${opOf(node)} ${node.name || node.output![0]}`),
    };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    throw new InputError(
      `ONNX Runtime cannot run ${model.name} on the calibration images: ${causeIn(error)}.`,
    );
  } finally {
    await observer.stop();
  }
}
