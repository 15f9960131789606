/** One short text for the content of a data set's files, which is the same wherever they lie. */
import { createHash } from 'node:crypto';
import { createReadStream, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { ifPossible, InputError } from '../support/errors.js';
import { isFolder } from '../support/files.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { CIFAR_NAME_LISTS, isCifarFile } from './binary/cifar.js';
import { holdsIdx, idxSetOf } from './binary/idx-folder.js';
import { companionsOf, csvFilesIn, levelsOf, tablesIn } from './companions.js';
import { listedImages } from './csv/read.js';
import { CSV } from './csv/table.js';
import { checkAllowed, OutsideError } from './files/confinement.js';
import { causeAt, listFolder, listLevel, sortedByName, type Listing } from './files/listing.js';
import { NUMPY } from './numpy/arrays.js';

const FILES_BETWEEN_REPORTS = 200;

interface Member {
  /** What the file is to the data set. */
  name: string;
  path: string;
}

/** By the files' sizes and times, so that the runs of a sweep read them once. */
const known = new Map<string, string>();

/** Notes, scripts and the like differ between copies of a data set, and no reader opens them. */
function isRead(name: string): boolean {
  return (
    NUMPY.test(name) ||
    CSV.test(name) ||
    isCifarFile(name) ||
    CIFAR_NAME_LISTS.includes(name) ||
    holdsIdx({ path: '', files: [name] })
  );
}

function filesUnder({ path, files, images, folders }: Listing): string[] {
  const own = new Set([...images, ...files.filter(isRead)]);
  return [...own].map((name) => join(path, name)).concat(folders.flatMap(filesUnder));
}

/** The images that tables list go by their place in the list. A table that is unfit is for its reader to refuse. */
async function listedBy(source: string, tables: () => string[]): Promise<Member[]> {
  try {
    return (await listedImages(source, tables())).map((path) => ({ name: '/listed', path }));
  } catch (error) {
    if (error instanceof OutsideError || !(error instanceof InputError)) throw error;
    return [];
  }
}

/** Names start below the folders that an archive wraps around the files. */
async function membersOfFolder(folder: string): Promise<Member[]> {
  const levels = levelsOf(listFolder(folder));
  const files = filesUnder(levels[0]);
  if (files.length === 0) throw new InputError(`The data folder ${folder} has no data files.`);
  const root = levels.findLast((level) => filesUnder(level).length === files.length)!.path;
  const named = files.map((path) => ({ path, name: relative(root, path).replaceAll(sep, '/').normalize() }));
  const withTables = levels.find((level) => tablesIn(level).length > 0);
  const listed = withTables ? await listedBy(folder, () => csvFilesIn(withTables)) : [];
  return [...sortedByName(named, ({ name }) => name), ...listed];
}

function filesWith(path: string): string[] {
  const [name, folder] = [basename(path), dirname(path)];
  const beside = (names: string[]): string[] => names.map((each) => join(folder, each));
  if (NUMPY.test(name) || CSV.test(name)) return companionsOf(path);
  if (holdsIdx({ path: folder, files: [name] })) return beside(idxSetOf(name, listLevel(folder)).files);
  if (!isCifarFile(name)) return [path];
  return beside(
    listLevel(folder).files.filter((each) => isCifarFile(each) || CIFAR_NAME_LISTS.includes(each)),
  );
}

/** The name of a file that stands alone says nothing about the data. */
async function membersOfFile(path: string): Promise<Member[]> {
  const files = filesWith(path).map(checkAllowed);
  const named = files.map((each) => ({
    path: each,
    name: files.length > 1 ? basename(each).normalize() : '',
  }));
  const listed = CSV.test(path) || /\.txt$/i.test(path) ? await listedBy(path, () => files) : [];
  return [...sortedByName(named, ({ name }) => name), ...listed];
}

/** The readers leave out a file that is missing, and say so. */
async function digestOf(path: string): Promise<string> {
  if (!ifPossible(() => statSync(path).isFile())) return 'absent';
  const hash = createHash('sha256');
  try {
    for await (const chunk of createReadStream(path)) hash.update(chunk as Buffer);
  } catch (error) {
    throw new InputError(`Cannot read the data file ${path}: ${causeAt(path, error)}.`);
  }
  return hash.digest('hex');
}

function stateOf(members: Member[]): string {
  const hash = createHash('sha256');
  for (const { name, path } of members) {
    const stats = ifPossible(() => statSync(path));
    hash.update(JSON.stringify([name, resolve(path), stats?.size, stats?.mtimeMs, stats?.ctimeMs]));
  }
  return hash.digest('hex');
}

/** Covers every file that `path` leads to: those in a folder, a file's companions, and the images of a list. */
export async function fingerprintOf(path: string, onProgress: OnProgress = ignoreProgress): Promise<string> {
  checkAllowed(path);
  if (!isFolder(path) && !ifPossible(() => statSync(path).isFile()))
    throw new InputError(`Cannot read the data ${path}: there is no such file or folder.`);
  const members = await (isFolder(path) ? membersOfFolder(path) : membersOfFile(path));
  for (const member of members) checkAllowed(member.path);
  const state = stateOf(members);
  if (known.has(state)) return known.get(state)!;
  const [hash, total] = [createHash('sha256'), members.length];
  const digests = new Map<string, string>();
  for (const [index, member] of members.entries()) {
    if (!digests.has(member.path)) digests.set(member.path, await digestOf(member.path));
    hash.update(`${member.name}\0${digests.get(member.path)}\0`);
    const done = index + 1;
    if (total <= FILES_BETWEEN_REPORTS || done % FILES_BETWEEN_REPORTS === 0 || done === total)
      onProgress({ type: 'progress', stage: 'Fingerprinting the data', done, total });
  }
  known.set(state, `fp1-${hash.digest('hex').slice(0, 32)}`);
  return known.get(state)!;
}
