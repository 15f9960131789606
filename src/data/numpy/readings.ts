/** Finds out how the rows of an array are signals or images: which axes are positions, and which is the channels. */
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import type { LoadOptions } from '../dataset.js';
import { MOST_CHANNELS } from '../limits.js';
import type { Arrangement } from '../pixels/pixel-rows.js';
import type { NumpyArray } from './npy.js';

/** Two axes are channels and length where one is this many times the other. */
const SIGNAL_RATIO = 4;

export function isSignal({ shape }: Arrangement): boolean {
  return shape.length === 2;
}

/** Every way to read a row of these sizes. Channels first come before channels last. */
function readingsOf(sizes: Shape): Arrangement[] {
  const plain = { shape: [1, ...sizes], planar: false };
  if (sizes.length === 1) return [plain];
  const withChannels = [
    { shape: sizes, planar: true },
    { shape: [sizes.at(-1)!, ...sizes.slice(0, -1)], planar: false },
  ];
  return sizes.length === 2 ? [plain, ...withChannels] : sizes.length === 3 ? withChannels : [];
}

/** How a row of targets lies on the positions of an input, if it does. It is read like the input where both ways fit. */
export function mapOn(
  { shape: [, ...positions], planar }: Arrangement,
  sizes: Shape,
): Arrangement | undefined {
  const fitting = readingsOf(sizes).filter(({ shape }) => sameShape(shape.slice(1), positions));
  return fitting.find((each) => each.planar === planar) ?? fitting.at(0);
}

/** The readings that the sizes make likely. Where there are several, the array leaves it open. */
function likeliest(readings: Arrangement[], { shape: [, ...sizes], storage }: NumpyArray): Arrangement[] {
  const [least, most] = [Math.min(...sizes), Math.max(...sizes)];
  const isLong =
    least < most && (least <= MOST_CHANNELS || (most >= SIGNAL_RATIO * least && storage !== 'bytes'));
  const signs: ((reading: Arrangement) => boolean)[] =
    sizes.length === 2
      ? [
          (reading) => isLong && isSignal(reading) && reading.shape[0] === least,
          (reading) => !isSignal(reading) && (least === most || storage === 'bytes'),
        ]
      : [
          ({ shape: [channels] }) => channels <= MOST_CHANNELS,
          ({ shape: [, height, width] }) => height === width,
          ({ shape: [channels, ...positions] }) => SIGNAL_RATIO * channels <= Math.min(...positions),
        ];
  return signs.reduce((left, sign) => (left.some(sign) ? left.filter(sign) : left), readings);
}

/** The readings of the inputs that the options allow, or without any, that are likely. A flat row takes any shape. */
export function inputReadings(
  inputs: NumpyArray,
  { signal, modelSignal, shape, takesValues }: LoadOptions,
  fits: (reading: Arrangement) => boolean = () => true,
): Arrangement[] {
  const sizes = inputs.shape.slice(1);
  const ofModel = inputs.storage === 'bytes' && !takesValues ? [shape, modelSignal] : [modelSignal, shape];
  const wanted = (signal ? [signal] : ofModel).filter((each) => each !== undefined);
  const all = readingsOf(sizes);
  if (wanted.length === 0) return likeliest(all, inputs).filter(fits);
  const asked = wanted.flatMap((each) =>
    sizes.length === 1 && product(each) === sizes[0]
      ? { shape: each, planar: true }
      : all.filter((reading) => sameShape(reading.shape, each)),
  );
  return asked.filter(fits).slice(0, 1);
}

function theOne(readings: Arrangement[], { name, shape }: NumpyArray): Arrangement {
  const flags = [...new Set(readings.map((reading) => `--input ${formatShape(reading.shape)}`))];
  if (readings.length === 1) return readings[0];
  throw new InputError(
    `The rows of ${name} are ${formatShape(shape.slice(1))}, which does not show which axis is the channels, if ` +
      `any. Say it by ${flags.join(' or ')}: channels x height x width, or channels x length.`,
  );
}

export function inputReading(inputs: NumpyArray, options: LoadOptions): Arrangement {
  const [rows, wanted] = [
    formatShape(inputs.shape.slice(1)),
    options.signal ?? options.modelSignal ?? options.shape,
  ];
  const readings = inputReadings(inputs, options);
  if (readings.length > 0) return theOne(readings, inputs);
  throw new InputError(
    wanted
      ? `The rows of ${inputs.name} are ${rows}, and cannot feed an input of ${formatShape(wanted)}. ` +
          'Signals, float inputs and dense targets are not resized: save them in that shape.'
      : `The rows of ${inputs.name} are ${rows}, but must have one or two axes of positions, and at most one of channels.`,
  );
}

/** The readings of inputs and targets under which each position has its own target. */
export function denseReadings(inputs: NumpyArray, targets: NumpyArray, options: LoadOptions): Arrangement[] {
  const sizes = targets.shape.slice(1);
  const readings = inputReadings(inputs, options, (reading) => mapOn(reading, sizes) !== undefined);
  if (readings.length === 0) {
    if (inputReadings(inputs, options).length === 0) inputReading(inputs, options);
    throw new InputError(
      `The rows of ${targets.name} are ${formatShape(sizes) || 'single values'}, which is not a target for each ` +
        `position of the ${formatShape(inputs.shape.slice(1))} rows of ${inputs.name}. Give both the same height ` +
        'and width, or the same length; for a regression, save the targets as count x values. --input says how the inputs are laid out.',
    );
  }
  // A map with the very shape of its input is that of an image, unless the shape is a signal's.
  const isTwin = sizes.length === 2 && readings.length === 3;
  const input = isTwin ? readings[0] : theOne(readings, inputs);
  return [input, mapOn(input, sizes)!];
}
