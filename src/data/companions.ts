/** Which of the NumPy, CSV or text files in a folder make up one data set. */
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { InputError, listSome } from '../support/errors.js';
import { isFolder } from '../support/files.js';
import { CSV } from './csv/table.js';
import { withoutSystemFolders } from './images/tidy.js';
import { listFolder, listLevel, type Listing } from './files/listing.js';
import { NUMPY, roleOf } from './numpy/arrays.js';
import { familyOf, splitNamedIn, splitOfWord, wordsOf } from './splits.js';

/** Kaggle puts one beside the data. */
const NOT_DATA = /submission/i;
export const LINES = /\.(txt|text|jsonl|ndjson)(\.gz)?$/i;
const NOT_TEXTS = /^(read ?me|licen[cs]e|copying|notice|vocab|merges|requirements)\b/i;

/** The folder, and the folders that an archive or torchvision wraps around the files. */
export function levelsOf(listing: Listing): Listing[] {
  return [listing, ...(listing.folders.length === 1 ? levelsOf(listing.folders[0]) : [])];
}

/** What `x_train.npy` and `y_test.npy`, or `mnist_train.csv` and `mnist_test.csv`, have in common. */
function setOf(name: string): string {
  const words = familyOf(name.replace(CSV, '').replace(LINES, '')).split(' ');
  if (!NUMPY.test(name)) return words.join(' ');
  return words.filter((word) => !roleOf(word)).join(' ');
}

function isDevArray(name: string): boolean {
  return NUMPY.test(name) && wordsOf(name).includes('dev');
}

/** The file, with the other splits if it is a training file, and with its labels if it holds only images. */
export function companionsOf(path: string, kinds = [NUMPY, CSV]): string[] {
  const name = basename(path);
  const pattern = kinds.find((each) => each.test(name));
  const split = splitNamedIn(name);
  const isHalf = NUMPY.test(name) && (/\.npy$/i.test(name) || (split && roleOf(name)));
  if (!pattern || (split !== 'train' && !isHalf)) return [path];
  const belongs = (other: string): boolean => {
    const own = splitNamedIn(other);
    if (own === split) return Boolean(isHalf) && roleOf(other) !== roleOf(name);
    return split === 'train' && own !== undefined;
  };
  const others = listLevel(dirname(path)).files.filter(
    (other) => other !== name && pattern.test(other) && setOf(other) === setOf(name) && belongs(other),
  );
  // `dev` has other meanings, so such a file must be named just as one of the training files is.
  const training = [name, ...others.filter((other) => splitNamedIn(other) === split)].map(familyOf);
  const related = others.filter((other) => !isDevArray(other) || training.includes(familyOf(other)));
  return [path, ...withoutArchives(related).map((other) => join(dirname(path), other))];
}

/** `gunzip -k` leaves each archive beside its unpacked copy. */
function withoutArchives(names: string[]): string[] {
  return names.filter((name) => !(name.endsWith('.gz') && names.includes(name.slice(0, -3))));
}

/** Those of the folder itself, or else those of its `train/`, `val/` and `test/`. */
export function numpyFilesIn(listing: Listing): string[] {
  const filesIn = ({ path, files }: Listing): string[] =>
    files.filter((name) => NUMPY.test(name)).map((name) => join(path, name));
  const own = filesIn(listing);
  return own.length > 0
    ? own
    : listing.folders.filter(({ name }) => splitOfWord(name.toLowerCase())).flatMap(filesIn);
}

export function tablesIn({ files }: Listing): string[] {
  return withoutArchives(files.filter((name) => CSV.test(name) && !NOT_DATA.test(name)));
}

function trainingSetIn(listing: Listing, names: string[], what: string, kinds?: RegExp[]): string[] {
  const training = names.filter((name) => splitNamedIn(name) === 'train');
  const mains = training.length > 0 ? training : names;
  if (mains.length === 1) return companionsOf(join(listing.path, mains[0]), kinds);
  throw new InputError(
    `${listing.path} has several ${what}. Name the one to train on as --data:\n${listSome(mains)}`,
  );
}

export function csvFilesIn(listing: Listing): string[] {
  return trainingSetIn(listing, tablesIn(listing), 'tables');
}

function linesIn({ files }: Listing): string[] {
  return withoutArchives(files.filter((name) => LINES.test(name) && !NOT_TEXTS.test(name)));
}

/** The files of text that a file or folder stands for. In a folder, tables come before files of lines. */
export function textFilesAt(path: string): string[] {
  const kinds = [CSV, LINES];
  if (!isFolder(path)) return existsSync(path) ? companionsOf(path, kinds) : [path];
  for (const level of levelsOf(withoutSystemFolders(listFolder(path)))) {
    const found = [tablesIn(level), linesIn(level)].filter((names) => names.length > 0);
    const names = found.find((each) => each.some((name) => splitNamedIn(name) === 'train')) ?? found.at(0);
    if (names) return trainingSetIn(level, names, 'files of text', kinds);
  }
  throw new InputError(
    `The data folder ${path} has no text: expected files such as train.csv and test.csv, or .tsv, .jsonl or .txt.`,
  );
}
