import type { Shape } from '../graph/ir.js';
import { range } from '../support/numbers.js';
import { Random } from '../support/random.js';

/** Labelled images of one size. */
export interface Images {
  count: number;
  /** Channels, height, width. */
  shape: Shape;
  /** `pixels` are bytes, row by row, with the channels of a pixel together. */
  read(index: number): { pixels: Uint8Array; label: number };
}

export interface Dataset {
  /** Weights learn from this split. */
  train: Images;
  /** Architecture decisions learn from this one. */
  validation: Images;
  /** Read only for the final figure. */
  test: Images;
  classes: number;
  /** Changes when the content does, wherever the files lie. */
  digest: string;
}

const VALIDATION_SHARE = 0.1;
/** Batch norm needs two images in a batch. */
const FEWEST_IN_A_SPLIT = 2;
export const FEWEST_TRAINING_IMAGES = 2 * FEWEST_IN_A_SPLIT;

function subset(images: Images, indices: number[]): Images {
  return { count: indices.length, shape: images.shape, read: (index) => images.read(indices[index]) };
}

/** The split ignores `--seed`, so that runs with different seeds are judged on the same images. */
export function holdOutValidation(images: Images): Pick<Dataset, 'train' | 'validation'> {
  const order = new Random('validation split').shuffled(range(images.count));
  const held = Math.max(FEWEST_IN_A_SPLIT, Math.round(VALIDATION_SHARE * images.count));
  return { train: subset(images, order.slice(held)), validation: subset(images, order.slice(0, held)) };
}
