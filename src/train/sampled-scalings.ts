/** Spatial gradient scaling for generated kernels. It acts on the gradient of the taps, on its way to the generator. */
import * as tf from '@tensorflow/tfjs';
import type { Member } from '../graph/sized.js';
import { product } from '../support/numbers.js';
import type { Pass } from './forward.js';
import { SGS_DEFAULTS, type OptimizerSettings } from './settings.js';
import { SpatialScalings } from './sgs.js';

/** By filter: the shape that it had when it was measured, and the factor of each tap. */
export type Scalings = Record<string, { taps: string; factors: number[] }>;

export class SampledScalings {
  constructor(
    private readonly scalings: Scalings,
    private readonly settings: OptimizerSettings,
    private readonly stepsOf: (filter: string) => number,
  ) {}

  /** A kernel that has changed its size is measured again at once. */
  watcher({ network }: Member): Pass['watch'] {
    const { scalings, settings } = this;
    const tapsOf = (filter: string): string => network.weights[filter].slice(2).join();
    const isStale = (filter: string): boolean =>
      filter in scalings && scalings[filter].taps !== tapsOf(filter);
    const spatial = new SpatialScalings(network, settings, (filter) =>
      isStale(filter) ? (settings.sgsEvery ?? SGS_DEFAULTS.every) : this.stepsOf(filter),
    );
    return (node, x) => {
      const [, filter] = node.inputs;
      spatial.watch(node, x);
      const factors = spatial.take(filter);
      if (factors) scalings[filter] = { taps: tapsOf(filter), factors };
    };
  }

  /** The same values. The backward pass comes after the measurement, and scales by it. */
  scaled = (filter: string, kernel: tf.Tensor): tf.Tensor => {
    const taps = kernel.shape.slice(0, -2);
    const gradFunc = (dy: tf.Tensor): tf.Tensor => {
      const factors = this.scalings[filter]?.factors;
      return factors?.length === product(taps) ? tf.mul(dy, tf.tensor(factors, [...taps, 1, 1])) : dy;
    };
    return tf.customGrad(() => ({ value: tf.clone(kernel), gradFunc }))(kernel);
  };
}
