/** Images whose samples are not bytes, and which therefore do not say what value is white. */
import type { Metadata, Sharp } from 'sharp';
import { roundTo } from '../../support/numbers.js';
import { formatOf } from '../files/file-kinds.js';
import { MOST_CHANNELS } from '../limits.js';

export interface Scale {
  white: number;
  /** The highest value, where it is so low that the image is dark. */
  dimPeak?: number;
}

export interface Samples {
  /** Absent for a black image, which fits any. */
  scale?: Scale;
  /** Where sharp's own conversion would be wrong. */
  converted?: { bytes: Uint8Array; raw: { width: number; height: number; channels: 1 | 2 | 3 | 4 } };
}

/** A cause that is known, and needs no rewording. */
export class Unreadable extends Error {}

export const WHITE_16 = 65535;
/** 14 bits in 16 reach this share of white. */
export const DIM_SHARE = 0.25;
const SLACK = 0.01;
const PNG_DEPTH_AT = 24;

/** Spares most files a look at their header by sharp. */
export function mayBeDeep(bytes: Buffer): boolean {
  const format = formatOf(bytes);
  return format === 'tiff' || (format === 'png' && bytes[PNG_DEPTH_AT] === 16);
}

export function scaleOf(white: number, peak: number): Scale | undefined {
  return peak > 0 ? { white, dimPeak: peak < DIM_SHARE * white ? peak : undefined } : undefined;
}

/** Of the colours of an image of integers. */
export async function rangeOf(image: Sharp, { hasAlpha }: Metadata): Promise<[number, number]> {
  const channels = (await image.stats()).channels.slice(0, hasAlpha ? -1 : undefined);
  return [Math.min(...channels.map(({ min }) => min)), Math.max(...channels.map(({ max }) => max))];
}

function outOfRange({ depth }: Metadata, least: number, most: number): Unreadable {
  const [kind, fit] =
    depth === 'float' ? ['floats', '0..1 or 0..255'] : ['signed or 32-bit integers', '0..255'];
  const found = Number.isNaN(most) ? 'include NaN' : `run from ${roundTo(least, 4)} to ${roundTo(most, 4)}`;
  return new Unreadable(`its pixels are ${kind} that ${found}; scale them to ${fit}`);
}

/** Of floats, signed integers and 32-bit integers, which sharp clips or takes for linear light. */
export async function samplesOf(open: () => Sharp, metadata: Metadata): Promise<Samples> {
  const { depth, space, hasAlpha, hasProfile } = metadata;
  if (metadata.channels > MOST_CHANNELS) throw new Unreadable(`it has ${metadata.channels} channels`);
  if (space === 'grey16') {
    // Its negative values would be clipped on the way to the raw ones.
    const [least, most] = await rangeOf(open(), metadata);
    if (least < 0) throw outOfRange(metadata, least, most);
    if (most > 255) return { scale: scaleOf(WHITE_16, most) };
  }
  const { data, info } = await open()
    .pipelineColourspace(space)
    .toColourspace(space)
    .raw({ depth: 'float' })
    .toBuffer({ resolveWithObject: true });
  const values = new Float32Array(data.buffer, data.byteOffset, data.length / Float32Array.BYTES_PER_ELEMENT);
  let [least, most] = [Infinity, -Infinity];
  for (let at = 0; at < values.length; at++) {
    least = Math.min(least, values[at]);
    most = Math.max(most, values[at]);
  }
  const white = depth === 'float' && most <= 1 + SLACK ? 1 : 255;
  if (!(least >= -SLACK * most && most <= (1 + SLACK) * white)) throw outOfRange(metadata, least, most);
  const scale = scaleOf(white, most);
  const isBytes = white === 255 && (space === 'b-w' || space === 'srgb');
  // A colour profile says what the floats mean.
  const isManaged = white === 1 && space === 'scrgb' && hasProfile;
  if (!hasAlpha && (isBytes || isManaged || !scale)) return { scale };
  const bytes = new Uint8ClampedArray(values.length);
  for (let at = 0; at < values.length; at++) bytes[at] = (values[at] * 255) / white;
  const { width, height, channels } = info;
  return { scale, converted: { bytes: new Uint8Array(bytes.buffer), raw: { width, height, channels } } };
}

/** One dark image means nothing, so only all of them together show a wrong scale. */
export class ScaleTally {
  private readonly groups = new Map<number, { first: string; count: number; dim: string[]; peak: number }>();

  add(path: string, { white, dimPeak }: Scale): void {
    const group = this.groups.get(white) ?? { first: path, count: 0, dim: [], peak: 0 };
    this.groups.set(white, group);
    group.count++;
    if (dimPeak === undefined) return;
    group.dim.push(path);
    group.peak = Math.max(group.peak, dimPeak);
  }

  warnings(): string[] {
    const warnings = [...this.groups].flatMap(([white, { count, dim, peak }]) => {
      if (2 * dim.length <= count) return [];
      const bits = Math.ceil(Math.log2(peak + 1));
      const [kind, cause] =
        white === WHITE_16 ? ['16-bit', `, as ${bits}-bit data does`] : ['float or integer', ''];
      return (
        `${dim.length} of the ${count} ${kind} images, such as ${dim[0]}, go only up to ${roundTo(peak, 4)}${cause}. ` +
        `They are read as 0..${white}, so they are dark and lose detail. Scale them to that range, or save them with 8 bits.`
      );
    });
    const [unit, bytes] = [this.groups.get(1), this.groups.get(255)];
    if (unit && bytes) {
      warnings.push(
        `${unit.count} images, such as ${unit.first}, are read as 0..1, but ${bytes.count}, such as ${bytes.first}, ` +
          'as 0..255. Save all on one scale.',
      );
    }
    return warnings;
  }
}
