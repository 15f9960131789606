/** How images become the input of a user's own model. */
import { z } from 'zod';
import type { LoadOptions } from '../data/dataset.js';
import type { Network, Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import type { Problem } from '../spaces/blocks.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { imageShapeOf, type Preprocessing } from '../train/task.js';
import { INPUTS_KEY } from '../train/units.js';
import { flag } from './options.js';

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
      'The model takes (pixel − mean) / std, with pixels in 0..1: 0.5 or 0.485,0.456,0.406 [default: 0]',
    ),
  std: numbers(`${NUMBERS}, above 0`, (value) => value > 0 && value < Infinity)
    .optional()
    .describe('See --mean; 1/255 for a model that takes 0..255 [default: 1]'),
  bgr: flag.default(false).describe('The model takes its channels as blue, green, red'),
};

/** What to ask of data that is to feed an input. Only arrays can have more channels than an image. */
export function shapesFor(
  input: Shape,
  metadata?: Network['metadata'],
): Pick<LoadOptions, 'shape' | 'modelSignal' | 'takesValues'> {
  return {
    shape: imageShapeOf(input) ?? (input.length === 4 ? input.slice(1) : undefined),
    ...(input.length === 3 && { modelSignal: input.slice(1) }),
    ...(metadata?.[INPUTS_KEY] === 'values' && { takesValues: true }),
  };
}

/** Whether a graph's one output has a value or a score for each target of the data. */
export function givesTargets(graph: Network, { classes, input, dense }: Problem): boolean {
  const gives = inferShapes(graph)(graph.outputs[0]).slice(1);
  return (
    graph.outputs.length === 1 &&
    (dense ? sameShape(gives, input.with(0, classes)) : product(gives) === classes)
  );
}

/** The shape of the images that feed a model. */
export function imagesFor(path: string, { inputs }: Network): Shape {
  const shape = inputs.length === 1 ? shapesFor(inputs[0].shape).shape : undefined;
  if (shape) return shape;
  const takes = inputs.map((input) => `${input.name} (${formatShape(input.shape)})`).join(' and ');
  throw new InputError(`${path} takes ${takes}, but training feeds one input with an image or a 1-D signal.`);
}

export function preprocessingOf(
  options: { mean?: string; std?: string; bgr: boolean },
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
  return options.mean || options.std || options.bgr ? { mean, std, bgr: options.bgr } : undefined;
}
