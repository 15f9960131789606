/** The input shape and classes that a space is built for. */
import type { Dataset, LoadOptions } from '../data/dataset.js';
import { MOST_CLASSES, MOST_IMAGE_VALUES } from '../data/limits.js';
import { loadDataset } from '../data/load.js';
import { formatShape, sameShape } from '../graph/ops.js';
import type { Problem } from '../spaces/blocks.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { path, text, whole } from './options.js';

const SHAPE = 'channels x height x width, such as 3x224x224, of up to 64 million values';

function parseShape(shape: string): number[] {
  return shape.split(/[x×]/i).map((size) => (/^\s*\d+\s*$/.test(size) ? Number(size) : 0));
}

function isImageShape(shape: number[]): boolean {
  return shape.length === 3 && !shape.includes(0) && product(shape) <= MOST_IMAGE_VALUES;
}

export const problemOptions = {
  data: path
    .optional()
    .describe('Image folder, or IDX, CIFAR, NumPy or CSV data, which gives the input shape and classes'),
  input: text(SHAPE)
    .refine((shape) => isImageShape(parseShape(shape)), { error: SHAPE })
    .optional()
    .describe('Input shape, such as 3x224x224; the data is converted to it'),
  classes: whole(2, MOST_CLASSES).optional().describe('Number of classes'),
};

interface ProblemOptions {
  data?: string;
  input?: string;
  classes?: number;
}

/** Loads `--data` in the shape of `--input`. `extra.shape` is a model's own, which `--input` may only repeat. */
export async function dataFor(
  { data, input }: Pick<ProblemOptions, 'data' | 'input'>,
  extra: LoadOptions = {},
): Promise<Dataset> {
  const asked = input ? parseShape(input) : undefined;
  if (asked && extra.shape && !sameShape(asked, extra.shape)) {
    throw new InputError(
      `--input is ${input}, but the model takes ${formatShape(extra.shape)}. Leave --input out.`,
    );
  }
  return loadDataset(data, { ...extra, shape: extra.shape ?? asked });
}

/** What the loaded data sets; `--input` and `--classes` may only repeat it. */
export function problemOfData({ train, classes }: Dataset, options: ProblemOptions): Problem {
  if (options.input && !sameShape(parseShape(options.input), train.shape)) {
    throw new InputError(
      `--input is ${options.input}, but the data has images of ${formatShape(train.shape)}.`,
    );
  }
  if (options.classes && options.classes !== classes) {
    throw new InputError(`--classes is ${options.classes}, but the data has ${classes} classes.`);
  }
  return { input: train.shape, classes };
}

/** Whatever is left out here comes from the space's own default. */
export async function problemOf(options: ProblemOptions, onProgress?: OnProgress): Promise<Partial<Problem>> {
  if (options.data) return problemOfData(await dataFor(options, { onProgress }), options);
  return { input: options.input ? parseShape(options.input) : undefined, classes: options.classes };
}
