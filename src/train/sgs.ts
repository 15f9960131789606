/** Decides when a filter's spatial scaling is measured anew, in a pass that training makes anyway. */
import type * as tf from '@tensorflow/tfjs';
import type { Graph, OpNode } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import { scalingOf, spatialDependence } from './dependence.js';
import { SGS_DEFAULTS, type OptimizerSettings } from './settings.js';

export class SpatialScalings {
  private readonly fresh = new Map<string, number[]>();

  /** In a supernet a filter trains only now and then, so each goes by the steps that it has had itself. */
  constructor(
    private readonly graph: Graph,
    private readonly settings: Pick<OptimizerSettings, 'sgsK' | 'sgsEvery'>,
    private readonly stepsOf: (filter: string) => number,
  ) {}

  /** The first interval is the warm-up: the maps of an untrained network say little. */
  watch = ({ inputs: [, filter], attributes: { dilations } }: OpNode<'Conv'>, x: tf.Tensor): void => {
    const { sgsK = SGS_DEFAULTS.k, sgsEvery = SGS_DEFAULTS.every } = this.settings;
    const steps = this.stepsOf(filter);
    if (steps === 0 || steps % sgsEvery !== 0) return;
    const taps = this.graph.weights[filter].slice(2);
    if (product(taps) === 1) return;
    const inPlane = (sizes: readonly number[]): [number, number] => [sizes.at(-2) ?? 1, sizes.at(-1)!];
    const shape = [x.shape[0], ...inPlane(x.shape.slice(1, -1)), x.shape.at(-1)!] as const;
    const maps = { values: x.dataSync<'float32'>(), shape };
    this.fresh.set(filter, scalingOf(spatialDependence(maps, inPlane(taps), inPlane(dilations)), sgsK));
  };

  /** What the last pass measured, which is the one that the filter's gradient comes from. */
  take(filter: string): number[] | undefined {
    const taps = this.fresh.get(filter);
    this.fresh.delete(filter);
    return taps;
  }
}
