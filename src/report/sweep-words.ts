/** A sweep's findings, in words that the terminal and the page share. */
import { labelOf } from '../quality/grade.js';
import { formatAmount } from '../search/budget.js';
import { formatMs, mean } from '../support/numbers.js';
import { isShare, QUALITIES } from './scores.js';
import { latencyOf, runNamed, type Gain, type Sweep, type SweepRun, type SweepTarget } from './sweep.js';
import { digits, points } from './words.js';

/** The chance that Student's t is further from 0 than `t`, by the finite series for whole degrees of freedom. */
export function studentTail(t: number, degrees: number): number {
  const angle = Math.atan(Math.abs(t) / Math.sqrt(degrees));
  const [sin, cos, odd] = [Math.sin(angle), Math.cos(angle), degrees % 2];
  let series = 0;
  for (let power = odd, term = cos ** odd; power < degrees; power += 2) {
    series += term;
    term *= (cos * cos * (power + 1)) / (power + 2);
  }
  return 1 - (odd ? (2 / Math.PI) * (angle + sin * series) : sin * series);
}

export function scoreText({ score }: Sweep, value: number | null): string {
  return value === null ? '–' : QUALITIES[score.name].text(value);
}

/** To follow "validation" or "test". */
export function scoreNoun({ score }: Sweep): string {
  if (score.check) return `loss of ${labelOf(score.check)}`;
  return QUALITIES[score.name].label.replace(/^[A-Z](?=[a-z])/, (letter) => letter.toLowerCase());
}

export function differenceText({ score }: Sweep, difference: number): string {
  if (isShare(score.name)) return points(difference);
  return `${digits(Math.abs(difference), 2)}${score.name === 'psnr' ? ' dB' : ''}`;
}

export function runTitle({ target, budget, strategy, seed }: SweepRun): string {
  return [target, budget, strategy, `seed ${seed}`].filter(Boolean).join(', ');
}

/** Undefined where the run's quality is kept, or unknown. */
export function harmOf({ model }: SweepRun): 'degraded' | 'ruined' | undefined {
  const verdict = model?.qualityCheck?.verdict;
  return verdict === 'kept' ? undefined : verdict;
}

export function targetTitle({ name, latency }: SweepTarget): string {
  return latency === 'predicted' ? `${name} (predicted)` : name;
}

/** The standard deviation of the test score over seeds, pooled over the grid. */
export function seedSpread({ groups }: Sweep): { sd: number; degrees: number } | undefined {
  const variances = groups.flatMap(({ test, seeds }) => seeds.slice(1).map(() => (test?.sd ?? 0) ** 2));
  return variances.length > 0 ? { sd: Math.sqrt(mean(variances)), degrees: variances.length } : undefined;
}

export function limitText({ budgetMs, limitMs, counts }: Gain): string {
  const [budget, limit] = [formatMs(budgetMs), formatMs(limitMs)];
  const time = budget === limit ? budget : `${budget}, scaled to ${limit}`;
  return [time, ...counts.map((count) => formatAmount(count.budget, count.unit))].join(', and ');
}

/** What specialising gained within one budget, and whether chance could have done as much. */
export function gainText(sweep: Sweep, { own, other, testGain }: Gain): string {
  if (!own) return other ? "only another target's model fits" : 'no model fits';
  if (!other || testGain === null) return "no other target's model fits";
  if (testGain === 0) return 'no difference';
  const spread = seedSpread(sweep);
  // The difference of two runs has twice the variance of one.
  const isNoise = spread && studentTail(testGain / (Math.SQRT2 * spread.sd), spread.degrees) > 0.05;
  const doubt = spread === undefined ? ', on one seed' : isNoise ? ', within seed noise' : '';
  return `${differenceText(sweep, testGain)} ${testGain > 0 ? 'better' : 'worse'}${doubt}`;
}

/** As in `91.2% in 0.31 ms`. */
export function standingText(sweep: Sweep, name: string | null, target: string): string {
  if (name === null) return 'none';
  const run = runNamed(sweep, name);
  const ms = latencyOf(run, target);
  return `${scoreText(sweep, run.model.test)}${ms === null ? '' : ` in ${formatMs(ms)}`}`;
}
