/** What training can be told. This file does not load tfjs. */
import type { Augmentation } from '../data/batches.js';

export const OPTIMIZERS = ['sgd', 'adam', 'muon'] as const;
export type OptimizerName = (typeof OPTIMIZERS)[number];

export interface OptimizerSettings {
  optimizer: OptimizerName;
  momentum: number;
  weightDecay: number;
  /** Spatial gradient scaling, its k, and the steps of a filter between two measurements of its input. */
  sgs?: boolean;
  sgsK?: number;
  sgsEvery?: number;
  /** All channels share one histogram. Only a stored run that began that way asks for it. */
  isSgsPooled?: boolean;
}

/** What a task can ask of the training of weights that were trained before. */
export interface FineTuning {
  /** The share of a label's probability that is spread evenly over all classes. */
  labelSmoothing?: number;
  /** These weights never change. A batch norm whose scale is among them keeps its stored statistics. */
  frozen?: ReadonlySet<string>;
  /** By weight, a factor of the learning rate. */
  rateFactors?: ReadonlyMap<string, number>;
}

/** The defaults of transfer learning. A small set gets at most `mostEpochs`, after which it is known by heart. */
export const TRANSFER = { steps: 300, mostEpochs: 25, batchSize: 16, labelSmoothing: 0.1 };

export const SGS_DEFAULTS = { k: 5, every: 50 };

export interface TrainingSettings extends OptimizerSettings {
  /** The peak of the schedule. */
  learningRate: number;
  batchSize: number;
  augment: Augmentation;
  seed: number;
}

/** The decay of Adam and Muon is decoupled from the gradient, which puts it on another scale than SGD's. */
export const OPTIMIZER_DEFAULTS = {
  sgd: { learningRate: 0.1, weightDecay: 5e-4 },
  adam: { learningRate: 0.004, weightDecay: 0.05 },
  muon: { learningRate: 0.1, weightDecay: 0.05 },
} satisfies Record<OptimizerName, object>;

const RAMP_SHARE = 0.03;

function rampAt(step: number, total: number): number {
  return Math.min(1, (step + 1) / Math.ceil(RAMP_SHARE * total));
}

/** The share of the peak learning rate at `step` of `total`: a short linear ramp, times a cosine to 0. */
export function cosineSchedule(step: number, total: number): number {
  return (rampAt(step, total) * (1 + Math.cos((Math.PI * step) / total))) / 2;
}

/** Muon's rate falls in a straight line, and that of the others along the cosine. */
export function rateAt({ optimizer, learningRate }: TrainingSettings, step: number, total: number): number {
  const share = optimizer === 'muon' ? rampAt(step, total) * (1 - step / total) : cosineSchedule(step, total);
  return learningRate * share;
}
