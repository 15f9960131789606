/** Opens any ONNX model. Its shapes come from the runtime: inferred where it can, and else seen in one run. */
import type { Network, Value } from '../graph/ir.js';
import { valuesOf } from '../graph/values.js';
import { inline } from '../onnx/external.js';
import { withValidValues } from '../onnx/feeds.js';
import {
  rewritten,
  skimOnnxFile,
  statedTypes,
  storedValues,
  type OnnxFile,
  type SkimmedFile,
} from '../onnx/file.js';
import { withFunctionsInlined } from '../onnx/functions.js';
import { declaredDims, fits, pinnedInputs, type FreeDimensions } from '../onnx/inputs.js';
import { checkSize, MOST_INFERRED_BYTES } from '../onnx/limits.js';
import {
  inExecutionOrder,
  makeNode,
  opOf,
  readsOf,
  resultsOf,
  subgraphsOf,
  tensorsIn,
} from '../onnx/nodes.js';
import { DEFAULTS_IR_VERSION } from '../onnx/opset.js';
import { outlineOf } from '../onnx/outline.js';
import { infoOf, int64sOf, onnx, tensorProto, valueInfo, type Onnx } from '../onnx/proto.js';
import { spelledNetwork } from '../onnx/spelled.js';
import { byteSize, type Feed, type TensorValue } from '../onnx/types.js';
import { tellCaller } from '../support/call.js';
import { InputError, messageOf } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { sum } from '../support/numbers.js';
import { quoted } from '../support/text.js';
import { Timeout } from './calls.js';
import type { Declared, Inspector } from './inspector.js';
import { Refusal, RemoteObject } from './process.js';
import { runnableFile, type Runnable } from './runnable.js';

type Shapes = Map<string, Declared['tensor']>;

/** Names the values of a network whose contents are wanted too. */
type ContentsOf = (network: Network<'Onnx'>) => string[];

const TOO_NEW = /Unsupported model IR version|under development|official released onnx opset/i;
const UNHELD_TYPE = /unsupported data type: \d+/i;
/** For loading a model and running it once, on one thread of a small device. */
const TIMEOUT_MS = 300_000;
/** The same for a model with a loop that may never end. A larger model gets longer. */
const [LOOP_MS, LOOP_MS_PER_MB] = [20_000, 1000];
/** Exporters write a `while` as a loop of far more trips than this. */
const MOST_COUNTED_TRIPS = 1e6;
const SILENT_MS = 5000;
const PREFIX = 'trimtab:';

/** The runtime's own messages start with its source position and a C++ signature. */
function causeOf(error: unknown): string {
  return messageOf(error)
    .replace(/^[^]*\.(cc|h):\d+ .*\)( const)? /, '')
    .trim()
    .split('\n')[0];
}

/** The CPU provider refused the model, for a reason that may not hold on another. */
class Unloadable extends InputError {}

function isStatic(tensor: Declared['tensor']): tensor is { type: Feed['type']; shape: number[] } {
  return tensor !== undefined && tensor.shape.every((size) => size !== undefined);
}

/** A model is timed as it is, so functions that cannot be inlined are for the runtime to judge. */
function inlinedIfPossible(file: OnnxFile): OnnxFile {
  try {
    return withFunctionsInlined(file);
  } catch (error) {
    if (error instanceof InputError) return file;
    throw error;
  }
}

/** Casting, dequantising and transposing stored weights may make this many times their size. */
const STORED_GROWTH = 16;

/** The runtime computes whatever depends on no input as it loads a model, and keeps it all. */
function checkGenerated(file: OnnxFile, shapes: Shapes): void {
  const stored = [...storedValues(file).keys()];
  const sparse = (file.graph.sparseInitializer ?? []).map(({ values }) => values!.name!);
  const constants = new Set([...stored, ...sparse]);
  for (const node of inExecutionOrder(file.graph.node!)) {
    if (readsOf(node).every((name) => constants.has(name)))
      for (const name of resultsOf(node)) constants.add(name);
  }
  const bytesOf = (names: string[]): number =>
    sum(
      names
        .map((name) => shapes.get(name))
        .filter(isStatic)
        .map(byteSize),
    );
  const generated = bytesOf([...constants]) - bytesOf(stored);
  if (generated > STORED_GROWTH * bytesOf(stored))
    checkSize(`The constants that ${file.path} generates`, generated, 'generated constants');
}

/** A `Loop`, at any depth, whose number of trips is not a stored one within reach. */
function openLoopIn(
  graph: Onnx.IGraphProto,
  outer = new Map<string, Onnx.ITensorProto>(),
): Onnx.INodeProto | undefined {
  const stored = new Map([...outer, ...storedValues({ graph })]);
  for (const node of graph.node!) {
    const trips = opOf(node) === 'Loop' && stored.get(node.input![0]);
    if (opOf(node) === 'Loop' && !(trips && int64sOf(trips)[0] <= MOST_COUNTED_TRIPS)) return node;
    const inner = subgraphsOf(node)
      .map((body) => openLoopIn(body, stored))
      .find(Boolean);
    if (inner) return inner;
  }
  return undefined;
}

/** The lists of a graph that has these inputs, and its large weights as further ones. */
function withoutWeights(file: OnnxFile, inputs: Onnx.IValueInfoProto[]): Onnx.IGraphProto {
  const { graph, externalData } = file;
  const isLarge = (tensor: Onnx.ITensorProto): boolean =>
    !!infoOf(tensor) && byteSize(infoOf(tensor)!) > MOST_INFERRED_BYTES;
  // Old versions demand that every weight be listed as an input.
  const listed = graph
    .initializer!.filter(
      (tensor) => isLarge(tensor) || (file.irVersion < DEFAULTS_IR_VERSION && infoOf(tensor)),
    )
    .map((tensor) => valueInfo(tensor.name!, infoOf(tensor)!));
  return {
    input: [...inputs, ...listed],
    initializer: graph
      .initializer!.filter((tensor) => !isLarge(tensor))
      .map((tensor) => inline(tensor, externalData)),
  };
}

export class Inspection {
  private constructor(
    private readonly inspector: RemoteObject<Inspector>,
    private readonly dimensions: FreeDimensions,
    private readonly timeoutMs: number,
  ) {}

  static async with<T>(
    dimensions: FreeDimensions,
    use: (inspection: Inspection) => Promise<T>,
    timeoutMs = TIMEOUT_MS,
  ): Promise<T> {
    const inspector = new RemoteObject<Inspector>('inspector', 'shape-reading', { timeoutMs });
    try {
      const result = await use(new Inspection(inspector, dimensions, timeoutMs));
      dimensions.checkAllUsed();
      return result;
    } finally {
      await inspector.stop();
    }
  }

  private blame({ path, irVersion, opsets }: OnnxFile, failure: string): (error: unknown) => never {
    return (error) => {
      if (!(error instanceof Refusal)) throw new Error(`While reading ${path}: ${messageOf(error)}`);
      if (!TOO_NEW.test(error.message)) throw new Unloadable(`ONNX Runtime ${failure}: ${causeOf(error)}`);
      const most = /max supported IR version: \d+|support for domain \S+ is till opset \d+/.exec(
        error.message,
      );
      throw new InputError(
        `${path} is too new for this ONNX Runtime: it has IR version ${irVersion} and opset ${opsets[''] ?? 'none'}` +
          `${most ? ` (${most[0]})` : ''}. Export it for an older opset, or upgrade Trimtab.`,
      );
    };
  }

  /** Infers without the weights and allocates no tensor, so that sizes can be refused before they cost memory. */
  private async infer(file: OnnxFile, inputs: Feed[]): Promise<Shapes> {
    const { path, graph, externalData } = file;
    const shapes: Shapes = new Map(
      inputs.map(({ name, type, shape }) => [name, { type, shape: [...shape] }]),
    );
    for (const [name, tensor] of storedValues(file)) {
      const info = infoOf(tensor);
      if (info) shapes.set(name, { type: info.type, shape: [...info.shape] });
    }
    for (const { values, dims } of graph.sparseInitializer ?? []) {
      const info = infoOf({ ...values, dims });
      if (!info) continue;
      checkSize(`The tensor "${values!.name}" of ${path}`, byteSize(info), 'one tensor');
      shapes.set(values!.name!, { type: info.type, shape: [...info.shape] });
    }
    const given = inputs.map((input) => valueInfo(input.name, input));
    const lists = { ...withoutWeights(file, given), valueInfo: statedTypes(file) };
    // One output of a type that JavaScript lacks makes the binding refuse them all, and it does not say which.
    const declare = async (names: string[]): Promise<Declared[]> => {
      const source = rewritten(file, { ...lists, output: names.map((name) => ({ name })) });
      try {
        return await this.inspector.call('infer', { source, externalData, inputs });
      } catch (error) {
        if (!UNHELD_TYPE.test(messageOf(error))) throw error;
        if (names.length === 1) return [{ name: names[0] }];
        const half = names.length >> 1;
        return [...(await declare(names.slice(0, half))), ...(await declare(names.slice(half)))];
      }
    };
    const results = graph.node!.flatMap(resultsOf).filter((name) => !shapes.has(name));
    const wanted = results.length > 0 ? results : graph.output!.map(({ name }) => name!);
    if (wanted.length === 0) throw new InputError(`${path} has no outputs.`);
    const outputs = await declare(wanted).catch(this.blame(file, `cannot load ${path}`));
    for (const { name, tensor } of outputs) {
      if (isStatic(tensor)) checkSize(`The tensor "${name}" of ${path}`, byteSize(tensor), 'one tensor');
      shapes.set(name, tensor);
    }
    checkGenerated(file, shapes);
    return shapes;
  }

  /** A long run is announced. One that may never end is given up early. */
  private async evaluate(
    file: OnnxFile,
    inputs: Feed[],
    source: Uint8Array,
  ): Promise<Record<string, TensorValue>> {
    const { path, externalData } = file;
    const loop = openLoopIn(file.graph);
    const megabytes = (source.length + (externalData?.bytes ?? 0)) / MEGABYTE;
    const limitMs = Math.min(this.timeoutMs, loop ? LOOP_MS + megabytes * LOOP_MS_PER_MB : Infinity);
    const name = loop && quoted(loop.name || loop.output![0]);
    const subject = loop ? `the Loop ${name} of ${path} to end` : `one run of ${path}`;
    const message = `Waiting up to ${Math.round(limitMs / 1000)} s for ${subject}, since only a run shows its shapes.`;
    const timer = setTimeout(() => tellCaller({ type: 'note', message }), Math.min(SILENT_MS, limitMs / 2));
    try {
      return await this.inspector.callWithin(limitMs, 'evaluate', { source, externalData, inputs });
    } catch (error) {
      if (!loop || !(error instanceof Timeout))
        return this.blame(file, `cannot run ${path} on generated inputs`)(error);
      throw new Error(
        `While reading ${path}: ${error.message} Its Loop ${name} may never end on generated inputs. Export it with a fixed number of trips.`,
        { cause: error },
      );
    } finally {
      clearTimeout(timer);
    }
  }

  /** Runs the model once, with an `op` added on each of the values. */
  private async observe(
    file: SkimmedFile,
    inputs: Feed[],
    op: string,
    names: string[],
  ): Promise<TensorValue[]> {
    if (names.length === 0) return [];
    file.readWeights();
    const source = rewritten(file, {
      node: names.map((name) => makeNode(op, [name], [PREFIX + name])),
      input: pinnedInputs(file, inputs),
      output: names.map((name) => ({ name: PREFIX + name })),
      valueInfo: statedTypes(file),
    });
    const outputs = await this.evaluate(file, inputs, source);
    return names.map((name) => outputs[PREFIX + name]);
  }

  /**
   * Checks a model that is to be timed whole. The result reads it again, so that a long list of models need not fit
   * in memory together. One that only the target's provider can load is left for the target to judge.
   */
  async runnable(path: string): Promise<() => Runnable> {
    const file = inlinedIfPossible(skimOnnxFile(path));
    const declared = this.dimensions.inputsOf(file);
    const shapes = await this.infer(file, declared).catch((error: unknown): Shapes => {
      if (error instanceof Unloadable) return new Map();
      throw error;
    });
    const inputs = withValidValues(declared, file.graph, (name) => shapes.get(name)?.shape);
    const constants = [...outlineOf(file, [], () => true).kinds].filter(([, kind]) => kind !== 'computed');
    const tensors = constants.map(([name]) => shapes.get(name));
    return runnableFile.bind(null, path, inputs, {
      constantBytes: sum(tensors.filter(isStatic).map(byteSize)),
      hasTensorOutput: file.graph.output!.some(({ name, type }) => shapes.get(name!) ?? type?.tensorType),
      isStale: [...file.graph.valueInfo!, ...file.graph.output!].some(
        (stated) => !fits(shapes.get(stated.name!)?.shape ?? [], declaredDims(stated)),
      ),
    });
  }

  /** The outputs of one run on generated inputs, except for those that JavaScript cannot hold. */
  async outputs(whole: SkimmedFile, declared: Feed[]): Promise<Record<string, TensorValue>> {
    whole.readWeights();
    const file = inlinedIfPossible(whole);
    const shapes = await this.infer(file, declared);
    const inputs = withValidValues(declared, file.graph, (name) => shapes.get(name)?.shape);
    const output = file.graph.output!.flatMap(({ name }) => (shapes.get(name!) ? { name } : []));
    if (output.length === 0) return {};
    const input = pinnedInputs(file, inputs);
    return this.evaluate(file, inputs, rewritten(file, { input, output, valueInfo: statedTypes(file) }));
  }

  /** The nodes that run on each call, as the file spells them. Large weights are read only where `contentsOf` needs them. */
  async network(path: string, contentsOf: ContentsOf = () => []): Promise<Network<'Onnx'>> {
    const file = withFunctionsInlined(skimOnnxFile(path));
    const inputs = this.dimensions.inputsOf(file);
    const network = await this.networkAt(file, inputs, contentsOf);
    network.spelling!.unmatchedSums = await this.unmatchedSums(file, inputs, network);
    return network;
  }

  /** The runtime fuses a residual into a layer norm only where it sees, in the file as it is shipped, that both sides agree. */
  private async unmatchedSums(
    file: OnnxFile,
    inputs: Feed[],
    network: Network<'Onnx'>,
  ): Promise<Set<string> | undefined> {
    const declared = file.graph.input!.filter(({ name }) => inputs.some((input) => input.name === name));
    if (declared.every((input) => declaredDims(input)?.every((dim) => typeof dim === 'number')))
      return undefined;
    const values = valuesOf(network);
    const isSequence = (name: string): boolean =>
      values.get(name)?.kind === 'computed' && values.get(name)!.shape.length === 3;
    const sums = network.nodes.filter(
      ({ attributes, inputs }) => attributes.type === 'Add' && inputs.every(isSequence),
    );
    if (sums.length === 0) return undefined;
    const output = [...new Set(sums.flatMap(({ inputs }) => inputs))].map((name) => ({ name }));
    const source = rewritten(file, { ...withoutWeights(file, declared), output });
    const sides = await this.inspector
      .call('infer', { source, externalData: file.externalData, inputs })
      .catch((error: unknown) => {
        // The shapes that it states contradict each other.
        if (error instanceof Refusal) return [];
        throw error;
      });
    const shapes = new Map(sides.map(({ name, namedShape }) => [name, namedShape]));
    const unmatched = sums.filter(({ inputs: [a, b] }) => !shapes.get(a) || shapes.get(a) !== shapes.get(b));
    return new Set(unmatched.map(({ outputs }) => outputs[0]));
  }

  /** The same for a file without functions, and inputs of these shapes. `withSizing` is that of `outlineOf`. */
  async networkAt(
    file: SkimmedFile,
    declared: Feed[],
    contentsOf: ContentsOf,
    withSizing = false,
  ): Promise<Network<'Onnx'>> {
    const shapes = await this.infer(file, declared);
    const inputs = withValidValues(declared, file.graph, (name) => shapes.get(name)?.shape);
    const fed = inputs.map(({ name }) => name);
    const isHeld = (name: string): boolean => shapes.get(name) !== undefined;
    const { nodes, kinds, outputs } = outlineOf(file, fed, isHeld, withSizing);
    const stored = storedValues(file);
    const used = nodes.flatMap((node) => [...readsOf(node), ...resultsOf(node)]);
    const names = [...new Set([...fed, ...used, ...outputs])].filter(isHeld);

    const unsure = names.filter((name) => {
      const tensor = shapes.get(name);
      return !isStatic(tensor) || (tensor.shape.length === 0 && !stored.has(name));
    });
    (await this.observe(file, inputs, 'Shape', unsure)).forEach(({ data }, index) => {
      shapes.get(unsure[index])!.shape = int64sOf({ rawData: data as Uint8Array });
    });
    const values = new Map(
      names.map((name) => [name, { ...shapes.get(name), kind: kinds.get(name) } as Value]),
    );
    const { path: name, opsets, irVersion } = file;
    const network = spelledNetwork(nodes, values, { name, inputs: fed, outputs, opsets, irVersion });

    // The key of a loop states its number of trips.
    const trips = nodes.filter((node) => opOf(node) === 'Loop').map(({ input }) => input![0]);
    const wanted = [...new Set([...trips.filter(Boolean), ...contentsOf(network)])];
    if (wanted.length > 0) file.readWeights();
    const isStored = (name: string): boolean => stored.has(name) && kinds.get(name) === 'constant';
    for (const name of wanted.filter(isStored)) {
      // A copy, which lets go of the whole file.
      const bytes = onnx.TensorProto.encode(inline(stored.get(name)!, file.externalData)).finish();
      values.get(name)!.content = onnx.TensorProto.decode(bytes);
    }
    const computed = wanted.filter((name) => !isStored(name));
    (await this.observe(file, inputs, 'Identity', computed)).forEach((value, index) => {
      values.get(computed[index])!.content = tensorProto(value);
    });
    for (const tensor of tensorsIn(nodes)) inline(tensor, file.externalData);
    return network;
  }
}
