/** Makes a data set of texts. Each is tokenized when it is first read, and is cut or padded to the model's length. */
import { createHash } from 'node:crypto';
import { InputError, listSome } from '../../support/errors.js';
import { formatPercent, quantile, range } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { textFilesAt } from '../companions.js';
import { numberIn } from '../csv/cells.js';
import { sourcesOf } from '../csv/read.js';
import type { Dataset, Images, Input, Item, LoadOptions, ModelInput } from '../dataset.js';
import type { Form } from '../form.js';
import { membersOf, noLabels, Roster, type Labelling } from '../labels.js';
import { describeInput } from '../numpy/input-plan.js';
import { completeSplits, SPLITS } from '../splits.js';
import { spreadOf } from '../summary.js';
import { rolesOf, type Role } from './roles.js';
import { textRowsOf, type TextRow } from './rows.js';
import type { Tokenizer, Tokens } from './tokenizer.js';

/** The lengths of this many texts, evenly spaced, stand for the rest. */
const MEASURED = 1000;
/** Without `--shape`, the length holds this share of the texts whole, and is a multiple of `step`. */
const USUAL_LENGTH = { share: 0.99, step: 8, most: 512 };
/** Cutting more of the texts than this is worth a warning. */
const MANY_CUT = 0.1;

function placeOf({ line, path }: TextRow): string {
  return `line ${line} of ${path}`;
}

async function rowsIn(files: string[], onProgress: OnProgress): Promise<TextRow[]> {
  const all: TextRow[][] = [];
  for (const [path, split] of sourcesOf(files)) all.push(await textRowsOf(path, split, onProgress));
  const [rows, empty] = [true, false].map((is) =>
    all.flat().filter(({ text }) => (text.trim() !== '') === is),
  );
  if (empty.length > 0) {
    const message = `${empty.length} rows have no text, and are left out:\n${listSome(empty.map(placeOf))}`;
    onProgress({ type: 'warning', message });
  }
  if (rows.length === 0) throw new InputError(`${files[0]} has no texts.`);
  const [single, paired] = [true, false].map((is) => rows.find(({ pair }) => (pair === undefined) === is));
  if (single && paired)
    throw new InputError(
      `${paired.path} has pairs of texts, but ${single.path} has single ones. Give both the same columns.`,
    );
  return rows;
}

function lengthsOf(rows: TextRow[], tokenizer: Tokenizer): number[] {
  const step = Math.ceil(rows.length / MEASURED);
  return rows.filter((_, at) => at % step === 0).map((row) => tokenizer.encode(row).ids.length);
}

/** The number of tokens that holds nearly all the training texts at `path`. */
export async function usualLengthOf(path: string, tokenizer: Tokenizer): Promise<number> {
  const rows = (await rowsIn(textFilesAt(path), ignoreProgress)).filter(({ split }) => split === 'train');
  const { share, step, most } = USUAL_LENGTH;
  const needed = rows.length > 0 ? quantile(lengthsOf(rows, tokenizer), share) : step;
  return Math.min(step * Math.ceil(needed / step), tokenizer.mostLength ?? most);
}

/** What each input takes, or undefined where text cannot feed them all. */
export function textRoles(inputs: ModelInput[]): Role[] | undefined {
  const roles = rolesOf(inputs.map((input) => ({ ...input, rank: input.shape.length + 1 })));
  const isFed = roles.every((role) => role !== undefined) && new Set(roles).size === roles.length;
  return isFed && roles.includes('ids') ? roles : undefined;
}

/** Fractions are values. Whole numbers are classes, unless `--task` says otherwise. */
function areValues(rows: TextRow[], { task }: LoadOptions): boolean {
  if (task) return task === 'regression';
  const numbers = rows.flatMap(({ label }) => (label?.trim() ? numberIn(label) : []));
  return !numbers.some(Number.isNaN) && !numbers.every(Number.isInteger);
}

/** GLUE and its kin hide the labels of a test behind −1. */
function withoutHiddenLabels(rows: TextRow[]): TextRow[] {
  const hidden = SPLITS.slice(1).filter((split) =>
    rows.every((row) => row.split !== split || row.label?.trim() === '-1'),
  );
  return rows.map((row) => (hidden.includes(row.split) ? { ...row, label: undefined } : row));
}

/** The model's own names of its classes, if every label is one of them. The labels then keep the model's numbers. */
function numberedAs(own: string[] | undefined, rows: TextRow[]): (number | undefined)[] | undefined {
  const key = (name: string): string => name.trim().normalize().toLowerCase();
  const numbers = new Map(own?.map((name, label) => [key(name), label]));
  const labels = rows.map(({ label }) => (label?.trim() ? (numbers.get(key(label)) ?? NaN) : undefined));
  return numbers.size === own?.length && !labels.some(Number.isNaN) ? labels : undefined;
}

function labellingOf(
  source: string,
  rows: TextRow[],
  isRegression: boolean,
  options: LoadOptions,
): Labelling {
  const {
    onProgress = ignoreProgress,
    unlabelled,
    classNames: own = options.tokenizer?.classNames,
  } = options;
  if (!unlabelled && !rows.some(({ split, label }) => split === 'train' && label !== undefined))
    throw noLabels(source, 'Give a table with the header line text,label.', 'text');
  const numbers = isRegression ? undefined : numberedAs(own, rows);
  const roster = new Roster(source, isRegression ? ignoreProgress : onProgress, 'text');
  rows.forEach((row, at) => {
    if (isRegression && !Number.isFinite(numberIn(row.label ?? '')))
      throw new InputError(
        `A regression needs a number as each label, but ${placeOf(row)} has ${row.label?.trim() ? `"${row.label}"` : 'none'}.`,
      );
    roster.add(row.split, isRegression ? undefined : numbers ? numbers[at] : row.label, () => placeOf(row));
  });
  return roster.finish({ unlabelled: unlabelled || isRegression, classNames: numbers && own });
}

function valuesFor(role: Role, { ids, types }: Tokens, length: number, tokenizer: Tokenizer): Float32Array {
  const values = new Float32Array(length).fill(role === 'ids' ? tokenizer.padId : 0);
  const own = { ids, types, mask: ids.map(() => 1), positions: range(ids.length) }[role];
  values.set(own, tokenizer.padsLeft ? length - ids.length : 0);
  return values;
}

function noteLengths(rows: TextRow[], length: number, tokenizer: Tokenizer, onProgress: OnProgress): void {
  const lengths = lengthsOf(rows, tokenizer);
  const cut = lengths.filter((each) => each > length).length / lengths.length;
  const share = `${lengths.length < rows.length ? 'About ' : ''}${formatPercent(cut)}`;
  onProgress({
    type: cut > MANY_CUT ? 'warning' : 'note',
    message:
      `${rows.length} texts become ${length} tokens each, by ${tokenizer.path}` +
      (cut > 0 ? `. ${share} of them are longer, and are cut; --shape gives another length.` : ''),
  });
}

export async function readTexts(
  source: string,
  tokenizer: Tokenizer,
  options: LoadOptions,
): Promise<Dataset> {
  const { onProgress = ignoreProgress, task } = options;
  const [ports, roles] = [options.inputs!, textRoles(options.inputs!)!];
  const [length] = ports[0].shape;
  if (task === 'dense')
    throw new InputError(
      'A text has one label. For --task dense, give an .npz with the ids and a label for each token.',
    );
  if (ports.some(({ shape }) => shape[0] !== length))
    throw new InputError(
      `Text needs one length for all inputs, but the model takes ${ports.map(describeInput).join(', ')}. Give --shape for each.`,
    );
  const files = textFilesAt(source);
  if (files.length > 1) onProgress({ type: 'note', message: `The data is in ${files.join(', ')}` });
  const rows = withoutHiddenLabels(await rowsIn(files, onProgress));
  const specials = tokenizer.specials(rows[0].pair !== undefined);
  if (length <= specials)
    throw new InputError(
      `A length of ${length} leaves no room for text, since the tokenizer adds ${specials} tokens of its own. Give a longer --shape.`,
    );
  const isRegression = areValues(rows, options);
  const labelling = labellingOf(source, rows, isRegression, options);

  const marker = roles.includes('mask') ? 'mask' : 'ids';
  const inputs = ports.map(({ name, shape }, at): Input => {
    const padsWith = marker === 'mask' ? 0 : tokenizer.padId;
    return { name, shape, asIs: true, ...(roles[at] === marker && { padsWith }) };
  });
  const encoded: Tokens[] = [];
  function itemOf({ at, label }: { at: number; label: number }): Item {
    const { text, pair, label: written } = rows[at];
    const tokens = (encoded[at] ??= tokenizer.encode(rows[at], length));
    const [pixels, ...others] = roles.map((role) => valuesFor(role, tokens, length, tokenizer));
    const target = isRegression && { target: Float32Array.of(numberIn(written!)) };
    return { pixels, others, label, text: { text, ...(pair !== undefined && { pair }) }, ...target };
  }
  const members = membersOf(labelling, (at, label) => ({ at, label }));
  const [train, validation, test] = completeSplits(members, source, 'text').map((split): Images => ({
    count: split.length,
    shape: [length],
    inputs,
    read: (index) => itemOf(split[index]),
  }));
  const { classes, classNames } = labelling;
  const form: Form = isRegression
    ? { task: 'regression', signal: false, outputs: 1, values: spreadOf(train, 1, ({ target }) => target!) }
    : { task: 'classification', signal: false, outputs: classes };
  if (form.values?.std[0] === 0)
    throw new InputError(`The training labels of ${source} are all the same; there is nothing to learn.`);
  noteLengths(rows, length, tokenizer, onProgress);

  // Without the length, which the model of a run fixes, and at which an export may differ from it.
  const hash = createHash('sha256').update(JSON.stringify([tokenizer.digest, classNames]));
  rows.forEach(({ text, pair, split, label }, at) =>
    hash.update(JSON.stringify([text, pair, split, isRegression ? numberIn(label!) : labelling.labels[at]])),
  );
  return { train, validation, test, classes, classNames, form, tokenizer, digest: hash.digest('hex') };
}
