import type { Model, Network } from '../graph/ir.js';
import { initialWeights } from '../graph/weights.js';
import { fedInputs, readOnnxFile } from '../onnx/proto.js';
import type { Feed } from '../onnx/types.js';
import { exportOnnx } from '../onnx/write.js';

/** A model as a runtime takes it. */
export interface Runnable {
  /** For error messages. */
  name: string;
  source: Uint8Array;
  /** The files that hold its weights, as the model names them, all checked to lie inside `folder`. */
  externalData?: { folder: string; files: string[] };
  /** About the memory that its weights take. */
  bytes: number;
  inputs: Feed[];
}

export function runnableFile(path: string): Runnable {
  const file = readOnnxFile(path);
  return {
    name: path,
    source: file.bytes,
    bytes: file.bytes.length,
    inputs: fedInputs(file).map((input) => ({ ...input, type: 'float32' })),
  };
}

export function runnableModel(model: Model): Runnable {
  const source = exportOnnx(model);
  return {
    name: model.graph.name,
    source,
    bytes: source.length,
    inputs: model.graph.inputs.map((input) => ({ ...input, type: 'float32' })),
  };
}

/** With random weights, on which latency does not depend. */
export function runnableGraph(graph: Network): Runnable {
  return runnableModel({ graph, weights: initialWeights(graph, 0) });
}
