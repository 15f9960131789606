import * as tf from '@tensorflow/tfjs';
import { adamUpdate, sgdUpdate } from '../backend/ops.js';
import type { Model } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { toOnnxLayout, toTrainingLayout } from './layout.js';
import { muonUpdate } from './muon.js';
import type { OptimizerName, OptimizerSettings } from './settings.js';

/** What an optimiser remembers of one weight, in the ONNX layout. */
export interface Memory {
  steps: number;
  slots: Float32Array[];
  /** Of a filter under spatial gradient scaling: the factor of each tap, row by row. */
  scaling?: number[];
}

interface State {
  steps: number;
  slots: tf.Variable[];
  scaling?: { taps: number[]; tensor: tf.Variable };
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
  muon: { slots: 1, update: muonUpdate },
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

/** In the layout of training, the values of one tap lie together. */
function rescale(state: State, shape: number[], taps: number[]): void {
  const values = new Float32Array(product(shape));
  const each = values.length / taps.length;
  taps.forEach((factor, tap) => values.fill(factor, tap * each, (tap + 1) * each));
  state.scaling?.tensor.dispose();
  state.scaling = { taps, tensor: variableOf({ shape, values }) };
}

/**
 * Updates only the weights that it is given. In a supernet the others lie on closed paths, where they must
 * neither decay nor coast on momentum; so each weight counts its own steps.
 */
export class Optimizer {
  private readonly states = new Map<string, State>();

  constructor(private readonly settingsOf: (name: string) => OptimizerSettings) {}

  stepsOf(name: string): number {
    return this.states.get(name)?.steps ?? 0;
  }

  /** `taps` is the weight's spatial scaling from this step on. */
  update(name: string, weight: tf.Variable, gradient: tf.Tensor, rate: number, taps?: number[]): void {
    const { optimizer, momentum, weightDecay, sgs } = this.settingsOf(name);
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
    if (taps) rescale(state, weight.shape, taps);
    const step = { rate, momentum, decay, step: ++state.steps };
    const factors = sgs ? state.scaling?.tensor : undefined;
    if (!factors) RULES[optimizer].update(weight, gradient, state.slots, step);
    else if (optimizer === 'sgd') sgdUpdate(weight, tf.mul(gradient, factors), state.slots, step);
    else {
      // Adam and Muon divide a factor of the gradient out again. Parallel branches would multiply their step.
      const move = variableOf({ shape: weight.shape, values: new Float32Array(weight.size) });
      RULES[optimizer].update(move, gradient, state.slots, step);
      weight.assign(tf.add(tf.mul(weight, 1 - rate * decay), tf.mul(move, factors)));
      move.dispose();
    }
  }

  save(): Map<string, Memory> {
    return new Map(
      [...this.states].map(([name, { steps, slots, scaling }]) => [
        name,
        {
          steps,
          slots: slots.map((slot) => toOnnxLayout(slot.shape, slot.dataSync<'float32'>())),
          ...(scaling && { scaling: scaling.taps }),
        },
      ]),
    );
  }

  restore(name: string, shape: readonly number[], { steps, slots, scaling }: Memory): void {
    const state = { steps, slots: slots.map((values) => variableOf(toTrainingLayout(shape, values))) };
    if (scaling) rescale(state, state.slots[0].shape, scaling);
    this.states.set(name, state);
  }

  dispose(): void {
    for (const { slots, scaling } of this.states.values()) tf.dispose([slots, scaling?.tensor]);
  }
}
