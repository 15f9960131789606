/** `--max-loss` without a budget: finds the fastest refitted member that held-out examples show to keep it. */
import type { Images } from '../../data/dataset.js';
import { wholeMasks } from '../../graph/channels.js';
import { countMacs } from '../../graph/shapes.js';
import { labelOf, type QualityCheck } from '../../quality/grade.js';
import type { CurvePoint } from '../../report/result.js';
import { meterFor } from '../../run/grading.js';
import { withTrainer, type RunContext } from '../../run/training.js';
import { InputError } from '../../support/errors.js';
import { formatPercent, roundTo } from '../../support/numbers.js';
import { baselineOf, evaluate } from '../../train/evaluate.js';
import type { Cut, Cutter } from './cutter.js';

/** Each halves the range of times that is still open. */
const POINTS = 5;
const LEAST_SHARE = 0.1;
/** Half of a 95% interval, in standard errors. */
const REACH = 1.96;

function checkOn(
  context: RunContext,
  images: Images,
  { graph, weights }: Cut,
): Promise<QualityCheck | undefined> {
  const { data, task, settings, criteria, onProgress } = context;
  // True boxes and the names of files are known for the test split alone.
  const heldOut = { ...context, data: { ...data, test: images, testFiles: undefined } };
  const meter = meterFor({ ...heldOut, criteria: { ...criteria, truths: undefined } }, graph);
  return withTrainer(context, { graph }, { weights, optimizer: new Map() }, async (trainer) => {
    const { scores, original } = await evaluate(
      trainer,
      images,
      settings.batchSize,
      'Validating',
      onProgress,
      meter,
    );
    const baseline = baselineOf(task, images, settings.batchSize);
    return meter.check({ after: scores, before: original?.scores, baseline });
  });
}

/** In points. */
function reachOf({ lowLost, highLost }: Pick<CurvePoint, 'lowLost' | 'highLost'>): number {
  return highLost === undefined ? 0 : (highLost - lowLost!) / 2;
}

function lossOf(
  check: QualityCheck,
  maxLoss: number,
): Pick<CurvePoint, 'lost' | 'lowLost' | 'highLost' | 'met'> {
  const { lost, low, high, verdict } = check;
  const interval =
    low === undefined ? {} : { lowLost: roundTo(-100 * high!, 4), highLost: roundTo(-100 * low, 4) };
  // The fastest that passes tends to be one that was lucky, so a standard error is kept in hand.
  const margin = Math.min(reachOf(interval) / REACH, maxLoss / 2);
  return { lost, ...interval, met: verdict !== 'ruined' && lost + margin <= maxLoss };
}

function describe({ share, lost, lowLost, highLost, metric, isMeasured }: CurvePoint): string {
  const interval =
    highLost === undefined ? '' : ` (95% interval: ${lowLost!.toFixed(1)} to ${highLost.toFixed(1)})`;
  return `At ${formatPercent(share)} of the ${isMeasured ? '' : 'predicted '}time, the ${labelOf({ metric })} loses ${lost.toFixed(1)} points${interval}.`;
}

/** The interval narrows with the root of the number of examples. */
export function doubtAbout(point: CurvePoint, maxLoss: number): string | undefined {
  const { lost, highLost, examples } = point;
  if (highLost === undefined || highLost <= maxLoss) return undefined;
  const room = maxLoss - Math.max(0, lost);
  const needed = Number((examples * (reachOf(point) / room) ** 2).toPrecision(2));
  return (
    `${examples.toLocaleString('en')} held-out examples are too few to be sure of --max-loss ${maxLoss}: up to ${highLost.toFixed(1)} points may be lost. ` +
    (room > 0
      ? `About ${Math.max(needed, examples + 1).toLocaleString('en')} would tell.`
      : 'No number can show that none is.')
  );
}

/** The cutter's budgets are the whole model's times. The curve goes from the fastest point. */
export async function fastestWithin(
  context: RunContext,
  cutter: Cutter,
  heldOut: Images,
): Promise<{ cut: Cut; curve: CurvePoint[] }> {
  const [{ onProgress }, maxLoss] = [context, context.settings.maxLoss!];
  const curve: CurvePoint[] = [];
  let [low, high] = [LEAST_SHARE, 1];
  let best: { cut: Cut; point: CurvePoint } | undefined;
  const tried = new Map<string, boolean>();
  for (let step = 0; step < POINTS; step++) {
    const aim = (low + high) / 2;
    const member = await cutter.propose(aim);
    const key = JSON.stringify(member);
    if (!tried.has(key)) {
      const cut = await cutter.refitted(member);
      const check = await checkOn(context, heldOut, cut);
      if (!check)
        throw new InputError(
          'These examples cannot tell a good model from a bad one, so --max-loss needs a --budget.',
        );
      const [{ cost, measure, amount }] = cutter.pricedAt(member.size).budgets;
      const ms = (await measure?.(cut.graph)) ?? cost.exact(cut.graph) ?? aim * amount;
      const point: CurvePoint = {
        share: roundTo(ms / amount, 4),
        ms: roundTo(ms, 4),
        isMeasured: measure !== undefined,
        macs: countMacs(cut.graph),
        ...(member.size && { size: member.size }),
        metric: check.metric,
        before: check.before,
        after: check.after,
        examples: heldOut.count,
        ...lossOf(check, maxLoss),
      };
      onProgress({ type: 'note', message: describe(point) });
      curve.push(point);
      tried.set(key, point.met);
      if (point.met && point.share < (best?.point.share ?? 1)) best = { cut, point };
    }
    [low, high] = tried.get(key) ? [low, aim] : [aim, high];
  }
  curve.sort((a, b) => a.share - b.share);
  if (best) {
    best.point.isTaken = true;
    const doubt = doubtAbout(best.point, maxLoss);
    if (doubt) onProgress({ type: 'warning', message: doubt });
    return { cut: best.cut, curve };
  }
  onProgress({
    type: 'warning',
    message:
      `No faster model was shown to keep --max-loss ${maxLoss}, so nothing is cut. With a --budget, the fine-tuning may win back what a cut loses. ${doubtAbout({ ...curve.at(-1)!, lost: 0 }, maxLoss) ?? ''}`.trim(),
  });
  return { cut: await cutter.refitted({ masks: wholeMasks(cutter.resolutions[0].whole.graph) }), curve };
}
