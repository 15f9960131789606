/** Brings images to the channels and the size that a model takes. */
import type { Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { InputError } from '../support/errors.js';
import { product, range } from '../support/numbers.js';
import type { Images } from './dataset.js';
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

/** Images that shrink are converted now, and those that grow as they are read, so that the smaller form is kept. */
export function convertedImages(images: Images, shape: Shape, source: string): Images {
  if (sameShape(images.shape, shape)) return images;
  checkConvertible(images.shape[0], shape, source);
  const { count } = images;
  const read: Images['read'] = (index) => {
    const { pixels, label } = images.read(index);
    return { pixels: converted({ shape: images.shape, pixels }, shape), label };
  };
  return product(shape) > product(images.shape)
    ? { count, shape, read }
    : held(shape, range(count).map(read));
}

/** A function of its own, so that its result does not keep the originals in memory. */
function held(shape: Shape, all: ReturnType<Images['read']>[]): Images {
  return { count: all.length, shape, read: (index) => all[index] };
}
