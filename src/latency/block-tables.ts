/** The YAML tables of ProxylessNAS and Once-for-All: flat maps from a block's key to its count, mean and spread. */
import { z } from 'zod';
import { describeDevice, deviceSchema } from '../runtime/device.js';
import { profileSchema } from '../runtime/profile.js';
import { InputError, messageOf } from '../support/errors.js';
import { readText } from '../support/files.js';
import { writeAtomic } from '../support/write.js';
import { readYaml, stamp, unstamp, type Format } from '../support/formats.js';
import { mean, median, roundTo } from '../support/numbers.js';
import { blockOf, DIALECTS, type Dialect } from './blocks.js';
import type { Kernel } from './kernels.js';

export interface BlockTime {
  count: number;
  mean: number;
  variance: number;
}

const SPREADS = ['std', 'var'] as const;

/** What the formats have no field for. It goes into a comment, since their readers take every key for a block. */
const noteSchema = z.strictObject({
  dialect: z.enum(DIALECTS),
  spreads: z.array(z.enum(SPREADS)).min(1),
  profile: profileSchema,
  device: deviceSchema,
  referenceMs: z.number().positive(),
  /** By key, the ops that an accelerator left to the CPU. */
  cpuFallback: z.record(z.string(), z.array(z.string())),
});
type Note = z.infer<typeof noteSchema>;

export interface BlockTable extends Note {
  times: Map<string, BlockTime>;
}

const WHAT = 'block table';
const FORMAT: Format<Note> = { what: WHAT, name: 'trimtab-block-table', version: 1, schema: noteSchema };
const EXAMPLE_KEY = 'Conv-input:224x224x3-output:112x112x32';
const NOTE = '# trimtab: ';
/** In median absolute deviations: about five standard ones. */
const OUTLIER = 7.5;
/** A few samples can lie close together by chance, so none within this share of the median is an outlier. */
const LEAST_OUTLIER = 0.1;

type Entries = [string, Record<string, unknown>][];

function entriesOf(path: string): Entries {
  const document = readYaml(path, WHAT);
  if (
    typeof document !== 'object' ||
    !document ||
    Array.isArray(document) ||
    Object.keys(document).length === 0
  ) {
    throw new InputError(`The ${WHAT} ${path} must map keys such as "${EXAMPLE_KEY}" to times.`);
  }
  return Object.entries(document).map(([key, entry]) => [key, Object(entry) as Record<string, unknown>]);
}

function spreadsOf(entries: Entries): Note['spreads'] {
  return SPREADS.filter((spread) => entries.some(([, entry]) => spread in entry));
}

/** The keys decide, since a table of either kind of block may give either spread. */
function dialectOf(entries: Entries): Dialect {
  const keys = entries.map(([key]) => key);
  const blocks = keys.filter((key) => key.startsWith('expanded_conv'));
  const isOnceForAll =
    blocks.length > 0
      ? blocks.some((key) => /-(se|hs):/.test(key))
      : spreadsOf(entries).join() === 'std' || keys.some((key) => /^(AvgPool2D|Conv_2)-/.test(key));
  return isOnceForAll ? 'Once-for-All' : 'ProxylessNAS';
}

/** The blocks that a table has keys for, in its order. Its times play no part. */
export function readBlocks(
  path: string,
  batch: number,
): Pick<Note, 'dialect' | 'spreads'> & { blocks: Kernel[] } {
  const entries = entriesOf(path);
  const [spreads, dialect] = [spreadsOf(entries), dialectOf(entries)];
  if (spreads.length === 0) spreads.push(dialect === 'ProxylessNAS' ? 'var' : 'std');
  const blocks = entries.map(([key]) => {
    try {
      return blockOf(key, dialect, batch);
    } catch (error) {
      const cause = messageOf(error).replace(/\.$/, '');
      throw new InputError(`In ${path}, the key "${key}" is no block of ${dialect}: ${cause}.`);
    }
  });
  return { dialect, spreads, blocks };
}

function noteOf(path: string, what: string): Note | undefined {
  const line = readText(path, what)
    .split(/[\r\n]+/)
    .find((each) => each.startsWith(NOTE));
  if (!line) return undefined;
  let document: unknown;
  try {
    document = JSON.parse(line.slice(NOTE.length));
  } catch {
    throw new InputError(`In ${path}, the comment that starts with "${NOTE}" is damaged.`);
  }
  return unstamp(FORMAT, document, path);
}

function timesOf(path: string, entries: Entries): BlockTable['times'] {
  const times = entries.map(([key, { count, mean, std, var: stated }]) => {
    const variance = typeof std === 'number' ? (stated ?? std ** 2) : stated;
    if (
      typeof count === 'number' &&
      typeof mean === 'number' &&
      typeof variance === 'number' &&
      Number.isFinite(mean + variance) &&
      variance >= 0
    )
      return [key, { count, mean, variance }] as const;
    throw new InputError(`In ${path}, "${key}" needs numbers for its count, mean and spread.`);
  });
  return new Map(times);
}

/** Undefined for a file that `--like` did not write. `what` is the file's role, for when it cannot be read. */
export function readBlockTable(path: string, what = WHAT): BlockTable | undefined {
  const note = noteOf(path, what);
  return note && { ...note, times: timesOf(path, entriesOf(path)) };
}

/** A table as those projects publish it, which names no device. Undefined for a file that is not YAML. */
export function readForeignBlockTable(path: string): Pick<BlockTable, 'dialect' | 'times'> | undefined {
  if (!/\.ya?ml$/i.test(path) || readText(path, WHAT).trimStart().startsWith('{')) return undefined;
  const entries = entriesOf(path);
  if (!entries.some(([key]) => key.includes('-input:')))
    throw new InputError(`${path} is no latency table: it has no key such as "${EXAMPLE_KEY}".`);
  return { dialect: dialectOf(entries), times: timesOf(path, entries) };
}

/** Python's YAML reads 1e-7 as text, so numbers are written out. */
function decimal(value: number): string {
  return roundTo(value, 5).toLocaleString('en', {
    useGrouping: false,
    minimumFractionDigits: 1,
    maximumFractionDigits: 20,
  });
}

/** No name can then end its comment, and Python reads the file in any locale. JSON reads the escapes back. */
function inAscii(text: string): string {
  return text.replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function writeBlockTable(path: string, { times, ...note }: BlockTable): void {
  const entries = [...times].flatMap(([key, { count, mean, variance }]) => [
    `${key}:`,
    `  count: ${count}`,
    `  mean: ${decimal(mean)}`,
    ...note.spreads.map((name) => `  ${name}: ${decimal(name === 'var' ? variance : Math.sqrt(variance))}`),
  ]);
  const comments = [
    `# Milliseconds for ${note.profile.name} on ${describeDevice(note.device)}`,
    NOTE + JSON.stringify(stamp(FORMAT, note)),
  ].map(inAscii);
  writeAtomic(path, `${[...comments, ...entries].join('\n')}\n`);
}

/** One interrupted round would spoil a mean, so outliers are not counted. */
export function blockTimeOf(samples: number[]): BlockTime {
  const middle = median(samples);
  const deviation = median(samples.map((sample) => Math.abs(sample - middle)));
  const limit = Math.max(OUTLIER * deviation, LEAST_OUTLIER * Math.abs(middle));
  const kept = samples.filter((sample) => Math.abs(sample - middle) <= limit);
  const average = mean(kept);
  return {
    count: kept.length,
    mean: Math.max(0, average),
    variance: mean(kept.map((sample) => (sample - average) ** 2)),
  };
}
