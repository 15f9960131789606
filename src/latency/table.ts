import { existsSync } from 'node:fs';
import { z } from 'zod';
import { deviceSchema } from '../runtime/device.js';
import { profileSchema } from '../runtime/profile.js';
import { InputError } from '../support/errors.js';
import { readText } from '../support/files.js';
import { writeJson } from '../support/write.js';
import { readJson, stamp, unstamp, type Format } from '../support/formats.js';
import { roundTo } from '../support/numbers.js';

const ms = z.number().nonnegative();
const share = z.number().nonnegative();

const accuracySchema = z.strictObject({
  meanError: share,
  worstError: share,
  within5: share,
  within10: share,
});
/** A whole network: the sum of its kernels' times, and its own. */
const networkSchema = z.strictObject({
  macs: z.int().nonnegative(),
  kernelsMs: ms,
  measuredMs: ms,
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
  /** Its ops that the accelerator left to the CPU. */
  cpuFallback: z.array(z.string()).optional(),
});

const schema = z.strictObject({
  profile: profileSchema,
  device: deviceSchema,
  /** The time of reference-28 at the speed that the machine had for all the times here. */
  referenceMs: ms.positive(),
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
  kernels: z.record(z.string(), kernelSchema),
  calibrations: z.array(calibrationSchema),
});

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

/** Version 2 only adds fields, whose defaults are what version 1 meant. Version 3 adds int8. */
const FORMAT: Format<Table> = {
  what: 'latency table',
  name: 'trimtab-latency-table',
  version: 3,
  oldest: 1,
  schema,
};

/** So that the releases which know no int8 go on reading a float32 table. */
const FLOAT_FORMAT = { ...FORMAT, version: 2 };

/** Five digits are more than any measurement has, and a table in memory equals its file. */
export function storedMs(value: number): number {
  return roundTo(value, 5);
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

export function writeTable(path: string, table: Table): void {
  const format = table.profile.precision === 'float32' ? FLOAT_FORMAT : FORMAT;
  // In the order of the schema, however the table was put together.
  writeJson(
    path,
    stamp(format, schema.parse({ ...table, kernels: Object.fromEntries(sortedKernels(table)) })),
  );
}

/** The same table for a moment at which the machine runs the reference in `referenceMs`. */
export function atSpeed(table: Table, referenceMs: number): Table {
  const scaled = (value: number): number => storedMs((value * referenceMs) / table.referenceMs);
  const scaledNetwork = ({ kernelsMs, measuredMs, ...rest }: TimedNetwork): TimedNetwork => ({
    ...rest,
    kernelsMs: scaled(kernelsMs),
    measuredMs: scaled(measuredMs),
  });
  return {
    ...table,
    referenceMs: storedMs(referenceMs),
    callMs: scaled(table.callMs),
    transfers: table.transfers.map(({ bytes, inputMs, outputMs }) => ({
      bytes,
      inputMs: scaled(inputMs),
      outputMs: scaled(outputMs),
    })),
    memory: table.memory.map(({ bytes, msPerMb }) => ({ bytes, msPerMb: scaled(msPerMb) })),
    dispatchMs: scaled(table.dispatchMs),
    kernels: Object.fromEntries(
      Object.entries(table.kernels).map(([key, kernel]) => [
        key,
        {
          ...kernel,
          latencyMs: scaled(kernel.latencyMs),
          ...(kernel.errorMs && { errorMs: scaled(kernel.errorMs) }),
        },
      ]),
    ),
    calibrations: table.calibrations.map((calibration) => ({
      ...calibration,
      overheadMs: scaled(calibration.overheadMs),
      perKernelMs: scaled(calibration.perKernelMs),
      fittedOn: calibration.fittedOn.map(scaledNetwork),
      validatedOn: calibration.validatedOn.map(scaledNetwork),
    })),
  };
}
