/** Kernels run a little differently inside a network, with colder caches; a line through whole networks absorbs that. */
import { solve } from 'ml-matrix';
import { assign, deriveGraph, randomAssignment } from '../graph/derive.js';
import type { Graph, Network } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { countMacs, inferShapes } from '../graph/shapes.js';
import { isAccelerator, type Profile } from '../runtime/profile.js';
import { buildArchitecture } from '../spaces/registry.js';
import { YARDSTICK_SIZES, yardsticks } from '../spaces/yardsticks.js';
import { mean, range, roundTo, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { allKernelsOf } from './kernels.js';
import type { SpaceCosts } from './predict.js';
import { fitCosts } from './regression.js';
import {
  AT_OTHER_WIDTHS,
  GENERAL,
  storedMs,
  type Accuracy,
  type Calibration,
  type TimedNetwork,
} from './table.js';

/** To fit on, and as many to validate. Large networks take longer to time, and scatter less. */
const NETWORKS = { small: 16, large: 12, largeMacs: 5e7 };
/** At the ends of the range, a decision's fastest option is e⁴ times as likely as its slowest, or the reverse. */
const STEEPEST_TILT = 4;
/** Where dispatch explains everything, a kernel's own time still breaks ties. */
const LEAST_SCALE = 0.01;
/** Beyond this, the fit is explaining noise. */
const MOST_FETCH_SHARE = 2;
const RIDGE = 1e-6;
/** A slow device is spared the yardsticks that would take it longer than this, by the reference's pace. */
const MOST_YARDSTICK_MS = 1000;

/** What a calibration is for, and the networks that it is made from. */
export interface CalibrationPlan {
  name: string;
  /** The kernels of a space, at its usual widths. */
  keys: string[];
  toFit: Network[];
  toValidate: Network[];
}

function countLike(network: Network): number {
  return countMacs(network) > NETWORKS.largeMacs ? NETWORKS.large : NETWORKS.small;
}

export function calibrationName(space: Graph): string {
  const classes = inferShapes(space)(space.outputs[0])[1];
  return `${space.name} (${formatShape(space.inputs[0].shape.slice(1))}, ${classes} classes)`;
}

/**
 * Uniform samples crowd around the middle of a space, while a budget can lie anywhere in it; so the networks to
 * fit on lean from fast options to slow ones.
 */
export function spacePlan(space: Graph, { optionMs }: SpaceCosts, batch: number): CalibrationPlan {
  const random = new Random('calibration');
  const count = countLike(
    deriveGraph(
      space,
      assign(space, () => 0),
    ),
  );
  const tilted = range(count).map((index) => {
    const tilt = STEEPEST_TILT * ((2 * index) / (count - 1) - 1);
    return assign(space, (decision) => {
      const [low, high] = [Math.min(...optionMs[decision]), Math.max(...optionMs[decision])];
      return random.categorical(
        optionMs[decision].map((ms) => Math.exp((tilt * (ms - low)) / (high - low || 1))),
      );
    });
  });
  const uniform = range(count).map(() => randomAssignment(space, random));
  const [toFit, toValidate] = [tilted, uniform].map((assignments) =>
    assignments.map((assignment) => deriveGraph(space, assignment)),
  );
  return {
    name: calibrationName(space),
    keys: allKernelsOf(space, batch).map(({ key }) => key),
    toFit,
    toValidate,
  };
}

/** Other widths span more sizes than a space does, and their kernels are interpolated: this fits and validates that. */
export function widthsPlan(subject: string, draw: (index: number) => Network): CalibrationPlan {
  const count = countLike(draw(0));
  const networks = range(2 * count).map((index) => draw(index));
  const [toFit, toValidate] = [networks.slice(0, count), networks.slice(count)];
  return { name: subject + AT_OTHER_WIDTHS, keys: [], toFit, toValidate };
}

/** Shallow and deep networks have the same kernels, and differ in what caches can hold of them. */
export function generalPlan(referenceMs: number): CalibrationPlan {
  const msPerMac = referenceMs / countMacs(buildArchitecture('reference-28'));
  const sizes = YARDSTICK_SIZES.filter(
    (size, index) =>
      index === 0 ||
      yardsticks(size, 4).every((network) => msPerMac * countMacs(network) <= MOST_YARDSTICK_MS),
  );
  const ofDepth = (depth: number): Network[] => sizes.flatMap((size) => yardsticks(size, depth));
  return { name: GENERAL, keys: [], toFit: [...ofDepth(1), ...ofDepth(4)], toValidate: ofDepth(2) };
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

/** The share of predictions within 10% below which a table is not to be trusted. */
const TRUSTED_SHARE = 0.9;

/** Among a few networks, one miss says little. */
export function isTrusted({ validation: { table }, validatedOn }: Calibration): boolean {
  return table.within10 >= TRUSTED_SHARE || Math.round((1 - table.within10) * validatedOn.length) === 1;
}

type Costs = Pick<Calibration, 'scale' | 'overheadMs' | 'perKernelMs' | 'fetchShare'>;

/** A network with what a call of it, and fetching its weights, would cost by the table. */
export interface Observed extends TimedNetwork {
  kernels: number;
  callMs: number;
  fetchMs: number;
}

const column = (networks: Observed[], name: Exclude<keyof Observed, 'taken'>): number[] =>
  networks.map((network) => network[name]);

function fitSpace(networks: Observed[], profile: Profile): Costs {
  const [xs, ys] = [column(networks, 'kernelsMs'), column(networks, 'measuredMs')];
  if (isAccelerator(profile)) {
    // Starting kernels overlaps with running them, so their number counts beside their times.
    const [scale, overheadMs, perKernelMs] = fitCosts(
      networks.map(({ kernelsMs, kernels }) => [kernelsMs, 1, kernels]),
      ys,
      RIDGE,
    );
    return { scale, overheadMs, perKernelMs };
  }
  const fitted = fitLine(xs, ys);
  // A negative overhead could predict a negative time for a small network.
  const { scale, offset } = fitted.offset < 0 ? proportional(xs, ys) : fitted;
  return { scale, overheadMs: offset, perKernelMs: 0 };
}

/** The cost of a call is measured for each model's own inputs and outputs, so no overhead is fitted. */
function fitGeneral(networks: Observed[]): Costs {
  const rows = networks.map(({ kernelsMs, kernels, fetchMs }) => [kernelsMs, kernels, fetchMs]);
  const times = networks.map(({ measuredMs, callMs }) => Math.max(measuredMs - callMs, measuredMs / 10));
  const [scale, perKernelMs, fetchShare] = fitCosts(rows, times, RIDGE);
  return {
    scale,
    overheadMs: 0,
    perKernelMs,
    fetchShare: roundTo(Math.min(MOST_FETCH_SHARE, fetchShare), 3),
  };
}

/** Fits a calibration, and validates it on other networks. */
export function calibrate(
  { name, keys }: CalibrationPlan,
  profile: Profile,
  fitted: Observed[],
  heldOut: Observed[],
): Calibration {
  const costs = name === GENERAL ? fitGeneral(fitted) : fitSpace(fitted, profile);
  const { overheadMs, perKernelMs, fetchShare = 0 } = costs;
  const scale = roundTo(Math.max(LEAST_SCALE, costs.scale), 5);
  const line = fitLine(column(fitted, 'macs'), column(fitted, 'measuredMs'));
  const validate = (predict: (network: Observed) => number): Accuracy =>
    accuracyOf(heldOut.map(predict), column(heldOut, 'measuredMs'));
  const stored = ({ macs, kernelsMs, measuredMs, taken }: Observed): TimedNetwork => ({
    macs,
    kernelsMs,
    measuredMs,
    taken,
  });
  return {
    name,
    ...costs,
    scale,
    overheadMs: storedMs(overheadMs),
    perKernelMs: storedMs(perKernelMs),
    validation: {
      table: validate(
        ({ kernelsMs, kernels, callMs, fetchMs }) =>
          (name === GENERAL ? callMs : overheadMs) +
          scale * kernelsMs +
          perKernelMs * kernels +
          fetchShare * fetchMs,
      ),
      macs: validate(({ macs }) => line.offset + line.scale * macs),
    },
    fittedOn: fitted.map(stored),
    validatedOn: heldOut.map(stored),
    keys,
  };
}
