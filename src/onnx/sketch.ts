/** Small networks that are written by hand, for single kernels. */
import type { Network, Shape, Value } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import { makeNode, type NodeAttributes } from './nodes.js';
import { floatTensor, type Onnx } from './proto.js';
import { computedOf, constantOf, spelledNetwork } from './spelled.js';

export interface Sketched {
  name: string;
  shape: Shape;
}

export interface Window {
  kernel?: number;
  stride?: number;
  /** On every side. The default keeps the size at stride 1. */
  pad?: number;
  dilation?: number;
}

/** The first opset with `HardSwish`. */
const SKETCH_OPSET = 14;

function slid(x: Sketched, channels: number, window: Window): { shape: Shape; attributes: NodeAttributes } {
  const { kernel = 1, stride = 1, dilation = 1, pad = dilation * ((kernel - 1) >> 1) } = window;
  const extent = x.shape
    .slice(2)
    .map((size) => Math.floor((size + 2 * pad - dilation * (kernel - 1) - 1) / stride) + 1);
  const attributes = {
    kernel_shape: [kernel, kernel],
    strides: [stride, stride],
    pads: [pad, pad, pad, pad],
  };
  return {
    shape: [x.shape[0], channels, ...extent],
    attributes: dilation > 1 ? { ...attributes, dilations: [dilation, dilation] } : attributes,
  };
}

/** Writes a network of values that are float32 unless `typed`. The caller states the shape of whatever does not keep that of its first input. */
export class Sketch {
  opset = SKETCH_OPSET;
  private readonly values = new Map<string, Value>();
  private readonly nodes: Onnx.INodeProto[] = [];
  private readonly inputs: string[] = [];

  private add(value: Value): Sketched {
    const name = `v${this.values.size}`;
    this.values.set(name, value);
    return { name, shape: value.shape };
  }

  input(shape: Shape): Sketched {
    const value = this.add({ type: 'float32', shape, kind: 'computed' });
    this.inputs.push(value.name);
    return value;
  }

  typed(type: Value['type'], value: Sketched): Sketched {
    this.values.set(value.name, computedOf({ type, shape: value.shape }));
    return value;
  }

  weight(...shape: number[]): Sketched {
    return this.add({ type: 'float32', shape, kind: 'constant' });
  }

  constant(content: Onnx.ITensorProto): Sketched {
    return this.add(constantOf(content));
  }

  /** An input that is undefined is left out. */
  op(
    op: string,
    inputs: (Sketched | undefined)[],
    shape = inputs[0]!.shape,
    attributes: NodeAttributes = {},
  ): Sketched {
    return this.split(op, inputs, [shape], attributes)[0];
  }

  /** An op with several outputs. */
  split(
    op: string,
    inputs: (Sketched | undefined)[],
    shapes: Shape[],
    attributes: NodeAttributes,
  ): Sketched[] {
    const outputs = shapes.map((shape) => this.add({ type: 'float32', shape, kind: 'computed' }));
    const names = (values: typeof inputs): string[] => values.map((value) => value?.name ?? '');
    this.nodes.push(makeNode(op, names(inputs), names(outputs), attributes));
    return outputs;
  }

  conv(x: Sketched, channels: number, { group = 1, ...window }: Window & { group?: number } = {}): Sketched {
    const { kernel = 1 } = window;
    const { shape, attributes } = slid(x, channels, window);
    const filter = this.weight(channels, x.shape[1] / group, kernel, kernel);
    return this.op('Conv', [x, filter, this.weight(channels)], shape, { ...attributes, group });
  }

  pool(op: 'MaxPool' | 'AveragePool', x: Sketched, window: Window): Sketched {
    const { shape, attributes } = slid(x, x.shape[1], window);
    return this.op(op, [x], shape, attributes);
  }

  globalPool(x: Sketched): Sketched {
    return this.op('GlobalAveragePool', [x], [x.shape[0], x.shape[1], 1, 1]);
  }

  flatten(x: Sketched): Sketched {
    return this.op('Flatten', [x], [x.shape[0], product(x.shape.slice(1))]);
  }

  linear(x: Sketched, features: number): Sketched {
    const inputs = [x, this.weight(features, x.shape[1]), this.weight(features)];
    return this.op('Gemm', inputs, [x.shape[0], features], { transB: 1 });
  }

  relu6(x: Sketched): Sketched {
    return this.op('Clip', [x, ...[0, 6].map((bound) => this.constant(floatTensor([], [bound])))]);
  }

  network(name: string, output: Sketched): Network<'Onnx'> {
    const { nodes, values, inputs } = this;
    return spelledNetwork(nodes, values, {
      name,
      inputs,
      outputs: [output.name],
      opsets: { '': this.opset },
    });
  }
}
