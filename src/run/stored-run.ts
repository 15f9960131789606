/** Reads a finished run back from its folder. */
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { z } from 'zod';
import { readArchitecture, type Architecture } from '../graph/architecture.js';
import { readTable, type Table } from '../latency/table.js';
import { qualityCheckSchema } from '../onnx/quality-check.js';
import type { Config } from '../options/config.js';
import { camelCase, kebabCase } from '../options/options.js';
import { isTrusted } from '../latency/calibrate.js';
import type { TargetResult } from '../quality/verdict.js';
import type { RunResult } from '../report/result.js';
import { runPage } from '../report/run-page.js';
import { ifPossible, InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { readJson } from '../support/formats.js';
import { writeAtomic } from '../support/write.js';
import { epochSchema } from '../train/epochs.js';
import { FILES, tableName } from './run-folder.js';

const figure = z.number().nullable();

/** Loose, since results gain fields. It checks those that every release has written. */
const resultSchema = z.looseObject({
  targets: z.array(
    z.looseObject({
      profile: z.string(),
      budgetMs: figure,
      predictedMs: figure,
      measuredMs: figure,
      met: z.boolean(),
    }),
  ),
  limits: z
    .array(
      z.looseObject({
        unit: z.enum(['macs', 'params']),
        budget: z.number(),
        value: z.number(),
        met: z.boolean(),
      }),
    )
    .default([]),
  metrics: z.looseObject({ testAccuracy: figure, validationAccuracy: figure }),
  qualityCheck: qualityCheckSchema.optional(),
  params: z.number(),
  macs: z.number(),
  seed: z.int(),
  choices: z.record(z.string(), z.string()),
  history: z.array(epochSchema.loose()),
});

export interface StoredRun {
  folder: string;
  result: RunResult;
  /** The run's options, in camel case. */
  config: Config;
  architecture: Architecture;
  /** One for each of `result.targets`, where it had one. */
  tables: (Table | undefined)[];
}

export function isRun(folder: string): boolean {
  return [FILES.result, FILES.checkpoint].some((name) => existsSync(join(folder, name)));
}

export function readRun(folder: string): StoredRun {
  const path = join(folder, FILES.result);
  if (!existsSync(path)) {
    throw new InputError(
      isRun(folder)
        ? `The run in ${folder} has not finished. Repeat its command with --out ${folder} --resume.`
        : `${folder} is not the folder of a run: it has no ${FILES.result}.`,
    );
  }
  const parsed = resultSchema.safeParse(readJson(path, 'result'));
  if (!parsed.success) {
    const [{ path: where, message }] = parsed.error.issues;
    throw new InputError(`The result ${path} is invalid at ${where.join('.') || 'its top'}: ${message}.`);
  }
  const saved = Object.entries(readJson(join(folder, FILES.config), 'config file') ?? {});
  return {
    folder,
    result: parsed.data as unknown as RunResult,
    config: Object.fromEntries(saved.map(([key, value]) => [camelCase(key), value])),
    architecture: readArchitecture(join(folder, FILES.architecture)),
    tables: parsed.data.targets.map((_, index) => {
      const file = join(folder, tableName(index));
      return existsSync(file) ? readTable(file) : undefined;
    }),
  };
}

export function pageOfRun(folder: string): string {
  const { config, ...run } = readRun(folder);
  const options = Object.fromEntries(Object.entries(config).map(([key, value]) => [kebabCase(key), value]));
  return runPage({ ...run, options, isTrusted, name: basename(resolve(folder)) });
}

/** Writes the page of a finished run into its folder, and returns its path. */
export function writeRunReport(folder: string): string {
  const file = join(folder, FILES.report);
  writeAtomic(file, pageOfRun(folder));
  return file;
}

/**
 * The `verdicts`, with the measurements of the result in `folder` for the targets that were not timed now. More
 * training does not change a network's time.
 */
export function withEarlierTimes(
  folder: string,
  verdicts: TargetResult[],
  onProgress: OnProgress,
): TargetResult[] {
  const earlier = ifPossible(() => readRun(folder).result.targets) ?? [];
  return verdicts.map((verdict, index) => {
    const before = earlier.at(index);
    const isSame = before?.profile === verdict.profile && before.device === verdict.device;
    if (!isSame || verdict.measuredMs !== null || before.measuredMs === null) return verdict;
    const message = `Nothing is timed on ${verdict.profile} now, so the run's earlier measurement stands.`;
    onProgress({ type: 'note', message });
    // A share's budget goes with the measurement, as both follow the machine's speed.
    return { ...before, predictedMs: verdict.predictedMs };
  });
}
