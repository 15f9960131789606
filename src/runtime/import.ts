/** Reads an ONNX file into a graph that can be trained. The runtime gives the shapes and folds the constants. */
import { isDeepStrictEqual } from 'node:util';
import type { Model } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { skimOnnxFile, type SkimmedFile } from '../onnx/file.js';
import { DEFAULTS_IR_VERSION } from '../onnx/flow.js';
import { withFunctionsInlined } from '../onnx/functions.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { constantsToRead, readFlow, Untrainable } from '../onnx/read.js';
import { declaredDims, metadataOf, signatureOf, type Freedom } from '../onnx/signature.js';
import type { Feed } from '../onnx/types.js';
import { InputError } from '../support/errors.js';
import { Inspection } from './inspection.js';

export interface Imported extends Model {
  /** For the user: where the graph takes fewer shapes than the file declares. */
  notes: string[];
}

/** A weight that is also listed as an input becomes a weight like any other. */
function withoutDefaults(file: SkimmedFile): SkimmedFile {
  if (file.irVersion < DEFAULTS_IR_VERSION) return file;
  const stored = new Set(file.graph.initializer!.map(({ name }) => name));
  return {
    ...file,
    graph: { ...file.graph, input: file.graph.input!.filter(({ name }) => !stored.has(name)) },
  };
}

function isSameModel(a: Model, b: Model): boolean {
  return isDeepStrictEqual(
    [a.graph.nodes, a.graph.weights, a.weights],
    [b.graph.nodes, b.graph.weights, b.weights],
  );
}

/** Like `importModel`, for an open file and inputs of these shapes. */
export async function importFile(
  inspection: Inspection,
  source: SkimmedFile,
  inputs: Feed[],
): Promise<Imported> {
  const file = withoutDefaults(withFunctionsInlined(source));
  const readAt = async (feeds: Feed[]): Promise<Model> =>
    readFlow(file, await inspection.flowAt(file, feeds, constantsToRead));
  const model = await readAt(inputs);

  const declared = inputs.map(({ name }) =>
    declaredDims(file.graph.input!.find((input) => input.name === name)!),
  );
  /** Reads the model again, with other sizes for the free dimensions on some axes. */
  async function compare(
    isVaried: (axis: number) => boolean,
    change: (size: number) => number,
  ): Promise<'fixed' | 'same' | 'different' | 'invalid'> {
    const feeds = inputs.map((input, index) => ({
      ...input,
      shape: input.shape.map((size, axis) =>
        isVaried(axis) && typeof declared[index]?.[axis] !== 'number' ? change(size) : size,
      ),
    }));
    if (isDeepStrictEqual(feeds, inputs)) return 'fixed';
    try {
      return isSameModel(model, await readAt(feeds)) ? 'same' : 'different';
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return error instanceof Untrainable ? 'different' : 'invalid';
    }
  }
  const isBatch = (axis: number): boolean => axis === 0;
  const isSize = (axis: number): boolean => axis > 0;
  const [twice, next] = [(size: number) => 2 * size, (size: number) => size + 1];
  const STATES = { fixed: 'fixed', same: 'free', different: 'pinned', invalid: 'pinned' } as const;
  const freedom: Freedom = {
    batch: STATES[await compare(isBatch, next)],
    sizes: STATES[await compare(isSize, twice)],
  };
  // Automatic padding and resizing to a size depend on remainders. Many models take no odd size at all.
  if (freedom.sizes === 'free' && (await compare(isSize, next)) === 'different') freedom.sizes = 'pinned';

  const [batch] = inputs[0].shape;
  const sizes = inputs.map(({ name, shape }) => `${name} to ${formatShape(shape.slice(1))}`).join(' and ');
  const notes = [
    freedom.batch === 'pinned' &&
      `The nodes of ${file.path} depend on its batch size, so the result fixes it at ${batch}.`,
    freedom.sizes === 'pinned' &&
      `The nodes of ${file.path} depend on the size of its input, so the result fixes ${sizes}.`,
  ].filter((note) => note !== false);
  const metadata = metadataOf(file);
  const graph = {
    ...model.graph,
    signature: signatureOf(file, model.graph, batch, freedom),
    ...(Object.keys(metadata).length > 0 && { metadata }),
  };
  return { graph, weights: model.weights, notes };
}

/**
 * Imports a model with its weights. `shape` gives sizes to free dimensions, as `--shape` does. The graph is right for
 * any batch, whatever the file declares. One `InputError` names all that keeps the model from being trained.
 */
export async function importModel(path: string, shape?: string[]): Promise<Imported> {
  const [file, dimensions] = [skimOnnxFile(path), new FreeDimensions(shape)];
  const inputs = dimensions.inputsOf(file);
  dimensions.checkAllUsed();
  return Inspection.with(dimensions, (inspection) => importFile(inspection, file, inputs));
}
