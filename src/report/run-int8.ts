/** What quantising cost in accuracy, and what it bought in time. */
import { formatMs, formatPercent } from '../support/numbers.js';
import type { Content } from './html.js';
import { caution, code, folded, heading, remark, table } from './parts.js';
import type { RunResult } from './result.js';
import { counted, digits, points } from './words.js';

export function int8Part({ int8, metrics: { testAccuracy } }: RunResult): Content {
  if (!int8) return false;
  const { floatTestAccuracy, accuracyLost, outputError, profile, floatMs, int8Ms, leftFloat } = int8;
  const isTimed = floatMs !== null && int8Ms !== null;
  const rows: string[][] = [];
  if (floatTestAccuracy !== null && testAccuracy !== null && accuracyLost !== null) {
    const change =
      accuracyLost === 0 ? 'none' : `${points(accuracyLost)} ${accuracyLost > 0 ? 'lost' : 'gained'}`;
    rows.push(['Test accuracy', formatPercent(floatTestAccuracy), formatPercent(testAccuracy), change]);
  }
  if (isTimed) {
    const change =
      int8Ms > floatMs ? `${digits(int8Ms / floatMs)}x the time` : `${digits(floatMs / int8Ms)}x as fast`;
    rows.push([`Latency on ${profile}`, formatMs(floatMs), formatMs(int8Ms), change]);
  }
  return [
    heading('int8 against float32'),
    remark([
      `${counted(int8.quantised, 'node')} in int8, calibrated on ${counted(int8.calibrationImages, 'image')}. `,
      `Quantising changes the outputs by ${formatPercent(outputError)} (root mean square). `,
      isTimed ? 'Both models were timed in the same rounds.' : 'The two models were not timed.',
    ]),
    rows.length > 0 && table(['', 'float32', 'int8', 'Change'], rows),
    isTimed && int8Ms > floatMs && caution(`On ${profile}, int8 is slower than float32.`),
    leftFloat.length > 0 &&
      folded(`${counted(leftFloat.length, 'node')} left in float32`, code(leftFloat.join(', '))),
  ];
}
