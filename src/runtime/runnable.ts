import { resolve } from 'node:path';
import type { Model, Network } from '../graph/ir.js';
import { initialWeights } from '../graph/weights.js';
import { fedInputs, readOnnxFile } from '../onnx/proto.js';
import { exportOnnx } from '../onnx/write.js';

/** A model as a runtime takes it. */
export interface Runnable {
  /** For error messages. */
  name: string;
  /** The ONNX bytes, or the file, beside which the runtime finds external data. */
  source: Uint8Array | string;
  /** About the memory that its weights take. */
  bytes: number;
  inputs: { name: string; shape: readonly number[] }[];
}

export function runnableFile(path: string): Runnable {
  const file = readOnnxFile(path);
  return { name: path, source: resolve(path), bytes: file.bytes.length, inputs: fedInputs(file) };
}

export function runnableModel(model: Model): Runnable & { source: Uint8Array } {
  const source = exportOnnx(model);
  return { name: model.graph.name, source, bytes: source.length, inputs: model.graph.inputs };
}

/** With random weights, on which latency does not depend. */
export function runnableGraph(graph: Network): Runnable & { source: Uint8Array } {
  return runnableModel({ graph, weights: initialWeights(graph, 0) });
}
