/** How an image becomes the model's input, as the manifest tells those who deploy it. */
import { shapeBeforeCrop } from '../data/augment.js';
import { sameShape } from '../graph/ops.js';
import type { Manifest } from '../onnx/manifest.js';
import type { Feed } from '../onnx/types.js';
import { preprocessingAt } from '../train/task.js';
import { perChannel, type Imaging } from './images.js';
import { describeHoles } from './purpose.js';

/** Null for what is no image. */
export function describePreprocessing(
  { shape, kind, task, purpose }: Imaging,
  { shape: input, type }: Feed,
): Manifest['preprocessing'] {
  if (kind !== 'images') return null;
  const [channels, height, width] = shape;
  const { mean, std, bgr } = perChannel(channels, preprocessingAt(type, task));
  const crop = task.preprocessing?.crop;
  const [, coveredHeight, coveredWidth] = shapeBeforeCrop(shape, crop ?? 1);
  const colour = channels === 1 ? 'grey' : channels !== 3 ? 'other' : bgr ? 'bgr' : 'rgb';
  const flat = channels === 1 && height > 1 ? 'NHW' : 'NCW';
  const layout = input.length === 3 ? flat : sameShape(input.slice(1), shape) ? 'NCHW' : 'NHWC';
  const isPlain = mean.every((value) => value === 0) && std.every((value) => value === 1);
  const colouring = {
    grey: 'Make it grey: round(0.299 R + 0.587 G + 0.114 B).',
    rgb: 'Order the channels red, green, blue. A grey image has its value in all three.',
    bgr: 'Order the channels blue, green, red. A grey image has its value in all three.',
    other: `Keep its ${channels} channels in their order${bgr ? ', but swap the first and the third' : ''}.`,
  };
  const scaling = isPlain
    ? ['Divide by 255, to the range 0..1. There is no other normalisation.']
    : [
        'Divide by 255, to the range 0..1.',
        `Subtract the mean (${mean.join(', ')}), and divide by the std (${std.join(', ')}).`,
      ];
  return {
    steps: [
      'Decode the image to 8-bit sRGB, upright by its EXIF orientation, with transparent parts on white.',
      `If it is a JPEG of at least 9, 5 or 3 times ${coveredWidth} x ${coveredHeight} pixels on both sides, reduce it by 8, 4 or 2: each whole block of pixels becomes its mean, and the rest is dropped.`,
      `Scale it, keeping its proportions, until it just covers ${coveredWidth} x ${coveredHeight} pixels (width x height), and crop its centre${crop ? ` to ${width} x ${height}` : ''}. ` +
        "The filter is bilinear, with antialiasing. Resample a window whose edges are not rounded, as Pillow's resize does with its box.",
      'Where a side, shrunk and rounded but not yet enlarged, exceeds the covered size by an odd number of pixels, that window lies half of such a pixel to the right of the centre, or below it.',
      colouring[colour],
      ...(purpose?.mask ? [describeHoles(purpose.mask)] : []),
      ...(type === 'uint8' ? [] : scaling),
      `Lay the values out as ${type} in ${layout} order.`,
    ],
    height,
    width,
    channels,
    resize: {
      fit: 'cover',
      crop: 'centre',
      filter: 'bilinear',
      antialias: true,
      ...(crop && { covers: { height: coveredHeight, width: coveredWidth } }),
    },
    colour,
    layout,
    range: [0, 1],
    mean,
    std,
  };
}
