/** How far a prediction may lie from the time on the undisturbed device. */
import { grouped, sum } from '../support/numbers.js';
import type { Prediction, Predictor } from './predict.js';
import { GENERAL, type Table } from './table.js';

/** In standard deviations. Errors have heavier tails than the normal's, so this is meant to hold nine times in ten. */
const WIDTH = 1.7;
const DEVIATION_PER_MEAN_ERROR = Math.sqrt(Math.PI / 2);
/** Standard deviations of a time's logarithm that no validation within one process shows. */
const UNSEEN = {
  /** Between processes; and for a table that knows one reference, and so only roughly the undisturbed speed. */
  drift: 0.015,
  formerDrift: 0.03,
  /** The networks of the general calibration are plainer than outside models, and nearer to a table that was transferred. */
  outside: 0.04,
  transferred: 0.1,
  uncalibrated: 0.15,
};

/** The bounds are null where the time is. */
export function intervalOf(
  table: Table,
  predictor: Predictor,
  { latencyMs, kernels, calibration }: Prediction,
): { lowMs: number | null; highMs: number | null } {
  if (latencyMs === null) return { lowMs: null, highMs: null };
  const validated = table.calibrations.find(({ name }) => name === calibration)?.validation.table;
  const deviations = [
    table.otherReferencesMs ? UNSEEN.drift : UNSEEN.formerDrift,
    validated ? DEVIATION_PER_MEAN_ERROR * validated.meanError : UNSEEN.uncalibrated,
  ];
  // A space's validation has interpolated kernels of its own.
  if (calibration === null || calibration === GENERAL) {
    const guessed = kernels.filter(({ key }) => !Object.hasOwn(table.kernels, key));
    for (const [key, alike] of grouped(guessed, (kernel) => kernel.key)) {
      const share = sum(alike.map((kernel) => kernel.latencyMs)) / latencyMs;
      deviations.push(share * (predictor.interpolator.at(key)?.doubt ?? UNSEEN.uncalibrated));
    }
    deviations.push(table.transferredFrom ? UNSEEN.transferred : UNSEEN.outside);
  }
  const factor = Math.exp(WIDTH * Math.hypot(...deviations));
  return { lowMs: latencyMs / factor, highMs: latencyMs * factor };
}
