/**
 * What an option is made of. Its schema is the one place that says all there is to know of it: the key gives its flag,
 * `default` and `describe` its help, and `meta` its traits.
 */
import { z } from 'zod';

/** Without any, an option travels to a training worker, tells sweeps apart, and may change when a run is resumed. */
export type Traits = {
  /** From when on a resumed run cannot change it. */
  fixed?: 'always' | 'after-search' | 'when-finished';
  /** Where it is left out, a run may choose a value that its config does not record. */
  isChosenByRun?: boolean;
  /** It is no setting for a worker: it is about this machine, or about this one call, and then it is not even saved. */
  stays?: 'machine' | 'call';
  /** It changes how a run is computed, but not what. */
  isIncidental?: boolean;
  /** What it names, which may be a path. Data can be a URL, a task has a label too, and a model can be on the hub. */
  reads?: 'file' | 'data' | 'task' | 'model';
  /** The names that it takes in place of a path. */
  builtIn?: readonly string[];
  /** Why the runs of a sweep cannot share it. */
  notInSweep?: string;
};

/** A checkpoint means nothing under another value. */
export const FIXED: Traits = { fixed: 'always' };
/** Another value would only falsify the saved config once the search is over. */
export const FIXED_AFTER_SEARCH: Traits = { fixed: 'after-search' };
/** So would this, once the run is finished and gets no more epochs. */
export const FIXED_WHEN_FINISHED: Traits = { fixed: 'when-finished' };
export const OF_THE_MACHINE: Traits = { stays: 'machine' };

/** The traits of an option that names what a command reads. */
export function reading(reads: Traits['reads'], builtIn?: readonly string[]): Traits {
  return { stays: 'machine', reads, builtIn };
}

/** What a default, an optional value, a conversion or a list is of. */
function innerOf(option: z.ZodType): z.ZodType | undefined {
  if (option instanceof z.ZodPipe) return option.out as z.ZodType;
  const isWrapper =
    option instanceof z.ZodDefault || option instanceof z.ZodOptional || option instanceof z.ZodArray;
  return isWrapper ? (option.unwrap() as z.ZodType) : undefined;
}

/** An option has the traits of its type too. */
export function traitsOf(option: z.ZodType | undefined): Traits {
  return option ? { ...traitsOf(innerOf(option)), ...option.meta() } : {};
}

export function isSwitch(option: z.ZodType | undefined): boolean {
  return option !== undefined && (option instanceof z.ZodBoolean || isSwitch(innerOf(option)));
}

export function defaultOf(option: z.ZodType): unknown {
  return option.safeParse(undefined).data;
}

/** The options of `schema` whose traits pass the test. */
export function optionsWith({ shape }: z.ZodObject, test: (traits: Traits) => unknown): string[] {
  return Object.keys(shape).filter((name) => test(traitsOf(shape[name] as z.ZodType)));
}

type Intersection<U> = (U extends unknown ? (each: U) => void : never) extends (all: infer I) => void
  ? I
  : never;
type OptionsOf<Owner> = Intersection<Owner extends { options: infer Own } ? Own : never>;

/** The options of all these strategies or methods, as one shape. */
export function allOptions<Owner extends object>(owners: Owner[]): OptionsOf<Owner> {
  const shapes = owners.map((owner) => ('options' in owner ? owner.options : {}));
  return Object.assign({}, ...shapes) as OptionsOf<Owner>;
}

export function text(expected: string): z.ZodString {
  return z.string({ error: expected }).min(1, { error: expected });
}

export function whole(least: number, most = Number.MAX_SAFE_INTEGER): z.ZodInt {
  const error = `a whole number ${most < Number.MAX_SAFE_INTEGER ? `from ${least} to ${most}` : `of ${least} or more`}`;
  return z.int({ error }).min(least, { error }).max(most, { error });
}

export function real(expected: string, accepts: (value: number) => boolean): z.ZodNumber {
  return z.number({ error: expected }).refine(accepts, { error: expected });
}

export function oneOf<const Name extends string>(names: readonly Name[]): z.ZodEnum<{ [N in Name]: N }> {
  return z.enum(names, { error: `one of ${names.join(', ')}` });
}

export const flag = z.boolean({ error: 'true or false' });
export const positive = real('a number above 0', (value) => value > 0);
export const notNegative = real('a number of 0 or more', (value) => value >= 0);
export const fraction = real('a number from 0 to below 1', (value) => value >= 0 && value < 1);
/** A path on this machine. */
export const path = text('a path').meta(OF_THE_MACHINE);

/** One value or several. */
export function listOf<T extends z.ZodType>(
  item: T,
  expected: string,
): z.ZodType<z.output<T>[], z.input<T> | z.input<T>[]> {
  const list = z.array(item, { error: expected }).min(1, { error: expected });
  return z.preprocess(
    (value: z.input<T> | z.input<T>[]) => (value === undefined || Array.isArray(value) ? value : [value]),
    list,
  );
}
