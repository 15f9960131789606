/** The result of a search, a pruning or a training, as text for people. */
import { describeLayers } from '../onnx/layer-choice.js';
import { basename } from 'node:path';
import { unjoined, verdictRows } from '../quality/grade.js';
import type { TargetResult } from '../quality/verdict.js';
import { findingsOf } from '../report/findings.js';
import type { RunResult } from '../report/result.js';
import { describeTask, scoreRows } from '../report/scores.js';
import { disturbanceRows, verdictText } from '../report/words.js';
import { formatAmount } from '../search/budget.js';
import { describeCells } from '../spaces/cell.js';
import { formatMs, formatPercent, grouped, sum } from '../support/numbers.js';
import { columns, size } from './show.js';

function targetRows(
  { profile, device, budgetMs, predictedMs, measuredMs, medianMs, judgedBy, originalMs, met }: TargetResult,
  original: string,
): string[][] {
  const time = (ms: number): string =>
    `${formatMs(ms)}${budgetMs === null ? '' : ` (${formatPercent(ms / budgetMs)} of the budget)`}`;
  const verdict = `${verdictText(met)}${measuredMs === null ? ' by the prediction' : ''}`;
  const before = originalMs
    ? `, ${formatPercent(measuredMs! / originalMs)} of the ${original}'s ${formatMs(originalMs)}`
    : '';
  return [
    ['Target', device ? `${profile} on ${device}` : profile],
    ...(budgetMs === null ? [] : [['Budget', `${formatMs(budgetMs)}: ${verdict}`]]),
    ...(predictedMs === null ? [] : [['Predicted', time(predictedMs)]]),
    ['Measured', measuredMs === null ? 'no: run "trimtab measure" on the target' : time(measuredMs) + before],
    ...disturbanceRows({ measuredMs, medianMs, judgedBy }),
  ];
}

function qualityRows({ metrics, original, data, qualityCheck }: RunResult): string[][] {
  const { testAccuracy, validationAccuracy, outputErrors } = metrics;
  const errors = unjoined(outputErrors, qualityCheck).map(
    ({ output, relativeError, largestError }, index) => [
      index === 0 ? 'Error' : '',
      `${output}: ${formatPercent(relativeError)} of the original's (root mean square), at most ${largestError}`,
    ],
  );
  if (testAccuracy === null) return errors;
  const what =
    data?.task === 'dense'
      ? 'positions'
      : data?.arrays
        ? 'examples'
        : data?.shape.length === 2
          ? 'signals'
          : 'images';
  const before = original ? ` (the original: ${formatPercent(original.testAccuracy!)})` : '';
  return [
    [
      'Accuracy',
      `${formatPercent(testAccuracy)} on test ${what}${before}, ${formatPercent(validationAccuracy!)} on validation ${what}`,
    ],
    ...errors,
  ];
}

function taskRows(result: RunResult): string[][] {
  const task = describeTask(result);
  return [
    ...(task ? [['Task', task]] : []),
    ...scoreRows(result).map(({ label, test, others }) => [
      label,
      `${test} on the test split (${others.map((other) => other.join(': ')).join(', ')})`,
    ]),
  ];
}

function precisionRows({ int8, float16 }: RunResult): string[][] {
  const lowered = int8 ?? float16;
  if (!lowered) return [];
  const { floatTestAccuracy, accuracyLost, outputError, floatMs, leftFloat } = lowered;
  const [title, count, ms] = int8
    ? ['Int8', int8.quantised, int8.int8Ms]
    : ['Float16', float16!.converted, float16!.float16Ms];
  if (count === 0) return [[title, 'no node: the model stays in float32']];
  const loss =
    accuracyLost === null
      ? `outputs differ from float32's by ${formatPercent(outputError)} (root mean square)`
      : `${Math.abs(100 * accuracyLost).toFixed(2)} points ${accuracyLost < 0 ? 'above' : 'below'} float32's ${formatPercent(floatTestAccuracy!)} on test images`;
  const speed =
    floatMs && ms
      ? `${formatPercent(ms / floatMs)} of float32's ${formatMs(floatMs)}${ms > floatMs ? ': SLOWER' : ''}`
      : undefined;
  return [
    [title, `${count} of ${count + leftFloat.length} nodes; ${loss}`],
    ...(int8?.layers ? [['', `Layers: ${describeLayers(int8.layers)}`]] : []),
    ...(speed ? [['', speed]] : []),
  ];
}

function choiceRows(choices: RunResult['choices']): string[][] {
  const [picks, nodes] = [Object.values(choices), describeCells(choices)];
  if (nodes.length === 0) return picks.length > 0 ? [['Blocks', picks.join(' ')]] : [];
  return [...grouped(nodes, ({ kind }) => kind)].flatMap(([kind, own]) => {
    const lines = own.map(
      ({ name, formula, isLoose }) => `${name} = ${formula}${isLoose ? ', to the output' : ''}`,
    );
    if (!own.some(({ readsPrevious }) => readsPrevious))
      lines.push('No node reads the previous cell. Where no other cell does, that one is left out.');
    return lines.map((line, index) => [index > 0 ? '' : kind === 'normal' ? 'Normal' : 'Reduction', line]);
  });
}

function shapeRows({ choices, widths, sparsity, refit, from }: RunResult): string[][] {
  const groups = Object.values(widths ?? {});
  const [kept, all] = [sum(groups.map(({ kept }) => kept)), sum(groups.map(({ of }) => of))];
  const gone = groups.filter(({ kept }) => kept === 0).length;
  return [
    ...choiceRows(choices),
    ...(widths
      ? [
          [
            'Channels',
            `${kept} of ${all}, in ${groups.length} groups${gone > 0 ? `, of which ${gone} closed` : ''}`,
          ],
        ]
      : []),
    ...(from
      ? [
          [
            'Taken',
            `${from.model} up to ${from.exit}${from.size ? `, with images of ${from.size.join('x')}` : ''}`,
          ],
        ]
      : []),
    ...(refit?.size ? [['Resolution', `it shrinks its images to ${refit.size.join('x')} inside`]] : []),
    ...(sparsity === undefined ? [] : [['Sparsity', `${formatPercent(sparsity)} of the weights are 0`]]),
  ];
}

export function showRun(result: RunResult): string {
  const { targets, limits, original, outputDifference, out, files } = result;
  const names = Object.values(files).map((file) => basename(file));
  const findings = findingsOf(result).map(
    (each) => `${each.title}. ${each.note}\n${columns([each.columns, ...each.rows])}`,
  );
  const summary = columns([
    ...targets.flatMap((target) => targetRows(target, result.xd ? 'backbone' : 'original')),
    ...limits.map(({ unit, budget, met }) => [
      'Budget',
      `${formatAmount(budget, unit)}: ${verdictText(met)}`,
    ]),
    ...verdictRows(result.qualityCheck),
    ...taskRows(result),
    ...(result.tasks ? [] : qualityRows(result)),
    ...precisionRows(result),
    ...shapeRows(result),
    ['Size', `${size(result)}${original ? ` (the original: ${size(original)})` : ''}`],
    [
      'Outputs',
      `${(result.int8 ?? result.float16) ? 'In float32, ' : ''}ONNX Runtime matches training within ${outputDifference.toExponential(1)}`,
    ],
    ...(result.tasks ? [] : [['Model', files.model]]),
    ['Files', `${out}: ${names.join(', ')}`],
  ]);
  return [summary, ...findings].join('\n\n');
}
