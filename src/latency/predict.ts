import type { Assignment, Graph, Network } from '../graph/ir.js';
import { sum } from '../support/numbers.js';
import { distinct, kernelsOf, spaceKernelsOf, type Kernel } from './kernels.js';
import type { Table } from './table.js';

export interface Prediction {
  /** `overheadMs` plus all kernels; null when any of them is missing, since none is ever taken as free. */
  latencyMs: number | null;
  overheadMs: number;
  /** In execution order. */
  kernels: { key: string; latencyMs: number; source: 'measured' | 'interpolated' }[];
  missing: string[];
  /** The space whose calibration was used, or null for a plain sum of the kernels. */
  calibration: string | null;
}

/** Latency in a space is a sum: `fixedMs`, and one of `optionMs` for each decision. */
export interface SpaceCosts {
  fixedMs: number;
  optionMs: number[][];
  calibration: string | null;
}

export function missingKeys(table: Table, kernels: Kernel[]): string[] {
  return distinct(kernels).flatMap(({ key }) => (Object.hasOwn(table.kernels, key) ? [] : key));
}

export function summedMs(table: Table, kernels: Kernel[]): number {
  return sum(kernels.map(({ key }) => table.kernels[key].latencyMs));
}

/** The calibration of the space that has the most of these kernels, if it has more than half of them. */
function lineFor(
  table: Table,
  kernels: Kernel[],
): { name: string | null; scale: number; overheadMs: number } {
  const keys = new Set(kernels.map(({ key }) => key));
  const shared = table.calibrations.map(
    (calibration) => calibration.keys.filter((key) => keys.has(key)).length,
  );
  const most = Math.max(...shared);
  return most > keys.size / 2
    ? table.calibrations[shared.indexOf(most)]
    : { name: null, scale: 1, overheadMs: table.callMs };
}

export function predict(table: Table, network: Network): Prediction {
  const all = kernelsOf(network);
  const { name, scale, overheadMs } = lineFor(table, all);
  const missing = missingKeys(table, all);
  const kernels = all
    .filter(({ key }) => !missing.includes(key))
    .map(({ key }) => ({
      key,
      latencyMs: scale * table.kernels[key].latencyMs,
      source: 'measured' as const,
    }));
  const latencyMs = missing.length > 0 ? null : overheadMs + sum(kernels.map((kernel) => kernel.latencyMs));
  return { latencyMs, overheadMs, kernels, missing, calibration: name };
}

/** The table must hold every kernel of the space. */
export function spaceCosts(table: Table, space: Graph): SpaceCosts {
  const { fixed, options } = spaceKernelsOf(space);
  const { name, scale, overheadMs } = lineFor(table, [...fixed, ...options.flat(2)]);
  return {
    fixedMs: overheadMs + scale * summedMs(table, fixed),
    optionMs: options.map((decision) => decision.map((kernels) => scale * summedMs(table, kernels))),
    calibration: name,
  };
}

export function assignmentMs(
  { fixedMs, optionMs }: SpaceCosts,
  space: Graph,
  assignment: Assignment,
): number {
  return fixedMs + sum(space.decisions.map(({ name }, index) => optionMs[index][assignment[name]]));
}

/** The latency of the fastest and of the slowest architecture. */
export function latencyRange({ fixedMs, optionMs }: SpaceCosts): { fastestMs: number; slowestMs: number } {
  const [fastestMs, slowestMs] = [Math.min, Math.max].map(
    (pick) => fixedMs + sum(optionMs.map((ms) => pick(...ms))),
  );
  return { fastestMs, slowestMs };
}
