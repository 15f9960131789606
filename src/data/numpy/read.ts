/** Tells from NumPy arrays which task they are for, and hands them to its reader. */
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import { ignoreProgress } from '../../support/progress.js';
import type { Dataset, LoadOptions } from '../dataset.js';
import type { TaskName } from '../form.js';
import { readParts } from '../pixels/parts.js';
import { NotPixels } from '../pixels/pixel-rows.js';
import { arraysNamedFor, pairsIn, type Pair } from './arrays.js';
import { classAxisOf, squeezed } from './input-plan.js';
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
  if (!isSingle && options.inputs) {
    const { output = [] } = options;
    if (squeezed(sizes).length > 1 || (targets.storage !== 'floats' && classAxisOf(output, sizes)))
      return 'dense';
    if (await allOneHot(targets)) return 'classification';
  } else if (!isSingle) {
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

async function readImagesOrSignals(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const [first] = (await pairsIn(source, files, options, ignoreProgress)).pairs;
  const isOpen = !options.task || options.task === 'inpainting';
  const task = isOpen ? await taskShownBy(first, options) : options.task;
  if (options.task === 'inpainting') return readToInpaint(source, files, task === 'classification', options);
  if (task === 'classification') return readClasses(source, files, first.inputs, options);
  return readPairs(source, files, { ...options, task });
}

async function readNamed(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const [first] = (await pairsIn(source, files, options, ignoreProgress)).pairs;
  return readPairs(source, files, { ...options, task: options.task ?? (await taskShownBy(first, options)) });
}

function notePixels({ name, storage }: NumpyArray, { form }: Dataset, { onProgress }: LoadOptions): void {
  if (storage === 'bytes' || form?.inputs) return;
  const message = `${name} is read as pixels, which reach the model in 0..1. If it takes them in 0..255, pass --std 1/255.`;
  onProgress?.({ type: 'note', message });
}

/**
 * A model with one float32 image or signal as its input takes whatever arrays can be such, under any name. Only where
 * they cannot is the array that is named for the input fed as it is.
 */
export async function readNumpy(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const { inputs, output, ...unnamed } = options;
  if (!inputs || options.task === 'inpainting' || options.signal)
    return readImagesOrSignals(source, files, unnamed);
  if (!options.shape && !options.modelSignal) return readNamed(source, files, options);
  const [entry] = await arraysNamedFor(files, [inputs[0].name]);
  if (!entry) return readImagesOrSignals(source, files, unnamed);
  if (inputs[0].type === 'float32') {
    try {
      const data = await readImagesOrSignals(source, files, unnamed);
      notePixels(await entry.open(), data, options);
      return data;
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
    }
  }
  return readNamed(source, files, { ...unnamed, inputs, output });
}
