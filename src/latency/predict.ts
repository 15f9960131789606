import type { Graph, Network } from '../graph/ir.js';
import { livenessOf } from '../graph/liveness.js';
import { onnxHas } from '../graph/ops.js';
import { spelled, spellerOf } from '../onnx/spelled.js';
import { isAccelerator } from '../runtime/profile.js';
import { grouped, mean, sum } from '../support/numbers.js';
import { Interpolator } from './interpolate.js';
import { distinct, kernelsFor, listKernels, spaceKernelsOf, type Kernel } from './kernels.js';
import { parseKey, partsOf, withoutSizes, withoutWidths } from './keys.js';
import { fetchTimes } from './memory.js';
import { callMsOf } from './overheads.js';
import { AT_OTHER_SIZES, AT_OTHER_WIDTHS, GENERAL, type Calibration, type Table } from './table.js';

export interface KernelCost {
  key: string;
  /** In a prediction: the layer that it runs. */
  name?: string;
  latencyMs: number;
  source: 'measured' | 'interpolated';
  /** Its ops that the accelerator left to the CPU, if any. */
  cpuFallback?: string[];
}

export interface Prediction {
  /** `overheadMs` plus all kernels; null when any of them is missing, since none is ever taken as free. */
  latencyMs: number | null;
  overheadMs: number;
  /** In execution order. */
  kernels: KernelCost[];
  missing: string[];
  /** The space whose calibration was used, `general`, or null for a plain sum of the kernels. */
  calibration: string | null;
}

/**
 * Latency in a space is a sum: `fixedMs`, and one of `optionMs` for each decision. Where connections are learned it
 * is not, and these are the sum that comes nearest over all architectures.
 */
export interface SpaceCosts {
  fixedMs: number;
  optionMs: number[][];
  calibration: string | null;
}

export interface Tariff {
  overheadMs: number;
  msOf: (key: string) => number | undefined;
  calibration: string | null;
}

type Line = Pick<Calibration, 'scale' | 'overheadMs' | 'perKernelMs' | 'fetchShare'> & {
  name: string | null;
};

/** The share of its kernels that a model must have in common with a space: as they are, or apart from their widths. */
const OWN_SHARE = 0.5;
const KINSHIP = 0.8;
/** The same apart from all their sizes, which says much less. */
const LIKENESS = 0.95;

/** The kernels that were not measured. */
export function missingKeys(table: Table, kernels: Kernel[]): string[] {
  return distinct(kernels).flatMap(({ key }) => (Object.hasOwn(table.kernels, key) ? [] : key));
}

function isView(key: string): boolean {
  return onnxHas(parseKey(key).ops[0], 'view');
}

/** Pruning puts a resize before the first convolution, after which no kernel has the size that was calibrated. */
function shrinksItsImage(kernels: Kernel[]): boolean {
  return (
    kernels.map(({ key }) => parseKey(key).ops[0]).find((op) => op === 'Resize' || op === 'Conv') === 'Resize'
  );
}

/** Some exporters number their nodes, and leave the names of layers only on the weights. */
function layerNamesOf(kernels: Kernel[]): string[] {
  const uses = grouped(
    kernels.flatMap(({ operands }) => operands),
    (name) => name,
  );
  return kernels.map(({ head, operands, parts }) => {
    // Equal weights are stored once, under the name of the first.
    const own = (parts?.[0].operands ?? operands).filter((name) => uses.get(name)?.length === 1);
    const named = own.map((name) => /^(.+)\.(weight|bias)$/.exec(name)?.[1]).find(Boolean);
    return /[./]/.test(head.name) ? head.name : (named ?? head.name);
  });
}

/** The kernels that an accelerator has to be told to start. */
export function countDispatches(kernels: Kernel[]): number {
  return kernels.filter(({ key }) => !isView(key)).length;
}

/** Answers from a table as it is now. Keep one for many models: it fits the interpolation once. */
export class Predictor {
  private fitted?: Interpolator;

  constructor(private readonly table: Table) {}

  get interpolator(): Interpolator {
    return (this.fitted ??= new Interpolator(this.table));
  }

  /** Before calibration. */
  timeOf(key: string): KernelCost | undefined {
    const { table } = this;
    const measured = Object.hasOwn(table.kernels, key) ? table.kernels[key] : undefined;
    const parts = partsOf(key);
    const hasParts = parts.length > 1 && parts.every((part) => Object.hasOwn(table.kernels, part));
    const time = measured ?? (hasParts ? undefined : this.interpolator.at(key));
    if (!time) return parts.length > 1 ? this.inParts(key, parts) : undefined;
    // In a probe, a small kernel can hide behind the dispatch of its neighbours. In a network, all of them cannot.
    const leastMs = isAccelerator(table.profile) && !isView(key) ? table.dispatchMs : 0;
    const cpuFallback = measured?.cpuFallback;
    const source = measured && (measured.taken || !table.transferredFrom) ? 'measured' : 'interpolated';
    return { key, latencyMs: Math.max(leastMs, time.latencyMs), source, ...(cpuFallback && { cpuFallback }) };
  }

  /** For a table that was made before these were cut as one kernel, or that has nothing like it. */
  private inParts(key: string, parts: string[]): KernelCost | undefined {
    const costs = parts.map((part) => this.timeOf(part));
    if (!costs.every((cost) => cost !== undefined)) return undefined;
    const cpuFallback = costs.flatMap((cost) => cost.cpuFallback ?? []);
    return {
      key,
      latencyMs: sum(costs.map(({ latencyMs }) => latencyMs)),
      source: costs.every(({ source }) => source === 'measured') ? 'measured' : 'interpolated',
      ...(cpuFallback.length > 0 && { cpuFallback }),
    };
  }

  /** The table must have a time for each. */
  summedMs(kernels: Kernel[]): number {
    return sum(kernels.map(({ key }) => this.timeOf(key)!.latencyMs));
  }

  /** The calibration of the space that has most of these kernels, or else most of them at other widths. */
  private calibrationFor(kernels: Kernel[]): Calibration | undefined {
    const best = (
      form: (key: string) => string,
      least: number,
      calibrations = this.table.calibrations,
    ): Calibration | undefined => {
      const own = distinct(kernels).map(({ key }) => form(key));
      const shares = calibrations.map(({ keys }) => {
        const known = new Set(keys.map(form));
        return own.filter((key) => known.has(key)).length / own.length;
      });
      return Math.max(...shares) > least ? calibrations[shares.indexOf(Math.max(...shares))] : undefined;
    };
    const own = best((key) => key, OWN_SHARE);
    const { calibrations } = this.table;
    const kin = own ? undefined : best(withoutWidths, KINSHIP);
    const near = own ?? (kin && calibrations.find(({ name }) => name === kin.name + AT_OTHER_WIDTHS)) ?? kin;
    return (
      near ??
      best(
        withoutSizes,
        LIKENESS,
        calibrations.filter(({ name }) => name.endsWith(AT_OTHER_SIZES)),
      ) ??
      (shrinksItsImage(kernels)
        ? best(
            withoutSizes,
            KINSHIP,
            calibrations.filter(({ name }) => name.endsWith(AT_OTHER_WIDTHS)),
          )
        : undefined)
    );
  }

  private lineFor(kernels: Kernel[], network: Network<'Onnx'>): Line {
    const general = this.table.calibrations.find(({ name }) => name === GENERAL) ?? {
      name: null,
      scale: 1,
      perKernelMs: 0,
    };
    return (
      this.calibrationFor(kernels) ?? {
        ...general,
        overheadMs: callMsOf(this.table, network),
      }
    );
  }

  private costOf(
    key: string,
    { scale, perKernelMs, fetchShare = 0 }: Line,
    fetchMs = 0,
  ): KernelCost | undefined {
    const cost = this.timeOf(key);
    const extraMs = (isView(key) ? 0 : perKernelMs) + fetchShare * fetchMs;
    return cost && { ...cost, latencyMs: Math.max(0, scale * cost.latencyMs + extraMs) };
  }

  private costsOf(kernels: Kernel[], line: Line): KernelCost[] {
    const fetchMs = line.fetchShare ? fetchTimes(this.table, kernels) : [];
    const names = layerNamesOf(kernels);
    return kernels.flatMap(({ key }, index) => {
      const cost = this.costOf(key, line, fetchMs[index]);
      return cost ? { name: names[index], ...cost } : [];
    });
  }

  predict(source: Network): Prediction {
    const network = spelled(source, this.table.profile.batch);
    const all = kernelsFor(network, this.table.profile);
    const line = this.lineFor(all, network);
    const kernels = this.costsOf(all, line);
    const missing = distinct(all).flatMap(({ key }) => (this.timeOf(key) ? [] : key));
    const latencyMs =
      missing.length > 0 ? null : line.overheadMs + sum(kernels.map((kernel) => kernel.latencyMs));
    return { latencyMs, overheadMs: line.overheadMs, kernels, missing, calibration: line.name };
  }

  /** The calibrated times of single kernels, in networks that derive from `graph`. */
  tariff(graph: Graph, kernels: Kernel[], isCut: boolean): Tariff {
    const own = this.lineFor(kernels, spellerOf(graph, this.table.profile.batch)([], graph.outputs));
    const cut = isCut && this.table.calibrations.find(({ name }) => name === own.name + AT_OTHER_WIDTHS);
    // The time to fetch weights depends on the whole network, and so is no sum over decisions.
    const line = { ...(cut || own), fetchShare: 0 };
    return {
      overheadMs: line.overheadMs,
      msOf: (key) => this.costOf(key, line)?.latencyMs,
      calibration: line.name === GENERAL ? null : line.name,
    };
  }

  /** The table must have a time for every kernel of the space. */
  spaceCosts(space: Graph): SpaceCosts {
    const all = spaceKernelsOf(space, this.table.profile.batch);
    const { fixed, options, wired } = all;
    const { overheadMs, msOf, calibration } = this.tariff(space, listKernels(all), false);
    if (space.wiring) {
      const amounts = new Map<number, number>();
      for (const { kernel, when } of wired) amounts.set(when, (amounts.get(when) ?? 0) + msOf(kernel.key)!);
      const even = options.map((row) => row.map(() => 1 / row.length));
      const { value, slopes } = livenessOf(space).conditions.expectation(amounts, even);
      return { fixedMs: overheadMs + value - sum(slopes.map(mean)), optionMs: slopes, calibration };
    }
    const totalMs = (kernels: Kernel[]): number => sum(kernels.map(({ key }) => msOf(key)!));
    return {
      fixedMs: overheadMs + totalMs(fixed),
      optionMs: options.map((decision) => decision.map(totalMs)),
      calibration,
    };
  }
}

export function predict(table: Table, network: Network): Prediction {
  return new Predictor(table).predict(network);
}

export function spaceCosts(table: Table, space: Graph): SpaceCosts {
  return new Predictor(table).spaceCosts(space);
}
