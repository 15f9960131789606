/** Finds the inputs and labels among NumPy arrays, by the names that people give them. */
import { basename, dirname } from 'node:path';
import { formatShape } from '../../graph/ops.js';
import { InputError, listSome } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { LoadOptions } from '../dataset.js';
import { checkCount } from '../limits.js';
import { familyOf, splitNamedIn, SPLITS, splitOfWord, wordsOf, type Split } from '../splits.js';
import { inputNamedBy } from './input-names.js';
import { openNumpy, type NumpyArray, type NumpyEntry } from './npy.js';

export const NUMPY = /\.np[yz]$/i;

/** The first that matches holds: `label_names` are names, and `image_labels` and `y_data` are labels. */
const ROLES = [
  ['names', /\b((class|label|target|category) ?names|list classes)\b|^classes$/],
  ['other', /\b(names?|ids?|idx|index|indices|paths?|filenames?|mean|std)\b/],
  ['labels', /\b(y|ys|labels?|lbls?|targets?|class|classes)\b/],
  ['images', /\b(x|xs|images?|imgs?|data|inputs?|features|pixels)\b/],
] as const;
/** Targets, where no array is named as labels are. */
const MAPS = /\b(masks?|segs?|segmentations?|outputs?)\b/;
export const NAMING = 'Name the arrays x_train and y_train, and x_test and y_test; or images and labels.';

type Role = (typeof ROLES)[number][0];

interface Named extends NumpyEntry {
  title: string;
  role?: Role;
  /** The model's input that it is named for. */
  input?: string;
  split?: Split;
}

export interface Pair {
  split: Split;
  inputs: NumpyArray;
  /** For the model's inputs after its first. */
  others: NumpyArray[];
  targets?: NumpyArray;
}

export function roleOf(name: string): Role | undefined {
  const words = wordsOf(name.replace(NUMPY, '')).join(' ');
  return ROLES.find(([, pattern]) => pattern.test(words))?.[0];
}

async function namedIn(path: string, inputs: string[]): Promise<Named[]> {
  const file = basename(path);
  const entries = await openNumpy(path);
  return entries.map((entry) => {
    const match = inputNamedBy(entry.key || file.replace(NUMPY, ''), inputs);
    const ofFile = match && !entry.key ? undefined : splitNamedIn(file);
    return {
      ...entry,
      title: entry.key ? `${file}[${entry.key}]` : file,
      role: match ? 'images' : (roleOf(entry.key) ?? (entries.length === 1 ? roleOf(file) : undefined)),
      input: match?.input,
      split:
        (match ? match.split : splitNamedIn(entry.key)) ??
        ofFile ??
        splitOfWord(basename(dirname(path)).toLowerCase()),
    };
  });
}

/**
 * `numpy.savez(file, x, y)` leaves arrays without names. Then the images are what has the longer rows, or else the
 * first: targets that are values can have rows of any length.
 */
async function guessRoles(arrays: Named[], hasTargets: boolean, onProgress: OnProgress): Promise<void> {
  const open = arrays.filter(({ role }) => !role);
  if (arrays.some(({ role }) => role === 'images') || open.length === 0 || open.length > 2) return;
  const lengths: number[] = [];
  for (const entry of open) lengths.push(product((await entry.open()).shape.slice(1)));
  const isInOrder = open.map(({ key }) => key).join() === 'arr_0,arr_1';
  if (lengths[0] === lengths[1] && !isInOrder) return;
  const [images, labels] = lengths[1] > lengths[0] && !(isInOrder && hasTargets) ? open.toReversed() : open;
  images.role = 'images';
  if (!labels || arrays.some(({ role }) => role === 'labels')) return;
  labels.role = 'labels';
  onProgress({
    type: 'note',
    message: `${images.title} is taken for images, and ${labels.title} for labels`,
  });
}

function only(arrays: Named[], role: Role, source: string): Named | undefined {
  const found = arrays.filter((array) => array.role === role);
  if (found.length < 2) return found.at(0);
  throw new InputError(
    `${source} has several arrays that could be the same ${role}. Keep one, or name one file as --data:\n` +
      listSome(found.map(({ title }) => title)),
  );
}

/** The shapes of one row of each array that could hold images. */
async function imageShapesOf(arrays: Named[]): Promise<string[]> {
  const shapes: string[] = [];
  for (const entry of arrays.filter(({ role }) => role === 'images' || !role)) {
    try {
      const { shape } = await entry.open();
      if (shape.length > 1) shapes.push(formatShape(shape.slice(1)));
    } catch (error) {
      if (entry.role || !(error instanceof InputError)) throw error;
    }
  }
  return shapes;
}

/** Why an archive that is named like another split of the `known` arrays is none, if so. */
async function whyUnrelated(arrays: Named[], known: Named[]): Promise<string | undefined> {
  const images = arrays.find(({ role }) => role === 'images');
  if (images && known.some(({ role, split }) => role === 'images' && split === images.split))
    return `the data has its own ${images.split} images`;
  const keys = new Set(known.map(({ key }) => familyOf(key)));
  if (arrays.length === 1 && (arrays[0].role || !arrays[0].key)) return undefined;
  if (arrays.every(({ key }) => keys.has(familyOf(key)))) return undefined;
  const shapes = await imageShapesOf(known);
  const isAlike = (await imageShapesOf(arrays)).some((shape) => shapes.includes(shape));
  return isAlike ? undefined : 'its arrays have other names and shapes than those for training';
}

/** Where `source` is one of the files, the others only lie beside it, and may have nothing to do with it. */
async function arraysOf(
  source: string,
  files: string[],
  inputs: string[],
  onProgress: OnProgress,
): Promise<Named[]> {
  const splitOf = (path: string): Split | undefined => splitNamedIn(basename(path));
  const beside = files.includes(source) ? files.filter((path) => splitOf(path) !== splitOf(source)) : [];
  const known: Named[] = [];
  for (const path of files) if (!beside.includes(path)) known.push(...(await namedIn(path, inputs)));
  const arrays = [...known];
  for (const path of beside) {
    const own = await namedIn(path, inputs);
    const cause = await whyUnrelated(own, known);
    if (cause) onProgress({ type: 'warning', message: `${basename(path)} is left out: ${cause}.` });
    else arrays.push(...own);
  }
  return arrays;
}

async function openInputs(entry: Named): Promise<NumpyArray> {
  const inputs = await entry.open();
  const [count, ...sizes] = inputs.shape;
  if (inputs.kind === 'text' || sizes.length === 0) {
    const found = inputs.kind === 'text' ? 'holds text' : `has the shape ${count}`;
    throw new InputError(`${inputs.name} must hold one image at each index of its first axis, but ${found}.`);
  }
  checkCount(count, inputs.name);
  return inputs;
}

function namedFor(input: string, arrays: Named[], source: string): Named | undefined {
  const found = arrays.filter((array) => array.input === input);
  if (found.length < 2) return found.at(0);
  throw new InputError(
    `${source} has several arrays for the input ${input}. Keep one, or name one file as --data:\n` +
      listSome(found.map(({ title }) => title)),
  );
}

async function openNamed(entries: Named[], inputs: string[]): Promise<NumpyArray[]> {
  const arrays: NumpyArray[] = [];
  for (const [index, entry] of entries.entries()) {
    const array = await entry.open();
    const [{ name, shape, kind }, first = array] = [array, arrays.at(0)];
    if (kind === 'text')
      throw new InputError(
        `The input ${inputs[index]} takes numbers, but ${name} holds text. Save the ids that its tokenizer gives.`,
      );
    if (shape[0] !== first.shape[0])
      throw new InputError(
        `${first.name} has ${first.shape[0]} examples, but ${name} has ${shape[0]}. The first axis of every array counts them.`,
      );
    checkCount(shape[0], name, 'examples');
    arrays.push(array);
  }
  return arrays;
}

/** For each of a model's inputs, the first array that is named for it. */
export async function arraysNamedFor(files: string[], inputs: string[]): Promise<(NumpyEntry | undefined)[]> {
  const arrays: Named[] = [];
  for (const path of files) arrays.push(...(await namedIn(path, inputs)));
  return inputs.map((name) => arrays.find(({ input }) => input === name));
}

/** The arrays of each split that the data has, in the order of `SPLITS`, and any that names the classes. */
export async function pairsIn(
  source: string,
  files: string[],
  { task, unlabelled, usualTask, inputs = [] }: LoadOptions,
  onProgress: OnProgress,
): Promise<{ pairs: Pair[]; names?: NumpyEntry }> {
  const wanted = inputs.map(({ name }) => name);
  const arrays = await arraysOf(source, files, wanted, onProgress);
  const isNamed = wanted.length > 1 || arrays.some(({ input }) => input !== undefined);
  // A file that is named is the data, even if it is called test.npz.
  const isOneSplit = files.includes(source) && new Set(arrays.map(({ split }) => split)).size === 1;
  const hasTargets = task === 'dense' || task === 'regression';
  const seeksTargets = hasTargets || !unlabelled || (!task && usualTask !== undefined);
  const pairs: Pair[] = [];
  const used = new Set<Named | undefined>();
  for (const split of SPLITS) {
    const own = arrays.filter((array) => (isOneSplit ? 'train' : (array.split ?? 'train')) === split);
    if (!isNamed) await guessRoles(own, hasTargets, onProgress);
    const labels =
      only(own, 'labels', source) ??
      own.find(({ key, input }) => isNamed && !input && familyOf(key) === 'label ids') ??
      own.find(
        (array) => seeksTargets && !array.role && MAPS.test(wordsOf(array.key || array.title).join(' ')),
      );
    const found = isNamed ? wanted.map((name) => namedFor(name, own, source)) : [only(own, 'images', source)];
    if (split !== 'train' && !labels && !found.some(Boolean)) continue;
    if (!found.every((each) => each !== undefined)) {
      const lacking = wanted.filter((_, index) => !found[index]);
      const lack =
        lacking.length > 0
          ? `no ${split} array for the model's ${lacking.length > 1 ? 'inputs' : 'input'} ${lacking.join(', ')}. Name an array for each input.`
          : `no array of ${split} images. ${NAMING}`;
      const titles = listSome(arrays.map(({ title }) => title)) || '  no arrays';
      throw new InputError(`${source} has ${lack} It has:\n${titles}`);
    }
    const [first, ...others] =
      wanted.length > 0 ? await openNamed(found, wanted) : [await openInputs(found[0])];
    pairs.push({ split, inputs: first, others, targets: await labels?.open() });
    for (const entry of [...found, labels]) used.add(entry);
  }
  const unused = arrays.filter((array) => !used.has(array) && array.role !== 'names');
  if (unused.length > 0)
    onProgress({
      type: 'note',
      message: `These arrays are not used:\n${listSome(unused.map(({ title }) => title))}`,
    });
  return { pairs, names: arrays.find(({ role }) => role === 'names') };
}
