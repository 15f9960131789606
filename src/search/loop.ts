import { z } from 'zod';
import { shuffledBatches, stepsPerEpoch } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import type { Values } from '../estimators/objective.js';
import type { Relaxed } from '../estimators/relaxed-gates.js';
import type { Graph } from '../graph/ir.js';
import { clamp, range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { Epoch, Position, Step, StepResult, Steps } from '../train/epochs.js';
import type { TrainingSettings } from '../train/settings.js';
import type { Trainer } from '../train/trainer.js';
import { noPaths } from './baselines.js';
import {
  concernsOf,
  entropyOf,
  formatEntropy,
  namedProbabilities,
  openShares,
  type Beliefs,
} from './beliefs.js';
import { controllerSchema, hasArrived, INITIAL_CONTROLLER, steer } from './controller.js';
import { expectedCost } from './expected.js';
import { gated, initialGates } from './gates.js';
import type { GateState, Gating } from './gating.js';
import { withPriors } from './logits.js';
import { budgetPrior, type Pricing, type Quote } from './pricing.js';
import { placesByWorth, sensitivities } from './sensitivity.js';
import type { Learning, StepContext, Strategy, Supernet, Tuning } from './strategy.js';

export interface Search {
  strategy: Strategy;
  data: Pick<Dataset, 'train' | 'validation'>;
  /** The images that a step takes from other data, where the rule has some. */
  imagesBeside?(isJudging: boolean): number;
  pricing: Pricing;
  /** What the strategy's gates mask, if it has any. */
  gating?: Gating;
  /** The weights are trained, and the gates on channels. */
  cutsTrained?: boolean;
  settings: TrainingSettings &
    Tuning & {
      searchEpochs: number;
      /** The share of the steps in which only the weights learn. */
      warmup: number;
      /** For a graph with choices. */
      archLearningRate?: number;
      gateLearningRate?: number;
      /** Replaces the controller. */
      lambda?: number;
    };
}

export const searchStateSchema = z.strictObject({ strategy: z.unknown(), controller: controllerSchema });
export type SearchState = z.infer<typeof searchStateSchema> & { gates?: GateState };

/** How far a gate's logit can travel in a search of any length, and the bounds of the rate that gives it. */
const GATE_TRAVEL = 40;
const GATE_RATES = [0.005, 0.5] as const;
const LEAST_FROZEN_LOAD = 0.9;
/** Gates that start in the order of their worth have less far to go. That worth is found on this many batches. */
const ORDERED_TRAVEL = 12;
const PROBED_BATCHES = 24;
/** A search that ends above this multiple of the cost it aimed at has left most of the cut undone. */
const HEAVY_LOAD = 1.25;

export function initialSearchState(
  { strategy, gating, pricing, settings }: Search,
  graph: Graph,
): SearchState {
  // Gates make a part of the cut themselves, and a fixed λ has no budget to start at.
  const affordable =
    strategy.gates || settings.lambda !== undefined ? undefined : budgetPrior(graph, pricing);
  const prior = affordable ?? withPriors(graph);
  return {
    strategy: (strategy.rule ?? noPaths).init(graph, settings, prior),
    controller: INITIAL_CONTROLLER,
    gates: strategy.gates && initialGates(strategy.gates, gating!.count, new Random(settings.seed, 'gates')),
  };
}

export function beliefsOf({ rule = noPaths }: Strategy, { strategy, gates }: SearchState): Beliefs {
  return { choices: rule.logits(rule.schema.parse(strategy)), gates: gates?.logits };
}

/** The gates, where they have no rule of their own and the step rule draws them. */
function drawnGatesOf({ strategy, gating }: Search, { gates }: SearchState): StepContext['gates'] {
  return gates && !strategy.gates!.sample ? { gating: gating!, state: gates } : undefined;
}

/** How far each gate is expected to be open. */
export function openGates({ strategy, settings }: Search, { gates }: SearchState): Relaxed | undefined {
  return gates && strategy.gates!.expected(gates.logits, settings.temperature ?? strategy.gates!.temperature);
}

/** What the history keeps of the decisions. */
function recordOf(search: Search, graph: Graph, state: SearchState): Partial<Epoch> {
  const [beliefs, open] = [beliefsOf(search.strategy, state), openGates(search, state)];
  const hasChoices = beliefs.choices.length > 0;
  return {
    lambda: state.controller.lambda,
    ...(hasChoices && { probabilities: namedProbabilities(graph, beliefs.choices) }),
    ...(open && { openShares: openShares(search.gating!, open.values) }),
    ...((hasChoices || open) && { entropy: entropyOf(beliefs) }),
  };
}

/** One epoch of any strategy: the warm-up, the two streams of batches, and the steering of λ. It advances `state`. */
export function searchSteps(
  search: Search,
  supernet: Supernet & Pick<Trainer, 'probe'>,
  state: SearchState,
  epoch: number,
  from?: Position,
): Steps {
  const { strategy, data, pricing, gating, settings } = search;
  const { searchEpochs: epochs, batchSize, seed } = settings;
  const rule = strategy.rule ?? noPaths;
  const steps = epochs * stepsPerEpoch(data.train, batchSize);
  const warmupSteps = strategy.rule || strategy.gates ? Math.floor(settings.warmup * steps) : steps;
  function appraise(state: SearchState): { quote: Quote; open?: Relaxed } {
    const open = openGates(search, state);
    return { quote: pricing(rule.logits(state.strategy), open?.values), open };
  }
  const course = {
    startLoad: appraise(initialSearchState(search, supernet.graph)).quote.load,
    steps: steps - warmupSteps,
  };
  const headStart = search.cutsTrained && strategy.gates?.headStart;
  const gateRate =
    settings.gateLearningRate ??
    clamp(
      (strategy.gates?.travel ?? (headStart ? ORDERED_TRAVEL : GATE_TRAVEL)) / course.steps,
      ...GATE_RATES,
    );
  const first = (epoch * steps) / epochs;
  const taken = from?.steps ?? 0;
  const every = (rule.validates && settings.archEvery) || 1;
  /** How many of the first steps judge architectures on validation images. */
  const judged = (done: number): number =>
    rule.validates ? Math.ceil(Math.max(0, done - warmupSteps) / every) : 0;
  const validation = shuffledBatches(
    data.validation,
    { batchSize, augment: 'none' },
    new Random(seed, 'validation', epoch),
    judged(first + taken) - judged(first),
  );
  let { quote, open } = appraise(state);
  let probedImages = 0;
  if (headStart && epoch === 0 && !from) {
    const random = new Random(seed, 'sensitivity');
    const source = shuffledBatches(data.train, settings, random);
    const batches = range(PROBED_BATCHES).map(() => source.next().value);
    const places = placesByWorth(sensitivities(supernet, gating!, batches, random), quote.byGate({}));
    places.forEach((place, gate) => (state.gates!.logits[gate] += headStart * place));
    state.gates!.starts = state.gates!.logits.slice();
    for (const { labels } of batches) probedImages += labels.length;
    ({ quote, open } = appraise(state));
  }

  /** Gates that close together can fall through the aim, and are then steered back up. */
  const isSettled = (index: number): boolean =>
    settings.lambda !== undefined ||
    (hasArrived(index - warmupSteps, course) && quote.load >= LEAST_FROZEN_LOAD);

  function masked(random: Random, index: number): Supernet {
    const [own, { gates, controller }] = [strategy.gates, state];
    if (!own?.sample || !gates) return supernet;
    const sample = own.sample(gates.logits, settings.temperature ?? own.temperature, random);
    // Beside paths that still move, the cost can rise again, and the gates then take up their work.
    const isFrozen = own.freezes && quote.load <= 1 && isSettled(index);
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

  function costOf({ choices, gates }: Values): number {
    const logits = choices.map((row) => row.map(Math.log));
    return expectedCost(pricing(logits, open && Float32Array.from(gates)).paths, logits).value;
  }

  const learningAt = (index: number): Learning => ({
    batch: rule.validates ? validation.next().value : undefined,
    progress: (index - warmupSteps) / Math.max(1, course.steps - 1),
    rates: { choices: settings.archLearningRate!, gates: gateRate },
    lambda: state.controller.lambda,
    costs: quote.paths,
    costByGate: (assignment) => quote.byGate(assignment).map((price, gate) => price * open!.slopes[gate]),
    costOf,
  });

  function step({ index, ...step }: Step): StepResult {
    const isLearning = index >= warmupSteps;
    if (isLearning) {
      state.controller =
        settings.lambda === undefined
          ? steer(state.controller, quote.load, index - warmupSteps, course)
          : { ...state.controller, lambda: settings.lambda };
    }
    const learning = isLearning && (index - warmupSteps) % every === 0 ? learningAt(index) : undefined;
    const otherImages =
      probedImages +
      (learning?.batch?.labels.length ?? 0) +
      (search.imagesBeside?.(learning !== undefined) ?? 0);
    probedImages = 0;
    const stepped = rule.step(state.strategy, {
      ...step,
      supernet: masked(step.random, index),
      tuning: settings,
      gates: drawnGatesOf(search, state),
      learning,
    });
    state.strategy = stepped.state;
    if (isLearning) ({ quote, open } = appraise(state));
    // Logits that turned NaN are a diverged loss too.
    const loss = Number.isFinite(quote.load) ? stepped.loss : NaN;
    const { expectedMs, paths: costs } = quote;
    const choices = rule.logits(state.strategy);
    const load = expectedCost(costs, choices).value;
    const cost = {
      load: roundTo(load, 4),
      ...(expectedMs !== undefined && { expectedMs: roundTo(expectedMs, 4) }),
    };
    const detail = isLearning
      ? `${quote.text}, entropy ${formatEntropy(entropyOf({ choices, gates: state.gates?.logits }))}`
      : 'warm-up';
    return { loss, detail, otherImages, cost };
  }

  return {
    step,
    // A step that also compares paths takes about twice as long, which the ETA has to know.
    schedule: { images: data.train, settings, work: (done) => done + judged(done) },
    record: () => ({ expectedMs: quote.expectedMs, ...recordOf(search, supernet.graph, state) }),
  };
}

/** Says how sure the search became, and warns if it has learned little of use. */
export function diagnose(search: Search, graph: Graph, state: SearchState, onProgress: OnProgress): void {
  const first = beliefsOf(search.strategy, initialSearchState(search, graph));
  const [start, end] = [
    { ...first, gates: state.gates?.starts ?? first.gates },
    beliefsOf(search.strategy, state),
  ];
  const [before, after] = [start, end].map(entropyOf);
  const kinds = Object.keys(after).join(' and ');
  if (!kinds) return;
  const note = `The entropy of the ${kinds} went from ${formatEntropy(before)} to ${formatEntropy(after)}; 0 is certain, and 1 a guess.`;
  onProgress({ type: 'note', message: note });
  const concerns = concernsOf(graph, start, end);
  const { load } = search.pricing(end.choices, openGates(search, state)?.values);
  if (search.settings.lambda === undefined && load > HEAVY_LOAD)
    concerns.push(
      `The search ended at ${load.toFixed(1)} times the cost that it aimed at, so much of the cut is not learned. Raise --search-epochs, or choose another --strategy.`,
    );
  for (const message of concerns) onProgress({ type: 'warning', message });
}
