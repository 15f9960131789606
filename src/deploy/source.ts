/** Finds the model to export, and how far the record of its run can be believed. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { Tokenizer } from '../data/text/tokenizer.js';
import { readOnnxFile, type OnnxFile } from '../onnx/file.js';
import { intOf } from '../onnx/nodes.js';
import { dimsOf } from '../onnx/proto.js';
import { FoldedGraph } from '../onnx/quantise-fold.js';
import { quantiseLayer } from '../onnx/quantise-values.js';
import { precisionOf } from '../onnx/traits.js';
import { ELEMENT_TYPES, type Feed } from '../onnx/types.js';
import type { Inspection } from '../runtime/inspection.js';
import { runnableModel } from '../runtime/runnable.js';
import { sha256Of } from '../support/digest.js';
import { InputError } from '../support/errors.js';
import { isFolder, readBytes } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { CLASSIFICATION } from '../train/task.js';
import { toOwnUnits } from '../train/units.js';
import { OUTPUT_TOLERANCE } from '../quality/check.js';
import { readCheckpoint } from '../run/checkpoint.js';
import { digestOfWeights } from '../run/deliver-lowered.js';
import { FILES } from '../run/run-folder.js';
import { isRun, readRun, type StoredRun } from '../run/stored-run.js';
import { largestDifference, opened, referenceOutputs } from './reference.js';

export interface Source {
  path: string;
  run?: StoredRun;
  /** The float32 model from which a run made `path`. */
  floatPath?: string;
}

export interface Origin extends Source {
  /** The file is known to be what the run made. Without that, no figure of the run is repeated. */
  isProven: boolean;
  tokenizer?: Tokenizer;
  /** Of the images that the run learned from. */
  dataDigest?: string;
  /** Where the run standardised its data: the same model, with the change of units in ops of its own. */
  unfolded?: () => Uint8Array;
}

function runIn(folder: string, onProgress: OnProgress): StoredRun | undefined {
  if (!isRun(folder)) return undefined;
  try {
    return readRun(folder);
  } catch (error) {
    if (!(error instanceof InputError) || !existsSync(join(folder, FILES.model))) throw error;
    onProgress({ type: 'warning', message: `${error.message} Its model is exported without its record.` });
    return undefined;
  }
}

export function findSource(model: string, precision: string | undefined, onProgress: OnProgress): Source {
  if (!isFolder(model)) return { path: model };
  const [run, path, float] = [
    runIn(model, onProgress),
    join(model, FILES.model),
    join(model, FILES.floatModel),
  ];
  if (run?.result.tasks) {
    const folders = run.result.tasks.map(({ name }) => join(model, name));
    throw new InputError(`${model} has a model for each task. Export one of: ${folders.join(', ')}.`);
  }
  const { int8, float16 } = run?.result ?? {};
  if (!int8 && !float16) return { path, run };
  const own = int8?.quantised ? 'int8' : float16?.converted ? 'float16' : 'float32';
  if (precision && precision !== own) return { path: float, run };
  return { path, run, floatPath: own !== 'float32' && existsSync(float) ? float : undefined };
}

/** Of an activation. It matters only to a channel whose weights are all but 0. */
const USUAL_SCALE = 1 / 32;

function int8Weights({ graph }: OnnxFile): string[] {
  return graph
    .initializer!.filter((tensor) => tensor.dataType === ELEMENT_TYPES.int8.code && dimsOf(tensor).length > 1)
    .map(({ rawData }) => sha256Of(rawData!))
    .sort();
}

/** What release 0.1, which recorded no digests, made of a float model's weights. They follow from nothing else. */
function earlierInt8Weights(float: OnnxFile): string[] {
  const digests = [...new FoldedGraph(float).layers].map(([node, layer]) => {
    const rounding = { groups: intOf(node, 'group', 1), inputScale: USUAL_SCALE, isNarrow: true };
    return sha256Of(new Uint8Array(quantiseLayer(layer, rounding).weights.buffer));
  });
  return digests.sort();
}

/** Compares the source with the weights in its run's checkpoint. One that was replaced counts as a bare model. */
export async function trace(
  inspection: Inspection,
  source: Source,
  feeds: Feed[],
  onProgress: OnProgress,
): Promise<Origin> {
  const { path, run, floatPath } = source;
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  if (!run) return { path, isProven: false };
  let checkpoint;
  try {
    checkpoint = readCheckpoint(join(run.folder, FILES.checkpoint));
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    warn(
      `${error.message} Nothing shows that ${path} is the run's model, so the run's figures are left out.`,
    );
    return { path, run, isProven: false };
  }
  const [{ graph }, { weights }] = [run.architecture, checkpoint.learned];
  const isWhole = Object.entries(graph.weights).every(([name]) => weights.has(name));
  const task = { ...CLASSIFICATION, standard: run.result.data?.standard };
  const isTrained = async (candidate: string): Promise<boolean> => {
    const digests =
      candidate === join(run.folder, FILES.model) && (run.result.int8 ?? run.result.float16)?.digests;
    if (digests)
      return (
        digests.model === sha256Of(readBytes(candidate, 'model')) &&
        digests.weights === digestOfWeights(graph, weights)
      );
    const file = readOnnxFile(candidate);
    const trained = runnableModel(toOwnUnits({ graph, weights }, task, !run.result.int8));
    if (precisionOf(file) === 'int8') {
      if (!run.result.int8 || candidate !== join(run.folder, FILES.model)) return false;
      return isDeepStrictEqual(int8Weights(file), earlierInt8Weights(opened(candidate, trained.source).file));
    }
    // The record of an int8 run is not that of a float model in its place.
    if (run.result.int8 && candidate === join(run.folder, FILES.model)) return false;
    const expected = await referenceOutputs(inspection, opened(candidate, trained.source).file, feeds);
    return largestDifference(expected, await referenceOutputs(inspection, file, feeds)) <= OUTPUT_TOLERANCE;
  };
  const isOwn = (candidate: string): Promise<boolean> =>
    isTrained(candidate).catch((error: unknown) => {
      if (error instanceof InputError) return false;
      throw error;
    });
  if (isWhole && (await isOwn(path))) {
    const float = floatPath && (await isOwn(floatPath)) ? floatPath : undefined;
    const unfolded =
      task.standard && (() => runnableModel(toOwnUnits({ graph, weights }, task, false)).source);
    const { from, dataDigest: own } = checkpoint.state;
    // The data is read at the size that the model takes.
    const dataDigest = from?.member?.size ? from.sizedDigest : own;
    return { path, run, floatPath: float, isProven: true, dataDigest, unfolded };
  }
  warn(
    `${path} is not the model in the run's checkpoint: it was replaced, or the run has gone on since. ` +
      'It is exported without the classes, data, targets and figures of the run.',
  );
  return { path, isProven: false };
}
