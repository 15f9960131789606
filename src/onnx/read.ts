import { isOp, type Attributes, type Model, type Op, type OpNode, type Shape } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { withUsedWeights } from '../graph/weights.js';
import { InputError, messageOf } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { floatsOf } from '../support/safetensors.js';
import { inline } from './external.js';
import type { OnnxFile } from './file.js';
import { FreeDimensions } from './inputs.js';
import { attributeOf, intsOf, opOf, textOf } from './nodes.js';
import { dimsOf, FLOAT, onnx, toNumber, type Onnx } from './proto.js';

const FLOAT_MAX = 3.4028234663852886e38;

type Constants = Map<string, Onnx.ITensorProto>;

function valuesOf(name: string, tensor: Onnx.ITensorProto): Float32Array {
  if (tensor.dataType !== FLOAT) throw new Error(`"${name}" is not float32`);
  const values = tensor.rawData?.length ? floatsOf(tensor.rawData) : Float32Array.from(tensor.floatData!);
  if (values.length !== product(dimsOf(tensor))) throw new Error(`"${name}" has the wrong number of values`);
  return values;
}

/** The attributes of one ONNX node, with their defaults. */
class Source {
  constructor(
    private readonly node: Onnx.INodeProto,
    private readonly constants: Constants,
  ) {}

  ints(name: string, fallback: number[]): number[] {
    const values = intsOf(this.node, name) ?? fallback;
    if (values.length !== fallback.length) throw new Error('only two spatial axes are supported');
    return values;
  }

  number(name: string, fallback: number): number {
    const attribute = attributeOf(this.node, name);
    if (!attribute) return fallback;
    return attribute.type === onnx.AttributeProto.AttributeType.FLOAT ? attribute.f! : toNumber(attribute.i);
  }

  /** A value that newer opsets pass as an input and older ones as an attribute. */
  scalar(slot: number, name: string, fallback: number): number {
    const input = this.node.input![slot];
    if (!input) return this.number(name, fallback);
    const tensor = this.constants.get(input);
    if (!tensor) throw new Error(`its ${name} must be a constant`);
    return valuesOf(input, tensor)[0];
  }

  /** Refuses a variant of the op that the IR would misread. */
  require(name: string, supported: number, fallback = supported): Record<string, never> {
    const found = this.number(name, fallback);
    if (found !== supported) throw new Error(`only ${name} = ${supported} is supported, found ${found}`);
    return {};
  }

  window(): { strides: number[]; pads: number[] } {
    const mode = textOf(this.node, 'auto_pad');
    if (mode.startsWith('SAME')) throw new Error(`auto_pad = ${mode} is not supported; export explicit pads`);
    return { strides: this.ints('strides', [1, 1]), pads: this.ints('pads', [0, 0, 0, 0]) };
  }

  pooling(): Attributes<'MaxPool'> {
    this.require('ceil_mode', 0);
    if (product(this.ints('dilations', [1, 1])) !== 1) throw new Error('dilated pooling is not supported');
    return { kernel_shape: this.ints('kernel_shape', [1, 1]), ...this.window() };
  }
}

const READERS: { [O in Op]: (source: Source) => Attributes<O> } = {
  Conv: (s) => ({ ...s.window(), dilations: s.ints('dilations', [1, 1]), group: s.number('group', 1) }),
  Gemm(s) {
    s.require('alpha', 1);
    s.require('beta', 1);
    s.require('transA', 0);
    return s.require('transB', 1, 0);
  },
  BatchNormalization: (s) => ({ epsilon: s.number('epsilon', 1e-5) }),
  Relu: () => ({}),
  Clip: (s) => ({ min: s.scalar(1, 'min', -FLOAT_MAX), max: s.scalar(2, 'max', FLOAT_MAX) }),
  Add: () => ({}),
  Concat: (s) => s.require('axis', 1),
  MaxPool: (s) => s.pooling(),
  AveragePool(s) {
    if (s.window().pads.some((pad) => pad > 0)) s.require('count_include_pad', 1, 0);
    return s.pooling();
  },
  GlobalAveragePool: () => ({}),
  Flatten: (s) => s.require('axis', 1),
};

function nameOf(node: Onnx.INodeProto): string {
  return node.name || node.output![0];
}

/** Separates the nodes that compute from those that only name a constant. */
function splitConstants(graph: Onnx.IGraphProto): { constants: Constants; nodes: Onnx.INodeProto[] } {
  const constants: Constants = new Map(graph.initializer!.map((tensor) => [tensor.name!, tensor]));
  const nodes = graph.node!.filter(({ opType, input, output, attribute }) => {
    const tensor =
      opType === 'Constant' ? attribute![0]?.t : opType === 'Identity' ? constants.get(input![0]) : undefined;
    if (tensor) constants.set(output![0], tensor);
    return !tensor;
  });
  return { constants, nodes };
}

function floatInputs(file: OnnxFile): Model['graph']['inputs'] {
  return new FreeDimensions().inputsOf(file).map(({ name, type, shape }) => {
    if (type !== 'float32')
      throw new InputError(`Input "${name}" of ${file.path} must be float32, not ${type}.`);
    return { name, shape };
  });
}

/** Reads an ONNX model into the IR, or names what the IR cannot express. */
export function decodeOnnx(file: OnnxFile): Model {
  const { constants, nodes: sources } = splitConstants(file.graph);
  for (const tensor of constants.values()) inline(tensor, file.externalData);
  const unknown = [...new Set(sources.map(opOf))].filter((type) => !isOp(type));
  if (unknown.length > 0) {
    throw new InputError(
      `${file.path} uses ops that Trimtab cannot train: ${unknown.join(', ')}. ` +
        `It knows ${Object.keys(READERS).join(', ')}. The model can still be measured, profiled and estimated.`,
    );
  }

  const weights = new Map<string, Float32Array>();
  const shapes: Record<string, Shape> = {};
  const nodes = sources.map((node) => {
    const op = node.opType as Op;
    try {
      const attributes = READERS[op](new Source(node, constants));
      const inputs = op === 'Clip' ? [node.input![0]] : node.input!.filter(Boolean);
      for (const name of inputs.filter((input) => constants.has(input))) {
        weights.set(name, valuesOf(name, constants.get(name)!));
        shapes[name] = dimsOf(constants.get(name)!);
      }
      return { op, name: nameOf(node), inputs, outputs: node.output!, attributes } as OpNode;
    } catch (error) {
      throw new InputError(`In ${file.path}, ${op} node "${nameOf(node)}": ${messageOf(error)}.`);
    }
  });
  const outputs = file.graph.output!.map(({ name }) => name!);
  const name = file.graph.name || 'model';
  const graph = { name, inputs: floatInputs(file), outputs, nodes, weights: shapes, decisions: [] };
  inferShapes({ ...graph, name: file.path });
  return { graph: withUsedWeights(graph), weights };
}
