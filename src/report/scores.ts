/** The scores of tasks with targets, in words that the terminal and the page share. */
import { formatPercent } from '../support/numbers.js';
import type { Scores } from '../train/scores.js';
import type { RunResult } from './result.js';
import { digits } from './words.js';

type Scored = Pick<RunResult, 'metrics' | 'data' | 'original'>;

/** The first that a task has is its headline. */
const SCORES: Record<keyof Scores, { label: string; text: (value: number) => string }> = {
  psnr: { label: 'PSNR', text: (value) => `${value.toFixed(2)} dB` },
  ssim: { label: 'SSIM', text: (value) => value.toFixed(3) },
  meanIou: { label: 'Mean IoU', text: formatPercent },
  r2: { label: 'R²', text: (value) => value.toFixed(3) },
  mse: { label: 'MSE', text: digits },
  mae: { label: 'MAE', text: digits },
};

/** What the models of a sweep can be ranked by. The first that they have counts. */
export const QUALITIES = {
  ...SCORES,
  accuracy: { label: 'Accuracy', text: formatPercent },
  outputError: { label: 'Output error', text: formatPercent },
};

export type QualityName = keyof typeof QUALITIES;
export const QUALITY_NAMES = Object.keys(QUALITIES) as QualityName[];

/** 1 where more is better, and -1 for an error. */
export function signOf(name: QualityName): 1 | -1 {
  return ['mse', 'mae', 'outputError'].includes(name) ? -1 : 1;
}

/** Whether it is written as a percentage, and its differences in points. */
export function isShare(name: QualityName): boolean {
  return QUALITIES[name].text === formatPercent;
}

export interface ScoreRow {
  label: string;
  test: string;
  /** What it is compared with: the validation split, the original of a pruning, and what needs no network. */
  others: [name: string, text: string][];
}

export function scoreRows({ metrics, original }: Scored): ScoreRow[] {
  const { test = {}, validation, baseline } = metrics;
  const trivial = 'psnr' in test ? 'masked input' : 'meanIou' in test ? 'commonest class' : 'training mean';
  const others = Object.entries({ validation, original: original?.test, [trivial]: baseline });
  return (Object.keys(SCORES) as (keyof Scores)[]).flatMap((name) => {
    const { label, text } = SCORES[name];
    if (typeof test[name] !== 'number') return [];
    return {
      label,
      test: text(test[name]),
      others: others.flatMap(([what, scores]): ScoreRow['others'] =>
        typeof scores?.[name] === 'number' ? [[what, text(scores[name])]] : [],
      ),
    };
  });
}

/** One test figure, such as `PSNR 24.10 dB`. */
export function headlineScore(result: Scored): string {
  const [row] = scoreRows(result);
  const { testAccuracy } = result.metrics;
  if (row) return `${row.label} ${row.test}`;
  return testAccuracy === null ? 'no score' : `accuracy ${formatPercent(testAccuracy)}`;
}

export function describeTask({ data }: Scored): string | undefined {
  if (!data?.task) return undefined;
  const { task, mask, outputs, classes } = data;
  if (task === 'inpainting') return `inpainting, with the ${mask} mask`;
  if (task === 'classification') return classes > 0 ? task : undefined;
  const each = classes > 0 ? `one of ${classes} classes` : `${outputs} ${outputs === 1 ? 'value' : 'values'}`;
  return task === 'dense' ? `dense prediction of ${each} at each position` : `regression of ${each}`;
}
