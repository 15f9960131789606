/** `--or-from`: of several trained models, the one that promises most within the budgets. */
import { modelFiles } from '../../hub/models.js';
import { parseBudget, shareOf } from '../../search/budget.js';
import { InputError } from '../../support/errors.js';
import { formatPercent } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Prospect } from './choose.js';
import type { PretrainedRequest } from './options.js';

export interface Auditioning {
  digestOf(name: string): Promise<string>;
  /** Or why no member of the model keeps the budgets. */
  prospectOf(name: string, onProgress: OnProgress): Promise<Prospect | InputError>;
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

/** The heads of all models are judged on the same examples, so their losses compare. */
export async function chosenModel(
  { run, options, onProgress }: PretrainedRequest,
  how: Auditioning,
): Promise<string> {
  const names = [...new Set([options.from!, ...(options.orFrom ?? [])])];
  if (names.length === 1) return names[0];
  const begun = run.checkpoint?.state.from;
  if (begun) {
    for (const name of names) if ((await how.digestOf(name)) === begun.digest) return name;
    return names[0];
  }
  checkBudgets(options);
  // A wrong name shows before the minutes that the others take.
  await modelFiles(names, onProgress);
  for (const name of names) await how.digestOf(name);

  const found: { name: string; expected: number }[] = [];
  const refusals: string[] = [];
  for (const name of names) {
    onProgress({ type: 'note', message: `Trying ${name}.` });
    // The chosen model's notes and warnings come when it is searched.
    const prospect = await how.prospectOf(name, (event) => event.type === 'progress' && onProgress(event));
    if (prospect instanceof InputError) refusals.push(`${name}: ${prospect.message}`);
    else found.push({ name, expected: prospect.expected });
    const verdict =
      prospect instanceof InputError ? `is left out. ${prospect.message}` : `${describe(prospect)}.`;
    onProgress({ type: 'note', message: `${name} ${verdict}` });
  }
  if (found.length === 0)
    throw new InputError(`None of the models can keep the budget.\n${refusals.join('\n')}`);
  const { name } = found.reduce((best, each) => (each.expected < best.expected ? each : best));
  onProgress({ type: 'note', message: `The search goes on in ${name}.` });
  return name;
}
