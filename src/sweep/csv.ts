import { writeRows } from '../commands/table.js';
import { finishedRuns, latencyOf, type Sweep } from '../report/sweep.js';

const RUN_COLUMNS = ['run', 'madeFor', 'budget', 'strategy', 'seed', 'status'];
const MODEL_COLUMNS = ['score', 'validation', 'test', 'params', 'macs', 'budgetMs', 'met'];
const TARGET_COLUMNS = ['timedOn', 'latencyMs', 'latency', 'onFront'];

/** A row for each model on each target, and one for each run that failed. */
export function writeSweepCsv(file: string, sweep: Sweep): void {
  const finished = new Map(finishedRuns(sweep).map((run) => [run.name, run]));
  const rows = sweep.runs.flatMap(({ name, target, budget, strategy, seed, status, error }) => {
    const [start, run] = [[name, target, budget ?? '', strategy, seed, status], finished.get(name)];
    if (!run) return [[...start, ...[...MODEL_COLUMNS, ...TARGET_COLUMNS].map(() => ''), error]];
    const { validation, test, params, macs, budgetMs, met } = run.model;
    const figures = [
      sweep.score.name,
      validation ?? '',
      test ?? '',
      params,
      macs,
      budgetMs ?? '',
      String(met),
    ];
    return sweep.targets.map(({ name: timedOn, latency, front }) => {
      const ms = latencyOf(run, timedOn);
      return [
        ...start,
        ...figures,
        timedOn,
        ms ?? '',
        (ms !== null && latency) || '',
        String(front.includes(name)),
        '',
      ];
    });
  });
  writeRows(file, [[...RUN_COLUMNS, ...MODEL_COLUMNS, ...TARGET_COLUMNS, 'error'], ...rows]);
}
