/** What DNArch, XD, an interleaved search, `--front` and `--max-loss` found, as tables of text that the terminal and the page share. */
import { basename } from 'node:path';
import { formatFigure, labelOf } from '../quality/grade.js';
import { formatAmount, type Unit } from '../search/budget.js';
import { formatMs, formatPercent, range } from '../support/numbers.js';
import type { CurvePoint, FrontModel, NetworkSizes, RunResult } from './result.js';
import { headlineScore } from './scores.js';
import { compact, digits } from './words.js';

export interface Finding {
  title: string;
  note: string;
  columns: string[];
  rows: string[][];
}

function amount(value: number, unit: Unit): string {
  return unit === 'ms' ? formatMs(value) : formatAmount(value, unit);
}

function blockTexts({ blocks }: NetworkSizes, index: number): string[] | undefined {
  const block = blocks.at(index);
  return block && [block.kernel.join('x'), block.resolution.join('x'), block.widths.join(', ')];
}

function sizeFindings(dnarch: NonNullable<RunResult['dnarch']>): Finding[] {
  const { base, blocks, trunk, costs } = dnarch;
  const sizes = {
    title: 'Learned sizes',
    note: `${blocks.length} blocks on ${trunk} channels; the base network, in brackets, has ${base.blocks.length} on ${base.trunk}.`,
    columns: ['Block', 'Kernel', 'Resolution', 'Widths'],
    rows: range(Math.max(blocks.length, base.blocks.length)).map((index) => {
      const [own, usual] = [blockTexts(dnarch, index), blockTexts(base, index)];
      return [
        String(index + 1),
        ...range(3).map((at) => `${own?.[at] ?? 'none'} (${usual?.[at] ?? 'none'})`),
      ];
    }),
  };
  const cost = {
    title: 'Cost against the target',
    note: 'As shares of the budget. Times are those that the search expected from the table.',
    columns: ['Budget', 'Base network', 'Before the repair', 'Result'],
    rows: costs.map(({ unit, profile, budget, base, unrepaired, value }) => [
      amount(budget, unit) + (profile ? ` on ${profile}` : ''),
      ...[base, unrepaired, value].map((each) => formatPercent(each / budget)),
    ]),
  };
  return costs.length > 0 ? [sizes, cost] : [sizes];
}

function xdFinding(
  { backbone, depth, layers, left }: NonNullable<RunResult['xd']>,
  { targets }: RunResult,
): Finding {
  const times = targets.flatMap(({ profile, measuredMs, originalMs }) =>
    measuredMs && originalMs
      ? `On ${profile} the result takes ${digits(measuredMs / originalMs)}x its time.`
      : [],
  );
  return {
    title: 'XD-operations',
    note: [
      `Depth ${depth.join(', ')}, in ${backbone.name}, which has ${compact(backbone.macs)} MACs.`,
      ...times,
      ...(left.length > 0 ? [`The budget had no room for ${left.join(', ')}.`] : []),
    ].join(' '),
    columns: ['Layer', 'Transform', 'Moved from the convolution'],
    rows: layers.map(({ name, size, moved }) => [name, size.join('x'), formatPercent(moved)]),
  };
}

function timesOf({ targets }: Pick<RunResult, 'targets'>): string {
  const times = targets.map(({ measuredMs, predictedMs, budgetMs }) => {
    const ms = measuredMs ?? predictedMs;
    if (ms === null) return 'unknown';
    const share = budgetMs === null ? '' : `, ${formatPercent(ms / budgetMs)} of its budget`;
    return `${formatMs(ms)}${measuredMs === null ? ' predicted' : ''}${share}`;
  });
  return times.join('; ');
}

function taskFinding(tasks: NonNullable<RunResult['tasks']>): Finding {
  return {
    title: 'Tasks',
    note: 'Each has its model and report in the folder of its name. The budgets above show the tightest task, and the size the largest.',
    columns: ['Task', 'On its test split', 'Latency', 'MACs', 'Budget'],
    rows: tasks.map((task) => [
      task.name,
      headlineScore(task),
      timesOf(task),
      compact(task.macs),
      task.met ? 'met' : 'NOT MET',
    ]),
  };
}

function frontFinding(front: FrontModel[], { data }: RunResult): Finding {
  return {
    title: 'Front',
    note: "The first is this run's own model. Each other has its model and report in its folder.",
    columns: [
      'Budget',
      'On the test split',
      'Latency',
      'MACs',
      'Input',
      'Exit',
      'Kept to it',
      'Quality',
      'Folder',
    ],
    rows: front.map((model, index) => [
      model.budget.join(' + '),
      headlineScore({ ...model, data }),
      timesOf(model),
      compact(model.macs),
      model.size?.join('x') ?? 'its own',
      model.exit,
      model.met ? 'met' : 'NOT MET',
      model.qualityCheck?.verdict ?? 'unknown',
      index === 0 ? '.' : basename(model.out),
    ]),
  };
}

function curveFinding(curve: CurvePoint[]): Finding {
  const [{ metric, before, examples, isMeasured }] = curve;
  return {
    title: 'Quality against time',
    note: `Each model is refitted, and judged on ${examples.toLocaleString('en')} held-out examples, where the original's ${labelOf({ metric })} is ${formatFigure(metric, before)}.`,
    columns: [
      isMeasured ? 'Time' : 'Predicted time',
      'Share',
      'MACs',
      'Images',
      'Quality',
      'Points lost (95% interval)',
      '--max-loss',
    ],
    rows: curve.map(({ ms, share, macs, size, after, lost, lowLost, highLost, met, isTaken }) => [
      formatMs(ms),
      formatPercent(share),
      compact(macs),
      size?.join('x') ?? 'as given',
      formatFigure(metric, after),
      lost.toFixed(1) + (highLost === undefined ? '' : ` (${lowLost!.toFixed(1)} to ${highLost.toFixed(1)})`),
      isTaken ? 'kept, and taken' : met ? 'kept' : 'not shown to be kept',
    ]),
  };
}

export function findingsOf(result: RunResult): Finding[] {
  const { dnarch, xd, tasks, refit, from } = result;
  return [
    ...(dnarch ? sizeFindings(dnarch) : []),
    ...(xd ? [xdFinding(xd, result)] : []),
    ...(refit?.curve ? [curveFinding(refit.curve)] : []),
    ...(from?.front ? [frontFinding(from.front, result)] : []),
    ...(tasks ? [taskFinding(tasks)] : []),
  ];
}
