/** One to three CSV files, of pixel rows or of paths. */
import { basename } from 'node:path';
import { InputError } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import type { Dataset, LoadOptions } from '../dataset.js';
import type { Layout } from '../images/layout.js';
import { readImageFiles } from '../images/read.js';
import { warnUnlabelled } from '../labels.js';
import type { Contents } from '../pixels/part.js';
import { readParts } from '../pixels/parts.js';
import { SPLITS, splitNamedIn, type Split } from '../splits.js';
import { layoutOfLists, listIn, type List } from './list.js';
import { LABEL_ADVICE, pixelPart, type PixelTable } from './pixels.js';
import { openTable } from './table.js';

type Source = [path: string, split: Split];

/** The training table comes first. A file that is named alone is the data, even if it is called test.csv. */
export function sourcesOf(paths: string[]): Source[] {
  if (paths.length === 1) return [[paths[0], 'train']];
  return SPLITS.flatMap((split) =>
    paths.filter((path) => splitNamedIn(basename(path)) === split).map((path): Source => [path, split]),
  );
}

async function pixelContents(
  sources: Source[],
  { shape }: LoadOptions,
  onProgress: OnProgress,
): Promise<Contents> {
  const parts: PixelTable[] = [];
  for (const [path, split] of sources) {
    const table = await openTable(path, onProgress);
    parts.push(await pixelPart(table, split, { input: shape, earlier: parts.at(0) }, onProgress));
  }
  return { parts, labelAdvice: LABEL_ADVICE };
}

/** Gives nothing where the tables hold pixels. */
async function listedLayout(
  source: string,
  paths: string[],
  options: LoadOptions,
): Promise<Layout | undefined> {
  const { onProgress = ignoreProgress } = options;
  const sources = sourcesOf(paths);
  const [[first]] = sources;
  if (!listIn(await openTable(first, ignoreProgress), 'train')) return undefined;
  const lists: List[] = [];
  for (const [path, split] of sources) {
    const table = await openTable(path, onProgress);
    const list = listIn(table, split);
    if (list) lists.push(list);
    else if (table.sample[0].cells.length === 1) warnUnlabelled(split, source, onProgress);
    else throw new InputError(`${first} lists image files, but ${path} names none that can be found.`);
  }
  return layoutOfLists(source, lists, options);
}

/** The image files that the tables name, if they are lists. */
export async function listedImages(source: string, paths: string[]): Promise<string[]> {
  const layout = await listedLayout(source, paths, { unlabelled: true });
  return SPLITS.flatMap((split) => layout?.[split] ?? []).map(({ path }) => path);
}

export async function readCsv(source: string, paths: string[], options: LoadOptions): Promise<Dataset> {
  const layout = await listedLayout(source, paths, options);
  if (layout) return readImageFiles(source, layout, options);
  return readParts(
    { source, files: paths, open: (report) => pixelContents(sourcesOf(paths), options, report) },
    options,
  );
}
