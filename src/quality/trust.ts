/** Warnings about what a table's times can be trusted for. */
import { isTrusted } from '../latency/calibrate.js';
import type { Table } from '../latency/table.js';
import { listSome } from '../support/errors.js';
import { formatPercent } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';

/** Warns wherever a calibration that failed its own validation is made or used. */
export function warnIfUntrusted(
  { calibrations, transferredFrom }: Table,
  used: (string | null)[],
  onProgress: OnProgress,
): void {
  for (const { name, validation } of calibrations.filter(
    (each) => used.includes(each.name) && !isTrusted(each),
  )) {
    const message =
      `Only ${formatPercent(validation.table.within10)} of this table's predictions for ${name} were within 10%. ` +
      (transferredFrom
        ? 'The machine that it was transferred from is too unlike this one: profile without --transfer.'
        : 'Its device was probably busy: profile it again, into a new table and with --no-reuse, when it is idle.');
    onProgress({ type: 'warning', message });
  }
}

export function warnOfFallback(keys: string[], onProgress: OnProgress): void {
  if (keys.length > 0)
    onProgress({
      type: 'warning',
      message: `These kernels fall back to the CPU:\n${listSome([...new Set(keys)])}`,
    });
}
