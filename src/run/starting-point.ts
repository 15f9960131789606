/** The network that `train` or `xd` starts from, fitted to its data. */
import { existsSync } from 'node:fs';
import { extname } from 'node:path';
import { z } from 'zod';
import type { Dataset } from '../data/dataset.js';
import { readArchitecture, type Architecture } from '../graph/architecture.js';
import type { Network, Weights } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { applyWeightMasks, reshuffled } from '../graph/sparsity.js';
import { retarget, withBatchNorm } from '../graph/transfer.js';
import { initialWeights } from '../graph/weights.js';
import { skimOnnxFile } from '../onnx/file.js';
import { shapesFromData } from '../options/free-sizes.js';
import { answersData, givesTargets, preprocessingFor, shapesFor, takenBy } from '../options/preprocessing.js';
import { dataFor, problemOfData } from '../options/problem.js';
import { SOURCES, trainOptions } from '../options/train-options.js';
import { importModel } from '../runtime/import.js';
import type { Problem } from '../spaces/blocks.js';
import { ARCHITECTURE_NAMES, buildArchitecture } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { inputShapeLike, taskOf, type Task } from '../train/task.js';
import { forTrainedModel, toStandardUnits } from '../train/units.js';
import { checkSameInput } from './resume.js';
import { RunFolder } from './run-folder.js';

/** Trained weights need only small steps, and without their batch norms they survive no large ones. */
const FINE_TUNING_RATE_FACTOR = 0.01;

type Options = Omit<z.output<typeof trainOptions>, 'epochs'>;

/** Only an ONNX model brings weights. */
type Source = Architecture & { weights?: Weights };

/** Undefined for a named architecture, which is built for the data. */
async function readSource(
  { architecture: source, shape, data }: Options,
  onProgress: OnProgress,
): Promise<Source | undefined> {
  if (ARCHITECTURE_NAMES.includes(source)) return undefined;
  const extension = extname(source).toLowerCase();
  if (extension === '.json') return readArchitecture(source);
  if (extension !== '.onnx') {
    throw new InputError(
      `${existsSync(source) ? 'Cannot train' : 'Unknown architecture'} "${source}". Give ${SOURCES}.`,
    );
  }
  const { notes, ...model } = await importModel(
    source,
    await shapesFromData(skimOnnxFile(source), { shape, data }),
  );
  for (const message of notes) onProgress({ type: 'note', message });
  return { choices: {}, ...model };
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

/** An ONNX model must fit the data as it is. An architecture is fitted to it, since it starts from fresh weights. */
function forData(
  source: Source | undefined,
  data: Dataset,
  options: Options,
  onProgress: OnProgress,
): Source {
  const [{ architecture: name, seed }, problem] = [options, problemOfData(data, options)];
  if (options.reshuffle && !source?.masks)
    throw new InputError(
      `--reshuffle needs an architecture.json that was made with --sparsity, and ${name} has no masks.`,
    );
  if (!source) return { choices: {}, graph: buildArchitecture(name, problem) };
  if (Object.keys(source.graph.weights).length === 0)
    throw new InputError(`${name} has no weights to train.`);
  const isNamed = data.train.inputs !== undefined;
  const isFit = isNamed ? answersData(source.graph, data) : fits(source.graph, problem);
  const needs = describeProblem(problem, data);
  if (source.weights && isFit) return source;
  if (source.weights || ((problem.dense || isNamed) && !isFit))
    throw new InputError(`${name} ${describeEnds(source.graph)}, but the data has ${needs}.`);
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
  options: Parameters<typeof preprocessingFor>[0],
  data: Dataset,
  isTrained: boolean,
): Task {
  const task = isTrained ? forTrainedModel(taskOf(data)) : taskOf(data);
  const preprocessing = preprocessingFor(options, data.train);
  return preprocessing ? { ...task, preprocessing, standard: { outputs: task.standard?.outputs } } : task;
}

export interface StartingPoint {
  architecture: Architecture;
  /** Only an ONNX model brings them. */
  weights?: Weights;
  data: Dataset;
  task: Task;
  /** Scales the default learning rate. */
  rateFactor: number;
}

/** A resumed run has `kept` its network. If this call names one too, by the option `named`, it must be the same. */
export async function startingPoint(
  run: RunFolder,
  options: Options,
  { kept, named }: { kept?: Architecture; named?: string },
  onProgress: OnProgress,
): Promise<StartingPoint> {
  const source = !kept || named ? await readSource(options, onProgress) : undefined;
  // A trained model needs images of its own size. An architecture takes that of the data, where the data has one.
  const isTrained = extname(options.architecture).toLowerCase() === '.onnx';
  const known = (source ?? kept)?.graph;
  const taken = known && takenBy(known);
  const data = await dataFor(options, {
    ...((isTrained || !(taken?.shape ?? taken?.modelSignal)) && taken),
    digest: run.dataDigest,
    onProgress,
  });
  const task = taskFor(options, data, isTrained);
  const fitted = kept && !named ? undefined : forData(source, data, options, onProgress);
  const fresh = fitted?.weights
    ? { ...fitted, ...toStandardUnits({ ...fitted, weights: fitted.weights }, task) }
    : fitted;
  if (kept && fresh) checkSameInput(run.path, named!, JSON.parse(JSON.stringify(fresh.graph)), kept.graph);
  const { weights, ...architecture }: Source = kept ?? fresh!;
  return { architecture, weights, data, task, rateFactor: isTrained ? FINE_TUNING_RATE_FACTOR : 1 };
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
