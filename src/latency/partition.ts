/** Groups the nodes that a runtime may execute as one piece. Grouping too much is harmless: a group is measured whole. */
import type { Network, OpNode } from '../graph/ir.js';
import { hasTrait, onnxHas, sameShape } from '../graph/ops.js';
import { readersOf, valuesOf, writersOf, type Values } from '../graph/values.js';

type Node = OpNode<'Onnx'>;

export interface Group {
  /** The node that does the main work. */
  head: Node;
  /** Those that prepare its inputs, then itself, then those that follow it. */
  nodes: Node[];
}

/** Some nodes of a network, and how they meet the rest of it. */
export interface Piece extends Group {
  network: Network<'Onnx'>;
  /** Those of the network, unless the piece was resized. */
  values: Values;
  /** The tensors that it reads from outside, weights included. */
  operands: string[];
  /** The input of the head that gives the kernel its size. */
  main: string;
  results: string[];
  /** Those of its feature maps that cross its edge in ONNX's own layout, since neither side could use another. */
  plain: Set<string>;
  /** The pieces that were fused into it, if any. That of its head comes first. */
  parts?: Piece[];
}

/** Enough for a layer norm or a GELU that is written out in single ops. */
const MOST_FOLLOWERS = 12;

class Partition {
  private readonly readers: Map<string, Node[]>;
  private readonly writers: Map<string, Node>;
  private readonly values: Values;
  private readonly positions: Map<Node, number>;
  private readonly exported: Set<string>;
  private readonly preludes: Set<Node>;
  private readonly taken = new Set<Node>();

  constructor(private readonly network: Network<'Onnx'>) {
    this.readers = readersOf(network);
    this.writers = writersOf(network);
    this.values = valuesOf(network);
    this.positions = new Map(network.nodes.map((node, position) => [node, position]));
    this.exported = new Set(network.outputs);
    this.preludes = new Set(network.nodes.filter((node) => this.isPrelude(node)));
  }

  groups(): Group[] {
    // Layers choose first: a residual add is fused into a layer, even where its other side comes earlier.
    const { nodes } = this.network;
    const groups = [...nodes.filter((node) => hasTrait(node, 'layer')), ...nodes].flatMap((head) => {
      if (this.taken.has(head) || this.preludes.has(head)) return [];
      const main = this.withHiddenValues([head, ...this.followers(head)]);
      for (const node of main) this.taken.add(node);
      const preludes = this.preludesOf(main);
      const constants = this.preludesOf(preludes).filter((node) => node.attributes.type === 'Constant');
      return { head, nodes: this.sorted([...constants, ...preludes, ...main]) };
    });
    return groups.sort((a, b) => this.positions.get(a.head)! - this.positions.get(b.head)!);
  }

  private sorted(nodes: Node[]): Node[] {
    return [...new Set(nodes)].sort((a, b) => this.positions.get(a)! - this.positions.get(b)!);
  }

  private preludesOf(nodes: Node[]): Node[] {
    const writers = nodes.flatMap(({ inputs }) => inputs).flatMap((name) => this.writers.get(name) ?? []);
    return writers.filter((node) => this.preludes.has(node));
  }

  /** Whether a value is computed, and is one that JavaScript cannot hold. */
  private isHidden(name: string): boolean {
    const writer = this.writers.get(name);
    return !this.values.has(name) && writer !== undefined && writer.attributes.type !== 'Constant';
  }

  private readersAfter(node: Node): Node[] {
    return node.outputs.flatMap((name) => this.readers.get(name) ?? []);
  }

  /** Whether the runtime merges a node into those that read it. Each reader gets its own dequantisation. */
  private isPrelude(node: Node): boolean {
    const [op, readers] = [
      node.attributes.type,
      this.readersAfter(node).map(({ attributes }) => attributes.type),
    ];
    if (op === 'Constant') return true;
    if ([...node.inputs, ...node.outputs].some((name) => this.isHidden(name))) return false;
    if (readers.length === 0 || this.exported.has(node.outputs[0])) return false;
    if (op === 'DequantizeLinear') return true;
    const source = this.writers.get(node.inputs[0]);
    if (readers.length > 1 || (source && source.attributes.type === 'DequantizeLinear')) return false;
    if (op === 'Transpose') return readers[0] === 'MatMul';
    return op === 'Pad' && (readers[0] === 'Conv' || onnxHas(readers[0], 'pool'));
  }

  private canFollow(head: Node, node: Node): boolean {
    const [first, op] = [head.attributes.type, node.attributes.type];
    if (this.taken.has(node)) return false;
    if (op === 'QuantizeLinear') return true;
    if (first === 'ReduceMean') return hasTrait(node, 'fuses') || op === first;
    return hasTrait(node, 'fuses') && (hasTrait(head, 'layer') || hasTrait(head, 'fuses'));
  }

  private sumsMaps(node: Node): boolean {
    const [a, b] = node.inputs.map((name) => this.values.get(name));
    if (node.attributes.type !== 'Add' || a?.kind !== 'computed' || b?.kind !== 'computed') return false;
    return a.shape.length === 4 && sameShape(a.shape, b.shape);
  }

  /** The longest run of pointwise nodes after `head` that leaves one value, and hides none that others read. */
  private followers(head: Node): Node[] {
    const { values } = this;
    const shapeOf = (name: string): readonly number[] => values.get(name)?.shape ?? [];
    const known = new Set([...head.inputs, ...head.outputs]);
    const run = [head];
    const waiting = (node: Node): Node[] => this.readersAfter(node).filter((reader) => !run.includes(reader));
    let length = 1;
    for (
      let joins = 0;
      run.length <= MOST_FOLLOWERS && !this.exported.has(run.at(-1)!.attributes.proto.output![0]);
    ) {
      const [next] = this.sorted(run.flatMap(waiting));
      if (!next || !this.canFollow(head, next)) break;
      // A layer takes over one sum of feature maps. A second is a pass of its own over the memory.
      if (this.sumsMaps(next) && run.some((node) => this.sumsMaps(node))) break;
      // One other value may join, as a residual does, but not a large one that a small gate scales.
      const others = next.inputs.filter((name) => !known.has(name) && values.get(name)?.kind === 'computed');
      const grows = !sameShape(shapeOf(next.outputs[0]), shapeOf(head.outputs[0]));
      if (others.length > 0 && (grows || (joins += others.length) > 1)) break;
      run.push(next);
      for (const name of [...others, ...next.outputs]) known.add(name);
      if (run.slice(0, -1).every((node) => waiting(node).length === 0)) length = run.length;
    }
    return run.slice(1, length);
  }

  /** A hidden value, such as a sequence, cannot be fed to a probe, so all the nodes that touch one stay together. */
  private withHiddenValues(nodes: Node[]): Node[] {
    const [all, seen] = [new Set(nodes), new Set<string>()];
    for (const node of all) {
      for (const name of [...node.inputs, ...node.outputs]) {
        if (seen.has(name) || !this.isHidden(name)) continue;
        seen.add(name);
        for (const other of [this.writers.get(name)!, ...(this.readers.get(name) ?? [])]) all.add(other);
      }
    }
    return [...all];
  }
}

export function partition(network: Network<'Onnx'>): Group[] {
  return new Partition(network).groups();
}
