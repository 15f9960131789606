/** Past these limits data is refused, before it is read wherever its header or its listing shows it. */
import { InputError } from '../support/errors.js';
import { product, roundTo } from '../support/numbers.js';

/** The pixels can lie on disk, but the list of the images is in memory. */
export const MOST_IMAGES = 5_000_000;
export const MOST_CLASSES = 100_000;
export const MOST_CHANNELS = 4;
/** 3x4096x4096 fits; beyond it, a mistake is likelier than an image. */
export const MOST_IMAGE_VALUES = 2 ** 26;
/** Of an image file that keeps its size. One layer of 16 channels at 4096x4096 takes 1 GB for each image. */
export const MOST_OWN_PIXELS = 2 ** 24;

/** No deflate stream unpacks to more than this many times its size. */
const DEFLATE_RATIO = 1032;
const BOMB = { bytes: 1e9, ratio: 500 };

export function formatBytes(bytes: number): string {
  return bytes < 1e9 ? `${roundTo(bytes / 1e6, 3)} MB` : `${roundTo(bytes / 1e9, 3)} GB`;
}

export function checkCount(count: number, source: string, what = 'images'): void {
  if (count <= MOST_IMAGES) return;
  throw new InputError(`${source} has more than the limit of 5 million ${what}. Use a part of the data.`);
}

export function checkImageSize(sizes: readonly number[], source: string): void {
  if (product(sizes) <= MOST_IMAGE_VALUES) return;
  throw new InputError(
    `The images of ${source} are ${sizes.join('x')}, over the limit of 64 million values each. Save them smaller.`,
  );
}

export function checkUnpackedSize(packed: number, unpacked: number, source: string): void {
  const claim = `${source} claims to unpack from ${packed} bytes to ${formatBytes(unpacked)}`;
  if (unpacked > DEFLATE_RATIO * packed)
    throw new InputError(`${claim}, which cannot be: it is cut short or corrupt.`);
  if (unpacked > BOMB.bytes && unpacked > BOMB.ratio * packed) {
    throw new InputError(
      `${claim}. Above ${formatBytes(BOMB.bytes)} the limit is ${BOMB.ratio} times the packed size. ` +
        'If it really is data, save it uncompressed.',
    );
  }
}
