/** DNArch's step for the sizes: down the gradient of the task's loss plus λ (cost / target − 1)². */
import { z } from 'zod';
import { adamStep, NO_MOMENTS } from '../../estimators/adam.js';
import { boundsOf, type Extent, type Sizes } from '../../graph/extents.js';
import { clamp } from '../../support/numbers.js';
import { steer, type Controller } from '../../search/controller.js';
import type { SizeCost } from './size-cost.js';

export const sizingSchema = z.strictObject({
  sizes: z.record(z.string(), z.number()),
  moments: z.record(z.string(), z.strictObject({ square: z.number(), steps: z.int() })),
  /** The sizes stand for other counts at another one. */
  widthStep: z.int().optional(),
  /** Where the cost began, as a share of the target. */
  startLoad: z.number().optional(),
  /** Set once the sizes are final: by each budget, what the network cost before its repair. */
  unrepaired: z.array(z.number()).optional(),
  scalings: z.record(z.string(), z.strictObject({ taps: z.string(), factors: z.array(z.number()) })),
});
export type Sizing = z.infer<typeof sizingSchema>;

export interface SizeCourse {
  /** Absent without a budget. */
  cost?: SizeCost;
  extents: Extent[];
  /** The steps in which sizes learn. */
  steps: number;
  /** Replaces the controller. */
  lambda?: number;
  rate?: number;
}

/** How far the logarithm of a size can travel in a search of any length, and the bounds of the rate that gives it. */
const TRAVEL = 8;
const RATES = [0.002, 0.08] as const;
/** Forgets within a few dozen steps, since a mask's slope changes with every unit that comes or goes. */
const BETA = 0.98;
/** From this share of the steps on, the depth is held, and resampling that does not pay is given up. */
const COARSE_SHARE = 0.7;

/** The derivative of the cost term by the load. The controller's is that of a term whose target it shifts. */
function pressure(
  controller: Controller,
  load: number,
  step: number,
  startLoad: number,
  course: SizeCourse,
): Controller {
  if (course.lambda === undefined) return steer(controller, load, step, { startLoad, steps: course.steps });
  return { integral: 0, lambda: 2 * course.lambda * (load - 1) };
}

/** `bySize` is the gradient of the task's loss. `loads` are those of the network that it was taken on. */
export function stepSizes(
  { sizing, controller }: { sizing: Sizing; controller: Controller },
  bySize: Sizes,
  step: number,
  course: SizeCourse,
): { sizing: Sizing; controller: Controller; loads?: number[] } {
  const isFine = step >= COARSE_SHARE * course.steps;
  const open = course.extents.filter(
    ({ name, measures }) => name in bySize && !(isFine && measures === 'depth'),
  );
  const quote = course.cost?.quote(sizing.sizes, open);
  const startLoad = sizing.startLoad ?? quote?.load;
  const steered = quote ? pressure(controller, quote.load, step, startLoad!, course) : controller;
  const peak = course.rate ?? clamp(TRAVEL / course.steps, ...RATES);
  const rate = peak * Math.min(1, (1 - step / course.steps) / (1 - COARSE_SHARE));
  const [sizes, moments] = [{ ...sizing.sizes }, { ...sizing.moments }];
  for (const extent of open) {
    const { name } = extent;
    const gradient = bySize[name] + steered.lambda * (quote?.slopes[name] ?? 0);
    const next = adamStep(moments[name] ?? NO_MOMENTS, sizes[name] * gradient, rate, BETA);
    moments[name] = next.moments;
    sizes[name] = clamp(sizes[name] * Math.exp(-next.fall), ...boundsOf(extent));
  }
  const kept = isFine && course.cost ? course.cost.plainest(sizes) : sizes;
  return { sizing: { ...sizing, sizes: kept, moments, startLoad }, controller: steered, loads: quote?.loads };
}
