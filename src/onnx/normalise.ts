/**
 * Rewrites that give one op for the many ways in which exporters spell it out. Each looks back from the node that was
 * just read. The nodes that it replaces are dropped at the end, unless something else reads them.
 */
import type { Op, OpNode } from '../graph/ir.js';
import { channelAxis, hasTrait, sameShape } from '../graph/ops.js';
import { GELU_TANH } from '../graph/ops/activations.js';
import { filled } from '../graph/ops/record.js';
import { segmentsOf } from '../graph/ops/sizes.js';
import { range } from '../support/numbers.js';
import type { Draft } from './draft.js';

/** Constants are often written to four or five digits, or in float16. */
const near = (a: number, b: number): boolean => Math.abs(a - b) <= 5e-4 * Math.abs(b);

class Rewriter {
  constructor(
    private readonly draft: Draft,
    private readonly last: OpNode,
    private readonly isFree: (axis: number) => boolean,
  ) {}

  private node<O extends Op>(op: O, value: string | undefined): OpNode<O> | undefined {
    const node = value === undefined ? undefined : this.draft.writerOf(value);
    return node?.op === op ? (node as OpNode<O>) : undefined;
  }

  private scalar(value: string): number | undefined {
    const values = this.draft.constantOf(value);
    return values?.length === 1 ? values[0] : undefined;
  }

  /** Both orders of the operands of a sum or a product. */
  private pairs(op: 'Add' | 'Mul', value: string | undefined): string[][] {
    const inputs = this.node(op, value)?.inputs;
    return inputs ? [inputs, inputs.toReversed()] : [];
  }

  /** The value and the number of `value + number`. */
  private shifted(value: string | undefined): { value?: string; shift?: number } {
    const [rest, number] = this.pairs('Add', value).find(([, each]) => this.scalar(each) !== undefined) ?? [];
    return rest === undefined ? {} : { value: rest, shift: this.scalar(number) };
  }

  /** Goes back through all multiplications and divisions by a number. */
  private scaled(value: string, gain = 1): { value: string; gain: number } {
    const [x, divisor] = this.node('Div', value)?.inputs ?? [];
    if (x !== undefined && this.scalar(divisor) !== undefined)
      return this.scaled(x, gain / this.scalar(divisor)!);
    const [rest, factor] = this.pairs('Mul', value).find(([, each]) => this.scalar(each) !== undefined) ?? [];
    return rest === undefined ? { value, gain } : this.scaled(rest, gain * this.scalar(factor)!);
  }

  private isPower(value: string, x: string, exponent: number): boolean {
    if (exponent === 1) return value === x;
    const power = this.node('Pow', value);
    if (power) return power.inputs[0] === x && power.attributes.exponent === exponent;
    return this.pairs('Mul', value).some(([a, b]) => a === x && this.isPower(b, x, exponent - 1));
  }

  private geluOf(x: string, step: string | undefined): 'none' | 'tanh' | undefined {
    const [erf, tanh] = [this.node('Erf', step), this.node('Tanh', step)];
    if (!erf && !tanh) return undefined;
    const inner = this.scaled((erf ?? tanh)!.inputs[0]);
    if (erf) return inner.value === x && near(inner.gain, Math.SQRT1_2) ? 'none' : undefined;
    const isCubic = ([linear, other]: string[]): boolean => {
      const cube = this.scaled(other);
      return linear === x && near(cube.gain, GELU_TANH.cube) && this.isPower(cube.value, x, 3);
    };
    return near(inner.gain, GELU_TANH.slope) && this.pairs('Add', inner.value).some(isCubic)
      ? 'tanh'
      : undefined;
  }

  gelu(): string | undefined {
    const whole = this.scaled(this.last.outputs[0]);
    for (const pair of this.pairs('Mul', whole.value)) {
      const [x, gate] = pair.map((each) => this.scaled(each));
      const { value: step, shift } = this.shifted(gate.value);
      const approximate =
        shift === 1 && whole.gain * x.gain * gate.gain === 0.5 && this.geluOf(x.value, step);
      if (approximate) return this.draft.replace(this.last, 'Gelu', [x.value], { approximate });
    }
    return undefined;
  }

  /** The input and the axis of a mean along one axis, which may have been read as a pool. */
  private mean(value: string | undefined): { x?: string; axis?: number } {
    const node = value === undefined ? undefined : this.draft.writerOf(value);
    const isMean =
      node?.op === 'GlobalAveragePool' ||
      (node?.op === 'Reduce' && node.attributes.kind === 'Mean' && node.attributes.keepdims) ||
      (node?.op === 'AveragePool' &&
        !node.attributes.pads.some(Boolean) &&
        node.attributes.strides.every((each) => each === 1));
    if (!isMean) return {};
    const [before, after] = [node.inputs[0], value!].map((each) => this.draft.shapeOf(each));
    const axes =
      node.op === 'Reduce'
        ? node.attributes.axes
        : range(before.length).filter((axis) => before[axis] !== after[axis]);
    const isSingle =
      axes.length === 1 && after[axes[0]] === 1 && (node.op !== 'GlobalAveragePool' || before.length === 3);
    return isSingle && axes[0] > 0 ? { x: node.inputs[0], axis: axes[0] } : {};
  }

  /** The v of 1 / √v. */
  private underRoot(value: string): string | undefined {
    const [power, quotient] = [this.node('Pow', value), this.node('Div', value)];
    if (power?.attributes.exponent === -0.5) return power.inputs[0];
    const root =
      quotient && this.scalar(quotient.inputs[0]) === 1
        ? quotient.inputs[1]
        : this.node('Reciprocal', value)?.inputs[0];
    return this.node('Sqrt', root)?.inputs[0];
  }

  private bareNorm(op: Op, x: string, axis: number, attributes: object, vectors: number[]): string {
    const { draft, last } = this;
    const weights = vectors.map((value) =>
      draft.weight(
        `${last.outputs[0]}/${value ? 'scale' : 'offset'}`,
        filled([draft.shapeOf(x)[axis]], value),
      ),
    );
    const result = draft.replace(last, op, [x, ...weights], attributes);
    draft.bareNorms.add(draft.writerOf(result)!);
    return result;
  }

  layerNorm(): string | undefined {
    const { op, inputs, outputs } = this.last;
    const forms =
      op === 'Div'
        ? [[inputs[0], this.node('Sqrt', inputs[1])?.inputs[0]]]
        : this.pairs('Mul', outputs[0]).map(([a, b]) => [a, this.underRoot(b)]);
    for (const [centred, padded] of forms as [string, string | undefined][]) {
      const { value: variance, shift: epsilon = -1 } = this.shifted(padded);
      const { x: squares, axis } = this.mean(variance);
      if (axis === undefined || epsilon < 0 || !this.isPower(squares!, centred, 2)) continue;
      // Its scale would have one length.
      if (this.isFree(axis)) continue;
      const [x, subtracted] = this.node('Sub', centred)?.inputs ?? [];
      const mean = this.mean(subtracted);
      const isCentred = mean.axis === axis && mean.x === x;
      return this.bareNorm(
        'LayerNormalization',
        isCentred ? x : centred,
        axis,
        { axis, epsilon, ...(!isCentred && { rms: true }) },
        [1],
      );
    }
    return undefined;
  }

  /** PyTorch writes an instance norm of the groups, between two reshapes. */
  groupNorm(): string | undefined {
    const { draft, last } = this;
    const norm = this.node('GroupNormalization', last.inputs[0]);
    const x = this.node('Reshape', norm?.inputs[0])?.inputs[0];
    if (!norm || x === undefined || norm.attributes.groups) return undefined;
    const [shape, [rows, groups]] = [draft.shapeOf(x), draft.shapeOf(norm.inputs[0])];
    const isPlain = [1, 0].every((value, at) =>
      draft.constantOf(norm.inputs[1 + at])!.every((each) => each === value),
    );
    if (
      !isPlain ||
      rows !== shape[0] ||
      shape[1] % groups !== 0 ||
      !sameShape(shape, draft.shapeOf(last.outputs[0]))
    )
      return undefined;
    return this.bareNorm('GroupNormalization', x, 1, { ...norm.attributes, groups }, [1, 0]);
  }

  attention(): string | undefined {
    const { draft, last } = this;
    const [isNan, zero, unguarded] = this.node('Where', last.inputs[0])?.inputs ?? [];
    const test = this.node('Opaque', isNan);
    const guarded =
      test?.attributes.type === 'IsNaN' && test.inputs[0] === unguarded && this.scalar(zero) === 0;
    const softmax = this.node('Softmax', guarded ? unguarded : last.inputs[0]);
    if (softmax?.attributes.axis !== 3) return undefined;
    for (const [term, ...bias] of [softmax.inputs, ...this.pairs('Add', softmax.inputs[0])]) {
      const scores = this.scaled(term);
      const [q, k] = this.node('BatchMatMul', scores.value)?.inputs.map((each) => this.scaled(each)) ?? [];
      if (!q || !sameShape(draft.shapeOf(scores.value), draft.shapeOf(softmax.inputs[0]))) continue;
      const [operands, scale] = [[q.value, k.value, last.inputs[1]], scores.gain * q.gain * k.gain];
      const heads = draft.shapeOf(scores.value).slice(0, 2);
      if (
        !(scale > 0 && scale < Infinity) ||
        !operands.every((each) => sameShape(draft.shapeOf(each).slice(0, -2), heads))
      )
        continue;
      return draft.replace(last, 'Attention', [...operands, ...bias], { scale, ...(guarded && { guarded }) });
    }
    return undefined;
  }

  private transposed(x: string, perm: number[]): string {
    const before = this.node('Transpose', x);
    if (before)
      return this.transposed(
        before.inputs[0],
        perm.map((axis) => before.attributes.perm[axis]),
      );
    const { draft, last } = this;
    return sameShape(perm, range(perm.length))
      ? draft.reread(x)
      : draft.replace(last, 'Transpose', [draft.reread(x)], { perm });
  }

  transposes(): string | undefined {
    const { last } = this;
    return last.op === 'Transpose' && this.node('Transpose', last.inputs[0])
      ? this.transposed(last.inputs[0], last.attributes.perm)
      : undefined;
  }

  /** PyTorch swaps the last two axes of the keys with the batch and the heads merged. */
  swappedKeys(): string | undefined {
    const swap = this.node('Transpose', this.last.inputs[0]);
    const x = this.node('Reshape', swap?.inputs[0])?.inputs[0];
    if (x === undefined || !sameShape(swap!.attributes.perm, [0, 2, 1])) return undefined;
    const [before, merged, after] = [x, swap!.inputs[0], this.last.outputs[0]].map((each) =>
      this.draft.shapeOf(each),
    );
    const isSwap =
      before.length === 4 &&
      sameShape(merged.slice(1), before.slice(2)) &&
      sameShape(
        after,
        [0, 1, 3, 2].map((axis) => before[axis]),
      );
    return isSwap ? this.transposed(x, [0, 1, 3, 2]) : undefined;
  }

  /** Position `start` along an axis that a reshape has split off a layer's channels, as a slice of those channels. */
  private picked(value: string, axis: number, start: number): string | undefined {
    const { draft, last } = this;
    const split = this.node('Reshape', value);
    if (!split) return undefined;
    const [[x, ...sizes], { shape, sized = [] }] = [split.inputs, split.attributes];
    const { from, to } = segmentsOf(draft.shapeOf(x), draft.shapeOf(value)).find((segment) =>
      segment.to.includes(axis),
    )!;
    const layer = draft.writerOf(x);
    const isChannels = layer && hasTrait(layer, 'layer') && sameShape(from, [channelAxis(layer)]);
    if (
      !isChannels ||
      to[0] !== axis ||
      to.length < 2 ||
      shape.slice(axis).includes(0) ||
      sized.some((at) => at >= axis)
    )
      return undefined;
    const width = draft.shapeOf(x)[from[0]] / draft.shapeOf(value)[axis];
    const part = draft.replace(last, 'Slice', [draft.reread(x)], {
      axis: from[0],
      start: start * width,
      end: (start + 1) * width,
      step: 1,
    });
    return draft.replace(last, 'Reshape', [part, ...sizes], {
      ...split.attributes,
      shape: shape.toSpliced(axis, 1),
    });
  }

  /** One layer often makes queries, keys and values at once, which are then parted along a leading axis of 3. */
  unpackedHeads(): string | undefined {
    const { draft, last } = this;
    const slice = this.node('Slice', last.inputs[0]);
    if (!slice) return undefined;
    const { axis, start } = slice.attributes;
    const shape = draft.shapeOf(last.inputs[0]);
    if (shape[axis] !== 1 || !sameShape(shape.toSpliced(axis, 1), draft.shapeOf(last.outputs[0])))
      return undefined;
    const turn = this.node('Transpose', slice.inputs[0]);
    if (!turn) return this.picked(slice.inputs[0], axis, start);
    const { perm } = turn.attributes;
    const part = this.picked(turn.inputs[0], perm[axis], start);
    return (
      part &&
      this.transposed(
        part,
        perm.toSpliced(axis, 1).map((each) => (each > perm[axis] ? each - 1 : each)),
      )
    );
  }
}

/** By the op that a spelling ends in. */
const REWRITES: { [O in Op]?: (keyof Rewriter)[] } = {
  Mul: ['gelu', 'layerNorm'],
  Div: ['gelu', 'layerNorm'],
  BatchMatMul: ['attention'],
  Transpose: ['transposes'],
  Reshape: ['groupNorm', 'swappedKeys', 'unpackedHeads'],
};

/** What is to stand for a value that was just added to the draft. `isFree` tells its axes that have no fixed size. */
export function normalised(draft: Draft, value: string, isFree: (axis: number) => boolean): string {
  const last = draft.writerOf(value);
  for (const rewrite of (last && REWRITES[last.op]) ?? []) {
    const result = new Rewriter(draft, last!, isFree)[rewrite]();
    // A single number in a spelling may have added axes.
    if (result !== undefined && sameShape(draft.shapeOf(result), draft.shapeOf(value))) return result;
  }
  return value;
}
