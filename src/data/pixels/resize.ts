/** Bilinear resizing in plain JavaScript, since images are enlarged as a batch is put together, with no waiting. */
import type { Shape } from '../../graph/ir.js';

export interface Picture {
  /** Channels, height, width. */
  shape: Shape;
  /** Row by row, with the channels of a pixel together. */
  pixels: Uint8Array;
}

/** Output `i` is Σₖ weights[i·count + k] · input[first[i] + k]. */
interface Taps {
  count: number;
  first: Int32Array;
  weights: Float32Array;
}

/**
 * A triangle filter for `to` outputs that lie `step` inputs apart, around the middle of `from` inputs. It widens
 * as the image shrinks, so that every input counts and nothing aliases.
 */
function tapsOf(from: number, to: number, step: number): Taps {
  const radius = Math.max(1, step);
  const count = Math.min(from, Math.ceil(2 * radius));
  const first = new Int32Array(to);
  const weights = new Float32Array(to * count);
  for (let i = 0; i < to; i++) {
    const centre = (from - 1) / 2 + (i - (to - 1) / 2) * step;
    first[i] = Math.max(0, Math.min(from - count, Math.floor(centre - radius) + 1));
    let total = 0;
    for (let k = 0; k < count; k++)
      total += weights[i * count + k] = Math.max(0, 1 - Math.abs(first[i] + k - centre) / radius);
    for (let k = 0; k < count; k++) weights[i * count + k] /= total;
  }
  return { count, first, weights };
}

function alongRows({ shape, pixels }: Picture, { count, first, weights }: Taps): Float32Array {
  const [channels, height, width] = shape;
  const result = new Float32Array(height * first.length * channels);
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < first.length; x++) {
      const start = (y * width + first[x]) * channels;
      for (let c = 0; c < channels; c++) {
        let value = 0;
        for (let k = 0; k < count; k++) value += weights[x * count + k] * pixels[start + k * channels + c];
        result[at++] = value;
      }
    }
  }
  return result;
}

function alongColumns(rows: Float32Array, length: number, { count, first, weights }: Taps): Uint8Array {
  const result = new Uint8Array(first.length * length);
  for (let y = 0; y < first.length; y++) {
    const [from, to] = [first[y] * length, y * length];
    // Enlarging always has two taps, and runs for every image of every epoch.
    if (count === 2) {
      const [upper, lower] = [weights[2 * y], weights[2 * y + 1]];
      for (let i = 0; i < length; i++)
        result[to + i] = upper * rows[from + i] + lower * rows[from + length + i] + 0.5;
      continue;
    }
    for (let i = 0; i < length; i++) {
      let value = 0.5;
      for (let k = 0; k < count; k++) value += weights[y * count + k] * rows[from + k * length + i];
      result[to + i] = value;
    }
  }
  return result;
}

/** Scales a picture until it covers `height` x `width`, and crops its centre. */
export function resized(picture: Picture, height: number, width: number): Picture {
  const [channels, ownHeight, ownWidth] = picture.shape;
  if (ownHeight === height && ownWidth === width) return picture;
  const step = Math.min(ownHeight / height, ownWidth / width);
  const rows = alongRows(picture, tapsOf(ownWidth, width, step));
  const pixels = alongColumns(rows, width * channels, tapsOf(ownHeight, height, step));
  return { shape: [channels, height, width], pixels };
}
