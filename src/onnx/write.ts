import { foldBatchNorm } from '../graph/fold.js';
import type { Attributes, Model, Op, OpNode, Shape } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { bytesOf } from '../support/safetensors.js';
import { makeNode } from './nodes.js';
import { FLOAT, onnx, type Onnx } from './proto.js';

/** The oldest opset with the current forms of all ops here, so that older runtimes load the file too. */
export const OPSET = 13;
export const IR_VERSION = 7;
const SMALLEST_NORMAL = 2 ** -126;

const { FLOAT: FLOAT_ATTRIBUTE } = onnx.AttributeProto.AttributeType;

interface OnnxForm {
  ints?: Record<string, number | Shape>;
  floats?: Record<string, number>;
  /** Constants that ONNX takes as further inputs. */
  scalars?: Record<string, number>;
}

const FORMS: { [O in Op]: (attributes: Attributes<O>, inputs: Shape[]) => OnnxForm } = {
  Conv: (attributes, [, filter]) => ({ ints: { ...attributes, kernel_shape: filter.slice(2) } }),
  Gemm: () => ({ ints: { transB: 1 } }),
  BatchNormalization: (floats) => ({ floats }),
  Relu: () => ({}),
  Clip: ({ min, max }) => ({ scalars: { min, max } }),
  Add: () => ({}),
  Concat: () => ({ ints: { axis: 1 } }),
  MaxPool: (ints) => ({ ints }),
  AveragePool: (attributes) => ({ ints: { ...attributes, count_include_pad: 1 } }),
  GlobalAveragePool: () => ({}),
  Flatten: () => ({ ints: { axis: 1 } }),
};

function formOf<O extends Op>(node: OpNode<O>, inputs: Shape[]): OnnxForm {
  return FORMS[node.op](node.attributes, inputs);
}

function tensor(name: string, shape: Shape, values: Float32Array): Onnx.ITensorProto {
  return { name, dims: [...shape], dataType: FLOAT, rawData: bytesOf(values) };
}

function valueInfo(name: string, shape: Shape): Onnx.IValueInfoProto {
  const dim = shape.map((dimValue, axis) => (axis === 0 ? { dimParam: 'batch' } : { dimValue }));
  return { name, type: { tensorType: { elemType: FLOAT, shape: { dim } } } };
}

/** A node in ONNX's form, and the constants that it takes as further inputs. */
export function nodeProto(
  source: OpNode,
  inputs: Shape[],
): { node: Onnx.INodeProto; constants: Onnx.ITensorProto[] } {
  const { ints = {}, floats = {}, scalars = {} } = formOf(source, inputs);
  const constants = Object.entries(scalars).map(([label, value]) =>
    tensor(`${source.outputs[0]}.${label}`, [], Float32Array.of(value)),
  );
  const node = makeNode(
    source.op,
    [...source.inputs, ...constants.map(({ name }) => name!)],
    source.outputs,
    ints,
  );
  node.attribute!.push(...Object.entries(floats).map(([name, f]) => ({ name, type: FLOAT_ATTRIBUTE, f })));
  return { node: { ...node, name: source.name }, constants };
}

/** Writes a model node for node, with a free batch dimension. */
export function encodeOnnx({ graph, weights }: Model): Uint8Array {
  const shapeOf = inferShapes(graph);
  const initializer = Object.entries(graph.weights).map(([name, shape]) =>
    tensor(name, shape, weights.get(name)!),
  );
  const node = graph.nodes.map((source) => {
    const { node, constants } = nodeProto(source, source.inputs.map(shapeOf));
    initializer.push(...constants);
    return node;
  });
  return onnx.ModelProto.encode({
    irVersion: IR_VERSION,
    producerName: 'trimtab',
    opsetImport: [{ domain: '', version: OPSET }],
    graph: {
      name: graph.name,
      node,
      initializer,
      input: graph.inputs.map(({ name, shape }) => valueInfo(name, shape)),
      output: graph.outputs.map((name) => valueInfo(name, shapeOf(name))),
    },
  }).finish();
}

/** Writes a model for deployment: batch norm folded, and denormal weights, which slow CPUs down, set to 0. */
export function exportOnnx(model: Model): Uint8Array {
  const { graph, weights } = foldBatchNorm(model);
  for (const [name, values] of weights) {
    weights.set(
      name,
      values.map((value) => (Math.abs(value) < SMALLEST_NORMAL ? 0 : value)),
    );
  }
  return encodeOnnx({ graph, weights });
}
