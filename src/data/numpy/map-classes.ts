/** Finds the classes in targets that have one whole number at each position. */
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { describeClasses, SPARSE, type Classes } from '../labels.js';
import { MOST_CLASSES } from '../limits.js';
import type { NumpyArray } from './npy.js';
import type { Numbers } from './npy-types.js';

/** More different numbers could as well be pixels or counts. */
const MOST_UNSTATED = 64;
const AS_VALUES = 'If they are values, pass --task regression';

async function numbersIn(array: NumpyArray, most: number, tooMany: string): Promise<number[]> {
  const found = new Set<number>();
  let index = 0;
  for await (const row of array.rows()) {
    for (const value of new Set(row as Numbers)) {
      if (!Number.isInteger(value) || value < 0) {
        throw new InputError(
          `The target ${value} at index ${index} of ${array.name} is no class: classes are whole numbers from 0, ` +
            `and every position needs one. ${AS_VALUES}.`,
        );
      }
      found.add(value);
    }
    if (found.size > most)
      throw new InputError(`${array.name} has over ${most} different numbers${tooMany}.`);
    index++;
  }
  return [...found].sort((a, b) => a - b);
}

/** `arrays` start with the training split. `codes` gives the class of each number, where that is not the number itself. */
export async function mapClasses(
  arrays: NumpyArray[],
  stated: number | undefined,
  onProgress: OnProgress,
): Promise<Classes & { codes?: Map<number, number> }> {
  const tooMany = stated
    ? `, but there are ${stated} classes`
    : `. ${AS_VALUES}; if they are classes, say how many with --classes`;
  const found: number[][] = [];
  for (const array of arrays) found.push(await numbersIn(array, stated ?? MOST_UNSTATED, tooMany));
  const [trained] = found;
  if (trained.length < 2)
    throw new InputError(`Every target in ${arrays[0].name} is ${trained[0]}; there is nothing to learn.`);
  const span = trained.at(-1)! + 1;
  // Such as the 0 and 255 of a mask that was saved as a picture.
  const areCodes = stated
    ? span > stated && trained.length === stated
    : span > MOST_CLASSES || (span > SPARSE.classes && trained.length < SPARSE.share * span);
  const classes = areCodes ? trained.length : (stated ?? span);
  found.forEach((numbers, index) => {
    const stranger = numbers.find((each) => (areCodes ? !trained.includes(each) : each >= classes));
    if (stranger !== undefined)
      throw new InputError(
        `${arrays[index].name} has the target ${stranger}, which is none of the ${classes} classes.`,
      );
  });
  if (!areCodes) return { classes };
  const classNames = trained.map(String);
  const message = `The targets lie far apart, so they are numbered from 0 in their order, as ${describeClasses(classNames)}`;
  onProgress({ type: 'note', message });
  return { classes, classNames, codes: new Map(trained.map((code, label) => [code, label])) };
}

/** The number of classes in targets where a negative number, such as PyTorch's −100, marks a position without one. */
export async function paddedClasses(arrays: NumpyArray[], stated: number | undefined): Promise<number> {
  const [limit, found] = [stated ?? MOST_CLASSES, new Set<number>()];
  for (const array of arrays) {
    for await (const row of array.rows()) {
      for (const value of row as Numbers) {
        if (value >= limit)
          throw new InputError(
            `${array.name} has the target ${value}, which is none of the ${limit} classes. ${AS_VALUES}.`,
          );
        if (value >= 0) found.add(value);
      }
    }
  }
  if (found.size < 2)
    throw new InputError(`${arrays[0].name} has fewer than two classes; there is nothing to learn.`);
  return stated ?? 1 + [...found].reduce((most, label) => Math.max(most, label));
}
