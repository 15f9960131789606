/** What the columns of a table are, by the names in its header. */
import { InputError } from '../support/errors.js';
import type { Row, Table } from './csv.js';
import { splitOfWord, wordsOf, type Split } from './splits.js';

const NAMES = {
  label:
    /^(y|digit|emotion|character|species|breed|(\w+ )?(labels?|class|category|target)( ?(id|name|index|idx))?)$/,
  split: /^((data )?(split|set|subset)|data ?set|usage|partition|phase|is valid)$/,
  path: /^((image|img|file|rel|relative) ?)?(paths?|files?|file ?names?|fname|file ?paths?|image|img|name|id|id code)$/,
  /** pandas writes its index under an empty name. */
  id: /^(|unnamed \d+|index|idx|((image|img|row|sample) ?)?id|file ?name|path)$/,
};
/** FER2013 has two tests, of which the public one is for tuning. */
const OTHER_SPLITS = new Map<string, Split>([
  ['publictest', 'validation'],
  ['privatetest', 'test'],
]);
const IS_VALID = new Map<string, Split>([
  ['true', 'validation'],
  ['false', 'train'],
]);

export function columnsNamed(header: string[], role: keyof typeof NAMES): number[] {
  return header.flatMap((name, column) => (NAMES[role].test(wordsOf(name).join(' ')) ? column : []));
}

export function quoted(header: string[], columns: number[]): string {
  return columns.map((column) => `"${header[column].trim()}"`).join(', ');
}

/** Of several, only one that is called just `label` is clear. */
export function labelColumn(header: string[], { path }: Table): number | undefined {
  const columns = columnsNamed(header, 'label');
  const plain = columns.filter((column) => wordsOf(header[column]).join() === 'label');
  if (columns.length < 2 || plain.length === 1) return plain.at(0) ?? columns.at(0);
  throw new InputError(
    `${path} has several columns that could hold the labels: ${quoted(header, columns.slice(0, 10))}. ` +
      'Call the right one "label".',
  );
}

export function splitOfCell(cell: string): Split | undefined {
  const word = cell.trim().toLowerCase();
  return splitOfWord(word) ?? OTHER_SPLITS.get(word);
}

export interface SplitColumn {
  column: number;
  read(row: Row): Split;
}

export function splitReader(column: number, { path }: Table, name = ''): SplitColumn {
  const isFlag = wordsOf(name).join(' ') === 'is valid';
  function read({ line, cells }: Row): Split {
    const cell = cells[column].trim();
    const split = isFlag ? IS_VALID.get(cell.toLowerCase()) : splitOfCell(cell);
    if (split) return split;
    const expected = isFlag ? 'true or false' : 'train, val or test';
    throw new InputError(`The split at line ${line} of ${path} is "${cell}", but must be ${expected}.`);
  }
  return { column, read };
}

/** A column called `dataset` or `phase` can mean something else, so it needs a split in it. */
export function splitColumn(header: string[], table: Table): SplitColumn | undefined {
  const column = columnsNamed(header, 'split').find(
    (each) => /split|valid/i.test(header[each]) || table.sample.some(({ cells }) => splitOfCell(cells[each])),
  );
  return column === undefined ? undefined : splitReader(column, table, header[column]);
}
