/** The YAML tables of ProxylessNAS and Once-for-All: flat maps from a block's key to its count, mean and spread. */
import { InputError, messageOf } from '../support/errors.js';
import { readText, writeAtomic } from '../support/files.js';
import { readYaml } from '../support/formats.js';
import { mean, median, roundTo } from '../support/numbers.js';
import { blockOf, type Dialect } from './blocks.js';
import type { Kernel } from './kernels.js';

export interface BlockTime {
  count: number;
  mean: number;
  variance: number;
}

export interface BlockTable {
  dialect: Dialect;
  /** A comment that says where the times were taken, which the formats have no field for. */
  note: string;
  times: Map<string, BlockTime>;
}

const WHAT = 'block table';
const NOTE = '# trimtab: ';
/** In median absolute deviations: about five standard ones. */
const OUTLIER = 7.5;

function entriesOf(path: string): [string, Record<string, unknown>][] {
  const document = readYaml(path, WHAT);
  if (
    typeof document !== 'object' ||
    !document ||
    Array.isArray(document) ||
    Object.keys(document).length === 0
  ) {
    throw new InputError(
      `The ${WHAT} ${path} must map keys such as "Conv-input:224x224x3-output:112x112x32" to times.`,
    );
  }
  return Object.entries(document).map(([key, entry]) => [key, Object(entry) as Record<string, unknown>]);
}

function dialectOf(path: string, entries: ReturnType<typeof entriesOf>): Dialect {
  const has = (field: string): boolean => entries.some(([, entry]) => field in entry);
  if (has('std') && has('var'))
    throw new InputError(`${path} mixes ProxylessNAS's "var" with Once-for-All's "std".`);
  const isMobileNetV3 = entries.some(([key]) => key.includes('-hs:'));
  return { name: has('std') || (isMobileNetV3 && !has('var')) ? 'once-for-all' : 'proxyless', isMobileNetV3 };
}

/** The blocks that a table has keys for, in its order. Its times play no part. */
export function readBlocks(path: string, batch: number): { dialect: Dialect; blocks: Kernel[] } {
  const entries = entriesOf(path);
  const dialect = dialectOf(path, entries);
  const blocks = entries.map(([key]) => {
    try {
      return blockOf(key, dialect, batch);
    } catch (error) {
      throw new InputError(
        `In ${path}, the key "${key}" is no block of a ${dialect.name} table: ${messageOf(error)}.`,
      );
    }
  });
  return { dialect, blocks };
}

/** Undefined for a file that Trimtab did not write. */
export function readBlockTable(path: string): BlockTable | undefined {
  const [first] = readText(path, WHAT).split(/\r?\n/, 1);
  if (!first.startsWith(NOTE)) return undefined;
  const entries = entriesOf(path);
  const times = entries.map(([key, entry]) => {
    const [count, mean, variance] = [entry.count, entry.mean, entry.var ?? Number(entry.std) ** 2].map(
      Number,
    );
    if ([count, mean, variance].every(Number.isFinite)) return [key, { count, mean, variance }] as const;
    throw new InputError(`In ${path}, "${key}" lacks a count, a mean or a spread.`);
  });
  return { dialect: dialectOf(path, entries), note: first.slice(NOTE.length), times: new Map(times) };
}

/** Python's YAML reads 1e-7 as text, so numbers are written out. */
function decimal(value: number): string {
  return roundTo(value, 5).toLocaleString('en', {
    useGrouping: false,
    minimumFractionDigits: 1,
    maximumFractionDigits: 20,
  });
}

export function writeBlockTable(path: string, { dialect, note, times }: BlockTable): void {
  const entries = [...times].map(([key, { count, mean, variance }]) => {
    const spread =
      dialect.name === 'proxyless' ? `var: ${decimal(variance)}` : `std: ${decimal(Math.sqrt(variance))}`;
    return `${key}:\n  count: ${count}\n  mean: ${decimal(mean)}\n  ${spread}\n`;
  });
  writeAtomic(path, `${NOTE}${note}\n${entries.join('')}`);
}

/** One interrupted round would spoil a mean, so outliers are not counted. */
export function blockTimeOf(samples: number[]): BlockTime {
  const middle = median(samples);
  const limit = OUTLIER * median(samples.map((sample) => Math.abs(sample - middle)));
  const kept = samples.filter((sample) => Math.abs(sample - middle) <= limit);
  const average = mean(kept);
  return {
    count: kept.length,
    mean: Math.max(0, average),
    variance: mean(kept.map((sample) => (sample - average) ** 2)),
  };
}
