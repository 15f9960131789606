/** What a sweep must know of its data before the runs: a fingerprint, and the shapes to profile a space for. */
import { existsSync } from 'node:fs';
import { fingerprintOf } from '../data/fingerprint.js';
import { isUrl, SAMPLE } from '../data/names.js';
import { describeData } from '../fleet/training/submit.js';
import { nameOfData } from '../fleet/training/worker-data.js';
import { dataFor, problemOfData } from '../options/problem.js';
import { loadSpace } from '../spaces/load.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import type { Plan } from './plan.js';
import type { DataState } from './state.js';
import type { Heard } from './stage.js';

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

async function describedAnew(plan: Plan, hasSpace: boolean, hooks: Heard): Promise<DataState> {
  const { shared, fleet, training } = plan;
  const { data, space, input, classes, task, mask } = shared;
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

/**
 * What is `known` from the runs so far spares a question to the workers, which would wait behind those very runs.
 * They check the fingerprint with each run.
 */
export async function describedData(
  plan: Plan,
  known: DataState | undefined,
  hooks: Heard,
): Promise<DataState> {
  const { data: source = SAMPLE } = plan.shared;
  const [data, hasSpace] = [nameOfData(plan.shared.data), plan.cells.some(({ need }) => need?.space)];
  if (known && (known.problem || !hasSpace)) {
    const isHere = plan.trainOn === 'here' || (!isUrl(source) && existsSync(source));
    const fingerprint = isHere
      ? await fingerprintHere(plan, hooks.onProgress)
      : (plan.training.fingerprint?.[0] ?? (data === known.data && known.fingerprint));
    if (fingerprint) return { fingerprint, data, problem: known.problem };
  }
  return { ...(await describedAnew(plan, hasSpace, hooks)), data };
}
