/** The input shape and classes that a space is built for. */
import { inputShapeOf, type Dataset, type LoadOptions } from '../data/dataset.js';
import { isDense, MASKS, TASKS, type MaskName, type TaskName } from '../data/form.js';
import { MOST_CLASSES, MOST_IMAGE_VALUES } from '../data/limits.js';
import { loadDataset } from '../data/load.js';
import { formatShape, sameShape } from '../graph/ops.js';
import type { Problem } from '../spaces/blocks.js';
import { spaceFlag } from '../spaces/load.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { dataPath, FIXED, oneOf, text, whole } from './options.js';

const SHAPE =
  'channels x height x width, such as 3x224x224, or channels x length, of up to 64 million values';

export function parseShape(shape: string): number[] {
  return shape.split(/[x×]/i).map((size) => (/^\s*\d+\s*$/.test(size) ? Number(size) : 0));
}

function isImageShape(shape: number[]): boolean {
  return [2, 3].includes(shape.length) && !shape.includes(0) && product(shape) <= MOST_IMAGE_VALUES;
}

export const problemOptions = {
  data: dataPath
    .optional()
    .describe('Image folder, or IDX, CIFAR, NumPy or CSV data, which gives the input shape and classes'),
  input: text(SHAPE)
    .refine((shape) => isImageShape(parseShape(shape)), { error: SHAPE })
    .optional()
    .describe('Input shape, such as 3x224x224, to which images are converted; or 9x128 for 1-D signals'),
  classes: whole(1, MOST_CLASSES)
    .optional()
    .describe('Number of classes, or of the values that are predicted'),
  task: oneOf(TASKS).optional().describe('What is learned [default: what the data shows]').meta(FIXED),
  mask: oneOf(MASKS).optional().describe('What inpainting hides of each image [default: centre]').meta(FIXED),
};

interface ProblemOptions {
  data?: string;
  input?: string;
  classes?: number;
  task?: TaskName;
  mask?: MaskName;
  augment?: string;
  crop?: number;
}

/** Only pixels move, and a target at each position of an output cannot follow them. */
function checkAugmentation({ train: { inputs }, form }: Dataset, augment = 'none'): void {
  if (!inputs || augment === 'none' || (!form?.output && inputs.some(({ asIs }) => !asIs))) return;
  const cause = form?.output
    ? 'the targets of named inputs would not move with them'
    : 'these arrays are fed as they are';
  throw new InputError(`--augment ${augment} moves pixels, but ${cause}. Leave it out.`);
}

/** Loads `--data` in the shape of `--input`. The shapes in `extra` are a model's own, which `--input` may only repeat. */
export async function dataFor(
  { data, input, classes, task, mask, augment, crop }: ProblemOptions,
  extra: LoadOptions = {},
): Promise<Dataset> {
  if (mask && task && task !== 'inpainting')
    throw new InputError(`--mask is for inpainting, but --task is ${task}. Leave one of them out.`);
  const asked = input ? parseShape(input) : undefined;
  const isSignal = asked?.length === 2;
  const takes = (isSignal && extra.modelSignal) || extra.shape;
  if (asked && extra.inputs && !takes)
    throw new InputError(
      '--input is the shape of an image or a signal, but the model takes arrays. Leave --input out; --shape gives free sizes.',
    );
  if (asked && takes && !sameShape(asked, takes)) {
    throw new InputError(
      `--input is ${input}, but the model takes ${formatShape(takes)}. Leave --input out.`,
    );
  }
  const loaded = await loadDataset(data, {
    classes,
    task: mask ? 'inpainting' : task,
    mask,
    ...extra,
    crop: crop ?? extra.crop,
    ...(isSignal ? { signal: asked, shape: undefined } : { shape: extra.shape ?? asked }),
  });
  checkAugmentation(loaded, augment);
  if (crop && crop < 1 && !loaded.crop)
    throw new InputError(
      '--crop is for image files that are scaled to the size of a model or of --input. Leave it out.',
    );
  return loaded;
}

/** What the loaded data sets; `--input` and `--classes` may only repeat it. */
export function problemOfData(data: Dataset, options: ProblemOptions): Problem {
  const [{ classes, form }, input] = [data, inputShapeOf(data)];
  if (options.input && !sameShape(parseShape(options.input), input)) {
    throw new InputError(
      `--input is ${options.input}, but the data has ${form?.signal ? 'signals' : 'images'} of ${formatShape(input)}.`,
    );
  }
  if (options.classes && options.classes !== (form?.outputs ?? classes)) {
    const has = form?.values ? `targets of ${form.outputs} values` : `${classes} classes`;
    throw new InputError(`--classes is ${options.classes}, but the data has ${has}.`);
  }
  return {
    input,
    classes: form?.outputs ?? classes,
    dense: isDense(form),
    regression: form?.task === 'regression',
  };
}

/** Whatever is left out here comes from the space's own default. Without data, `--classes` counts the outputs. */
export async function problemOf(
  options: ProblemOptions,
  onProgress?: OnProgress,
  usualTask?: TaskName,
): Promise<Partial<Problem>> {
  if (options.data) return problemOfData(await dataFor(options, { onProgress, usualTask }), options);
  const input = options.input ? parseShape(options.input) : undefined;
  const isInpainting = options.task === 'inpainting' || options.mask !== undefined;
  return {
    input,
    classes: options.classes ?? (isInpainting ? input?.[0] : undefined),
    dense: isInpainting || (options.task && options.task === 'dense'),
    regression: options.task === 'regression' || undefined,
  };
}

/** The flags that name a space and its problem without the data, for a command that a message suggests. */
export function problemFlags(space: string, { input, classes, dense }: Problem): string {
  return `${spaceFlag(space)} --input ${formatShape(input)} --classes ${classes}${dense ? ' --task dense' : ''}`;
}
