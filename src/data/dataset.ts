import type { Shape } from '../graph/ir.js';
import { grouped, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import type { Form, MaskName, TaskName } from './form.js';
import type { Text, Tokenizer } from './text/tokenizer.js';

/** What the examples hold for one input of a model. */
export interface Input {
  /** That of the model's input. Data with one image or signal in each example names none. */
  name?: string;
  /** Of one example: channels, height and width; or with `asIs`, the input's own shape. */
  shape: Shape;
  /** It is laid out as the model takes it, and is fed without augmentation or preprocessing. */
  asIs?: boolean;
  /** Of the one input that shows where a row of tokens is padded: the value that it has there. */
  padsWith?: number;
}

/** One example. Images and maps go row by row, with the channels of a position together. */
export interface Item {
  /** The first input. Bytes are pixels, of which 255 is white. Floats are values in the user's own units. */
  pixels: Uint8Array | Float32Array;
  /** The image of which `pixels` is the middle. */
  uncropped?: { pixels: Uint8Array | Float32Array; shape: Shape };
  /** The inputs after the first. */
  others?: (Uint8Array | Float32Array)[];
  label: number;
  /** What the inputs were made from, where they are tokens. */
  text?: Text;
  /** The values of a regression; or beside named inputs, those at each position of the output. */
  target?: Float32Array;
  /** What a teacher answers for the example as it is. */
  taught?: Float32Array;
  /** The values, or the class, at each position. */
  map?: Float32Array;
  /** For inpainting: 1 at each position that is hidden. Without a generator, it is the same at every call. */
  hidden?: (random?: Random) => Uint8Array;
}

/** Examples of one size. Unlabelled ones all have the label 0. */
export interface Images {
  count: number;
  /** That of the first input. */
  shape: Shape;
  /** Absent where an example is one image or signal. */
  inputs?: Input[];
  read(index: number): Item;
}

export interface Dataset {
  /** Weights learn from this split. */
  train: Images;
  /** Architecture decisions learn from this one. */
  validation: Images;
  /** Read only for the final figure. */
  test: Images;
  /** 0 for unlabelled images, and where the targets are values. */
  classes: number;
  /** Absent for images that have one class each, or none. */
  form?: Form;
  /** By label, where the data names its classes. */
  classNames?: string[];
  /** Of image files: the share of each side that was kept, where it is below 1. */
  crop?: number;
  /** That of a model that takes tokens, even where the data holds their ids. */
  tokenizer?: Tokenizer;
  /** Changes when the content does, wherever the files lie. */
  digest: string;
  /** Of image files: the path of each test image. */
  testFiles?: string[];
  /** Of image files: every one that was left out, and why. */
  unreadable?: { path: string; cause: string }[];
}

/** An input of the model that the data is to feed. */
export interface ModelInput {
  name: string;
  /** As ONNX Runtime names it, such as `int64`. */
  type: string;
  /** Without the batch. */
  shape: Shape;
  /** The channels, height and width of the images that it takes, if it has their shape. */
  image?: Shape;
}

export interface LoadOptions {
  /** Arrays that are named for these feed them. Without `shape` and `modelSignal`, no other data can. */
  inputs?: ModelInput[];
  /** With this, texts feed the `inputs` too. */
  tokenizer?: Tokenizer;
  /** The model's own. Texts that are labelled with these names get its numbers. */
  classNames?: string[];
  /** The shape of the model's first output, without the batch. It shows what the targets of `inputs` are. */
  output?: Shape;
  /** Channels, height and width that the images are converted to. By default they keep their own. */
  shape?: Shape;
  /** Only the height and width of `shape` hold. */
  keepsChannels?: boolean;
  /** Image files are scaled beyond `shape`, until that is this share of each side, and cropped to it. */
  crop?: number;
  /** The channels and length of 1-D inputs, where the user says that arrays hold such. */
  signal?: Shape;
  /** The channels and length that a 1-D model takes. It settles only what the arrays leave open. */
  modelSignal?: Shape;
  /** The model is known to take the arrays' own values, even where they could be pixels. */
  takesValues?: boolean;
  /** By default, the arrays show it. */
  task?: TaskName;
  /** `inpainting` is the task of images that have no targets but classes, unless `task` names another. */
  usualTask?: TaskName;
  mask?: MaskName;
  /** Says that a target at each position is one of this many classes. */
  classes?: number;
  /** Whether data without labels will do. */
  unlabelled?: boolean;
  /** That of the data when a run began. The run finds it again, even where the folder is now sorted in another way. */
  digest?: string;
  onProgress?: OnProgress;
}

const HELD_OUT_SHARE = 0.1;
/** Batch norm needs two images in a batch. */
export const FEWEST_IN_A_SPLIT = 2;
export const FEWEST_TRAINING_IMAGES = 2 * FEWEST_IN_A_SPLIT;

/** Channels, height and width; or for signals, channels and length. */
export function inputShapeOf({ train: { shape }, form }: Dataset): Shape {
  return form?.signal ? shape.toSpliced(1, 1) : shape;
}

export function subset(images: Images, indices: readonly number[]): Images {
  return { ...images, count: indices.length, read: (index) => images.read(indices[index]) };
}

export function joined(first: Images, second: Images): Images {
  const read: Images['read'] = (index) =>
    index < first.count ? first.read(index) : second.read(index - first.count);
  return { ...first, count: first.count + second.count, read };
}

/** Keeps each example that it has read, for those that are read often and take long to make. */
export function remembered(images: Images): Images {
  const items = new Map<number, Item>();
  function read(index: number): Item {
    if (!items.has(index)) items.set(index, { ...images.read(index), uncropped: undefined });
    return items.get(index)!;
  }
  return { ...images, read };
}

/** `outputs` has a row for each example. */
export function withTaught(images: Images, { shape: [, width], values }: StoredTensor): Images {
  const rowOf = (index: number): Float32Array => values.subarray(index * width, (index + 1) * width);
  return { ...images, read: (index) => ({ ...images.read(index), taught: rowOf(index) }) };
}

/** The split ignores `--seed`, so that runs with different seeds are judged on the same images. */
export function holdOutValidation(images: Images): Pick<Dataset, 'train' | 'validation'> {
  const order = new Random('validation split').shuffled(range(images.count));
  const held = Math.max(FEWEST_IN_A_SPLIT, Math.round(HELD_OUT_SHARE * images.count));
  return { train: subset(images, order.slice(held)), validation: subset(images, order.slice(0, held)) };
}

/**
 * Takes a tenth of each class out of `items`: at least one, but never its last. Like `holdOutValidation`, it
 * ignores `--seed`.
 */
export function holdOutByClass<T extends { label: number }>(items: T[]): { kept: T[]; held: T[] } {
  const classes = [...grouped(items, ({ label }) => String(label))];
  const least = Math.ceil(FEWEST_IN_A_SPLIT / classes.length);
  const held = new Set(
    classes.flatMap(([label, members]) => {
      const wanted = Math.max(least, Math.round(HELD_OUT_SHARE * members.length));
      return new Random('held out', label).shuffled(members).slice(0, Math.min(wanted, members.length - 1));
    }),
  );
  return { kept: items.filter((item) => !held.has(item)), held: items.filter((item) => held.has(item)) };
}
