import { proxyless } from './proxyless.js';
import type { Strategy } from './strategy.js';

export const STRATEGIES = { proxyless } satisfies Record<string, Strategy>;

export type StrategyName = keyof typeof STRATEGIES;
