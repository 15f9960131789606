import * as tf from '@tensorflow/tfjs';
import { adamUpdate, sgdUpdate } from '../backend/updates.js';
import type { Model } from '../graph/ir.js';
import type { StoredTensor } from '../support/safetensors.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import type { OptimizerName, OptimizerSettings } from './settings.js';

/** What an optimiser remembers of one weight, in the ONNX layout. */
export interface Memory {
  steps: number;
  slots: Float32Array[];
}

interface Rule {
  slots: number;
  update(
    weight: tf.Variable,
    gradient: tf.Tensor,
    slots: tf.Variable[],
    settings: Record<'rate' | 'momentum' | 'decay' | 'step', number>,
  ): void;
}

const RULES: Record<OptimizerName, Rule> = {
  sgd: { slots: 1, update: sgdUpdate },
  adam: { slots: 2, update: adamUpdate },
};

/** The root mean square below which a trained filter is too fine for Adam's usual steps. */
const FINE_WEIGHTS = 0.015;

/**
 * By weight, the share of the learning rate that it can bear. Adam's steps ignore a weight's size, and folding leaves
 * sizes far apart: a filter that reads pixels in 0..255 is as small as one step. Small weights mean large inputs, so
 * the share falls with the square.
 */
export function bearableShares({ graph, weights }: Model): Map<string, number> {
  const layers = [...weights].filter(([name]) => graph.weights[name].length > 1);
  return new Map(
    layers.map(([name, values]) => {
      const meanSquare = values.reduce((total, value) => total + value ** 2, 0) / values.length;
      return [name, Math.min(1, meanSquare / FINE_WEIGHTS ** 2) || 1];
    }),
  );
}

/** A variable with storage of its own, as in-place updates need. */
export function variableOf({ shape, values }: StoredTensor): tf.Variable {
  return tf.tidy(() => tf.variable(tf.tensor(values, [...shape])));
}

/**
 * Updates only the weights that it is given. In a supernet the others lie on closed paths, where they must
 * neither decay nor coast on momentum; so each weight counts its own steps.
 */
export class Optimizer {
  private readonly states = new Map<string, { steps: number; slots: tf.Variable[] }>();

  constructor(private readonly settings: OptimizerSettings) {}

  update(name: string, weight: tf.Variable, gradient: tf.Tensor, rate: number): void {
    const { optimizer, momentum, weightDecay } = this.settings;
    let state = this.states.get(name);
    if (!state) {
      const zeros = (): tf.Variable =>
        variableOf({ shape: weight.shape, values: new Float32Array(weight.size) });
      this.states.set(
        name,
        (state = { steps: 0, slots: Array.from({ length: RULES[optimizer].slots }, zeros) }),
      );
    }
    // Vectors are biases and batch-norm parameters, which do not decay.
    const decay = weight.rank > 1 ? weightDecay : 0;
    RULES[optimizer].update(weight, gradient, state.slots, { rate, momentum, decay, step: ++state.steps });
  }

  save(): Map<string, Memory> {
    return new Map(
      [...this.states].map(([name, { steps, slots }]) => [
        name,
        { steps, slots: slots.map((slot) => toOnnxLayout(slot.shape, slot.dataSync<'float32'>())) },
      ]),
    );
  }

  restore(name: string, shape: readonly number[], { steps, slots }: Memory): void {
    this.states.set(name, {
      steps,
      slots: slots.map((values) => variableOf(toTrainingLayout(shape, values))),
    });
  }

  dispose(): void {
    for (const { slots } of this.states.values()) tf.dispose(slots);
  }
}
