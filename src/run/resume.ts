/** What must hold for a run to go on from its checkpoint. */
import { isDeepStrictEqual } from 'node:util';
import type { z } from 'zod';
import type { Graph } from '../graph/ir.js';
import { only, type Config } from '../options/config.js';
import { defaultOf, isSwitch, kebabCase, optionsWith, traitsOf, type Traits } from '../options/options.js';
import { SPACE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { epochsDone, type Checkpoint, type RunState } from './checkpoint.js';

/** A list of one value is the same as that value. */
function plain(value: unknown): unknown {
  return Array.isArray(value) ? value.join(', ') : value;
}

function isOwnSpace({ space }: Config): boolean {
  return typeof space === 'string' && !SPACE_NAMES.includes(space);
}

/** A checkpoint records these. The switches that are always fixed are in the config alone. */
function recordedOptions(schema: z.ZodObject): string[] {
  return optionsWith(schema, ({ fixed }) => fixed === 'always').filter(
    (name) => !isSwitch(schema.shape[name] as z.ZodType),
  );
}

/** A space of the user's own is known by its graph's name, which has a digest, wherever its file lies. */
export function fixedOptions(schema: z.ZodObject, given: Config, graph: Graph): RunState['options'] {
  const options = only(isOwnSpace(given) ? { ...given, space: graph.name } : given, recordedOptions(schema));
  return Object.fromEntries(
    Object.entries(options).map(([name, value]) => [name, plain(value) as string | number]),
  );
}

export function checkResumedOptions(
  schema: z.ZodObject,
  out: string,
  { state }: Checkpoint,
  saved: Config,
  options: Config,
  isFinished: boolean,
): void {
  function checkKept(names: string[], before: Config, reason: string): void {
    const name = names.find((each) => plain(options[each]) !== plain(before[each]));
    if (!name) return;
    const [was, now] = [before[name], options[name]].map(
      (value) => JSON.stringify(plain(value)) ?? 'not set',
    );
    throw new InputError(`In ${out}, ${kebabCase(name)} was ${was}. ${reason} cannot change it to ${now}.`);
  }
  /** An earlier version's config lacks a newer option, which was then at its default. Outside a search, a switch was off. */
  function checkSaved(when: Traits['fixed'], reason: string, except: string[] = []): void {
    const names = optionsWith(schema, ({ fixed }) => fixed === when).filter((name) => {
      const [option, value] = [schema.shape[name] as z.ZodType, options[name]];
      const isAsBefore =
        value === defaultOf(option) ||
        traitsOf(option).isChosenByRun ||
        (value === false && when !== 'after-search');
      return !except.includes(name) && (name in saved || !isAsBefore);
    });
    checkKept(names, saved, reason);
  }
  const recorded = recordedOptions(schema);
  checkKept(
    recorded.filter((name) => name !== 'space' || !isOwnSpace(options)),
    state.options,
    'A resumed run',
  );
  checkSaved('always', 'A resumed run', recorded);
  if (state.assignment) checkSaved('after-search', 'Its search is over, so a resumed run');
  if (isFinished && epochsDone(state, 'train') === options.epochs)
    checkSaved('when-finished', 'It is finished, so without more --epochs, a resumed run');
  for (const [name, phase] of [
    ['searchEpochs', 'search'],
    ['epochs', 'train'],
  ] as const) {
    const done = epochsDone(state, phase);
    if (done > Number(options[name]))
      throw new InputError(`${out} has finished ${done} epochs, so --${kebabCase(name)} cannot be lower.`);
  }
}

/** A run keeps its own copy of its table and architecture. Naming them again is fine, wherever they lie now. */
export function checkSameInput(out: string, what: string, given: unknown, kept: unknown): void {
  if (!isDeepStrictEqual(given, kept))
    throw new InputError(`The run in ${out} was started with another ${what}. Leave that out to resume it.`);
}

export function checkSameSpace(out: string, { state }: Checkpoint, options: Config, graph: Graph): void {
  if (isOwnSpace(options) && state.options.space !== graph.name)
    throw new InputError(
      `The run in ${out} was started with another space than ${String(options.space)} describes now. Name the earlier one with --space to resume it.`,
    );
}

export function checkWeightsFit(path: string, { learned }: Checkpoint, graph: Graph): void {
  const misfit = Object.entries(graph.weights).find(
    ([name, shape]) => learned.weights.get(name)?.length !== product(shape),
  );
  if (misfit)
    throw new InputError(
      `The checkpoint ${path} is of another network than ${graph.name}: "${misfit[0]}" does not fit.`,
    );
}
