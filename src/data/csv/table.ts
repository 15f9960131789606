/** The rows of a CSV or TSV file, however it was saved, read as a stream. */
import { basename } from 'node:path';
import { CsvError, parse } from 'csv-parse/sync';
import type { OnProgress } from '../../support/progress.js';
import { chunksOf, regionOf, unusable, type Region } from '../files/bytes.js';
import { MOST_IMAGES } from '../limits.js';
import type { Row, Table } from './cells.js';
import { filledWidth, isFilled, titleRowsIn } from './titles.js';

export const CSV = /\.(csv|tsv)(\.gz)?$/i;

/** The comma comes last, since the others go with decimal commas. */
export const DELIMITERS = ['\t', ';', '|', ','];
const SAMPLE = { lines: 50, characters: 2 ** 22 };
const MOST_LINE_CHARACTERS = 2 ** 24;
const MOST_LINES = 4 * MOST_IMAGES;
const MOST_LINES_IN_A_ROW = 50;
const BLANK = /^[\s,;|"]*$/;

/** UTF-16 shows by its mark, or else by the zero beside each ASCII character. */
function encodingOf(start: Buffer): string {
  const mark = start.toString('hex', 0, 2);
  if (mark === 'fffe' || (start[0] !== 0 && start[1] === 0)) return 'utf-16le';
  return mark === 'feff' || (start[0] === 0 && start[1] !== 0) ? 'utf-16be' : 'utf-8';
}

export async function* textOf(region: Region, onProgress?: OnProgress): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  function decode(chunk?: Buffer): string {
    try {
      const text = decoder?.decode(chunk, { stream: chunk !== undefined }) ?? '';
      if (!text.includes('\0')) return text;
    } catch {
      // Reported below, together with binary files.
    }
    throw unusable(region.name, 'it is not UTF-8 or UTF-16 text. Save it as "CSV UTF-8"');
  }
  for await (const chunk of chunksOf(region, onProgress)) {
    decoder ??= new TextDecoder(encodingOf(chunk), { fatal: true });
    yield decode(chunk);
  }
  yield `${decode()}\n`;
}

/** Leaves out the lines that hold nothing. */
async function* linesOf(
  region: Region,
  onProgress?: OnProgress,
): AsyncGenerator<{ line: number; text: string }> {
  let [line, rest, afterReturn] = [0, '', false];
  for await (const piece of textOf(region, onProgress)) {
    const fresh: string = afterReturn && piece.startsWith('\n') ? piece.slice(1) : piece;
    const texts = fresh.split(fresh.includes('\r') ? /\r\n?|\n/ : '\n');
    afterReturn = piece.endsWith('\r');
    texts[0] = rest + texts[0];
    rest = texts.pop()!;
    if (rest.length > MOST_LINE_CHARACTERS)
      throw unusable(region.name, `line ${line + 1} is longer than the limit of 16 million characters`);
    if (line > MOST_LINES) throw unusable(region.name, 'it has more than the limit of 20 million lines');
    for (const text of texts) {
      line++;
      if (!BLANK.test(text)) yield { line, text };
    }
  }
}

/** Without the spaces around quoted cells, which would make the parser keep the quotes as text. */
function tightened(text: string, delimiter: string): string {
  if (!/"\s|\s"/.test(text)) return text;
  const space = `[^\\S${delimiter}]*`;
  const cell = new RegExp(`${space}("[^"]*(?:""[^"]*)*")${space}(?=[${delimiter}]|$)|[^${delimiter}]+`, 'g');
  return text.replace(cell, (whole, inQuotes?: string) => inQuotes ?? whole);
}

/** Gives nothing while a quote is open. The parser is too slow for millions of cells that have no quotes. */
function cellsOf(text: string, delimiter: string): string[] | undefined {
  if (!text.includes('"')) return text.split(delimiter);
  try {
    return parse(tightened(text, delimiter), {
      delimiter,
      relax_quotes: true,
      ltrim: delimiter !== '\t',
      record_delimiter: '\0',
    })[0];
  } catch (error) {
    if (error instanceof CsvError) return undefined;
    throw error;
  }
}

async function* rowsOf(region: Region, delimiter: string, onProgress?: OnProgress): AsyncGenerator<Row> {
  let open: { line: number; text: string } | undefined;
  for await (const next of linesOf(region, onProgress)) {
    const { line, text } = open ? { line: open.line, text: `${open.text}\n${next.text}` } : next;
    const cells = cellsOf(text, delimiter);
    open = cells ? undefined : { line, text };
    if (cells) yield { line, cells };
    else if (next.line - line > MOST_LINES_IN_A_ROW || text.length > MOST_LINE_CHARACTERS) break;
  }
  if (open) throw unusable(region.name, `a quote that opens on line ${open.line} is never closed`);
}

async function sampleOf<T>(items: AsyncIterable<T>, sizeOf: (item: T) => number): Promise<T[]> {
  const sample: T[] = [];
  let size = 0;
  for await (const item of items) {
    size += sizeOf(item);
    if (sample.push(item) >= SAMPLE.lines || (size > SAMPLE.characters && sample.length > 4)) break;
  }
  return sample;
}

/** The most frequent value, or the largest of several, and how often it occurs. */
function commonest(values: number[]): [value: number, count: number] {
  return values
    .map((value): [number, number] => [value, values.filter((other) => other === value).length])
    .reduce((best, each) => (each[1] > best[1] || (each[1] === best[1] && each[0] > best[0]) ? each : best));
}

/** The one that cuts the most lines into the same number of cells. */
function delimiterOf(lines: string[]): string {
  const scores = DELIMITERS.map((delimiter) => {
    const [width, count] = commonest(lines.map((text) => cellsOf(text, delimiter)?.length ?? 0));
    return width > 1 ? count : 0;
  });
  const best = Math.max(...scores);
  return best > 0 ? DELIMITERS[scores.indexOf(best)] : ',';
}

export async function openText(path: string): Promise<Region> {
  const region = await regionOf(path);
  if (region.head.toString('latin1', 0, 4) === 'PK\x03\x04')
    throw unusable(path, 'it is a workbook or an archive, not text. Save it as CSV, or unpack it');
  return region;
}

export async function openTable(path: string, onProgress: OnProgress): Promise<Table> {
  const region = await openText(path);
  const lines = await sampleOf(linesOf(region), ({ text }) => text.length);
  if (lines.length === 0) throw unusable(path, 'it has no rows');
  const delimiter = delimiterOf(lines.map(({ text }) => text));
  const top = await sampleOf(rowsOf(region, delimiter), ({ cells }) => cells.length);
  const [usual] = commonest(top.map(filledWidth));
  const [padded] = commonest(top.map(({ cells }) => cells.length));
  const titles = titleRowsIn(top, { filled: usual, padded });
  const body = top.slice(titles);
  const first = body[0].line;
  if (titles > 0)
    onProgress({
      type: 'note',
      message: `What is above line ${first} of ${basename(path)} is taken for a title`,
    });
  // Delimiters at the end of every line make no column.
  const width = Math.max(usual, filledWidth(body[0]));

  function fitted({ line, cells }: Row): Row {
    if (cells.length === width) return { line, cells };
    if (cells.length > width && !cells.slice(width).some(isFilled))
      return { line, cells: cells.slice(0, width) };
    const hint = delimiter === ',' && cells.length > width ? '. A cell with a comma in it needs quotes' : '';
    throw unusable(
      path,
      `line ${line} has ${cells.length} cells, where the table has ${width} columns${hint}`,
    );
  }
  return {
    path,
    sample: body.map(fitted),
    async *rows() {
      for await (const row of rowsOf(region, delimiter, onProgress)) if (row.line >= first) yield fitted(row);
    },
  };
}
