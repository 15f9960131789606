/** All that Trimtab knows of an op. Its form in TensorFlow.js is in `train/forms.ts`, since tfjs must not load here. */
import { z } from 'zod';
import { range } from '../../support/numbers.js';
import type { StoredTensor } from '../../support/safetensors.js';
import type { Shape } from './sizes.js';

/** Under ONNX Runtime's names. */
export const elementType = z.enum([
  ...['float32', 'float16', 'float64', 'bool', 'string'],
  ...['int4', 'int8', 'int16', 'int32', 'int64', 'uint4', 'uint8', 'uint16', 'uint32', 'uint64'],
] as const);
export type ElementType = z.infer<typeof elementType>;

/** What a weight is for. It decides initialisation, decay, and the layout used in training. */
export type WeightRole =
  'filter' | 'matrix' | 'table' | 'bias' | 'scale' | 'offset' | 'mean' | 'variance' | 'constant';

export type Trait =
  /** A filter or matrix of [out, in, ...], and perhaps a bias: a batch norm or a constant folds into it. */
  | 'layer'
  /** Its second and third inputs scale and shift each channel of its result. */
  | 'affine'
  /** Takes 0 to 0, and keeps each channel to itself. */
  | 'keepsZero'
  /** Turns logits into probabilities, or into their logarithms. */
  | 'squashes'
  /** Gives the same whether each channel is scaled and shifted before it or after. */
  | 'commutes'
  | 'pool'
  /** Only moves values between axes, or drops some. */
  | 'rearranges'
  /** Its operands broadcast, and each value of the result depends on theirs at its own place alone. */
  | 'broadcasts'
  /** How it is written depends on the opset, so a model that has it keeps that of its file. */
  | 'followsOpset'
  /** Reads the shapes of its inputs, and none of their values. */
  | 'shapeOnly'
  /** Computed by ONNX Runtime, even in training. No gradient passes it. */
  | 'opaque'
  | RuntimeTrait
  | ResultTrait;

/** How runtimes execute an op. Kernel keys follow from these, so giving one to an op changes keys that tables hold. */
type RuntimeTrait =
  /** It is pointwise, and may run as one kernel with the layer or pointwise op before it. */
  | 'fuses'
  /** A product of matrices. */
  | 'product'
  /** Changes a shape and moves no data. */
  | 'view'
  /** A runtime converts a feature map into a layout of its own for it. */
  | 'ownLayout'
  /** Works in that layout, where its inputs already have it and none is broadcast. */
  | 'keepsLayout'
  /** Its time follows the elements that it reads and writes. */
  | 'streams'
  /** Its time, or whether it runs at all, depends on the values of float inputs. */
  | 'valueDependent'
  /** Has an integer kernel that computes new numbers from all its inputs. */
  | 'computesInt8'
  /** Moves or picks numbers of its first input in int8, whose scale its results keep. */
  | 'movesInt8';

/** What can be said of an op's results. */
type ResultTrait =
  /** They hold the numbers of its first input. */
  | 'passes'
  | 'averages'
  /** Runtimes round them differently, even where the model's inputs are integers. */
  | 'rounds'
  /** The least rounding can move them by a whole step. */
  | 'steps'
  /** They follow from a ranking. */
  | 'ranks'
  | 'random'
  /** Their sizes depend on the values of its inputs. */
  | 'ragged'
  /** They are rounded to integers, or computed from such. */
  | 'integer'
  /** That, or it holds its weights in a few bits. */
  | 'quantised';

/** An axis of one of a node's inputs. */
export type Place = readonly [slot: number, axis: number];

/** Where the positions along one axis of a result come from, and so what must be cut together with them. */
export type Link =
  /** Position i comes from position i of each place. With `parts`, it is normalised with the others of its part. */
  | { kind: 'same'; from: Place[]; parts?: number }
  /** New channels, made from all those along `axis` of the first input, within each of `parts` equal parts. */
  | { kind: 'mixes'; axis?: number; parts: number }
  /** Each position along `axis` of the first input gives a run of positions. */
  | { kind: 'spreads'; axis: number }
  /** The positions of the places follow one another. */
  | { kind: 'stacks'; from: Place[] }
  | { kind: 'picks'; axis: number; start: number }
  /**
   * The axes `from` of the first input are read as axes of `sizes`, which are this axis of the result and the next.
   * With `only`, just that one of them is an axis of the result. Those in `fixed` cannot be cut.
   */
  | { kind: 'regroups'; from: number[]; sizes: number[]; only?: number; fixed?: number[] };

export interface AxisRule {
  /** By axis of the result. An axis of an input that no link names stays whole. */
  links: (Link | undefined)[];
  /** Why it does: this completes a sentence that begins with the node. */
  how?: string;
}

/** A value that a cut has left with one number for each position along `axis`, whatever the input. */
export interface Constant {
  axis: number;
  /** Takes those numbers for each computed input, and each weight as it is stored. */
  evaluate: (inputs: Float32Array[]) => Float32Array;
}

export interface Sizes {
  inputs: Shape[];
  output: Shape;
}

export interface ConstantSetting extends Sizes {
  /** That of the inputs which are constant or empty. */
  axis: number;
  isStored(slot: number): boolean;
  /** Whether the model also runs at other sizes than these. */
  hasFreeSizes: boolean;
}

export type Pointwise = (...x: number[]) => number;

/** A size as a file gives it. One that follows from a free dimension has a value that computes it. */
export interface Size {
  size: number;
  computed?: () => string;
}

/** One node of a file, while it is read. A reader throws for a variant that it cannot express, which is then opaque. */
export interface Reading {
  readonly opset: number;
  readonly slots: number[];
  readonly outputCount: number;
  /** For a run that was started when axis 1 alone could be cut, and that must find the graph which it had then. */
  readonly isPositional: boolean;
  int(name: string, fallback: number): number;
  float(name: string, fallback: number): number;
  ints(name: string): number[] | undefined;
  floats(name: string): number[] | undefined;
  /** The first of `supported` is the default. */
  oneOf<const T extends string>(name: string, ...supported: T[]): T;
  /** Throws unless the attribute is absent or 0. */
  refuse(flag: string): void;
  has(slot: number): boolean;
  isConstant(slot: number): boolean;
  isFloat(slot: number): boolean;
  /** A float input, as the graph names it. */
  input(slot?: number): string;
  /** An input of any type of number. */
  numbers(slot: number): string;
  /** An input that broadcasts against the others. */
  operand(slot: number): string;
  shape(slot?: number): Shape;
  resultShape(slot?: number): Shape;
  /** Counts an axis of the first input from the front. */
  axis(given: number): number;
  /** Whether the size of an axis of an input, by default the first, follows from a free dimension. */
  isFree(axis: number, slot?: number): boolean;
  /** Whether an axis of the result has the size of one of the first input, at all sizes of the free dimensions. */
  keeps(resultAxis: number, axis?: number): boolean;
  /** An axis of the first result. `hint` is an entry of an input that may hold its size. */
  resultSize(axis: number, hint?: Place): Size;
  /** A copy of a constant input. */
  tensor(slot: number): StoredTensor;
  /** The same at the rank of the result, with 1 for its batch. */
  operandTensor(slot: number): StoredTensor;
  /** Integers that newer opsets pass as an input and older ones as an attribute. */
  sizes(slot: number, attribute: string): Size[] | undefined;
  /** The same, where they must be constant. */
  list(slot: number, attribute: string): number[] | undefined;
  /** Likewise for one float, which is made finite. */
  scalar(slot: number, attribute: string, fallback: number): number;
  /** Stores a constant input, or a changed form of it. */
  weight(slot: number, tensor?: StoredTensor): string;
  /** Stores values that the node only implies. */
  implied(label: string, tensor: StoredTensor): string;
  /** Folds the constant in `slot` into the layer or norm that computes the other operand, and returns that. */
  folded(op: 'Add' | 'Mul', slot: number): string | undefined;
  /** Goes back from the first input through the nodes that only turn a vector. */
  beforeViews(): { value: string; shape: Shape };
  /** The value that the first input is the flattened form of, if the second only lists its positions in their order. */
  unflattened(): string | undefined;
  /** Adds a node that computes the output in `slot`, or a step on the way to the first if `slot` is a label. */
  add(op: string, inputs: string[], attributes: object, slot?: number | string): string;
}

/** Returns the value that stands for each output of the node. */
export type Reader = (node: Reading) => string | string[];

export interface Term {
  name: string;
  shape: Shape;
}

/** A plain number is an integer. */
export type OnnxAttributes = Record<
  string,
  number | string | readonly number[] | { float: number } | undefined
>;

/** One node, while it is written as nodes of ONNX. The last of those gives its result. */
export interface Writing {
  readonly opset: number;
  /** Without those that only compute sizes. */
  readonly inputs: Term[];
  readonly output: Shape;
  /** An input that is undefined is left out. The shape is by default that of the node's result. */
  op(
    type: string,
    inputs: (Term | undefined)[],
    attributes?: OnnxAttributes,
    shape?: Shape,
    resultType?: ElementType,
  ): Term;
  floats(label: string, shape: Shape, values: number[]): Term;
  scalar(label: string, value: number): Term;
  ints(label: string, values: Shape): Term;
  /** Integers, of which those at the positions `sized` are computed by the node's further inputs, in order. */
  sizes(label: string, values: Shape, sized?: Shape): Term;
  /** The shape of a value, which may have free dimensions; or its first `count` sizes, followed by `rest`. */
  shapeOf(value: Term, count?: number, rest?: Term): Term;
  /** A stored tensor that is computed from weights. Nodes that share the weight `of` share it too. */
  derived(
    of: Term,
    label: string,
    shape: Shape,
    from: (read: (weight: Term) => Float32Array) => Float32Array,
  ): Term;
  /** The nodes of an encoded `GraphProto`, whose inputs and outputs are those of this node. */
  embed(body: string): void;
}

export interface OpRecord<A> {
  /** Their stored form. They carry ONNX's names, where it has them. */
  attributes: z.ZodType<A>;
  /** The fewest and the most inputs, apart from those that compute sizes. */
  arity: [number, number];
  /** The roles of the inputs after the first, if they are weights. Any other input may be a stored constant. */
  weights?: WeightRole[];
  traits?: Trait[];
  /** The first opset that can express it. */
  since?(attributes: A): number;
  /** Throws where the inputs do not fit. */
  shape(inputs: Shape[], attributes: A): Shape;
  axes(sizes: Sizes, attributes: A): AxisRule;
  /** Its attributes once channels are cut. `skipped` positions are left before those that it picks. */
  cut?(attributes: A, now: Sizes & { skipped: number }, before: Sizes): A;
  macs?(sizes: Sizes, attributes: A): number;
  /** Where each value of the result depends on one value of each input alone: that function. */
  pointwise?(attributes: A): Pointwise;
  /** What it makes of constant or empty inputs. Undefined if that would vary along a further axis. */
  constant?(setting: ConstantSetting, attributes: A): Constant | undefined;
  /** By op of ONNX. Each of those has the record's traits, unless it is among `variants`. */
  read?: Record<string, Reader>;
  /** The traits of the ops that it reads, where they have others than it has. */
  variants?: Record<string, Trait[]>;
  /** Those of them that take as long as it does. */
  synonyms?: string[];
  /** By default, it is one node of the same name, inputs and attributes, which are integers. */
  write?(node: Writing, attributes: A): void;
}

/** Infers the type of the attributes from their schema. */
export function op<A>(record: { attributes: z.ZodType<A> } & NoInfer<OpRecord<A>>): OpRecord<A> {
  return record;
}

export const none = z.strictObject({});
export const size = z.int().positive();
export const index = z.int().nonnegative();
/** The positions in a node's list of sizes that follow from free dimensions. Its last inputs compute them. */
export const sized = z.array(index).optional();

/** The sizes, with the attribute and the further inputs for those that are computed. */
export function withSizes(sizes: Size[]): { list: number[]; more: string[]; sized?: number[] } {
  const places = range(sizes.length).filter((at) => sizes[at].computed);
  return {
    list: sizes.map((each) => each.size),
    more: places.map((at) => sizes[at].computed!()),
    ...(places.length > 0 && { sized: places }),
  };
}

export function same(axis: number): Link {
  return { kind: 'same', from: [[0, axis]] };
}

/** Each axis of the first input goes through, but for those in `changed`. */
export function keeping(
  { output }: Sizes,
  changed: Record<number, Link | undefined> = {},
  how?: string,
): AxisRule {
  return { links: output.map((_, axis) => (axis in changed ? changed[axis] : same(axis))), how };
}

/** For an op on maps. The batch goes through, and the channels have `link`. */
export function overMaps(link: Link = same(1)): AxisRule {
  return { links: [same(0), link], how: 'takes them for positions of a map' };
}

/** Each axis comes from all the operands that have it, counted from the end. */
export function broadcasting({ inputs, output }: Sizes): AxisRule {
  const links = output.map((_, axis): Link => {
    const places = inputs.map(({ length }, slot): Place => [slot, axis + length - output.length]);
    return { kind: 'same', from: places.filter(([, own]) => own >= 0) };
  });
  return { links };
}

export function along(
  axis: number,
  { output }: Sizes,
  value: (inputs: Float32Array[], at: number) => number,
): Constant {
  return { axis, evaluate: (inputs) => new Float32Array(output[axis]).map((_, at) => value(inputs, at)) };
}

/** For an op that leaves a constant as it is, if that lies along the channels of a map. */
export function unchanged({ axis }: ConstantSetting): Constant | undefined {
  return axis === 1 ? { axis, evaluate: ([x]) => x } : undefined;
}

export function floatAttributes(attributes: Record<string, number>): OnnxAttributes {
  return Object.fromEntries(Object.entries(attributes).map(([name, float]) => [name, { float }]));
}

export function filled(shape: Shape, value: number): StoredTensor {
  return { shape, values: new Float32Array(shape.reduce((a, b) => a * b, 1)).fill(value) };
}

/** Swaps the first two axes within each of `parts` equal parts of the first: [p·a, b, ...] becomes [p·b, a, ...]. */
export function swapped({ shape, values }: StoredTensor, parts = 1): StoredTensor {
  const [rows, columns] = [shape[0] / parts, shape[1]];
  const run = values.length / (shape[0] * columns);
  const result = new Float32Array(values.length);
  for (let from = 0, row = 0; row < shape[0]; row++) {
    const first = (row - (row % rows)) * columns + (row % rows);
    for (let column = 0; column < columns; column++)
      for (let to = (first + column * rows) * run, i = 0; i < run; i++) result[to++] = values[from++];
  }
  return { shape: [parts * columns, rows, ...shape.slice(2)], values: result };
}

/** A weight as ONNX wants it, with its inputs on the first axis. */
export function swappedWeight(w: Writing, weight: Term, parts = 1): Term {
  const [outputs, inputs, ...taps] = weight.shape;
  const shape = [parts * inputs, outputs / parts, ...taps];
  return w.derived(
    weight,
    'transposed',
    shape,
    (read) => swapped({ ...weight, values: read(weight) }, parts).values,
  );
}

/** `ReduceMean` and its like. Their axes became an input in opset 18, and those of `ReduceSum` in 13. */
export function writeReduction(w: Writing, type: string, x: Term, axes: Shape, keepdims = 1): Term {
  const isReduced = (axis: number): boolean => axes.includes(axis) || axes.includes(axis - x.shape.length);
  const shape = x.shape.flatMap((each, axis) => (isReduced(axis) ? (keepdims ? 1 : []) : each));
  if (w.opset < 18 && type !== 'ReduceSum') return w.op(type, [x], { axes, keepdims }, shape);
  return w.op(type, [x, w.ints('axes', axes)], { keepdims }, shape);
}
