/** The verdict on a model's quality, from its figure and that of the model that it is compared with. */
import type { QualityCheck } from '../onnx/quality-check.js';
import { formatPercent, roundTo } from '../support/numbers.js';
import { LEAST_SKILL } from '../train/task.js';

export type { QualityCheck };

/** What a measure finds. */
export type Figure = Pick<
  QualityCheck,
  'metric' | 'before' | 'after' | 'chance' | 'low' | 'high' | 'detail' | 'parts'
>;
export type Evidence = Omit<QualityCheck, 'verdict' | 'lost' | 'maxLoss' | 'met' | 'advice'>;

interface Metric {
  label: string;
  /** The points that may be lost without `--max-loss`. Likeness to a model falls much sooner than skill does. */
  usualLoss: number;
  /** Its figure is the likeness to the other model, whose own is 1. */
  isLikeness?: boolean;
}

const METRICS = new Map<string, Metric>(
  Object.entries({
    accuracy: { label: 'accuracy', usualLoss: 1 },
    meanIou: { label: 'mean IoU', usualLoss: 1 },
    r2: { label: 'R²', usualLoss: 1 },
    psnr: { label: 'PSNR', usualLoss: 0.5 },
    mAP: { label: 'mAP', usualLoss: 1 },
    agreement: { label: 'agreement of classes', usualLoss: 5, isLikeness: true },
    boxAgreement: { label: 'agreement of boxes (F1)', usualLoss: 10, isLikeness: true },
    maskAgreement: { label: 'agreement of masks (mean IoU)', usualLoss: 10, isLikeness: true },
    cosine: { label: 'cosine', usualLoss: 2, isLikeness: true },
    neighbours: { label: 'agreement of nearest neighbours', usualLoss: 20, isLikeness: true },
    fidelity: { label: 'fidelity of the outputs', usualLoss: 10, isLikeness: true },
  }),
);

/** A model is ruined once it has lost this share of the other's lead over chance. */
const RUINOUS_SHARE = 0.5;
/** Shares of the way from the baseline to perfect: what is none, and what counts even on too few examples to be sure. */
const SKILLS = { none: 0.05, plain: 0.5 };
const DIGITS = 6;
const ORDER: QualityCheck['verdict'][] = ['kept', 'degraded', 'ruined'];

function metricOf(name: string): Metric {
  return METRICS.get(name) ?? { label: name, usualLoss: 1 };
}

export function isBuiltInMetric(name: string): boolean {
  return METRICS.has(name);
}

export function isLikeness({ metric }: Figure): boolean {
  return metricOf(metric).isLikeness ?? false;
}

/** A point is 0.01, or one decibel. */
function pointsOf(metric: string, change: number): number {
  return Number((metric === 'psnr' ? change : 100 * change).toFixed(4)) || 0;
}

export function unitOfLoss(metric: string): string {
  return metric === 'psnr' ? 'dB' : 'points';
}

/** The share of the way from chance to perfect. For images, that is the share of the squared error that is gone. */
export function skillOf({ metric, chance }: Figure, value: number): number {
  if (metric === 'psnr') return 1 - 10 ** ((chance - value) / 10);
  return chance < 1 ? (value - chance) / (1 - chance) : Math.sign(value - chance);
}

function againstBaseline(figure: Figure): QualityCheck['verdict'] {
  const [skill, isSure] = [skillOf(figure, figure.after), (figure.low ?? 1) > 0];
  if (skill < (isSure ? SKILLS.none : SKILLS.plain)) return 'ruined';
  return skill < LEAST_SKILL ? 'degraded' : 'kept';
}

function againstModel({ metric, before, after, chance }: Figure, maxLoss?: number): QualityCheck['verdict'] {
  const [lost, { usualLoss }] = [pointsOf(metric, before - after), metricOf(metric)];
  if (lost > usualLoss && before - after > RUINOUS_SHARE * (before - chance)) return 'ruined';
  return lost > (maxLoss ?? usualLoss) ? 'degraded' : 'kept';
}

function adviceFor({ against, fault, examples }: Evidence, verdict: QualityCheck['verdict']): string {
  if (fault) return 'Check the weights of the model, and that its inputs are prepared as in its training.';
  if (examples === 0) return 'These inputs were noise. Name real ones with --data.';
  if (against === 'float32') return 'Keep the model in float32, or calibrate it on more typical --data.';
  if (against === 'baseline')
    return (
      'Train for more --epochs or at another --learning-rate, and check that the labels belong to the inputs. ' +
      'For a model from elsewhere, check --mean, --std, --bgr and the order of its classes.'
    );
  return verdict === 'ruined'
    ? 'For images, check --mean, --std and --bgr. Prune or train again with a larger --budget, more --epochs and more --data.'
    : 'Give the run that made it more --epochs, with --resume, or start one with a larger --budget or more --data.';
}

/** `evidence` may be an earlier check, which is then graded anew. */
export function graded(evidence: Evidence, maxLoss?: number): QualityCheck {
  const { metric, against, examples, fault, detail, also, parts } = evidence;
  const isBaseline = against === 'baseline';
  const verdict = fault ? 'ruined' : isBaseline ? againstBaseline(evidence) : againstModel(evidence, maxLoss);
  const lost = pointsOf(metric, evidence.before - evidence.after);
  const [before, after, chance, low, high] = (['before', 'after', 'chance', 'low', 'high'] as const).map(
    (key) => evidence[key] && roundTo(evidence[key], DIGITS),
  );
  const isMet = !fault && lost <= (maxLoss ?? Infinity) && !(isBaseline && verdict === 'ruined');
  return {
    metric,
    before: before!,
    after: after!,
    verdict,
    against,
    lost,
    chance: chance!,
    ...(low !== undefined && { low, high }),
    examples,
    ...(detail && { detail }),
    ...(also && { also }),
    ...(parts && { parts }),
    ...(fault && { fault }),
    ...(maxLoss !== undefined && { maxLoss, met: isMet }),
    ...(verdict !== 'kept' && { advice: adviceFor(evidence, verdict) }),
  };
}

/** One that misses `--max-loss`, or else the first of the worst verdict. */
export function worstOf(checks: QualityCheck[]): QualityCheck {
  const rank = ({ met, verdict }: QualityCheck): number =>
    ORDER.indexOf(verdict) + (met === false ? ORDER.length : 0);
  return checks.reduce((worst, check) => (rank(check) > rank(worst) ? check : worst));
}

export function labelOf({ metric }: Pick<Figure, 'metric'>): string {
  return metricOf(metric).label;
}

export function formatFigure(metric: string, value: number): string {
  if (metric === 'psnr') return `${value.toFixed(2)} dB`;
  return metric === 'r2' || metric === 'cosine' || !METRICS.has(metric)
    ? value.toFixed(3)
    : formatPercent(value);
}

const OTHERS: Record<QualityCheck['against'], string> = {
  original: 'the original',
  float32: 'the float32 model',
  baseline: 'the trivial baseline',
  source: 'the source',
};

/** What was found, as a sentence without its verdict. */
export function describeQuality(check: QualityCheck): string {
  const { metric, before, after, against, low, high, examples, detail, fault, maxLoss, met } = check;
  const unit = unitOfLoss(metric);
  const signed = (change: number): string => `${change > 0 ? '+' : ''}${pointsOf(metric, change).toFixed(1)}`;
  const figures = isLikeness(check)
    ? `${labelOf(check)} with ${OTHERS[against]} is ${formatFigure(metric, after)}`
    : `${labelOf(check)} is ${formatFigure(metric, after)}, where ${OTHERS[against]} has ${formatFigure(metric, before)}`;
  const remarks = [
    examples === 0 ? 'on generated inputs' : examples && `on ${examples.toLocaleString('en')} test examples`,
    low !== undefined && `95% interval of the change: ${signed(low)} to ${signed(high!)} ${unit}`,
    detail,
  ].filter(Boolean);
  const found = fault ?? `The ${figures}${remarks.length > 0 ? ` (${remarks.join('; ')})` : ''}.`;
  return maxLoss === undefined ? found : `${found} --max-loss ${maxLoss} is ${met ? 'kept' : 'NOT kept'}.`;
}

/** The verdict, with a bad one in capitals, and what was found. */
export function summariseQuality(check: QualityCheck): string {
  return `${check.verdict === 'kept' ? 'kept' : check.verdict.toUpperCase()}. ${describeQuality(check)}`;
}

/** As in `y[4:84]`: channels along the axis on which the output is joined. */
export function nameOfPart({ output, first, end }: { output: string; first?: number; end?: number }): string {
  return first === undefined ? output : `${output}[${first}:${end}]`;
}

/** Without the outputs that are judged part by part, whose one error would be that of their largest values alone. */
export function unjoined<T extends { output: string }>(errors: T[] = [], check?: QualityCheck | null): T[] {
  return errors.filter(({ output }) => !check?.parts?.some((part) => part.output === output));
}

/** For a terminal or a model card. */
export function verdictRows(check: QualityCheck | null | undefined): [label: string, text: string][] {
  if (!check) return [];
  const rows: [string, string][] = [['Quality', summariseQuality(check)]];
  if (check.advice) rows.push(['', check.advice]);
  const errors = check.parts?.map((part) => `${nameOfPart(part)} by ${formatPercent(part.error)}`);
  if (errors) rows.push(['Parts', `differ, each as a share of its own spread: ${errors.join(', ')}`]);
  return rows;
}
