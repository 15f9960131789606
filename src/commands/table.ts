import { closeSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { stringify } from 'csv-stringify/sync';
import { z } from 'zod';
import { readBlockTable, type BlockTable } from '../latency/block-tables.js';
import { parseKey } from '../latency/keys.js';
import { readTable, sortedKernels, type Accuracy, type Table } from '../latency/table.js';
import { describeDevice, type Device } from '../runtime/device.js';
import { ifPossible, InputError } from '../support/errors.js';
import { checkWritable, isFolder, makeFolder } from '../support/files.js';
import { checkSpared, isWithin } from '../support/overwrite.js';
import { writeAtomic } from '../support/write.js';
import { roundTo } from '../support/numbers.js';
import { flag, parseOptions, path, positional } from '../options/options.js';

export const csv = path.optional().describe('CSV file to write the kernels to');

export const describeTableOptions = z.strictObject({
  file: positional('TABLE', path, 'Latency table from profile-device'),
  csv,
  force: flag.default(false).describe('Let --csv replace a file that is not a table of Trimtab'),
});

export type DescribeTableOptions = z.input<typeof describeTableOptions>;

export interface TableSummary {
  table: string;
  profile: string;
  device: Device;
  softwareAdapter: boolean;
  /** Or blocks, in a table of `--like`. */
  kernels: number;
  /** The device of the table that `--transfer` fitted it from. */
  transferredFrom?: string;
  /** The keys of those that an accelerator ran on the CPU, wholly or in part. */
  cpuFallback: string[];
  /** For each space in the table: how well it predicts networks that it was not fitted to, and how well MACs do. */
  validation: { space: string; networks: number; table: Accuracy; macs: Accuracy }[];
}

export function summaryOf(file: string, table: Table | BlockTable): TableSummary {
  const { profile, device } = table;
  const origin = { table: file, profile: profile.name, device, softwareAdapter: device.softwareAdapter };
  if ('times' in table)
    return {
      ...origin,
      kernels: table.times.size,
      cpuFallback: Object.keys(table.cpuFallback),
      validation: [],
    };
  const { kernels, calibrations, transferredFrom } = table;
  return {
    ...origin,
    ...(transferredFrom && { transferredFrom }),
    kernels: Object.keys(kernels).length,
    cpuFallback: Object.keys(kernels).filter((key) => kernels[key].cpuFallback),
    validation: calibrations.map(({ name, validatedOn, validation }) => ({
      space: name,
      networks: validatedOn.length,
      ...validation,
    })),
  };
}

/** How the header of a table of kernels or of blocks begins, in every version. */
const OWN_HEADER = /^key,latencyMs,(errorMs|stdMs),rounds\b/;
const SNIFFED_BYTES = 512;
const CSV = /\.csv$/i;

function startOf(file: string): string {
  const [descriptor, bytes] = [openSync(file, 'r'), Buffer.alloc(SNIFFED_BYTES)];
  try {
    return bytes.toString('latin1', 0, readSync(descriptor, bytes));
  } finally {
    closeSync(descriptor);
  }
}

/** `others` are the files and folders that the command reads or writes. */
export function checkCsvPath(file: string, others: string[], force: boolean): void {
  if (isFolder(file)) throw new InputError(`--csv must name a file, but ${file} is a folder.`);
  checkSpared([file], others, (other) => `--csv would overwrite ${other}. Name another file.`);
  checkWritable(dirname(file));
  const stats = statSync(file, { throwIfNoEntry: false });
  // A pipe, a device or an empty file holds nothing to lose.
  if (!stats?.isFile() || stats.size === 0) return;
  const start = ifPossible(() => startOf(file)) ?? '';
  if (OWN_HEADER.test(start)) return;
  const data = others.find((other) => isWithin(other, file));
  if (data)
    throw new InputError(`--csv would overwrite ${file}, which may be part of ${data}. Name another file.`);
  const real = realpathSync(file);
  if (/\.(json|ya?ml|onnx|safetensors|html)$/i.test(real) || (start.includes('\0') && !CSV.test(real)))
    throw new InputError(`--csv would overwrite ${file}, which is no CSV file. Name another file.`);
  if (force) return;
  throw new InputError(
    `--csv would overwrite ${file}, which is not a table that Trimtab wrote. Name another file, or pass --force.`,
  );
}

const KEY_COLUMNS = ['in', 'out', 'kernel', 'stride', 'group'];

/** The first row is the header. */
export type Rows = (string | number | undefined)[][];

function kernelRows(table: Table): Rows {
  const rows = sortedKernels(table).map(([key, { latencyMs, errorMs, rounds, cpuFallback }]) => {
    const { ops, fields } = parseKey(key);
    const sizes = KEY_COLUMNS.map((name) => fields[name]);
    return [key, latencyMs, errorMs, rounds, ops.join('+'), ...sizes, cpuFallback?.join(' ')];
  });
  return [['key', 'latencyMs', 'errorMs', 'rounds', 'ops', ...KEY_COLUMNS, 'cpuFallback'], ...rows];
}

function blockRows({ times, cpuFallback }: BlockTable): Rows {
  const rows = [...times].map(([key, { count, mean, variance }]) => {
    const fallen = Object.hasOwn(cpuFallback, key) ? cpuFallback[key] : [];
    return [key, roundTo(mean, 5), roundTo(Math.sqrt(variance), 3), count, fallen.join(' ')];
  });
  return [['key', 'latencyMs', 'stdMs', 'rounds', 'cpuFallback'], ...rows];
}

/** Where lists are split at semicolons or tabs, a spreadsheet starts a cell in the middle of a field. */
function withoutInnerFormulas(text: string): string {
  return text.replace(/(?<=[;\t\r\n][ "]*)(?=[-=+@])|(?<=^ +)(?=[-=+@])/g, "'");
}

export function writeCsv(file: string, table: Table | BlockTable): void {
  const [header, ...rows] = 'times' in table ? blockRows(table) : kernelRows(table);
  const origin = [table.profile.name, describeDevice(table.device)];
  writeRows(file, [[...header, 'profile', 'device'], ...rows.map((row) => [...row, ...origin])]);
}

export function writeRows(file: string, records: Rows): void {
  makeFolder(dirname(file));
  // Names come from users' files, and a spreadsheet must not run them.
  writeAtomic(file, stringify(records, { escape_formulas: true, cast: { string: withoutInnerFormulas } }));
}

/** Says what a table holds, and exports it as CSV. It needs none of the table's device. */
export async function describeTable(options: DescribeTableOptions): Promise<TableSummary> {
  const { file, csv, force } = parseOptions(describeTableOptions, options);
  if (csv) checkCsvPath(csv, [file], force);
  const table = readBlockTable(file, 'latency table') ?? readTable(file);
  if (csv) writeCsv(csv, table);
  // Asynchronous like every command, so that it can come to wait for something without breaking its callers.
  return Promise.resolve(summaryOf(file, table));
}
