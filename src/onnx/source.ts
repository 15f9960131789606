/** One node of a file while a record reads it. What the record cannot express throws an error that says why. */
import type { Op, Shape } from '../graph/ir.js';
import { sameShape } from '../graph/ops.js';
import { FLOAT_MAX } from '../graph/ops/activations.js';
import type { Place, Reading, Size } from '../graph/ops/record.js';
import { atRank } from '../graph/ops/sizes.js';
import { clamp, product, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import type { Bodies } from './bodies.js';
import type { Draft } from './draft.js';
import { MOST_SETTINGS } from './macs.js';
import { attributeOf, intOf, intsOf, textOf } from './nodes.js';
import { numbersOf, type Onnx } from './proto.js';
import { isFloat, type Survey } from './survey.js';

/** What all the nodes of one file are read with. */
export interface Context {
  survey: Survey;
  draft: Draft;
  bodies: Bodies;
  opset: number;
  isPositional: boolean;
}

const varies = (sizes: number[]): boolean => sizes.some((size) => size !== sizes[0]);

export class Source implements Reading {
  readonly opset: number;
  readonly isPositional: boolean;
  readonly slots: number[];
  readonly outputCount: number;
  private readonly survey: Survey;
  private readonly draft: Draft;
  private readonly bodies: Bodies;
  private readonly names: string[];

  constructor(
    private readonly node: Onnx.INodeProto,
    context: Context,
  ) {
    ({
      survey: this.survey,
      draft: this.draft,
      bodies: this.bodies,
      opset: this.opset,
      isPositional: this.isPositional,
    } = context);
    this.names = node.input!;
    this.slots = range(this.names.length);
    this.outputCount = node.output!.length;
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

  floats(name: string): number[] | undefined {
    return attributeOf(this.node, name)?.floats ?? undefined;
  }

  oneOf<const T extends string>(name: string, ...supported: T[]): T {
    const found = textOf(this.node, name) || supported[0];
    const match = supported.find((each) => each === found);
    if (match === undefined) throw new Error(`it has ${name} = ${found}`);
    return match;
  }

  refuse(flag: string): void {
    if (this.int(flag, 0) !== 0) throw new Error(`it has ${flag} = ${this.int(flag, 0)}`);
  }

  has(slot: number): boolean {
    return Boolean(this.names[slot]);
  }

  isConstant(slot: number): boolean {
    return this.survey.isConstant(this.names[slot]);
  }

  isFloat(slot: number): boolean {
    return isFloat(this.survey.values.get(this.names[slot])?.type);
  }

  input(slot = 0): string {
    if (!this.isFloat(slot)) throw new Error(`its input ${slot + 1} is not of floats`);
    return this.isConstant(slot) ? this.weight(slot, this.oneRow(this.tensor(slot))) : this.numbers(slot);
  }

  numbers(slot: number): string {
    const { type, shape } = this.survey.values.get(this.names[slot]) ?? {};
    if (!type || /string|int4/.test(type) || shape!.includes(0))
      throw new Error(`its input ${slot + 1} holds no numbers`);
    return this.bodies.valueOf(this.names[slot]);
  }

  operand(slot: number): string {
    if (this.isConstant(slot) && this.isFloat(slot)) return this.weight(slot, this.operandTensor(slot));
    return this.unexpanded(slot) ?? this.numbers(slot);
  }

  /** Broadcasting does the work of an `Expand` before it, whose result would keep the axes that it fills whole. */
  private unexpanded(slot: number): string | undefined {
    const { survey, names } = this;
    const writer = survey.writers.get(names[slot]);
    if (this.isPositional || writer?.attributes.type !== 'Expand' || survey.isConstant(writer.inputs[0]))
      return undefined;
    const isExpanded = (name: string): boolean => survey.writers.get(name)?.attributes.type === 'Expand';
    const isWhole = (name: string): boolean =>
      !isExpanded(name) &&
      survey.atSizes.every(
        (values) => String(values.get(name)?.shape) === String(values.get(this.node.output![0])?.shape),
      );
    const [before, after] = [writer.inputs[0], names[slot]].map((name) => survey.shapeOf(name));
    if (before.length !== after.length || !names.some(isWhole)) return undefined;
    return this.draft.reread(this.bodies.valueOf(writer.inputs[0]));
  }

  shape(slot = 0): Shape {
    const value = this.draft.valueOf(this.names[slot]);
    return value === undefined ? this.survey.shapeOf(this.names[slot]) : this.draft.shapeOf(value);
  }

  resultShape(slot = 0): Shape {
    return this.survey.shapeOf(this.node.output![slot]);
  }

  axis(given: number): number {
    return given < 0 ? given + this.shape().length : given;
  }

  isFree(axis: number, slot = 0): boolean {
    return varies(this.survey.sizesOf(this.names[slot], axis));
  }

  keeps(resultAxis: number, axis = resultAxis): boolean {
    return sameShape(
      this.survey.sizesOf(this.node.output![0], resultAxis),
      this.survey.sizesOf(this.names[0], axis),
    );
  }

  /** A size that is one of an input of the model, or of this node, needs none of the file's arithmetic. */
  private sizeFrom(sizes: number[], hint?: Place): string {
    const { survey, bodies } = this;
    const own = this.draft.valueOf(this.names[0]) === undefined ? [] : [this.names[0]];
    for (const name of [...survey.network.inputs.map((input) => input.name), ...own]) {
      const axis = survey.shapeOf(name).findIndex((_, each) => sameShape(survey.sizesOf(name, each), sizes));
      if (axis >= 0) return bodies.dimension(name, axis);
    }
    const name = hint && this.names[hint[0]];
    if (
      name &&
      survey.isSized(name) &&
      sameShape(
        survey.listsOf(name).map((list) => list[hint[1]]),
        sizes,
      )
    )
      return bodies.entry(name, hint[1]);
    throw new Error('nothing computes one of its sizes');
  }

  resultSize(axis: number, hint?: Place): Size {
    const sizes = this.survey.sizesOf(this.node.output![0], axis);
    return {
      size: this.resultShape()[axis],
      ...(varies(sizes) && { computed: () => this.sizeFrom(sizes, hint) }),
    };
  }

  sizes(slot: number, attribute: string): Size[] | undefined {
    const name = this.names[slot];
    if (!name) return this.ints(attribute)?.map((size) => ({ size }));
    if (!this.isConstant(slot) && !this.survey.isSized(name))
      throw new Error(`its input ${slot + 1} depends on the data`);
    const lists = this.survey.listsOf(name);
    return range(lists[0].length).map((at) => {
      const sizes = lists.map((list) => list[at]);
      return { size: sizes[0], ...(varies(sizes) && { computed: () => this.sizeFrom(sizes, [slot, at]) }) };
    });
  }

  list(slot: number, attribute: string): number[] | undefined {
    if (this.has(slot) && !this.isConstant(slot)) throw new Error(`its input ${slot + 1} is not constant`);
    return this.sizes(slot, attribute)?.map(({ size }) => size);
  }

  tensor(slot: number): StoredTensor {
    if (!this.isConstant(slot)) throw new Error(`its input ${slot + 1} is not constant`);
    const { shape, content } = this.survey.values.get(this.names[slot])!;
    const values = numbersOf(content!);
    return { shape, values: values instanceof Float32Array ? values : Float32Array.from(values) };
  }

  /** A file for a fixed batch repeats a constant for each example. */
  private oneRow({ shape, values }: StoredTensor): StoredTensor {
    if (this.survey.rows === 1 || shape[0] !== this.survey.rows) return { shape, values };
    const first = values.slice(0, values.length / shape[0]);
    if (values.some((value, index) => !Object.is(value, first[index % first.length])))
      throw new Error('its constant differs between the examples of a batch');
    return { shape: shape.with(0, 1), values: first };
  }

  operandTensor(slot: number): StoredTensor {
    const { shape, values } = this.tensor(slot);
    return this.oneRow({ shape: atRank(shape, this.resultShape().length), values });
  }

  scalar(slot: number, attribute: string, fallback: number): number {
    const values = this.has(slot) ? this.tensor(slot).values : [this.float(attribute, fallback)];
    if (values.length !== 1) throw new Error(`its input ${slot + 1} is not one number`);
    return clamp(values[0], -FLOAT_MAX, FLOAT_MAX);
  }

  /**
   * Exporters also merge tensors that merely happen to be equal, such as fresh biases. So nodes share their weights
   * only where the first is a real one, and share the others only together with it.
   */
  weight(slot: number, tensor = this.tensor(slot)): string {
    const first = this.slots.find((each) => this.isConstant(each))!;
    const isReal = ({ shape, values }: StoredTensor): boolean =>
      product(shape) > MOST_SETTINGS && values.some((value) => value !== values[0]);
    const isShareable = !this.isPositional && isReal(first === slot ? tensor : this.tensor(first));
    return this.draft.weight(
      this.names[slot],
      tensor,
      isShareable ? `${this.names[first]} ${this.names[slot]}` : undefined,
    );
  }

  implied(label: string, tensor: StoredTensor): string {
    return this.draft.weight(`${this.node.output![0]}/${label}`, tensor);
  }

  folded(op: 'Add' | 'Mul', slot: number): string | undefined {
    const x = this.draft.valueOf(this.names[1 - slot]);
    if (x === undefined || !sameShape(this.draft.shapeOf(x), this.resultShape())) return undefined;
    return this.draft.fold(op, x, this.names[slot], this.operandTensor(slot), !this.isPositional)
      ? x
      : undefined;
  }

  beforeViews(): { value: string; shape: Shape } {
    const { draft } = this;
    const isFixed = this.shape().every((_, axis) => axis === 0 || !this.isFree(axis));
    for (let value = this.input(); ; value = draft.writerOf(value)!.inputs[0]) {
      const [shape, op] = [draft.shapeOf(value), draft.writerOf(value)?.op];
      const isView = op === 'Reshape' || op === 'Flatten' || op === 'Transpose';
      if (!isView || !isFixed || shape.filter((size) => size > 1).length > 1) return { value, shape };
    }
  }

  unflattened(): string | undefined {
    const { survey, names, node } = this;
    const flatten = survey.writers.get(names[0]);
    if (flatten?.attributes.type !== 'Reshape') return undefined;
    const isUndone = survey.atSizes.every((values) => {
      const [before, indices, after] = [flatten.inputs[0], names[1], node.output![0]].map((name) =>
        values.get(name),
      );
      if (!before || !indices?.content || this.shape().length !== 1 || !sameShape(before.shape, after!.shape))
        return false;
      return Array.from(numbersOf(indices.content)).every((index, at) => index === at);
    });
    return isUndone ? this.draft.reread(this.bodies.valueOf(flatten.inputs[0])) : undefined;
  }

  add(op: string, inputs: string[], attributes: object, slot: number | string = 0): string {
    const outputs = this.node.output!;
    const result = typeof slot === 'number' ? outputs[slot] : `${outputs[0]}/${slot}`;
    return this.draft.addNode(op as Op, this.node.name || outputs[0], inputs, attributes, [result])[0];
  }
}
