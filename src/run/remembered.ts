/** What a finished run measured still holds when it is resumed: more training does not change a network's time. */
import type { TargetResult } from '../quality/verdict.js';
import { ifPossible } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { readRun } from './stored-run.js';

/** The `verdicts`, with the measurements of the result in `folder` for the targets that were not timed now. */
export function withEarlierTimes(
  folder: string,
  verdicts: TargetResult[],
  onProgress: OnProgress,
): TargetResult[] {
  const earlier = ifPossible(() => readRun(folder).result.targets) ?? [];
  return verdicts.map((verdict, index) => {
    const before = earlier.at(index);
    const isSame = before?.profile === verdict.profile && before.device === verdict.device;
    if (!isSame || verdict.measuredMs !== null || before.measuredMs === null) return verdict;
    const message = `Nothing is timed on ${verdict.profile} now, so the run's earlier measurement stands.`;
    onProgress({ type: 'note', message });
    // A share's budget goes with the measurement, as both follow the machine's speed.
    return { ...before, predictedMs: verdict.predictedMs };
  });
}
