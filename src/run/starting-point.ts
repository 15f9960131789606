/** The network that `train` or `xd` starts from, fitted to its data. */
import { isDeepStrictEqual } from 'node:util';
import { existsSync } from 'node:fs';
import { extname } from 'node:path';
import { z } from 'zod';
import type { Dataset, LoadOptions } from '../data/dataset.js';
import { GREY, RGB } from '../data/pixels/convert.js';
import { textRoles } from '../data/text/read.js';
import { readArchitecture, type Architecture } from '../graph/architecture.js';
import { cardOf } from '../graph/card.js';
import type { Network, Shape, Weights } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { applyWeightMasks, reshuffled } from '../graph/sparsity.js';
import { retarget, withBatchNorm } from '../graph/transfer.js';
import { initialWeights } from '../graph/weights.js';
import { isRemote } from '../hub/names.js';
import {
  answersData,
  givesTargets,
  preprocessingOfModel,
  shapesFor,
  takenBy,
} from '../options/preprocessing.js';
import { dataFor, problemOfData } from '../options/problem.js';
import { readTokenizer, takesNoTokens } from '../options/text.js';
import { SOURCES, trainOptions } from '../options/train-options.js';
import type { Problem } from '../spaces/blocks.js';
import { ARCHITECTURE_NAMES, buildArchitecture } from '../spaces/registry.js';
import { ifPossible, InputError } from '../support/errors.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { inputShapeLike, taskOf, type Task } from '../train/task.js';
import { forTrainedModel, toStandardUnits } from '../train/units.js';
import { checkSameInput } from './resume.js';
import { RunFolder } from './run-folder.js';
import { readTrainedModel, type TrainedModel } from './trained-model.js';
import { namesOf, withCardOfRun, withHeadFor, type Adapted } from './transfer.js';

/** Trained weights need only small steps, and without their batch norms they survive no large ones. */
const FINE_TUNING_RATE_FACTOR = 0.01;

type Options = z.output<typeof trainOptions>;

export function isTrainedModel(source: string): boolean {
  return isRemote(source) || extname(source).toLowerCase() === '.onnx';
}

/** Undefined for a named architecture, which is built for the data. */
function readUntrained(source: string): Architecture | undefined {
  if (ARCHITECTURE_NAMES.includes(source)) return undefined;
  if (extname(source).toLowerCase() === '.json') return readArchitecture(source);
  throw new InputError(
    `${existsSync(source) ? 'Cannot train' : 'Unknown architecture'} "${source}". Give ${SOURCES}.`,
  );
}

/** Whether a graph takes these inputs, and gives what the task needs. */
function fits(graph: Network, problem: Problem): boolean {
  const { shape, modelSignal } = shapesFor(graph.inputs[0].shape);
  const takes = problem.input.length === 2 ? modelSignal : shape;
  return (
    graph.inputs.length === 1 &&
    takes !== undefined &&
    sameShape(takes, problem.input) &&
    givesTargets(graph, problem)
  );
}

function describeProblem({ input, classes, dense, regression }: Problem, { train, form }: Dataset): string {
  const outputs = dense
    ? `${formatShape(form?.output ?? input.with(0, classes))} outputs`
    : `${classes} ${regression ? 'values' : 'classes'}`;
  if (train.inputs) return outputs;
  return `${input.length === 2 ? 'signals' : 'images'} of ${formatShape(input)} and ${outputs}`;
}

function describeEnds(graph: Network): string {
  const shapeOf = inferShapes(graph);
  const [takes, gives] = [graph.inputs.map(({ name }) => name), graph.outputs].map((names) =>
    names.map((name) => formatShape(shapeOf(name))).join(' and '),
  );
  return `takes ${takes} and gives ${gives}`;
}

function fitsData(graph: Network, data: Dataset, options: Options): boolean {
  return data.train.inputs ? answersData(graph, data) : fits(graph, problemOfData(data, options));
}

function misfit(graph: Network, data: Dataset, options: Options): InputError {
  const needs = describeProblem(problemOfData(data, options), data);
  return new InputError(`${options.architecture} ${describeEnds(graph)}, but the data has ${needs}.`);
}

/** An architecture is fitted to the data at both ends, since it starts from fresh weights. */
function architectureFor(
  source: Architecture | undefined,
  data: Dataset,
  options: Options,
  onProgress: OnProgress,
): Architecture {
  const [{ architecture: name, seed }, problem] = [options, problemOfData(data, options)];
  if (!source) return { choices: {}, graph: buildArchitecture(name, problem) };
  const isFit = fitsData(source.graph, data, options);
  const needs = describeProblem(problem, data);
  if ((problem.dense || data.train.inputs) && !isFit) throw misfit(source.graph, data, options);
  const { input } = problem;
  const task = {
    ...problem,
    input: input.length === 2 ? input : inputShapeLike(source.graph.inputs[0].shape, input),
  };
  const fitted = isFit
    ? source
    : retarget({ ...source, graph: { ...source.graph, name } }, task, new Random(seed, 'retarget'));
  if (!isFit)
    onProgress({ type: 'note', message: `${name} ${describeEnds(source.graph)}. Fitting it to ${needs}.` });
  const masks = options.reshuffle ? reshuffled(fitted.masks!, new Random(seed, 'reshuffle')) : fitted.masks;
  return { ...fitted, graph: withBatchNorm({ ...fitted.graph, name: source.graph.name }), masks };
}

/** `--mean` and `--std` replace what the data shows of its inputs. A trained model needs `toStandardUnits` for this task. */
export function taskFor(
  options: Parameters<typeof preprocessingOfModel>[0],
  data: Dataset,
  isTrained: boolean,
  metadata: Network['metadata'],
): Task {
  const task = isTrained ? forTrainedModel(taskOf(data)) : taskOf(data);
  const preprocessing = preprocessingOfModel(options, data, metadata);
  return preprocessing ? { ...task, preprocessing, standard: { outputs: task.standard?.outputs } } : task;
}

export interface StartingPoint {
  architecture: Architecture;
  /** Only a trained model brings them. */
  weights?: Weights;
  data: Dataset;
  task: Task;
  /** Scales the default learning rate. */
  rateFactor: number;
  /** Present where a trained model goes on to other data than its own, or has a card. */
  transfer?: { head: Adapted['head'] };
}

type Start = Pick<StartingPoint, 'architecture' | 'weights' | 'transfer'>;

function trainedStart(
  model: TrainedModel,
  data: Dataset,
  task: Task,
  options: Options,
  onProgress: OnProgress,
): Start {
  const wish = model.needsHead ? { ...options, newHead: true } : options;
  const { head, ...adapted } = withHeadFor(
    model,
    data,
    fitsData(model.graph, data, options),
    wish,
    onProgress,
  );
  if (!fitsData(adapted.graph, data, options)) throw misfit(model.graph, data, options);
  // A new head starts in standard units.
  const units = head === 'kept' ? task : { ...task, standard: { inputs: task.standard?.inputs } };
  const { graph, weights } = toStandardUnits(adapted, units);
  const card = cardOf(model.graph.metadata);
  const isTransfer =
    head !== 'kept' || card || model.isResized || options.freeze || isRemote(options.architecture);
  if (!isTransfer) return { architecture: { choices: {}, graph }, weights };
  const keepsNames = head === 'kept' && card?.classNames?.length === data.classes && !namesOf(data);
  const classNames = keepsNames ? card.classNames : namesOf(data);
  return {
    architecture: { choices: {}, graph: withCardOfRun(graph, data, task, classNames) },
    weights,
    transfer: { head },
  };
}

/** Whether it can be fitted to images of other channels than those of `shape`. A card with a value for each forbids that. */
function takesOtherChannels(graph: Network, shape: Shape): boolean {
  const { mean = [], std = [], bgr } = cardOf(graph.metadata) ?? {};
  if (bgr || mean.length > 1 || std.length > 1) return false;
  const input = inputShapeLike(graph.inputs[0].shape, shape.with(0, shape[0] === GREY ? RGB : GREY));
  const [, classes] = inferShapes(graph)(graph.outputs[0]);
  return ifPossible(() => retarget({ choices: {}, graph }, { input, classes }, new Random(0))) !== undefined;
}

/**
 * Images are converted to the size that an architecture was made for, and keep their channels unless `isFitted` says
 * that it has been fitted already. Other arrays cannot be converted, and it is fitted to theirs.
 */
async function dataForArchitecture(
  graph: Network | undefined,
  isFitted: boolean,
  options: Options,
  usual: LoadOptions,
): Promise<Dataset> {
  const taken = graph && takenBy(graph);
  const load = (extra?: LoadOptions): Promise<Dataset> => dataFor(options, { ...extra, ...usual });
  if (!taken?.shape && !taken?.modelSignal) return load(taken);
  const { shape, crop, modelSignal } = taken;
  if (options.input || modelSignal) return load({ crop: options.input ? crop : undefined });
  try {
    return await load({ shape, crop, keepsChannels: !isFitted && takesOtherChannels(graph!, shape!) });
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    const data = await load().catch(() => undefined);
    if (data?.form) return data;
    throw error;
  }
}

/** A resumed run has `kept` its network. If this call names one too, by the option `named`, it must be the same. */
export async function startingPoint(
  run: RunFolder,
  options: Options,
  { kept, named }: { kept?: Architecture; named?: string },
  onProgress: OnProgress,
): Promise<StartingPoint> {
  const { architecture: name } = options;
  const isRead = !kept || named !== undefined;
  // The source of a resumed run need not be here any more.
  const isTrained = isRead
    ? isTrainedModel(name)
    : !ARCHITECTURE_NAMES.includes(name) && !/\.json$/i.test(name);
  const stray = options.freeze ? '--freeze' : options.newHead && '--new-head';
  if (stray && !isTrained)
    throw new InputError(
      `${stray} is for a trained model, but ${name} starts from fresh weights. Name an .onnx file, a URL or a hub name.`,
    );
  const model = isRead && isTrained ? await readTrainedModel(options, onProgress) : undefined;
  const source = isRead && !isTrained ? readUntrained(name) : undefined;
  if (isRead && options.reshuffle && !source?.masks)
    throw new InputError(
      `--reshuffle needs an architecture.json that was made with --sparsity, and ${name} has no masks.`,
    );
  const known = (model ?? source ?? kept)?.graph;
  if (known && Object.keys(known.weights).length === 0)
    throw new InputError(`${name} has no weights to train.`);

  // A named architecture has no size of its own, and a resumed run has the size that it was given.
  const sized = ARCHITECTURE_NAMES.includes(name) ? undefined : (kept?.graph ?? known);
  const takesTokens = known && textRoles(takenBy(known).inputs!);
  if (options.tokenizer && !model && !takesTokens) throw takesNoTokens(name);
  const tokenizer = model
    ? model.tokenizer
    : takesTokens && (await readTokenizer(source && name, options, onProgress));
  const usual = { digest: run.dataDigest, tokenizer, onProgress };
  const data = isTrained
    ? await dataFor(options, { ...takenBy(known!), ...usual })
    : await dataForArchitecture(sized, kept !== undefined, options, usual);
  const task = taskFor(options, data, isTrained, known?.metadata);
  function untrainedStart(): Start {
    const architecture = architectureFor(source, data, options, onProgress);
    if (!cardOf(source?.graph.metadata)) return { architecture };
    return {
      architecture: { ...architecture, graph: withCardOfRun(architecture.graph, data, task, namesOf(data)) },
    };
  }
  const fresh = model
    ? trainedStart(model, data, task, options, onProgress)
    : isRead
      ? untrainedStart()
      : undefined;
  const rest = { data, task, rateFactor: isTrained ? FINE_TUNING_RATE_FACTOR : 1 };
  if (!kept) return { ...fresh!, ...rest };
  const stored = ({ architecture }: Start): unknown =>
    JSON.parse(JSON.stringify({ ...architecture.graph, isPositional: undefined }));
  if (fresh && !isDeepStrictEqual(stored(fresh), kept.graph)) {
    // An earlier release may have read the same file another way.
    const earlier = model && (await readTrainedModel(options, ignoreProgress, { isPositional: true }));
    const start = earlier ? trainedStart(earlier, data, task, options, ignoreProgress) : fresh;
    checkSameInput(run.path, named!, stored(start), kept.graph);
  }
  const isTransfer = isTrained && cardOf(kept.graph.metadata);
  return { architecture: kept, ...rest, ...(isTransfer && { transfer: { head: 'kept' } }) };
}

/** Fresh weights, but for the architecture's constants and for those that are `trained`. */
export function firstWeights(
  { graph, masks = new Map(), constants }: Architecture,
  seed: number,
  trained?: Weights,
): Weights {
  return applyWeightMasks(
    new Map([...initialWeights(graph, seed), ...(constants ?? []), ...(trained ?? [])]),
    masks,
  );
}
