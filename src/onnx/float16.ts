/** Writes a float32 model with its layers, and what lies between them, in float16. Its inputs and outputs stay. */
import { toHalf } from '../support/numbers.js';
import { Editor } from './editor.js';
import { storedValues, type OnnxFile } from './file.js';
import { dataValuesOf, inExecutionOrder, opOf, protoHas, readsOf, resultsOf } from './nodes.js';
import { dimsOf, FLOAT, numbersOf, tensorProto, type Onnx } from './proto.js';
import { ELEMENT_TYPES } from './types.js';

type Node = Onnx.INodeProto;

/** They gain enough to be worth a cast of their inputs. */
const LAYERS = /^(Conv|ConvTranspose|Gemm|MatMul)$/;
/** The sums, powers and roots of a norm that is spelled out are absent, since they overflow and underflow. */
const BETWEEN = new RegExp(
  `^(${[
    'Add Sub Mul Div Where Relu LeakyRelu PRelu Clip Sigmoid HardSigmoid HardSwish Tanh Erf Gelu Softmax',
    'BatchNormalization LayerNormalization MaxPool AveragePool GlobalAveragePool Resize Pad',
    'Concat Split Slice Gather Reshape Flatten Squeeze Unsqueeze Transpose Expand Tile DepthToSpace Identity',
  ]
    .join(' ')
    .replaceAll(' ', '|')})$`,
);
/** A quarter of the largest float16, which leaves room for inputs that were not seen. */
const LARGEST = 16_376;
const SMALLEST_NORMAL = 2 ** -14;

export interface HalfModel {
  content: Uint8Array;
  /** The number of nodes that compute in float16. */
  converted: number;
  /** The nodes that compute on floats, and stay in float32. */
  leftFloat: Node[];
}

function hasHalfForm(node: Node): boolean {
  return LAYERS.test(opOf(node)) || BETWEEN.test(opOf(node));
}

/** The values whose sizes `halved` has to know. */
export function valuesToWatch(file: OnnxFile): string[] {
  const stored = storedValues(file);
  const names = file.graph
    .node!.filter(hasHalfForm)
    .flatMap((node) => [...readsOf(node), ...resultsOf(node)]);
  return [...new Set(names)].filter((name) => !stored.has(name));
}

class Halver extends Editor {
  private readonly stored: Map<string, Onnx.ITensorProto>;
  private readonly data: Set<string>;
  /** The float16 form of each value that has one yet. */
  private readonly halves = new Map<string, string>();
  /** The values that are computed in float16. */
  private readonly narrow = new Set<string>();
  private readonly widened = new Set<string>();

  constructor(
    private readonly source: OnnxFile,
    private readonly peaks: Map<string, number>,
  ) {
    super(source);
    this.stored = storedValues(source);
    this.data = dataValuesOf(source.graph);
  }

  private isFloat(name: string): boolean {
    return this.peaks.has(name) || this.stored.get(name)?.dataType === FLOAT;
  }

  /** A single number may be an epsilon, which must not become 0. */
  private fits(name: string): boolean {
    const tensor = this.stored.get(name);
    if (!tensor) return this.peaks.get(name)! <= LARGEST;
    const values = numbersOf(tensor) as Float32Array;
    const isTiny = values.length === 1 && values[0] !== 0 && Math.abs(values[0]) < SMALLEST_NORMAL;
    return !isTiny && values.every((value) => Math.abs(value) <= LARGEST);
  }

  /** The scales of a resize are float32 whatever it resizes. */
  private floatsOf(node: Node): string[] {
    return node.input!.slice(0, opOf(node) === 'Resize' ? 1 : undefined).filter((name) => this.isFloat(name));
  }

  private isWorthHalving(node: Node): boolean {
    const [floats, [result]] = [this.floatsOf(node), node.output!];
    if (!hasHalfForm(node) || !this.isFloat(result) || !this.data.has(result)) return false;
    if (resultsOf(node).length > 1 && opOf(node) !== 'Split') return false;
    const follows = floats.every((name) => this.narrow.has(name) || !this.data.has(name));
    return (
      (LAYERS.test(opOf(node)) || follows) && [...floats, ...resultsOf(node)].every((name) => this.fits(name))
    );
  }

  private half(name: string): string {
    if (this.halves.has(name)) return this.halves.get(name)!;
    const [tensor, label] = [this.stored.get(name), `${name}.float16`];
    const bits = tensor && Uint16Array.from(numbersOf(tensor), toHalf);
    const made = bits
      ? this.store(
          label,
          tensorProto({ type: 'float16', shape: dimsOf(tensor), data: new Uint8Array(bits.buffer) }),
        )
      : this.add('Cast', [name], this.fresh(label), { to: ELEMENT_TYPES.float16.code });
    this.halves.set(name, made);
    return made;
  }

  /** The float32 form keeps the name, so that outputs and the bodies of loops still find it. */
  private widen(name: string): void {
    if (!this.narrow.has(name) || this.widened.has(name)) return;
    this.widened.add(name);
    this.add('Cast', [this.halves.get(name)!], name, { to: FLOAT });
  }

  private writeHalf(node: Node): void {
    const floats = this.floatsOf(node);
    const input = node.input!.map((name) => (floats.includes(name) ? this.half(name) : name));
    for (const name of input) this.widen(name);
    for (const name of resultsOf(node)) {
      this.narrow.add(name);
      this.halves.set(name, this.fresh(`${name}.float16`));
    }
    this.nodes.push({ ...node, input, output: node.output!.map((name) => this.halves.get(name) ?? name) });
  }

  finish(excluded: Set<Node>): HalfModel {
    const [leftFloat, { graph }] = [[] as Node[], this.source];
    let converted = 0;
    for (const node of inExecutionOrder(graph.node!)) {
      const [[first], [result]] = [node.input!, node.output!];
      // PyTorch writes equal weights once, and copies them.
      if (opOf(node) === 'Identity' && this.stored.has(first))
        this.stored.set(result, this.stored.get(first)!);
      if (!excluded.has(node) && this.isWorthHalving(node)) {
        this.writeHalf(node);
        converted++;
      } else if (protoHas(node, 'shapeOnly') && this.narrow.has(first))
        this.nodes.push({ ...node, input: [this.halves.get(first)!] });
      else {
        for (const name of readsOf(node)) this.widen(name);
        if (this.data.has(result) && [...readsOf(node), result].some((name) => this.peaks.has(name)))
          leftFloat.push(node);
        this.nodes.push(node);
      }
    }
    for (const { name } of graph.output!) this.widen(name!);
    return { content: this.encode(), converted, leftFloat };
  }
}

/** `file` has no functions. `peaks` holds the largest size that each float32 value of `valuesToWatch` has reached. */
export function halved(file: OnnxFile, peaks: Map<string, number>, excluded: Set<Node>): HalfModel {
  return new Halver(file, peaks).finish(excluded);
}
