import { existsSync } from 'node:fs';
import { basename, dirname, join, parse, resolve } from 'node:path';
import { z } from 'zod';
import { readBlockTable, readForeignBlockTable } from '../latency/block-tables.js';
import { readTable } from '../latency/table.js';
import { blockPage } from '../report/block-page.js';
import { PAGE_START } from '../report/page.js';
import { runPage } from '../report/run-page.js';
import { tablePage } from '../report/table-page.js';
import { InputError } from '../support/errors.js';
import { isFolder, makeFolder, readBytes } from '../support/files.js';
import { writeAtomic } from '../support/write.js';
import { flag, kebabCase, parseOptions, path, positional, text, type Hooks } from './options.js';
import { FILES } from './run-folder.js';
import { readRun } from './stored-run.js';
import { isSameFile } from './table.js';
import { isTrusted } from './trust.js';

const SOURCES = "a run's folder or a latency table";

export const reportOptions = z.strictObject({
  source: positional('RUN|TABLE', text(SOURCES), "A run's folder, or a latency table"),
  out: path
    .optional()
    .describe("The .html file to write [default: RUN/report.html, or the table's name with .html]"),
  force: flag.default(false).describe('Replace a file that is not a report of Trimtab'),
});

export type ReportOptions = z.input<typeof reportOptions>;

export interface ReportResult {
  /** The page that was written. */
  report: string;
  source: string;
  kind: 'run' | 'table';
  bytes: number;
}

function pageOfRun(folder: string): string {
  const { config, ...run } = readRun(folder);
  const options = Object.fromEntries(Object.entries(config).map(([key, value]) => [kebabCase(key), value]));
  return runPage({ ...run, options, isTrusted, name: basename(resolve(folder)) });
}

function pageOfTable(file: string): string {
  const blocks = readBlockTable(file, 'latency table') ?? readForeignBlockTable(file);
  if (blocks) return blockPage(basename(file), blocks);
  const table = readTable(file);
  return tablePage(
    basename(file),
    table,
    table.calibrations.filter((each) => !isTrusted(each)),
  );
}

function checkOut(out: string, source: string, force: boolean): void {
  if (isFolder(out)) throw new InputError(`--out must name a file, but ${out} is a folder.`);
  // So that not even --force can replace a model or a table.
  if (!/\.html?$/i.test(out)) throw new InputError(`--out must end in .html, and ${out} does not.`);
  if (isSameFile(out, source))
    throw new InputError(`The report would overwrite ${source}. Name another --out.`);
  if (force || !existsSync(out)) return;
  const start = readBytes(out, 'page').toString('utf8', 0, 2 * PAGE_START.length);
  if (start.replaceAll('\r', '').startsWith(PAGE_START)) return;
  throw new InputError(
    `${out} exists, and is not a report of Trimtab. Pass --force to replace it, or another --out.`,
  );
}

/** Writes the page of a finished run into its folder, and returns its path. */
export function writeRunReport(folder: string): string {
  const file = join(folder, FILES.report);
  writeAtomic(file, pageOfRun(folder));
  return file;
}

/** Writes a run or a latency table as one self-contained HTML page. It needs none of their devices. */
export async function report(options: ReportOptions, { signal }: Hooks = {}): Promise<ReportResult> {
  const { source: given, out: wanted, force } = parseOptions(reportOptions, options);
  if (!existsSync(given)) throw new InputError(`${given} does not exist. Give ${SOURCES}.`);
  if (!isFolder(given) && /\.onnx$/i.test(given))
    throw new InputError(`${given} is a model. Give ${SOURCES}; "trimtab estimate" lists a model's kernels.`);
  const source = basename(given) === FILES.result && !isFolder(given) ? dirname(given) : given;
  const kind = isFolder(source) ? 'run' : 'table';
  const page = kind === 'run' ? pageOfRun(source) : pageOfTable(source);
  const out =
    wanted ??
    (kind === 'run' ? join(source, FILES.report) : join(dirname(source), `${parse(source).name}.html`));
  checkOut(out, source, force);
  signal?.throwIfAborted();
  makeFolder(dirname(out));
  writeAtomic(out, page);
  return Promise.resolve({ report: out, source, kind, bytes: Buffer.byteLength(page) });
}
