/** Image files to pixels, by sharp. */
import { createHash } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import type { Sharp as Image } from 'sharp';
import type { Shape } from '../../graph/ir.js';
import { InputError, messageOf } from '../../support/errors.js';
import { causeAt } from '../files/listing.js';
import { formatBytes, MOST_IMAGE_VALUES, MOST_OWN_PIXELS } from '../limits.js';
import { GREY, RGB, toGrey } from '../pixels/convert.js';
import type { Picture } from '../pixels/resize.js';
import {
  DIM_SHARE,
  mayBeDeep,
  rangeOf,
  samplesOf,
  scaleOf,
  Unreadable,
  WHITE_16,
  type Scale,
} from './deep-images.js';

export interface Decoded extends Picture {
  /** Of the file, since decoders differ in the last bit. */
  digest: string;
  /** Of an image whose samples are not bytes. */
  scale?: Scale;
}

/** Gives the picture, or why the file is unreadable. That is reliable only while nothing else is being decoded. */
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

function causeFrom(path: string, error: unknown): string {
  if (error instanceof Unreadable) return error.message;
  if ((error as NodeJS.ErrnoException).code) return causeAt(path, error);
  const [message] = messageOf(error).split('\n');
  if (/^Input (buffer|image) (?!has corrupt header)/.test(message))
    return message.replace(/^Input \w+/, 'it');
  if (message.includes('samples out of range'))
    return 'it has 64-bit pixels, or a damaged header; save it with 8 bits';
  const detail = message.replace(/^(Input \w+ has corrupt header: ?)?(\w+: )?(Unknown error)?/, '');
  return `it is damaged, or stored in a way that cannot be decoded${detail && `: ${detail}`}`;
}

/** Refuses, from their headers alone, images of which most are too large to be learned at their own size. */
export async function checkOwnSize(paths: string[]): Promise<void> {
  const sharp = await loadSharp();
  const headers: { path: string; width: number; height: number }[] = [];
  for (const path of paths) {
    try {
      // A pipe would keep sharp waiting.
      if (!(await stat(path)).isFile()) continue;
      const { width, height } = await sharp(path, { limitInputPixels: false }).metadata();
      headers.push({ path, width, height });
    } catch {
      // Decoding names the cause.
    }
  }
  const large = headers.filter(({ width, height }) => width * height > MOST_OWN_PIXELS);
  if (2 * large.length <= headers.length) return;
  const [{ path, width, height }] = large;
  throw new InputError(
    `The images are too large to keep their size: ${path} is ${height}x${width}, and the limit is 4096x4096 pixels. ` +
      'Give the shape to convert them to, such as --input 3x224x224.',
  );
}

/** Pictures come upright, on white, and no larger than `most` in size or channels. Grey ones have one channel. */
export async function decoderFor(most?: Shape): Promise<Decoder> {
  const sharp = await loadSharp();
  // An image that is shrunk never lies in memory whole, and keeps sharp's own limit of 268 million pixels.
  const limitInputPixels = most ? true : MOST_IMAGE_VALUES;
  // Cameras write harmless faults that count as warnings, which sharp refuses by default.
  const options = { autoOrient: true, failOn: 'error', limitInputPixels } as const;

  async function pictureOf(image: Image): Promise<Picture> {
    image.flatten({ background: 'white' });
    if (most) image.resize(most[2], most[1], { fit: 'cover', kernel: 'linear', withoutEnlargement: true });
    const { data, info } = await image.toColourspace('srgb').raw().toBuffer({ resolveWithObject: true });
    if (info.channels !== RGB) throw new Unreadable(`it has ${info.channels} channels`);
    const picture = { shape: [RGB, info.height, info.width], pixels: data };
    return most?.[0] === GREY || isGrey(picture) ? toGrey(picture) : picture;
  }

  async function decode(bytes: Buffer): Promise<Decoded> {
    const hash = createHash('sha256').update(bytes);
    const open = (): Image => sharp(bytes, options);
    const metadata = mayBeDeep(bytes) ? await open().metadata() : undefined;
    if (!metadata || metadata.depth === 'uchar' || metadata.space.startsWith('lab'))
      return { ...(await pictureOf(open())), digest: hash.digest('base64') };
    if (metadata.depth === 'ushort') {
      const picture = await pictureOf(open());
      const isBright = !metadata.hasAlpha && picture.pixels.some((value) => value > DIM_SHARE * 255);
      const peak = isBright ? WHITE_16 : (await rangeOf(open(), metadata))[1];
      return { ...picture, scale: scaleOf(WHITE_16, peak), digest: hash.digest('base64') };
    }
    const whole = (): Image =>
      sharp(bytes, { ...options, ignoreIcc: true, limitInputPixels: MOST_IMAGE_VALUES });
    const { scale, converted } = await samplesOf(whole, metadata);
    const image = converted ? sharp(converted.bytes, { raw: converted.raw }) : open();
    if (converted) hash.update(`white ${scale?.white}`);
    return { ...(await pictureOf(image)), scale, digest: hash.digest('base64') };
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
      return await decode(bytes);
    } catch (error) {
      return causeFrom(path, error);
    }
  };
}
