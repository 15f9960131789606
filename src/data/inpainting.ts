/** Makes any images a task of inpainting, with one of three masks. */
import type { Shape } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { sha256Of } from '../support/digest.js';
import { InputError } from '../support/errors.js';
import { Random } from '../support/random.js';
import type { Dataset, Images } from './dataset.js';
import type { MaskName } from './form.js';
import { SPLITS } from './splits.js';
import { spreadOf } from './summary.js';

const HIDDEN_PIXELS = 0.8;

function block(
  [, height, width]: Shape,
  top: number,
  left: number,
  rows: number,
  columns: number,
): Uint8Array {
  const hidden = new Uint8Array(height * width);
  for (let y = top; y < top + rows; y++) hidden.fill(1, y * width + left, y * width + left + columns);
  return hidden;
}

const DRAW: Record<MaskName, (shape: Shape, random: Random) => Uint8Array> = {
  centre(shape) {
    const [, height, width] = shape;
    const side = Math.min(height, width) >> 1;
    return block(shape, (height - side) >> 1, (width - side) >> 1, side, side);
  },
  pixel([, height, width], random) {
    const hidden = new Uint8Array(height * width);
    let wanted = Math.round(HIDDEN_PIXELS * hidden.length);
    for (let at = 0; wanted > 0; at++)
      wanted -= hidden[at] = Number(random.uniform() * (hidden.length - at) < wanted);
    return hidden;
  },
  half(shape, random) {
    const [[, height, width], side] = [shape, random.below(4)];
    const [rows, columns] = side < 2 ? [height >> 1, width] : [height, width >> 1];
    return block(shape, side === 1 ? height - rows : 0, side === 3 ? width - columns : 0, rows, columns);
  },
};

/** An image's own mask ignores `--seed`, so that all runs are judged on the same holes. */
function masked(images: Images, mask: MaskName, split: string): Images {
  const { count, shape } = images;
  const read: Images['read'] = (index) => ({
    pixels: images.read(index).pixels,
    label: 0,
    hidden: (random = new Random('mask', split, index)) => DRAW[mask](shape, random),
  });
  return { count, shape, read };
}

export function forInpainting(data: Dataset, mask: MaskName = 'centre'): Dataset {
  const [channels, ...sides] = data.train.shape;
  if (Math.min(...sides) < 2)
    throw new InputError(
      `Inpainting needs images of 2x2 pixels or more, but these are ${formatShape(sides)}.`,
    );
  const [train, validation, test] = SPLITS.map((split) => masked(data[split], mask, split));
  const { mean, std } = spreadOf(train, channels, ({ pixels }) => pixels);
  const values = { mean: mean.map((each) => each / 255), std: std.map((each) => each / 255) };
  return {
    train,
    validation,
    test,
    classes: 0,
    form: { task: 'inpainting', signal: false, outputs: channels, values, mask },
    digest: sha256Of(`${data.digest} ${mask}`),
    unreadable: data.unreadable,
  };
}
