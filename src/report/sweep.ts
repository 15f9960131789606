/** The results of a sweep, as they are stored and drawn. */
import { z } from 'zod';
import { qualityCheckSchema } from '../onnx/quality-check.js';
import type { Format } from '../support/formats.js';
import { QUALITY_NAMES } from './scores.js';

export const SWEEP_FILES = {
  results: 'results.json',
  csv: 'results.csv',
  report: 'report.html',
  state: 'state.json',
};

const figure = z.number().nullable();
const place = { target: z.string(), budget: z.string().nullable(), strategy: z.string() };

const modelSchema = z.object({
  /** In the sweep's `score`. */
  validation: figure,
  test: figure,
  params: z.number(),
  macs: z.number(),
  budgetMs: figure,
  /** Whether the run kept all its budgets, by its own measurement, or else the final one, or else a prediction. */
  met: z.boolean(),
  /** The run's own verdict on quality, where it has one. */
  qualityCheck: qualityCheckSchema.optional(),
  /** By target. Null where it could be neither timed nor predicted. */
  latencyMs: z.record(z.string(), figure),
});

const runSchema = z.object({
  /** Also that of its folder in `runs/`. */
  name: z.string(),
  ...place,
  seed: z.int(),
  /** Only a dry run finds runs that are `unfinished`, or `new`. */
  status: z.enum(['finished', 'failed', 'unfinished', 'new']),
  error: z.string().optional(),
  model: modelSchema.optional(),
});

const gainSchema = z.object({
  budget: z.string(),
  budgetMs: z.number(),
  /** The budget at the speed that the machine had in the final timing. */
  limitMs: z.number(),
  /** The budget's other limits, which hold for `match` too. */
  counts: z.array(z.object({ unit: z.enum(['params', 'macs']), budget: z.number() })),
  /** The best run within the limit that was made for this target, and the best that was made for another. */
  own: z.string().nullable(),
  other: z.string().nullable(),
  /** By how much `own` is better than `other` on the test data. It can be negative. */
  testGain: figure,
  /** The fastest run for another target that is as good as `own`, whatever its time. */
  match: z.string().nullable(),
});

const targetSchema = z.object({
  name: z.string(),
  profile: z.string(),
  precision: z.enum(['float32', 'int8']),
  /** The name that its workers serve. Null without them. */
  device: z.string().nullable(),
  /** Null where no model has a time. */
  latency: z.enum(['measured', 'predicted']).nullable(),
  softwareAdapter: z.boolean(),
  /** Why times are missing, and what makes the others doubtful. */
  errors: z.array(z.string()),
  warnings: z.array(z.string()),
  /** The names of runs, fastest first. */
  front: z.array(z.string()),
  gains: z.array(gainSchema),
});

/** `sd` is the sample's standard deviation, and null for one value. */
const spreadSchema = z.object({ mean: z.number(), sd: figure }).nullable();

const groupSchema = z.object({
  ...place,
  seeds: z.array(z.int()),
  validation: spreadSchema,
  test: spreadSchema,
  /** On its own target. */
  latencyMs: spreadSchema,
});

const schema = z
  .object({
    name: z.string(),
    command: z.enum(['search', 'prune']),
    /** Those that all runs share, by the names of their flags. */
    options: z.record(z.string(), z.unknown()),
    /** Only a pruning without labels, which has no validation figure, is `chosenOn` its test images. */
    score: z.object({
      name: z.enum(QUALITY_NAMES),
      chosenOn: z.enum(['validation', 'test']),
      /** With this, `outputError` is how far the `metric` of a run's quality check lies below the original's. */
      check: z.object({ metric: z.string(), before: z.number() }).optional(),
    }),
    runs: z.array(runSchema),
    targets: z.array(targetSchema),
    /** The finished runs that differ only in their seed. */
    groups: z.array(groupSchema),
  })
  .superRefine(({ runs, targets }, context) => {
    const finished = new Set(runs.filter(({ model }) => model).map(({ name }) => name));
    targets.forEach(({ front, gains }, index) => {
      const named = [...front, ...gains.flatMap(({ own, other, match }) => [own, other, match])];
      const input = named.find((name) => name !== null && !finished.has(name));
      if (input !== undefined)
        context.addIssue({
          code: 'custom',
          path: ['targets', index],
          message: 'expected a finished run',
          input,
        });
    });
  });

export type Sweep = z.infer<typeof schema>;
export type SweepRun = z.infer<typeof runSchema>;
export type FinishedRun = SweepRun & Required<Pick<SweepRun, 'model'>>;
export type SweepTarget = z.infer<typeof targetSchema>;
export type Gain = z.infer<typeof gainSchema>;
export type Group = z.infer<typeof groupSchema>;
export type Spread = z.infer<typeof spreadSchema>;

export const SWEEP_FORMAT: Format<Sweep> = {
  what: "sweep's result",
  name: 'trimtab-sweep',
  version: 1,
  schema,
};

export function finishedRuns({ runs }: Pick<Sweep, 'runs'>): FinishedRun[] {
  return runs.filter((run): run is FinishedRun => run.model !== undefined);
}

export function runNamed(sweep: Pick<Sweep, 'runs'>, name: string): FinishedRun {
  return finishedRuns(sweep).find((run) => run.name === name)!;
}

export function latencyOf({ model }: FinishedRun, target: string): number | null {
  return Object.hasOwn(model.latencyMs, target) ? model.latencyMs[target] : null;
}

/** A float model is quantised to be timed on an int8 target, so its score is not that of what was timed. */
export function rivalsOn(
  sweep: Pick<Sweep, 'runs'> & { targets: Pick<SweepTarget, 'name' | 'precision'>[] },
  { name, precision }: Pick<SweepTarget, 'name' | 'precision'>,
): FinishedRun[] {
  const alike = sweep.targets.filter((each) => each.precision === precision).map((each) => each.name);
  return finishedRuns(sweep).filter((run) => alike.includes(run.target) && latencyOf(run, name) !== null);
}
