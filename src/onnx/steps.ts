/** The ONNX nodes that one op of the IR becomes. */
import type { Shape, Weights } from '../graph/ir.js';
import type { Onnx } from './proto.js';

export interface Steps {
  nodes: Onnx.INodeProto[];
  /** What they take as further inputs. */
  constants: Onnx.ITensorProto[];
  /** Stored tensors that are computed from the model's weights. */
  derived: { name: string; shape: Shape; from: (weights: Weights) => Float32Array }[];
  /** The values between the nodes, with 0 in the place of the batch. */
  inner: { name: string; shape: Shape }[];
}

export function transposedMatrix(values: Float32Array, rows: number): Float32Array {
  const columns = values.length / rows;
  return values.map((_, at) => values[(at % rows) * columns + Math.floor(at / rows)]);
}
