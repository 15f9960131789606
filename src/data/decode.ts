/** Image files to pixels, by sharp. */
import { createHash } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import type { Shape } from '../graph/ir.js';
import { InputError, messageOf } from '../support/errors.js';
import { GREY, RGB, toGrey } from './convert.js';
import { formatBytes, MOST_IMAGE_VALUES } from './limits.js';
import { causeAt } from './listing.js';
import type { Picture } from './resize.js';

export interface Decoded extends Picture {
  /** Of the file, since decoders differ in the last bit. */
  digest: string;
}

/** Gives the picture, or why the file is unreadable. */
export type Decoder = (path: string) => Promise<Decoded | string>;

const MOST_FILE_BYTES = 500e6;

type Sharp = typeof import('sharp').default;

/** Loaded only for a folder of images: profiling must work on devices that sharp has no binary for. */
async function loadSharp(): Promise<Sharp> {
  try {
    return (await import('sharp')).default;
  } catch (error) {
    throw new InputError(`Images need the package sharp, which does not load here: ${messageOf(error)}`);
  }
}

function isGrey({ pixels }: Picture): boolean {
  for (let at = 0; at < pixels.length; at += RGB)
    if (pixels[at] !== pixels[at + 1] || pixels[at] !== pixels[at + 2]) return false;
  return true;
}

/** Pictures come upright, on white, and no larger than `most` in size or channels. Grey ones have one channel. */
export async function decoderFor(most?: Shape): Promise<Decoder> {
  const sharp = await loadSharp();
  // An image that is shrunk never lies in memory whole, and keeps sharp's own limit of 268 million pixels.
  const limitInputPixels = most ? true : MOST_IMAGE_VALUES;
  async function decode(bytes: Buffer): Promise<Picture> {
    // Cameras write harmless faults that count as warnings, which sharp refuses by default.
    const image = sharp(bytes, { autoOrient: true, failOn: 'error', limitInputPixels }).flatten({
      background: 'white',
    });
    if (most) image.resize(most[2], most[1], { fit: 'cover', kernel: 'linear', withoutEnlargement: true });
    const { data, info } = await image.toColourspace('srgb').raw().toBuffer({ resolveWithObject: true });
    if (info.channels !== RGB) throw new Error(`it has ${info.channels} channels`);
    const picture = { shape: [RGB, info.height, info.width], pixels: data };
    return most?.[0] === GREY || isGrey(picture) ? toGrey(picture) : picture;
  }
  return async (path) => {
    try {
      const stats = await stat(path);
      if (!stats.isFile()) return 'it is not a regular file';
      if (stats.size === 0) return 'it is empty';
      if (stats.size > MOST_FILE_BYTES) return `it is over the limit of ${formatBytes(MOST_FILE_BYTES)}`;
      const bytes = await readFile(path);
      if (bytes.subarray(0, 64).includes('version https://git-lfs'))
        return 'it is a Git LFS pointer; run "git lfs pull"';
      return { ...(await decode(bytes)), digest: createHash('sha256').update(bytes).digest('base64') };
    } catch (error) {
      return causeAt(path, error)
        .split('\n')[0]
        .replace(/^Input (buffer|image)/, 'it');
    }
  };
}
