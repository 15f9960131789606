/** Checks that arrays of inputs and targets belong together, and settles how they are read. */
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product, sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Input, LoadOptions, ModelInput } from '../dataset.js';
import type { Form, TaskName } from '../form.js';
import { noLabels, warnUnlabelled, type Classes } from '../labels.js';
import { checkCount, MOST_CHANNELS, MOST_CLASSES } from '../limits.js';
import { checkConvertible, wantedShape } from '../pixels/convert.js';
import type { Arrangement } from '../pixels/pixel-rows.js';
import { NAMING, type Pair } from './arrays.js';
import { mapClasses } from './map-classes.js';
import { someValue, type NumpyArray } from './npy.js';
import { denseReadings, inputReading, inputReadings, isSignal } from './readings.js';

export interface InputPlan extends Pick<Input, 'name'> {
  saved: Arrangement;
  /** What the network takes. Only pixels are converted to it. */
  shape: Shape;
  /** It is held as bytes. Unless it is `asIs`, those are pixels, which become 0..1 as in every other format. */
  isBytes: boolean;
  /** The model's input, where the array is fed to it as it is. */
  asIs?: ModelInput;
}

/** Its classes are those of the positions. */
export interface Plan extends Classes, Pick<Form, 'output' | 'classesLast'> {
  task: Exclude<TaskName, 'inpainting'>;
  inputs: InputPlan[];
  /** Absent for one label an example. */
  target?: Arrangement;
  codes?: Map<number, number>;
}

function checkAlike(first: NumpyArray, other: NumpyArray): void {
  const [rows, others] = [first, other].map(({ shape }) => shape.slice(1));
  if (sameShape(rows, others) || (product(rows) === 1 && product(others) === 1)) return;
  throw new InputError(
    `The rows of ${first.name} are ${formatShape(rows) || 1}, but those of ${other.name} are ${formatShape(others) || 1}. ` +
      'Save all splits in one shape.',
  );
}

/** Leaves out the splits that cannot be scored. */
export function usablePairs(
  pairs: Pair[],
  source: string,
  options: LoadOptions,
  onProgress: OnProgress,
): Pair[] {
  const [first] = pairs;
  if (!first.targets && !options.unlabelled)
    throw noLabels(source, options.inputs ? 'Add an array named labels, or targets.' : NAMING);
  const usable = pairs.filter(({ targets }) => targets || !first.targets);
  for (const pair of pairs) if (!usable.includes(pair)) warnUnlabelled(pair.split, source, onProgress);
  checkCount(sum(usable.map(({ inputs }) => inputs.shape[0])), source);
  for (const { inputs, others } of usable) {
    checkAlike(first.inputs, inputs);
    others.forEach((other, index) => checkAlike(first.others[index], other));
  }
  return usable;
}

export function checkTargets(pairs: Pair[]): NumpyArray[] {
  return pairs.map(({ inputs, targets }) => {
    const { name, kind, shape } = targets!;
    if (kind === 'text') throw new InputError(`${name} holds text, but these targets must be numbers.`);
    if (shape[0] !== inputs.shape[0])
      throw new InputError(
        `${inputs.name} has ${inputs.shape[0]} inputs, but ${name} has ${shape[0]} targets.`,
      );
    checkAlike(pairs[0].targets!, targets!);
    return targets!;
  });
}

function withInput(pairs: Pair[], input: Arrangement): InputPlan {
  const [bytes, other] = [true, false].map((is) =>
    pairs.find(({ inputs }) => (inputs.storage === 'bytes') === is),
  );
  const isImage = !isSignal(input) && input.shape[0] <= MOST_CHANNELS;
  if (isImage && bytes && other) {
    throw new InputError(
      `${bytes.inputs.name} holds bytes, which are pixels, but ${other.inputs.name} does not. Save both in one type.`,
    );
  }
  return { saved: input, shape: input.shape, isBytes: isImage && !other };
}

/** Images with one target each can be converted to another shape, as those of a classification are. */
function wholeInput(pairs: Pair[], options: LoadOptions): InputPlan {
  const [{ inputs }] = pairs;
  const own = inputReadings(inputs, {}, (reading) => !isSignal(reading));
  if (options.shape && own.length === 1 && inputReadings(inputs, options).length === 0) {
    const plan = withInput(pairs, own[0]);
    if (plan.isBytes) {
      const shape = wantedShape(plan.shape, options);
      checkConvertible(plan.shape[0], shape, inputs.name);
      return { ...plan, shape };
    }
  }
  return withInput(pairs, inputReading(inputs, options));
}

export async function planOf(
  pairs: Pair[],
  names: string[] | undefined,
  options: LoadOptions,
  onProgress: OnProgress,
): Promise<Plan> {
  const [{ inputs, targets }] = pairs;
  if (!targets || options.task === 'classification')
    return { task: 'classification', inputs: [wholeInput(pairs, options)], classes: 0 };
  const all = checkTargets(pairs);
  const sizes = targets.shape.slice(1);
  if (options.task === 'regression' && sizes.filter((size) => size > 1).length < 2) {
    if (product(sizes) > MOST_CLASSES)
      throw new InputError(`${targets.name} has more than the limit of ${MOST_CLASSES} values in a row.`);
    const target = { shape: [product(sizes)], planar: false };
    return { task: 'regression', inputs: [wholeInput(pairs, options)], target, classes: 0 };
  }
  const [input, target] = denseReadings(inputs, targets, options);
  const plan = { task: 'dense' as const, inputs: [withInput(pairs, input)], target };
  const stated = options.classes ?? names?.length;
  if (
    options.task === 'dense' &&
    target.shape[0] === 1 &&
    (stated ? stated > 1 : targets.storage !== 'floats')
  ) {
    const classes = await mapClasses(all, stated, onProgress);
    return { ...plan, ...classes, ...(names?.length === classes.classes && { classNames: names }) };
  }
  if (options.task === 'dense' && !(await someValue(targets, (value) => value !== 0 && value !== 1))) {
    const message = `Every target in ${targets.name} is 0 or 1, and they are learned as values. For classes, save one integer for each position.`;
    onProgress({ type: 'warning', message });
  }
  return { ...plan, classes: 0 };
}
