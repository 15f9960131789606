/** Which nodes of a model run in int8: those that ONNX Runtime has an integer kernel for, where that pays. */
import { InputError } from '../support/errors.js';
import type { OnnxFile } from './file.js';
import { withFunctionsInlined } from './functions.js';
import { opOf, protoHas, readsOf, resultsOf, subgraphsOf, textOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { FoldedGraph } from './quantise-fold.js';
import { UNBOUNDED, type Range } from './quantise-values.js';

type Node = Onnx.INodeProto;

/** The first opset with a scale for each channel. */
const PER_CHANNEL_OPSET = 13;

/** A value that is held in 8 bits. */
export interface Activation {
  /** Whether its node computes it in int8. If not, only the int8 nodes among its readers get it rounded. */
  isComputedInInt8: boolean;
  /** The value whose range gives its scale: itself, unless its numbers were only moved. */
  source: string;
  /** Those of the Relu or Clip that writes it. The runtime drops that node if rounding clips as much. */
  bounds: Range;
}

export function isQuantised({ graph }: Pick<OnnxFile, 'graph'>): boolean {
  return graph.node!.some((node) => protoHas(node, 'quantised'));
}

export class QuantisationPlan {
  readonly file: OnnxFile;
  readonly graph: FoldedGraph;
  readonly activations = new Map<string, Activation>();
  /** The int8 nodes, each with the inputs that it takes in 8 bits. */
  readonly inputs = new Map<Node, string[]>();
  /** The nodes that compute on data, and stay in float32. */
  readonly leftFloat: Node[];
  /** The values that depend on the inputs' numbers, and not on constants and shapes alone. */
  private readonly data = new Set<string>();
  private readonly beforeLayers = new Set<string>();
  private readonly absorbed = new Set<Node>();

  /** Changes the nodes of `file`. */
  constructor(file: OnnxFile) {
    if ((file.opsets[''] ?? 0) < PER_CHANNEL_OPSET) {
      throw new InputError(
        `${file.path} has opset ${file.opsets[''] ?? 'none'}, and int8 weights with a scale for each channel need ` +
          `${PER_CHANNEL_OPSET} or later. Export it again for such an opset, which "trimtab export" can do for most CNNs.`,
      );
    }
    this.file = withFunctionsInlined(file);
    this.graph = new FoldedGraph(this.file);
    const { nodes, layers } = this.graph;
    const stored = new Set(file.graph.initializer!.map(({ name }) => name));
    for (const { name } of file.graph.input!) if (!stored.has(name)) this.data.add(name!);
    const working = nodes.filter((node) => {
      const isData = !protoHas(node, 'shapeOnly') && readsOf(node).some((name) => this.data.has(name));
      if (isData) for (const name of resultsOf(node)) this.data.add(name);
      return isData;
    });
    for (const node of working.toReversed()) {
      if (layers.has(node) || this.leadsToLayer(node))
        for (const name of readsOf(node)) this.beforeLayers.add(name);
    }
    for (const node of working) this.place(node);
    this.leftFloat = working.filter((node) => !this.inputs.has(node) && !this.absorbed.has(node));
  }

  /** The values whose ranges have to be known. */
  get observed(): string[] {
    return [...new Set([...this.activations.values()].map(({ source }) => source))];
  }

  private leadsToLayer(node: Node): boolean {
    return resultsOf(node).some((name) => this.beforeLayers.has(name));
  }

  /**
   * Undefined for a node that cannot run in int8. Nor does any after the last layer: there a detector joins boxes
   * and scores, which one scale would ruin.
   */
  private operandsOf(node: Node): string[] | undefined {
    const [op, inputs] = [opOf(node), node.input!];
    if (this.graph.layers.has(node)) return [inputs[0]];
    if (!this.leadsToLayer(node) || subgraphsOf(node).length > 0) return undefined;
    if (protoHas(node, 'computesInt8'))
      return inputs.every((name) => this.data.has(name)) ? inputs : undefined;
    if (op === 'MaxPool' && resultsOf(node).length > 1) return undefined;
    if (op === 'Resize' && !['', 'nearest'].includes(textOf(node, 'mode'))) return undefined;
    return protoHas(node, 'movesInt8') ? [inputs[0]] : undefined;
  }

  private boundsOf(node: Node): Range | undefined {
    if (opOf(node) === 'Relu') return { low: 0, high: Infinity };
    if (opOf(node) !== 'Clip') return undefined;
    const [low, high] = [-Infinity, Infinity].map((absent, slot) => {
      const name = node.input![1 + slot];
      return name ? (this.graph.floats(name)?.values[0] ?? NaN) : absent;
    });
    return low <= 0 && high > 0 ? { low, high } : undefined;
  }

  private place(node: Node): void {
    const { graph, activations } = this;
    const operands = this.operandsOf(node);
    const isInInt8 = (name: string): boolean => activations.get(name)?.isComputedInInt8 ?? false;
    // Rounding floats for an op without weights would cost more than the op.
    if (!operands || !(graph.layers.has(node) || operands.some(isInInt8))) return;
    this.inputs.set(node, operands);
    for (const name of operands) {
      if (!activations.has(name))
        activations.set(name, { isComputedInInt8: false, source: name, bounds: UNBOUNDED });
    }
    if (protoHas(node, 'movesInt8')) {
      for (const name of resultsOf(node)) activations.set(name, activations.get(operands[0])!);
      return;
    }
    const next = graph.onlyReader(node.output![0]);
    const bounds = next && this.boundsOf(next);
    const [result] = (bounds ? next : node).output!;
    // A product can give floats, which keeps the logits exact enough to have no ties.
    if (protoHas(node, 'product') && !graph.readersOf(result).some((reader) => this.operandsOf(reader)))
      return;
    if (bounds) this.absorbed.add(next);
    activations.set(result, { isComputedInInt8: true, source: result, bounds: bounds ?? UNBOUNDED });
  }
}
