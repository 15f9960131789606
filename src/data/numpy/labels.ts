/** Reads labels and the names of classes from NumPy arrays. */
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { argMax, product } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Label } from '../labels.js';
import { MOST_CLASSES } from '../limits.js';
import type { NumpyArray, NumpyEntry } from './npy.js';
import type { Numbers } from './npy-types.js';

export function isOneHot(row: Numbers): boolean {
  const index = argMax(row);
  return row[index] === 1 && row.every((value, at) => at === index || value === 0);
}

function hotIndex(row: Numbers, place: string): number {
  if (isOneHot(row)) return argMax(row);
  throw new InputError(
    `The labels at ${place} are not one-hot: each image needs exactly one class. Save one number for each, ` +
      'as .argmax(1) gives. If they are values, pass --task regression.',
  );
}

export async function labelsOf(array: NumpyArray, images: NumpyArray): Promise<Label[]> {
  const [count, ...sizes] = array.shape;
  // MATLAB, and the courses that follow it, keep labels in one row.
  const isRow = count === 1 && product(sizes) === images.shape[0];
  const isHot = !isRow && product(sizes) > 1;
  if ((!isRow && count !== images.shape[0]) || (isHot && (sizes.length > 1 || array.kind === 'text'))) {
    throw new InputError(
      `${images.name} has ${images.shape[0]} images, but ${array.name} has ${formatShape(array.shape)} labels.`,
    );
  }
  const labels: Label[] = [];
  for await (const row of array.rows()) {
    if (isHot) labels.push(hotIndex(row as Numbers, `index ${labels.length} of ${array.name}`));
    else for (const label of row) labels.push(label);
  }
  return labels;
}

/** Names are a nicety, so an array of them that cannot be read only earns a warning. */
export async function classNamesOf(
  entry: NumpyEntry | undefined,
  onProgress: OnProgress,
): Promise<string[] | undefined> {
  try {
    const array = await entry?.open();
    if (array?.kind !== 'text' || product(array.shape) > MOST_CLASSES) return undefined;
    const names: string[] = [];
    for await (const row of array.rows()) for (const name of row as string[]) names.push(name.normalize());
    return names;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    onProgress({ type: 'warning', message: `The classes go without names. ${error.message}` });
    return undefined;
  }
}
