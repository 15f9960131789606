/** Follows every single channel through a graph, and ties those that can only be cut together. */
import { InputError } from '../support/errors.js';
import { grouped } from '../support/numbers.js';
import { channelRule, type ChannelRule } from './channel-rules.js';
import type { Graph, Node, OpNode } from './ir.js';
import { inputRole } from './ops.js';
import type { ShapeOf } from './shapes.js';

/** The channel at each position of an axis. Channels are numbered in the order in which they are made. */
export type Lane = Int32Array;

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

function nameOf(node: Node): string {
  return node.name || node.outputs[0];
}

/** What only the candidates of one choice read, once each. No derived network shares such a weight. */
function sharedByRivals({ nodes }: Graph): Set<string> {
  const reads = nodes.flatMap((node) =>
    (node.op === 'Choice' ? node.candidates : [{ nodes: [node] }]).flatMap((candidate) =>
      candidate.nodes.flatMap(({ inputs }) => inputs.map((name) => ({ name, node, candidate }))),
    ),
  );
  const shared = [...grouped(reads, ({ name }) => name)].filter(
    ([, own]) =>
      own.every(({ node }) => node === own[0].node) &&
      new Set(own.map(({ candidate }) => candidate)).size === own.length,
  );
  return new Set(shared.map(([name]) => name));
}

export class Trace {
  /** By value or weight, then by axis. */
  readonly lanes = new Map<string, (Lane | undefined)[]>();
  /** The graph's inputs and the layers that make channels, in order. */
  readonly writers: Layer[] = [];
  /** The layers that mix channels. */
  readonly readers: (Layer & { weight: string })[] = [];
  readonly pins: Pin[] = [];
  /** A union-find forest. */
  private readonly parents: number[] = [];
  private readonly sharedByRivals: Set<string>;

  constructor(
    private readonly graph: Graph,
    private readonly shapeOf: ShapeOf,
  ) {
    this.sharedByRivals = sharedByRivals(graph);
    for (const { name, shape } of graph.inputs) {
      const lane = this.write(name, shape[1]);
      this.lanes.set(name, [undefined, lane]);
      this.pins.push({ lane, reason: 'they are an input of the model', isBlocked: false });
    }
    const nodes = graph.nodes.flatMap((node): Node[] =>
      node.op === 'Choice' ? [...node.candidates.flatMap((candidate) => candidate.nodes), node] : [node],
    );
    for (const node of nodes) this.lanes.set(node.outputs[0], [undefined, this.follow(node)]);
    this.pinOutputs(nodes);
  }

  /** The earliest of the channels that are tied to this one. */
  root(channel: number): number {
    const { parents } = this;
    while (parents[channel] !== channel) channel = parents[channel] = parents[parents[channel]];
    return channel;
  }

  private laneOf(value: string): Lane {
    return this.lanes.get(value)![1]!;
  }

  private ruleOf(node: OpNode): ChannelRule {
    return channelRule(node, node.inputs.map(this.shapeOf));
  }

  private fresh(count: number): Lane {
    return new Int32Array(count).map(() => this.parents.push(this.parents.length) - 1);
  }

  private write(name: string, count: number): Lane {
    const lane = this.fresh(count);
    this.writers.push({ name, lane });
    return lane;
  }

  /** Ties lanes of one length position by position, and returns the first. */
  private tie([first, ...others]: Lane[]): Lane {
    for (const other of others) {
      other.forEach((channel, position) => {
        const [a, b] = [this.root(channel), this.root(first[position])];
        this.parents[Math.max(a, b)] = Math.min(a, b);
      });
    }
    return first;
  }

  /** The parts of a grouped convolution must stay equal, so position j goes from all of them or from none. */
  private tieParts(lane: Lane, parts: number): Lane {
    const size = lane.length / parts;
    return this.tie(
      Array.from({ length: parts }, (_, part) => lane.subarray(part * size, (part + 1) * size)),
    );
  }

  private block(node: OpNode, lane: Lane, how: string): Lane {
    this.pins.push({ lane, reason: `${node.op} node "${nameOf(node)}" ${how}`, isBlocked: true });
    return lane;
  }

  private store(weight: string, lanes: (Lane | undefined)[]): void {
    const earlier = this.lanes.get(weight);
    if (earlier && this.sharedByRivals.has(weight)) {
      lanes.forEach((lane, axis) => lane && this.tie([earlier[axis]!, lane]));
      return;
    }
    if (earlier) {
      throw new InputError(
        `In ${this.graph.name}, several nodes share the weight "${weight}". To cut channels, give each its own copy.`,
      );
    }
    this.lanes.set(weight, lanes);
  }

  private follow(node: Node): Lane {
    if (node.op === 'Choice') return this.tie(node.candidates.map(({ output }) => this.laneOf(output)));
    const rule = this.ruleOf(node);
    const lane = this.resultOf(node, rule, this.shapeOf(node.outputs[0])[1]);
    // No cut changes the weights of these.
    if (node.op === 'MatMul' || node.op === 'XD') return lane;
    node.inputs.forEach((name, slot) => {
      if (!Object.hasOwn(this.graph.weights, name)) return;
      if (slot === 1 && rule.kind === 'mixes') {
        this.store(name, [lane, this.tieParts(this.laneOf(node.inputs[0]), rule.groups)]);
      } else if (inputRole(node, slot)) {
        this.store(name, [lane]);
      } else if (this.shapeOf(name)[1] === lane.length) {
        this.store(name, [undefined, lane]);
      }
    });
    return lane;
  }

  private resultOf(node: OpNode, rule: ChannelRule, width: number): Lane {
    const inputs = node.inputs
      .filter((name) => !Object.hasOwn(this.graph.weights, name))
      .map((name) => this.laneOf(name));
    const [x] = inputs;
    switch (rule.kind) {
      case 'mixes': {
        const lane = this.write(nameOf(node), width);
        this.readers.push({ name: nameOf(node), lane: x, weight: node.inputs[1] });
        this.tieParts(lane, rule.groups);
        return lane;
      }
      case 'keeps': {
        for (const lane of inputs) {
          if (lane.length < width) this.block(node, lane, 'applies this one channel to all of its own');
        }
        const wide = inputs.filter((lane) => lane.length === width);
        // Otherwise it is a stored constant that gives the result its width.
        return wide.length > 0 ? this.tie(wide) : this.write(nameOf(node), width);
      }
      case 'spreads':
        return new Int32Array(width).map((_, position) => x[Math.floor(position / (width / x.length))]);
      case 'stacks':
        return Int32Array.from(inputs.flatMap((lane) => [...lane]));
      case 'blocks':
        this.block(node, x, rule.how);
        return this.block(node, this.fresh(width), rule.how);
    }
  }

  /** Walks back to the last layers, so that an op which only rearranges an output is not blamed for it. */
  private pinOutputs(nodes: Node[]): void {
    const reached = new Map(this.graph.outputs.map((name) => [name, name]));
    for (const node of nodes.toReversed()) {
      const output = reached.get(node.outputs[0]);
      if (output === undefined || (node.op !== 'Choice' && this.ruleOf(node).kind === 'mixes')) continue;
      const sources = node.op === 'Choice' ? node.candidates.map((c) => c.output) : node.inputs;
      for (const name of sources) {
        if (!reached.has(name) && !Object.hasOwn(this.graph.weights, name)) reached.set(name, output);
      }
    }
    for (const [name, output] of reached) {
      this.pins.push({
        lane: this.laneOf(name),
        reason: `they reach the output "${output}"`,
        isBlocked: false,
      });
    }
  }
}
