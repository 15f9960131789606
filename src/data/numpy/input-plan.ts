/** Checks arrays against the inputs of a model that they are named for, and settles how they are read. */
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { fromHalf, product, toHalf } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { LoadOptions, ModelInput } from '../dataset.js';
import { MOST_CLASSES } from '../limits.js';
import { checkConvertible } from '../pixels/convert.js';
import type { Pair } from './arrays.js';
import { paddedClasses } from './map-classes.js';
import { someValue, type NumpyArray } from './npy.js';
import type { Numbers } from './npy-types.js';
import { checkTargets, type InputPlan, type Plan } from './pair-plan.js';
import { inputReadings, isSignal } from './readings.js';

/** Batches hold float32, which has every whole number up to this. */
const MOST_EXACT = 2 ** 24;
const MOST_HALF = 65_504;

/** Without the axes of size 1, which change no order. */
export function squeezed(shape: Shape): Shape {
  return shape.filter((size) => size !== 1);
}

export function describeInput({ name, type, shape }: ModelInput): string {
  return `${name} (${type}, ${['N', ...shape].join('x')})`;
}

/** The least and the greatest value, for a type of whole numbers. */
function rangeOf(type: string): [number, number] | undefined {
  if (type === 'bool') return [0, 1];
  const [, unsigned, bits] = /^(u?)int(\d+)$/.exec(type) ?? [];
  if (!bits) return undefined;
  const count = 2 ** Number(bits);
  return unsigned ? [0, count - 1] : [-count / 2, count / 2 - 1];
}

/** Refuses a value that would not reach the model as it was saved. Floats are rounded to the input's type. */
export function asTypeOf({ name, type }: ModelInput, row: Numbers, place: () => string): Numbers {
  const refuse = (isWrong: (value: number) => boolean, takes: string): void => {
    const wrong = row.find(isWrong);
    if (wrong !== undefined)
      throw new InputError(
        `The input ${name} takes ${takes}, but there is a value of ${wrong} at ${place()}.`,
      );
  };
  if (type === 'float16') {
    refuse((value) => Math.abs(value) > MOST_HALF, `float16, which ends at ${MOST_HALF}`);
    return Float32Array.from(row, (value) => fromHalf(toHalf(value)));
  }
  const range = rangeOf(type);
  if (!range) return row;
  const [least, most] = [Math.max(range[0], -MOST_EXACT), Math.min(range[1], MOST_EXACT)];
  refuse(
    (value) => !Number.isInteger(value) || value < least || value > most,
    type === 'bool' ? 'bool: 0 or 1' : `${type}, of which whole numbers from ${least} to ${most} can be fed`,
  );
  return row;
}

async function asPixels(
  { name, image }: ModelInput,
  [first]: NumpyArray[],
  onProgress: OnProgress,
): Promise<InputPlan | undefined> {
  const fitting = inputReadings(first, { shape: image });
  const readings = fitting.length > 0 ? fitting : inputReadings(first, {}, (each) => !isSignal(each));
  if (readings.length !== 1) return undefined;
  checkConvertible(readings[0].shape[0], image!, first.name);
  if (!(await someValue(first, (value) => value > 1))) {
    const message = `${first.name} holds bytes, which are pixels and are divided by 255, but none is above 1. To feed them to ${name} as they are, save them as float32.`;
    onProgress({ type: 'warning', message });
  }
  return { name, saved: readings[0], shape: image!, isBytes: true };
}

/** `arrays` has one for each split. */
async function inputPlanOf(
  input: ModelInput,
  arrays: NumpyArray[],
  onProgress: OnProgress,
): Promise<InputPlan> {
  const { name, type, shape, image } = input;
  const [bytes, other] = [true, false].map((is) =>
    arrays.find(({ storage }) => (storage === 'bytes') === is),
  );
  const mayBePixels = bytes && image && type.startsWith('float');
  if (mayBePixels && other)
    throw new InputError(
      `${bytes.name} holds bytes, which are pixels, but ${other.name} does not. Save both in one type.`,
    );
  const pixels = mayBePixels && (await asPixels(input, arrays, onProgress));
  if (pixels) return pixels;
  const misfit = arrays.find((array) => !sameShape(squeezed(array.shape.slice(1)), squeezed(shape)));
  if (misfit)
    throw new InputError(
      `The model takes ${describeInput(input)} for N examples, but ${misfit.name} is ${formatShape(misfit.shape)}. ` +
        'Arrays are fed as they are: save it in that shape.',
    );
  return { name, saved: { shape: [product(shape)], planar: false }, shape, isBytes: !other, asIs: input };
}

/** Whether an output has a score for each class at each of these positions, with the classes first or last. */
export function classAxisOf(output: Shape | undefined, positions: Shape): 'first' | 'last' | undefined {
  if (!output || output.length < 2) return undefined;
  const has = (sizes: Shape): boolean => sameShape(squeezed(sizes), squeezed(positions));
  // Tokens come before their scores, and the pixels of a map after them.
  const sides = output.length === 2 ? (['last', 'first'] as const) : (['first', 'last'] as const);
  return sides.find((side) => has(side === 'first' ? output.slice(1) : output.slice(0, -1)));
}

/** Targets at each position are laid out as the model's output is, which need not be as any input is. */
async function denseTargets(
  all: NumpyArray[],
  names: string[] | undefined,
  { task, classes, output }: LoadOptions,
): Promise<Omit<Plan, 'inputs'>> {
  const [{ shape, storage }] = all;
  const sizes = shape.slice(1);
  const isOutput = output !== undefined && sameShape(squeezed(output), squeezed(sizes));
  if (isOutput || task === 'regression' || storage === 'floats') {
    const values = isOutput ? output : sizes;
    return { task: 'dense', target: { shape: values, planar: true }, classes: 0, output: values };
  }
  const count = await paddedClasses(all, classes ?? names?.length);
  const axis = classAxisOf(output, sizes);
  return {
    task: 'dense',
    target: { shape: [1, ...sizes], planar: false },
    classes: count,
    ...(names?.length === count && { classNames: names }),
    output: axis ? output!.with(axis === 'last' ? -1 : 0, count) : [count, ...sizes],
    classesLast: axis === 'last',
  };
}

export async function namedPlanOf(
  pairs: Pair[],
  names: string[] | undefined,
  options: LoadOptions,
  onProgress: OnProgress,
): Promise<Plan> {
  const inputs: InputPlan[] = [];
  for (const [index, input] of options.inputs!.entries()) {
    const arrays = pairs.map((pair) => [pair.inputs, ...pair.others][index]);
    inputs.push(await inputPlanOf(input, arrays, onProgress));
  }
  const [{ targets }] = pairs;
  if (!targets || options.task === 'classification') return { task: 'classification', inputs, classes: 0 };
  const [all, sizes] = [checkTargets(pairs), targets.shape.slice(1)];
  if (options.task === 'dense' || squeezed(sizes).length > 1)
    return { inputs, ...(await denseTargets(all, names, options)) };
  if (product(sizes) > MOST_CLASSES)
    throw new InputError(`${targets.name} has more than the limit of ${MOST_CLASSES} values in a row.`);
  return { task: 'regression', inputs, target: { shape: [product(sizes)], planar: false }, classes: 0 };
}
