/** The nearly free nodes that hold a kernel in place inside a probe. */
import type { Network, Value } from '../graph/ir.js';
import { makeNode, type NodeAttributes } from '../onnx/nodes.js';
import { headerOf, OPSET } from '../onnx/opset.js';
import { FLOAT, int64Tensor, tensorProto, valueInfo, type Onnx } from '../onnx/proto.js';
import type { Feed, TensorInfo } from '../onnx/types.js';
import { assemble, encodeGraph } from '../onnx/wire.js';
import type { Runnable } from '../runtime/runnable.js';
import { product } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { bytesOf } from '../support/safetensors.js';

/** Before it, the runtime lacks `Cast`, and before that `Reshape` and `Concat`. */
const FIRST_FULL_OPSET = 6;
const NOISE_VALUES = 2 ** 16;
let noise: { signed: Uint8Array; positive: Uint8Array } | undefined;

/** Vectors are positive, since one may be a variance. Each `variant` differs, so that the runtime merges none. */
function randomWeight(shape: readonly number[], variant: number): Onnx.ITensorProto {
  const draw = (low: number): Uint8Array => bytesOf(new Random('weights').floats(NOISE_VALUES, low, 0.2));
  noise ??= { signed: draw(-0.2), positive: draw(0.05) };
  const source = shape.length > 1 ? noise.signed : noise.positive;
  const data = Buffer.alloc(4 * product(shape), source.subarray(4 * (variant % (NOISE_VALUES / 2))));
  return tensorProto({ type: 'float32', shape, data });
}

function feedOf(name: string, { type, shape, content }: Value): Feed {
  const data =
    type === 'string' ? content?.stringData?.map((text) => Buffer.from(text).toString()) : content?.rawData;
  return { name, type, shape, data: data ?? undefined };
}

export class Scaffold {
  private readonly graph = { node: [], initializer: [], input: [], output: [] } as {
    [List in 'node' | 'initializer' | 'input' | 'output']: NonNullable<Onnx.IGraphProto[List]>;
  };
  private readonly feeds = new Map<string, Feed>();
  private readonly ends: string[] = [];
  private names = 0;
  private hasTensorOutput = false;
  private readonly isAncient: boolean;
  private readonly header: Uint8Array;

  /** The model has the opsets of the network that its kernel comes from. */
  constructor(
    private readonly name: string,
    { opsets = {}, spelling }: Partial<Network> = {},
  ) {
    this.header = headerOf(opsets, spelling?.irVersion);
    this.isAncient = (opsets[''] ?? OPSET) < FIRST_FULL_OPSET;
  }

  fresh(): string {
    return `probe:${this.names++}`;
  }

  add(node: Onnx.INodeProto): void {
    this.graph.node.push(node);
  }

  op(op: string, inputs: string[], attributes?: NodeAttributes): string {
    const name = this.fresh();
    this.add(makeNode(op, inputs, [name], attributes));
    return name;
  }

  private store(tensor: Onnx.ITensorProto): string {
    const name = this.fresh();
    this.graph.initializer.push({ ...tensor, name });
    return name;
  }

  private random(...shape: number[]): string {
    return this.store(randomWeight(shape, this.names));
  }

  weight(value: Value): string {
    const name = value.content ? this.store(value.content) : this.random(...value.shape);
    if (value.kind === 'default') this.graph.input.push(valueInfo(name, value));
    return name;
  }

  input(value: Value, name = this.fresh()): string {
    if (!this.feeds.has(name)) this.graph.input.push(valueInfo(name, value));
    this.feeds.set(name, feedOf(name, value));
    return name;
  }

  /** A convolution from one channel, which leaves a feature map in the layout that the runtime uses between layers. */
  layer({ shape }: TensorInfo): string {
    const seed = this.input(
      { type: 'float32', shape: shape.with(1, 1), kind: 'computed' },
      `seed:${shape.with(1, 1).join()}`,
    );
    return this.op('Conv', [seed, this.random(shape[1], 1, 1, 1)]);
  }

  /** Keeps a feature map alive, in whatever layout: a 1x1 convolution whose stride is the whole map. */
  endInLayer(name: string, { shape }: TensorInfo): void {
    const stride = Math.max(...shape.slice(2));
    const corner = this.op('Conv', [name, this.random(1, shape[1], 1, 1)], { strides: [stride, stride] });
    if (this.isAncient) this.output(corner);
    else this.ends.push(this.flat(corner));
  }

  /** Keeps any other tensor alive, by reading one element. Each reader of a tensor needs its own `turn`. */
  end(name: string, info: TensorInfo | undefined, turn = 0): void {
    const size = info ? product(info.shape) : 0;
    if (size === 0 || /string|int4/.test(info!.type)) return this.output(name, info !== undefined);
    if (this.isAncient) {
      const first = (whole: string, axis: number): string =>
        this.op('Gather', [whole, this.store(int64Tensor([turn % info!.shape[axis]]))], { axis });
      return this.output([...info!.shape.keys()].reduce(first, name));
    }
    const element = this.op('Gather', [this.flat(name), this.store(int64Tensor([turn % size]))]);
    this.ends.push(info!.type === 'float32' ? element : this.op('Cast', [element], { to: FLOAT }));
  }

  output(name: string, isTensor = true): void {
    this.hasTensorOutput ||= isTensor;
    if (!this.graph.output.some((output) => output.name === name)) this.graph.output.push({ name });
  }

  private flat(name: string): string {
    return this.op('Reshape', [name, this.store(int64Tensor([-1]))]);
  }

  /** All ends meet in one small output. Fetching it also waits for a GPU to finish. */
  finish(): Runnable {
    // Core ML refuses a `Concat` of one input.
    if (this.ends.length === 1) this.output(this.ends[0]);
    if (this.ends.length > 1) this.output(this.op('Concat', this.ends, { axis: 0 }));
    // A sequence cannot be fetched, so it will not do as the only output.
    if (!this.hasTensorOutput)
      this.output(this.op('Neg', [this.input({ type: 'float32', shape: [1], kind: 'computed' })]));
    const source = assemble(this.header, [encodeGraph({ name: 'probe', ...this.graph })]);
    return { name: this.name, source, bytes: source.length, inputs: [...this.feeds.values()] };
  }
}
