/** The end of an interleaved search: a run of `train` for each task, and a result that lists them. */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { trainOptions } from '../../options/train-options.js';
import { layered, readConfig, type Config } from '../../options/config.js';
import { optionsWith } from '../../options/options.js';
import { runOptions, type RunOptions } from '../../options/run-options.js';
import { worstOf } from '../../quality/grade.js';
import type { RunResult, TaskResult } from '../../report/result.js';
import { epochsDone, readCheckpoint } from '../../run/checkpoint.js';
import { saveWithReport } from '../../run/deliver.js';
import { drive } from '../../run/driver.js';
import type { RunPlan } from '../../run/method.js';
import { checkResumedOptions } from '../../run/resume.js';
import { FILES } from '../../run/run-folder.js';
import { prepareTraining, type RunContext } from '../../run/training.js';
import { DivergenceError } from '../../support/errors.js';
import { argMax, mean, roundTo, sum } from '../../support/numbers.js';
import type { Epoch } from '../../train/epochs.js';
import type { InterleavedRequest } from './options.js';
import type { SearchTask } from './tasks.js';

/** `own` are the options of the task's run, and `plan` has what it inherits from the search. */
export function deliverTask(
  { run: parent, onProgress }: RunContext,
  { name, data }: SearchTask,
  own: object,
  plan: Omit<RunPlan, 'context'>,
): Promise<RunResult> {
  const out = join(parent.path, name);
  // `train` has no space to take a share of.
  const budget = plan.budgets.map(({ amount, cost: { unit } }) => `${roundTo(amount, 12)}${unit}`);
  const given = { ...own, architecture: join(out, FILES.architecture), budget };
  onProgress({ type: 'note', message: `Task ${name}: the final training, in ${out}` });
  const relay = parent.relayTo(onProgress);
  return drive('train', trainOptions, given, { onProgress: relay }, async ({ run, options }) => {
    const context = await prepareTraining({ run, data, graph: plan.graph }, options as RunOptions, relay);
    // The search's result describes the earlier models, and must not outlast them.
    for (const stale of ['result', 'report'] as const) rmSync(parent.file(stale), { force: true });
    return { ...plan, context };
  }).catch((error: unknown) => {
    if (error instanceof DivergenceError)
      error.message = error.message.replace(`--out ${out} `, () => `--out ${parent.path} `);
    throw error;
  });
}

/** At each place, the verdict of the task that misses its budget, or comes nearest to that. */
function tightest<T extends { met: boolean }>(rows: T[][], shareOf: (verdict: T) => number): T[] {
  return rows[0].map((_, place) => {
    const all = rows.map((row) => row[place]);
    const among = all.some(({ met }) => !met) ? all.filter(({ met }) => !met) : all;
    return among[argMax(among.map(shareOf))];
  });
}

function meanAccuracy(accuracies: (number | null)[]): number | null {
  const known = accuracies.filter((accuracy) => accuracy !== null);
  return known.length > 0 ? mean(known) : null;
}

export function summarise(
  context: RunContext,
  tasks: SearchTask[],
  results: RunResult[],
  history: Epoch[],
): RunResult {
  const each = <T>(valueOf: (result: RunResult) => T): T[] => results.map(valueOf);
  const [{ seed, choices, backend }] = results;
  const checks = results.flatMap(({ qualityCheck }, index) =>
    qualityCheck ? { ...qualityCheck, detail: `the task ${tasks[index].name}` } : [],
  );
  const searched = sum(history.map(({ images }) => images));
  return saveWithReport(context, {
    targets: tightest(
      each(({ targets }) => targets),
      ({ measuredMs, predictedMs, budgetMs }) => (measuredMs ?? predictedMs ?? 0) / (budgetMs ?? 1),
    ),
    limits: tightest(
      each(({ limits }) => limits),
      ({ value, budget }) => value / budget,
    ),
    metrics: {
      testAccuracy: meanAccuracy(each(({ metrics }) => metrics.testAccuracy)),
      validationAccuracy: meanAccuracy(each(({ metrics }) => metrics.validationAccuracy)),
    },
    ...(checks.length > 0 && { qualityCheck: worstOf(checks) }),
    params: Math.max(...each(({ params }) => params)),
    macs: Math.max(...each(({ macs }) => macs)),
    imagesSeen: searched + sum(each(({ imagesSeen }) => imagesSeen - searched)),
    seed,
    choices,
    backend,
    outputDifference: Math.max(...each(({ outputDifference }) => outputDifference)),
    tasks: results.map(
      ({ out, metrics, qualityCheck, targets, limits, params, macs, data }, index): TaskResult => {
        const met = [...targets, ...limits].every((verdict) => verdict.met);
        return {
          name: tasks[index].name,
          out,
          met,
          metrics,
          qualityCheck,
          targets,
          limits,
          params,
          macs,
          data,
        };
      },
    ),
    history,
    out: context.run.path,
  });
}

/**
 * `settings` are the search's. A task that has had all its epochs keeps its own. This refuses whatever the task's
 * run would refuse, so call it before the search's folder changes.
 */
export function taskOptions(
  { run, given }: InterleavedRequest,
  { name, source }: SearchTask,
  settings: Config & { epochs: number },
): Config {
  const out = join(run.path, name);
  const only = (isKept: (option: string) => boolean): Config =>
    Object.fromEntries(
      Object.entries({ ...settings, ...source }).filter(
        ([option]) => option in runOptions.shape && isKept(option),
      ),
    );
  const all = only(() => true);
  if (!run.checkpoint || !existsSync(join(out, FILES.checkpoint)))
    return { ...all, out, resume: false, force: true };

  const checkpoint = readCheckpoint(join(out, FILES.checkpoint));
  const saved = readConfig(join(out, FILES.config), trainOptions, { resume: true });
  const [done, isFinished] = [epochsDone(checkpoint.state, 'train'), existsSync(join(out, FILES.result))];
  const keepsOwn = done > settings.epochs || (isFinished && done === settings.epochs);
  const incidental = optionsWith(runOptions, ({ isIncidental }) => isIncidental);
  // While another task is unfinished, a new learning rate is meant for that one.
  const isAsked = (option: string): boolean =>
    (given as Config)[option] !== undefined && (option === 'epochs' || existsSync(run.file('result')));
  checkResumedOptions(
    trainOptions,
    out,
    checkpoint,
    saved,
    layered(saved, keepsOwn ? only(isAsked) : all),
    isFinished,
  );
  return {
    ...(keepsOwn ? only((option) => incidental.includes(option)) : all),
    ...source,
    out,
    resume: true,
    force: false,
  };
}
