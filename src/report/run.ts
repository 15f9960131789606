/** What a page needs to know of a finished run. A stored run is one. */
import type { Architecture } from '../graph/architecture.js';
import type { Calibration, Table } from '../latency/table.js';
import type { Unit } from '../search/budget.js';
import type { Scores } from '../train/scores.js';

export interface Target {
  profile: string;
  device?: string;
  budgetMs: number | null;
  predictedMs: number | null;
  measuredMs: number | null;
  originalMs?: number;
  softwareAdapter?: boolean;
  met: boolean;
}

export interface Epoch {
  phase: 'search' | 'train';
  loss: number;
  expectedMs?: number;
  lambda?: number;
  curve?: { loss: number; load?: number; expectedMs?: number }[];
  probabilities?: Record<string, Record<string, number>>;
  openShares?: Record<string, number>;
  entropy?: { choices?: number; gates?: number };
}

/** What quantising did to the model of a run. */
export interface Int8 {
  /** Of `model-float32.onnx`, on the same images as `metrics.testAccuracy`. Null without labels. */
  floatTestAccuracy: number | null;
  /** That less the int8 model's, as a fraction of 1. It can be negative. */
  accuracyLost: number | null;
  /** The root mean square of the change in an output on the test images, as a share of that output's: the largest. */
  outputError: number;
  /** The first target, on which both models were timed in the same rounds. The times are null if they were not. */
  profile: string;
  floatMs: number | null;
  int8Ms: number | null;
  calibrationImages: number;
  /** The number of nodes that run in int8, and the op and name of each that does not. */
  quantised: number;
  leftFloat: string[];
}

export interface NetworkSizes {
  trunk: number;
  blocks: { kernel: number[]; resolution: number[]; widths: number[] }[];
}

export interface Result {
  targets: Target[];
  limits: { unit: 'macs' | 'params'; budget: number; value: number; met: boolean }[];
  metrics: {
    testAccuracy: number | null;
    validationAccuracy: number | null;
    test?: Scores;
    validation?: Scores;
    baseline?: Scores;
    outputErrors?: { output: string; relativeError: number; largestError: number }[];
  };
  params: number;
  macs: number;
  original?: { params: number; macs: number; testAccuracy: number | null; test?: Scores };
  imagesSeen: number;
  seed: number;
  data?: {
    shape: number[];
    classes: number;
    classNames?: string[];
    task?: string;
    mask?: string;
    outputs?: number;
  };
  sparsity?: number;
  int8?: Int8;
  dnarch?: NetworkSizes & {
    base: NetworkSizes;
    costs: {
      unit: Unit;
      profile?: string;
      budget: number;
      base: number;
      unrepaired: number;
      value: number;
    }[];
  };
  xd?: {
    backbone: { name: string; macs: number };
    depth: number[];
    layers: { name: string; size: number[]; moved: number }[];
    left: string[];
  };
  tasks?: (Pick<Result, 'metrics' | 'targets' | 'macs'> & { name: string; met: boolean })[];
  backend: string;
  outputDifference: number;
  history: Epoch[];
}

export interface Run {
  /** That of its folder. */
  name: string;
  result: Result;
  /** Its options, by the names of their flags. */
  options: Record<string, unknown>;
  architecture: Architecture;
  /** One for each target, where it had one. */
  tables: (Table | undefined)[];
  /** Whether a calibration passed its validation. */
  isTrusted: (calibration: Calibration) => boolean;
}

export function epochsOf({ result }: Run, phase: Epoch['phase']): Epoch[] {
  return result.history.filter((epoch) => epoch.phase === phase);
}
