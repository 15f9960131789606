/** The top of a run's page: whether it kept its budgets, at what accuracy, and what that rests on. */
import { describeLayers } from '../onnx/layer-choice.js';
import { predict } from '../latency/predict.js';
import type { Table } from '../latency/table.js';
import { describeQuality, formatFigure, labelOf, nameOfPart, unjoined } from '../quality/grade.js';
import type { TargetResult } from '../quality/verdict.js';
import { describeDevice } from '../runtime/device.js';
import { formatAmount } from '../search/budget.js';
import { formatMs, formatPercent } from '../support/numbers.js';
import { findingsOf } from './findings.js';
import { html, type Content, type Markup } from './html.js';
import {
  adapterCaution,
  bar,
  BARS,
  caution,
  code,
  folded,
  heading,
  remark,
  table,
  tiles,
  verdict,
  type Section,
  type Tone,
} from './parts.js';
import type { RunResult } from './result.js';
import type { Run } from './run.js';
import { scoreRows } from './scores.js';
import { compact, counted, digits, disturbanceOf, points, whole } from './words.js';

function timeOf({ measuredMs, predictedMs }: TargetResult): number | null {
  return measuredMs ?? predictedMs;
}

function against(value: number, budget: number, text: string): string {
  return value > budget
    ? `${formatPercent(value / budget - 1)} over the budget of ${text}`
    : `${formatPercent(value / budget)} of the budget of ${text}`;
}

function timeClause(target: TargetResult): string {
  const { profile, budgetMs, measuredMs } = target;
  const ms = timeOf(target);
  if (ms === null) return `has no known time on ${profile}`;
  const share = budgetMs === null ? '' : `, ${against(ms, budgetMs, formatMs(budgetMs))}`;
  return `${measuredMs === null ? 'is predicted to take' : 'takes'} ${formatMs(ms)} on ${profile}${share}`;
}

type Banner = [tone: Tone, headline: string, reason: Content];

function budgetBanner({ result, tables }: Run): Banner {
  const { targets, limits, sparsity } = result;
  const timed = targets.filter(({ budgetMs }) => budgetMs !== null);
  const budgets = [...timed, ...limits];
  const missed = budgets.filter(({ met }) => !met).length;
  const clauses = [
    ...limits.map(
      ({ unit, value, budget }) =>
        `has ${formatAmount(value, unit)}, ${against(value, budget, whole(budget))}`,
    ),
    ...targets.map(timeClause),
  ];
  const reason = [
    `The model ${clauses.join('. It ')}.`,
    sparsity !== undefined && ' ONNX Runtime gains neither time nor size from zeros.',
  ];
  if (budgets.length === 0)
    return [
      'plain',
      sparsity ? `${formatPercent(sparsity)} of the weights are zero` : 'Trained without a budget',
      reason,
    ];
  if (missed > 0)
    return [
      'bad',
      budgets.length > 1 ? `${missed} of ${budgets.length} budgets missed` : 'Budget missed',
      reason,
    ];
  const met =
    budgets.length > 1
      ? `${budgets.length === 2 ? 'Both' : `All ${budgets.length}`} budgets met`
      : 'Budget met';
  if (
    timed.some((target) => target.softwareAdapter ?? tables[targets.indexOf(target)]?.device.softwareAdapter)
  )
    return ['unsure', `${met}, on a software adapter`, reason];
  return timed.some(({ measuredMs }) => measuredMs === null)
    ? ['unsure', `${met}, by prediction`, reason]
    : ['good', met, reason];
}

/** It is green only where both the budgets and the quality are kept. */
function banner(run: Run): Markup {
  const [[tone, headline, reason], check] = [budgetBanner(run), run.result.qualityCheck];
  if (!check) return verdict(tone, headline, reason);
  const reasons = [reason, ` ${describeQuality(check)}`, check.advice && ` ${check.advice}`];
  if (check.verdict === 'kept') return verdict(tone, headline, reasons);
  const isBad = tone === 'bad' || check.verdict === 'ruined' || check.met === false;
  return verdict(
    isBad ? 'bad' : 'unsure',
    `${headline}, ${tone === 'bad' ? 'and' : 'but'} quality is ${check.verdict}`,
    reasons,
  );
}

function accuracyNote({ metrics: { testAccuracy, validationAccuracy }, original }: RunResult): string {
  const before = original?.testAccuracy;
  if (typeof before !== 'number')
    return validationAccuracy === null ? '' : `${formatPercent(validationAccuracy)} on validation`;
  const change =
    testAccuracy === before
      ? 'the same as'
      : `${points(testAccuracy! - before)} ${testAccuracy! < before ? 'below' : 'above'}`;
  return `${change} the original's ${formatPercent(before)}`;
}

function headlineFigures(result: RunResult): Markup {
  const what = result.xd ? 'backbone' : 'original';
  const { targets, metrics, original, params, macs } = result;
  const [first] = targets;
  const ms = first ? timeOf(first) : null;
  const ofOriginal = (
    value: number,
    before: number | undefined,
    text: (value: number) => string,
  ): string | undefined =>
    before ? `${formatPercent(value / before)} of the ${what}'s ${text(before)}` : undefined;
  const errors = (metrics.outputErrors ?? []).map(({ relativeError }) => relativeError);
  const score = scoreRows(result).at(0) ?? false;
  const check = result.qualityCheck;
  const likeness =
    metrics.testAccuracy === null && !score && check?.metric !== 'accuracy' && (check ?? false);
  return tiles([
    ms !== null && [
      `${first.measuredMs === null ? 'Predicted' : 'Measured'} latency`,
      formatMs(ms),
      ofOriginal(ms, first.originalMs, formatMs) ?? `on ${first.profile}`,
    ],
    metrics.testAccuracy !== null &&
      !result.tasks && ['Test accuracy', formatPercent(metrics.testAccuracy), accuracyNote(result)],
    score && [`Test ${score.label}`, score.test, score.others.at(-1)?.join(': ')],
    likeness && [`Test ${labelOf(likeness)}`, formatFigure(likeness.metric, likeness.after), likeness.detail],
    metrics.testAccuracy === null &&
      !score &&
      !likeness &&
      errors.length > 0 && [
        'Output error',
        formatPercent(Math.max(...errors)),
        `${errors.length > 1 ? 'at worst, ' : ''}against the original; no labels`,
      ],
    ['Parameters', compact(params), ofOriginal(params, original?.params, compact)],
    ['MACs', compact(macs), ofOriginal(macs, original?.macs, compact) ?? 'for one input'],
  ]);
}

/** Bars on one scale, with the budget as a line across them. */
function gauge(target: TargetResult, before: string): Content {
  const { budgetMs, originalMs, predictedMs, measuredMs } = target;
  const rows = Object.entries({
    [before]: originalMs,
    Budget: budgetMs,
    Predicted: predictedMs,
    Measured: measuredMs,
  }).flatMap(([name, ms]) => (typeof ms === 'number' ? { name, ms } : []));
  if (rows.length < 2) return false;
  const most = 1.02 * Math.max(...rows.map(({ ms }) => ms));
  const colorOf = (name: string, ms: number): string =>
    name === before || name === 'Budget' ? 'faint' : ms > (budgetMs ?? Infinity) ? 'bad' : 'c0';
  const cells = rows.map(({ name, ms }) => [
    name,
    bar(ms / most, { color: colorOf(name, ms), mark: (budgetMs ?? NaN) / most }),
    formatMs(ms),
    ...(budgetMs === null ? [] : [formatPercent(ms / budgetMs)]),
  ]);
  return html`<div class="gauge">
    ${table(['', BARS, 'Latency', ...(budgetMs === null ? [] : ['Of the budget'])], cells)}
  </div>`;
}

function trustCaution({ architecture, isTrusted }: Run, times: Table): Content {
  const { calibration } = predict(times, architecture.graph);
  const used = times.calibrations.find(({ name }) => name === calibration);
  if (!used || isTrusted(used)) return false;
  const share = formatPercent(used.validation.table.within10);
  return caution(`The table failed its validation: only ${share} of its predictions were within 10%.`);
}

function targetPart(run: Run, target: TargetResult, index: number): Content {
  const { tables, options } = run;
  const { profile, budgetMs, measuredMs, met } = target;
  const [table, bars] = [tables[index], gauge(target, run.result.xd ? 'Backbone' : 'Original')];
  const cause =
    options.verify === false
      ? 'the run had --no-verify'
      : 'the table is of another device than the one that trained';
  const state =
    budgetMs !== null && html`: <span class="state ${met ? 'good' : 'bad'}">${met ? 'met' : 'missed'}</span>`;
  const disturbance = disturbanceOf(target);
  if (!bars && !table && measuredMs !== null) return false;
  return [
    heading(html`On ${profile}${state}`),
    table &&
      remark(`${describeDevice(table.device)}, batch ${table.profile.batch}, ${table.profile.precision}`),
    bars,
    disturbance && remark(`Of the measurement: ${disturbance}.`),
    measuredMs === null &&
      caution(
        html`The model was not timed, since ${cause}. Run ${code('trimtab measure model.onnx')} on the target
        to confirm.`,
      ),
    adapterCaution(table?.device ?? target, profile),
    table && trustCaution(run, table),
  ];
}

function outputErrors({ metrics, qualityCheck }: RunResult): Content {
  const rows = unjoined(metrics.outputErrors, qualityCheck).map(({ output, relativeError, largestError }) => [
    code(output),
    formatPercent(relativeError),
    digits(largestError),
  ]);
  const parts = (qualityCheck?.parts ?? []).map((part) => [
    code(nameOfPart(part)),
    formatPercent(part.error),
  ]);
  return [
    rows.length > 0 && [
      heading('Outputs against the original'),
      remark(
        "On the test images. The error is the root mean square of the difference, as a share of the original's.",
      ),
      table(['Output', 'Error', 'Largest difference'], rows),
    ],
    parts.length > 0 && [
      heading('Parts of joined outputs'),
      remark("The error is the root mean square of the difference, as a share of the part's own spread."),
      table(['Channels', 'Error'], parts),
    ],
  ];
}

function scoresPart(result: RunResult): Content {
  const rows = scoreRows(result);
  if (rows.length === 0) return false;
  const names = [...new Set(rows.flatMap(({ others }) => others.map(([name]) => name)))];
  return [
    heading('Scores'),
    table(
      ['', 'Test', ...names.map((name) => name[0].toUpperCase() + name.slice(1))],
      rows.map(({ label, test, others }) => [
        label,
        test,
        ...names.map((name) => new Map(others).get(name) ?? ''),
      ]),
    ),
  ];
}

export function verdictSection(run: Run): Section {
  const { result } = run;
  return {
    id: 'verdict',
    title: 'Verdict',
    body: [
      banner(run),
      headlineFigures(result),
      result.targets.map((target, index) => targetPart(run, target, index)),
      scoresPart(result),
      findingsOf(result).map(({ title, note, columns, rows }) => [
        heading(title),
        remark(note),
        table(columns, rows),
      ]),
      precisionPart(result),
      outputErrors(result),
    ],
  };
}

/** What a lower precision cost in accuracy, and what it bought in time. */
function precisionPart({ int8, float16, metrics: { testAccuracy } }: RunResult): Content {
  const lowered = int8 ?? float16;
  if (!lowered) return false;
  const { floatTestAccuracy, accuracyLost, outputError, profile, floatMs, leftFloat } = lowered;
  const [name, count, ms] = int8
    ? ['int8', int8.quantised, int8.int8Ms]
    : ['float16', float16!.converted, float16!.float16Ms];
  const isTimed = floatMs !== null && ms !== null;
  const rows: string[][] = [];
  if (floatTestAccuracy !== null && testAccuracy !== null && accuracyLost !== null) {
    const change =
      accuracyLost === 0 ? 'none' : `${points(accuracyLost)} ${accuracyLost > 0 ? 'lost' : 'gained'}`;
    rows.push(['Test accuracy', formatPercent(floatTestAccuracy), formatPercent(testAccuracy), change]);
  }
  if (isTimed) {
    const change = ms > floatMs ? `${digits(ms / floatMs)}x the time` : `${digits(floatMs / ms)}x as fast`;
    rows.push([`Latency on ${profile}`, formatMs(floatMs), formatMs(ms), change]);
  }
  return [
    heading(`${name} against float32`),
    remark([
      `${counted(count, 'node')} in ${name}${int8 ? `, calibrated on ${counted(int8.calibrationImages, 'image')}` : ''}. `,
      int8?.layers ? `Layers: ${describeLayers(int8.layers)}. ` : '',
      `${int8 ? 'Quantising' : 'It'} changes the outputs by ${formatPercent(outputError)} (root mean square). `,
      isTimed ? 'Both models were timed in the same rounds.' : 'The two models were not timed.',
    ]),
    rows.length > 0 && table(['', 'float32', name, 'Change'], rows),
    isTimed && ms > floatMs && count > 0 && caution(`On ${profile}, ${name} is slower than float32.`),
    leftFloat.length > 0 &&
      folded(`${counted(leftFloat.length, 'node')} left in float32`, code(leftFloat.join(', '))),
  ];
}
