import { z } from 'zod';
import { shuffledBatches, stepsPerEpoch } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import type { PathMode } from '../estimators/binary-gates.js';
import type { Relaxed } from '../estimators/relaxed-gates.js';
import { softmax } from '../estimators/softmax.js';
import type { Graph } from '../graph/ir.js';
import { clamp, range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { runEpoch, type Curve, type Pausing, type Position } from '../train/epochs.js';
import type { TrainingSettings } from '../train/settings.js';
import type { Trainer } from '../train/trainer.js';
import { controllerSchema, hasArrived, INITIAL_CONTROLLER, steer } from './controller.js';
import { expectedCost } from './expected.js';
import { noPaths } from './fixed-paths.js';
import { gated, initialGates, type GateState } from './gates.js';
import type { Gating } from './gating.js';
import type { Pricing, Quote } from './pricing.js';
import { placesByWorth, sensitivities } from './sensitivity.js';
import type { Strategy, Supernet } from './strategy.js';

export interface Search {
  strategy: Strategy;
  data: Pick<Dataset, 'train' | 'validation'>;
  pricing: Pricing;
  /** What the strategy's gates mask, if it has any. */
  gating?: Gating;
  /** The weights are trained, and the gates on channels. */
  cutsTrained?: boolean;
  settings: TrainingSettings & {
    searchEpochs: number;
    /** The share of the steps in which only the weights learn. */
    warmup: number;
    /** These two are for strategies that learn paths. */
    archLearningRate?: number;
    paths?: PathMode;
    gateLearningRate?: number;
    temperature?: number;
    /** Replaces the controller. */
    lambda?: number;
  };
}

export const searchStateSchema = z.strictObject({ strategy: z.unknown(), controller: controllerSchema });
export type SearchState = z.infer<typeof searchStateSchema> & { gates?: GateState };

export interface SearchEpoch {
  state: SearchState;
  loss: number;
  images: number;
  curve: Curve;
  expectedMs?: number;
}

/** How far a gate's logit can travel in a search of any length, and the bounds of the rate that gives it. */
const GATE_TRAVEL = 40;
const GATE_RATES = [0.005, 0.5] as const;
const LEAST_FROZEN_LOAD = 0.9;
/** Gates that start in the order of their worth have less far to go. That worth is found on this many batches. */
const ORDERED_TRAVEL = 12;
const PROBED_BATCHES = 24;

export function initialSearchState({ strategy, gating, settings }: Search, graph: Graph): SearchState {
  return {
    strategy: (strategy.paths ?? noPaths).init(graph),
    controller: INITIAL_CONTROLLER,
    gates: strategy.gates && initialGates(strategy.gates, gating!.count, new Random(settings.seed, 'gates')),
  };
}

export function logitsOf({ paths = noPaths }: Strategy, state: SearchState): number[][] {
  return paths.logits(paths.schema.parse(state.strategy));
}

/** How far each gate is expected to be open. */
export function openGates({ strategy, settings }: Search, { gates }: SearchState): Relaxed | undefined {
  return gates && strategy.gates!.expected(gates.logits, settings.temperature ?? strategy.gates!.temperature);
}

/** What the search believes, by name: each option's probability, and the share of each group of gates that stays. */
export function beliefsOf(
  search: Search,
  { decisions }: Graph,
  state: SearchState,
): { probabilities?: Record<string, Record<string, number>>; openShares?: Record<string, number> } {
  const logits = logitsOf(search.strategy, state);
  const open = openGates(search, state)?.values;
  const rounded = (share: number): number => Number(share.toFixed(4));
  const probabilities =
    search.strategy.paths &&
    decisions.map(({ name, options }, decision) => {
      const shares = softmax(logits[decision]);
      return [
        name,
        Object.fromEntries(options.map((option, index) => [option, rounded(shares[index])])),
      ] as const;
    });
  const openShares =
    open &&
    search.gating!.spans.map(
      ({ name, offset, size }) =>
        [
          name,
          rounded(open.subarray(offset, offset + size).reduce((total, value) => total + value, 0) / size),
        ] as const,
    );
  return {
    ...(probabilities && { probabilities: Object.fromEntries(probabilities) }),
    ...(openShares && { openShares: Object.fromEntries(openShares) }),
  };
}

/** One epoch of any strategy: the warm-up, the two streams of batches, and the steering of λ. */
export async function searchEpoch(
  search: Search,
  supernet: Supernet & Pick<Trainer, 'probe'>,
  start: SearchState,
  epoch: number,
  onProgress: OnProgress,
  pausing?: Omit<Pausing, 'save'> & { save(position: Position, state: SearchState): void },
): Promise<SearchEpoch> {
  const { strategy, data, pricing, gating, settings } = search;
  const { searchEpochs: epochs, batchSize, seed, paths } = settings;
  const pathRule = strategy.paths ?? noPaths;
  const steps = epochs * stepsPerEpoch(data.train, batchSize);
  const warmupSteps = strategy.paths || strategy.gates ? Math.floor(settings.warmup * steps) : steps;
  function appraise(state: SearchState): { quote: Quote; open?: Relaxed } {
    const open = openGates(search, state);
    return { quote: pricing(pathRule.logits(state.strategy), open?.values), open };
  }
  const course = {
    startLoad: appraise(initialSearchState(search, supernet.graph)).quote.load,
    steps: steps - warmupSteps,
  };
  const headStart = search.cutsTrained && strategy.gates?.headStart;
  const gateRate =
    settings.gateLearningRate ??
    clamp((headStart ? ORDERED_TRAVEL : GATE_TRAVEL) / course.steps, ...GATE_RATES);
  const first = (epoch * steps) / epochs;
  const taken = pausing?.from?.steps ?? 0;
  const validation = shuffledBatches(
    data.validation,
    { batchSize, augment: 'none' },
    new Random(seed, 'validation', epoch),
    strategy.paths ? clamp(first + taken - warmupSteps, 0, taken) : 0,
  );
  const state = structuredClone(start);
  let { quote, open } = appraise(state);
  let probedImages = 0;
  if (headStart && epoch === 0 && !pausing?.from) {
    const random = new Random(seed, 'sensitivity');
    const source = shuffledBatches(data.train, settings, random);
    const batches = range(PROBED_BATCHES).map(() => source.next().value);
    const places = placesByWorth(sensitivities(supernet, gating!, batches, random), quote.byGate({}));
    places.forEach((place, gate) => (state.gates!.logits[gate] += headStart * place));
    for (const { labels } of batches) probedImages += labels.length;
    ({ quote, open } = appraise(state));
  }

  /** Gates that close together can fall through the aim, and are then steered back up. */
  const isSettled = (index: number): boolean =>
    settings.lambda !== undefined ||
    (hasArrived(index - warmupSteps, course) && quote.load >= LEAST_FROZEN_LOAD);

  function masked(random: Random, index: number): ReturnType<typeof gated> {
    const [rule, { gates, controller }] = [strategy.gates, state];
    if (!rule || !gates) return supernet;
    const sample = rule.sample(gates.logits, settings.temperature ?? rule.temperature, random);
    // Beside paths that still move, the cost can rise again, and the gates then take up their work.
    const isFrozen = rule.freezes && quote.load <= 1 && isSettled(index);
    const learning = {
      rate: gateRate,
      slopes: open!.slopes,
      prices: (assignment: Record<string, number>) =>
        quote.byGate(assignment).map((price) => controller.lambda * price),
    };
    return gated(supernet, {
      gating: gating!,
      state: gates,
      sample,
      learning: index >= warmupSteps && !isFrozen ? learning : undefined,
    });
  }

  const result = await runEpoch(
    { phase: 'search', images: data.train, settings, epochs },
    epoch,
    ({ index, ...step }) => {
      const isLearning = index >= warmupSteps;
      if (isLearning) {
        state.controller =
          settings.lambda === undefined
            ? steer(state.controller, quote.load, index - warmupSteps, course)
            : { ...state.controller, lambda: settings.lambda };
      }
      const batch = isLearning && strategy.paths ? validation.next().value : undefined;
      const otherImages = probedImages + (batch?.labels.length ?? 0);
      probedImages = 0;
      const { lambda } = state.controller;
      const stepped = pathRule.step(state.strategy, {
        ...step,
        supernet: masked(step.random, index),
        architecture: batch && {
          batch,
          rate: settings.archLearningRate!,
          costs: quote.paths,
          lambda,
          paths: paths!,
        },
      });
      state.strategy = stepped.state;
      if (isLearning) ({ quote, open } = appraise(state));
      // Logits that turned NaN are a diverged loss too.
      const loss = Number.isFinite(quote.load) ? stepped.loss : NaN;
      const { expectedMs, paths: costs } = quote;
      const load = expectedCost(costs, pathRule.logits(state.strategy)).value;
      const cost = {
        load: roundTo(load, 4),
        ...(expectedMs !== undefined && { expectedMs: roundTo(expectedMs, 4) }),
      };
      return { loss, detail: isLearning ? quote.text : 'warm-up', otherImages, cost };
    },
    // A step that also compares paths takes about twice as long, which the ETA has to know.
    (event) => {
      const work = (done: number): number => done + (strategy.paths ? Math.max(0, done - warmupSteps) : 0);
      onProgress(
        event.type === 'progress' ? { ...event, done: work(event.done), total: work(event.total) } : event,
      );
    },
    pausing && { ...pausing, save: (position) => pausing.save(position, state) },
  );
  return { state, ...result, expectedMs: quote.expectedMs };
}
