/** Tells from NumPy arrays which task they are for, and hands them to its reader. */
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import { ignoreProgress } from '../../support/progress.js';
import type { Dataset, LoadOptions } from '../dataset.js';
import type { TaskName } from '../form.js';
import { readParts } from '../pixels/parts.js';
import { NotPixels } from '../pixels/pixel-rows.js';
import { pairsIn, type Pair } from './arrays.js';
import { isOneHot } from './labels.js';
import { someValue, type NumpyArray } from './npy.js';
import type { Numbers } from './npy-types.js';
import { readPairs } from './pairs.js';
import { numpyJob } from './pixels.js';
import { inputReadings, isSignal, mapOn } from './readings.js';

async function allOneHot(targets: NumpyArray): Promise<boolean> {
  for await (const row of targets.rows()) if (!isOneHot(row as Numbers)) return false;
  return true;
}

/** Whatever could be class labels is: whole numbers are values only where `--task` says so. */
async function taskShownBy({ inputs, targets }: Pair, options: LoadOptions): Promise<TaskName> {
  if (!targets || targets.kind === 'text') return 'classification';
  const sizes = targets.shape.slice(1);
  const isSingle = product(sizes) === 1 || (targets.shape[0] === 1 && product(sizes) === inputs.shape[0]);
  if (!isSingle) {
    if (sizes.length === 1 && (await allOneHot(targets))) return 'classification';
    if (sizes.filter((size) => size > 1).length > 1) return 'dense';
    if (inputReadings(inputs, options).some((reading) => mapOn(reading, sizes))) return 'dense';
  }
  const hasFractions = await someValue(
    targets,
    (value) => Number.isFinite(value) && !Number.isInteger(value),
  );
  return hasFractions ? 'regression' : 'classification';
}

async function couldBeBytes(inputs: NumpyArray): Promise<boolean> {
  return inputs.storage !== 'floats' && !(await someValue(inputs, (value) => value < 0 || value > 255));
}

/** Arrays that can be pixels are read as pixels, unless the options say otherwise. */
async function readClasses(
  source: string,
  files: string[],
  inputs: NumpyArray,
  options: LoadOptions,
): Promise<Dataset> {
  const asValues = (): Promise<Dataset> => readPairs(source, files, { ...options, task: 'classification' });
  const readings = inputReadings(inputs, options);
  const signal = readings.length === 1 && isSignal(readings[0]) ? readings[0].shape : undefined;
  const isStated = options.task === 'classification';
  const keepsValues = isStated && (inputs.shape.length > 2 || options.modelSignal) && readings.length > 0;
  if (options.signal || options.takesValues || (keepsValues && !(await couldBeBytes(inputs))))
    return asValues();
  try {
    const data = await readParts(numpyJob(source, files, options), options);
    if (signal && inputs.storage === 'floats') {
      const flag = options.modelSignal ? '--task classification' : `--input ${formatShape(signal)}`;
      const message = `The rows are read as images of 8 bits, in 0..1. If they are signals, pass ${flag}.`;
      options.onProgress?.({ type: 'note', message });
    }
    return data;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    const isOther = signal !== undefined || (isStated && error instanceof NotPixels);
    if (isOther && !(await couldBeBytes(inputs))) return asValues();
    if (!(error instanceof NotPixels)) throw error;
    const flag = signal ? `--input ${formatShape(signal)}` : '--task classification';
    throw new InputError(`${error.message} If they are no pixels, ${flag} takes the values as they are.`);
  }
}

/** Classes keep the splits what they are in a classification. Labels of any other kind do not matter. */
async function readToInpaint(
  source: string,
  files: string[],
  hasClasses: boolean,
  options: LoadOptions,
): Promise<Dataset> {
  try {
    if (hasClasses) return await readParts(numpyJob(source, files, options), options);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
  }
  return readParts(numpyJob(source, files, options, false), options);
}

export async function readNumpy(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const [first] = (await pairsIn(source, files, options, ignoreProgress)).pairs;
  const isOpen = !options.task || options.task === 'inpainting';
  const task = isOpen ? await taskShownBy(first, options) : options.task;
  if (options.task === 'inpainting') return readToInpaint(source, files, task === 'classification', options);
  if (task === 'classification') return readClasses(source, files, first.inputs, options);
  return readPairs(source, files, { ...options, task });
}
