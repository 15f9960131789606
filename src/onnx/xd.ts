/** An XD-operation in standard ops: a real matrix for each axis, a mix of channels at each frequency, and back. */
import type { OpNode, Shape, Weights } from '../graph/ir.js';
import { eachSpectrum, realMatrices } from '../graph/xd-matrices.js';
import { xdPlan, xdSlot, type XdPart, type XdPlan } from '../graph/xd.js';
import { product } from '../support/numbers.js';
import { makeNode, type NodeAttributes } from './nodes.js';
import { int64Tensor } from './proto.js';
import { transposedMatrix, type Steps } from './steps.js';

/** A shape has 0 in the place of the batch. */
type Value = Steps['inner'][number];

class Writer {
  readonly steps: Steps = { nodes: [], constants: [], derived: [], inner: [] };

  constructor(
    private readonly source: OpNode<'XD'>,
    private readonly plan: XdPlan,
  ) {}

  private fresh(label: string): string {
    const { nodes } = this.steps;
    return `${this.source.outputs[0]}.xd${nodes.length}.${label}`;
  }

  private part(weights: Weights, part: XdPart): Float32Array {
    return weights.get(this.source.inputs[xdSlot(part)])!;
  }

  op(op: string, inputs: Value[], shape: Shape, attributes?: NodeAttributes): Value {
    const result = { name: this.fresh(op), shape };
    this.steps.nodes.push(
      makeNode(
        op,
        inputs.map(({ name }) => name),
        [result.name],
        attributes,
      ),
    );
    this.steps.inner.push(result);
    return result;
  }

  stored(label: string, shape: Shape, from: (weights: Weights) => Float32Array): Value {
    const value = { name: this.fresh(label), shape, from };
    this.steps.derived.push(value);
    return value;
  }

  private integers(label: string, values: Shape): Value {
    const name = this.fresh(label);
    this.steps.constants.push({ ...int64Tensor([...values]), name });
    return { name, shape: [values.length] };
  }

  /** The batch keeps its place, where ONNX copies a size for 0. */
  reshape(x: Value, shape: Shape): Value {
    return this.op('Reshape', [x, this.integers('shape', shape)], shape);
  }

  /** M along an axis, or K, which is the transpose of what is stored. */
  transform(x: Value, matrix: 'K' | 'M', axis: number): Value {
    const axes = this.plan[matrix];
    const isLast = axis === axes.length - 1;
    const shape = [(isLast ? 1 : 2) * axes[axis].columns.length, 2 * axes[axis].size];
    const isTransposed = isLast === (matrix === 'K');
    const factor = this.stored(matrix, isTransposed ? shape.toReversed() : shape, (weights) => {
      const values = realMatrices(axes, this.part(weights, matrix))[axis];
      return isTransposed ? transposedMatrix(values, shape[0]) : values;
    });
    const result = x.shape.with(2 + axis, shape[matrix === 'K' ? 0 : 1]);
    return this.op('MatMul', isLast ? [x, factor] : [factor, x], result);
  }

  /** For each pair of channels and each frequency, `place` puts the 2 × 2 real form of its complex factor. */
  private factors(
    shape: Shape,
    place: (values: Float32Array, pair: number, frequency: number, re: number, im: number) => void,
  ): Value {
    const { frequencies } = this.plan;
    return this.stored('mix', shape, (weights) => {
      const values = new Float32Array(product(shape));
      const [L, b, C] = (['L', 'b', 'C'] as const).map((part) => this.part(weights, part));
      eachSpectrum(this.plan, { filter: weights.get(this.source.inputs[1])!, L, b, C }, (spectrum, pair) => {
        for (let f = 0; f < frequencies; f++) place(values, pair, f, spectrum[f], spectrum[frequencies + f]);
      });
      return values;
    });
  }

  /** Where each output reads one channel, the real and the imaginary part of that each scale a stored tensor. */
  scale(spectra: Value): Value {
    const { frequencies: count, groups, writes } = this.plan;
    const [parts, shape] = [this.reshape(spectra, [0, groups, 2, count]), [0, groups, 2 * writes, count]];
    const terms = [0, 1].map((part) => {
      const bounds = Object.entries({ start: part, end: part + 1, axis: 2 });
      const operands = bounds.map(([label, value]) => this.integers(label, [value]));
      const one = this.op('Slice', [parts, ...operands], parts.shape.with(2, 1));
      const factors = this.factors(shape.with(0, 1), (values, pair, f, re, im) => {
        values[2 * pair * count + f] = part ? -im : re;
        values[(2 * pair + 1) * count + f] = part ? re : im;
      });
      return this.op('Mul', [one, factors], shape);
    });
    return this.op('Add', terms, shape);
  }

  /** One product for each group and frequency, whose rows are the batch. */
  mix(spectra: Value): Value {
    const { frequencies: count, groups, reads, writes } = this.plan;
    const columns = this.reshape(spectra, [0, groups, 2 * reads, count]);
    const rows = this.op('Transpose', [columns], [groups, count, 0, 2 * reads], { perm: [1, 3, 0, 2] });
    const factors = this.factors([groups, count, 2 * reads, 2 * writes], (values, pair, f, re, im) => {
      const [output, input] = [Math.floor(pair / reads), pair % reads];
      const row = 2 * ((Math.floor(output / writes) * count + f) * reads + input);
      const at = 2 * (row * writes + (output % writes));
      values[at] = values[at + 2 * writes + 1] = re;
      values[at + 1] = im;
      values[at + 2 * writes] = -im;
    });
    const mixed = this.op('MatMul', [rows, factors], rows.shape.with(3, 2 * writes));
    return this.op('Transpose', [mixed], [0, groups, 2 * writes, count], { perm: [2, 0, 3, 1] });
  }
}

export function xdSteps(source: OpNode<'XD'>, inputs: Shape[]): Steps {
  const plan = xdPlan(inputs, source.attributes);
  const { K, M, groups, reads, writes } = plan;
  const [writer, channels, width] = [new Writer(source, plan), groups * writes, M.at(-1)!.size];
  const isImage = M.length === 2;
  let x = writer.transform({ name: source.inputs[0], shape: inputs[0].with(0, 0) }, 'M', M.length - 1);
  // A row holds its real parts and then its imaginary ones, so it is two rows of half the width.
  if (isImage) x = writer.transform(writer.reshape(x, [0, x.shape[1], 2 * x.shape[2], width]), 'M', 0);
  x = reads === 1 ? writer.scale(x) : writer.mix(x);
  if (isImage) x = writer.transform(writer.reshape(x, [0, channels, 2 * M[0].size, width]), 'K', 0);
  const rows = isImage ? [K[0].columns.length] : [];
  x = writer.transform(writer.reshape(x, [0, channels, ...rows, 2 * width]), 'K', K.length - 1);
  const bias = source.inputs.at(xdSlot('C') + 1);
  if (bias) {
    const shape = [1, channels, ...K.map(() => 1)];
    writer.op('Add', [x, writer.stored('bias', shape, (weights) => weights.get(bias)!)], x.shape);
  }
  const { nodes, inner } = writer.steps;
  inner.pop();
  Object.assign(nodes.at(-1)!, { name: source.name, output: source.outputs });
  return writer.steps;
}
