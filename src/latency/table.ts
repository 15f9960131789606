import { existsSync } from 'node:fs';
import { z } from 'zod';
import { deviceSchema } from '../runtime/device.js';
import { profileSchema } from '../runtime/profile.js';
import { factorTo, statedMs, type Speeds, type Taken } from '../runtime/quiet.js';
import { InputError } from '../support/errors.js';
import { readText } from '../support/files.js';
import { writeAtomic } from '../support/write.js';
import { readJson, stamp, unstamp, type Format } from '../support/formats.js';
import { mean, roundTo, sum } from '../support/numbers.js';

const ms = z.number().nonnegative();
const share = z.number().nonnegative();

const accuracySchema = z.strictObject({
  meanError: share,
  worstError: share,
  within5: share,
  within10: share,
});
/** A time as the clock gave it, beside the references. The time that it goes with is stated from it. */
const takenSchema = z
  .strictObject({ ms, beside: z.array(ms.positive()).min(1), mix: z.array(share) })
  .refine(({ beside, mix }) => mix.length === beside.length && mix.some(Boolean), {
    error: 'expected a share for each reference',
  });

/** A whole network: the sum of its kernels' times, and its own. */
const networkSchema = z.strictObject({
  macs: z.int().nonnegative(),
  kernelsMs: ms,
  measuredMs: ms,
  taken: takenSchema.optional(),
});

const calibrationSchema = z.strictObject({
  /** The space, with its input and classes; or `general`, for models of no space. */
  name: z.string(),
  /** latency = overheadMs + Σ (perKernelMs + scale × a kernel's time). */
  scale: z.number().positive(),
  overheadMs: ms,
  perKernelMs: ms.default(0),
  /** In the general calibration, the share of the time to fetch a kernel's weights that its work does not hide. */
  fetchShare: share.optional(),
  /** On networks that the line was not fitted to, beside a line through MACs that was fitted in the same way. */
  validation: z.strictObject({ table: accuracySchema, macs: accuracySchema }),
  fittedOn: z.array(networkSchema),
  validatedOn: z.array(networkSchema),
  /** The kernels of the space, which tell the models that this line is meant for. */
  keys: z.array(z.string()),
});

const kernelSchema = z.strictObject({
  latencyMs: ms,
  /** The standard error of that time, and the rounds that it took. */
  errorMs: ms.optional(),
  rounds: z.int().positive().optional(),
  taken: takenSchema.optional(),
  /** Its ops that the accelerator left to the CPU. */
  cpuFallback: z.array(z.string()).optional(),
});

const schema = z.strictObject({
  profile: profileSchema,
  device: deviceSchema,
  /** The time of reference-28 on the undisturbed device, for which all times here are stated. */
  referenceMs: ms.positive(),
  /** Those of the further references. */
  otherReferencesMs: z.array(ms.positive()).optional(),
  /** The time of an empty model. */
  callMs: ms,
  /** What one more input, and one more output, add to a call. By rising size. */
  transfers: z.array(z.strictObject({ bytes: z.int().positive(), inputMs: ms, outputMs: ms })).default([]),
  /** The time to read a megabyte of weights, in a model that has this many bytes of them. By rising size. */
  memory: z.array(z.strictObject({ bytes: z.int().positive(), msPerMb: ms })).default([]),
  /** The time of a kernel that has next to nothing to do. */
  dispatchMs: ms.default(0),
  /** The step of the staircase over channels. Where it is absent, reading the table has to fit it. */
  channelBlock: z.int().positive().optional(),
  /** The device of the table that this one was fitted from. Only the kernels with `taken` were measured here. */
  transferredFrom: z.string().optional(),
  /** The surveys that are complete. */
  surveyed: z.array(z.string()).optional(),
  kernels: z.record(z.string(), kernelSchema),
  calibrations: z.array(calibrationSchema),
});

/** The space of usual kernels, whose name begins that of its survey. */
export const COMMON = 'common';
export const GENERAL = 'general';
/** Ends the name of a space's second calibration. */
export const AT_OTHER_WIDTHS = ' at other widths';
/** Ends the name of the calibration of a space whose kernel sizes and resolutions vary too. */
export const AT_OTHER_SIZES = ' at other sizes';

export type Table = z.infer<typeof schema>;
export type KernelTime = z.infer<typeof kernelSchema>;
export type Calibration = z.infer<typeof calibrationSchema>;
export type TimedNetwork = z.infer<typeof networkSchema>;
/** Errors and shares are fractions of 1. */
export type Accuracy = z.infer<typeof accuracySchema>;

/** Version 2 only adds fields, whose defaults are what version 1 meant. Version 3 adds int8, and 4 the times as they were taken. */
const FORMAT: Format<Table> = {
  what: 'latency table',
  name: 'trimtab-latency-table',
  version: 4,
  oldest: 1,
  schema,
};

/** Five digits are more than any measurement has, and a table in memory equals its file. */
export function storedMs(value: number): number {
  return roundTo(value, 5);
}

export function storedTaken({ ms, beside, mix }: Taken): Taken {
  return { ms: storedMs(ms), beside: beside.map(storedMs), mix: mix.map((part) => Number(part.toFixed(2))) };
}

/** Its standard error is over a tenth of its time, and of that of a call. */
export function isNoisyKernel({ latencyMs, errorMs = 0 }: KernelTime, { callMs }: Table): boolean {
  return errorMs > 0.1 * Math.max(latencyMs, callMs);
}

export function speedsOf({
  referenceMs,
  otherReferencesMs = [],
}: Pick<Table, 'referenceMs' | 'otherReferencesMs'>): Speeds {
  return [referenceMs, ...otherReferencesMs];
}

export function storedSpeeds(speeds: Speeds): Pick<Table, 'referenceMs' | 'otherReferencesMs'> {
  const [referenceMs, ...otherReferencesMs] = speeds.map(storedMs);
  return { referenceMs, otherReferencesMs };
}

/** A calibration of `mbconv` that lists no max pool is of the space that is now called `mobilenet`. */
function withSpacesRenamed(table: Table): Table {
  const outdated = table.calibrations
    .filter(
      ({ name, keys }) => /^mbconv \(.*\)$/.test(name) && !keys.some((key) => key.startsWith('MaxPool')),
    )
    .flatMap(({ name }) => [name, name + AT_OTHER_WIDTHS]);
  for (const calibration of table.calibrations.filter(({ name }) => outdated.includes(name)))
    calibration.name = calibration.name.replace('mbconv', 'mobilenet');
  return table;
}

export function readTable(path: string): Table {
  if (
    /\.ya?ml$/i.test(path) &&
    existsSync(path) &&
    !readText(path, FORMAT.what).trimStart().startsWith('{')
  ) {
    throw new InputError(
      `${path} is YAML. Predictions need the JSON table that profile-device writes without --like.`,
    );
  }
  return withSpacesRenamed(unstamp(FORMAT, readJson(path, FORMAT.what), path));
}

export function sortedKernels({ kernels }: Table): [string, KernelTime][] {
  const order = new Intl.Collator('en', { numeric: true });
  return Object.entries(kernels).sort(([a], [b]) => order.compare(a, b));
}

/** The oldest version that can hold it, so that the release which wrote a table goes on reading its copies. */
function versionOf({ profile, otherReferencesMs, surveyed, kernels, calibrations }: Table): number {
  const times = [...Object.values(kernels), ...calibrations.flatMap(({ fittedOn }) => fittedOn)];
  if (otherReferencesMs || surveyed || times.some(({ taken }) => taken)) return FORMAT.version;
  return profile.precision === 'float32' ? 2 : 3;
}

export function writeTable(path: string, table: Table): void {
  // In the order of the schema, however the table was put together.
  const content = schema.parse({ ...table, kernels: Object.fromEntries(sortedKernels(table)) });
  const text = JSON.stringify(stamp({ ...FORMAT, version: versionOf(table) }, content), null, 2);
  writeAtomic(
    path,
    `${text.replace(/(?<=\n *"taken": )\{\n[^}]*\}/g, (taken) => taken.replace(/\s+/g, ''))}\n`,
  );
}

/**
 * The same table for the machine at other speeds. Each time that was kept as it was taken is stated anew from that, and
 * any other goes with the first reference.
 */
export function atSpeeds(table: Table, speeds: Speeds): Table {
  const stored = storedSpeeds(speeds);
  const plain = stored.referenceMs / table.referenceMs;
  const factorOf = (taken?: Taken): number =>
    taken ? factorTo(speedsOf(stored), taken) / factorTo(speedsOf(table), taken) : plain;
  const restated = (value: number, taken?: Taken): number =>
    storedMs(taken ? statedMs(taken, speedsOf(stored)) : plain * value);
  const scaled = (value: number): number => restated(value);
  const all = Object.values(table.kernels);
  const totalMs = sum(all.map(({ latencyMs }) => latencyMs));
  const ofKernels = totalMs
    ? sum(all.map(({ latencyMs, taken }) => latencyMs * factorOf(taken))) / totalMs
    : plain;
  const network = (each: TimedNetwork): TimedNetwork => ({
    ...each,
    kernelsMs: storedMs(ofKernels * each.kernelsMs),
    measuredMs: restated(each.measuredMs, each.taken),
  });
  function calibration(each: Calibration): Calibration {
    const ofNetworks =
      each.fittedOn.length > 0 ? mean(each.fittedOn.map(({ taken }) => factorOf(taken))) : plain;
    return {
      ...each,
      scale: storedMs((each.scale * ofNetworks) / ofKernels),
      overheadMs: storedMs(ofNetworks * each.overheadMs),
      perKernelMs: storedMs(ofNetworks * each.perKernelMs),
      fittedOn: each.fittedOn.map(network),
      validatedOn: each.validatedOn.map(network),
    };
  }
  const kernel = (each: KernelTime): KernelTime => ({
    ...each,
    latencyMs: restated(each.latencyMs, each.taken),
    ...(each.errorMs && { errorMs: roundTo(factorOf(each.taken) * each.errorMs, 2) }),
  });
  return {
    ...table,
    ...stored,
    callMs: scaled(table.callMs),
    transfers: table.transfers.map(({ bytes, inputMs, outputMs }) => ({
      bytes,
      inputMs: scaled(inputMs),
      outputMs: scaled(outputMs),
    })),
    memory: table.memory.map(({ bytes, msPerMb }) => ({ bytes, msPerMb: scaled(msPerMb) })),
    dispatchMs: scaled(table.dispatchMs),
    kernels: Object.fromEntries(Object.entries(table.kernels).map(([key, each]) => [key, kernel(each)])),
    calibrations: table.calibrations.map(calibration),
  };
}
