/** What a page needs to know of a finished run. A stored run is one. */
import type { Architecture } from '../graph/architecture.js';
import type { Calibration, Table } from '../latency/table.js';
import type { Epoch } from '../train/epochs.js';
import type { RunResult } from './result.js';

export interface Run {
  /** That of its folder. */
  name: string;
  result: RunResult;
  /** Its options, by the names of their flags. */
  options: Record<string, unknown>;
  architecture: Architecture;
  /** One for each target, where it had one. */
  tables: (Table | undefined)[];
  /** Whether a calibration passed its validation. */
  isTrusted: (calibration: Calibration) => boolean;
}

export function epochsOf({ result }: Run, phase: Epoch['phase']): Epoch[] {
  return result.history.filter((epoch) => epoch.phase === phase);
}
