/** What data asks of a network, where that is anything but the class of an image. */
import type { Shape } from '../graph/ir.js';

export const TASKS = ['classification', 'regression', 'dense', 'inpainting'] as const;
export type TaskName = (typeof TASKS)[number];

export const MASKS = ['centre', 'pixel', 'half'] as const;
export type MaskName = (typeof MASKS)[number];

/** Of each channel, over the training split. */
export interface Spread {
  mean: number[];
  std: number[];
}

export interface Form {
  task: TaskName;
  /** The inputs are 1-D. They are held as images of one row. */
  signal: boolean;
  /** The channels of the output: classes, or values. */
  outputs: number;
  /** Present where the inputs are values as they were saved, and not pixels. */
  inputs?: Spread;
  /** Present where the targets are values, and not classes. */
  values?: Spread;
  /** The commonest class of the training positions, where each position has one. */
  commonest?: number;
  mask?: MaskName;
  /** Of named inputs with a target at each position: the shape of the output that fits them, without the batch. */
  output?: Shape;
  /** That output has its classes on its last axis, as one for each token has. */
  classesLast?: boolean;
}

/** Whether there is a target at each position of the input. */
export function isDense(form: Form | undefined): boolean {
  return form?.task === 'dense' || form?.task === 'inpainting';
}

/** Whether the targets are in `Batch.targets`, and not one label for each example. */
export function hasTargets(form: Form | undefined): form is Form {
  return form !== undefined && form.task !== 'classification';
}

/** Sums up values whose channels come together, by Welford's method, which a large mean does not upset. */
export class Spreading {
  private readonly means: Float64Array;
  private readonly squares: Float64Array;
  private count = 0;

  constructor(channels: number) {
    this.means = new Float64Array(channels);
    this.squares = new Float64Array(channels);
  }

  add(values: ArrayLike<number>): void {
    const { means, squares } = this;
    for (let at = 0; at < values.length;) {
      this.count++;
      for (let channel = 0; channel < means.length; channel++, at++) {
        const step = values[at] - means[channel];
        means[channel] += step / this.count;
        squares[channel] += step * (values[at] - means[channel]);
      }
    }
  }

  get spread(): Spread {
    return { mean: [...this.means], std: Array.from(this.squares, (each) => Math.sqrt(each / this.count)) };
  }
}
