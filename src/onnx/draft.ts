/** A network that grows as the nodes of a file are read. */
import {
  neededOps,
  validAttributes,
  type Model,
  type Network,
  type Op,
  type OpNode,
  type Shape,
  type Weights,
} from '../graph/ir.js';
import { channelAxis, hasTrait, resultsOf } from '../graph/ops.js';
import { withUsedWeights } from '../graph/weights.js';
import { bytesOf, type StoredTensor } from '../support/safetensors.js';

/** Hands out names that differ from each other and from the reserved ones. */
class Names {
  private readonly given = new Set<string>();
  private readonly copies = new Map<string, number>();

  constructor(private readonly reserved: Set<string>) {}

  /** A reserved name goes to the first owner who claims it. */
  take(wanted: string, isOwner: boolean): string {
    const isFree = (name: string): boolean =>
      !this.given.has(name) && ((isOwner && name === wanted) || !this.reserved.has(name));
    let [name, copy] = [wanted, this.copies.get(wanted) ?? 1];
    while (!isFree(name)) name = `${wanted}.${++copy}`;
    this.copies.set(wanted, copy);
    this.given.add(name);
    return name;
  }
}

export class Draft {
  private readonly nodes: OpNode[] = [];
  private readonly weights: Weights = new Map();
  private readonly shapes = new Map<string, Shape>();
  private readonly writers = new Map<string, OpNode>();
  /** What stands for each value of the file. */
  private readonly bound = new Map<string, string>();
  /** The weights that other nodes may read too, by their keys, and those that some already do. */
  private readonly offered = new Map<string, string>();
  private readonly shared = new Set<string>();
  /** The norms that were spelled out, whose scale and offset are still to come. */
  readonly bareNorms = new Set<OpNode>();
  private readonly valueNames: Names;
  private readonly nodeNames = new Names(new Set());

  /** `readers` has how often the file reads each of its values. */
  constructor(
    private readonly inputs: Network['inputs'],
    reserved: string[],
    private readonly readers: Map<string, number>,
  ) {
    this.valueNames = new Names(new Set([...inputs.map(({ name }) => name), ...reserved]));
    for (const { name, shape } of inputs) {
      this.shapes.set(name, shape);
      this.bound.set(name, name);
    }
  }

  bind(name: string, value: string): void {
    const readers = this.readers.get(name) ?? 0;
    // A node that vanishes hands its readers to the value before it.
    if (value !== name) this.readers.set(value, (this.readers.get(value) ?? 1) - 1 + readers);
    this.bound.set(name, value);
  }

  /** Notes a reader that the file does not have. */
  reread(value: string): string {
    this.readers.set(value, (this.readers.get(value) ?? 1) + 1);
    return value;
  }

  valueOf(name: string): string | undefined {
    return this.bound.get(name);
  }

  shapeOf(value: string): Shape {
    return this.shapes.get(value)!;
  }

  writerOf(value: string): OpNode | undefined {
    return this.writers.get(value);
  }

  constantOf(value: string): Float32Array | undefined {
    return this.weights.get(value);
  }

  isRead(name: string): boolean {
    return this.readers.has(name);
  }

  /** Nodes that store equal values under one `key` share the weight. */
  weight(label: string, { shape, values }: StoredTensor, key?: string): string {
    const earlier = key === undefined ? undefined : this.offered.get(`${key} ${shape.join()}`);
    if (earlier && Buffer.compare(bytesOf(this.weights.get(earlier)!), bytesOf(values)) === 0) {
      this.shared.add(earlier);
      return earlier;
    }
    const name = this.valueNames.take(label, false);
    this.shapes.set(name, shape);
    this.weights.set(name, values);
    if (key !== undefined) this.offered.set(`${key} ${shape.join()}`, name);
    return name;
  }

  /** Returns the values that the node computes, which are called `results` unless those are taken. */
  addNode(op: Op, label: string, inputs: string[], given: object, results: string[]): string[] {
    const attributes = validAttributes(op, given);
    if (!attributes) throw new Error(`it cannot have the attributes ${JSON.stringify(given)}`);
    const node = { op, name: label, inputs, outputs: results, attributes } as OpNode;
    const shapes = resultsOf(
      node,
      inputs.map((input) => this.shapeOf(input)),
    ).map(({ shape }) => shape);
    node.name = this.nodeNames.take(label, true);
    node.outputs = results.map((result) => this.valueNames.take(result, true));
    node.outputs.forEach((output, slot) => {
      this.shapes.set(output, shapes[slot]);
      this.writers.set(output, node);
    });
    this.nodes.push(node);
    return node.outputs;
  }

  /** Adds a node that replaces `last`, which hands it its name. */
  replace(last: OpNode, op: Op, inputs: string[], attributes: object): string {
    const [value] = this.addNode(op, `${last.name}/${op}`, inputs, attributes, [`${last.outputs[0]}/${op}`]);
    return value;
  }

  /**
   * Folds a constant into the weights of the layer or bare norm that computes `value`, if nothing else reads that, and
   * if the constant has one number for each of its channels. `isShareable` lets layers with one matrix share a bias.
   */
  fold(
    op: 'Add' | 'Mul',
    value: string,
    label: string,
    { shape, values }: StoredTensor,
    isShareable: boolean,
  ): boolean {
    const node = this.writers.get(value);
    if (
      !node ||
      this.readers.get(value) !== 1 ||
      !(this.bareNorms.has(node) || (op === 'Add' && hasTrait(node, 'layer')))
    )
      return false;
    const channels = this.shapeOf(value)[channelAxis(node)];
    if (
      shape.length !== this.shapeOf(value).length ||
      shape[channelAxis(node)] !== channels ||
      values.length !== channels
    )
      return false;
    for (const slot of op === 'Add' ? [2] : [1, 2]) {
      const [name, old] = [node.inputs[slot], this.weights.get(node.inputs[slot])];
      if (!old && op === 'Mul') continue;
      const result = old
        ? old.map((own, at) => (op === 'Add' ? own + values[at] : own * values[at]))
        : values;
      if (old && !this.shared.has(name)) this.weights.set(name, result);
      else
        node.inputs[slot] = this.weight(
          label,
          { shape: [channels], values: result },
          isShareable ? `${node.inputs[1]} ${label}` : undefined,
        );
    }
    return true;
  }

  /** `values` stand for the outputs, whose public names they get. */
  finish(name: string, outputs: string[], values: string[]): Model {
    const renames = new Map<string, string>();
    const copies: OpNode[] = [];
    const live = neededOps(values, this.nodes);
    const kept = new Set([
      ...this.inputs.map((input) => input.name),
      ...outputs.filter((output, at) => values[at] === output),
    ]);
    outputs.forEach((output, index) => {
      const value = values[index];
      if (value === output) return;
      if (!kept.has(value) && !renames.has(value)) return void renames.set(value, output);
      // A concat of one input is the identity.
      copies.push({
        op: 'Concat',
        name: this.nodeNames.take(output, true),
        inputs: [value],
        outputs: [output],
        attributes: {},
      });
    });
    // A node that was replaced may still be needed, and have the name of an output.
    const claimed = new Set(outputs.filter((output, index) => values[index] !== output));
    for (const value of live.flatMap((node) => node.outputs))
      if (claimed.has(value) && !renames.has(value)) renames.set(value, this.valueNames.take(value, false));
    const renamed = (names: string[]): string[] => names.map((each) => renames.get(each) ?? each);
    const graph = withUsedWeights({
      name,
      inputs: this.inputs,
      outputs,
      nodes: [
        ...live.map((node) => ({ ...node, inputs: renamed(node.inputs), outputs: renamed(node.outputs) })),
        ...copies.map((node) => ({ ...node, inputs: renamed(node.inputs) })),
      ],
      weights: Object.fromEntries([...this.weights.keys()].map((weight) => [weight, this.shapeOf(weight)])),
      decisions: [],
    });
    return {
      graph,
      weights: new Map([...this.weights].filter(([key]) => Object.hasOwn(graph.weights, key))),
    };
  }
}
