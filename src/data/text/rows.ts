/** The texts of one file, with any labels: a table, a JSON object on each line, or a text on each line. */
import { basename } from 'node:path';
import { CsvError, parse, type Options } from 'csv-parse/sync';
import { ifPossible, InputError } from '../../support/errors.js';
import { range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Row, Table } from '../csv/cells.js';
import { columnsNamed, labelColumn, quoted, splitColumns } from '../csv/columns.js';
import { CSV, DELIMITERS, openText, textOf } from '../csv/table.js';
import { isFilled } from '../csv/titles.js';
import { unusable } from '../files/bytes.js';
import { wordsOf, type Split } from '../splits.js';
import type { Text } from './tokenizer.js';

const JSON_LINES = /\.(jsonl|ndjson)(\.gz)?$/i;
/** The texts are held in memory, and a string ends at twice this. */
const MOST_CHARACTERS = 2 ** 28;
const MOST_TITLE_LINES = 20;
/** The first that a table has holds. */
const TEXTS = [
  /^texts?$/,
  /^(sentences?|(review|comment|tweet|message|input|full) ?(text|body))$/,
  /^(review|comment|tweet|message|content|body|document|utterance|phrase)s?$/,
  /^(question|query|prompt|passage|input|sms|headline|title)s?$/,
];
const PAIRS = [
  ['text', 'textpair'],
  ['texta', 'textb'],
  ...['text', 'sentence', 'question'].map((word) => [`${word}1`, `${word}2`]),
  ['premise', 'hypothesis'],
  ['question', 'context'],
  ['question', 'sentence'],
  ['query', 'passage'],
  ['query', 'document'],
];
const LABELS = /^(sentiment|polarity|intent|topic|score|rating)$/;
const FAST_TEXT = /^__label__(\S+)\s+(?!__label__)(.*)$/s;

export interface TextRow extends Text {
  /** Absent where the file has no labels. */
  label?: string;
  split: Split;
  path: string;
  line: number;
}

/** With line feeds alone, so that a text is the same from any system. */
async function contentOf(path: string, onProgress: OnProgress): Promise<string> {
  let content = '';
  for await (const piece of textOf(await openText(path), onProgress)) {
    if ((content += piece).length > MOST_CHARACTERS)
      throw unusable(path, 'it has more than the limit of 268 million characters. Use a part of it');
  }
  // DOS ends a file with Ctrl-Z.
  return content.replace(/\r\n?/g, '\n').replace(/\cZ\n*$/, '');
}

function linesIn(content: string): Row[] {
  return content.split('\n').flatMap((text, at) => (isFilled(text) ? { line: at + 1, cells: [text] } : []));
}

/** The column of the texts, and that of any second ones. */
function textColumns(header: string[]): number[] {
  const names = header.map((name) => wordsOf(name));
  const pair = PAIRS.map((both) =>
    both.map((name) => names.findIndex((words) => words.join('') === name)),
  ).find((columns) => !columns.includes(-1));
  const single = TEXTS.map((pattern) => names.findIndex((words) => pattern.test(words.join(' '))));
  return pair ?? single.filter((column) => column >= 0).slice(0, 1);
}

/**
 * Strictly first. Failing that, a quote is text: anywhere in a TSV file, as in those of GLUE, and inside a cell of any
 * other. `above` counts the lines before `content`.
 */
function parsed(content: string, delimiter: string, above: number, path: string): Row[] {
  const lenient: Options = delimiter === '\t' ? { quote: false } : { relax_quotes: true, ltrim: true };
  let line = 0;
  for (const options of [{}, ...(delimiter === '\t' ? [] : [{ trim: true }]), lenient]) {
    const rows: Row[] = [];
    line = above + 1;
    try {
      parse(content, {
        ...options,
        delimiter,
        record_delimiter: '\n',
        relax_column_count: true,
        on_record(cells: string[], { lines }) {
          if (cells.some(isFilled)) rows.push({ line, cells });
          line = above + lines + 1;
          return null;
        },
      });
      return rows;
    } catch (error) {
      if (!(error instanceof CsvError)) throw error;
    }
  }
  throw unusable(path, `a quote that opens on line ${line} is never closed`);
}

/** The first line that names a column of texts. Above the first of all, only one that names a label too will do. */
function headerIn(lines: string[], path: string): { at: number; delimiter: string } | undefined {
  const found = lines.flatMap((text, at) =>
    DELIMITERS.flatMap((delimiter) => {
      const cells = ifPossible(() => parsed(text, delimiter, 0, path))?.at(0)?.cells ?? [];
      const width = cells.findLastIndex(isFilled) + 1;
      const isLabelled = columnsNamed(cells, 'label').length > 0;
      const isFirst = !lines.slice(0, at).some(isFilled);
      const isTable = CSV.test(path) ? isFirst || width === 1 : isFirst && /^\W*text\W*$/i.test(text);
      if (textColumns(cells).length === 0 || !(isTable || isLabelled || textColumns(cells).length > 1))
        return [];
      // A table of one column has no delimiter, so its commas need no quotes.
      return { at, delimiter: cells.length > 1 ? delimiter : '\0', width };
    }),
  );
  return found.find(({ width }) => width > 1) ?? found.at(0);
}

/** Without a header, the texts stand alone, or beside a column of whole numbers. */
function headed(content: string, path: string, onProgress: OnProgress): Row[] {
  const isWhole = (cell: string): boolean => /^\s*-?\d+\s*$/.test(cell);
  const all = DELIMITERS.flatMap((delimiter) => {
    const rows = ifPossible(() => parsed(content, delimiter, 0, path));
    return rows?.every(({ cells }) => cells.length > 1) ? [rows] : [];
  });
  for (const rows of all) {
    const label = [1, 0].find((column) =>
      rows.every(({ cells }) => cells.length === 2 && isWhole(cells[column])),
    );
    if (label === undefined) continue;
    const message = `${basename(path)} has no header. The texts are in column ${2 - label}, and the labels in column ${label + 1}`;
    onProgress({ type: 'note', message });
    return [{ line: 0, cells: ['text', 'text'].with(label, 'label') }, ...rows];
  }
  const lines = linesIn(content);
  if (!CSV.test(path)) {
    const labelled = lines.map(({ line, cells }) => ({
      line,
      cells: FAST_TEXT.exec(cells[0])?.slice(1) ?? [],
    }));
    return labelled.every(({ cells }) => cells.length > 0)
      ? [{ line: 0, cells: ['label', 'text'] }, ...labelled]
      : [{ line: 0, cells: ['text'] }, ...lines];
  }
  const first = all.at(0)?.[0].cells ?? lines[0].cells;
  const start = quoted(
    first.map((cell) => cell.slice(0, 40)),
    range(Math.min(first.length, 10)),
  );
  throw new InputError(
    `${path} has no column called "text": it starts with ${start}. Give it a header line such as text,label. A .txt file needs none, and has a text on each line.`,
  );
}

function objectsIn(content: string, path: string): Row[] {
  const objects = linesIn(content).map(({ line, cells: [text] }) => {
    const value = ifPossible(() => JSON.parse(text) as unknown);
    if (value && typeof value === 'object' && !Array.isArray(value))
      return { line, value: value as Record<string, unknown> };
    throw unusable(path, `line ${line} is not a JSON object, such as {"text": "…", "label": 1}`);
  });
  const names = [...new Set(objects.flatMap(({ value }) => Object.keys(value)))];
  const columns = textColumns(names);
  if (columns.length === 0)
    throw new InputError(
      `The objects of ${path} have no "text", but ${quoted(names, range(names.length).slice(0, 10))}.`,
    );
  const isUsed = (name: string): boolean =>
    columns.includes(names.indexOf(name)) || columnsNamed([name], 'label').length > 0;
  const rows = objects.map(({ line, value }) => ({
    line,
    cells: names.map((name) => {
      const cell = value[name] ?? '';
      if (typeof cell === 'object' && isUsed(name))
        throw unusable(path, `"${name}" at line ${line} is a list or an object, where one value is read`);
      return typeof cell === 'string' ? cell : JSON.stringify(cell);
    }),
  }));
  return [{ line: 0, cells: names }, ...rows];
}

/** The first row is the header. */
function tableIn(content: string, path: string, onProgress: OnProgress): Row[] {
  if (!isFilled(content)) throw unusable(path, 'it has no text');
  if (JSON_LINES.test(path)) return objectsIn(content, path);
  const lines = content.split('\n', MOST_TITLE_LINES + 1);
  const header = headerIn(lines, path);
  if (!header) return headed(content, path, onProgress);
  const title = lines.slice(0, header.at);
  if (title.some(isFilled))
    onProgress({
      type: 'note',
      message: `What is above line ${header.at + 1} of ${basename(path)} is taken for a title`,
    });
  const start = title.reduce((total, text) => total + text.length + 1, 0);
  return parsed(content.slice(start), header.delimiter, header.at, path);
}

/** `own` is the split of the file, which a column may overrule. */
export async function textRowsOf(path: string, own: Split, onProgress: OnProgress): Promise<TextRow[]> {
  const [top, ...rows] = tableIn(await contentOf(path, onProgress), path, onProgress);
  // Delimiters at the end of every line make no column.
  const header = top.cells.slice(0, top.cells.findLastIndex(isFilled) + 1);
  for (const { line, cells } of rows) {
    if (cells.length < header.length || cells.slice(header.length).some(isFilled)) {
      const hint = cells.length > header.length ? '. A text with the delimiter in it needs quotes' : '';
      throw unusable(
        path,
        `line ${line} has ${cells.length} cells, where the table has ${header.length} columns${hint}`,
      );
    }
    if (header.length > 1 && header.every((name, column) => name === cells[column]))
      throw new InputError(`The header is repeated at line ${line} of ${path}. Remove it.`);
  }
  const table: Pick<Table, 'path' | 'sample'> = { path, sample: rows };
  const [text, pair] = textColumns(header) as [number, number?];
  const other = header.findIndex((name) => LABELS.test(wordsOf(name).join(' ')));
  const label = labelColumn(header, table) ?? (other < 0 ? undefined : other);
  const splits = splitColumns(header, table, own);
  if (!header.every((name) => /^\s*(text|label|split)\s*$/i.test(name))) {
    const used = [text, pair, label, ...(splits?.columns ?? [])];
    const unused = range(header.length).filter((column) => !used.includes(column));
    const message =
      `In ${basename(path)}, the texts are in ${quoted(header, pair === undefined ? [text] : [text, pair])}` +
      (label === undefined ? '' : `, the labels in ${quoted(header, [label])}`) +
      (unused.length > 0 ? `. Not used: ${quoted(header, unused)}` : '');
    onProgress({ type: 'note', message });
  }
  return rows.map((row) => ({
    text: row.cells[text],
    ...(pair !== undefined && { pair: row.cells[pair] }),
    ...(label !== undefined && { label: row.cells[label] }),
    split: splits?.read(row) ?? own,
    path,
    line: row.line,
  }));
}
