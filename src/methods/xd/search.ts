/** `search --strategy xd`: learns operations in the place of a backbone's convolutions, together with its weights. */
import { existsSync } from 'node:fs';
import { extname, resolve } from 'node:path';
import { z } from 'zod';
import { stepsPerEpoch } from '../../data/batches.js';
import { readArchitecture, writeArchitecture, type Architecture } from '../../graph/architecture.js';
import type { Network, OpNode, Weights } from '../../graph/ir.js';
import { countMacs, inferShapes } from '../../graph/shapes.js';
import { applyWeightMasks } from '../../graph/sparsity.js';
import { constantsOf, countParameters, initialWeights } from '../../graph/weights.js';
import { operationWeights, xdCosts, xdPlan } from '../../graph/xd.js';
import { parseBudget } from '../../search/budget.js';
import { INITIAL_CONTROLLER } from '../../search/controller.js';
import { chosenLayers, distancesMoved, layerName, withXd } from '../../search/xd.js';
import { DivergenceError, InputError, listSome } from '../../support/errors.js';
import { roundTo, sum } from '../../support/numbers.js';
import { runEpoch, type Step } from '../../train/epochs.js';
import { epochsDone, type Checkpoint } from '../../run/checkpoint.js';
import { deliver, type RunResult } from '../../run/deliver.js';
import { saveTables, wishesOf } from '../../run/goals.js';
import { kebabCase } from '../../options/options.js';
import type { SearchRequest } from '../../commands/search-options.js';
import {
  initialState,
  pausingAt,
  prepareTraining,
  withTrainer,
  type RunContext,
} from '../../run/training.js';
import { backboneFor } from './backbone.js';
import { goalsFor, layersWithin, measureKernels } from './budgets.js';
import type { XdFindings } from './findings.js';
import { parseDepth, XD_DEFAULTS } from './options.js';

type Options = SearchRequest['options'];
type Settings = ReturnType<typeof settingsOf>;

/** An ONNX file holds 2 GB, and writing one takes a few copies. */
const MOST_STORED_VALUES = 2 ** 27;
/** A trained backbone has more to lose from a change of its operations. */
const TRAINED_RATE_FACTOR = 0.1;
/** These are about choices and gates. */
const REFUSED = ['sparsity', 'decisions', 'lambda'] as const;

const stateSchema = z.strictObject({ left: z.array(z.string()) });

function isTrained({ backbone = '' }: Options): boolean {
  return extname(backbone).toLowerCase() === '.onnx';
}

/** The search gives the weights too, so by default it is the whole run, and the operations learn from its start. */
function settingsOf({
  run,
  options,
  given,
}: SearchRequest): Options &
  Required<Pick<Options, 'epochs' | 'xdDepth' | 'xdOptimizer' | 'xdLearningRate' | 'xdMomentum'>> {
  const refused = REFUSED.find((name) => options[name] !== undefined);
  if (refused)
    throw new InputError(
      `xd learns operations and decides nothing else, so it takes no --${kebabCase(refused)}.`,
    );
  if (options.budget?.some((text) => parseBudget(text)!.unit === 'params'))
    throw new InputError(
      "XD-operations keep the backbone's weights, so a --budget of parameters decides nothing. Give a time or MACs.",
    );
  if (options.backbone && resolve(options.backbone) === resolve(run.file('architecture')))
    throw new InputError(
      `The result would replace the backbone that it starts from. Name another --out than ${run.path}.`,
    );
  const { xdOptimizer = XD_DEFAULTS.optimizer } = options;
  const rate = XD_DEFAULTS.rates[xdOptimizer] * (isTrained(options) ? TRAINED_RATE_FACTOR : 1);
  return {
    ...options,
    // The saved config of a resumed run has these already.
    ...(!(options.resume && existsSync(run.file('config'))) && {
      searchEpochs: given.searchEpochs === undefined ? XD_DEFAULTS.searchEpochs : options.searchEpochs,
      warmup: given.warmup === undefined ? 0 : options.warmup,
    }),
    epochs: options.epochs ?? 0,
    xdDepth: options.xdDepth ?? XD_DEFAULTS.depth,
    xdOptimizer,
    xdLearningRate: options.xdLearningRate ?? roundTo(rate, 6),
    xdMomentum: options.xdMomentum ?? XD_DEFAULTS.momentum,
  };
}

/** The layers that a file has room for. Without a budget, none may be left out. */
function storable(chosen: OpNode[], graph: Network, hasBudget: boolean): OpNode[] {
  const shapeOf = inferShapes(graph);
  const layers = graph.nodes
    .filter((node) => node.op === 'XD')
    .map((node) => ({ node, ...xdCosts(xdPlan(node.inputs.map(shapeOf), node.attributes)) }));
  let room = MOST_STORED_VALUES;
  const fitting = chosen.filter((_, index) => {
    if (layers[index].values > room) return false;
    room -= layers[index].values;
    return true;
  });
  if (fitting.length >= (hasBudget ? 1 : chosen.length)) return fitting;
  layers.sort((a, b) => b.values - a.values);
  const total = sum(layers.map(({ values }) => values));
  const megabytes = (values: number): string => `${Math.ceil(values / 2 ** 18).toLocaleString('en')} MB`;
  const sizes = layers.map(({ node, values }) => `${layerName(node)}: ${megabytes(values)}`);
  throw new InputError(
    `As XD-operations, these layers would take ${megabytes(total)} in the exported model, where ${megabytes(MOST_STORED_VALUES)} ` +
      `is the most:\n${listSome(sizes)}\nChoose fewer with --xd-layers, or use smaller inputs.`,
  );
}

async function learnOperations(
  context: RunContext & { settings: Settings },
  { graph, masks }: Architecture,
  start: Checkpoint,
): Promise<Checkpoint> {
  const { data, settings, onProgress } = context;
  const operations = {
    names: new Set(graph.nodes.flatMap(operationWeights)),
    settings: { optimizer: settings.xdOptimizer, momentum: settings.xdMomentum, weightDecay: 0 },
  };
  const schedule = { phase: 'search', images: data.train, settings, epochs: settings.searchEpochs } as const;
  const warmSteps = Math.floor(
    settings.warmup * schedule.epochs * stepsPerEpoch(data.train, settings.batchSize),
  );
  return withTrainer(context, { graph, masks, groups: { operations } }, start, async (trainer, save) => {
    function step({ batch, rate, index }: Step): { loss: number; detail?: string } {
      if (index < warmSteps) return { loss: trainer.step(batch, rate), detail: 'warming up' };
      const groupRates = { operations: (rate * settings.xdLearningRate) / settings.learningRate };
      return { loss: trainer.differentiate(batch, { assignment: {} }, { rate, groupRates }).loss };
    }
    let { state } = start;
    for (let epoch = epochsDone(state, 'search'); epoch < schedule.epochs; epoch++) {
      const result = await runEpoch(schedule, epoch, step, onProgress, {
        ...pausingAt(context, state),
        save: (position) => save({ ...state, position }),
      });
      save(
        (state = {
          ...state,
          position: undefined,
          history: [...state.history, { phase: 'search', ...result }],
        }),
      );
    }
    return {
      state: { ...state, assignment: {} },
      learned: { weights: trainer.save().weights, optimizer: new Map() },
    };
  }).catch((error: unknown) => {
    if (!(error instanceof DivergenceError)) throw error;
    throw new DivergenceError(
      `${error.message} --xd-learning-rate, which is ${settings.xdLearningRate}, may be too high as well.`,
    );
  });
}

function findingsOf(backbone: Network, graph: Network, weights: Weights, left: string[]): XdFindings {
  const [shapeOf, distances] = [inferShapes(graph), [...distancesMoved(graph, weights)]];
  return {
    backbone: { name: backbone.name, params: countParameters(backbone), macs: countMacs(backbone) },
    depth: distances[0][0].attributes.depth,
    layers: distances.map(([node, moved]) => ({
      name: layerName(node),
      size: xdPlan(node.inputs.map(shapeOf), node.attributes).M.map(({ size }) => size),
      moved: roundTo(moved, 4),
    })),
    left,
  };
}

export async function xdSearch(request: SearchRequest): Promise<RunResult> {
  const { run, given, onProgress } = request;
  const options = settingsOf(request);
  const kept = run.checkpoint && readArchitecture(run.file('architecture'));
  const {
    architecture: backbone,
    weights: trained,
    data,
    task,
    rateFactor,
  } = await backboneFor(request, kept);
  const chosen = chosenLayers(backbone.graph, options.xdLayers);
  const build = (layers: OpNode[]): Network => withXd(backbone.graph, layers, parseDepth(options.xdDepth));
  const candidates = storable(chosen, build(chosen), options.budget !== undefined);

  const subject = { graph: backbone.graph, flags: '--model MODEL' };
  const wanted = wishesOf(run, subject, options, given, true);
  const goals = await goalsFor(subject, { ...wanted, verify: options.verify }, onProgress);
  const taken = kept ? [] : await layersWithin(goals, candidates, build, onProgress);
  const architecture = kept ?? { ...backbone, graph: build(taken) };
  const { graph, masks = new Map<string, Uint8Array>(), constants = [] } = architecture;
  await measureKernels(goals, graph, onProgress);
  const { left } = run.checkpoint
    ? stateSchema.parse(run.checkpoint.state.search!.strategy)
    : { left: chosen.filter((layer) => !taken.includes(layer)).map(layerName) };
  if (left.length > 0)
    onProgress({ type: 'note', message: `The budget leaves these as convolutions:\n${listSome(left)}` });

  const context = await prepareTraining({ run, data, graph, task, rateFactor }, options, onProgress);
  run.begin(context.settings);
  saveTables(run, goals.targets);
  const start = run.checkpoint ?? {
    state: { ...initialState(context), search: { strategy: { left }, controller: INITIAL_CONTROLLER } },
    learned: {
      weights: applyWeightMasks(
        new Map([...initialWeights(graph, options.seed), ...constants, ...(trained ?? [])]),
        masks,
      ),
      optimizer: new Map(),
    },
  };
  // A resumed run takes its layers from this file.
  if (!kept)
    writeArchitecture(run.file('architecture'), {
      ...architecture,
      constants: constantsOf(graph, start.learned.weights),
    });
  const learned = start.state.assignment ? start : await learnOperations(context, architecture, start);
  return deliver(context, architecture, learned, goals, {
    xd: findingsOf(backbone.graph, graph, learned.learned.weights, left),
  });
}
