/** The bodies of opaque nodes: pieces of ONNX that a graph holds as they were, and writes back. */
import type { OpNode, Shape } from '../graph/ir.js';
import { hasTrait } from '../graph/ops.js';
import type { Embedded } from '../graph/ops/opaque.js';
import { intOf, makeNode, opOf, renamed } from './nodes.js';
import { headerOf } from './opset.js';
import { int64Tensor, onnx, toNumber, type Onnx } from './proto.js';
import { typeOfCode, type TensorInfo } from './types.js';
import { assemble } from './wire.js';

type Named = TensorInfo & { name: string };

function bodyOf(body: string): Onnx.GraphProto {
  return onnx.GraphProto.decode(Buffer.from(body, 'base64'));
}

function infoOfValue({ name, type }: Onnx.IValueInfoProto): Named {
  const { elemType, shape } = type!.tensorType!;
  return {
    name: name!,
    type: typeOfCode(elemType)!,
    shape: shape!.dim!.map(({ dimValue }) => toNumber(dimValue)),
  };
}

export function contentOf({ content }: Embedded['results'][number]): Onnx.ITensorProto | undefined {
  return content === undefined ? undefined : onnx.TensorProto.decode(Buffer.from(content, 'base64'));
}

/** A body as a model of its own, with the inputs that it takes. */
export function modelOfBody(
  body: string,
  opsets: Record<string, number>,
): { source: Uint8Array; inputs: Named[]; outputs: string[] } {
  const { input, output } = bodyOf(body);
  return {
    source: assemble(headerOf(opsets), [Buffer.from(body, 'base64')]),
    inputs: input.map(infoOfValue),
    outputs: output.map(({ name }) => name!),
  };
}

/**
 * The nodes of a body, between the inputs and outputs of `source`. Bodies that came from the same nodes of a file give
 * them the same names, so that they are written once.
 */
export function unpacked(
  body: string,
  source: OpNode,
  shapeOf: (name: string) => Shape,
): { nodes: Onnx.INodeProto[]; constants: Onnx.ITensorProto[]; inner: Named[] } {
  const { node, initializer, input, output, valueInfo } = bodyOf(body);
  const ends = new Map([
    ...input.map(({ name }, slot) => [name!, source.inputs[slot]] as const),
    ...output.map(({ name }, slot) => [name!, source.outputs[slot]] as const),
  ]);
  const rename = (name: string): string => ends.get(name) ?? `kept/${name}`;
  const constants: Onnx.ITensorProto[] = initializer.map((tensor) => ({
    ...tensor,
    name: rename(tensor.name!),
  }));
  const before = new Map(
    hasTrait(source, 'shapeOnly') ? input.map(infoOfValue).map(({ name, shape }) => [name, shape]) : [],
  );
  const nodes = node.flatMap((own) => {
    const written = renamed(own, rename);
    const [result] = written.output!;
    written.name = written.output!.some((name) => source.outputs.includes(name)) ? source.name : result;
    // Sizes are computed as in the original model, so the shape of a value that was cut gets back what it lost.
    const lost = (opOf(own) === 'Shape' ? (before.get(own.input![0]) ?? []) : [])
      .map((size, axis) => (axis === 0 ? 0 : size - shapeOf(written.input![0])[axis]))
      .slice(intOf(own, 'start', 0), intOf(own, 'end', Infinity));
    if (lost.every((size) => size === 0)) return written;
    constants.push({ ...int64Tensor(lost), name: `${result}.lost` });
    const cut = { ...written, name: `${result}.cut`, output: [`${result}.cut`] };
    return [cut, makeNode('Add', [`${result}.cut`, `${result}.lost`], [result])];
  });
  return {
    nodes,
    constants,
    inner: valueInfo.map(infoOfValue).map((info) => ({ ...info, name: rename(info.name) })),
  };
}
