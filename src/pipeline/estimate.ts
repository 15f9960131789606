import { z } from 'zod';
import { predict, type Prediction } from '../latency/predict.js';
import { readTable } from '../latency/table.js';
import { readOnnxFile } from '../onnx/proto.js';
import { decodeOnnx } from '../onnx/read.js';
import { ignoreProgress } from '../support/progress.js';
import { models, parseOptions, path, type Hooks } from './options.js';
import { warnIfUntrusted } from './tables.js';

export const estimateOptions = z.strictObject({
  models,
  table: path.describe('Latency table from profile-device'),
});

export type EstimateOptions = z.input<typeof estimateOptions>;

export interface Estimate extends Prediction {
  model: string;
}

/** Predicts the latency of models on the device of a table, without running them. */
export async function estimate(
  options: EstimateOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Estimate[]> {
  const { models, table: tablePath } = parseOptions(estimateOptions, options);
  const table = readTable(tablePath);
  const estimates = models.map((model) => ({
    model,
    ...predict(table, decodeOnnx(readOnnxFile(model)).graph),
  }));
  warnIfUntrusted(
    table,
    estimates.map(({ calibration }) => calibration),
    onProgress,
  );
  if (estimates.some(({ missing }) => missing.length > 0)) {
    const message = `The table lacks kernels. To add them, run on its device: profile-device --model MODEL --out ${tablePath}`;
    onProgress({ type: 'warning', message });
  }
  // Asynchronous like every command, so that it can come to wait for something without breaking its callers.
  return Promise.resolve(estimates);
}
