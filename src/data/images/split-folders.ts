/** Tells folders that are splits, such as cifar10_train, from classes with such a word in them, such as test_tube. */
import { InputError, listSome } from '../../support/errors.js';
import { imageFolders, unwrapped, type Listing } from '../files/listing.js';
import { SPLIT_WORDS, splitNamedIn, splitOfWord, wordsOf, type Split, type Splits } from '../splits.js';

interface Candidate {
  folder: Listing;
  split: Split;
  /** The other words of the name, without those that any folder of images could have. */
  family: string;
  /** Whether none of them follows the split's word. */
  endsInSplit: boolean;
  /** Named by one of `SPLIT_WORDS` alone. */
  isPlain: boolean;
}

const PLAIN = new RegExp(`^(${SPLIT_WORDS.join('|')})$`, 'i');
const FILLERS = 'sets?|data|dataset|images?|imgs?|pics|photos|files|split|dir|folder';
const FILLER = new RegExp(`^(\\d+|${FILLERS})$`);
const JOINED = new RegExp(`^(${SPLIT_WORDS.join('|')})(?=(${FILLERS})$)`);

function candidateOf(folder: Listing): Candidate[] {
  const words = wordsOf(folder.name.replace(/\d+/g, ' $& '))
    .flatMap((word) => word.replace(JOINED, '$1 ').split(' '))
    .filter((word) => !FILLER.test(word));
  const split = splitNamedIn(words.join(' '));
  if (!split) return [];
  const family = words.filter((word) => !splitOfWord(word)).join(' ');
  const endsInSplit = splitOfWord(words.at(-1)!) !== undefined;
  return [{ folder, split, family, endsInSplit, isPlain: PLAIN.test(folder.name) }];
}

/** The split that a folder is named for. With an `owner`, the name may have no other words than that one's. */
export function splitOfFolder(folder: Listing, owner?: string): Split | undefined {
  const [{ split, family } = { split: undefined, family: '' }] = candidateOf(folder);
  return owner === undefined || ['', wordsOf(owner).join(' ')].includes(family) ? split : undefined;
}

function isDev({ folder }: Candidate): boolean {
  return folder.name.toLowerCase() === 'dev';
}

function classesIn(folder: Listing): string[] {
  return imageFolders(unwrapped(folder)).map(({ name }) => name);
}

/** The other splits that go with `train`. `others` are the folders whose names tell of no split. */
function partnersOf(train: Candidate, candidates: Candidate[], others: Listing[]): Candidate[] {
  const classes = new Set(classesIn(train.folder));
  const sharesClasses = (folder: Listing): boolean =>
    classes.size > 1 &&
    [folder, unwrapped(folder)].flatMap(imageFolders).some(({ name }) => classes.has(name));
  const rest = candidates.filter(({ split }) => split !== 'train');
  const isAllSplits = others.length === 0 && candidates.some(({ isPlain }) => isPlain);
  const partners = rest.filter(
    ({ family, endsInSplit, folder }) =>
      family === train.family || (train.endsInSplit && endsInSplit && (isAllSplits || sharesClasses(folder))),
  );
  if (classes.size < 2) {
    // Images that lie directly in `train`, as they do in the folders beside it, are a class.
    const flat = others.filter((folder) => classesIn(folder).length < 2);
    return flat.length > partners.filter((partner) => !isDev(partner)).length ? [] : partners;
  }
  if (partners.length > 0 || others.some(sharesClasses)) return partners;
  return rest.filter(({ folder }) => sharesClasses(folder));
}

/** Those with the clearest names. */
function clearest(candidates: Candidate[], family: string): Candidate[] {
  const ranks = [candidates.filter((each) => each.family === family), candidates];
  const best = ranks.find((rank) => rank.length > 0) ?? [];
  return best.some(({ isPlain }) => isPlain) ? best.filter(({ isPlain }) => isPlain) : best;
}

function tooMany(root: Listing, found: Candidate[]): InputError {
  const names = found.map(({ folder }) => folder.name);
  return new InputError(`${root.path} has several folders for one split. Keep one of:\n${listSome(names)}`);
}

function checkTrainingIsThere(root: Listing, candidates: Candidate[], others: Listing[]): void {
  const tests = candidates.filter(({ split }) => split === 'test');
  for (const validation of candidates.filter((each) => each.split === 'validation' && !isDev(each))) {
    const test = tests.find(({ family }) => family === validation.family);
    if (!test || (others.length > 1 && classesIn(validation.folder).length < 2)) continue;
    throw new InputError(
      `${root.path} has ${validation.folder.name}/ and ${test.folder.name}/, but no train/ with images. Add it, or name one of them as --data.`,
    );
  }
}

/** Gives nothing where the subfolders of `root` are no splits. */
export function splitFoldersIn(root: Listing): Splits<Listing> | undefined {
  const folders = imageFolders(root);
  const candidates = folders.flatMap(candidateOf);
  const named = new Set(candidates.map(({ folder }) => folder));
  const others = folders.filter((folder) => !named.has(folder));
  // A lone `train` with no classes in it is a class itself, as in CIFAR-100.
  const isTraining = (each: Candidate): boolean =>
    each.split === 'train' &&
    (partnersOf(each, candidates, others).length > 0 ||
      (each.isPlain && imageFolders(each.folder).length > 1));
  const trains = clearest(candidates.filter(isTraining), '');
  if (trains.length > 1) throw tooMany(root, trains);
  if (trains.length === 0) {
    checkTrainingIsThere(root, candidates, others);
    return undefined;
  }
  const [train] = trains;
  const partners = partnersOf(train, candidates, others);
  const [validation, test] = (['validation', 'test'] as const).map((split) => {
    const found = clearest(
      partners.filter((each) => each.split === split),
      train.family,
    );
    if (found.length > 1 && found[0].isPlain) throw tooMany(root, found);
    return found.length === 1 ? found[0].folder : undefined;
  });
  return { train: train.folder, validation, test };
}
