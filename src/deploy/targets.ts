/** Checks the finished model's outputs on a target, and times it there. */
import { batchSizeOf } from '../onnx/batch.js';
import { rewritten } from '../onnx/file.js';
import type { Manifest } from '../onnx/manifest.js';
import { tensorProto } from '../onnx/proto.js';
import { precisionOf, rankedValues, steppedValues } from '../onnx/traits.js';
import type { Feed } from '../onnx/types.js';
import { judgedOn } from '../quality/verdict.js';
import { describeDevice, type Device } from '../runtime/device.js';
import { timeModels } from '../runtime/measure.js';
import { fallbackAdvice } from '../runtime/placement.js';
import { isAccelerator, type Profile } from '../runtime/profile.js';
import { withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { isNumeric } from '../runtime/tensors.js';
import { InputError, listSome } from '../support/errors.js';
import { formatMs, mean, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { feedsAt, type Converted } from './convert.js';
import { distance, largestOf, meanDistance, numbersOf, type Input, type Outputs } from './reference.js';

export type TargetReport = Manifest['targets'][number];

/** Inputs with the reference's outputs. */
export interface Probe {
  inputs: Input[];
  outputs: Outputs;
  /** For an int8 model: those of its float32 model. */
  floatOutputs?: Outputs;
}

/** As shares of an output's largest value. A GPU may compute in TF32 or float16. */
const SHARES = { float32: 1e-3, float16: 0.02, int8: 0.1 };
/** Outputs that cancel to about 0 keep the rounding of their terms. */
const LEAST_TOLERANCE = 1e-5;
/** Integer kernels round otherwise than the reference, and so draw the noise of quantising anew. */
const INT8 = { timesNoise: 1.5, leastShare: 0.02, mostShare: 0.25 };

/** Rounding moves few values over a step, so on average they stay this close, as a share of the largest. */
const MEAN_STEP_SHARES = { float32: 0.02, float16: 0.05, int8: 0.25 };

export function deviceOf(device: Device): TargetReport['device'] {
  return { description: describeDevice(device), ...device };
}

/** How far a target's values of an output may lie from the reference's. */
export function toleranceOf(model: Converted, probes: Probe[], name: string, isOnGpu: boolean): number {
  const [precision, { type }] = [precisionOf(model.file), probes[0].outputs[name]];
  if (!type.startsWith('float') && !(precision === 'int8' && type.endsWith('int8'))) return 0;
  const values = probes.map(({ outputs }) => numbersOf(outputs[name])!);
  const largest = Math.max(...values.map(largestOf));
  let tolerance = largest * Math.max(SHARES[precision], isOnGpu ? SHARES.float16 : 0);
  if (precision === 'int8' && probes[0].floatOutputs?.[name]) {
    const noises = probes.map(({ floatOutputs }, index) =>
      distance(values[index], numbersOf(floatOutputs![name])),
    );
    tolerance = Math.max(INT8.leastShare * largest, INT8.timesNoise * Math.max(...noises));
    tolerance = Math.min(tolerance, INT8.mostShare * largest);
  }
  return roundTo(Math.max(tolerance, LEAST_TOLERANCE), 2);
}

/** The file itself, unless it has outputs that a target cannot fetch. */
export function runnableOf(
  { content, file, feeds }: Converted,
  held: string[],
  inputs: Feed[] = feeds,
): Runnable {
  const output = file.graph.output!.filter(({ name }) => held.includes(name!));
  const source = output.length < file.graph.output!.length ? rewritten(file, { output }) : content;
  return { name: file.path, source, bytes: source.length, inputs };
}

/** A target trades only numbers. Other inputs become defaults, which the runtime may not fold. */
function forNumbers(model: Converted, { inputs, outputs }: Probe): Runnable {
  const { file } = model;
  const [numbers, others] = [true, false].map((is) => inputs.filter(({ type }) => isNumeric(type) === is));
  const names = Object.keys(outputs);
  const runnable = runnableOf(model, names, numbers);
  if (others.length === 0) return runnable;
  const source = rewritten(file, {
    initializer: [
      ...file.graph.initializer!,
      ...others.map((input) => ({ ...tensorProto(input), name: input.name })),
    ],
    output: file.graph.output!.filter(({ name }) => names.includes(name!)),
  });
  return { ...runnable, source };
}

function adviceOn({ file }: Converted, { profile }: Target): string {
  const cause = `The kernels of ${profile.name} compute something else than the model's nodes do one by one.`;
  return precisionOf(file) === 'float32'
    ? `${cause} Try another --opset or --profile.`
    : `${cause} Start from the float32 model, and keep the nodes before that output in float32 with --exclude.`;
}

/** Throws unless every output is within its tolerance. Those that follow a ranking or a step are reported, but may differ. */
export async function checkOn(
  target: Target,
  model: Converted,
  probes: Probe[],
  onProgress: OnProgress,
): Promise<TargetReport['checks']> {
  const outputs = Object.keys(probes[0].outputs);
  if (outputs.length === 0) return [];
  const results = await withLoaded(target, [forNumbers(model, probes[0])], async ([id]) => {
    const all = [];
    for (const { inputs } of probes) {
      const feeds = inputs
        .filter(({ type }) => isNumeric(type))
        .map((input) => [input.name, { shape: input.shape, values: numbersOf(input)! }] as const);
      all.push(await target.run(id, Object.fromEntries(feeds)));
    }
    return all;
  });
  const [ranked, stepped, { profile }] = [rankedValues(model.file), steppedValues(model.file), target];
  return outputs.flatMap((output) => {
    if (probes[0].outputs[output].type === 'string') return [];
    const pairs = probes.map(
      (probe, index) => [numbersOf(probe.outputs[output])!, results[index][output]] as const,
    );
    const [difference, tolerance] = [
      Math.max(...pairs.map((pair) => distance(...pair))),
      toleranceOf(model, probes, output, isAccelerator(profile)),
    ];
    if (difference <= tolerance) return { output, difference: roundTo(difference, 2), tolerance };
    const fault =
      `On ${profile.name} (${target.device.runtime}), the output "${output}" differs from the reference by ` +
      `${Number(difference.toPrecision(2))}, where ${tolerance} is allowed.`;
    const share = MEAN_STEP_SHARES[precisionOf(model.file)];
    const isCloseOnAverage =
      mean(pairs.map((pair) => meanDistance(...pair))) <=
      share * Math.max(1, ...pairs.map(([values]) => largestOf(values)));
    const floats = probes.flatMap(({ floatOutputs }) =>
      floatOutputs?.[output] ? [numbersOf(floatOutputs[output])!] : [],
    );
    const [ownNoise, noise] = [1, 0].map((side) =>
      mean(floats.map((values, index) => meanDistance(values, pairs[index][side]))),
    );
    const cause = ranked.has(output)
      ? 'It follows a ranking, which rounding can change'
      : stepped.has(output) && isCloseOnAverage
        ? 'It follows a threshold or a cast to whole numbers, which rounding can change'
        : noise > 0 && ownNoise <= INT8.timesNoise * noise
          ? 'Both lie about as close to float32, and only round otherwise'
          : undefined;
    if (!cause) throw new Error(`${fault} ${adviceOn(model, target)} No bundle was written.`);
    const message = `${fault} ${cause}, so it is left out of the sample.`;
    onProgress({ type: 'warning', message });
    return [];
  });
}

/** A free batch is the profile's, unless that is 1 and `--shape` set another. Null for a model without a batch. */
export function timedBatch(
  { file, feeds }: Pick<Converted, 'file' | 'feeds'>,
  { batch }: Profile,
): number | null {
  const own = batchSizeOf(file);
  if (own === null) return null;
  return own === 'free' && batch > 1 ? batch : feeds[0].shape[0];
}

export function timedInputs(model: Pick<Converted, 'file' | 'feeds'>, profile: Profile): Feed[] {
  const batch = timedBatch(model, profile);
  return batch === null || batch === model.feeds[0].shape[0] ? model.feeds : feedsAt(model.feeds, batch);
}

/** `float` is the float32 model of an int8 one. `held` are the outputs that can be fetched. */
export async function timeOn(
  target: Target,
  { model, float, held }: { model: Converted; float?: Converted; held: string[] },
  budgetMs: number | null,
  onProgress: OnProgress,
): Promise<Omit<TargetReport, 'checks'>> {
  const [{ name, provider }, batch] = [target.profile, timedBatch(model, target.profile)];
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const place = { profile: name, provider, device: deviceOf(target.device), batch, budgetMs };
  if (held.length === 0) {
    if (budgetMs !== null)
      throw new InputError(
        `${model.file.path} has no output that can be fetched, so it is not timed. Leave --budget out.`,
      );
    return { ...place, measuredMs: null, met: true, p90Ms: null, p99Ms: null, cpuFallback: [] };
  }
  const inputs = timedInputs(model, target.profile);
  const runnables = [model, ...(float ? [float] : [])].map((each) => runnableOf(each, held, inputs));
  const [timing, other] = await timeModels(target, runnables, onProgress);
  const { quietMs, p90Ms, p99Ms } = timing;
  const cpuFallback = timing.cpuFallback.map((node) => `${node.op} ${node.name}`.trim());
  if (cpuFallback.length > 0)
    warn(
      `${name} leaves part of the model to the CPU:\n${listSome(cpuFallback)}${fallbackAdvice(timing.cpuFallback)}`,
    );
  const precision = precisionOf(model.file);
  if (other && quietMs > other.quietMs && precision !== 'float32') {
    warn(
      `On ${name}, ${precision} is slower than float32: ${formatMs(quietMs)} against ${formatMs(other.quietMs)}. ` +
        "Unless the file's size matters more, use --precision float32.",
    );
  }
  return {
    ...place,
    measuredMs: quietMs,
    ...judgedOn(target, timing, budgetMs, onProgress),
    met: budgetMs === null || quietMs <= budgetMs,
    p90Ms,
    p99Ms,
    ...(other && { float32Ms: other.quietMs }),
    cpuFallback,
  };
}
