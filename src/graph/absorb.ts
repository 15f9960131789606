/** Finds each constant that a live op still reads a place among the weights, so that the op can often go too. */
import { grouped } from '../support/numbers.js';
import { channelsOf, type Channels, type Widths } from './channels.js';
import type { Graph, OpNode, Path, Shape } from './ir.js';
import { channelAxis, hasTrait, isDense, operandsOf } from './ops.js';
import type { Remains } from './remains.js';

/** Adds a constant to a weight, or multiplies by it, channel by channel along `axis`. */
export interface Edit {
  weight: string;
  axis: number;
  op: 'Add' | 'Mul';
  constant: string;
}

/** Its nodes read no constant values, and keep the names of their outputs. */
export interface Absorbed extends Path {
  /** New weights, which start as zeros. */
  created: Map<string, Shape>;
  /** To be applied in order. */
  edits: Edit[];
}

type Place = Pick<Edit, 'weight' | 'axis'>;

class Absorber {
  readonly created = new Map<string, Shape>();
  readonly edits: Edit[] = [];
  /** By output. */
  readonly kept = new Map<string, OpNode>();
  /** The output of each op that went, and the input that stands for it. */
  private readonly aliases = new Map<string, string>();
  private readonly readers: Map<string, { node?: OpNode }[]>;
  private readonly channels: Channels;

  constructor(
    private readonly graph: Graph,
    private readonly remains: Remains,
    private readonly widths: Widths,
  ) {
    this.channels = channelsOf(graph);
    const reads = remains.nodes.flatMap((node) => operandsOf(node).map((name) => ({ name, node })));
    this.readers = grouped<{ name: string; node?: OpNode }>(
      [...reads, ...remains.results.map((name) => ({ name }))],
      ({ name }) => name,
    );
    for (const node of remains.nodes) this.visit({ ...node, inputs: [...node.inputs] });
  }

  resolve(name: string): string {
    while (this.aliases.has(name)) name = this.aliases.get(name)!;
    return name;
  }

  private visit(node: OpNode): void {
    const [output] = node.outputs;
    const slot = node.inputs.findIndex((name) => this.remains.constants.has(name));
    if (slot < 0) {
      if (node.op === 'Concat' && node.inputs.length === 1) this.aliases.set(output, node.inputs[0]);
      else this.kept.set(output, node);
      return;
    }
    const [constant, other] = [node.inputs[slot], node.inputs[1 - slot]];
    const { axis } = this.remains.constants.get(constant)!;
    if ((node.op === 'Add' || node.op === 'Mul') && this.isAsWide(other, output, axis)) {
      const places =
        node.op === 'Add'
          ? this.offsetOf(other, axis)
          : (this.gainsOf(other, axis) ?? this.gainAfter(output, axis));
      if (places) {
        for (const place of places) this.edits.push({ ...place, op: node.op, constant });
        this.aliases.set(output, other);
        return;
      }
    }
    const shape = this.channels.shapeAt(output, this.widths).map((size, own) => (own === axis ? size : 1));
    node.inputs[slot] = this.create(output, shape);
    this.edits.push({ weight: node.inputs[slot], axis, op: 'Add', constant });
    this.kept.set(output, node);
  }

  private create(owner: string, shape: Shape): string {
    let name = `${owner}.constant`;
    // A network that was cut before may have used the name.
    for (let copy = 2; this.channels.shapeOf(name); copy++) name = `${owner}.constant${copy}`;
    this.created.set(name, shape);
    return name;
  }

  /** Whether `operand` has the channels of `result`, rather than one that is broadcast. */
  private isAsWide(operand: string, result: string, axis: number): boolean {
    const shape = this.created.get(operand);
    if (shape) return shape[axis] === this.channels.shapeAt(result, this.widths)[axis];
    const [own, whole] = [operand, result].map(this.channels.shapeOf);
    return own.length === whole.length && own[axis] === whole[axis];
  }

  private isShared(name: string): boolean {
    return (this.readers.get(name)?.length ?? 0) > 1;
  }

  /** The op that computes a value, if changing it or its weights would affect only one reader. */
  private privateSource(name: string): OpNode | undefined {
    if (this.isShared(name)) return undefined;
    if (this.aliases.has(name)) return this.privateSource(this.aliases.get(name)!);
    const node = this.kept.get(name);
    return node?.inputs.some((input) => Object.hasOwn(this.graph.weights, input) && this.isShared(input))
      ? undefined
      : node;
  }

  /** The weight that is added to a value along an axis. A layer without a bias gets one. */
  private offsetOf(name: string, axis: number): Place[] | undefined {
    const node = this.privateSource(name);
    if (node && hasTrait(node, 'affine') && channelAxis(node) === axis) {
      const [output] = node.outputs;
      node.inputs[2] ??= this.create(output, [this.channels.shapeAt(output, this.widths)[axis]]);
      return [{ weight: node.inputs[2], axis: 0 }];
    }
    if (node?.op !== 'Add') return undefined;
    for (const term of node.inputs.filter((input) => this.isAsWide(input, node.outputs[0], axis))) {
      const isStored = this.created.has(term) || Object.hasOwn(this.graph.weights, term);
      const places = isStored ? [{ weight: term, axis }] : this.offsetOf(term, axis);
      if (places) return places;
    }
    return undefined;
  }

  /** The weights that a value is proportional to, channel by channel. */
  private gainsOf(name: string, axis: number): Place[] | undefined {
    const node = this.privateSource(name);
    if (!node || !hasTrait(node, 'affine') || channelAxis(node) !== axis) return undefined;
    return node.inputs.slice(1, 3).map((weight) => ({ weight, axis: 0 }));
  }

  /** The weight that multiplies a value next. Padding does no harm here, since zeros scale to zeros. */
  private gainAfter(name: string, axis: number): Place[] | undefined {
    const [{ node }, ...others] = this.readers.get(name)!;
    if (!node || others.length > 0 || !isDense(node) || channelAxis(node) !== axis) return undefined;
    return this.isShared(node.inputs[1]) ? undefined : [{ weight: node.inputs[1], axis: 1 }];
  }
}

export function absorbConstants(graph: Graph, remains: Remains, widths: Widths): Absorbed {
  const absorber = new Absorber(graph, remains, widths);
  const resolve = (name: string): string => absorber.resolve(name);
  return {
    nodes: [...absorber.kept.values()].map((node) => ({ ...node, inputs: node.inputs.map(resolve) })),
    results: remains.results.map(resolve),
    created: absorber.created,
    edits: absorber.edits,
  };
}
