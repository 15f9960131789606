/** The page of a latency table. */
import type { Calibration, Table } from '../latency/table.js';
import { describeDevice } from '../runtime/device.js';
import { formatMs, formatPercent, sum } from '../support/numbers.js';
import type { Markup } from './html.js';
import { colorOfKind, kindOf } from './layers.js';
import { renderPage } from './page.js';
import { adapterCaution, fallbackCaution, tiles, verdict, type Section } from './parts.js';
import { accuracySection, calibrationTitle } from './table-accuracy.js';
import { slowestSection } from './table-slowest.js';
import { staircaseSection } from './table-staircase.js';
import { counted, whole } from './words.js';

function heldOut({ calibrations }: Table): number {
  return sum(calibrations.map(({ validatedOn }) => validatedOn.length));
}

/** Over the held-out networks of all calibrations. */
function overall(table: Table, method: 'table' | 'macs', score: 'meanError' | 'within10'): string {
  const parts = table.calibrations.map(
    ({ validation, validatedOn }) => validation[method][score] * validatedOn.length,
  );
  return formatPercent(sum(parts) / heldOut(table));
}

function banner(table: Table, untrusted: Calibration[]): Markup {
  if (heldOut(table) === 0)
    return verdict(
      'unsure',
      'Not validated',
      'No whole network was timed against this table, so the error of its predictions is not known.',
    );
  if (untrusted.length > 0) {
    const failures = untrusted.map(
      (each) =>
        `${calibrationTitle(each)}: only ${formatPercent(each.validation.table.within10)} of the predictions were within 10%. `,
    );
    return verdict('bad', 'Not to be trusted', [
      failures,
      'The device was probably busy. Profile it again, into a new table and with --no-reuse, when it is idle.',
    ]);
  }
  const reason = `On ${counted(heldOut(table), 'network')} that it was not fitted to, ${overall(table, 'table', 'within10')} of its predictions were within 10% of the measured time.`;
  return table.device.softwareAdapter
    ? verdict('unsure', 'Validated, on a software adapter', reason)
    : verdict('good', 'Validated', reason);
}

function verdictSection(table: Table, untrusted: Calibration[]): Section {
  const kernels = Object.values(table.kernels);
  return {
    id: 'verdict',
    title: 'Verdict',
    body: [
      banner(table, untrusted),
      tiles([
        heldOut(table) > 0 && [
          'Mean error',
          overall(table, 'table', 'meanError'),
          `calibrated MACs: ${overall(table, 'macs', 'meanError')}`,
        ],
        ['Kernels', whole(kernels.length), `${table.profile.precision}, batch ${table.profile.batch}`],
        ['An empty call', formatMs(table.callMs), 'what any model costs'],
        ['Reference model', formatMs(table.referenceMs), 'reference-28 on this device'],
      ]),
      adapterCaution(table.device, table.profile.name),
      fallbackCaution(kernels.filter(({ cpuFallback }) => cpuFallback).length, 'kernel'),
    ],
  };
}

/** `untrusted` are the calibrations that failed their validation. */
export function tablePage(name: string, table: Table, untrusted: Calibration[]): string {
  const entries = Object.entries(table.kernels).map(([key, { latencyMs, errorMs, cpuFallback }]) => ({
    key,
    ms: latencyMs,
    spreadMs: errorMs,
    kind: kindOf(key),
    color: colorOfKind(kindOf(key)),
    cpuFallback,
  }));
  return renderPage({
    kind: 'Latency table',
    name,
    summary: `${table.profile.name} on ${describeDevice(table.device)}`,
    sections: [
      verdictSection(table, untrusted),
      accuracySection(table),
      slowestSection('Kernel', 'Standard error', entries, 'What each adds to a network, before calibration.'),
      staircaseSection(table),
    ],
  });
}
