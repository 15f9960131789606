/** Crops of photos: the random ones of training (Szegedy et al., arXiv 1409.4842), and the one at the centre. */
import type { Shape } from '../graph/ir.js';
import { clamp } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Images, Item } from './dataset.js';
import { resized } from './pixels/resize.js';

/** In shares of the image's sides. */
export interface Crop {
  top: number;
  left: number;
  height: number;
  width: number;
  mirrored: boolean;
}

/** ImageNet's recipes go down to 0.08, which pays only over hundreds of epochs. */
const LEAST_AREA = 0.5;
const MOST_STRETCH = 4 / 3;

/** The area is uniform, and so is the logarithm of the stretch, among those that fit. */
export function randomCrop(random: Random, mayMirror: boolean): Crop {
  const area = LEAST_AREA + (1 - LEAST_AREA) * random.uniform();
  const stretch = Math.min(MOST_STRETCH, 1 / area) ** (2 * random.uniform() - 1);
  const [height, width] = [Math.sqrt(area / stretch), Math.sqrt(area * stretch)];
  const [top, left] = [height, width].map((side) => (1 - side) * random.uniform());
  return { top, left, height, width, mirrored: mayMirror && random.uniform() < 0.5 };
}

/** Output `i` lies between the inputs `below[i]` and `above[i]`, with `share[i]` of the second. */
interface Taps {
  below: Int32Array;
  above: Int32Array;
  share: Float32Array;
}

function tapsOf(from: number, to: number, start: number, extent: number, isNearest: boolean): Taps {
  const taps = { below: new Int32Array(to), above: new Int32Array(to), share: new Float32Array(to) };
  for (let i = 0; i < to; i++) {
    const exact = clamp((start + (extent * (i + 0.5)) / to) * from - 0.5, 0, from - 1);
    const position = isNearest ? Math.round(exact) : exact;
    [taps.below[i], taps.above[i], taps.share[i]] = [Math.floor(position), Math.ceil(position), position % 1];
  }
  return taps;
}

/**
 * Scales a crop of `source` to `height` x `width`, bilinearly, and bytes to 0..1. A map of classes takes the nearest
 * value, since classes cannot be blended.
 */
export function copyCropped(
  source: { pixels: Item['pixels']; shape: Shape },
  into: Float32Array,
  [, height, width]: Shape,
  crop: Crop,
  isNearest = false,
): void {
  const [{ pixels }, [, ownHeight, ownWidth]] = [source, source.shape];
  const channels = pixels.length / (ownHeight * ownWidth);
  const gain = pixels instanceof Float32Array ? 1 : 1 / 255;
  const rows = tapsOf(ownHeight, height, crop.top, crop.height, isNearest);
  const { below, above, share } = crop.mirrored
    ? tapsOf(ownWidth, width, crop.left + crop.width, -crop.width, isNearest)
    : tapsOf(ownWidth, width, crop.left, crop.width, isNearest);
  const line = new Float32Array(ownWidth * channels);
  for (let y = 0, to = 0; y < height; y++) {
    const [upper, lower] = [rows.below[y] * line.length, rows.above[y] * line.length];
    const [ofUpper, ofLower] = [gain * (1 - rows.share[y]), gain * rows.share[y]];
    for (let i = 0; i < line.length; i++) line[i] = ofUpper * pixels[upper + i] + ofLower * pixels[lower + i];
    for (let x = 0; x < width; x++) {
      const left = below[x] * channels;
      const right = above[x] * channels;
      for (let c = 0; c < channels; c++)
        into[to++] = line[left + c] + share[x] * (line[right + c] - line[left + c]);
    }
  }
}

/** The shape that images are scaled to, so that `shape` is the share `crop` of each side. The margins are equal. */
export function shapeBeforeCrop([channels, ...sides]: Shape, crop: number): Shape {
  return [channels, ...sides.map((side) => side + 2 * Math.round((side / crop - side) / 2))];
}

/** The pixels at another height and width, if one is given. */
export function resizedImages(images: Images, size?: number[]): Images {
  if (!size) return images;
  return {
    ...images,
    shape: [images.shape[0], ...size],
    read(index) {
      const item = images.read(index);
      const { pixels } = resized(
        { shape: images.shape, pixels: item.pixels as Uint8Array },
        size[0],
        size[1],
      );
      return { ...item, pixels, uncropped: undefined };
    },
  };
}

/** The middle of each image. Random crops are still taken from all of it. */
export function centreCropped(images: Images, shape: Shape): Images {
  const [[channels, height, width], [, ownHeight, ownWidth]] = [shape, images.shape];
  const [top, left, length] = [(ownHeight - height) / 2, (ownWidth - width) / 2, width * channels];
  return {
    ...images,
    shape,
    read(index) {
      const item = images.read(index);
      const pixels = new Uint8Array(height * length);
      for (let y = 0; y < height; y++) {
        const start = ((top + y) * ownWidth + left) * channels;
        pixels.set(item.pixels.subarray(start, start + length), y * length);
      }
      return { ...item, pixels, uncropped: { pixels: item.pixels, shape: images.shape } };
    },
  };
}
