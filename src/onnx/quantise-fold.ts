/** Prepares a model's layers for quantising: what the runtime would fold into a float layer is folded beforehand. */
import { product } from '../support/numbers.js';
import { floatsOf } from '../support/safetensors.js';
import { inline } from './external.js';
import { storedValues, type OnnxFile } from './file.js';
import { withFunctionsInlined } from './functions.js';
import { attributeOf, inExecutionOrder, intOf, opOf, protoHas, readsOf, resultsOf } from './nodes.js';
import { dimsOf, infoOf, type Onnx } from './proto.js';

type Node = Onnx.INodeProto;

export interface Floats {
  shape: number[];
  values: Float32Array;
}

/** The stored weights of a convolution or a matrix product. */
export interface Layer extends Floats {
  /** Along which the weights have their output channels. */
  axis: number;
  bias?: Float32Array;
  /** The file's own nodes: the layer, and then those that were folded into it. */
  spelling: Node[];
}

const DEFAULT_EPSILON = 1e-5;

/** The output channel of each weight, by its index. */
function channelsOfWeights({ shape, axis }: Layer): (index: number) => number {
  const inner = product(shape.slice(axis + 1));
  return (index) => Math.floor(index / inner) % shape[axis];
}

export class FoldedGraph {
  readonly file: OnnxFile;
  /** In execution order. A layer is a copy of the file's node, which gives the result of the last that was folded. */
  readonly nodes: Node[];
  readonly layers = new Map<Node, Layer>();
  private readonly stored: Map<string, Onnx.ITensorProto>;
  private readonly readers = new Map<string, Node[]>();
  private readonly exported: Set<string>;

  constructor(source: OnnxFile) {
    const file = (this.file = withFunctionsInlined(source));
    const originals = new Map(inExecutionOrder(file.graph.node!).map((node) => [{ ...node }, node]));
    const nodes = [...originals.keys()];
    this.stored = storedValues(file);
    this.exported = new Set(file.graph.output!.map(({ name }) => name!));
    for (const node of nodes) {
      // PyTorch writes equal weights once, and copies them.
      const copied = opOf(node) === 'Identity' && this.stored.get(node.input![0]);
      if (copied) this.stored.set(node.output![0], copied);
      for (const name of readsOf(node)) {
        if (!this.readers.has(name)) this.readers.set(name, []);
        this.readers.get(name)!.push(node);
      }
    }
    const folded = new Set<Node>();
    for (const node of nodes) {
      const weights = this.weightsOf(node);
      if (!weights) continue;
      const layer = { ...weights, spelling: [originals.get(node)!] };
      this.layers.set(node, layer);
      for (let next; (next = this.onlyReader(node.output![0])) && this.fold(node, layer, next);) {
        folded.add(next);
        layer.spelling.push(next);
        node.output = resultsOf(next);
      }
    }
    this.nodes = nodes.filter((node) => !folded.has(node));
  }

  writerOf(name: string): Node | undefined {
    return this.nodes.find(({ output }) => output![0] === name);
  }

  /** Whether a product reads the value, whose channels are then its last axis, and not a convolution's second. */
  isMultiplied(name: string): boolean {
    return this.readersOf(name).some((node) => this.layers.has(node) && protoHas(node, 'product'));
  }

  readersOf(name: string): Node[] {
    return this.readers.get(name) ?? [];
  }

  /** Undefined also for a value that leaves the model. */
  onlyReader(name: string): Node | undefined {
    const readers = this.readersOf(name);
    return readers.length === 1 && !this.exported.has(name) ? readers[0] : undefined;
  }

  /** Undefined unless the value is stored, and is of finite float32 numbers. */
  floats(name: string): Floats | undefined {
    const tensor = this.stored.get(name);
    if (!tensor || infoOf(tensor)?.type !== 'float32') return undefined;
    inline(tensor, this.file.externalData);
    const values = tensor.rawData?.length ? floatsOf(tensor.rawData) : Float32Array.from(tensor.floatData!);
    const shape = dimsOf(tensor);
    const isWhole = values.length > 0 && values.length === product(shape);
    return isWhole && values.every(Number.isFinite) ? { shape, values } : undefined;
  }

  private weightsOf(node: Node): Omit<Layer, 'spelling'> | undefined {
    const [op, [input, weightName, biasName]] = [opOf(node), node.input!];
    if ((op !== 'Conv' && !protoHas(node, 'product')) || this.stored.has(input)) return undefined;
    const weights = this.floats(weightName);
    if (!weights || (op !== 'Conv' && weights.shape.length !== 2)) return undefined;
    if (['alpha', 'beta'].some((name) => (attributeOf(node, name)?.f ?? 1) !== 1)) return undefined;
    if (intOf(node, 'transA', 0)) return undefined;
    const axis = op === 'Conv' || intOf(node, 'transB', 0) ? 0 : 1;
    if (!biasName) return { ...weights, axis };
    const bias = this.floats(biasName);
    const isRow = bias?.values.length === weights.shape[axis] && bias.shape.at(-1) === bias.values.length;
    return isRow ? { ...weights, axis, bias: bias.values } : undefined;
  }

  /** A factor and a term for each channel, if that is all that `next` does to the layer's result. */
  private affineOf(node: Node, layer: Layer, next: Node): [Float32Array, Float32Array] | undefined {
    const [op, channels] = [opOf(next), layer.shape[layer.axis]];
    const operands = next.input!.filter((name) => name !== node.output![0]).map((name) => this.floats(name));
    const arePerChannel = operands.every((each): each is Floats => each?.values.length === channels);
    if (!arePerChannel || resultsOf(next).length > 1) return undefined;
    // A MatMul has any rank, so only a vector is sure to lie along its channels.
    const isBias = op === 'Add' && !layer.bias && operands[0]?.shape.length === 1;
    if (!protoHas(node, 'affine') && !isBias) return undefined;
    if (op === 'BatchNormalization' && operands.length === 4) {
      const [scale, offset, mean, variance] = operands.map(({ values }) => values);
      const epsilon = attributeOf(next, 'epsilon')?.f ?? DEFAULT_EPSILON;
      const factors = scale.map((gamma, c) => gamma / Math.sqrt(variance[c] + epsilon));
      return [factors, offset.map((beta, c) => beta - mean[c] * factors[c])];
    }
    if (op !== 'Add' && op !== 'Mul') return undefined;
    if (operands.length !== 1) return undefined;
    const [{ shape, values }] = operands;
    const rank = layer.shape.length;
    if (shape.length > rank || shape.at(1 - rank) !== channels) return undefined;
    return op === 'Add' ? [values.map(() => 1), values] : [values, values.map(() => 0)];
  }

  private fold(node: Node, layer: Layer, next: Node): boolean {
    const affine = this.affineOf(node, layer, next);
    if (!affine?.every((vector) => vector.every(Number.isFinite))) return false;
    const [[factors, terms], channelOf] = [affine, channelsOfWeights(layer)];
    if (factors.some((factor) => factor !== 1))
      layer.values = layer.values.map((value, index) => value * factors[channelOf(index)]);
    layer.bias = terms.map((term, c) => (layer.bias?.[c] ?? 0) * factors[c] + term);
    return true;
  }
}
