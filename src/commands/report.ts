import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, join, parse } from 'node:path';
import { z } from 'zod';
import { readBlockTable, readForeignBlockTable } from '../latency/block-tables.js';
import { readTable } from '../latency/table.js';
import { flag, parseOptions, path, positional, text, type Hooks } from '../options/options.js';
import { isTrusted } from '../latency/calibrate.js';
import { blockPage } from '../report/block-page.js';
import { PAGE_START } from '../report/page.js';
import { sweepPage } from '../report/sweep-page.js';
import { SWEEP_FILES, SWEEP_FORMAT } from '../report/sweep.js';
import { tablePage } from '../report/table-page.js';
import { FILES } from '../run/run-folder.js';
import { pageOfRun } from '../run/stored-run.js';
import { InputError } from '../support/errors.js';
import { isFolder, makeFolder, readBytes } from '../support/files.js';
import { readJson, unstamp } from '../support/formats.js';
import { checkSpared } from '../support/overwrite.js';
import { writeAtomic } from '../support/write.js';

const SOURCES = "a run's folder or a latency table, or a sweep's folder";
const PAGE = /\.html?$/i;

export const reportOptions = z.strictObject({
  source: positional('RUN|TABLE', text(SOURCES), 'The folder of a run or a sweep, or a latency table'),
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
  kind: 'run' | 'sweep' | 'table';
  bytes: number;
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

function pageOfSweep(folder: string): string {
  const file = join(folder, SWEEP_FILES.results);
  if (!existsSync(file))
    throw new InputError(`The sweep in ${folder} has not finished. Repeat its command to go on.`);
  return sweepPage(unstamp(SWEEP_FORMAT, readJson(file, SWEEP_FORMAT.what), file));
}

const PAGES = { run: pageOfRun, sweep: pageOfSweep, table: pageOfTable };

function kindOf(source: string): ReportResult['kind'] {
  if (!isFolder(source)) return 'table';
  const has = (name: string): boolean => existsSync(join(source, name));
  return !has(FILES.result) && [SWEEP_FILES.results, SWEEP_FILES.state].some(has) ? 'sweep' : 'run';
}

function checkOut(out: string, source: string, force: boolean): void {
  if (isFolder(out)) throw new InputError(`--out must name a file, but ${out} is a folder.`);
  // So that not even --force can replace a model or a table.
  if (!PAGE.test(out)) throw new InputError(`--out must end in .html, and ${out} does not.`);
  const inputs = isFolder(source)
    ? readdirSync(source).flatMap((name) => (PAGE.test(name) ? [] : join(source, name)))
    : [source];
  checkSpared([out], inputs, (input) => `The report would overwrite ${input}. Name another --out.`);
  if (force || !existsSync(out)) return;
  const start = readBytes(out, 'page').toString('utf8', 0, 2 * PAGE_START.length);
  if (start.replaceAll('\r', '').startsWith(PAGE_START)) return;
  throw new InputError(
    `${out} exists, and is not a report of Trimtab. Pass --force to replace it, or another --out.`,
  );
}

/** Writes a run, a sweep or a latency table as one self-contained HTML page. It needs none of their devices. */
export async function report(options: ReportOptions, { signal }: Hooks = {}): Promise<ReportResult> {
  const { source: given, out: wanted, force } = parseOptions(reportOptions, options);
  if (!existsSync(given)) throw new InputError(`${given} does not exist. Give ${SOURCES}.`);
  if (!isFolder(given) && /\.onnx$/i.test(given))
    throw new InputError(`${given} is a model. Give ${SOURCES}; "trimtab estimate" lists a model's kernels.`);
  const isOfSweep =
    basename(given) === SWEEP_FILES.results && existsSync(join(dirname(given), SWEEP_FILES.state));
  const source = (isOfSweep || basename(given) === FILES.result) && !isFolder(given) ? dirname(given) : given;
  const kind = kindOf(source);
  const page = PAGES[kind](source);
  const out =
    wanted ??
    (kind !== 'table' ? join(source, FILES.report) : join(dirname(source), `${parse(source).name}.html`));
  checkOut(out, source, force);
  signal?.throwIfAborted();
  makeFolder(dirname(out));
  writeAtomic(out, page);
  return Promise.resolve({ report: out, source, kind, bytes: Buffer.byteLength(page) });
}
