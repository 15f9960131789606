import { allOptions } from '../support/options.js';
import { magnitude, random, uniform } from './baselines.js';
import { drawnGates, figs, scoredGates, twoTemperature } from './gate-rules.js';
import { arm, gst, gstOptions, gumbel, gumbelOptions, gumbelStraightThrough, rebar } from './joint.js';
import { pdas } from './pdas.js';
import { proxyless, proxylessOptions, proxylessReinforce } from './proxyless.js';
import { binaryChoices, refuseConnections } from './skips.js';
import { sparseMixer, sparseMixerOptions } from './sparse-mixer.js';
import { sharedOptions, type Decisions, type StrategyEntry } from './strategy.js';

const ANY: Decisions[] = ['choices', 'channels', 'both'];
const { temperature, archEvery, samples } = sharedOptions;

const ALL = {
  proxyless: { rule: proxyless, decides: ['choices'], options: proxylessOptions },
  figs: { gates: figs, decides: ['channels'], options: { temperature } },
  'two-temperature': { gates: twoTemperature, decides: ['channels'], options: { temperature } },
  'proxyless+figs': {
    rule: proxyless,
    gates: figs,
    decides: ['both'],
    options: { ...proxylessOptions, temperature },
  },
  'proxyless+two-temperature': {
    rule: proxyless,
    gates: twoTemperature,
    decides: ['both'],
    options: { ...proxylessOptions, temperature },
  },
  'proxyless-reinforce': {
    rule: proxylessReinforce,
    gates: scoredGates,
    decides: ANY,
    options: { samples, archEvery },
    needsLabels: true,
  },
  pdas: { rule: pdas, gates: scoredGates, decides: ANY, options: { samples, archEvery }, leastSamples: 2 },
  gumbel: { rule: gumbel, gates: drawnGates, decides: ANY, options: gumbelOptions },
  'gumbel-st': { rule: gumbelStraightThrough, gates: drawnGates, decides: ANY, options: gumbelOptions },
  gst: { rule: gst, gates: drawnGates, decides: ANY, options: gstOptions },
  rebar: { rule: rebar, gates: drawnGates, decides: ANY, options: { temperature } },
  arm: { rule: arm, gates: scoredGates, decides: ['both', 'channels', 'choices'], narrowed: binaryChoices },
  sparsemixer: {
    rule: sparseMixer,
    gates: drawnGates,
    decides: ANY,
    options: sparseMixerOptions,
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

type ChannelStrategy = {
  [Name in StrategyName]: 'channels' extends (typeof ALL)[Name]['decides'][number]
    ? (typeof ALL)[Name]
    : never;
}[StrategyName];

export const strategyOptions = allOptions(Object.values(ALL));
export const channelStrategyOptions = allOptions(
  CHANNEL_STRATEGIES.map((name) => ALL[name] as ChannelStrategy),
);
