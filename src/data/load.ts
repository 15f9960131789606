/** Tells the format of a file or folder of data, and reads it. */
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { formatShape } from '../graph/ops.js';
import { InputError, listSome } from '../support/errors.js';
import { isFolder } from '../support/files.js';
import { ignoreProgress, type ProgressEvent } from '../support/progress.js';
import { checkNotPickled, cifarJob, isCifarFile } from './binary/cifar.js';
import { holdsIdx, idxSetOf, readIdxFolder } from './binary/idx-folder.js';
import { companionsOf, csvFilesIn, levelsOf, numpyFilesIn, tablesIn } from './companions.js';
import { readCsv } from './csv/read.js';
import { CSV } from './csv/table.js';
import type { Dataset, LoadOptions, ModelInput } from './dataset.js';
import { regionOf } from './files/bytes.js';
import { checkAllowed } from './files/confinement.js';
import { IMAGE } from './files/file-kinds.js';
import { imagesUnder, listFolder, listLevel, unknownUnder, type Listing } from './files/listing.js';
import { isSortedIntoClasses, layoutOf } from './images/layout.js';
import { readImageFiles } from './images/read.js';
import { tidied, withoutSystemFolders } from './images/tidy.js';
import { forInpainting } from './inpainting.js';
import { isUrl, SAMPLE } from './names.js';
import { arraysNamedFor, NUMPY, pairsIn } from './numpy/arrays.js';
import { describeInput } from './numpy/input-plan.js';
import type { NumpyArray } from './numpy/npy.js';
import { readNumpy } from './numpy/read.js';
import { readParts } from './pixels/parts.js';
import { readTexts, textRoles } from './text/read.js';

const EXPECTED =
  'images in one subfolder for each class, IDX files such as train-images-idx3-ubyte, CIFAR .bin files, ' +
  '.npy or .npz arrays, or a CSV file';
const ARCHIVE = /\.(zip|tar|tgz|tar\.(gz|bz2|xz|zst)|7z|rar)$/i;
const OTHER_FILES: [RegExp, string][] = [
  [ARCHIVE, 'is an archive. Unpack it, and name the folder'],
  [IMAGE, 'is one image. Name the folder that holds them all'],
  [/\.(xls[xmb]?|ods|numbers)$/i, 'is a workbook. Save it as CSV'],
  [
    /\.(pkl|pickle|p|pt|pth)(\.gz)?$/i,
    'is a pickle, which can run code and is not read. Save its arrays with numpy.savez',
  ],
  [
    /\.(h5|hdf5|mat|parquet|tfrecords?)$/i,
    'is in a format that is not read. Save its arrays with numpy.savez',
  ],
];
const NOT_TEXT: [RegExp, string][] = [
  ...OTHER_FILES.filter(([pattern]) => ['.zip', '.xlsx'].some((ending) => pattern.test(ending))),
  [
    /\.(parquet|arrow|json|docx?|pdf|pkl|pickle)$/i,
    'is in a format that is not read. Save its texts as CSV, or as JSON Lines',
  ],
];
/** Fewer cannot fill three splits, and are previews rather than data. */
const FEWEST_IMAGES = 5;

interface Reading extends LoadOptions {
  /** Every subfolder counts, just where it lies, as in the runs of early releases. */
  isVerbatim?: boolean;
}

interface Found {
  /** The files that show the format. */
  names: string[];
  read(options: LoadOptions): Promise<Dataset>;
}

function noteFiles(files: string[], { onProgress }: LoadOptions): string[] {
  if (files.length > 1)
    onProgress?.({
      type: 'note',
      message: `The data is in ${files.map((path) => basename(path)).join(', ')}`,
    });
  return files;
}

function formatsIn(level: Listing): Found[] {
  const [{ path }, arrays] = [level, numpyFilesIn(level)];
  const formats: Found[] = [
    { names: level.files.filter(isCifarFile), read: (options) => readParts(cifarJob(level), options) },
    {
      names: arrays.map((file) => basename(file)),
      read: (options) => readNumpy(path, noteFiles(arrays, options), options),
    },
    {
      names: tablesIn(level),
      read: (options) => readCsv(path, noteFiles(csvFilesIn(level), options), options),
    },
  ];
  return formats.filter(({ names }) => names.length > 0);
}

async function readFolder(folder: string, options: Reading): Promise<Dataset> {
  const whole = listFolder(folder);
  const listing = options.isVerbatim ? whole : withoutSystemFolders(whole);
  const changes: ProgressEvent[] = [];
  const sorted = options.isVerbatim ? whole : tidied(whole, (event) => changes.push(event));
  const levels = levelsOf(listing);
  const idx = levels.find(holdsIdx);
  if (idx) return readIdxFolder(idx, options);
  const formats = levels.map(formatsIn).find((found) => found.length > 0) ?? [];
  const names = formats.flatMap((format) => format.names);
  const images = imagesUnder(listing).length;
  const imagesWillDo = (): boolean =>
    images >= FEWEST_IMAGES && (options.unlabelled || isSortedIntoClasses(sorted));
  if (images > 0 && (formats.length === 0 || imagesWillDo())) {
    if (names.length > 0) {
      const message = `The images are read by their folders. To read one of these instead, name it as --data:\n${listSome(names)}`;
      options.onProgress?.({ type: 'warning', message });
    }
    for (const event of changes) options.onProgress?.(event);
    return readImageFiles(folder, layoutOf(sorted, unknownUnder(listing), options), options);
  }
  if (formats.length === 1) return formats[0].read(options);
  if (formats.length > 1)
    throw new InputError(
      `${folder} has data in several formats. Name one file as --data:\n${listSome(names)}`,
    );
  levels.forEach(checkNotPickled);
  const archive = listing.files.find((name) => ARCHIVE.test(name));
  const unknown = unknownUnder(listing);
  const unread = unknown.length > 0 ? ` These are in no format that is read:\n${listSome(unknown)}` : '';
  throw new InputError(
    archive
      ? `The data folder ${folder} has no images, but the archive ${join(folder, archive)}. Unpack it first.`
      : `The data folder ${folder} has no data: expected ${EXPECTED}.${unread}`,
  );
}

async function readFile(path: string, options: LoadOptions): Promise<Dataset> {
  const [name, folder] = [basename(path), dirname(path)];
  const files = (): string[] => noteFiles(companionsOf(path), options);
  if (NUMPY.test(name)) return readNumpy(path, files(), options);
  if (CSV.test(name) || /\.txt$/i.test(name)) return readCsv(path, files(), options);
  if (holdsIdx({ path: folder, files: [name] }))
    return readIdxFolder(idxSetOf(name, listLevel(folder)), options);
  if (isCifarFile(name)) return readParts(cifarJob(listLevel(folder)), options);
  const advice = OTHER_FILES.find(([pattern]) => pattern.test(name))?.[1];
  if (advice) throw new InputError(`--data ${path} ${advice}.`);
  const { head } = await regionOf(path);
  if (head.includes('NUMPY') || head.includes('.npy')) return readNumpy(path, [path], options);
  if (head[0] === 0x80) checkNotPickled(listLevel(folder));
  throw new InputError(`--data ${path} is a file of no known format: expected ${EXPECTED}.`);
}

async function readAny(path: string, options: Reading): Promise<Dataset> {
  if (isFolder(path)) return readFolder(path, options);
  const isNamedAsFile = NUMPY.test(path) || CSV.test(path);
  if (!existsSync(path) && isNamedAsFile)
    throw new InputError(`Cannot read the data file ${path}: it does not exist.`);
  return existsSync(path) ? readFile(path, options) : readFolder(path, options);
}

function holdsArrays(path: string): boolean {
  if (!isFolder(path)) return !CSV.test(path);
  return levelsOf(withoutSystemFolders(listFolder(path))).some((level) => numpyFilesIn(level).length > 0);
}

/** None where the data is of another format. */
function numpyFilesAt(path: string): string[] {
  if (!isFolder(path)) return NUMPY.test(path) && existsSync(path) ? companionsOf(path) : [];
  return (
    levelsOf(withoutSystemFolders(listFolder(path)))
      .map(numpyFilesIn)
      .find((files) => files.length > 0) ?? []
  );
}

/** Whether a tokenizer would be used on it: it is neither arrays, nor plainly something else. */
export function mayBeText(path: string): boolean {
  if (isUrl(path) || path === SAMPLE || NUMPY.test(path) || numpyFilesAt(checkAllowed(path)).length > 0)
    return false;
  const advice = isFolder(path) ? undefined : NOT_TEXT.find(([pattern]) => pattern.test(path))?.[1];
  if (advice) throw new InputError(`--data ${path} ${advice}.`);
  return true;
}

export const NAME_A_TOKENIZER = "For text, name the model's tokenizer.json with --tokenizer.";

function needsArrays(path: string, inputs: ModelInput[]): InputError {
  const keys = inputs.map(({ name }) => `${JSON.stringify(name)}: …`).join(', ');
  return new InputError(
    `The model takes ${inputs.map(describeInput).join(', ')}, which ${path === SAMPLE ? 'the bundled sample' : path} cannot feed. ` +
      (textRoles(inputs) ? `${path === SAMPLE ? 'Name your texts with --data.' : NAME_A_TOKENIZER} ` : '') +
      'As --data, give an .npz with an array of N examples for each input, and any labels: ' +
      `numpy.savez("data.npz", **{${keys}, "labels": …}).`,
  );
}

/** The array of the data that would feed each of a model's inputs, where it has one. No value is read. */
export async function arraysFor(path: string, inputs: string[]): Promise<(NumpyArray | undefined)[]> {
  checkAllowed(path);
  const files = isUrl(path) ? [] : numpyFilesAt(path);
  const entries = await arraysNamedFor(files, inputs);
  if (files.length > 0 && inputs.length === 1 && !entries[0])
    return [(await pairsIn(path, files, { unlabelled: true }, ignoreProgress)).pairs[0].inputs];
  return Promise.all(entries.map(async (entry) => entry?.open()));
}

async function readForTask(path: string, options: Reading): Promise<Dataset> {
  if (isUrl(path))
    throw new InputError(
      'The data is a URL, which only a training worker fetches. Download it, and name its path.',
    );
  checkAllowed(path);
  if (options.shape && options.shape.length !== 3) {
    throw new InputError(
      `Images are channels x height x width, and cannot feed an input of ${formatShape(options.shape)}.`,
    );
  }
  const { task, signal, usualTask } = options;
  if (task === 'inpainting' && signal)
    throw new InputError(
      `Inpainting is for images, but --input ${formatShape(signal)} is the shape of a signal.`,
    );
  const need =
    task === 'regression' || task === 'dense' ? `--task ${task}` : signal && `--input ${formatShape(signal)}`;
  const refusal = (): InputError =>
    new InputError(
      `${need} needs .npy or .npz arrays of inputs and targets as --data, and ${path} is not such.`,
    );
  const named = options.shape || options.modelSignal ? undefined : options.inputs;
  if (named && task === 'inpainting')
    throw new InputError(
      `Inpainting is for a model with one image as its input, and this one takes ${named.map(describeInput).join(', ')}.`,
    );
  const { tokenizer } = options;
  if (named && tokenizer && textRoles(named) && mayBeText(path)) return readTexts(path, tokenizer, options);
  if (named && existsSync(path)) {
    const files = numpyFilesAt(path);
    if (files.length === 0) throw needsArrays(path, named);
    return {
      ...(await readNumpy(path, noteFiles(files, options), options)),
      ...(tokenizer && { tokenizer }),
    };
  }
  if (need && existsSync(path) && !holdsArrays(path)) throw refusal();
  const mayInpaint = (task ?? usualTask) === 'inpainting';
  const data = await readAny(path, { ...options, unlabelled: options.unlabelled || mayInpaint });
  if (data.form) return data;
  if (need) throw refusal();
  return mayInpaint ? forInpainting(data, options.mask) : data;
}

function isUntidy(path: string): boolean {
  let isChanged = false;
  if (isFolder(path)) tidied(listFolder(path), () => (isChanged = true));
  return isChanged;
}

/** Reads data in any of the formats, or the bundled sample of Fashion-MNIST. */
export async function loadDataset(path = SAMPLE, options: LoadOptions = {}): Promise<Dataset> {
  const { digest, onProgress = ignoreProgress } = options;
  if (!digest || !isUntidy(checkAllowed(path))) return readForTask(path, options);
  for (const isVerbatim of [false, true]) {
    const messages: ProgressEvent[] = [];
    const data = await readForTask(path, {
      ...options,
      isVerbatim,
      onProgress: (event) => (event.type === 'progress' ? onProgress(event) : messages.push(event)),
    }).catch((error: unknown) => {
      if (!(error instanceof InputError)) throw error;
    });
    if (data?.digest !== digest) continue;
    for (const event of messages) onProgress(event);
    const message = `The run keeps the classes and splits that it began with. A new run would sort ${path} in another way.`;
    if (isVerbatim) onProgress({ type: 'note', message });
    return data;
  }
  return readForTask(path, options);
}
