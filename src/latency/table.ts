import { z } from 'zod';
import { deviceSchema } from '../runtime/device.js';
import { profileSchema } from '../runtime/profile.js';
import { writeJson } from '../support/files.js';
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
const networkSchema = z.strictObject({ macs: z.int().nonnegative(), kernelsMs: ms, measuredMs: ms });

const calibrationSchema = z.strictObject({
  /** The space, with its input and classes. */
  name: z.string(),
  /** latency = overheadMs + scale × the sum of the kernels. */
  scale: z.number().positive(),
  overheadMs: ms,
  /** On networks that the line was not fitted to, beside a line through MACs that was fitted in the same way. */
  validation: z.strictObject({ table: accuracySchema, macs: accuracySchema }),
  fittedOn: z.array(networkSchema),
  validatedOn: z.array(networkSchema),
  /** The kernels of the space, which tell the models that this line is meant for. */
  keys: z.array(z.string()),
});

const schema = z.strictObject({
  profile: profileSchema,
  device: deviceSchema,
  /** The time of reference-28 at the speed that the machine had for all the times here. */
  referenceMs: ms.positive(),
  /** The time of an empty model. */
  callMs: ms,
  kernels: z.record(z.string(), z.strictObject({ latencyMs: ms })),
  calibrations: z.array(calibrationSchema),
});

export type Table = z.infer<typeof schema>;
export type Calibration = z.infer<typeof calibrationSchema>;
export type TimedNetwork = z.infer<typeof networkSchema>;
/** Errors and shares are fractions of 1. */
export type Accuracy = z.infer<typeof accuracySchema>;

const FORMAT: Format<Table> = { what: 'latency table', name: 'trimtab-latency-table', version: 1, schema };

/** Five digits are more than any measurement has, and a table in memory equals its file. */
export function storedMs(value: number): number {
  return roundTo(value, 5);
}

export function readTable(path: string): Table {
  return unstamp(FORMAT, readJson(path, FORMAT.what), path);
}

export function writeTable(path: string, table: Table): void {
  const kernels = Object.entries(table.kernels).sort(([a], [b]) =>
    a.localeCompare(b, 'en', { numeric: true }),
  );
  writeJson(path, stamp(FORMAT, { ...table, kernels: Object.fromEntries(kernels) }));
}

/** The same table for a moment at which the machine runs the reference in `referenceMs`. */
export function atSpeed(table: Table, referenceMs: number): Table {
  const scaled = (value: number): number => storedMs((value * referenceMs) / table.referenceMs);
  const scaledNetwork = ({ macs, kernelsMs, measuredMs }: TimedNetwork): TimedNetwork => ({
    macs,
    kernelsMs: scaled(kernelsMs),
    measuredMs: scaled(measuredMs),
  });
  return {
    ...table,
    referenceMs: storedMs(referenceMs),
    callMs: scaled(table.callMs),
    kernels: Object.fromEntries(
      Object.entries(table.kernels).map(([key, { latencyMs }]) => [key, { latencyMs: scaled(latencyMs) }]),
    ),
    calibrations: table.calibrations.map((calibration) => ({
      ...calibration,
      overheadMs: scaled(calibration.overheadMs),
      fittedOn: calibration.fittedOn.map(scaledNetwork),
      validatedOn: calibration.validatedOn.map(scaledNetwork),
    })),
  };
}
