/** How data becomes the inputs of a user's own model. */
import { z } from 'zod';
import type { Dataset, Images, LoadOptions } from '../data/dataset.js';
import { cardOf } from '../graph/card.js';
import type { Network, Shape } from '../graph/ir.js';
import { sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import type { Problem } from '../spaces/blocks.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { imageShapeOf, type Preprocessing } from '../train/task.js';
import { INPUTS_KEY } from '../train/units.js';
import { FIXED, flag, real } from './options.js';
import { problemOfData } from './problem.js';

interface Port {
  name: string;
  /** Absent for float32. */
  type?: string;
  shape: Shape;
}

const IMAGE_TYPES = ['float32', 'float16', 'float64', 'uint8'];
const NUMBERS = 'one number, or one for each channel, such as 0.5, 1/255 or 0.485,0.456,0.406';

function parseNumbers(text: string): number[] {
  return text
    .replace(/^\s*[[(]|[\])]\s*$/g, '')
    .trim()
    .split(/\s*[,;]\s*|\s+/)
    .map((part) => {
      const [top, bottom = '1', ...more] = part.split('/');
      return top && more.length === 0 ? Number(top) / Number(bottom) : NaN;
    });
}

/** A config file may give a number or a list, where a flag gives text. */
function numbers(
  expected: string,
  accepts: (value: number) => boolean,
): z.ZodType<string, string | number | number[]> {
  return z.preprocess(
    (value: string | number | number[]) =>
      Array.isArray(value) || typeof value === 'number' ? String(value) : value,
    z.string({ error: expected }).refine((text) => parseNumbers(text).every(accepts), { error: expected }),
  );
}

export const preprocessingOptions = {
  mean: numbers(NUMBERS, Number.isFinite)
    .optional()
    .describe(
      "The model takes (pixel − mean) / std, with pixels in 0..1: 0.5 or 0.485,0.456,0.406 [default: the model's own, or 0]",
    )
    .meta(FIXED),
  std: numbers(`${NUMBERS}, above 0`, (value) => value > 0 && value < Infinity)
    .optional()
    .describe('See --mean; 1/255 for a model that takes 0..255 [default: its own, or 1]')
    .meta(FIXED),
  bgr: flag.optional().describe('The model takes its channels as blue, green, red').meta(FIXED),
  crop: real('a number from 0.25 to 1', (value) => value >= 0.25 && value <= 1)
    .optional()
    .describe(
      "Share of each side of an image that the crop at its centre keeps [default: the model's own, or 1]",
    )
    .meta(FIXED),
};

/** What to ask of images that are to feed an input. Only arrays can have more channels than an image. */
export function shapesFor(input: Shape): Pick<LoadOptions, 'shape' | 'modelSignal'> {
  return {
    shape: imageShapeOf(input) ?? (input.length === 4 ? input.slice(1) : undefined),
    ...(input.length === 3 && { modelSignal: input.slice(1) }),
  };
}

export type Taken = Pick<
  LoadOptions,
  'inputs' | 'output' | 'shape' | 'modelSignal' | 'takesValues' | 'crop' | 'classNames' | 'tokenizer'
>;

/** What to ask of data that is to feed these inputs. Their shapes and that of the `output` start with the batch. */
export function takenByInputs(
  {
    name: model,
    inputs,
    metadata,
  }: { name: string; inputs: readonly Port[]; metadata?: Network['metadata'] },
  output?: Shape,
): Taken {
  const stray = inputs.find(({ shape }) => shape.length === 0 || shape[0] !== inputs[0].shape[0]);
  const text = inputs.find(({ type }) => type === 'string');
  if (stray ?? text ?? inputs.length === 0) {
    const cause = stray
      ? `the first axis of its input ${stray.name} is not the batch`
      : text
        ? `its input ${text.name} takes strings`
        : 'it has no input';
    throw new InputError(
      `Data cannot feed ${model}: ${cause}. Every input must take numbers, with a row for each example.`,
    );
  }
  const [{ shape, type = 'float32' }] = inputs;
  const takesImages = inputs.length === 1 && IMAGE_TYPES.includes(type);
  return {
    inputs: inputs.map(({ name, type = 'float32', shape }) => ({
      name,
      type,
      shape: shape.slice(1),
      image: shape.length === 4 ? imageShapeOf(shape) : undefined,
    })),
    output: output?.slice(1),
    ...(!takesImages && { classNames: cardOf(metadata)?.classNames }),
    ...(takesImages && { ...shapesFor(shape), crop: cardOf(metadata)?.crop }),
    ...(metadata?.[INPUTS_KEY] === 'values' && { takesValues: true }),
  };
}

/** What to ask of data that is to feed a graph. It has a `shape` only where images can. */
export function takenBy(graph: Network): Taken {
  return takenByInputs(graph, inferShapes(graph)(graph.outputs[0]));
}

/** Whether a graph's one output has a value or a score for each target of the data. */
export function givesTargets(graph: Network, { classes, input, dense }: Problem): boolean {
  const gives = inferShapes(graph)(graph.outputs[0]).slice(1);
  return (
    graph.outputs.length === 1 &&
    (dense ? sameShape(gives, input.with(0, classes)) : product(gives) === classes)
  );
}

/** The same for data that was loaded for the graph. */
export function answersData(graph: Network, data: Dataset): boolean {
  const output = data.form?.output;
  if (!output) return givesTargets(graph, problemOfData(data, {}));
  return graph.outputs.length === 1 && sameShape(inferShapes(graph)(graph.outputs[0]).slice(1), output);
}

export function preprocessingOf(
  options: { mean?: string; std?: string; bgr?: boolean },
  [channels]: Shape,
): Preprocessing | undefined {
  const [mean, std] = [options.mean ?? '0', options.std ?? '1'].map(parseNumbers);
  for (const [name, { length }] of Object.entries({ mean, std })) {
    if (length !== 1 && length !== channels)
      throw new InputError(
        `--${name} has ${length} values, but the model's images have ${channels} ${channels === 1 ? 'channel' : 'channels'}.`,
      );
  }
  if (mean.some((value) => Math.abs(value) > 1))
    throw new InputError(
      `--mean is ${options.mean}, but it applies to pixels in 0..1. Divide it and --std by 255, as in --mean ${mean.map((value) => `${value}/255`).join()}.`,
    );
  if (options.bgr && channels < 3)
    throw new InputError('--bgr is for colour images, and the model takes grey ones.');
  return options.mean || options.std || options.bgr ? { mean, std, bgr: options.bgr ?? false } : undefined;
}

/** The same for loaded data. It applies to every input that holds pixels, and to no array that is fed as it is. */
export function preprocessingFor(
  options: Parameters<typeof preprocessingOf>[0],
  { shape, inputs = [{ shape }] }: Pick<Images, 'shape' | 'inputs'>,
): Preprocessing | undefined {
  const images = inputs.filter(({ asIs }) => !asIs);
  if (images.length === 0 && (options.mean || options.std || options.bgr))
    throw new InputError(
      `--mean, --std and --bgr are for pixels, but the arrays for ${inputs.map(({ name }) => name).join(', ')} are fed as they are. Leave these flags out.`,
    );
  return images.map((each) => preprocessingOf(options, each.shape)).at(0);
}

/** The same for a model, whose card has what the flags leave out. Values that are no pixels are not its concern. */
export function preprocessingOfModel(
  options: Parameters<typeof preprocessingOf>[0],
  { train, form, crop }: Pick<Dataset, 'form' | 'crop'> & { train: Pick<Images, 'shape' | 'inputs'> },
  metadata: Network['metadata'],
): Preprocessing | undefined {
  const card = train.inputs || form?.inputs ? undefined : cardOf(metadata);
  const own = (values: number[] | undefined, usual: number): string | undefined =>
    values?.some((value) => value !== usual) ? values.join() : undefined;
  const { mean = own(card?.mean, 0), std = own(card?.std, 1), bgr = card?.bgr } = options;
  const preprocessing = preprocessingFor({ mean, std, bgr }, train);
  return crop ? { mean: [0], std: [1], bgr: false, ...preprocessing, crop } : preprocessing;
}
