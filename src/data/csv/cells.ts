/** A table's rows, and what one of their cells holds. */
import { IMAGE } from '../files/file-kinds.js';

const DECIMAL = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;

/** Takes a decimal comma too. Gives NaN for anything else, an empty cell included. */
export function numberIn(cell: string): number {
  // Nearly every cell is a byte, and this is several times as fast as Number.
  let value = cell.length > 0 && cell.length < 4 ? 0 : NaN;
  for (let i = 0; i < cell.length && value >= 0; i++) {
    const digit = cell.charCodeAt(i) - 48;
    value = digit >= 0 && digit <= 9 ? 10 * value + digit : NaN;
  }
  if (value >= 0) return value;
  const text = cell.trim();
  return DECIMAL.test(text) ? Number(text.replace(',', '.')) : NaN;
}

export function isImageName(cell: string): boolean {
  return IMAGE.test(cell.trim());
}

export interface Row {
  /** Counted from 1, as editors do. */
  line: number;
  cells: string[];
}

export interface Table {
  path: string;
  /** The first rows, from the header if there is one. */
  sample: Row[];
  /** From the same row on. Each has as many cells as the first. Starts from the top at each call. */
  rows(): AsyncGenerator<Row, void>;
}
