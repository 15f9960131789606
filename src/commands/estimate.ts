import { z } from 'zod';
import { modelFiles } from '../hub/models.js';
import { Predictor, type Prediction } from '../latency/predict.js';
import { readTable } from '../latency/table.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { listOf, models, parseOptions, shape, tablePath, type Hooks } from '../options/options.js';
import { warnIfUntrusted, warnOfFallback } from '../quality/trust.js';
import { Inspection } from '../runtime/inspection.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';

export const estimateOptions = z.strictObject({
  models,
  table: listOf(tablePath, 'a path').describe('Latency table from profile-device; repeatable'),
  shape,
});

export type EstimateOptions = z.input<typeof estimateOptions>;

export interface Estimate extends Prediction {
  model: string;
  /** Those of the `shape` options that it is predicted at, where one name was given several. */
  shape?: string[];
  table: string;
  /** The table is of a GPU that was emulated in software. */
  softwareAdapter: boolean;
}

/** `files` are those of `models`. */
async function estimateBy(
  tablePath: string,
  { models, shape }: z.output<typeof estimateOptions>,
  files: string[],
  onProgress: OnProgress,
): Promise<Estimate[]> {
  const estimates: Estimate[] = [];
  const dimensions = new FreeDimensions(shape);
  const table = await Inspection.with(dimensions, async (inspection) => {
    // The table is read and fitted while the runtime starts.
    const table = readTable(tablePath);
    const [predictor, { softwareAdapter }] = [new Predictor(table), table.device];
    dimensions.batch = table.profile.batch;
    predictor.interpolator.fitAll();
    for (const [index, model] of models.entries()) {
      for (const { value, ...size } of await dimensions.atEachSize(() => inspection.network(files[index])))
        estimates.push({ model, ...size, table: tablePath, ...predictor.predict(value), softwareAdapter });
    }
    return table;
  });
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  warnIfUntrusted(
    table,
    estimates.map(({ calibration }) => calibration),
    onProgress,
  );
  warnOfFallback(
    estimates.flatMap(({ kernels }) => kernels.flatMap(({ key, cpuFallback }) => (cpuFallback ? key : []))),
    onProgress,
  );
  if (table.device.softwareAdapter)
    warn('The table is of a software adapter. Its times say nothing of a real GPU.');
  if (estimates.some(({ missing }) => missing.length > 0)) {
    warn(
      `The table lacks kernels, and has none near them. To add them, run on its device: profile-device --model MODEL --out ${tablePath}`,
    );
  }
  return estimates;
}

/** Predicts the latency of models on the device of each table, without that device or its provider. */
export async function estimate(
  given: EstimateOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Estimate[]> {
  const options = parseOptions(estimateOptions, given);
  const files = await modelFiles(options.models, onProgress);
  const estimates: Estimate[] = [];
  for (const table of new Set(options.table))
    estimates.push(...(await estimateBy(table, options, files, onProgress)));
  return estimates;
}
