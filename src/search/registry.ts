import { magnitude, random, uniform } from './baselines.js';
import { figs } from './figs.js';
import { proxyless } from './proxyless.js';
import type { Strategy } from './strategy.js';
import { twoTemperature } from './two-temperature.js';

const ALL = {
  proxyless: { paths: proxyless },
  figs: { gates: figs },
  'two-temperature': { gates: twoTemperature },
  'proxyless+figs': { paths: proxyless, gates: figs },
  'proxyless+two-temperature': { paths: proxyless, gates: twoTemperature },
  uniform: { ranking: uniform },
  magnitude: { ranking: magnitude },
  random: { ranking: random },
};

export type StrategyName = keyof typeof ALL;

export const STRATEGIES: Record<StrategyName, Strategy> = ALL;
export const STRATEGY_NAMES = Object.keys(ALL) as StrategyName[];
