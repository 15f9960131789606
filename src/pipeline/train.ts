import { existsSync } from 'node:fs';
import { extname } from 'node:path';
import { z } from 'zod';
import { loadDataset } from '../data/load.js';
import { readArchitecture, type Architecture } from '../graph/architecture.js';
import type { Network, Weights } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { initialWeights } from '../graph/weights.js';
import { writeTable } from '../latency/table.js';
import { readOnnxFile } from '../onnx/file.js';
import { decodeOnnx } from '../onnx/read.js';
import { parseBudget } from '../search/budget.js';
import type { Problem } from '../spaces/blocks.js';
import { ARCHITECTURE_NAMES, buildArchitecture } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { ignoreProgress } from '../support/progress.js';
import { deliver, type RunResult } from './deliver.js';
import { text, type Hooks } from './options.js';
import { problemOfData } from './problem.js';
import { isAtHand } from './reach.js';
import { checkSameInput } from './resume.js';
import { RunFolder } from './run-folder.js';
import { budget, runOptions } from './run-options.js';
import { profileFor, tableOfRun } from './tables.js';
import { initialState, prepareTraining } from './training.js';

const SOURCES = `${ARCHITECTURE_NAMES.join(', ')}, an architecture.json or an .onnx file`;
/** Trained weights need only small steps, and without their batch norms they survive no large ones. */
const FINE_TUNING_RATE_FACTOR = 0.01;

export const trainOptions = z.strictObject({
  architecture: text(SOURCES).describe(SOURCES),
  budget: budget.optional().describe('Time that the model must meet, such as 0.8ms'),
  ...runOptions.shape,
});

/** `architecture` can be left out only when a run is resumed. */
export type TrainOptions = Partial<z.input<typeof trainOptions>>;

/** Only an ONNX model brings weights. */
function readSource(source: string, problem: Problem): Architecture & { weights?: Weights } {
  if (ARCHITECTURE_NAMES.includes(source)) return { choices: {}, graph: buildArchitecture(source, problem) };
  const extension = extname(source).toLowerCase();
  if (extension === '.json') return readArchitecture(source);
  if (extension === '.onnx') return { choices: {}, ...decodeOnnx(readOnnxFile(source)) };
  throw new InputError(
    `${existsSync(source) ? 'Cannot train' : 'Unknown architecture'} "${source}". Give ${SOURCES}.`,
  );
}

function checkFit(source: string, graph: Network, { input, classes }: Problem): void {
  const shapeOf = inferShapes(graph);
  const [takes, gives] = [graph.inputs.map(({ name }) => name), graph.outputs].map((names) =>
    names.map(shapeOf),
  );
  if (takes.length !== 1 || !sameShape(takes[0], [1, ...input])) {
    throw new InputError(
      `${source} takes ${takes.map(formatShape).join(' and ')}, but the data needs one input of 1x${formatShape(input)}.`,
    );
  }
  if (gives.length !== 1 || !sameShape(gives[0], [1, classes])) {
    throw new InputError(
      `${source} gives ${gives.map(formatShape).join(' and ')}, but the data needs one output of 1x${classes} logits.`,
    );
  }
  if (Object.keys(graph.weights).length === 0) throw new InputError(`${source} has no weights to train.`);
}

/** Trains one network, exports it, checks its outputs and times it. */
export async function train(
  given: TrainOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<RunResult> {
  const { run, options } = RunFolder.open('train', trainOptions, given);
  const limit = options.budget === undefined ? undefined : parseBudget(options.budget)!;
  if (limit && 'share' in limit)
    throw new InputError(
      'For train, --budget must be a time such as 0.8ms: there is no space to take a share of.',
    );
  const data = loadDataset(options.data);
  const problem = problemOfData(data, options);
  const { weights, ...architecture } = readSource(
    run.checkpoint ? run.file('architecture') : options.architecture,
    problem,
  );
  const { graph } = architecture;
  checkFit(options.architecture, graph, problem);
  if (run.checkpoint && given.architecture)
    checkSameInput(run.path, 'ARCH', readSource(given.architecture, problem).graph, graph);
  const tableFile = tableOfRun(run, graph, given.table);
  const profile = profileFor(options.profile, tableFile);
  const table = tableFile?.table;
  // A provider that is absent should be known before the training, not after it.
  const goal = { profile, table, budgetMs: limit?.ms, isAtHand: await isAtHand(profile, table) };
  const rateFactor = weights ? FINE_TUNING_RATE_FACTOR : 1;
  const context = await prepareTraining({ run, data, graph, rateFactor }, options, onProgress);

  run.begin(context.settings);
  if (table) writeTable(run.file('table'), table);
  const start = run.checkpoint ?? {
    state: initialState(context),
    learned: { weights: weights ?? initialWeights(graph, options.seed), optimizer: new Map() },
  };
  return deliver(context, architecture, start, goal);
}
