/** Brings images to the channels and the size that a model takes. */
import type { Shape } from '../../graph/ir.js';
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import type { LoadOptions } from '../dataset.js';
import { resized, type Picture } from './resize.js';

export const GREY = 1;
export const RGB = 3;

/** ITU-R 601 luma, as Pillow and torchvision compute it. */
export function toGrey({ shape, pixels }: Picture): Picture {
  const grey = new Uint8Array(pixels.length / RGB);
  for (let i = 0, at = 0; i < grey.length; i++, at += RGB)
    grey[i] = 0.299 * pixels[at] + 0.587 * pixels[at + 1] + 0.114 * pixels[at + 2] + 0.5;
  return { shape: shape.with(0, GREY), pixels: grey };
}

function toRgb({ shape, pixels }: Picture): Picture {
  const rgb = new Uint8Array(pixels.length * RGB);
  for (let i = 0, at = 0; i < pixels.length; i++, at += RGB) rgb[at] = rgb[at + 1] = rgb[at + 2] = pixels[i];
  return { shape: shape.with(0, RGB), pixels: rgb };
}

/** What images of `own` shape are converted to. */
export function wantedShape(own: Shape, { shape = own, keepsChannels }: LoadOptions): Shape {
  return keepsChannels ? shape.with(0, own[0]) : shape;
}

export function checkConvertible(channels: number, shape: Shape, source: string): void {
  if (channels === shape[0] || [channels, shape[0]].every((count) => count === GREY || count === RGB)) return;
  throw new InputError(
    `The images of ${source} cannot be converted to ${formatShape(shape)}: they have ${channels} ` +
      `channel${channels === 1 ? '' : 's'}, and only 1 (grey) and 3 (RGB) convert into each other.`,
  );
}

/** Resizes where there are the fewest channels. */
export function converted(picture: Picture, [channels, height, width]: Shape): Uint8Array {
  const sized = resized(picture.shape[0] > channels ? toGrey(picture) : picture, height, width);
  return (sized.shape[0] < channels ? toRgb(sized) : sized).pixels;
}

/** A picture that shrinks is converted now, and one that grows as it is read, so that the smaller form is kept. */
export function smallerForm(picture: Picture, shape: Shape): Picture {
  return product(shape) > product(picture.shape) ? picture : { shape, pixels: converted(picture, shape) };
}
