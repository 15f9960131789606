/** Follows every single channel through a graph, along whichever axis it lies, and ties those that can only be cut together. */
import { product, range } from '../support/numbers.js';
import { allOps, type Graph, type Node, type OpNode } from './ir.js';
import { axisRule, channelAxis, hasTrait, inputRole, operandsOf, sameShape } from './ops.js';
import type { AxisRule, Link, Place } from './ops/record.js';
import type { ShapeOf } from './shapes.js';

/** The channel at each position of an axis. An axis without a lane, such as the height of a map, is never cut. */
export type Lane = Int32Array;
type Lanes = (Lane | undefined)[];

export interface Layer {
  name: string;
  lane: Lane;
}

/** Why some channels stay whole. */
export interface Pin {
  lane: Lane;
  reason: string;
  isBlocked: boolean;
}

const JOINS = 'joins them with values that cannot be cut';

function nameOf(node: Node): string {
  return node.name || node.outputs[0];
}

/**
 * By value: the axes that should not carry the channels which a reshape splits. Such an axis counts the runs of a
 * channel shuffle, or later parts queries from keys and values.
 */
function countingAxes(graph: Graph, shapeOf: ShapeOf): Map<string, number[]> {
  const nodes = allOps(graph).filter((node) => hasTrait(node, 'rearranges'));
  const writers = new Map(nodes.map((node) => [node.outputs[0], node]));
  const found = new Map<string, number[]>();
  const mark = (value: string, axis: number): void =>
    void found.set(value, [...(found.get(value) ?? []), axis]);
  for (const node of nodes.toReversed()) {
    const [[x], [y]] = [node.inputs, node.outputs];
    if (node.op === 'Slice' && shapeOf(y)[node.attributes.axis] === 1) mark(x, node.attributes.axis);
    const { links } = axisRule(node, shapeOf);
    for (const axis of found.get(y) ?? []) {
      const link = links.findLast((each, first) => each && first <= axis);
      const from = link?.kind === 'same' ? [link.from[0][1]] : link?.kind === 'regroups' ? link.from : [];
      from.filter((own) => shapeOf(x)[own] === shapeOf(y)[axis]).forEach((own) => mark(x, own));
    }
    const swap = node.op === 'Reshape' ? writers.get(x) : undefined;
    const split = swap?.op === 'Transpose' ? writers.get(swap.inputs[0]) : undefined;
    if (split?.op === 'Reshape' && sameShape(shapeOf(split.inputs[0]), shapeOf(y)))
      mark(
        split.outputs[0],
        shapeOf(split.outputs[0]).findIndex((size, axis) => size !== shapeOf(y)[axis]),
      );
  }
  return found;
}

/** The operands of one node. The lanes that no link has taken by the end stay whole. */
class Operands {
  readonly names: string[];
  readonly taken = new Set<string>();
  /** The lanes that the node gives its stored constants, by slot. */
  readonly stored = new Map<number, Lanes>();

  constructor(
    readonly node: OpNode,
    private readonly lanes: Map<string, Lanes>,
    private readonly graph: Graph,
  ) {
    this.names = operandsOf(node);
    this.names.forEach((name, slot) => {
      if (Object.hasOwn(graph.weights, name))
        this.stored.set(
          slot,
          this.graph.weights[name].map(() => undefined),
        );
    });
  }

  at([slot, axis]: Place): Lane | undefined {
    return this.stored.has(slot) ? undefined : this.lanes.get(this.names[slot])![axis];
  }

  take(place: Place): Lane | undefined {
    this.taken.add(String(place));
    return this.at(place);
  }

  get left(): Lane[] {
    return this.names.flatMap((name, slot) =>
      this.stored.has(slot)
        ? []
        : this.lanes
            .get(name)!
            .flatMap((lane, axis) => (lane && !this.taken.has(String([slot, axis])) ? [lane] : [])),
    );
  }
}

export class Trace {
  /** By value or weight, then by axis. */
  readonly lanes = new Map<string, Lanes>();
  /** By the result of a slice: the channels before those that it picks. */
  readonly skipped = new Map<string, Lane>();
  /** The graph's inputs and the layers that make channels, in order. */
  readonly writers: Layer[] = [];
  /** The layers that mix channels. */
  readonly readers: (Layer & { weight: string })[] = [];
  /** By the result of a norm: the channels that it takes its statistics across. */
  readonly norms = new Map<string, Lane>();
  readonly pins: Pin[] = [];
  /** A union-find forest. */
  private readonly parents: number[] = [];
  /** The lanes that are known to stay whole. They are followed only to say why others do. */
  private readonly whole = new WeakSet<Lane>();
  private readonly counting: Map<string, number[]>;

  constructor(
    private readonly graph: Graph,
    private readonly shapeOf: ShapeOf,
  ) {
    this.counting = countingAxes(graph, shapeOf);
    for (const { name, shape } of graph.inputs) {
      const pinned = (size: number): Lane =>
        this.pin(this.fresh(size), 'they are an input of the model', false);
      this.lanes.set(
        name,
        shape.map((size, axis) => (axis > 0 ? pinned(size) : undefined)),
      );
    }
    const nodes = graph.nodes.flatMap((node): Node[] =>
      node.op === 'Choice' ? [...node.candidates.flatMap((candidate) => candidate.nodes), node] : [node],
    );
    for (const node of nodes) {
      if (node.op !== 'Choice') this.follow(node);
      else
        this.lanes.set(
          node.outputs[0],
          this.merged(
            node,
            node.candidates.map(({ output }) => this.lanes.get(output)!),
          ),
        );
    }
    this.listInputs();
    this.pinOutputs(nodes);
  }

  /** The earliest of the channels that are tied to this one. */
  root(channel: number): number {
    const { parents } = this;
    while (parents[channel] !== channel) channel = parents[channel] = parents[parents[channel]];
    return channel;
  }

  /** Each lane that a size depends on, once. */
  get allLanes(): Lane[] {
    return [...new Set([...[...this.lanes.values()].flat(), ...this.skipped.values()])].filter(
      (lane) => lane !== undefined,
    );
  }

  private fresh(count: number): Lane {
    return new Int32Array(count).map(() => this.parents.push(this.parents.length) - 1);
  }

  private write(node: OpNode, count: number): Lane {
    const lane = this.fresh(count);
    this.writers.push({ name: nameOf(node), lane });
    return lane;
  }

  private union(a: number, b: number): void {
    const [first, second] = [this.root(a), this.root(b)];
    this.parents[Math.max(first, second)] = Math.min(first, second);
  }

  /** Ties lanes of one length position by position, and returns one of them. */
  private tie(lanes: Lane[]): Lane {
    for (const other of lanes.slice(1))
      other.forEach((channel, position) => this.union(channel, lanes[0][position]));
    return lanes.find((lane) => this.whole.has(lane)) ?? lanes[0];
  }

  /** The parts of a grouped convolution or norm must stay equal, so position j goes from all of them or from none. */
  private tieParts(lane: Lane, parts: number): Lane {
    const size = lane.length / parts;
    return this.tie(range(parts).map((part) => lane.subarray(part * size, (part + 1) * size)));
  }

  private pin(lane: Lane, reason: string, isBlocked: boolean): Lane {
    if (!this.whole.has(lane)) this.pins.push({ lane, reason, isBlocked });
    this.whole.add(lane);
    return lane;
  }

  private block(node: Node, lane: Lane, how: string): Lane {
    const op = node.op === 'Opaque' ? node.attributes.type : node.op;
    return this.pin(lane, `${op} node "${nameOf(node)}" ${how}`, true);
  }

  /** The lanes of tensors that must keep one shape: the results of a choice, or the uses of a shared weight. */
  private merged(node: Node, all: Lanes[]): Lanes {
    return range(Math.max(...all.map(({ length }) => length))).map((axis) => {
      const lanes = all.map((each) => each[axis]).filter((lane) => lane !== undefined);
      if (lanes.length === 0) return undefined;
      return lanes.length < all.length ? this.block(node, this.tie(lanes), JOINS) : this.tie(lanes);
    });
  }

  private ruleOf(node: OpNode): AxisRule {
    const rule = axisRule(node, this.shapeOf);
    const [, link] = rule.links;
    const keepsAxis = link?.kind === 'same' && link.from[0][1] === 1;
    return this.graph.isPositional && hasTrait(node, 'rearranges') && !keepsAxis
      ? { ...rule, links: [] }
      : rule;
  }

  private follow(node: OpNode): void {
    const { links, how = JOINS } = this.ruleOf(node);
    const operands = new Operands(node, this.lanes, this.graph);
    const lanes: Lanes = this.shapeOf(node.outputs[0]).map(() => undefined);
    links.forEach((link, axis) => {
      if (link?.kind === 'regroups') this.regroup(operands, link, lanes, axis);
      else if (link) lanes[axis] = this.linked(operands, link, axis);
    });
    const blocked = operands.left.filter((lane) => !this.whole.has(lane));
    for (const lane of blocked) this.block(node, lane, how);
    // What is later tied to the result then stays whole for the same reason.
    const blamed = (size: number, axis: number): Lane | undefined =>
      blocked.length > 0 && axis > 0 ? this.block(node, this.fresh(size), how) : undefined;
    node.outputs.forEach((name, slot) =>
      this.lanes.set(
        name,
        this.shapeOf(name).map((size, axis) => (slot === 0 && lanes[axis]) || blamed(size, axis)),
      ),
    );
    for (const [slot, own] of operands.stored) {
      const [name, role] = [operands.names[slot], inputRole(node, slot)];
      if (role && role !== 'constant' && links[channelAxis(node)]) own[0] = lanes[channelAxis(node)];
      this.lanes.set(name, this.lanes.has(name) ? this.merged(node, [this.lanes.get(name)!, own]) : own);
    }
  }

  private linked(
    operands: Operands,
    link: Exclude<Link, { kind: 'regroups' }>,
    axis: number,
  ): Lane | undefined {
    const { node } = operands;
    const width = this.shapeOf(node.outputs[0])[axis];
    if (link.kind === 'same') return this.joined(operands, link, axis, width);
    if (link.kind === 'stacks') return this.stacked(operands, link.from);
    const x = link.axis === undefined ? undefined : operands.take([0, link.axis]);
    if (link.kind === 'mixes') {
      const lane = this.write(node, width);
      this.tieParts(lane, link.parts);
      if (x) this.readers.push({ name: nameOf(node), lane: x, weight: node.inputs[1] });
      operands.stored.get(1)![1] = x && this.tieParts(x, link.parts);
      return lane;
    }
    if (!x) return undefined;
    if (link.kind === 'picks') this.skipped.set(node.outputs[0], x.subarray(0, link.start));
    const lane =
      link.kind === 'picks'
        ? x.subarray(link.start, link.start + width)
        : new Int32Array(width).map((_, at) => x[Math.floor(at / (width / x.length))]);
    if (this.whole.has(x)) this.whole.add(lane);
    return lane;
  }

  private joined(
    operands: Operands,
    { from, parts }: Link & { kind: 'same' },
    axis: number,
    width: number,
  ): Lane | undefined {
    const { node, names, stored } = operands;
    const wide = from.filter(([slot, own]) => this.shapeOf(names[slot])[own] === width);
    const narrow = from.flatMap((place) => (wide.includes(place) ? [] : (operands.take(place) ?? [])));
    for (const lane of narrow) this.block(node, lane, 'applies this one channel to all of its own');
    const computed = wide.filter(([slot]) => !stored.has(slot));
    if (
      computed.some((place) => !operands.at(place)) ||
      (computed.length === 0 && (axis === 0 || width === 1))
    )
      return undefined;
    // Without a computed operand, it is a stored constant that gives the result its width.
    const made = (): Lane => (narrow.length > 0 && axis === 1 ? this.write(node, width) : this.fresh(width));
    const lane = computed.length > 0 ? this.tie(computed.map((place) => operands.take(place)!)) : made();
    for (const [slot, own] of wide) if (stored.has(slot)) stored.get(slot)![own] = lane;
    if (parts) {
      this.tieParts(lane, parts);
      this.norms.set(node.outputs[0], lane);
    }
    return lane;
  }

  private stacked(operands: Operands, from: Place[]): Lane | undefined {
    const lanes = from.map((place) => operands.take(place));
    if (lanes.every((lane) => !lane || this.whole.has(lane)) && lanes.includes(undefined)) return undefined;
    const parts = from.map(
      ([slot, axis], at) =>
        lanes[at] ?? this.block(operands.node, this.fresh(this.shapeOf(operands.names[slot])[axis]), JOINS),
    );
    const lane = Int32Array.from(parts.flatMap((part) => [...part]));
    if (parts.every((part) => this.whole.has(part))) this.whole.add(lane);
    return lane;
  }

  /**
   * Where one axis becomes several, one of them carries the channels, and those that share a position along it are
   * tied. That is how the features of an attention layer become heads.
   */
  private regroup(operands: Operands, link: Link & { kind: 'regroups' }, result: Lanes, first: number): void {
    const { from, sizes, only, fixed = [] } = link;
    const open = from.filter((axis) => operands.at([0, axis]) && !this.whole.has(operands.at([0, axis])!));
    if (open.length !== 1) return;
    const x = operands.at([0, open[0]])!;
    const run = product(
      from.filter((axis) => axis > open[0]).map((axis) => this.shapeOf(operands.names[0])[axis]),
    );
    const flat = new Int32Array(product(sizes)).map((_, at) => x[Math.floor(at / run) % x.length]);
    const strides = sizes.map((_, axis) => product(sizes.slice(axis + 1)));
    const headOf = (at: number, axis: number): number =>
      flat[(Math.floor(at / strides[axis]) % sizes[axis]) * strides[axis]];
    const long = range(sizes.length).filter((axis) => sizes[axis] > 1);
    const carrier =
      only ??
      long.find((axis) => flat.every((channel, at) => this.root(channel) === this.root(headOf(at, axis)))) ??
      long.find((axis) => !this.counting.get(operands.node.outputs[0])?.includes(first + axis)) ??
      long.at(0) ??
      0;
    if (fixed.includes(carrier)) return;
    operands.take([0, open[0]]);
    flat.forEach((channel, at) => this.union(channel, headOf(at, carrier)));
    result[first + (only === undefined ? carrier : 0)] = new Int32Array(sizes[carrier]).map(
      (_, at) => flat[at * strides[carrier]],
    );
  }

  /** An input is listed with the axis that a layer takes for its channels. */
  private listInputs(): void {
    const read = new Set(this.readers.map(({ lane }) => this.root(lane[0])));
    const inputs = this.graph.inputs.flatMap(({ name }) => {
      const lanes = this.lanes.get(name)!.filter((lane) => lane !== undefined);
      const lane = lanes.find((each) => read.has(this.root(each[0]))) ?? lanes.at(0);
      return lane ? { name, lane } : [];
    });
    this.writers.unshift(...inputs);
  }

  /** Walks back to the last layers, so that an op which only rearranges an output is not blamed for it. */
  private pinOutputs(nodes: Node[]): void {
    const reached = new Map(this.graph.outputs.map((name) => [name, name]));
    for (const node of nodes.toReversed()) {
      const output = node.outputs.map((name) => reached.get(name)).find(Boolean);
      if (output === undefined) continue;
      if (node.op !== 'Choice' && this.ruleOf(node).links.some((link) => link?.kind === 'mixes')) continue;
      for (const name of node.op === 'Choice' ? node.candidates.map((c) => c.output) : operandsOf(node)) {
        if (!reached.has(name) && !Object.hasOwn(this.graph.weights, name)) reached.set(name, output);
      }
    }
    for (const [name, output] of reached) {
      for (const lane of this.lanes.get(name)!)
        if (lane) this.pins.push({ lane, reason: `they reach the output "${output}"`, isBlocked: false });
    }
  }
}
