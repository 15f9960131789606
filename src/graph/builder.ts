import type { Attributes, Decision, Graph, Implied, Node, Op, OpNode, Shape } from './ir.js';
import { outputShape } from './ops.js';
import { inferShapes } from './shapes.js';

export interface Value {
  name: string;
  shape: Shape;
}

export interface ConvOptions {
  channels: number;
  kernel?: number;
  stride?: number;
  groups?: number;
  dilation?: number;
  hasBias?: boolean;
}

const BATCH_NORM_EPSILON = 1e-5;

/** `size`, once for each spatial axis of `x`. */
export function perAxis(x: Value, size: number): number[] {
  return x.shape.slice(2).map(() => size);
}

/** `size`, for the start and the end of each spatial axis of `x`. */
function perSide(x: Value, size: number): number[] {
  return [...perAxis(x, size), ...perAxis(x, size)];
}

/** Writes graphs, of signals or of images. Names follow the scopes, as in `block3/k5e6/expand/Conv`. */
export class GraphBuilder {
  private readonly inputs: Value[] = [];
  private readonly weights: Record<string, Shape> = {};
  private readonly decisions: Decision[] = [];
  /** Each name, with the number of its last copy. */
  private readonly taken = new Map<string, number>();
  private nodes: Node[] = [];
  private prefix = '';
  private wiring: Graph['wiring'];
  private parts: Graph['parts'];

  constructor(private readonly name: string) {}

  /** The scopes that are open, each followed by a slash. */
  get place(): string {
    return this.prefix;
  }

  /** `shape` excludes the batch. */
  input(name: string, shape: Shape): Value {
    const value = { name: this.fresh(name), shape: [1, ...shape] };
    this.inputs.push(value);
    return value;
  }

  scope<T>(name: string, build: () => T): T {
    const outer = this.prefix;
    this.prefix = `${outer}${name}/`;
    const result = build();
    this.prefix = outer;
    return result;
  }

  /** With `whole`, it is the leading part of that weight. */
  weight(label: string, shape: Shape, whole?: Value): Value {
    const name = this.fresh(label);
    if (whole) (this.parts ??= {})[name] = whole.name;
    this.weights[name] = shape;
    return { name, shape };
  }

  op<O extends Op>(op: O, inputs: Value[], attributes: Attributes<O>): Value {
    const name = this.fresh(op);
    const node = {
      op,
      name,
      inputs: inputs.map((input) => input.name),
      outputs: [name],
      attributes,
    } as OpNode;
    this.nodes.push(node);
    const shapes = inputs.map((input) => input.shape);
    return { name, shape: outputShape(node, shapes) };
  }

  filter(x: Value, { channels, kernel = 1, groups = 1 }: ConvOptions): Value {
    return this.weight('filter', [channels, x.shape[1] / groups, ...perAxis(x, kernel)]);
  }

  /** A convolution along every spatial axis of `x`, padded by half its reach on every side. */
  conv(x: Value, options: ConvOptions, filter = this.filter(x, options)): Value {
    const { channels, kernel = 1, stride = 1, groups = 1, dilation = 1, hasBias } = options;
    return this.op('Conv', [x, filter, ...(hasBias ? [this.weight('bias', [channels])] : [])], {
      strides: perAxis(x, stride),
      pads: perSide(x, (dilation * (kernel - 1)) >> 1),
      dilations: perAxis(x, dilation),
      group: groups,
    });
  }

  /** Pooling along every spatial axis of `x`, padded like `conv`. */
  pool(op: 'MaxPool' | 'AveragePool', x: Value, kernel: number, stride = 1): Value {
    return this.op(op, [x], {
      kernel_shape: perAxis(x, kernel),
      strides: perAxis(x, stride),
      pads: perSide(x, (kernel - 1) >> 1),
    });
  }

  normWeights(channels: number): Value[] {
    return ['scale', 'offset', 'mean', 'variance'].map((label) => this.weight(label, [channels]));
  }

  batchNorm(x: Value, vectors = this.normWeights(x.shape[1])): Value {
    return this.op('BatchNormalization', [x, ...vectors], { epsilon: BATCH_NORM_EPSILON });
  }

  relu6(x: Value): Value {
    return this.op('Clip', [x], { min: 0, max: 6 });
  }

  linear(x: Value, features: number): Value {
    const matrix = this.weight('matrix', [features, x.shape[1]]);
    return this.op('Gemm', [x, matrix, this.weight('bias', [features])], {});
  }

  /** Declares a decision for choices to share. */
  decision(name: string, options: string[], prior?: number[]): void {
    this.decisions.push({ kind: 'choice', name, options, ...(prior && { prior }) });
  }

  /** Lets decisions connect nodes, so that only what is read runs. Choices can share `implied` like decisions. */
  wire(implied: Implied[]): void {
    this.wiring = { implied: [...(this.wiring?.implied ?? []), ...implied] };
  }

  /**
   * One of several subgraphs, by label. A candidate that returns an existing value is a skip. The choice has a
   * decision of its own, unless it names a `shared` one.
   */
  choice(label: string, options: Record<string, () => Value>, shared?: string): Value {
    const name = this.fresh(label);
    const outer = this.nodes;
    const built = Object.entries(options).map(([option, build]) => {
      const nodes: Node[] = (this.nodes = []);
      const output = this.scope(`${label}/${option}`, build);
      if (nodes.every((node) => node.op !== 'Choice')) return { nodes, output };
      throw new Error(`The choice "${name}" holds another choice; list the combinations as its options.`);
    });
    this.nodes = outer;
    const candidates = built.map(({ nodes, output }) => ({ nodes, output: output.name }));
    this.nodes.push({ op: 'Choice', name, decision: shared ?? name, candidates, outputs: [name] });
    if (shared === undefined) this.decision(name, Object.keys(options));
    return { name, shape: built[0].output.shape };
  }

  /** Finishes and verifies the graph. `outputs` gives the last nodes' results their public names. */
  build(outputs: Record<string, Value>): Graph {
    let { nodes } = this;
    for (const [name, value] of Object.entries(outputs)) {
      nodes = nodes.map((node) => (node.outputs[0] === value.name ? { ...node, outputs: [name] } : node));
    }
    const { name, inputs, weights, decisions, wiring, parts } = this;
    const graph = {
      name,
      inputs,
      outputs: Object.keys(outputs),
      nodes,
      weights,
      decisions,
      ...(wiring && { wiring }),
      ...(parts && { parts }),
    };
    inferShapes(graph);
    return graph;
  }

  private fresh(label: string): string {
    const wanted = this.prefix + label;
    let [name, copy] = [wanted, this.taken.get(wanted) ?? 1];
    while (this.taken.has(name)) name = `${wanted}.${++copy}`;
    this.taken.set(name, 1).set(wanted, copy);
    return name;
  }
}
