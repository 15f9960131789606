import type { RunResult } from '../../run/deliver.js';

/** One task's model. `out` is its own run folder. */
export interface TaskResult extends Pick<
  RunResult,
  'out' | 'metrics' | 'targets' | 'limits' | 'params' | 'macs' | 'data'
> {
  name: string;
  /** Whether it keeps every budget. */
  met: boolean;
}
