/** Turns the source into the file that ships. Every step is checked against the outputs before it. */
import { batchSizeOf, withBatch, type BatchSize } from '../onnx/batch.js';
import { flushDenormals } from '../onnx/denormals.js';
import { readOnnxFile, type OnnxFile, type SkimmedFile } from '../onnx/file.js';
import { intOf, makeNode, opOf } from '../onnx/nodes.js';
import { cannotConvert, irVersionFor, OPSET, withOpset } from '../onnx/opset.js';
import type { Onnx } from '../onnx/proto.js';
import { standalone } from '../onnx/standalone.js';
import { precisionOf } from '../onnx/traits.js';
import type { Feed } from '../onnx/types.js';
import { exportOnnx } from '../onnx/write.js';
import type { OpNode } from '../graph/ir.js';
import { hasTrait } from '../graph/ops.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { valuesOf } from '../graph/values.js';
import { withFunctionsInlined } from '../onnx/functions.js';
import { macsOf, paramsIn } from '../onnx/macs.js';
import { importFile, type Imported } from '../runtime/import.js';
import type { Inspection } from '../runtime/inspection.js';
import { InputError } from '../support/errors.js';
import { range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { OUTPUT_TOLERANCE } from '../quality/check.js';
import {
  largestDifference,
  opened,
  referenceOutputs,
  stacked,
  withNoise,
  type Encoded,
  type Outputs,
} from './reference.js';

export interface Converted extends Encoded {
  /** `rewritten` went through Trimtab's graph, which folds batch norm and constants. */
  nodes: 'rewritten' | 'untouched';
  /** From the source's outputs. Null if none could be compared. */
  difference: number | null;
  /** Generated inputs that it takes. Those that take any floats have no data. */
  feeds: Feed[];
  /** For one example. Absent where not even the shapes of its values can be found. */
  counts?: Record<'macs' | 'params', number>;
}

/** Rows that differ show whether a model keeps the rows of a batch apart. */
const DISTINCT_ROWS = 3;

async function imported(
  inspection: Inspection,
  file: SkimmedFile,
  feeds: Feed[],
): Promise<Imported | undefined> {
  try {
    return await importFile(inspection, file, feeds, { isLenient: true });
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** Of a file that gives no graph, such as one whose output is a map. */
async function countsOf(
  inspection: Inspection,
  source: SkimmedFile,
  feeds: Feed[],
): Promise<Converted['counts']> {
  try {
    const network = await inspection.networkAt(withFunctionsInlined(source), feeds, () => []);
    const stored = [...valuesOf(network).values()].filter(({ kind }) => kind !== 'computed');
    return { macs: macsOf(network) / (feeds[0]?.shape[0] ?? 1), params: paramsIn(stored) };
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/**
 * With notes, the graph takes fewer shapes than the file declares. A runtime may fuse the file's own spelling of
 * attention and of what surrounds it better than another, and float16 would be widened.
 */
function gainsByRewriting({ graph, notes, obstacles }: Imported, source: SkimmedFile): boolean {
  const isSpelled = (node: OpNode): boolean =>
    node.op === 'Attention' || hasTrait(node, 'opaque') || hasTrait(node, 'shapeOnly');
  return (
    notes.length === 0 && !obstacles && precisionOf(source) === 'float32' && !graph.nodes.some(isSpelled)
  );
}

/** The source as one file without denormal weights. `declared` are the shapes of its inputs. */
export async function inOnePiece(
  inspection: Inspection,
  source: SkimmedFile,
  declared: Feed[],
  onProgress: OnProgress,
): Promise<Converted> {
  const { path } = source;
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const expected = await referenceOutputs(inspection, source, declared);
  const unchecked = source.graph.output!.flatMap(({ name }) => (Object.hasOwn(expected, name!) ? [] : name!));
  if (unchecked.length > 0)
    warn(`These outputs are random or are no plain tensors, and were not compared: ${unchecked.join(', ')}.`);
  const feeds = (await inspection.runnable(path))().inputs;
  const model = await imported(inspection, source, declared);
  const counts = model
    ? { macs: countMacs(model.graph), params: countParameters(model.graph) }
    : await countsOf(inspection, source, declared);
  const checked = async (content: Uint8Array, nodes: Converted['nodes']): Promise<Converted> => {
    const { file } = opened(path, content);
    const difference = largestDifference(expected, await referenceOutputs(inspection, file, declared));
    const isCompared = Object.keys(expected).length > 0;
    return { content, file, nodes, difference: isCompared ? difference : null, feeds, counts };
  };
  const isFaithful = ({ difference }: Converted): boolean => (difference ?? 0) <= OUTPUT_TOLERANCE;
  const change = ({ difference }: Converted): string => `change its outputs by ${roundTo(difference!, 2)}`;

  if (model && gainsByRewriting(model, source)) {
    const rewritten = await checked(exportOnnx(model), 'rewritten');
    if (isFaithful(rewritten)) return rewritten;
    warn(`Rewriting ${path} would ${change(rewritten)}, so its nodes stay as they are.`);
  }
  // Fresh copies, since inspection moves tensors into the one that it is given, and flushing works in place.
  const flushed = await checked(flushDenormals(standalone(readOnnxFile(path))), 'untouched');
  if (isFaithful(flushed)) return flushed;
  const plain = await checked(standalone(readOnnxFile(path)), 'untouched');
  if (!isFaithful(plain)) throw new Error(`Exporting ${path} would ${change(plain)}. Nothing was written.`);
  warn(`Setting the denormal weights of ${path} to 0 would ${change(flushed)}, so they stay.`);
  return plain;
}

/** A float16 model that computes in float32, as quantising needs it. Its inputs and outputs keep their types. */
export async function widened(
  inspection: Inspection,
  half: Converted,
  onProgress: OnProgress,
): Promise<Converted> {
  const [{ path }, declared] = [
    half.file,
    half.feeds.map(({ name, type, shape }) => ({ name, type, shape })),
  ];
  const refusal = (reason: string): InputError =>
    new InputError(`${path} is float16, and cannot be made int8: ${reason}. Export its float32 original.`);
  const model = await imported(
    inspection,
    { readWeights: () => {}, ...opened(path, half.content).file },
    declared,
  );
  if (!model || model.obstacles) throw refusal('some of its nodes cannot be widened to float32');
  for (const message of model.notes) onProgress({ type: 'note', message });
  const expected = await referenceOutputs(inspection, half.file, half.feeds);
  const compare = async ({ file }: Encoded): Promise<number> =>
    largestDifference(expected, await referenceOutputs(inspection, file, half.feeds));
  return { ...(await replaced(half, exportOnnx(model), compare, refusal)), nodes: 'rewritten' };
}

/** `compare` gives the difference of the new file from the old. `refusal` words what went wrong. */
async function replaced(
  model: Converted,
  content: Uint8Array,
  compare: (changed: Encoded) => Promise<number>,
  refusal: (reason: string) => InputError,
): Promise<Converted> {
  const changed = opened(model.file.path, content);
  const difference = await compare(changed).catch((error: unknown) => {
    if (!(error instanceof InputError)) throw error;
    const absent = /No Op registered for (\w+)/.exec(error.message);
    if (absent) throw refusal(`that opset has no ${absent[1]}`);
    throw refusal(error.message.replace(model.file.path, 'the result').replace(/[.\s]+$/, ''));
  });
  // Rounding in another order moves a coarse number by a whole step.
  const tolerance = precisionOf(model.file) === 'float32' ? OUTPUT_TOLERANCE : 200 * OUTPUT_TOLERANCE;
  if (difference === Infinity) throw refusal('its outputs would have other shapes or no finite values');
  if (difference > tolerance) throw refusal(`its outputs would change by ${roundTo(difference, 2)}`);
  return {
    ...model,
    ...changed,
    difference: model.difference === null ? null : model.difference + difference,
  };
}

/** Before opset 13, a softmax spans all later axes. Only one that counts from the end is converted without reshaping. */
async function withLastAxes(
  inspection: Inspection,
  { file, feeds }: Converted,
  opset: number,
): Promise<OnnxFile> {
  const isFlattened = (node: Onnx.INodeProto): boolean =>
    /^(Log)?Softmax$/.test(opOf(node)) && intOf(node, 'axis', 1) !== -1;
  if (file.opsets[''] >= OPSET || opset < OPSET || !file.graph.node!.some(isFlattened)) return file;
  const declared = feeds.map(({ name, type, shape }) => ({ name, type, shape }));
  const whole = { ...withFunctionsInlined(file), readWeights: () => {} };
  const values = await inspection
    .networkAt(whole, declared, () => [])
    .then(valuesOf, (error: unknown) => {
      if (!(error instanceof InputError)) throw error;
    });
  const node = file.graph.node!.map((each) =>
    isFlattened(each) && values?.get(each.output![0])?.shape.length === intOf(each, 'axis', 1) + 1
      ? { ...each, attribute: makeNode(each.opType!, [], [], { axis: -1 }).attribute }
      : each,
  );
  return { ...file, graph: { ...file.graph, node } };
}

export async function atOpset(inspection: Inspection, model: Converted, opset?: number): Promise<Converted> {
  const { file, feeds } = model;
  if (opset === undefined || (opset === file.opsets[''] && file.irVersion <= irVersionFor(opset)))
    return model;
  const content = withOpset(await withLastAxes(inspection, model, opset), opset);
  const expected = await referenceOutputs(inspection, file, feeds);
  return replaced(
    model,
    content,
    async (changed) => largestDifference(expected, await referenceOutputs(inspection, changed.file, feeds)),
    (reason) => cannotConvert(file, opset, reason),
  );
}

/** Inputs with another first axis. */
export function feedsAt(feeds: Feed[], batch: number): Feed[] {
  return feeds.map(({ data, ...feed }) =>
    data ? stacked([{ ...feed, data }], batch) : { ...feed, shape: feed.shape.with(0, batch) },
  );
}

export async function atBatch(
  inspection: Inspection,
  model: Converted,
  batch?: BatchSize,
): Promise<Converted> {
  const { file, feeds } = model;
  const own = batchSizeOf(file);
  // A batch that is declared free may still be written into the nodes.
  if (batch === undefined || (batch === own && own !== 'free')) return model;
  const refusal = (reason: string): InputError =>
    new InputError(
      `${file.path} cannot be given a ${batch === 'free' ? 'free batch' : `batch of ${batch}`}: ${reason}. ` +
        'Leave --batch out, or export the model with that batch from its framework.',
    );
  if (own === null) throw refusal('its inputs do not share a first axis');
  const [size] = feeds[0].shape;
  const rows = range(DISTINCT_ROWS).map((row) => withNoise(feedsAt(feeds, 1), row));
  const batchOf = (some: typeof rows, count: number): Feed[] =>
    feeds.map((_, slot) =>
      stacked(
        some.map((row) => row[slot]),
        count,
      ),
    );
  const alone: Outputs[] = [];
  for (const row of rows) alone.push(await referenceOutputs(inspection, file, batchOf([row], size)));
  const stray = Object.entries(alone[0]).find(([, { shape }]) => shape[0] !== size);
  if (stray) throw refusal(`its output "${stray[0]}" does not have the batch as its first axis`);

  const compare = async (changed: Encoded): Promise<number> => {
    let worst = 0;
    for (const count of batch === 'free' ? [1, size + DISTINCT_ROWS] : [batch]) {
      const expected = Object.keys(alone[0]).map(
        (name) =>
          [
            name,
            stacked(
              alone.map((outputs) => outputs[name]),
              count,
            ),
          ] as const,
      );
      const actual = await referenceOutputs(inspection, changed.file, batchOf(rows, count));
      worst = Math.max(worst, largestDifference(Object.fromEntries(expected), actual));
    }
    return worst;
  };
  const changed = await replaced(
    model,
    batch === own ? model.content : withBatch(file, batch),
    compare,
    refusal,
  );
  return batch === own ? model : { ...changed, feeds: feedsAt(feeds, batch === 'free' ? 1 : batch) };
}
