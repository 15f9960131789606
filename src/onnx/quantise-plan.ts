/** Which nodes of a model run in int8, once each of its layers has a precision. */
import { InputError } from '../support/errors.js';
import type { OnnxFile } from './file.js';
import { dataValuesOf, opOf, protoHas, resultsOf, subgraphsOf, textOf } from './nodes.js';
import type { Onnx } from './proto.js';
import type { FoldedGraph } from './quantise-fold.js';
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

/** `static` rounds a layer's input by a calibrated range, and `dynamic` by the range that it has in each run. */
export type Mode = 'static' | 'dynamic';
/** By the layers of a `FoldedGraph`. One that is absent stays in float32. */
export type Modes = Map<Node, Mode>;

/** The usual one first. The runtime's dynamic convolution is slower than its float one. */
export function modesFor(layer: Node): Mode[] {
  const op = opOf(layer);
  return op === 'Conv' ? ['static'] : op === 'MatMul' ? ['dynamic', 'static'] : ['static', 'dynamic'];
}

/** Every layer in `wanted` where it can be, and otherwise in its usual mode. */
export function usualModes({ layers }: FoldedGraph, wanted?: Mode): Modes {
  return new Map(
    [...layers.keys()].map((node) => [
      node,
      modesFor(node).find((mode) => mode === wanted) ?? modesFor(node)[0],
    ]),
  );
}

export function checkOpset({ path, opsets }: OnnxFile): void {
  if ((opsets[''] ?? 0) >= PER_CHANNEL_OPSET) return;
  throw new InputError(
    `${path} has opset ${opsets[''] ?? 'none'}, and int8 weights with a scale for each channel need ` +
      `${PER_CHANNEL_OPSET} or later. Export it again for such an opset, which "trimtab export" can do for most CNNs.`,
  );
}

export class QuantisationPlan {
  readonly activations = new Map<string, Activation>();
  /** The nodes in the QDQ form, each with the inputs that it takes in 8 bits. */
  readonly inputs = new Map<Node, string[]>();
  /** The products that take floats and give floats, and multiply integers in between. */
  readonly products: Modes = new Map();
  /** The nodes that compute on data, and stay in float32. */
  readonly leftFloat: Node[];
  private readonly data: Set<string>;
  /** The values from which ops with integer kernels lead to a layer in the QDQ form. */
  private readonly beforeLayers = new Set<string>();
  private readonly absorbed = new Set<Node>();

  /** `excluded` are further nodes to leave in float32. */
  constructor(
    readonly graph: FoldedGraph,
    private readonly modes: Modes,
    private readonly excluded = new Set<Node>(),
  ) {
    this.data = dataValuesOf(graph.file.graph);
    const working = graph.nodes.filter((node) => resultsOf(node).some((name) => this.data.has(name)));
    for (const node of working.toReversed()) {
      const mode = modes.get(node);
      if (mode === 'dynamic' || (mode && opOf(node) === 'MatMul')) this.products.set(node, mode);
      const passed = this.boundsOf(node) && this.leadsToLayer(node) ? [node.input![0]] : [];
      for (const name of this.operandsOf(node) ?? passed) this.beforeLayers.add(name);
    }
    for (const node of working) this.place(node);
    this.leftFloat = working.filter((node) => !this.isInt8(node) && !this.absorbed.has(node));
  }

  isInt8(node: Node): boolean {
    return this.inputs.has(node) || this.products.has(node);
  }

  /** The number of nodes that run in int8. */
  get size(): number {
    return this.inputs.size + this.products.size;
  }

  /** The values whose ranges have to be known. */
  get observed(): string[] {
    return [...new Set([...this.activations.values()].map(({ source }) => source))];
  }

  private leadsToLayer(node: Node): boolean {
    return resultsOf(node).some((name) => this.beforeLayers.has(name));
  }

  /**
   * Undefined for a node that cannot take the QDQ form. Nor does any whose result only floats are made of: a detector
   * joins boxes and scores there, and a transformer carries its residual, which one scale would ruin.
   */
  private operandsOf(node: Node): string[] | undefined {
    const [op, inputs] = [opOf(node), node.input!];
    if (this.graph.layers.has(node))
      return this.modes.has(node) && !this.products.has(node) ? [inputs[0]] : undefined;
    if (!this.leadsToLayer(node) || this.excluded.has(node) || subgraphsOf(node).length > 0) return undefined;
    if (protoHas(node, 'computesInt8'))
      return inputs.every((name) => this.data.has(name)) ? inputs : undefined;
    if (op === 'MaxPool' && resultsOf(node).length > 1) return undefined;
    if (op === 'Resize' && !['', 'nearest'].includes(textOf(node, 'mode'))) return undefined;
    return protoHas(node, 'movesInt8') ? [inputs[0]] : undefined;
  }

  private boundsOf(node: Node): Range | undefined {
    if (this.excluded.has(node)) return undefined;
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
