/** `--or-from`: of several trained models, the one that promises most within the budgets. */
import { modelFiles } from '../../hub/models.js';
import { parseBudget, shareOf } from '../../search/budget.js';
import { InputError } from '../../support/errors.js';
import { formatPercent } from '../../support/numbers.js';
import type { OnProgress, ProgressEvent } from '../../support/progress.js';
import type { Prospect } from './choose.js';
import type { Members } from './members.js';
import type { PretrainedRequest } from './options.js';
import { prospectOf } from './plan.js';

export interface Auditioning {
  digestOf(name: string): Promise<string>;
  membersIn(name: string, onProgress: OnProgress): Promise<Members>;
}

interface Auditioned {
  name: string;
  members: Members;
  prospect: Prospect;
  /** Passes on the notes that were held back, and all further ones. */
  takeOver(): void;
}

function checkBudgets({ budget = [] }: PretrainedRequest['options']): void {
  if (budget.length > 0 && budget.every((text) => shareOf(parseBudget(text)) === undefined)) return;
  throw new InputError(
    'With --or-from, a share would be another amount for each model. Give --budget as a time or a count, such as 10ms or 50Mmacs.',
  );
}

function describe({ place: { size }, score: { accuracy }, expected }: Prospect): string {
  const scored = accuracy === undefined ? '' : `; uncut, it scores ${formatPercent(accuracy)}`;
  return `promises a loss of ${expected.toPrecision(3)}${size ? ` at ${size.join('x')}` : ''}${scored}`;
}

function refusalOf(error: unknown): InputError {
  if (error instanceof InputError) return error;
  throw error;
}

/** Only the chosen model's notes are of interest, but the warnings about any bear on the choice. */
async function audition(name: string, how: Auditioning, onProgress: OnProgress): Promise<Auditioned> {
  let held: ProgressEvent[] | undefined = [];
  const members = await how.membersIn(name, (event) => {
    if (held && event.type === 'note') held.push(event);
    else if (held && event.type === 'warning')
      onProgress({ ...event, message: `For ${name}: ${event.message}` });
    else onProgress(event);
  });
  function takeOver(): void {
    for (const event of held!) onProgress(event);
    held = undefined;
  }
  return { name, members, prospect: await prospectOf(members), takeOver };
}

/** The others may be gone by now, or unreadable with the tokenizer that the run has kept. */
async function nameOfDigest(names: string[], digest: string, how: Auditioning): Promise<string> {
  for (const name of names) if ((await how.digestOf(name).catch(refusalOf)) === digest) return name;
  return names[0];
}

/** The heads of all models are judged on the same examples, so their losses compare. */
export async function auditioned(
  { run, options, onProgress }: PretrainedRequest,
  how: Auditioning,
): Promise<Members> {
  const names = [...new Set([options.from!, ...(options.orFrom ?? [])])];
  if (names.length === 1) return how.membersIn(names[0], onProgress);
  const begun = run.checkpoint?.state.from;
  if (begun) return how.membersIn(await nameOfDigest(names, begun.digest, how), onProgress);
  checkBudgets(options);
  // A wrong name shows before the minutes that the others take.
  await modelFiles(names, onProgress);
  for (const name of names) {
    const read = await how.digestOf(name).catch(refusalOf);
    if (read instanceof InputError)
      throw read.message.includes(name) ? read : new InputError(`${name}: ${read.message}`);
  }

  let best: Auditioned | undefined;
  const refusals = new Map<string, string>();
  for (const name of names) {
    onProgress({ type: 'note', message: `Trying ${name}.` });
    const tried = await audition(name, how, onProgress).catch(refusalOf);
    if (tried instanceof InputError) {
      refusals.set(name, tried.message);
      continue;
    }
    onProgress({ type: 'note', message: `${name} ${describe(tried.prospect)}.` });
    if (!best || tried.prospect.expected < best.prospect.expected) best = tried;
  }
  if (!best) {
    const causes = [...new Set(refusals.values())];
    const each = [...refusals].map(([name, cause]) => `${name}: ${cause}`);
    throw new InputError(
      causes.length === 1 ? causes[0] : `None of the models can be searched.\n${each.join('\n')}`,
    );
  }
  for (const [name, cause] of refusals)
    onProgress({ type: 'warning', message: `${name} is left out. ${cause}` });
  onProgress({ type: 'note', message: `The search goes on in ${best.name}.` });
  best.takeOver();
  return best.members;
}
