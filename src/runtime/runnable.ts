import { foldGraph } from '../graph/fold.js';
import { fixedBatch, type Model, type Network } from '../graph/ir.js';
import { fillerWeights } from '../graph/weights.js';
import { withValidValues } from '../onnx/feeds.js';
import {
  parseOnnx,
  readOnnxFile,
  rewritten,
  statedTypes,
  storedValues,
  type OnnxFile,
} from '../onnx/file.js';
import { makeNode } from '../onnx/nodes.js';
import { dimsOf } from '../onnx/proto.js';
import type { Mode } from '../onnx/quantise-plan.js';
import { quantisedForTiming } from '../onnx/quantise.js';
import type { Feed } from '../onnx/types.js';
import { encodeOnnx, exportOnnx } from '../onnx/write.js';
import type { Profile } from './profile.js';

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

/** Without the shapes that it states, and with an output that a run can fetch, which a sequence or a map is not. */
function mended(file: OnnxFile, hasTensorOutput: boolean): Uint8Array {
  const node = hasTensorOutput ? [] : [makeNode('RandomUniform', [], ['trimtab:fetched'], { shape: [1] })];
  const names = [...file.graph.output!.map(({ name }) => name), ...node.map(({ output }) => output![0])];
  return rewritten(file, { node, output: names.map((name) => ({ name })), valueInfo: statedTypes(file) });
}

/**
 * The file as it is shipped. Its free dimensions stay free: fixed, they would let the runtime fold away the arithmetic
 * on shapes, which an accelerator leaves to the CPU. `constantBytes` counts the weights that a small file generates
 * when it is loaded. It `isStale` if the shapes that it states may not hold for these inputs.
 */
export function runnableFile(
  path: string,
  inputs: Feed[],
  {
    constantBytes,
    hasTensorOutput,
    isStale,
  }: { constantBytes: number; hasTensorOutput: boolean; isStale: boolean },
): Runnable {
  const file = readOnnxFile(path);
  const source = hasTensorOutput && !isStale ? rewritten(file, {}) : mended(file, hasTensorOutput);
  const bytes = Math.max(constantBytes, source.length + (file.externalData?.bytes ?? 0));
  return { name: path, source, externalData: file.externalData, bytes, inputs };
}

/** Indices must lie within the tables that they are looked up in. */
function withFittingValues(inputs: Feed[], file: OnnxFile): Feed[] {
  const stored = storedValues(file);
  return withValidValues(inputs, file.graph, (name) =>
    stored.has(name) ? dimsOf(stored.get(name)!) : undefined,
  );
}

function runnableOf(graph: Network, source: Uint8Array, batch: number): Runnable {
  const declared = graph.inputs.map(({ name, shape, type = 'float32' }): Feed => ({
    name,
    type,
    shape: shape.with(0, fixedBatch(graph) ?? batch * shape[0]),
  }));
  const inputs = declared.every(({ type }) => type === 'float32')
    ? declared
    : withFittingValues(declared, parseOnnx(graph.name, source));
  return { name: graph.name, source, bytes: source.length, inputs };
}

export function runnableModel(model: Model, batch = 1): Runnable {
  return runnableOf(model.graph, exportOnnx(model), batch);
}

/** As it would be exported, with weights that are only good for timing. */
export function runnableGraph(network: Network, batch = 1): Runnable {
  const graph = foldGraph(network);
  return runnableOf(graph, encodeOnnx({ graph, weights: fillerWeights(graph) }), batch);
}

/** For timing: under an int8 profile a float model is quantised, without calibration. Any other is returned as it is. */
export function inPrecision(
  model: Runnable,
  { precision }: Pick<Profile, 'precision'>,
  mode?: Mode,
): Runnable {
  const source = precision === 'int8' && quantisedForTiming(model.name, model.source, mode);
  return source ? { ...model, source } : model;
}
