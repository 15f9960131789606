import onnxProto, { type onnx as Onnx } from 'onnx-proto';
import { InputError, messageOf } from '../support/errors.js';
import { readBytes } from '../support/files.js';

export const { onnx } = onnxProto;
export type { Onnx };

export const FLOAT = onnx.TensorProto.DataType.FLOAT;

/** 64-bit fields decode as `Long`. */
export function toNumber(value: unknown): number {
  return Number(value ?? 0);
}

export interface OnnxFile {
  path: string;
  bytes: Buffer;
  graph: Onnx.IGraphProto;
}

export function readOnnxFile(path: string): OnnxFile {
  const bytes = readBytes(path, 'model');
  if (bytes.toString('latin1', 0, 64).startsWith('version https://git-lfs')) {
    throw new InputError(`${path} is a Git LFS pointer, not the model. Run "git lfs pull".`);
  }
  let graph: Onnx.IGraphProto | null | undefined;
  try {
    ({ graph } = onnx.ModelProto.decode(bytes));
  } catch (error) {
    throw new InputError(`${path} is not an ONNX model, or is cut short: ${messageOf(error)}.`);
  }
  if (!graph) throw new InputError(`${path} is not an ONNX model: it holds no graph.`);
  return { path, bytes, graph };
}

/** The inputs that a caller must feed, with a free batch dimension set to 1. */
export function fedInputs({ path, graph }: OnnxFile): { name: string; shape: number[] }[] {
  const stored = new Set(graph.initializer!.map(({ name }) => name));
  return graph.input!.flatMap(({ name, type }) => {
    if (stored.has(name)) return [];
    const tensor = type?.tensorType;
    if (tensor?.elemType !== FLOAT || !tensor.shape) {
      throw new InputError(`Input "${name}" of ${path} must be a float32 tensor of known rank.`);
    }
    const shape = tensor.shape.dim!.map(({ dimValue }, axis) => {
      if (toNumber(dimValue) > 0) return toNumber(dimValue);
      if (axis === 0) return 1;
      throw new InputError(
        `Input "${name}" of ${path} has a free axis ${axis}. Export it with a fixed size.`,
      );
    });
    return [{ name: name!, shape }];
  });
}
