/** Times all models of a sweep on each of its targets. */
import { basename, join } from 'node:path';
import { measure } from '../fleet/commands.js';
import { estimate } from '../commands/estimate.js';
import { modelFiles } from '../hub/models.js';
import type { Hooks } from '../options/options.js';
import { isAtHand } from '../quality/reach.js';
import { FILES } from '../run/run-folder.js';
import type { SweepTarget } from '../report/sweep.js';
import { counted } from '../report/words.js';
import { sha256Of } from '../support/digest.js';
import type { OnProgress } from '../support/progress.js';
import { onTargets, ownCause, reworded, siteOf, withGivenTable, type Context } from './context.js';
import { shareOfTime, type Cell } from './grid.js';
import { digestOfFile } from './identity.js';
import type { Times } from './state.js';
import type { Target } from './targets.js';

export type Timed = Omit<Times, 'models'> & Pick<SweepTarget, 'latency' | 'errors'>;

export const UNTIMED: Timed = {
  latency: null,
  latencyMs: {},
  softwareAdapter: false,
  errors: [],
  warnings: [],
};

interface Outcome {
  ms: number | null;
  softwareAdapter: boolean;
  error?: string;
}

/** The `original`, if any, comes last, and only where it can be measured. */
async function outcomesOn(
  context: Context,
  target: Target,
  { models, original }: { models: string[]; original: string[] },
  hooks: Hooks,
): Promise<['measured' | 'predicted', Outcome[]]> {
  const [{ plan, folder }, { device, profile }] = [context, target];
  const table = folder.table(target);
  if (device || !table || (await isAtHand(profile, table))) {
    const shape = original.length > 0 ? plan.shared.shape : undefined;
    const measured = await measure(
      { ...siteOf(context, target), models: [...models, ...original], shape },
      hooks,
    );
    // Of several shapes for one name, the runs took the last.
    const rows = measured.filter(({ model, shape }, index) => !shape || measured[index + 1]?.model !== model);
    return ['measured', rows.map((each) => ({ ...each, ms: each.error ? null : each.quietMs }))];
  }
  const predicted = await estimate({ models, table: folder.tableFile(target) }, hooks);
  return [
    'predicted',
    predicted.map(({ model, latencyMs, softwareAdapter, missing }) => ({
      ms: latencyMs,
      softwareAdapter,
      ...(latencyMs === null && {
        error: `${model} has no predicted time, since the table lacks ${counted(missing.length, 'kernel')} of it.`,
      }),
    })),
  ];
}

/**
 * Times from different sessions differ by the machine's drift, so a target's models are always timed together: one new
 * model has them all timed again.
 */
export async function timeOnTargets(context: Context, cells: Cell[]): Promise<Map<Target, Timed>> {
  const { plan, folder } = context;
  const files = cells.map((cell) => join(folder.runFolder(cell), FILES.model));
  const named = cells.some(shareOfTime) ? [plan.shared.model ?? plan.shared.from ?? []].flat() : [];
  const original = await modelFiles(named, context.hooks.onProgress);
  const digests = cells.map(({ name }, index) => `${name} ${digestOfFile(files[index])}`);
  const models = sha256Of([...digests.sort(), ...original.map(digestOfFile)].join());
  const timed = new Map<Target, Timed>();
  for (const target of plan.targets) {
    const { times } = folder.recordOf(target);
    if (cells.length === 0) timed.set(target, UNTIMED);
    else if (times?.models === models) timed.set(target, { ...times, latency: 'measured', errors: [] });
  }
  async function time(target: Target, hooks: Hooks): Promise<Timed> {
    const warnings: string[] = [];
    const reword = (message: string): string => withGivenTable(context, target, message);
    const onProgress: OnProgress = (event) => {
      if (event.type === 'warning') warnings.push(withoutFolder(event.message));
      hooks.onProgress?.(event);
    };
    const [latency, outcomes] = await outcomesOn(
      context,
      target,
      { models: files, original },
      reworded({ ...hooks, onProgress }, reword),
    );
    const errors = outcomes.flatMap(({ error }) => (error === undefined ? [] : withoutFolder(error)));
    const times = {
      latencyMs: Object.fromEntries(
        cells.flatMap(({ name }, index) => (outcomes[index].ms === null ? [] : [[name, outcomes[index].ms]])),
      ),
      originalMs: outcomes.at(cells.length)?.ms ?? undefined,
      softwareAdapter: outcomes.some(({ softwareAdapter }) => softwareAdapter),
      warnings: warnings.filter((warning) => !errors.includes(warning)),
    };
    if (latency === 'measured' && errors.length === 0) folder.record(target, { times: { models, ...times } });
    return { ...times, latency, errors };
  }
  /** The page gets sent around, and need not tell where the sweep lies. */
  function withoutFolder(message: string): string {
    return ['runs', 'targets'].reduce(
      (text, name) => text.replaceAll(join(folder.path, name), name),
      original.reduce((text, path) => text.replaceAll(path, basename(path)), message),
    );
  }
  const untimed = plan.targets.filter((target) => !timed.has(target));
  await onTargets(context, 'Timing', untimed, async (target, hooks) => {
    const failed = (error: unknown): Timed => ({
      ...UNTIMED,
      errors: [withoutFolder(withGivenTable(context, target, ownCause(error)))],
    });
    timed.set(target, await time(target, hooks).catch(failed));
  });
  return timed;
}
