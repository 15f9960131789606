/** A table with an image in each row, as Kaggle has MNIST. */
import { basename } from 'node:path';
import type { Shape } from '../../graph/ir.js';
import { InputError } from '../../support/errors.js';
import { grouped, range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Part } from '../pixels/part.js';
import { flatShape } from '../pixels/pixel-rows.js';
import type { Split } from '../splits.js';
import { numberIn, type Row, type Table } from './cells.js';
import { columnsNamed, labelColumn, quoted, splitColumns } from './columns.js';

export const LABEL_ADVICE = 'Give the table a header line, with the column of labels called "label".';
/** A corner pixel passes for a label only if it is dark, takes most values up to its highest, and is seldom 0. */
const LABEL_LIKE = { highest: 199, sharePresent: 0.5, shareOfCommonest: 0.9 };

/** pandas numbers columns that have no names. */
function isHeader(cells: string[]): boolean {
  const numbers = cells.map(numberIn).filter((value) => !Number.isNaN(value));
  const counts = numbers[0] <= 1 && numbers.every((value, index) => value === numbers[0] + index);
  return (cells.length > 3 && counts) || (2 * numbers.length < cells.length && !cells.some(isPixelList));
}

/** FER2013 has all the pixels in one cell, between spaces. */
function isPixelList(cell: string): boolean {
  return /^\s*([\d.]+ +){8}[\d.]/.test(cell);
}

function isLabelLike(counts: Map<string, number>): boolean {
  const values = [...counts.keys()].map(numberIn);
  if (values.every(Number.isNaN)) return true;
  if (!values.every((value) => Number.isInteger(value) && value <= LABEL_LIKE.highest)) return false;
  const total = [...counts.values()].reduce((sum, count) => sum + count);
  return (
    values.length > LABEL_LIKE.sharePresent * Math.max(...values) &&
    Math.max(...counts.values()) <= LABEL_LIKE.shareOfCommonest * total
  );
}

/** Goes through the whole table, which may be sorted by class. */
async function labelAtAnEnd(
  table: Table,
  ends: number[],
  first: number,
  onProgress: OnProgress,
): Promise<number> {
  const counts = ends.map(() => new Map<string, number>());
  for await (const { line, cells } of table.rows()) {
    if (line < first) continue;
    counts.forEach((seen, end) => {
      const cell = cells[ends[end]].trim();
      if (seen.size < 1000) seen.set(cell, (seen.get(cell) ?? 0) + 1);
    });
  }
  const [isFirst, isLast] = counts.map(isLabelLike);
  if (isFirst === isLast) {
    throw new InputError(
      `The values in ${table.path} do not show whether the label is its first or its last column. ${LABEL_ADVICE}`,
    );
  }
  const message = `The ${isFirst ? 'first' : 'last'} column of ${basename(table.path)} is taken for the label`;
  onProgress({ type: 'note', message });
  return ends[isFirst ? 0 : 1];
}

/** Whether one of `count` columns is a label, going by which number of them makes an image. */
function hasSpareColumn(count: number, input: Shape | undefined, { path }: Table): boolean {
  const [without, all] = [count - 1, count].map((length) => flatShape(length, input));
  if (input && (without === input || all === input)) return without === input;
  if (!without !== !all) return !all;
  throw new InputError(
    all
      ? `The ${count} columns of ${path} make an image with or without a label. ${LABEL_ADVICE}`
      : `${path} is neither a list of image files nor rows of pixels: its ${count} column${count > 1 ? 's are' : ' is'} ` +
          'no square of grey or RGB pixels, with or without a label. For another shape give it, such as --input 1x20x30.',
  );
}

/** Where most columns are named as `pixel0`, `pixel1` and so on, gives those in the order of their numbers. */
function numberedColumns(header: string[], columns: number[]): number[] | undefined {
  const named = columns.flatMap((column) => {
    const [, stem, number] = /^(\D*)(\d+)$/.exec(header[column].trim()) ?? [];
    return number ? { column, stem, number: Number(number) } : [];
  });
  return [...grouped(named, ({ stem }) => stem).values()]
    .find((family) => 2 * family.length > columns.length)
    ?.sort((a, b) => a.number - b.number)
    .map(({ column }) => column);
}

export interface PixelTable extends Part {
  /** Of a table that does not name its label column: that column, and how many there are. */
  guess?: { label: number; width: number };
}

/** `earlier` is the training table, whose label column the other splits share. */
export async function pixelPart(
  table: Table,
  split: Split,
  { input, earlier }: { input?: Shape; earlier?: PixelTable },
  onProgress: OnProgress,
): Promise<PixelTable> {
  const [top, second] = table.sample as (Row | undefined)[];
  const width = top!.cells.length;
  const header = isHeader(top!.cells) ? top!.cells : [];
  const first = header.length > 0 ? second : top;
  if (!first) throw new InputError(`${table.path} has a header, but no rows.`);
  const splits = splitColumns(header, table, split);
  if (splits?.meaning) onProgress({ type: 'note', message: `In ${basename(table.path)}, ${splits.meaning}` });
  let label = labelColumn(header, table);
  const taken = new Set([label, ...(splits?.columns ?? []), ...columnsNamed(header, 'id')]);
  let columns = range(width).filter((column) => !taken.has(column));
  const numbered = header.length > 0 ? numberedColumns(header, columns) : undefined;
  if (numbered && (label !== undefined || numbered.length === columns.length)) {
    const kept = new Set(numbered);
    const others = columns.filter((column) => !kept.has(column)).slice(0, 10);
    if (others.length > 0)
      onProgress({
        type: 'note',
        message: `Columns that are no pixels are not used: ${quoted(header, others)}`,
      });
    columns = numbered;
  }
  const list = columns.find((column) => isPixelList(first.cells[column]));
  let guess: PixelTable['guess'];
  if (
    label === undefined &&
    (list === undefined ? hasSpareColumn(columns.length, input, table) : columns.length === 2)
  ) {
    if (list !== undefined) label = columns.find((column) => column !== list)!;
    else if (earlier?.guess?.width === width) label = earlier.guess.label;
    else label = await labelAtAnEnd(table, [columns[0], columns.at(-1)!], first.line, onProgress);
    guess = { label, width };
    columns = columns.filter((column) => column !== label);
  }

  const listed = (cells: string[]): string[] => cells[list!].trim().split(/ +/);
  if (list !== undefined) columns = range(listed(first.cells).length);
  function valuesOf({ line, cells }: Row): Float64Array {
    const texts = list === undefined ? cells : listed(cells);
    if (list !== undefined && texts.length !== columns.length)
      throw new InputError(
        `Line ${line} of ${table.path} has ${texts.length} pixels, not ${columns.length}.`,
      );
    const values = new Float64Array(columns.length);
    for (let i = 0; i < values.length; i++) {
      if (!Number.isNaN((values[i] = numberIn(texts[columns[i]])))) continue;
      const text = texts[columns[i]].trim().slice(0, 40);
      throw new InputError(
        `Column ${(list ?? columns[i]) + 1} at line ${line} of ${table.path} must be a pixel's value, but is ` +
          `${text ? `"${text}"` : 'empty'}.`,
      );
    }
    return values;
  }
  valuesOf(first);

  return {
    name: table.path,
    split,
    sizes: [columns.length],
    labelled: label !== undefined,
    unit: 'line',
    guess,
    async *examples() {
      for await (const row of table.rows()) {
        if (row.line < first.line) continue;
        const written = label === undefined ? undefined : row.cells[label];
        yield { values: valuesOf(row), label: written, split: splits?.read(row), at: row.line };
      }
    },
  };
}
