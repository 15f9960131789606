/** What a network is trained to do, and how a batch reaches it. This file does not load tfjs. */
import type { Batch, BatchInput } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import type { Form, Spread } from '../data/form.js';
import { MOST_IMAGE_CHANNELS, type Graph, type Model, type Network, type Shape } from '../graph/ir.js';
import { argMax, product } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { toChannelsFirst, toChannelsLast } from './layout.js';
import type { FineTuning } from './settings.js';

/** A model takes (pixel − mean) / std, with pixels in 0..1. Each list has one value, or one for each of its channels. */
export interface Preprocessing {
  mean: number[];
  std: number[];
  /** Its channels are blue, green, red. */
  bgr: boolean;
  /** Images are scaled beyond its size, until that is this share of each side, and cropped to it. */
  crop?: number;
}

export interface Standard {
  inputs?: Spread;
  outputs?: Spread;
}

export interface Task extends FineTuning {
  preprocessing?: Preprocessing;
  /** The model whose outputs are to be imitated. */
  teacher?: Model;
  /** In its place: the model whose outputs the examples carry, and which does not run. */
  original?: Network;
  /** Labels that are only `scored` give an accuracy, and play no part in the loss. */
  labels: 'learned' | 'scored' | 'none';
  /**
   * Where labels are not learned, it imitates the teacher's probabilities. The squared error of logits is mostly that of
   * classes that do not matter, and can fall while the accuracy does.
   */
  imitatesClasses?: boolean;
  /** Whether batch norm learns from each batch, or keeps the statistics that it came with. */
  statistics: 'batch' | 'stored';
  /** That of the data. Its targets play the part of labels. */
  form?: Form;
  /** The network takes and gives (value − mean) / std in place of the user's values. Its export does not. */
  standard?: Standard;
}

/** Of the way from guessing to perfect. Below it, the labels do not mean what the model's outputs do. */
export const LEAST_SKILL = 0.2;

/** The network that the result is compared with, where there is one. */
export function originalOf({ teacher, original }: Task): Network | undefined {
  return teacher?.graph ?? original;
}

export const CLASSIFICATION: Task = { labels: 'learned', statistics: 'batch' };

/** In standard deviations. Taking a mean off the inputs costs the export an op, so a nearer one stays. */
const FAR_MEAN = 3;

/** A channel that never varies only has its mean taken off. */
function standardInputs({ mean, std }: Spread): Spread {
  return {
    mean: mean.map((each, channel) => (Math.abs(each) > FAR_MEAN * std[channel] ? Math.fround(each) : 0)),
    std: std.map((each) => each || 1),
  };
}

function standardOutputs({ mean, std }: Spread): Spread {
  const least = Math.min(...std.filter((each) => each > 0), 1);
  return { mean, std: std.map((each) => each || least) };
}

/** Learning the data's own labels or targets, from fresh weights. */
export function taskOf({ form }: Pick<Dataset, 'form'>): Task {
  if (!form) return CLASSIFICATION;
  // Axis 1 of such an output need not be channels, and a scale for each token would fix their number.
  if (form.output) return { ...CLASSIFICATION, form };
  const { inputs, values } = form;
  const standard = { inputs: inputs && standardInputs(inputs), outputs: values && standardOutputs(values) };
  return { ...CLASSIFICATION, form, standard };
}

/** The channels of a position come together in `values`. */
export function standardised(values: Float32Array, spread: Spread | undefined): Float32Array {
  if (!spread) return values;
  const { mean, std } = spread;
  return values.map((value, at) => (value - mean[at % mean.length]) / std[at % mean.length]);
}

/** An output of the network, laid out as in ONNX, in the units of the targets. */
export function inOwnUnits({ standard }: Task, output: StoredTensor): StoredTensor {
  if (!standard?.outputs) return output;
  const [{ mean, std }, area] = [standard.outputs, product(output.shape.slice(2))];
  const values = output.values.map((value, at) => {
    const channel = Math.floor(at / area) % mean.length;
    return value * std[channel] + mean[channel];
  });
  return { shape: output.shape, values };
}

/** Whether an input is laid out as an image file is: height, width, and then any channels. */
function isRowByRow([, first, ...rest]: Shape): boolean {
  return first > MOST_IMAGE_CHANNELS && (rest.length === 1 || rest.at(-1)! <= MOST_IMAGE_CHANNELS);
}

/**
 * The channels, height and width of the images that feed an input, if any can. A 1-D signal is an image of one
 * row; with over four channels, it is a grey image with a row for each.
 */
export function imageShapeOf(input: Shape): Shape | undefined {
  if (input.length !== 3 && input.length !== 4) return undefined;
  if (isRowByRow(input)) return [input[3] ?? 1, input[1], input[2]];
  if (input[1] > MOST_IMAGE_CHANNELS) return undefined;
  return input.length === 3 ? [input[1], 1, input[2]] : input.slice(1);
}

/** The shape, without the batch, that takes these images in the layout of `input`, where that layout can. */
export function inputShapeLike(input: Shape, image: Shape): Shape {
  const [channels, height, width] = image;
  if (input.length === 4) return isRowByRow(input) ? [height, width, channels] : image;
  if (height === 1) return [channels, width];
  return channels === 1 && height > MOST_IMAGE_CHANNELS ? [height, width] : image;
}

export function endsInSigmoid({ nodes, outputs: [output] }: Graph): boolean {
  return nodes.some(({ op, outputs }) => op === 'Sigmoid' && outputs[0] === output);
}

/** A single score is that of the second of two classes. */
export function countCorrect(graph: Graph, { values }: StoredTensor, labels: Int32Array): number {
  const classes = values.length / labels.length;
  const threshold = endsInSigmoid(graph) ? 0.5 : 0;
  if (classes === 1) return labels.filter((label, row) => Number(values[row] > threshold) === label).length;
  return labels.filter((label, row) => argMax(values.subarray(row * classes, (row + 1) * classes)) === label)
    .length;
}

function preprocessed(
  { values: pixels, shape }: BatchInput,
  { mean, std, bgr }: Preprocessing,
): Float32Array {
  const channels = shape[3];
  const values = new Float32Array(pixels.length);
  for (let channel = 0; channel < channels; channel++) {
    const [shift, gain] = [mean[channel] ?? mean[0], 1 / (std[channel] ?? std[0])];
    const step = bgr && channel < 3 ? 2 - 2 * channel : 0;
    for (let i = channel; i < values.length; i += channels) values[i] = (pixels[i + step] - shift) * gain;
  }
  return values;
}

/** An input of bytes takes pixels as they are stored. */
export function preprocessingAt(
  type: string | undefined,
  { preprocessing }: Task,
): Preprocessing | undefined {
  return type === 'uint8' ? { mean: [0], std: [1 / 255], bgr: preprocessing?.bgr ?? false } : preprocessing;
}

/** What is done to a tensor of a batch on its way to an input, in this order. */
export interface Passage {
  tensor: BatchInput;
  /** At most one of these two. */
  preprocessing?: Preprocessing;
  spread?: Spread;
  shape: Shape;
  /** Whether that shape is one of ONNX, which has yet to take the layout of training. */
  isChannelsFirst: boolean;
}

function tensorFor(name: string, { inputs }: Batch): BatchInput {
  const tensor = inputs.find((each) => (each.name ?? name) === name);
  if (!tensor) throw new Error(`The batch has no tensor for the input ${name}.`);
  return tensor;
}

export function passagesOf(graph: Pick<Graph, 'inputs'>, task: Task, batch: Batch): Passage[] {
  return graph.inputs.map(({ name, shape, type }) => {
    const tensor = tensorFor(name, batch);
    if (tensor.asIs) return { tensor, shape: tensor.shape, isChannelsFirst: true };
    const preprocessing = preprocessingAt(type, task);
    const scaled = { tensor, preprocessing, spread: preprocessing ? undefined : task.standard?.inputs };
    const [count, , width, channels] = tensor.shape;
    if (isRowByRow(shape) && shape[1] !== channels)
      return { ...scaled, shape: shape.with(0, count), isChannelsFirst: true };
    return {
      ...scaled,
      shape: shape.length === 3 ? [count, width, channels] : tensor.shape,
      isChannelsFirst: false,
    };
  });
}

/** A tensor for each of the graph's inputs, in their order and in the layout of training. */
export function inputsOf(graph: Pick<Graph, 'inputs'>, task: Task, batch: Batch): StoredTensor[] {
  return passagesOf(graph, task, batch).map(({ tensor, preprocessing, spread, shape, isChannelsFirst }) => {
    const values = preprocessing ? preprocessed(tensor, preprocessing) : standardised(tensor.values, spread);
    return isChannelsFirst ? toChannelsLast({ shape, values }) : { shape, values };
  });
}

/**
 * The same by name, as the exported model takes them: in the layout of ONNX, and in the user's own units. A runtime
 * converts each to the type of its input.
 */
export function feedsOf(
  graph: Pick<Graph, 'inputs'>,
  task: Task,
  batch: Batch,
): Record<string, StoredTensor> {
  const tensors = inputsOf(graph, { ...task, standard: undefined }, batch);
  return Object.fromEntries(graph.inputs.map(({ name }, index) => [name, toChannelsFirst(tensors[index])]));
}
