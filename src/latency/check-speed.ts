/** Compares the machine with a table that is about to be extended. */
import { ANOTHER_MACHINE, apart, DISTURBED, SMALL, type Speeds } from '../runtime/quiet.js';
import type { Stopwatch } from '../runtime/readings.js';
import { InputError } from '../support/errors.js';
import { formatMs, formatPercent } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { speedsOf, type Table } from './table.js';

/** Two machines can describe themselves alike. */
export async function checkSpeed(
  stopwatch: Stopwatch,
  storedMs: number,
  force: boolean,
  onProgress: OnProgress,
): Promise<void> {
  await stopwatch.waitFor(ANOTHER_MACHINE * storedMs, onProgress);
  const factor = apart(stopwatch.seen, [storedMs]);
  if (factor <= DISTURBED) return;
  const change = `The reference model now takes ${formatMs(stopwatch.seen[SMALL])}, and took ${formatMs(storedMs)} for this table`;
  // It is only busy if it remembers being as fast as the table says.
  if (Math.min(factor, apart(stopwatch.quiet, [storedMs])) > ANOTHER_MACHINE && !force) {
    throw new InputError(
      `${change}, so this seems to be a different machine. Name another --out, or pass --force.`,
    );
  }
  const message = `${change}: the machine is busy, or its speed has drifted. New times are corrected for that.`;
  onProgress({ type: 'warning', message });
}

/**
 * Whether a table of this machine was made while that was disturbed throughout, which is said, or was stopped before
 * its first calibration.
 */
export function needsRestating(table: Table, quiet: Speeds, onProgress: OnProgress): boolean {
  if (apart(quiet, speedsOf(table)) > ANOTHER_MACHINE) return false;
  const slowness = table.referenceMs / quiet[SMALL];
  if (slowness <= DISTURBED) return table.otherReferencesMs !== undefined && table.calibrations.length === 0;
  const message = `When this table was made, the machine took ${formatPercent(slowness)} of its undisturbed times. The table is now stated for those.`;
  onProgress({ type: 'note', message });
  return true;
}
