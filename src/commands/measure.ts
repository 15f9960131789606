import { z } from 'zod';
import { modelFiles } from '../hub/models.js';
import { FreeDimensions } from '../onnx/inputs.js';
import {
  listOf,
  maxWait,
  models,
  parseOptions,
  precision,
  profile,
  shape,
  TARGETS,
  type Hooks,
} from '../options/options.js';
import { deviceOptions, resolveTarget, serveOptions, withShownProgress } from '../options/serve-options.js';
import { Inspection } from '../runtime/inspection.js';
import { isCorrected, isNoisy, timeEach } from '../runtime/measure.js';
import { waitingAtMost } from '../runtime/patience.js';
import { fallbackAdvice } from '../runtime/placement.js';
import { loadProfile } from '../runtime/profile.js';
import { DISTURBED } from '../runtime/quiet.js';
import { inPrecision, type Runnable } from '../runtime/runnable.js';
import type { Timed, Timing } from '../runtime/target.js';
import { InputError, listSome } from '../support/errors.js';
import { formatPercent } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';

export const measureOptions = z.strictObject({
  models,
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe(`Target: ${TARGETS}; repeatable [default: cpu]`),
  precision,
  shape,
  maxWait,
  ...deviceOptions,
  ...serveOptions,
});

export type MeasureOptions = z.input<typeof measureOptions>;

export interface Measurement extends Timing {
  model: string;
  /** Those of the `shape` options that it was timed at, where one name was given several. */
  shape?: string[];
  profile: string;
  provider: string;
  /** Whether a GPU was emulated in software. */
  softwareAdapter: boolean;
  /** The file is a float model, and an int8 profile timed it as it would be once quantised. */
  quantisedForTiming?: true;
  /** The machine had no quiet moment, so `quietMs` is inferred from the reference models. */
  corrected?: true;
  /** The model crashed or hung the runtime. Its times are then NaN, which is null in JSON. */
  error?: string;
}

const UNTIMED: Timing = {
  quietMs: NaN,
  slowness: NaN,
  medianMs: NaN,
  p90Ms: NaN,
  p99Ms: NaN,
  minMs: NaN,
  runs: 0,
  cpuFallback: [],
};

function shown(timed: Timed): Timing & Pick<Measurement, 'corrected'> {
  const { quietMs, slowness, medianMs, p90Ms, p99Ms, minMs, runs, cpuFallback } = timed;
  const timing = { quietMs, slowness, medianMs, p90Ms, p99Ms, minMs, runs, cpuFallback };
  return isCorrected(timed) ? { ...timing, corrected: true } : timing;
}

/** `files` are those of `models`. */
async function measureOn(
  where: ReturnType<typeof resolveTarget>,
  { models, shape }: z.output<typeof measureOptions>,
  files: string[],
  onProgress: OnProgress,
): Promise<Measurement[]> {
  const { name, provider, batch } = where.profile;
  const dimensions = new FreeDimensions(shape, batch);
  const runnables: (() => Runnable)[] = [];
  const subjects: Pick<Measurement, 'model' | 'shape'>[] = [];
  await Inspection.with(dimensions, async (inspection) => {
    for (const [index, file] of files.entries()) {
      for (const { value, ...size } of await dimensions.atEachSize(() => inspection.runnable(file))) {
        runnables.push(value);
        subjects.push({ model: models[index], ...size });
      }
    }
  });
  const converted = new Set<number>();
  const timed = runnables.map((read, index) => (): Runnable => {
    const stored = read();
    const model = inPrecision(stored, where.profile);
    if (model !== stored) converted.add(index);
    return model;
  });
  const measurements = await withShownProgress(where, onProgress, async (target, onProgress) => {
    const outcomes = await timeEach(target, timed, onProgress);
    const refusal = outcomes.find((outcome) => outcome instanceof InputError);
    if (refusal) throw refusal;
    return outcomes.map((outcome, index): Measurement => {
      const timing = outcome instanceof Error ? { ...UNTIMED, error: outcome.message } : shown(outcome);
      return {
        ...subjects[index],
        profile: name,
        provider,
        ...timing,
        softwareAdapter: target.device.softwareAdapter,
        ...(converted.has(index) && { quantisedForTiming: true }),
      };
    });
  });
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  for (const { model, error, cpuFallback, quantisedForTiming } of measurements) {
    if (quantisedForTiming) {
      const message = `${model} is a float model. This is its time once quantised, as "trimtab export --precision int8" writes it.`;
      onProgress({ type: 'note', message });
    }
    if (error) warn(error);
    const nodes = cpuFallback.map(({ op, name }) => `${op} ${name}`);
    if (nodes.length > 0)
      warn(
        `${provider} left these nodes of ${model} to the CPU:\n${listSome(nodes)}${fallbackAdvice(cpuFallback)}`,
      );
  }
  const slowness = Math.max(...measurements.map((each) => each.slowness || 0));
  if (slowness > DISTURBED) {
    const how = measurements.some(({ corrected }) => corrected)
      ? 'It had no quiet moment, so the quiet time is corrected by the reference models, and is good to about a tenth.'
      : 'The quiet time is that of its quiet moments.';
    warn(
      `The machine is busy, hot or saving power: runs took up to ${formatPercent(slowness)} of their undisturbed time. ${how}`,
    );
  } else if (measurements.some(isNoisy))
    warn('The times vary widely, so the machine may be busy. Stop other work and measure again.');
  return measurements;
}

/** Times whole models on each target in turn. */
export async function measure(
  given: MeasureOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Measurement[]> {
  const options = parseOptions(measureOptions, given);
  const profiles = options.profile ? [...new Set(options.profile)].map(loadProfile) : [undefined];
  const targets = profiles.map((profile) => resolveTarget(options, profile));
  const files = await modelFiles(options.models, onProgress);
  const measurements: Measurement[] = [];
  await waitingAtMost(options, onProgress, async () => {
    for (const where of targets) measurements.push(...(await measureOn(where, options, files, onProgress)));
  });
  return measurements;
}
