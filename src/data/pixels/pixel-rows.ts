/** Finds out how a row of numbers is an image: its sides, the place of its channels, and the value of white. */
import { basename } from 'node:path';
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product, roundTo } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { MOST_CHANNELS } from '../limits.js';
import { GREY, RGB } from './convert.js';
import { placeOf, type Example, type Part } from './part.js';

export interface Arrangement {
  shape: Shape;
  /** Whether each channel comes whole, as in NCHW. */
  planar: boolean;
}

/** The numbers are sound, but their range or shape is not that of pictures. */
export class NotPixels extends InputError {}

/** Arithmetic on floats leaves values a hair outside their range. */
const SLACK = 0.002;
/** Data whose brightest value is between 1 and this is on some scale of its own. */
const DIMMEST_WHITE = 32;
const SAMPLED_VALUES = 2 ** 20;
/** How much rougher the wrong order of channels must look. */
const CLEAR_RATIO = 1.1;

/** The input's own shape if a flat row fits it, else a grey or colour square. No length is both squares. */
export function flatShape(length: number, input?: Shape): Shape | undefined {
  if (input && product(input) === length) return input;
  return [GREY, RGB]
    .map((channels) => [channels, Math.sqrt(length / channels), Math.sqrt(length / channels)])
    .find(([, side]) => Number.isInteger(side) && side > 1);
}

/** In a picture, a value is most like the one a row below, and the two orders put that at different distances. */
async function looksPlanar(part: Part, [channels, , width]: Shape): Promise<boolean> {
  let [asPlanes, asPixels, seen] = [0, 0, 0];
  for await (const { values } of part.examples()) {
    for (let i = 0; i + channels * width < values.length; i++) {
      asPlanes += Math.abs(values[i] - values[i + width]) || 0;
      asPixels += Math.abs(values[i] - values[i + channels * width]) || 0;
    }
    if ((seen += values.length) >= SAMPLED_VALUES) break;
  }
  if (Math.max(asPlanes, asPixels) > CLEAR_RATIO * Math.min(asPlanes, asPixels)) return asPlanes < asPixels;
  throw new InputError(
    `The flat rows of ${part.name} do not show whether they hold one colour after the other or one pixel after ` +
      'the other. Save the images as a NumPy array of count x height x width x channels.',
  );
}

async function flatArrangement(
  part: Part,
  input: Shape | undefined,
  onProgress: OnProgress,
): Promise<Arrangement> {
  const [length] = part.sizes;
  const shape = flatShape(length, input);
  if (!shape) {
    throw new NotPixels(
      `The rows of ${part.name} have ${length} values, which is no square of grey or RGB pixels. ` +
        'Give their shape, such as --input 1x20x30.',
    );
  }
  const planar = shape[0] > 1 && (await looksPlanar(part, shape));
  const order = planar ? ', one colour after the other' : shape[0] > 1 ? ', one pixel after the other' : '';
  onProgress({ type: 'note', message: `Rows of ${length} values are read as ${formatShape(shape)}${order}` });
  return { shape, planar };
}

export async function arrangementOf(
  part: Part,
  input: Shape | undefined,
  onProgress: OnProgress,
): Promise<Arrangement> {
  const { sizes } = part;
  if (sizes.length === 1) return flatArrangement(part, input, onProgress);
  if (sizes.length === 2) return { shape: [1, ...sizes], planar: false };
  const readings = [
    { shape: [sizes[2], sizes[0], sizes[1]], planar: false },
    { shape: sizes, planar: true },
  ].filter(({ shape }) => sizes.length === 3 && shape[0] <= MOST_CHANNELS);
  const fitting =
    readings.length > 1 ? readings.filter(({ shape }) => input && sameShape(shape, input)) : readings;
  if (fitting.length === 1) return fitting[0];
  throw new NotPixels(
    readings.length > 1
      ? `The images of ${part.name} are ${formatShape(sizes)}, where the channels could be first or last. ` +
          `Say which by --input ${readings.map(({ shape }) => formatShape(shape)).join(' or --input ')}.`
      : `The images of ${part.name} are ${formatShape(sizes)}, but must be height x width, with up to ` +
          `${MOST_CHANNELS} channels first or last.`,
  );
}

function outOfRange(part: Part, example: Example, value: number): InputError {
  const found = `There is a pixel of ${Number.isNaN(value) ? value : roundTo(value, 6)} at ${placeOf(part, example)}`;
  const advice =
    value < 0 ? 'Save the images as they were before they were normalised.' : 'Scale them to that.';
  const message = `${found}, but pixels must lie in 0..1 or 0..255. ${advice}`;
  return Number.isFinite(value) ? new NotPixels(message) : new InputError(message);
}

/** Reads only as far as it must: for bytes, that is as a rule one image. */
async function whiteOf(part: Part, onProgress: OnProgress): Promise<number | undefined> {
  let [most, isWhole] = [0, true];
  for await (const example of part.examples()) {
    const { values } = example;
    for (let i = 0; i < values.length; i++) {
      const value = values[i];
      if (!(value >= -SLACK)) throw outOfRange(part, example, value);
      if (value > most) most = value;
      isWhole &&= Number.isInteger(value);
    }
    if (most >= DIMMEST_WHITE) return 255;
  }
  if (most === 0) return undefined;
  if (most <= 1 + SLACK) return 1;
  if (!isWhole) {
    throw new NotPixels(
      `The pixels of ${part.name} go up to ${roundTo(most, 4)}, which fits neither 0..1 nor 0..255. Scale them to one of these.`,
    );
  }
  const message = `The pixels of ${basename(part.name)} go only up to ${most}. They are read as 0..255, so the images are dark.`;
  onProgress({ type: 'warning', message });
  return 255;
}

/** One scale serves all parts, so that a split which was saved on another does not pass. */
export async function commonWhite(parts: Part[], onProgress: OnProgress): Promise<number> {
  const found = new Map<number, string>();
  for (const part of parts) {
    const white = part.white ?? (await whiteOf(part, onProgress));
    if (white) found.set(white, part.name);
  }
  if (found.size > 1) {
    throw new InputError(
      `The pixels of ${found.get(1)} lie in 0..1, but those of ${found.get(255)} in 0..255. Save both on one scale.`,
    );
  }
  if (!found.has(1)) return 255;
  onProgress({ type: 'note', message: 'No pixel is above 1, so 1 is white' });
  return 1;
}

/** Gives bytes, with the channels of a pixel together. */
export function pixelsOf(
  part: Part,
  example: Example,
  { shape, planar }: Arrangement,
  white: number,
): Uint8Array {
  const { values } = example;
  const planes = planar ? shape[0] : 1;
  if (planes === 1 && white === 255 && values instanceof Uint8Array) return values;
  const pixels = new Uint8Array(values.length);
  const [scale, area] = [255 / white, values.length / planes];
  const [least, most] = [-SLACK * white, (1 + SLACK) * white];
  for (let plane = 0, from = 0; plane < planes; plane++) {
    for (let i = 0, to = plane; i < area; i++, to += planes) {
      const value = values[from++];
      if (!(value >= least && value <= most)) throw outOfRange(part, example, value);
      pixels[to] = Math.min(255, value * scale + 0.5);
    }
  }
  return pixels;
}
