/** Reads an ONNX file into a graph that can be trained. The runtime gives the shapes and folds the constants. */
import { isDeepStrictEqual } from 'node:util';
import type { Model, Network } from '../graph/ir.js';
import { barriersOf } from '../graph/opaque.js';
import { formatShape } from '../graph/ops.js';
import { valuesOf } from '../graph/values.js';
import { skimOnnxFile, type SkimmedFile } from '../onnx/file.js';
import { withFunctionsInlined } from '../onnx/functions.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { intsOf, opOf } from '../onnx/nodes.js';
import { DEFAULTS_IR_VERSION } from '../onnx/opset.js';
import { obstaclesOf, readModel, Untrainable } from '../onnx/read.js';
import { declaredDims, metadataOf, signatureOf, type Freedom } from '../onnx/signature.js';
import { sizedValues, Survey, valuesToRead } from '../onnx/survey.js';
import type { Feed } from '../onnx/types.js';
import { InputError } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { Inspection } from './inspection.js';

export interface Imported extends Model {
  /** For the user: where the graph takes fewer shapes than the file declares, and where gradients stop. */
  notes: string[];
  /** What keeps it from being trained or pruned, if anything does. It can be counted and written all the same. */
  obstacles?: string[];
}

export interface ImportOptions {
  /** Reads the graph that a run had which was started before values had types. */
  isPositional?: boolean;
  /** Returns a model that has obstacles, in place of an error that names them. */
  isLenient?: boolean;
}

/** The `rank`-th of the free axes gets this size in place of `size`. `twin` counts the names that inputs give that axis. */
type Change = (size: number, rank: number, twin: number) => number;

const SCALED: Change[] = [(size) => 2 * size, (size) => Math.ceil(size / 2)];
const UNEVEN: Change[] = [
  (size, rank) => size + 1 + Math.floor(size / 3) + 5 * rank,
  (size, rank) => size + 32 * (rank + 1),
];
const SHORTER: Change = (size) => Math.max(1, size - 1);

/** With all bits below its highest flipped, a number has the other remainder after each halving. */
function flipped(size: number): number {
  return size < 2 ? size : size ^ (2 ** Math.floor(Math.log2(size)) - 1);
}

/**
 * Of each list, the first change that the model takes is tried. Padding and window counts depend on remainders, which
 * doubling keeps, and many models take no odd size at all. Sizes that happen to be equal must be told apart.
 */
function sizeChanges({ graph }: SkimmedFile, isPositional: boolean): Change[][] {
  if (isPositional) return [SCALED, [...UNEVEN, SHORTER]];
  const readsRemainders =
    graph.node!.some((node) => opOf(node) === 'Shape') &&
    graph.node!.some((node) => intsOf(node, 'strides')?.some((stride) => stride > 1));
  // Windows halve a size rounding down, or rounding up.
  const remainders: Change[][] = [[flipped], [(size) => flipped(size - 1) + 1]];
  return [
    SCALED,
    [...UNEVEN, (size, rank) => size * (rank + 1), SHORTER],
    [(size, _, twin) => size * (twin + 1)],
    ...(readsRemainders ? remainders : []),
  ];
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

/** The runtime's inference takes a constant target of a reshape at its word. */
function reshapesFit(network: Network<'Onnx'>): boolean {
  const countOf = (name: string): number => product(valuesOf(network).get(name)?.shape ?? []);
  return network.nodes.every(
    ({ attributes, inputs, outputs }) =>
      attributes.type !== 'Reshape' || countOf(inputs[0]) === countOf(outputs[0]),
  );
}

function isSameModel(a: Model, b: Model): boolean {
  return isDeepStrictEqual(
    [a.graph.nodes, a.graph.weights, a.weights],
    [b.graph.nodes, b.graph.weights, b.weights],
  );
}

/** The inputs with other sizes for the batch, or else for their other free dimensions. */
function varied({ graph }: SkimmedFile, inputs: Feed[], isBatch: boolean, change: Change): Feed[] {
  const declared = inputs.map(({ name }) => declaredDims(graph.input!.find((input) => input.name === name)!));
  const batchNames = declared.map((dims) => dims?.[0]).filter(Boolean);
  /** By axis. */
  const seen = new Map<number, string[]>();
  return inputs.map((input, index) => ({
    ...input,
    shape: input.shape.map((size, axis) => {
      const dim = declared[index]?.[axis];
      if (typeof dim === 'number' || (axis === 0 || batchNames.includes(dim)) !== isBatch) return size;
      // Inputs that share an axis must often agree on it, whatever they call it.
      const [name, names] = [dim || input.name, seen.get(axis) ?? []];
      if (!names.includes(name)) seen.set(axis, [...names, name]);
      return change(size, [...seen.keys()].indexOf(axis), seen.get(axis)!.indexOf(name));
    }),
  }));
}

/** Like `importModel`, for an open file and inputs of these shapes. */
export async function importFile(
  inspection: Inspection,
  source: SkimmedFile,
  given: Feed[],
  { isPositional = false, isLenient }: ImportOptions = {},
): Promise<Imported> {
  const file = withoutDefaults(withFunctionsInlined(source));
  const networkAt = (feeds: Feed[], contentsOf = valuesToRead): Promise<Network<'Onnx'>> =>
    inspection.networkAt(file, feeds, contentsOf, true);
  const ifValid = (network: Promise<Network<'Onnx'>>): Promise<Network<'Onnx'> | undefined> =>
    network.then(
      (found) => (reshapesFit(found) ? found : undefined),
      (error: unknown) => {
        if (error instanceof InputError) return undefined;
        throw error;
      },
    );
  const single = varied(file, given, true, () => 1);
  const first = isDeepStrictEqual(single, given) ? undefined : await ifValid(networkAt(single));
  const [inputs, network] = first ? [single, first] : [given, await networkAt(given)];

  /** The networks at other sizes. Undefined where the file has no such free dimension. */
  async function probes(isBatch: boolean, lists: Change[][]): Promise<Network<'Onnx'>[] | undefined> {
    if (
      isDeepStrictEqual(
        varied(file, inputs, isBatch, (size) => size + 1),
        inputs,
      )
    )
      return undefined;
    const networks: Network<'Onnx'>[] = [];
    for (const changes of lists) {
      let found: Network<'Onnx'> | undefined;
      for (const feeds of changes.map((change) => varied(file, inputs, isBatch, change)))
        if (!isDeepStrictEqual(feeds, inputs))
          found ??= await ifValid(networkAt(feeds, isPositional ? valuesToRead : sizedValues));
      if (found) networks.push(found);
    }
    return networks;
  }
  const [batch = 1] = inputs[0].shape;
  const hasBatchFirst = (each: Network<'Onnx'>, rows: number): string =>
    each.outputs.map((name) => valuesOf(each).get(name)?.shape[0] === rows).join();
  const batches = (await probes(true, [[(size) => size + 1]]))?.filter(
    (each) => hasBatchFirst(each, batch + 1) === hasBatchFirst(network, batch),
  );
  const sizes = await probes(false, sizeChanges(file, isPositional));

  const model = readModel(
    new Survey(file, isPositional ? [network] : [network, ...(batches ?? []), ...(sizes ?? [])]),
    isPositional,
  );
  // A positional graph has no computed sizes, so it holds elsewhere only if it is read the same there.
  const holdsAt = (other: Network<'Onnx'>): boolean =>
    !isPositional || isSameModel(model, readModel(new Survey(file, [other]), true));
  const stateOf = (networks?: Network<'Onnx'>[]): Freedom['batch'] =>
    !networks ? 'fixed' : networks.length > 0 && networks.every(holdsAt) ? 'free' : 'pinned';
  const freedom: Freedom = { batch: stateOf(batches), sizes: stateOf(sizes) };

  const shapes = inputs.map(({ name, shape }) => `${name} to ${formatShape(shape.slice(1))}`).join(' and ');
  const [barrier, ...others] = new Set(barriersOf(model.graph).map(({ node }) => node));
  const notes = [
    barrier !== undefined &&
      `No gradient passes the ${barrier.attributes.type} node "${barrier.name}" of ${file.path}${others.length > 0 ? `, or ${others.length} more` : ''}. ` +
        "In pruning, the layers before such a node learn the original's values there. In fine-tuning they learn only through other paths.",
    freedom.batch === 'pinned' &&
      `The nodes of ${file.path} depend on its batch size, so the result fixes it at ${batch}.`,
    freedom.sizes === 'pinned' &&
      `The nodes of ${file.path} depend on the size of its input, so the result fixes ${shapes}.`,
  ].filter((note) => note !== false);
  const metadata = metadataOf(file);
  const graph = {
    ...model.graph,
    signature: signatureOf(file, model.graph, batch, freedom),
    ...(Object.keys(metadata).length > 0 && { metadata }),
  };
  const obstacles = obstaclesOf(graph, batch);
  if (obstacles.length > 0 && !isLenient) throw new Untrainable(file.path, obstacles);
  return { graph, weights: model.weights, notes, ...(obstacles.length > 0 && { obstacles }) };
}

/**
 * Imports a model with its weights. `shape` gives sizes to free dimensions, as `--shape` does. The graph trains at
 * those sizes and at any batch, whatever the file declares, and is written with the same free dimensions. One
 * `InputError` names all that keeps the model from being trained.
 */
export async function importModel(
  path: string,
  shape?: string[],
  options?: ImportOptions,
): Promise<Imported> {
  const [file, dimensions] = [skimOnnxFile(path), new FreeDimensions(shape)];
  const inputs = dimensions.inputsOf(file);
  dimensions.checkAllUsed();
  return Inspection.with(dimensions, (inspection) => importFile(inspection, file, inputs, options));
}
