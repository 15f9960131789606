/** What a sweep must know of its data before the runs: a fingerprint, and the shapes to profile a space for. */
import { fingerprintOf } from '../data/fingerprint.js';
import { isUrl, SAMPLE } from '../data/names.js';
import { describeData } from '../fleet/training/submit.js';
import { dataFor, problemOfData } from '../pipeline/problem.js';
import type { Problem } from '../spaces/blocks.js';
import { loadSpace } from '../spaces/load.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import type { Plan } from './plan.js';
import type { Heard } from './tasks.js';

export async function fingerprintHere(
  { shared: { data = SAMPLE }, training }: Plan,
  onProgress?: OnProgress,
): Promise<string> {
  if (isUrl(data))
    throw new InputError('Only training workers fetch data from a URL. Give --queue, or a path.');
  const [found, [expected = found] = []] = [await fingerprintOf(data, onProgress), training.fingerprint];
  if (found === expected) return found;
  throw new InputError(`The data ${data} has the fingerprint ${found}, not ${expected}.`);
}

/** The `problem` is absent where no space is profiled. */
export async function describedData(
  plan: Plan,
  hooks: Heard,
): Promise<{ fingerprint: string; problem?: Problem }> {
  const { shared, fleet, training, cells } = plan;
  const { data, space, input, classes, task, mask } = shared;
  const hasSpace = cells.some(({ need }) => need?.space);
  if (plan.trainOn === 'workers') {
    const reading = hasSpace ? { space, input, classes, task, mask } : { unlabelled: true };
    return describeData({ ...fleet, queue: fleet.queue!, ...training, data, ...reading }, hooks);
  }
  const { onProgress } = hooks;
  const fingerprint = await fingerprintHere(plan, onProgress);
  if (!hasSpace) return { fingerprint };
  const usualTask = space === undefined ? undefined : (await loadSpace(space)).task;
  return { fingerprint, problem: problemOfData(await dataFor(shared, { onProgress, usualTask }), shared) };
}
