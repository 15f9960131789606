/** Numbers and verdicts as the pages and the terminal write them. */
import type { Judged } from '../onnx/manifest.js';
import { DRIFT } from '../runtime/quiet.js';
import { formatMs, formatPercent, roundTo } from '../support/numbers.js';

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en');
}

export function counted(count: number, noun: string): string {
  return `${whole(count)} ${noun}${count === 1 ? '' : 's'}`;
}

/** Trailing zeros stay, so that a column reads evenly. */
export function digits(value: number, count = 3): string {
  return value.toLocaleString('en', { minimumSignificantDigits: count, maximumSignificantDigits: count });
}

export function compact(value: number): string {
  const [size, prefix] =
    (
      [
        [1e9, 'G'],
        [1e6, 'M'],
      ] as const
    ).find(([least]) => value >= least) ?? [];
  return size ? `${digits(value / size)} ${prefix}` : whole(value);
}

export function signedPercent(fraction: number): string {
  return `${fraction < 0 ? '−' : '+'}${formatPercent(Math.abs(fraction))}`;
}

/** The size of a difference of two accuracies. */
export function points(fraction: number): string {
  const size = roundTo(100 * Math.abs(fraction), 2);
  return `${size} ${size === 1 ? 'point' : 'points'}`;
}

export function verdictText(met: boolean): string {
  return met ? 'met' : 'NOT MET';
}

export interface TimeUnit {
  name: 'ms' | 'µs';
  /** From milliseconds. */
  of: (ms: number) => number;
}

/** One unit for all the times of a figure. */
export function unitFor(times: number[]): TimeUnit {
  return times.some((ms) => ms >= 1) ? { name: 'ms', of: (ms) => ms } : { name: 'µs', of: (ms) => 1000 * ms };
}

/** The query of a URL may be a signature. */
export function withoutQueries(text: string): string {
  return text.replace(/(https?:\/\/[^\s?#]*)[?#]\S*/gi, '$1');
}

/** Which time `measuredMs` is, where the machine was disturbed enough for that to matter. */
export function disturbanceOf({
  measuredMs,
  medianMs,
  judgedBy,
}: Judged & { measuredMs: number | null }): string | undefined {
  if (measuredMs === null || medianMs === undefined || medianMs <= DRIFT ** 2 * measuredMs) return undefined;
  const which = judgedBy === 'corrected' ? 'corrected for a busy machine' : "of the machine's quiet moments";
  return `that time is ${which}; the median of all runs was ${formatMs(medianMs)}`;
}

export function disturbanceRows(target: Parameters<typeof disturbanceOf>[0]): [string, string][] {
  const text = disturbanceOf(target);
  return text ? [['', text]] : [];
}
