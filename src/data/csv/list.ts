/** A table that lists image files, with their labels and perhaps their splits. */
import { basename, dirname, resolve } from 'node:path';
import { InputError, listSome } from '../../support/errors.js';
import { range } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import type { LoadOptions } from '../dataset.js';
import type { Layout } from '../images/layout.js';
import { membersOf, noLabels, Roster } from '../labels.js';
import type { Split } from '../splits.js';
import { isImageName, type Table } from './cells.js';
import {
  columnsNamed,
  flaggedBy,
  labelColumn,
  quoted,
  splitColumns,
  splitOfCell,
  splitReader,
  type SplitColumns,
} from './columns.js';
import { locatorFor } from './paths.js';

/** Anything wider that names files, such as pixel rows with a file name, is no list. */
const MOST_COLUMNS = 48;
const ADVICE = 'Give the table a header line such as path,label.';

export interface List {
  table: Table;
  split: Split;
  /** Empty where there is none. */
  header: string[];
  pathColumn: number;
}

interface Columns {
  label?: number;
  splits?: SplitColumns;
}

/** Gives nothing for a table that names no image files. */
export function listIn(table: Table, split: Split): List | undefined {
  const [{ cells: top }, ...rest] = table.sample;
  if (top.length > MOST_COLUMNS) return undefined;
  const cellsIn = (column: number): string[] => rest.map(({ cells }) => cells[column]);
  const named = columnsNamed(top, 'path');
  const withImages = range(top.length).filter((column) =>
    [top[column], ...cellsIn(column)].some(isImageName),
  );
  const candidates =
    withImages.length > 0
      ? withImages
      : named.filter((column) => locatorFor(table.path, cellsIn(column), split));
  const called = candidates.filter((column) => /^\s*path\s*$/i.test(top[column]));
  if (candidates.length > 1 && called.length !== 1) {
    throw new InputError(
      `${table.path} has several columns of files: ${quoted(top, candidates)}. Call the one with the images "path".`,
    );
  }
  const pathColumn = called.at(0) ?? candidates.at(0);
  if (pathColumn === undefined) return undefined;
  const first = top[pathColumn];
  const isData =
    isImageName(first) || (!named.includes(pathColumn) && locatorFor(table.path, [first], split));
  return { table, split, pathColumn, header: isData ? [] : top };
}

function columnsOf({ table, header, pathColumn, split }: List): Columns {
  const rows = table.sample.slice(header.length > 0 ? 1 : 0);
  const ids = columnsNamed(header, 'id');
  const named = labelColumn(header, table);
  const others = range(table.sample[0].cells.length).filter(
    (column) => column !== pathColumn && column !== named && !ids.includes(column),
  );
  // A lone column of `train` may be the class of that name, at the top of a sorted table.
  const canBeSplit = named !== undefined || others.length > 1;
  // So may a lone `is_train` be the label. `is_valid` never is, being fastai's name for the split.
  const lone = canBeSplit ? undefined : others.at(0);
  if (lone !== undefined && ['train', 'test'].includes(flaggedBy(header[lone] ?? '') ?? ''))
    return { label: lone };
  const unnamed = others.filter(
    (column) => canBeSplit && rows.every(({ cells }) => splitOfCell(cells[column])),
  );
  const splits =
    splitColumns(header, table, split) ?? (unnamed.length === 1 ? splitReader(unnamed[0], table) : undefined);
  const rest = others.filter((column) => !splits?.columns.includes(column));
  if (named !== undefined || rest.length < 2) return { label: named ?? rest.at(0), splits };
  throw new InputError(
    header.length > 0
      ? `${table.path} has several columns that could hold the labels: ${quoted(header, rest)}. Call the right one "label".`
      : `${table.path} has ${rest.length} columns that could hold the labels. ${ADVICE}`,
  );
}

/** Gives nothing where the header says it all. */
function describeColumns(
  { table, header, pathColumn }: List,
  { label, splits }: Columns,
): string | undefined {
  if (header.length > 0 && header.every((name) => /^\s*(path|label|split)\s*$/i.test(name))) return undefined;
  const nameOf = (column: number): string =>
    header[column]?.trim() ? quoted(header, [column]) : `column ${column + 1}`;
  const used = [pathColumn, label, ...(splits?.columns ?? [])];
  const unused = range(table.sample[0].cells.length).filter((column) => !used.includes(column));
  const roles = [`the paths are in ${nameOf(pathColumn)}`];
  if (label !== undefined) roles.push(`the labels in ${nameOf(label)}`);
  if (splits && !splits.meaning) roles.push(`the splits in ${nameOf(splits.columns[0])}`);
  return [
    `In ${basename(table.path)}, ${roles.join(', ')}`,
    splits?.meaning,
    unused.length > 0 && `Not used: ${unused.map(nameOf).join(', ')}`,
  ]
    .filter(Boolean)
    .join('. ');
}

function warnOfRepeats(paths: string[], onProgress: OnProgress): void {
  const seen = new Set<string>();
  const repeated = new Set(paths.filter((path) => seen.size === seen.add(resolve(path)).size));
  if (repeated.size === 0) return;
  const message =
    `${repeated.size} of the files are listed more than once, and count each time. One that is in two splits ` +
    `inflates the accuracy:\n${listSome([...repeated])}`;
  onProgress({ type: 'warning', message });
}

export async function layoutOfLists(source: string, lists: List[], options: LoadOptions): Promise<Layout> {
  const { unlabelled, onProgress = ignoreProgress } = options;
  const roster = new Roster(source, onProgress);
  const paths: string[] = [];
  for (const list of lists) {
    const { table, header, pathColumn } = list;
    const { label, splits } = columnsOf(list);
    if (label === undefined && list.split === 'train' && !unlabelled) throw noLabels(source, ADVICE);
    const message = describeColumns(list, { label, splits });
    if (message) onProgress({ type: 'note', message });
    const cells = table.sample.slice(header.length > 0 ? 1 : 0).map((row) => row.cells[pathColumn]);
    const found = locatorFor(table.path, cells, list.split);
    // The images of a test without labels are not needed.
    if (!found && (label !== undefined || list.split === 'train')) {
      throw new InputError(
        `None of the first files that ${table.path} names exists, such as "${cells[0]}". Paths start from its ` +
          `folder, ${dirname(table.path)}.`,
      );
    }
    if (found?.subfolder)
      onProgress({
        type: 'note',
        message: `The files of ${basename(table.path)} are in ${found.subfolder}/`,
      });
    for await (const row of table.rows()) {
      if (header.length > 0 && row.line === table.sample[0].line) continue;
      const place = (): string => `line ${row.line} of ${table.path}`;
      const cell = row.cells[pathColumn];
      if (!cell.trim())
        throw new InputError(`The path is missing at ${place()}. Fill it in, or remove the row.`);
      if (cell === header[pathColumn])
        throw new InputError(`The header is repeated at ${place()}. Remove it.`);
      roster.add(splits?.read(row) ?? list.split, label === undefined ? undefined : row.cells[label], place);
      paths.push(found?.locate(cell) ?? cell);
    }
  }
  const labelling = roster.finish({ unlabelled, output: options.output });
  const members = membersOf(labelling, (index, label) => ({ path: paths[index], label }));
  const { train, validation = [], test = [] } = members;
  warnOfRepeats(
    [train, validation, test].flat().map(({ path }) => path),
    onProgress,
  );
  return { ...members, classes: labelling.classes, classNames: labelling.classNames };
}
