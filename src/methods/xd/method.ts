/** `search --strategy xd`: learns operations in the place of a backbone's convolutions, together with its weights. */
import { z } from 'zod';
import { stepsPerEpoch } from '../../data/batches.js';
import { readArchitecture } from '../../graph/architecture.js';
import type { Network, OpNode, Weights } from '../../graph/ir.js';
import { countMacs, inferShapes } from '../../graph/shapes.js';
import { countParameters } from '../../graph/weights.js';
import { operationWeights, xdCosts, xdPlan } from '../../graph/xd.js';
import { kebabCase } from '../../options/options.js';
import type { XdFindings } from '../../report/result.js';
import type { Method, RunPlan, SearchRequest } from '../../run/method.js';
import { firstWeights, isTrainedModel } from '../../run/starting-point.js';
import { metersOf, profileTargets, targetsOf, withBudgets } from '../../run/targets.js';
import { prepareTraining } from '../../run/training.js';
import { runnableGraph, type Runnable } from '../../runtime/runnable.js';
import { parseBudget } from '../../search/budget.js';
import { INITIAL_CONTROLLER } from '../../search/controller.js';
import { chosenLayers, distancesMoved, layerName, withXd } from './layers.js';
import { InputError, listSome } from '../../support/errors.js';
import { roundTo, sum } from '../../support/numbers.js';
import { backboneFor } from './backbone.js';
import { layersWithin, measureKernels } from './budgets.js';
import { parseDepth, XD_DEFAULTS, xdOptions } from './options.js';

type Options = SearchRequest<typeof xdOptions>['options'];

/** An ONNX file holds 2 GB, and writing one takes a few copies. */
const MOST_STORED_VALUES = 2 ** 27;
/** A trained backbone has more to lose from a change of its operations. */
const TRAINED_RATE_FACTOR = 0.1;
/** These are about choices and gates. */
const REFUSED = ['sparsity', 'decisions', 'lambda'] as const;

const stateSchema = z.strictObject({ left: z.array(z.string()) });

function settingsOf({
  options,
}: SearchRequest<typeof xdOptions>): Options &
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
  const { xdOptimizer = XD_DEFAULTS.optimizer } = options;
  const isTrained = isTrainedModel(options.backbone ?? '');
  const rate = XD_DEFAULTS.rates[xdOptimizer] * (isTrained ? TRAINED_RATE_FACTOR : 1);
  return {
    ...options,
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

async function prepare(request: SearchRequest<typeof xdOptions>): Promise<RunPlan> {
  const { run, onProgress } = request;
  const options = settingsOf(request);
  const kept = run.checkpoint && readArchitecture(run.file('architecture'));
  const { architecture: backbone, weights: trained, ...job } = await backboneFor(request, kept);
  const chosen = chosenLayers(backbone.graph, options.xdLayers);
  const build = (layers: OpNode[]): Network => withXd(backbone.graph, layers, parseDepth(options.xdDepth));
  const candidates = storable(chosen, build(chosen), options.budget !== undefined);

  const original = (batch: number): Runnable => runnableGraph(backbone.graph, batch);
  const subject = { graph: backbone.graph, flags: '--model MODEL', original };
  const targets = await targetsOf(request, options, subject);
  await profileTargets(targets, subject, onProgress);
  const budgeted = withBudgets(targets, options.budget, metersOf(backbone.graph), onProgress);
  const taken = kept ? [] : await layersWithin(budgeted, candidates, build, onProgress);
  const architecture = kept ?? { ...backbone, graph: build(taken) };
  const { graph } = architecture;
  await measureKernels(budgeted, graph, onProgress);
  const { left } = run.checkpoint
    ? stateSchema.parse(run.checkpoint.state.search!.strategy)
    : { left: chosen.filter((layer) => !taken.includes(layer)).map(layerName) };
  if (left.length > 0)
    onProgress({ type: 'note', message: `The budget leaves these as convolutions:\n${listSome(left)}` });

  const context = await prepareTraining({ run, graph, ...job }, options, onProgress);
  const { data, settings } = context;
  const warmSteps = Math.floor(
    settings.warmup * settings.searchEpochs * stepsPerEpoch(data.train, settings.batchSize),
  );
  return {
    context,
    ...budgeted,
    graph,
    architecture,
    init: () => ({
      weights: firstWeights(architecture, settings.seed, trained),
      search: { strategy: { left }, controller: INITIAL_CONTROLLER },
    }),
    groups: {
      operations: {
        names: new Set(graph.nodes.flatMap(operationWeights)),
        settings: { optimizer: settings.xdOptimizer, momentum: settings.xdMomentum, weightDecay: 0 },
      },
    },
    steps: (trainer) => ({
      step({ batch, rate, index }) {
        if (index < warmSteps) return { loss: trainer.step(batch, rate), detail: 'warming up' };
        const groupRates = { operations: (rate * settings.xdLearningRate) / settings.learningRate };
        return { loss: trainer.differentiate(batch, { assignment: {} }, { rate, groupRates }).loss };
      },
    }),
    advice: `--xd-learning-rate, which is ${settings.xdLearningRate}, may be too high as well.`,
    settle: (_, { weights }) => ({ weights }),
    findings: (_, weights) => ({ xd: findingsOf(backbone.graph, graph, weights, left) }),
  };
}

export const xdMethod: Method<typeof xdOptions> = {
  options: xdOptions,
  // The search gives the weights too, so it is the whole run, and the operations learn from its start.
  defaults: { searchEpochs: XD_DEFAULTS.searchEpochs, warmup: 0 },
  prepare,
};
