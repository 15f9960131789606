/** One node of a flow while it is read into the IR. What the IR cannot express throws an error that says why. */
import type { Attributes, Op, Shape } from '../graph/ir.js';
import { floatsOf, type StoredTensor } from '../support/safetensors.js';
import type { Draft } from './draft.js';
import type { Flow } from './flow.js';
import { attributeOf, intOf, intsOf, textOf } from './nodes.js';
import { int64sOf, type Onnx } from './proto.js';

/** Returns the value that stands for each output of the node. */
export type Reader = (source: Source) => string | string[];

/** JSON holds no infinity. */
export const FLOAT_MAX = 3.4028234663852886e38;

export class Source {
  constructor(
    readonly node: Onnx.INodeProto,
    readonly opset: number,
    private readonly flow: Flow,
    readonly draft: Draft,
  ) {}

  get slots(): number[] {
    return this.node.input!.map((_, slot) => slot);
  }

  int(name: string, fallback: number): number {
    return intOf(this.node, name, fallback);
  }

  float(name: string, fallback: number): number {
    return attributeOf(this.node, name)?.f ?? fallback;
  }

  ints(name: string): number[] | undefined {
    return intsOf(this.node, name);
  }

  text(name: string, fallback: string): string {
    return textOf(this.node, name) || fallback;
  }

  /** Refuses a variant of the op that the IR would misread. The first of `supported` is the default. */
  oneOf<const T extends string>(name: string, ...supported: T[]): T {
    const found = this.text(name, supported[0]);
    const match = supported.find((each) => each === found);
    if (match === undefined) throw new Error(`${name} = ${found} is not supported`);
    return match;
  }

  refuse(flag: string): void {
    if (this.int(flag, 0) !== 0) throw new Error(`${flag} = ${this.int(flag, 0)} is not supported`);
  }

  has(slot: number): boolean {
    return Boolean(this.node.input![slot]);
  }

  isConstant(slot: number): boolean {
    return this.flow.values.get(this.node.input![slot])?.content !== undefined;
  }

  /** A computed input, as the draft names it. */
  input(slot = 0): string {
    const value = this.draft.valueOf(this.node.input![slot]);
    if (value === undefined) throw new Error(`its input ${slot + 1} must be computed, not constant`);
    return value;
  }

  /** Of a computed input. */
  shape(slot = 0): Shape {
    return this.draft.shapeOf(this.input(slot));
  }

  /** As the runtime has it, with 1 for the batch. */
  resultShape(slot = 0): Shape {
    return this.flow.values.get(this.node.output![slot])!.shape.with(0, 1);
  }

  /** Counts an axis of the first input from the front. */
  axis(given: number): number {
    return given < 0 ? given + this.shape().length : given;
  }

  /** Like `axis`, for an op that would mix or drop the samples of a batch. */
  innerAxis(given: number): number {
    if (this.axis(given) === 0) throw new Error('it works along the batch');
    return this.axis(given);
  }

  private content(slot: number): Onnx.ITensorProto {
    if (!this.isConstant(slot)) throw new Error(`its input ${slot + 1} must be constant, not computed`);
    return this.flow.values.get(this.node.input![slot])!.content!;
  }

  /** A copy of a constant input. */
  tensor(slot: number): StoredTensor {
    const { rawData, floatData } = this.content(slot);
    const { type, shape } = this.flow.values.get(this.node.input![slot])!;
    if (type !== 'float32') throw new Error(`its input ${slot + 1} is ${type}, not float32`);
    return { shape, values: rawData?.length ? floatsOf(rawData) : Float32Array.from(floatData ?? []) };
  }

  /** Integers that newer opsets pass as an input and older ones as an attribute. */
  list(slot: number, attribute: string): number[] | undefined {
    if (!this.has(slot)) return this.ints(attribute);
    const content = this.content(slot);
    if (this.flow.values.get(this.node.input![slot])!.type === 'int64') return int64sOf(content);
    const { rawData, int32Data } = content;
    return [...(rawData?.length ? new Int32Array(new Uint8Array(rawData).buffer) : (int32Data ?? []))];
  }

  /** Likewise for one float, which is made finite. */
  scalar(slot: number, attribute: string, fallback: number): number {
    const value = this.has(slot) ? this.tensor(slot).values[0] : this.float(attribute, fallback);
    return Math.max(-FLOAT_MAX, Math.min(FLOAT_MAX, value));
  }

  /** Stores a constant input, or a changed form of it, as a weight of this node alone. */
  weight(slot: number, tensor = this.tensor(slot)): string {
    return this.draft.weight(this.node.input![slot], tensor);
  }

  /** Adds a node that computes the output in `slot`, or a step on the way to the first if `slot` is a label. */
  add<O extends Op>(op: O, inputs: string[], attributes: Attributes<O>, slot: number | string = 0): string {
    const outputs = this.node.output!;
    const result = typeof slot === 'number' ? outputs[slot] : `${outputs[0]}/${slot}`;
    return this.draft.add(op, this.node.name || outputs[0], inputs, attributes, result);
  }
}
