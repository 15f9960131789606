/** What CIFAR, NumPy and CSV files have in common: rows of numbers, each of which is an image. */
import type { Label } from '../labels.js';
import type { Split } from '../splits.js';

export interface Example {
  values: ArrayLike<number>;
  label?: Label;
  /** Where it differs from row to row. */
  split?: Split;
  /** Its line or its index, for messages. */
  at: number;
}

/** A file or an array of images. */
export interface Part {
  name: string;
  split: Split;
  /** Of one row. A single size is a flat row. */
  sizes: number[];
  /** Where the header gives it. */
  count?: number;
  labelled: boolean;
  /** The value of white, where the format fixes it. */
  white?: number;
  /** What `Example.at` counts. */
  unit: 'line' | 'index';
  /** Starts from the top at each call. */
  examples(): AsyncIterable<Example>;
}

export interface Contents {
  parts: Part[];
  classNames?: string[];
  /** Tells how to add labels in this format. */
  labelAdvice: string;
}

export function placeOf({ name, unit }: Part, { at }: Example): string {
  return `${unit} ${at} of ${name}`;
}
