/** Groups the nodes that a runtime may execute as one piece. Grouping too much is harmless: a group is measured whole. */
import { sameShape } from '../graph/ops.js';
import type { Flow } from '../onnx/flow.js';
import { opOf, readsOf, resultsOf } from '../onnx/nodes.js';
import type { Onnx } from '../onnx/proto.js';
import { POINTWISE, POOLS, WEIGHTED } from './op-kinds.js';

type Node = Onnx.INodeProto;

export interface Group {
  /** The node that does the main work. */
  head: Node;
  /** Those that prepare its inputs, then itself, then those that follow it. */
  nodes: Node[];
}

/** Some nodes of a flow, and how they meet the rest of it. */
export interface Piece extends Group, Pick<Flow, 'header' | 'values' | 'origins'> {
  /** The tensors that it reads from outside, weights included. */
  operands: string[];
  /** The input of the head that gives the kernel its size. */
  main: string;
  results: string[];
  /** Those of its feature maps that cross its edge in ONNX's own layout, since neither side could use another. */
  plain: Set<string>;
}

/** Enough for a layer norm or a GELU that is written out in single ops. */
const MOST_FOLLOWERS = 12;

export function readersOf({ nodes }: Flow): Map<string, Node[]> {
  const readers = new Map<string, Node[]>();
  for (const node of nodes) {
    for (const name of new Set(readsOf(node))) {
      if (!readers.has(name)) readers.set(name, []);
      readers.get(name)!.push(node);
    }
  }
  return readers;
}

class Partition {
  private readonly readers: Map<string, Node[]>;
  private readonly writers: Map<string, Node>;
  private readonly positions: Map<Node, number>;
  private readonly exported: Set<string>;
  private readonly preludes: Set<Node>;
  private readonly taken = new Set<Node>();

  constructor(private readonly flow: Flow) {
    this.readers = readersOf(flow);
    this.writers = new Map(
      flow.nodes.flatMap((node) => resultsOf(node).map((name) => [name, node] as const)),
    );
    this.positions = new Map(flow.nodes.map((node, position) => [node, position]));
    this.exported = new Set(flow.outputs);
    this.preludes = new Set(flow.nodes.filter((node) => this.isPrelude(node)));
  }

  groups(): Group[] {
    // Layers choose first: a residual add is fused into a layer, even where its other side comes earlier.
    const { nodes } = this.flow;
    const groups = [...nodes.filter((node) => WEIGHTED.has(opOf(node))), ...nodes].flatMap((head) => {
      if (this.taken.has(head) || this.preludes.has(head)) return [];
      const main = this.withHiddenValues([head, ...this.followers(head)]);
      for (const node of main) this.taken.add(node);
      const preludes = this.preludesOf(main);
      const constants = this.preludesOf(preludes).filter((node) => opOf(node) === 'Constant');
      return { head, nodes: this.sorted([...constants, ...preludes, ...main]) };
    });
    return groups.sort((a, b) => this.positions.get(a.head)! - this.positions.get(b.head)!);
  }

  private sorted(nodes: Node[]): Node[] {
    return [...new Set(nodes)].sort((a, b) => this.positions.get(a)! - this.positions.get(b)!);
  }

  private preludesOf(nodes: Node[]): Node[] {
    const writers = nodes.flatMap(readsOf).flatMap((name) => this.writers.get(name) ?? []);
    return writers.filter((node) => this.preludes.has(node));
  }

  /** Whether a value is computed, and is one that JavaScript cannot hold. */
  private isHidden(name: string): boolean {
    const writer = this.writers.get(name);
    return !this.flow.values.has(name) && writer !== undefined && opOf(writer) !== 'Constant';
  }

  private readersAfter(node: Node): Node[] {
    return resultsOf(node).flatMap((name) => this.readers.get(name) ?? []);
  }

  /** Whether the runtime merges a node into those that read it. Each reader gets its own dequantisation. */
  private isPrelude(node: Node): boolean {
    const [op, readers] = [opOf(node), this.readersAfter(node).map(opOf)];
    if (op === 'Constant') return true;
    if ([...readsOf(node), ...resultsOf(node)].some((name) => this.isHidden(name))) return false;
    if (readers.length === 0 || this.exported.has(node.output![0])) return false;
    if (op === 'DequantizeLinear') return true;
    const source = this.writers.get(node.input![0]);
    if (readers.length > 1 || (source && opOf(source) === 'DequantizeLinear')) return false;
    if (op === 'Transpose') return readers[0] === 'MatMul';
    return op === 'Pad' && (readers[0] === 'Conv' || POOLS.has(readers[0]));
  }

  private canFollow(head: Node, node: Node): boolean {
    const [first, op] = [opOf(head), opOf(node)];
    if (this.taken.has(node)) return false;
    if (op === 'QuantizeLinear') return true;
    if (first === 'ReduceMean') return POINTWISE.has(op) || op === first;
    return POINTWISE.has(op) && (WEIGHTED.has(first) || POINTWISE.has(first));
  }

  private sumsMaps(node: Node): boolean {
    const [a, b] = readsOf(node).map((name) => this.flow.values.get(name));
    if (opOf(node) !== 'Add' || a?.kind !== 'computed' || b?.kind !== 'computed') return false;
    return a.shape.length === 4 && sameShape(a.shape, b.shape);
  }

  /** The longest run of pointwise nodes after `head` that leaves one value, and hides none that others read. */
  private followers(head: Node): Node[] {
    const { values } = this.flow;
    const shapeOf = (name: string): readonly number[] => values.get(name)?.shape ?? [];
    const known = new Set([...readsOf(head), ...resultsOf(head)]);
    const run = [head];
    const waiting = (node: Node): Node[] => this.readersAfter(node).filter((reader) => !run.includes(reader));
    let length = 1;
    for (let joins = 0; run.length <= MOST_FOLLOWERS && !this.exported.has(run.at(-1)!.output![0]);) {
      const [next] = this.sorted(run.flatMap(waiting));
      if (!next || !this.canFollow(head, next)) break;
      // A layer takes over one sum of feature maps. A second is a pass of its own over the memory.
      if (this.sumsMaps(next) && run.some((node) => this.sumsMaps(node))) break;
      // One other value may join, as a residual does, but not a large one that a small gate scales.
      const others = readsOf(next).filter(
        (name) => !known.has(name) && values.get(name)?.kind === 'computed',
      );
      const grows = !sameShape(shapeOf(next.output![0]), shapeOf(head.output![0]));
      if (others.length > 0 && (grows || (joins += others.length) > 1)) break;
      run.push(next);
      for (const name of [...others, ...resultsOf(next)]) known.add(name);
      if (run.slice(0, -1).every((node) => waiting(node).length === 0)) length = run.length;
    }
    return run.slice(1, length);
  }

  /** A hidden value, such as a sequence, cannot be fed to a probe, so all the nodes that touch one stay together. */
  private withHiddenValues(nodes: Node[]): Node[] {
    const [all, seen] = [new Set(nodes), new Set<string>()];
    for (const node of all) {
      for (const name of [...readsOf(node), ...resultsOf(node)]) {
        if (seen.has(name) || !this.isHidden(name)) continue;
        seen.add(name);
        for (const other of [this.writers.get(name)!, ...(this.readers.get(name) ?? [])]) all.add(other);
      }
    }
    return [...all];
  }
}

export function partition(flow: Flow): Group[] {
  return new Partition(flow).groups();
}
