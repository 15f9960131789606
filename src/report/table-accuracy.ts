/** How well a table predicts whole networks that it was not fitted to, beside what MACs alone predict. */
import { countMacs } from '../graph/shapes.js';
import { fitLine, generalPlan } from '../latency/calibrate.js';
import { Predictor } from '../latency/predict.js';
import { GENERAL, type Accuracy, type Calibration, type Table } from '../latency/table.js';
import { formatPercent } from '../support/numbers.js';
import { asText, figure, legend, type Series } from './figure.js';
import type { Content } from './html.js';
import { beside, heading, remark, table, type Section } from './parts.js';
import { counted, digits, signedPercent } from './words.js';

/** Times that span more than this factor get logarithmic axes. */
const WIDEST_LINEAR = 8;

function byLine({ fittedOn, validatedOn }: Calibration, field: 'macs' | 'kernelsMs'): number[] {
  const { offset, scale } = fitLine(
    fittedOn.map((network) => network[field]),
    fittedOn.map(({ measuredMs }) => measuredMs),
  );
  return validatedOn.map((network) => offset + scale * network[field]);
}

/**
 * A table stores no predictions. A space's follow from its line, unless that counts kernels; the general
 * calibration's networks are the same everywhere, and are predicted again.
 */
function predictionsOf(times: Table, calibration: Calibration): number[] | undefined {
  const { name, scale, overheadMs, perKernelMs, validatedOn } = calibration;
  if (name !== GENERAL)
    return perKernelMs > 0 ? undefined : validatedOn.map(({ kernelsMs }) => overheadMs + scale * kernelsMs);
  const predictor = new Predictor({ ...times, calibrations: [calibration] });
  const networks = new Map(generalPlan(0).toValidate.map((network) => [countMacs(network), network]));
  const predictions = validatedOn.map(({ macs }) => {
    const network = networks.get(macs);
    return network && predictor.predict(network).latencyMs;
  });
  return predictions.every((ms) => typeof ms === 'number') ? predictions : undefined;
}

function accuracyRow(method: string, { meanError, worstError, within5, within10 }: Accuracy): Content[] {
  return [method, ...[meanError, worstError, within5, within10].map(formatPercent)];
}

export function calibrationTitle({ name }: Calibration): string {
  return name === GENERAL ? 'General calibration' : name;
}

function calibrationPart(times: Table, calibration: Calibration): Content {
  const { validation, validatedOn, fittedOn } = calibration;
  const summary = [
    heading(calibrationTitle(calibration)),
    remark(
      `Calibrated on ${counted(fittedOn.length, 'network')}, and checked on ${validatedOn.length} others.`,
    ),
    table(
      ['Predictor', 'Mean error', 'Worst error', 'Within 5%', 'Within 10%'],
      [accuracyRow('This table', validation.table), accuracyRow('Calibrated MACs', validation.macs)],
    ),
  ];
  if (validatedOn.length === 0 || fittedOn.length === 0) return summary;
  const measured = validatedOn.map(({ measuredMs }) => measuredMs);
  const exact = predictionsOf(times, calibration);
  const [byTable, byMacs] = [exact ?? byLine(calibration, 'kernelsMs'), byLine(calibration, 'macs')];
  const name = exact ? 'This table' : 'Sum of kernels';
  const dots = (y: (predicted: number, measured: number) => number): Series[] => {
    const pointsOf = (values: number[]): Series['points'] =>
      values.map((ms, at) => ({ x: measured[at], y: y(ms, measured[at]) }));
    return [
      { name: 'Calibrated MACs', mark: 'rings', color: 'c1', points: pointsOf(byMacs) },
      { name, mark: 'dots', color: 'c0', points: pointsOf(byTable) },
    ];
  };
  const ends = [Math.min(...measured), Math.max(...measured)];
  const isLog = ends[1] > WIDEST_LINEAR * ends[0] && [...byTable, ...byMacs].every((ms) => ms > 0);
  const unit = isLog ? '(ms, log scale)' : '(ms)';
  const x = { title: `Measured ${unit}`, isLog };
  const guide = (name: string, color: string, y: (x: number) => number): Series => ({
    name,
    mark: 'guide',
    color,
    points: ends.map((x) => ({ x, y: y(x) })),
  });
  const errors = [
    guide('Exact', 'ink', () => 0),
    ...[-10, 10].map((error) => guide('10% off', 'faint', () => error)),
    ...dots((ms, truth) => 100 * (ms / truth - 1)),
  ];
  const rows = measured
    .map((ms, at) => ({
      ms,
      cells: [byTable[at], byMacs[at]].flatMap((each) => [digits(each, 4), signedPercent(each / ms - 1)]),
    }))
    .sort((a, b) => a.ms - b.ms);
  return [
    summary,
    !exact &&
      remark(
        "The table does not hold its predictions of these networks. The dots are a line through their kernels' summed times, without the other terms of its calibration.",
      ),
    beside([
      figure({
        title: 'Prediction',
        x,
        y: { title: `Predicted ${unit}`, isLog },
        series: [guide('Exact', 'ink', (ms) => ms), ...dots((ms) => ms)],
        keys: [],
        text: false,
      }),
      figure({
        title: 'Error',
        x,
        y: { title: 'Error of the prediction (%)' },
        series: errors,
        keys: [],
        text: false,
      }),
    ]),
    legend(errors.toReversed()),
    asText(
      table(
        ['Measured (ms)', `${name} (ms)`, 'Error', 'By MACs (ms)', 'Error'],
        rows.map(({ ms, cells }) => [digits(ms, 4), ...cells]),
      ),
    ),
  ];
}

export function accuracySection(times: Table): Section | undefined {
  const body = times.calibrations.map((calibration) => calibrationPart(times, calibration));
  return body.length > 0 ? { id: 'accuracy', title: 'Predicted against measured', body } : undefined;
}
