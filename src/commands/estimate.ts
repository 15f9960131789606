import { z } from 'zod';
import { modelFiles } from '../hub/models.js';
import { modelFlags, profilingAdvice, transferAdvice, isShipped } from '../latency/advice.js';
import { intervalOf } from '../latency/interval.js';
import { Predictor, type Prediction } from '../latency/predict.js';
import { atSpeeds, readTable, type Table } from '../latency/table.js';
import { FreeDimensions } from '../onnx/inputs.js';
import {
  flag,
  listOf,
  models,
  parseOptions,
  shape,
  tablePath,
  text,
  type Hooks,
} from '../options/options.js';
import { warnIfUntrusted, warnOfFallback } from '../quality/trust.js';
import { describeDevice, isSameDevice } from '../runtime/device.js';
import { Inspection } from '../runtime/inspection.js';
import { currentSpeeds } from '../runtime/references.js';
import { withLocalTarget } from '../runtime/target.js';
import { parseBudget } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import { distinctBy, roundTo } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';

const TIME = 'a positive time, such as 0.8ms or 800us';

function msOf(budget: string): number | undefined {
  const parsed = parseBudget(budget);
  return parsed?.unit === 'ms' && 'amount' in parsed ? parsed.amount : undefined;
}

export const estimateOptions = z.strictObject({
  models,
  table: listOf(tablePath, 'a path').describe('Latency table from profile-device; repeatable'),
  shape,
  budget: listOf(text(TIME).refine(msOf, { error: TIME }), TIME)
    .optional()
    .describe('Exit with 3 if a model is over this time, or unknown; repeatable, once for each table'),
  now: flag
    .default(false)
    .describe(
      "Scale to this machine as it is now, which must be the table's; by default, times are for the undisturbed device",
    ),
  kernels: flag
    .default(false)
    .describe('List every kernel, and not just the costliest layers; the JSON always does'),
});

export type EstimateOptions = z.input<typeof estimateOptions>;

export interface Estimate extends Prediction {
  model: string;
  /** Those of the `shape` options that it is predicted at, where one name was given several. */
  shape?: string[];
  table: string;
  /** The time lies between these about nine times in ten. They are null where it is. */
  lowMs: number | null;
  highMs: number | null;
  /** With `now`: the time as a multiple of that on the undisturbed device. */
  slowness?: number;
  /** The table is of a GPU that was emulated in software. */
  softwareAdapter: boolean;
  /** Both are absent without a budget. An unknown time does not meet one. */
  budgetMs?: number;
  met?: boolean;
}

async function asItIsNow(path: string, table: Table): Promise<Table> {
  return withLocalTarget(table.profile, async (target) => {
    if (isSameDevice(table.device, target.device)) return atSpeeds(table, await currentSpeeds(target));
    throw new InputError(
      `--now is for the table's own machine, but ${path} was measured on ${describeDevice(table.device)}, and this is ${describeDevice(target.device)}. ` +
        `To fit it to this one, run: ${transferAdvice(path, table)}`,
    );
  });
}

/** `files` are those of `models`. */
async function estimateBy(
  tablePath: string,
  { models, shape, now }: z.output<typeof estimateOptions>,
  files: string[],
  onProgress: OnProgress,
): Promise<Estimate[]> {
  const estimates: Estimate[] = [];
  const dimensions = new FreeDimensions(shape);
  const table = await Inspection.with(dimensions, async (inspection) => {
    // The table is read and fitted while the runtime starts.
    const stored = readTable(tablePath);
    const table = now ? await asItIsNow(tablePath, stored) : stored;
    const undisturbed = now ? new Predictor(stored) : undefined;
    const [predictor, { softwareAdapter }] = [new Predictor(table), table.device];
    dimensions.batch = table.profile.batch;
    predictor.interpolator.fitAll();
    for (const [index, model] of models.entries()) {
      for (const { value, ...size } of await dimensions.atEachSize(() => inspection.network(files[index]))) {
        const [prediction, quietMs] = [predictor.predict(value), undisturbed?.predict(value).latencyMs];
        estimates.push({
          model,
          ...size,
          table: tablePath,
          ...prediction,
          ...intervalOf(table, predictor, prediction),
          ...(quietMs && { slowness: roundTo(prediction.latencyMs! / quietMs, 3) }),
          softwareAdapter,
        });
      }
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
  if (isShipped(tablePath) && !now) {
    const message = `This table is of another machine. To fit it to this one in a few seconds, run: ${transferAdvice(tablePath, table)}`;
    onProgress({ type: 'note', message });
  }
  const lacking = estimates.flatMap(({ model, missing }) => (missing.length > 0 ? model : []));
  if (lacking.length > 0) {
    // A shape that fits none of the models would be refused.
    const flags = modelFlags([...new Set(shape?.length ? models : lacking)], shape);
    warn(
      `The table lacks kernels, and has none near them. To measure them, ${profilingAdvice(flags, tablePath, table)}`,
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
  const { table: tables, budget: budgets = [] } = options;
  if (budgets.length > 1 && budgets.length !== tables.length) {
    throw new InputError(
      `There are ${budgets.length} of --budget and ${tables.length} of --table. Give one --budget for all tables, or one for each.`,
    );
  }
  const files = await modelFiles(options.models, onProgress);
  const estimates: Estimate[] = [];
  const pairs = tables.map((table, index) => ({ table, budget: budgets.at(index) ?? budgets.at(0) }));
  for (const { table, budget } of distinctBy(pairs, (pair) => JSON.stringify(pair))) {
    const budgetMs = budget && msOf(budget);
    for (const each of await estimateBy(table, options, files, onProgress))
      estimates.push(budgetMs ? { ...each, budgetMs, met: (each.latencyMs ?? Infinity) <= budgetMs } : each);
  }
  return estimates;
}
