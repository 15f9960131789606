/** Finds where a table starts, below any lines of title. */
import { isImageName, numberIn, type Row } from './cells.js';
import { columnsNamed } from './columns.js';

export interface Widths {
  /** Of most rows, up to their last cell that is filled. */
  filled: number;
  /** Of most rows, with the empty cells at their end. */
  padded: number;
}

const MOST_TITLE_LINES = 20;

export function isFilled(cell: string): boolean {
  return cell.trim() !== '';
}

export function filledWidth({ cells }: Row): number {
  return cells.findLastIndex(isFilled) + 1;
}

function namesImage({ cells }: Row): boolean {
  return cells.some(isImageName);
}

function holdsNumbers({ cells }: Row): boolean {
  return cells.filter((cell) => !Number.isNaN(numberIn(cell))).length > 2;
}

/** Spreadsheets pad a title with empty cells. A row that looks like data is never a title, but an error later on. */
function isShort(row: Row, width: number): boolean {
  if (namesImage(row) || holdsNumbers(row)) return false;
  const filled = row.cells.filter(isFilled).length;
  return row.cells.length < width || (width > 1 && filled === 1) || 2 * filled < width;
}

/** Above 1 where it names a column of paths. */
function headerScore({ cells }: Row): number {
  const has = (role: 'path' | 'label'): number =>
    Number(columnsNamed(cells.filter(isFilled), role).length > 0);
  return 2 * has('path') + has('label');
}

/** A title with delimiters in it can be as wide as a narrow table, and shows only by what lies below it. */
function startOfNarrow(rows: Row[], { filled, padded }: Widths): number {
  const fits = (row: Row): boolean => row.cells.length >= filled && filledWidth(row) <= padded;
  const end = rows.findIndex((row) => namesImage(row) || (holdsNumbers(row) && fits(row)));
  const above = rows.slice(0, end < 0 ? MOST_TITLE_LINES : Math.min(end, MOST_TITLE_LINES + 1));
  const scores = above.map((row) => (fits(row) ? headerScore(row) : 0));
  const best = Math.max(0, ...scores);
  if (best > 1) return scores.indexOf(best);
  if (end !== above.length || !namesImage(rows[end])) return 0;
  // A row whose path is missing or has no extension shows as data by a label that others have too.
  const listed = rows.filter(namesImage);
  const recurs = ({ cells }: Row): boolean =>
    cells.some((cell, column) => isFilled(cell) && listed.some((row) => row.cells[column] === cell));
  const data = [...above.map((row) => fits(row) && recurs(row)), true].indexOf(true);
  const labelled = above
    .slice(0, data)
    .findLastIndex((row) => fits(row) && row.cells.some((cell) => /^\s*(label|class)\s*$/i.test(cell)));
  if (labelled >= 0) return labelled;
  const isHeaded = data > 0 && (fits(rows[data - 1]) || headerScore(rows[data - 1]) > 1);
  return isHeaded ? data - 1 : data;
}

/** How many of the first `rows` of a file are a title. */
export function titleRowsIn(rows: Row[], widths: Widths): number {
  const short = Math.max(
    0,
    rows.slice(0, MOST_TITLE_LINES).findIndex((row) => !isShort(row, widths.filled)),
  );
  return short + startOfNarrow(rows.slice(short), widths);
}
