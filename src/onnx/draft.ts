/** A network that grows as the nodes of a flow are read. */
import {
  validAttributes,
  type Attributes,
  type Model,
  type Op,
  type OpNode,
  type Shape,
  type Weights,
} from '../graph/ir.js';
import { outputShape } from '../graph/ops.js';
import { withUsedWeights } from '../graph/weights.js';
import type { StoredTensor } from '../support/safetensors.js';
import type { Flow } from './flow.js';
import { readsOf, resultsOf } from './nodes.js';

/** Hands out names that differ from each other and from the reserved ones. */
class Names {
  private readonly given = new Set<string>();

  constructor(private readonly reserved: Set<string>) {}

  /** A reserved name goes to the first owner who claims it. */
  take(wanted: string, isOwner: boolean): string {
    const isFree = (name: string): boolean =>
      !this.given.has(name) && ((isOwner && name === wanted) || !this.reserved.has(name));
    let name = wanted;
    for (let copy = 2; !isFree(name); copy++) name = `${wanted}.${copy}`;
    this.given.add(name);
    return name;
  }
}

export class Draft {
  private readonly nodes: OpNode[] = [];
  private readonly weights: Weights = new Map();
  private readonly shapes = new Map<string, Shape>();
  private readonly writers = new Map<string, OpNode>();
  /** What stands for each value of the flow. */
  private readonly bound = new Map<string, string>();
  private readonly readers = new Map<string, number>();
  private readonly valueNames: Names;
  private readonly nodeNames: Names;

  /** `outputs` are the public names of the flow's outputs. */
  constructor(
    private readonly flow: Flow,
    private readonly outputs: string[],
  ) {
    this.valueNames = new Names(new Set([...flow.inputs, ...outputs, ...flow.nodes.flatMap(resultsOf)]));
    this.nodeNames = new Names(new Set());
    for (const name of [...flow.nodes.flatMap(readsOf), ...flow.outputs]) {
      this.readers.set(name, (this.readers.get(name) ?? 0) + 1);
    }
  }

  /** Takes a value of the flow as given: an input, or the result of a node that could not be read. */
  assume(name: string): void {
    this.shapes.set(name, this.flow.values.get(name)!.shape.with(0, 1));
    this.bound.set(name, name);
  }

  bind(name: string, value: string): void {
    const readers = this.readers.get(name) ?? 0;
    // A node that vanishes hands its readers to the value before it.
    if (value !== name) this.readers.set(value, (this.readers.get(value) ?? 1) - 1 + readers);
    this.bound.set(name, value);
  }

  valueOf(name: string): string | undefined {
    return this.bound.get(name);
  }

  shapeOf(value: string): Shape {
    return this.shapes.get(value)!;
  }

  /** Goes back through the nodes that keep the order of the values, as a vector's transposes do. */
  beforeViews(value: string): string {
    const node = this.writers.get(value);
    const isVector = this.shapeOf(value).filter((size) => size > 1).length <= 1;
    const isView = node && isVector && ['Reshape', 'Flatten', 'Transpose'].includes(node.op);
    return isView ? this.beforeViews(node.inputs[0]) : value;
  }

  isRead(name: string): boolean {
    return this.readers.has(name);
  }

  weight(label: string, { shape, values }: StoredTensor): string {
    const name = this.valueNames.take(label, false);
    this.shapes.set(name, shape);
    this.weights.set(name, values);
    return name;
  }

  /** Returns the value that the node computes, which is called `result` unless that is taken. */
  add<O extends Op>(op: O, label: string, inputs: string[], given: Attributes<O>, result: string): string {
    const attributes = validAttributes(op, given);
    if (!attributes) throw new Error(`it cannot have the attributes ${JSON.stringify(given)}`);
    const [name, output] = [this.nodeNames.take(label, true), this.valueNames.take(result, true)];
    const node = { op, name, inputs, outputs: [output], attributes } as OpNode;
    const shapes = inputs.map((input) => this.shapeOf(input));
    this.shapes.set(output, outputShape(node, shapes));
    this.writers.set(output, node);
    this.nodes.push(node);
    return output;
  }

  /** Adds one number for each channel to the bias of the layer that computes `value`, if nothing else reads that. */
  addToBias(value: string, label: string, values: Float32Array): boolean {
    const layer = this.writers.get(value);
    if ((layer?.op !== 'Conv' && layer?.op !== 'Gemm') || this.readers.get(value) !== 1) return false;
    const bias = this.weights.get(layer.inputs[2]);
    if (bias) values.forEach((term, channel) => (bias[channel] += term));
    else layer.inputs.push(this.weight(label, { shape: [values.length], values }));
    return true;
  }

  finish(name: string): Model {
    const { flow, outputs } = this;
    const values = flow.outputs.map((output) => this.bound.get(output)!);
    const renames = new Map<string, string>();
    const copies: OpNode[] = [];
    outputs.forEach((output, index) => {
      const value = values[index];
      if (value === output) return;
      const isNamed = flow.inputs.includes(value) || outputs.includes(value) || renames.has(value);
      if (!isNamed) return void renames.set(value, output);
      // The IR has no Identity.
      const name = this.nodeNames.take(output, true);
      copies.push({ op: 'Concat', name, inputs: [value], outputs: [output], attributes: {} });
    });
    const renamed = (names: string[]): string[] => names.map((each) => renames.get(each) ?? each);
    const nodes = [...this.nodes, ...copies].map((node) => ({
      ...node,
      inputs: renamed(node.inputs),
      outputs: renamed(node.outputs),
    }));
    const graph = withUsedWeights({
      name,
      inputs: flow.inputs.map((input) => ({ name: input, shape: this.shapeOf(input) })),
      outputs,
      nodes: feeding(outputs, nodes, (node) => [node.inputs, node.outputs]),
      weights: Object.fromEntries([...this.weights.keys()].map((weight) => [weight, this.shapeOf(weight)])),
      decisions: [],
    });
    return {
      graph,
      weights: new Map([...this.weights].filter(([key]) => Object.hasOwn(graph.weights, key))),
    };
  }
}

/** Leaves out the nodes that no output depends on. */
export function feeding<N>(outputs: string[], nodes: N[], ends: (node: N) => [string[], string[]]): N[] {
  const needed = new Set(outputs);
  const kept = nodes.toReversed().filter((node) => {
    const [reads, results] = ends(node);
    if (!results.some((name) => needed.has(name))) return false;
    for (const name of reads) needed.add(name);
    return true;
  });
  return kept.reverse();
}
