import { magnitude, random, uniform } from './baselines.js';
import { drawnGates, figs, scoredGates, twoTemperature } from './gate-rules.js';
import { arm, gst, gumbel, gumbelStraightThrough, rebar } from './joint.js';
import { pdas } from './pdas.js';
import { proxyless, proxylessReinforce } from './proxyless.js';
import { binaryChoices, refuseConnections } from './skips.js';
import { sparseMixer } from './sparse-mixer.js';
import type { Decisions, StrategyEntry } from './strategy.js';

const ANY: Decisions[] = ['choices', 'channels', 'both'];
const ANNEALED: StrategyEntry['reads'] = ['temperature', 'finalTemperature'];

const ALL = {
  proxyless: { rule: proxyless, decides: ['choices'], reads: ['paths', 'archEvery'] },
  figs: { gates: figs, decides: ['channels'], reads: ['temperature'] },
  'two-temperature': { gates: twoTemperature, decides: ['channels'], reads: ['temperature'] },
  'proxyless+figs': {
    rule: proxyless,
    gates: figs,
    decides: ['both'],
    reads: ['paths', 'archEvery', 'temperature'],
  },
  'proxyless+two-temperature': {
    rule: proxyless,
    gates: twoTemperature,
    decides: ['both'],
    reads: ['paths', 'archEvery', 'temperature'],
  },
  'proxyless-reinforce': {
    rule: proxylessReinforce,
    gates: scoredGates,
    decides: ANY,
    reads: ['samples', 'archEvery'],
    needsLabels: true,
  },
  pdas: { rule: pdas, gates: scoredGates, decides: ANY, reads: ['samples', 'archEvery'], leastSamples: 2 },
  gumbel: { rule: gumbel, gates: drawnGates, decides: ANY, reads: ANNEALED },
  'gumbel-st': { rule: gumbelStraightThrough, gates: drawnGates, decides: ANY, reads: ANNEALED },
  gst: { rule: gst, gates: drawnGates, decides: ANY, reads: [...ANNEALED, 'gap', 'soft'] },
  rebar: { rule: rebar, gates: drawnGates, decides: ANY, reads: ['temperature'] },
  arm: { rule: arm, gates: scoredGates, decides: ['both', 'channels', 'choices'], narrowed: binaryChoices },
  sparsemixer: {
    rule: sparseMixer,
    gates: drawnGates,
    decides: ANY,
    reads: ['mixerRule', 'jitter'],
    narrowed(space) {
      refuseConnections(space, 'sparsemixer folds the odds of each candidate into its weights');
      return space;
    },
  },
  uniform: { ranking: uniform, decides: ['channels'] },
  magnitude: { ranking: magnitude, decides: ['channels'] },
  random: { ranking: random, decides: ['choices', 'channels'] },
} satisfies Record<string, StrategyEntry>;

export type StrategyName = keyof typeof ALL;

export const STRATEGIES: Record<StrategyName, StrategyEntry> = ALL;
export const STRATEGY_NAMES = Object.keys(ALL) as StrategyName[];
export const CHANNEL_STRATEGIES = STRATEGY_NAMES.filter((name) =>
  STRATEGIES[name].decides.includes('channels'),
);
