/** The end of an interleaved search: a run of `train` for each task, and a result that lists them. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Architecture } from '../../graph/architecture.js';
import type { Weights } from '../../graph/ir.js';
import { DivergenceError } from '../../support/errors.js';
import { argMax, mean, roundTo, sum } from '../../support/numbers.js';
import type { Epoch } from '../../run/checkpoint.js';
import { deliver, saveWithReport, type RunResult } from '../../run/deliver.js';
import { withKernelsOf } from '../../run/fit.js';
import { saveTables, type Goals } from '../../run/goals.js';
import { FILES, RunFolder } from '../../run/run-folder.js';
import { trainOptions } from '../../commands/train.js';
import { initialState, prepareTraining, type RunContext } from '../../run/training.js';
import type { TaskResult } from './findings.js';
import type { SearchTask } from './tasks.js';

interface Delivery {
  task: SearchTask;
  architecture: Architecture;
  /** What it inherits from its supernet of the last round. */
  weights: Weights;
  goals: Goals;
  /** Of the search. */
  history: Epoch[];
}

/** `train` has no space to take a share of. */
function amountsOf({ targets, counts }: Goals): string[] {
  return [
    ...targets.flatMap(({ budgetMs }) => (budgetMs === undefined ? [] : `${roundTo(budgetMs, 12)}ms`)),
    ...counts.map(({ unit, budget }) => `${budget}${unit}`),
  ];
}

/** `own` are the options of the task's run. */
export function deliverTask(
  { run: parent, onProgress }: RunContext,
  own: object,
  { task, architecture, weights, goals, history }: Delivery,
): Promise<RunResult> {
  const out = join(parent.path, task.name);
  const given = { ...own, architecture: join(out, FILES.architecture), budget: amountsOf(goals) };
  onProgress({ type: 'note', message: `Task ${task.name}: the final training, in ${out}` });
  return RunFolder.with('train', trainOptions, given, async (run, options) => {
    const { graph } = architecture;
    // Only the search's folder resumes all tasks, so that is the one to be told of.
    const context = await prepareTraining({ run, data: task.data, graph }, options, (event) =>
      onProgress(
        event.type === 'checkpoint'
          ? { ...event, out: parent.path, message: `The run is saved in ${parent.path}.` }
          : event,
      ),
    );
    const targets = [];
    for (const goal of goals.targets) targets.push(await withKernelsOf(graph, goal, onProgress));
    run.begin(context.settings);
    saveTables(run, targets);
    const start = run.checkpoint ?? {
      state: { ...initialState(context), history },
      learned: { weights, optimizer: new Map() },
    };
    // The search's result describes the earlier models, and must not outlast them.
    for (const stale of ['result', 'report'] as const) rmSync(parent.file(stale), { force: true });
    return deliver(context, architecture, start, { ...goals, targets });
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
): Promise<RunResult> {
  const each = <T>(valueOf: (result: RunResult) => T): T[] => results.map(valueOf);
  const [{ seed, choices, backend }] = results;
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
    params: Math.max(...each(({ params }) => params)),
    macs: Math.max(...each(({ macs }) => macs)),
    imagesSeen: searched + sum(each(({ imagesSeen }) => imagesSeen - searched)),
    seed,
    choices,
    backend,
    outputDifference: Math.max(...each(({ outputDifference }) => outputDifference)),
    tasks: results.map(({ out, metrics, targets, limits, params, macs, data }, index): TaskResult => {
      const met = [...targets, ...limits].every((verdict) => verdict.met);
      return { name: tasks[index].name, out, met, metrics, targets, limits, params, macs, data };
    }),
    history,
    out: context.run.path,
  });
}
