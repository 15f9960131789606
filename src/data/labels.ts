/** Turns the labels in a table or an array into class numbers. */
import { InputError } from '../support/errors.js';
import { grouped, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { escaped } from '../support/escape.js';
import { sortedByName } from './files/listing.js';
import { checkCount, MOST_CLASSES } from './limits.js';
import { SPLITS, type Split, type Splits } from './splits.js';

export type Label = string | number;

export interface Classes {
  /** 0 where there are no labels. */
  classes: number;
  classNames?: string[];
}

/** For each example, in the order in which they were added. */
export interface Labelling extends Classes {
  labels: Uint32Array;
  /** An index into `SPLITS`, or `LEFT_OUT`. */
  splits: Uint8Array;
}

const LEFT_OUT = 255;
const MOST_SHOWN = 10;
/** `3,0` is 3, but `3,000` could be either, and stays text. */
const NUMBER = /^[+-]?\d+(\.\d*(e[+-]?\d+)?|e[+-]\d+|,\d\d?)?$/i;
/** Whole numbers are codes where they would make more classes than this, and fill less than this share of them. */
export const SPARSE = { classes: 20, share: 0.25 };
/** Labels that end at 99 or 999 are some of the classes of a model for CIFAR-100 or ImageNet. */
const USUAL_CLASS_COUNTS = [100, 1000];
const NO_CLASS = `is no class: use names, or whole numbers from 0 to ${MOST_CLASSES - 1}. --task regression learns values from NumPy arrays`;
const NO_VALUE = /^(#.{3,}|n\/?a|nan|-?inf|null|none|\?|-)$/i;

function some(names: Label[]): string {
  return escaped(names.slice(0, MOST_SHOWN).join(', ')) + (names.length > MOST_SHOWN ? ', …' : '');
}

export function describeClasses(names: string[]): string {
  return `${names.length} classes: ${some(names)}`;
}

export function warnUnlabelled(split: Split, source: string, onProgress: OnProgress, noun = 'image'): void {
  const message = `The ${split} ${noun}s of ${source} have no labels. Training ${noun}s are held out in their place.`;
  onProgress({ type: 'warning', message });
}

export function noLabels(source: string, advice: string, noun = 'image'): InputError {
  return new InputError(`The training ${noun}s of ${source} have no labels. ${advice}`);
}

function numberOf(text: string): number {
  const plain = text.normalize('NFKC');
  return NUMBER.test(plain) ? Number(plain.replace(',', '.')) : NaN;
}

/** Only whole numbers are the same however they are written: 1.1 and 1.10 are two codes. */
function normalised(label: Label | undefined): Label | undefined {
  if (typeof label !== 'string') return Number.isNaN(label) ? undefined : label;
  const text = label.trim().normalize();
  const number = numberOf(text);
  return Number.isSafeInteger(number) ? number : text || undefined;
}

/** The members of each split that the data has. */
export function membersOf<T>(
  { labels, splits }: Labelling,
  make: (index: number, label: number) => T,
): Splits<T[]> {
  const members: Splits<T[]> = { train: [] };
  splits.forEach((split, index) => {
    if (split !== LEFT_OUT) (members[SPLITS[split]] ??= []).push(make(index, labels[index]));
  });
  return members;
}

interface Kind {
  id: number;
  /** As it was first written, which keeps the zeros of `007`. */
  name: string;
  /** Another way in which the same number is written. */
  alias?: string;
  place: string;
  isTrained: boolean;
  count: number;
}

/** A sample of a model's classes has a label among the last of them. */
const NEARLY_ALL = 0.9;

/** Measurements seldom repeat, and classes do. */
function mostRecur(kinds: Kind[]): boolean {
  return 2 * kinds.filter(({ count }) => count > 1).length > kinds.length;
}

/** Takes down the label and split of each example. Only the whole column shows whether labels are names. */
export class Roster {
  private readonly kinds = new Map<Label, Kind>();
  private readonly ids: number[] = [];
  private readonly splits: number[] = [];
  private readonly labelled = new Set<Split>();
  /** Where each split first lacks a label. */
  private readonly gaps = new Map<Split, string>();

  constructor(
    private readonly source: string,
    private readonly onProgress: OnProgress,
    /** What messages call an example. */
    private readonly noun = 'image',
  ) {}

  add(split: Split, written: Label | undefined, place: () => string): void {
    checkCount(this.splits.push(SPLITS.indexOf(split)), this.source, `${this.noun}s`);
    const label = normalised(written);
    if (label === undefined) {
      if (!this.gaps.has(split)) this.gaps.set(split, place());
      this.ids.push(-1);
      return;
    }
    let kind = this.kinds.get(label);
    if (!kind) {
      kind = {
        id: this.kinds.size,
        name: `${written}`.trim().normalize(),
        place: place(),
        isTrained: false,
        count: 0,
      };
      if (this.kinds.set(label, kind).size > MOST_CLASSES)
        throw new InputError(`${this.source} has more than the limit of ${MOST_CLASSES} different labels.`);
    }
    if (typeof label === 'number' && typeof written === 'string' && written.trim() !== kind.name)
      kind.alias ??= written.trim();
    kind.count++;
    kind.isTrained ||= split === 'train';
    this.labelled.add(split);
    this.ids.push(kind.id);
  }

  /**
   * `classNames` are those that the data gives its numbered classes. `output` is the shape of a model's scores, which
   * count where labels are optional, since that model then keeps its head.
   */
  finish({
    unlabelled,
    classNames,
    output,
  }: {
    unlabelled?: boolean;
    classNames?: string[];
    output?: readonly number[];
  }): Labelling {
    for (const [split, place] of this.gaps) {
      if (this.labelled.has(split))
        throw new InputError(`The label is missing at ${place}. Fill it in, or remove the row.`);
    }
    const splits = Uint8Array.from(this.splits);
    if (!splits.includes(0)) throw new InputError(`${this.source} has no training ${this.noun}s.`);
    if (!this.labelled.has('train')) {
      if (!unlabelled) throw noLabels(this.source, 'Fill in the label column.', this.noun);
      this.onProgress({
        type: 'note',
        message: `The training ${this.noun}s have no labels, so none are used.`,
      });
      return { classes: 0, labels: new Uint32Array(splits.length), splits };
    }
    for (const split of this.gaps.keys()) warnUnlabelled(split, this.source, this.onProgress, this.noun);
    const scores = unlabelled && !classNames && output?.length === 1 ? output[0] : 0;
    const { numbers, ...classes } = this.areAmong(scores)
      ? { numbers: [...this.kinds.keys()] as number[], classes: scores, classNames: undefined }
      : this.classes(classNames);
    const trained = [...this.kinds.values()].filter(({ isTrained }) => isTrained);
    if (trained.length < 2) {
      throw new InputError(
        `Every training label in ${this.source} is ${trained[0].name}; there is nothing to learn.`,
      );
    }
    const names = classes.classNames ?? range(classes.classes).map(String);
    this.onProgress({ type: 'note', message: describeClasses(names) });
    return {
      ...classes,
      labels: Uint32Array.from(this.ids, (id) => numbers[id] ?? 0),
      splits: splits.map((split, index) => (this.ids[index] < 0 ? LEFT_OUT : split)),
    };
  }

  private refuse({ name, place }: Kind, fault: string): never {
    throw new InputError(`The label "${name}" at ${place} ${fault}.`);
  }

  private classes(classNames?: string[]): Classes & { numbers: number[] } {
    const kinds = [...this.kinds.values()];
    const texts = [...this.kinds].filter(([label]) => typeof label === 'string').map(([, kind]) => kind);
    const words = texts.filter(({ name }) => Number.isNaN(numberOf(name)));
    const byName = (): Kind[] => sortedByName(kinds, ({ name }) => name);
    if (words.length > 0) {
      if (words.length < kinds.length) this.checkMixed(words);
      return this.named(byName());
    }
    if (texts.length > 0) {
      if (texts.length < 2 || !mostRecur(texts) || classNames) this.refuse(texts[0], NO_CLASS);
      const message = `The labels count as names, as they are written, because of these: ${some(texts.map(({ name }) => name))}`;
      this.onProgress({ type: 'warning', message });
      return this.named(byName());
    }
    if (classNames || !this.areCodes()) return this.numbered(classNames);
    const message =
      'The labels lie far apart, so they count as names, and the classes are numbered from 0 in their order';
    this.onProgress({ type: 'note', message });
    const numbers = [...this.kinds.keys()] as number[];
    return this.named(kinds.toSorted((a, b) => numbers[a.id] - numbers[b.id]));
  }

  /** Whether the labels are a sample of so many numbered classes, as a few hundred photos are of ImageNet's. */
  private areAmong(classes: number): boolean {
    const labels = [...this.kinds.keys()];
    if (!labels.every((label) => Number.isInteger(label) && Number(label) >= 0)) return false;
    const reach = 1 + labels.reduce((most: number, label) => Math.max(most, Number(label)), 0);
    return labels.length < reach && reach <= classes && reach > NEARLY_ALL * classes;
  }

  /** Such as 101 and 205, which as class numbers would give a model 206 outputs. */
  private areCodes(): boolean {
    const numbers = [...this.kinds.keys()] as number[];
    if (!numbers.every((label) => Number.isSafeInteger(label) && label >= 0)) return false;
    const trained = [...this.kinds].filter(([, { isTrained }]) => isTrained);
    const classes = 1 + trained.reduce((most, [label]) => Math.max(most, Number(label)), 0);
    const isSparse = classes > SPARSE.classes && trained.length < SPARSE.share * classes;
    return isSparse && !USUAL_CLASS_COUNTS.includes(classes) && mostRecur([...this.kinds.values()]);
  }

  /** Numbers are kept as they are, since they must match the outputs of a model that was trained on them. */
  private numbered(classNames?: string[]): Classes & { numbers: number[] } {
    const numbers = [...this.kinds.keys()] as number[];
    const kinds = [...this.kinds.values()];
    const trained = new Set(numbers.filter((_, id) => kinds[id].isTrained));
    const classes = classNames?.length ?? 1 + [...trained].reduce((most, label) => Math.max(most, label));
    numbers.forEach((label, id) => {
      if (!Number.isInteger(label) || label < 0 || label >= MOST_CLASSES) this.refuse(kinds[id], NO_CLASS);
    });
    const beyond = numbers.findIndex((label) => label >= classes);
    if (beyond >= 0) {
      const known = classNames ? 'that have names' : `of the training ${this.noun}s`;
      this.refuse(kinds[beyond], `is beyond the ${classes} classes ${known}, which count from 0`);
    }
    const empty = range(classes).filter((label) => !trained.has(label));
    if (empty.length > 0 && trained.size > 1) {
      const message = `Labels count from 0, and ${empty.length} of the ${classes} classes have no training ${this.noun}: ${some(empty)}`;
      this.onProgress({ type: 'warning', message });
    }
    return { numbers, classes, classNames };
  }

  /** One slip in a column of numbers would turn them all into names, and so renumber the classes. */
  private checkMixed(words: Kind[]): void {
    if (words.every(({ name }) => NO_VALUE.test(name)))
      this.refuse(words[0], 'stands for a missing value. Fill it in, or remove the row');
    if (words.every(({ count }) => count === 1))
      this.refuse(words[0], 'stands alone among numbers. Correct it, or remove the row');
    const message = `Some labels are numbers, but all count as names because of these: ${some(words.map(({ name }) => name))}`;
    this.onProgress({ type: 'warning', message });
  }

  /** `kinds` are in the order of the classes. */
  private named(kinds: Kind[]): Classes & { numbers: number[] } {
    const stranger = kinds.find(({ isTrained }) => !isTrained);
    if (stranger) this.refuse(stranger, `is a class that the training ${this.noun}s lack`);
    const classNames = kinds.map(({ name }) => name);
    // Single letters are classes of their own in handwriting.
    const twins = [...grouped(classNames, (name) => name.toLowerCase())].flatMap(([name, spellings]) =>
      name.length > 1 && spellings.length > 1 ? spellings : [],
    );
    if (twins.length > 0) {
      const message = `These labels differ only in case, and count as different classes: ${some(twins)}`;
      this.onProgress({ type: 'warning', message });
    }
    const merged = kinds.flatMap(({ name, alias }) => (alias ? `${name} and ${alias}` : []));
    if (merged.length > 0) {
      const message = `These labels are the same number, and count as one class: ${some(merged)}`;
      this.onProgress({ type: 'warning', message });
    }
    const lone = kinds.filter(({ count }) => count === 1).map(({ name }) => name);
    if (lone.length > 0)
      this.onProgress({
        type: 'warning',
        message: `These labels occur only once, and may be slips: ${some(lone)}`,
      });
    const numbers: number[] = Array<number>(kinds.length);
    kinds.forEach(({ id }, label) => (numbers[id] = label));
    return { numbers, classes: kinds.length, classNames };
  }
}
