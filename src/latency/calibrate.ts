/** Kernels run a little differently inside a network, with colder caches; a line through whole networks absorbs that. */
import { solve } from 'ml-matrix';
import { assign, deriveGraph, randomAssignment } from '../graph/derive.js';
import type { Graph, Network } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { isAccelerator, type Profile } from '../runtime/profile.js';
import { mean, range, roundTo, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { allKernelsOf } from './kernels.js';
import type { SpaceCosts } from './predict.js';
import { fitCosts } from './regression.js';
import { storedMs, type Accuracy, type Calibration, type TimedNetwork } from './table.js';

export const FITTED_NETWORKS = 16;
export const VALIDATION_NETWORKS = 16;
/** At the ends of the range, a decision's fastest option is e⁴ times as likely as its slowest, or the reverse. */
const STEEPEST_TILT = 4;
/** Where dispatch explains everything, a kernel's own time still breaks ties. */
const LEAST_SCALE = 0.01;

export function calibrationName(space: Graph): string {
  const classes = inferShapes(space)(space.outputs[0])[1];
  return `${space.name} (${formatShape(space.inputs[0].shape.slice(1))}, ${classes} classes)`;
}

/**
 * The networks to fit on, then those to validate on. Uniform samples crowd around the middle of a space, while
 * a budget can lie anywhere in it; so those to fit on lean from fast options to slow ones.
 */
export function calibrationNetworks(space: Graph, { optionMs }: SpaceCosts): Network[] {
  const random = new Random('calibration');
  const tilted = range(FITTED_NETWORKS).map((index) => {
    const tilt = STEEPEST_TILT * ((2 * index) / (FITTED_NETWORKS - 1) - 1);
    return assign(space, (decision) => {
      const [low, high] = [Math.min(...optionMs[decision]), Math.max(...optionMs[decision])];
      return random.categorical(
        optionMs[decision].map((ms) => Math.exp((tilt * (ms - low)) / (high - low || 1))),
      );
    });
  });
  const uniform = range(VALIDATION_NETWORKS).map(() => randomAssignment(space, random));
  return [...tilted, ...uniform].map((assignment) => deriveGraph(space, assignment));
}

export interface Line {
  scale: number;
  offset: number;
}

function proportional(xs: number[], ys: number[]): Line {
  return { scale: sum(ys) / sum(xs), offset: 0 };
}

/** The line y = offset + scale·x with the least relative error; through 0 where noise would make it fall. */
export function fitLine(xs: number[], ys: number[]): Line {
  const unit = mean(xs);
  const rows = xs.map((x, index) => [1 / ys[index], x / unit / ys[index]]);
  const [offset, slope] = solve(
    rows,
    rows.map(() => [1]),
    true,
  ).to1DArray();
  return slope > 0 ? { scale: slope / unit, offset } : proportional(xs, ys);
}

export function accuracyOf(predicted: number[], measured: number[]): Accuracy {
  const errors = predicted.map((value, index) => Math.abs(value / measured[index] - 1));
  const within = (limit: number): number => roundTo(mean(errors.map((error) => Number(error <= limit))), 3);
  return {
    meanError: roundTo(mean(errors), 3),
    worstError: roundTo(Math.max(...errors), 3),
    within5: within(0.05),
    within10: within(0.1),
  };
}

type Costs = Pick<Calibration, 'scale' | 'overheadMs' | 'perKernelMs'>;

function fitProcessor(networks: TimedNetwork[]): Costs {
  const [xs, ys] = [networks.map(({ kernelsMs }) => kernelsMs), networks.map(({ measuredMs }) => measuredMs)];
  const fitted = fitLine(xs, ys);
  // A negative overhead could predict a negative time for a small network.
  const { scale, offset } = fitted.offset < 0 ? proportional(xs, ys) : fitted;
  return { scale, overheadMs: offset, perKernelMs: 0 };
}

/** Starting kernels overlaps with running them, so their number counts beside their times. */
function fitAccelerator(networks: TimedNetwork[]): Costs {
  const rows = networks.map(({ kernelsMs, kernels }) => [kernelsMs, 1, kernels!]);
  const [scale, overheadMs, perKernelMs] = fitCosts(
    rows,
    networks.map(({ measuredMs }) => measuredMs),
    1e-6,
  );
  return { scale: Math.max(scale, LEAST_SCALE), overheadMs, perKernelMs };
}

/** `networks` are the measurements of `calibrationNetworks`, in their order. */
export function calibrate(space: Graph, profile: Profile, networks: TimedNetwork[]): Calibration {
  const [fittedOn, validatedOn] = [networks.slice(0, FITTED_NETWORKS), networks.slice(FITTED_NETWORKS)];
  const { scale, overheadMs, perKernelMs } = (isAccelerator(profile) ? fitAccelerator : fitProcessor)(
    fittedOn,
  );
  const line = fitLine(
    fittedOn.map(({ macs }) => macs),
    fittedOn.map(({ measuredMs }) => measuredMs),
  );
  const validate = (predict: (network: TimedNetwork) => number): Accuracy =>
    accuracyOf(
      validatedOn.map(predict),
      validatedOn.map(({ measuredMs }) => measuredMs),
    );
  return {
    name: calibrationName(space),
    scale: roundTo(scale, 5),
    overheadMs: storedMs(overheadMs),
    perKernelMs: storedMs(perKernelMs),
    validation: {
      table: validate(({ kernelsMs, kernels }) => overheadMs + scale * kernelsMs + perKernelMs * kernels!),
      macs: validate(({ macs }) => line.offset + line.scale * macs),
    },
    fittedOn,
    validatedOn,
    keys: allKernelsOf(space, profile.batch).map(({ key }) => key),
  };
}
