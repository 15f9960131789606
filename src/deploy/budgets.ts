/** Where a bundle is checked and timed, and what it must meet there. */
import { fixedBatch } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import type { Manifest } from '../onnx/manifest.js';
import { isAtHand } from '../quality/reach.js';
import type { StoredRun } from '../run/stored-run.js';
import { defaultProfile } from '../runtime/fallback.js';
import { loadProfile, runsAlike, type Profile } from '../runtime/profile.js';
import { amountOf, parseBudget, type ParsedBudget, type Unit } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import type { Converted } from './convert.js';
import type { Origin } from './source.js';
import { timedBatch } from './targets.js';

export interface Wanted {
  profile: Profile;
  budgetMs: number | null;
  /** The budget was given as a percentage. */
  isShare: boolean;
}

function budgetsIn(texts: unknown, unit: Unit): ParsedBudget[] {
  return [texts ?? []]
    .flat()
    .flatMap((text) => (typeof text === 'string' && parseBudget(text)) || [])
    .filter((budget) => budget.unit === unit);
}

/** The profile of one of the run's targets, if that target is this machine. */
async function ownProfile(
  { tables, config, result }: StoredRun,
  index: number,
): Promise<Profile | undefined> {
  try {
    const named = [config.profile ?? []].flat()[index] as string | undefined;
    const profile = tables[index]?.profile ?? loadProfile(named ?? result.targets[index].profile);
    return (await isAtHand(profile, tables[index])) ? profile : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** What the run's own share was of, if its budget was one. */
function wholeOf(amount: number | null | undefined, budget: ParsedBudget | undefined): number | undefined {
  return amount && budget && 'share' in budget ? amount / budget.share : undefined;
}

function amountFor(budget: ParsedBudget, whole: number | undefined, where = ''): number {
  if ('amount' in budget || whole !== undefined) return amountOf(budget, whole ?? NaN);
  const example = {
    ms: 'a time, such as 0.8ms',
    macs: 'a count, such as 3Mmacs',
    params: 'a count, such as 50kparams',
  };
  throw new InputError(
    'A percentage is of what a run started from: the model that it pruned, or the slowest or largest architecture of its space. ' +
      `No run has recorded that for this model${where}. Give --budget as ${example[budget.unit]}.`,
  );
}

export async function wantedTargets(
  { run }: Origin,
  named: Profile[] | undefined,
  budget: string[] | undefined,
  onProgress: OnProgress,
): Promise<Wanted[]> {
  const times = budgetsIn(budget, 'ms');
  const own: (Profile | undefined)[] = [];
  if (run && (!named || times.some((time) => 'share' in time)))
    for (const index of run.result.targets.keys()) own.push(await ownProfile(run, index));
  const absent = run?.result.targets.find((_, index) => !named && !own[index])?.profile;
  if (absent && times.length > 0) {
    throw new InputError(
      `The run's target ${absent} is not on this machine, so --budget cannot be judged for it. Export there, or name a target here with --profile.`,
    );
  }
  if (absent) onProgress({ type: 'note', message: `The run's target ${absent} is not on this machine.` });
  const here = own.filter((profile) => profile !== undefined);
  const profiles = named ?? (here.length > 0 ? here : [defaultProfile(onProgress)]);
  if (times.length > 1 && times.length !== profiles.length) {
    throw new InputError(
      `--budget gives ${times.length} times for ${profiles.map(({ name }) => name).join(' and ')}. Give one for all targets, or one for each --profile.`,
    );
  }
  const shares = budgetsIn(run?.config.budget, 'ms');
  return profiles.map((profile, index) => {
    const time = times.at(index) ?? times.at(0);
    const at = own.findIndex((each) => each && runsAlike(each, profile));
    const before = run?.result.targets[at];
    const whole = before?.originalMs ?? wholeOf(before?.budgetMs, shares.at(at) ?? shares.at(0));
    return {
      profile,
      budgetMs: time ? amountFor(time, whole, ` on ${profile.name}, on this machine`) : null,
      isShare: time !== undefined && 'share' in time,
    };
  });
}

/** The run timed what it started from at its own input shape, so a share of that time says nothing of another. */
export function checkShares({ run }: Origin, { file, feeds }: Converted, wanted: Wanted[]): void {
  for (const { profile, isShare } of wanted) {
    if (!run || !isShare) continue;
    const { graph } = run.architecture;
    const before = graph.inputs[0].shape.with(0, fixedBatch(graph) ?? profile.batch);
    const now = feeds[0].shape.with(0, timedBatch({ file, feeds }, profile) ?? 1);
    if (!sameShape(before, now)) {
      throw new InputError(
        `On ${profile.name}, the run timed an input of ${formatShape(before)}, but this bundle is timed on ${formatShape(now)}, ` +
          'so a percentage cannot be judged. Give --budget as a time, or leave --batch and --shape out.',
      );
    }
  }
}

/** A run's model is counted as the run counted it, before its batch norms were folded. */
export function limitsOf(
  { path, run, isProven }: Origin,
  counts: Converted['counts'],
  budget: string[] | undefined,
): Manifest['limits'] {
  return (['macs', 'params'] as const).flatMap((unit) =>
    budgetsIn(budget, unit).map((each) => {
      const value = isProven ? run!.result[unit] : counts?.[unit];
      if (value === undefined)
        throw new InputError(
          `${path} cannot be run here, so its ${unit} are not counted. Give --budget as a time.`,
        );
      const before = run?.result.limits.find((limit) => limit.unit === unit)?.budget;
      const whole = run?.result.original?.[unit] ?? wholeOf(before, budgetsIn(run?.config.budget, unit)[0]);
      const amount = amountFor(each, whole);
      return { unit, budget: amount, value, met: value <= amount };
    }),
  );
}
