/** What the columns of a table are, by the names in its header. */
import { InputError } from '../../support/errors.js';
import { SPLITS, splitOfWord, wordsOf, type Split } from '../splits.js';
import type { Row, Table } from './cells.js';

type Sampled = Pick<Table, 'path' | 'sample'>;

const NAMES = {
  label:
    /^(y|digit|emotion|character|species|breed|(\w+ )?(labels?|class|category|target)( ?(id|name|index|idx))?)$/,
  split: /^((data )?(split|set|subset)|data ?set|usage|partition|phase)$/,
  path: /^((image|img|file|rel|relative) ?)?(paths?|files?|file ?names?|fname|file ?paths?|image|img|name|id|id code)$/,
  /** pandas writes its index under an empty name. */
  id: /^(|unnamed \d+|index|idx|((image|img|row|sample) ?)?id|file ?name|path)$/,
};
/** FER2013 has two tests, of which the public one is for tuning. */
const OTHER_SPLITS = new Map<string, Split>([
  ['publictest', 'validation'],
  ['privatetest', 'test'],
]);
const FLAG = /^is ?(\w+)( (image|img|set|data))?$/;
const [YES, NO] = [/^(true|t|yes|y|1([.,]0+)?)$/i, /^(false|f|no|n|0([.,]0+)?)$/i];

export function columnsNamed(header: string[], role: keyof typeof NAMES): number[] {
  return header.flatMap((name, column) => (NAMES[role].test(wordsOf(name).join(' ')) ? column : []));
}

export function quoted(header: string[], columns: number[]): string {
  return columns.map((column) => `"${header[column].trim()}"`).join(', ');
}

/** Of several, only one that is called just `label` is clear. */
export function labelColumn(header: string[], { path }: Sampled): number | undefined {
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

export interface SplitColumns {
  columns: number[];
  /** Of columns such as `is_test`: what their values stand for. */
  meaning?: string;
  read(row: Row): Split;
}

export function splitReader(column: number, { path }: Sampled): SplitColumns {
  function read({ line, cells }: Row): Split {
    const cell = cells[column].trim();
    const split = splitOfCell(cell);
    if (split) return split;
    throw new InputError(
      `The split at line ${line} of ${path} is "${cell}", but must be train, val or test.`,
    );
  }
  return { columns: [column], read };
}

/** The split that a column such as `is_test` marks. */
export function flaggedBy(name: string): Split | undefined {
  return splitOfWord(FLAG.exec(wordsOf(name).join(' '))?.[1] ?? '');
}

/** `own` is the split of the file. */
function flagReader(header: string[], { path }: Sampled, own: Split): SplitColumns | undefined {
  const flags = header.flatMap((name, column) => {
    const split = flaggedBy(name);
    return split ? { column, split } : [];
  });
  if (flags.length === 0) return undefined;
  const columns = flags.map(({ column }) => column);
  const unmarked = [own, ...SPLITS.toReversed()].find((split) => flags.every((flag) => flag.split !== split));
  function read({ line, cells }: Row): Split {
    const marked = flags.filter(({ column }) => {
      const cell = cells[column].trim();
      if (YES.test(cell) || NO.test(cell)) return YES.test(cell);
      throw new InputError(
        `${quoted(header, [column])} at line ${line} of ${path} is "${cell}", but must be true or false, or 1 or 0.`,
      );
    });
    const split = marked.at(0)?.split ?? unmarked;
    if (split && marked.every((flag) => flag.split === split)) return split;
    throw new InputError(
      `Exactly one of ${quoted(header, columns)} must be true at line ${line} of ${path}.`,
    );
  }
  const marks = flags.map(({ column, split }) => `${quoted(header, [column])} marks ${split} images`);
  return {
    columns,
    read,
    meaning: marks.concat(unmarked ? `the rest are ${unmarked} images` : []).join(', '),
  };
}

/** A column called `dataset` or `phase` can mean something else, so it needs a split in it. */
export function splitColumns(header: string[], table: Sampled, own: Split): SplitColumns | undefined {
  const column = columnsNamed(header, 'split').find(
    (each) => /split/i.test(header[each]) || table.sample.some(({ cells }) => splitOfCell(cells[each])),
  );
  return column === undefined ? flagReader(header, table, own) : splitReader(column, table);
}
