import { dirname, resolve } from 'node:path';
import { stringify } from 'csv-stringify/sync';
import { z } from 'zod';
import { parseKey } from '../latency/keys.js';
import { readTable, sortedKernels, type Accuracy, type Table } from '../latency/table.js';
import { describeDevice, type Device } from '../runtime/device.js';
import { InputError } from '../support/errors.js';
import { checkWritable, isFolder, makeFolder, writeAtomic } from '../support/files.js';
import { parseOptions, path } from './options.js';

export const csv = path.optional().describe('CSV file to write the kernels to');

export const describeTableOptions = z.strictObject({
  file: path.describe('Latency table from profile-device'),
  csv,
});

export type DescribeTableOptions = z.input<typeof describeTableOptions>;

export interface TableSummary {
  table: string;
  profile: string;
  device: Device;
  softwareAdapter: boolean;
  kernels: number;
  /** The keys of those that an accelerator ran on the CPU, wholly or in part. */
  cpuFallback: string[];
  /** For each space in the table: how well it predicts networks that it was not fitted to, and how well MACs do. */
  validation: { space: string; networks: number; table: Accuracy; macs: Accuracy }[];
}

export function summaryOf(file: string, { profile, device, kernels, calibrations }: Table): TableSummary {
  return {
    table: file,
    profile: profile.name,
    device,
    softwareAdapter: device.softwareAdapter,
    kernels: Object.keys(kernels).length,
    cpuFallback: Object.keys(kernels).filter((key) => kernels[key].cpuFallback),
    validation: calibrations.map(({ name, validatedOn, validation }) => ({
      space: name,
      networks: validatedOn.length,
      ...validation,
    })),
  };
}

export function checkCsvPath(file: string, tableFile: string): void {
  if (resolve(file) === resolve(tableFile)) throw new InputError('--csv must not name the table itself.');
  if (isFolder(file)) throw new InputError(`--csv must name a file, but ${file} is a folder.`);
  checkWritable(dirname(file));
}

const KEY_COLUMNS = ['in', 'out', 'kernel', 'stride', 'group'];

export function writeCsv(file: string, table: Table): void {
  const { profile, device } = table;
  const rows = sortedKernels(table).map(([key, { latencyMs, errorMs, rounds, cpuFallback }]) => {
    const { ops, fields } = parseKey(key);
    const sizes = KEY_COLUMNS.map((name) => fields[name]);
    return [
      key,
      latencyMs,
      errorMs,
      rounds,
      ops.join('+'),
      ...sizes,
      cpuFallback?.join(' '),
      profile.name,
      describeDevice(device),
    ];
  });
  const columns = [
    'key',
    'latencyMs',
    'errorMs',
    'rounds',
    'ops',
    ...KEY_COLUMNS,
    'cpuFallback',
    'profile',
    'device',
  ];
  makeFolder(dirname(file));
  // Names come from users' files, and a spreadsheet must not run them.
  writeAtomic(file, stringify(rows, { header: true, columns, escape_formulas: true }));
}

/** Says what a table holds, and exports it as CSV. It needs none of the table's device. */
export async function describeTable(options: DescribeTableOptions): Promise<TableSummary> {
  const { file, csv } = parseOptions(describeTableOptions, options);
  if (csv) checkCsvPath(csv, file);
  const table = readTable(file);
  if (csv) writeCsv(csv, table);
  // Asynchronous like every command, so that it can come to wait for something without breaking its callers.
  return Promise.resolve(summaryOf(file, table));
}
