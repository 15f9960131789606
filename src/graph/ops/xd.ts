/**
 * A learned operation in the place of a convolution, as `graph/xd.ts` describes. It is written in standard ops: a real
 * matrix for each axis, a mix of channels at each frequency, and back.
 */
import { z } from 'zod';
import { product } from '../../support/numbers.js';
import { eachSpectrum, realMatrices } from '../xd-matrices.js';
import { XD_PARTS, xdCosts, xdPlan, xdShapes, xdSlot, type XdPart, type XdPlan } from '../xd.js';
import { op, same, size, swapped, type Term, type Writing } from './record.js';
import { expectShape, type Shape } from './sizes.js';
import { convolution, convolved } from './windows.js';

type Read = (weight: Term) => Float32Array;

class Writer {
  private readonly batch: number;
  private count = 0;

  constructor(
    private readonly w: Writing,
    private readonly plan: XdPlan,
  ) {
    [this.batch] = w.output;
  }

  private part(part: XdPart): Term {
    return this.w.inputs[xdSlot(part)];
  }

  private stored(label: string, shape: Shape, from: (read: Read) => Float32Array): Term {
    return this.w.derived(this.part('C'), `${label}${this.count++}`, shape, from);
  }

  /** The batch keeps its place, where ONNX copies a size for 0. */
  reshape(x: Term, ...sizes: number[]): Term {
    return this.w.op('Reshape', [x, this.w.ints('shape', [0, ...sizes])], {}, [this.batch, ...sizes]);
  }

  /** M along an axis, or K, which is the transpose of what is stored. */
  transform(x: Term, matrix: 'K' | 'M', axis: number): Term {
    const axes = this.plan[matrix];
    const isLast = axis === axes.length - 1;
    const shape = [(isLast ? 1 : 2) * axes[axis].columns.length, 2 * axes[axis].size];
    const isTransposed = isLast === (matrix === 'K');
    const factor = this.stored(matrix, isTransposed ? shape.toReversed() : shape, (read) => {
      const values = realMatrices(axes, read(this.part(matrix)))[axis];
      return isTransposed ? swapped({ shape, values }).values : values;
    });
    const result = x.shape.with(2 + axis, shape[matrix === 'K' ? 0 : 1]);
    return this.w.op('MatMul', isLast ? [x, factor] : [factor, x], {}, result);
  }

  /** For each pair of channels and each frequency, `place` puts the 2 × 2 real form of its complex factor. */
  private factors(
    shape: Shape,
    place: (values: Float32Array, pair: number, frequency: number, re: number, im: number) => void,
  ): Term {
    const { frequencies } = this.plan;
    return this.stored('mix', shape, (read) => {
      const values = new Float32Array(product(shape));
      const [L, b, C] = (['L', 'b', 'C'] as const).map((part) => read(this.part(part)));
      eachSpectrum(this.plan, { filter: read(this.w.inputs[1]), L, b, C }, (spectrum, pair) => {
        for (let f = 0; f < frequencies; f++) place(values, pair, f, spectrum[f], spectrum[frequencies + f]);
      });
      return values;
    });
  }

  /** Where each output reads one channel, the real and the imaginary part of that each scale a stored tensor. */
  scale(spectra: Term): Term {
    const [{ w, batch }, { frequencies: count, groups, writes }] = [this, this.plan];
    const [parts, shape] = [this.reshape(spectra, groups, 2, count), [batch, groups, 2 * writes, count]];
    const terms = [0, 1].map((part) => {
      const bounds = Object.entries({ start: part, end: part + 1, axis: 2 });
      const operands = bounds.map(([label, value]) => w.ints(label, [value]));
      const one = w.op('Slice', [parts, ...operands], {}, parts.shape.with(2, 1));
      const factors = this.factors(shape.with(0, 1), (values, pair, f, re, im) => {
        values[2 * pair * count + f] = part ? -im : re;
        values[(2 * pair + 1) * count + f] = part ? re : im;
      });
      return w.op('Mul', [one, factors], {}, shape);
    });
    return w.op('Add', terms, {}, shape);
  }

  /** One product for each group and frequency, whose rows are the batch. */
  mix(spectra: Term): Term {
    const [{ w, batch }, { frequencies: count, groups, reads, writes }] = [this, this.plan];
    const columns = this.reshape(spectra, groups, 2 * reads, count);
    const rows = w.op('Transpose', [columns], { perm: [1, 3, 0, 2] }, [groups, count, batch, 2 * reads]);
    const factors = this.factors([groups, count, 2 * reads, 2 * writes], (values, pair, f, re, im) => {
      const [output, input] = [Math.floor(pair / reads), pair % reads];
      const row = 2 * ((Math.floor(output / writes) * count + f) * reads + input);
      const at = 2 * (row * writes + (output % writes));
      values[at] = values[at + 2 * writes + 1] = re;
      values[at + 1] = im;
      values[at + 2 * writes] = -im;
    });
    const mixed = w.op('MatMul', [rows, factors], {}, rows.shape.with(3, 2 * writes));
    return w.op('Transpose', [mixed], { perm: [2, 0, 3, 1] }, [batch, groups, 2 * writes, count]);
  }
}

function write(w: Writing, plan: XdPlan): void {
  const { K, M, groups, reads, writes } = plan;
  const [writer, channels, width] = [new Writer(w, plan), groups * writes, M.at(-1)!.size];
  const isImage = M.length === 2;
  let x = writer.transform(w.inputs[0], 'M', M.length - 1);
  // A row holds its real parts and then its imaginary ones, so it is two rows of half the width.
  if (isImage) x = writer.transform(writer.reshape(x, x.shape[1], 2 * x.shape[2], width), 'M', 0);
  x = reads === 1 ? writer.scale(x) : writer.mix(x);
  if (isImage) x = writer.transform(writer.reshape(x, channels, 2 * M[0].size, width), 'K', 0);
  const rows = isImage ? [K[0].columns.length] : [];
  x = writer.transform(writer.reshape(x, channels, ...rows, 2 * width), 'K', K.length - 1);
  const bias = w.inputs.at(xdSlot('C') + 1);
  if (bias)
    w.op('Add', [x, w.derived(bias, 'spread', [1, channels, ...K.map(() => 1)], (read) => read(bias))]);
}

const shapesOf = ({ inputs }: Writing): Shape[] => inputs.map(({ shape }) => shape);

/** `depth` is that of K, L and M. */
export const XD = op({
  attributes: convolution.omit({ auto_pad: true }).extend({ depth: z.array(size).length(3) }),
  arity: [7, 8],
  weights: ['filter', ...XD_PARTS.map(() => 'constant' as const), 'bias'],
  shape(inputs, attributes) {
    const result = convolved(inputs.toSpliced(2, XD_PARTS.length), attributes);
    const shapes = xdShapes(xdPlan(inputs, attributes));
    for (const part of XD_PARTS) expectShape(part, inputs[xdSlot(part)], shapes[part]);
    return result;
  },
  axes: () => ({ links: [same(0)], how: 'has learned its operation for all of them' }),
  macs: ({ inputs }, attributes) => xdCosts(xdPlan(inputs, attributes)).macs,
  write: (w, attributes) => write(w, xdPlan(shapesOf(w), attributes)),
});
