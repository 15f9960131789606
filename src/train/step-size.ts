/** Finds how large a step a trained model can bear, which the sizes of its weights do not tell. */
import * as tf from '@tensorflow/tfjs';
import type { Batch } from '../data/batches.js';
import { paddingOf } from '../data/padding.js';
import type { Model, Weights } from '../graph/ir.js';
import { hasTrait } from '../graph/ops.js';
import { isTrainable, weightRoles } from '../graph/weights.js';
import { median, product, roundTo } from '../support/numbers.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { distilledError } from './distillation.js';
import { forward } from './forward.js';
import { toTrainingLayout } from './layout.js';
import { comparedGraph } from './refit/divergence.js';
import { inputsOf, type Task } from './task.js';
import { computed, Teacher, tensorOf } from './teacher.js';

/** The loss of distillation from one step in a random direction: the most that is borne, and what a lower rate aims at. */
const HARM = { most: 0.002, aim: 0.0004 };
/** Harm grows as the square of a small step, and more slowly once the outputs are lost. */
const ROUNDS = 3;
const LEAST_SHARE = 0.01;

export interface Rates {
  rate: number;
  factors: Record<string, number>;
}

/** Adam moves every weight by about its rate, whatever the gradient's size. */
function shaken({ graph, weights }: Model, { rate, factors }: Rates): Model {
  const [moved, random]: [Weights, Random] = [new Map(weights), new Random('shaken')];
  for (const [name, role] of weightRoles(graph)) {
    if (!isTrainable(role)) continue;
    const step = rate * (Object.hasOwn(factors, name) ? factors[name] : 1);
    moved.set(
      name,
      weights.get(name)!.map((value) => value + (random.uniform() < 0.5 ? -step : step)),
    );
  }
  return { graph, weights: moved };
}

/**
 * A step moves a layer's result in proportion to what the layer reads. So one whose input is large beside its result,
 * such as the first on pixels of 0 to 255, takes smaller steps than the usual layer.
 */
function factorsOf({ graph, weights }: Model, inputs: StoredTensor[]): Rates['factors'] {
  const layers = graph.nodes.filter((node) => hasTrait(node, 'layer') && weights.has(node.inputs[1]));
  const ends = layers.map((node) => [node.inputs[0], node.outputs[0]]);
  const outputs = [...new Set(ends.flat())];
  const squares = computed(() => {
    const values = new Map(
      [...weights].map(([name, own]) => [name, tensorOf(toTrainingLayout(graph.weights[name], own))]),
    );
    const results = forward({ ...graph, outputs }, values, inputs.map(tensorOf), { statistics: 'stored' });
    return results.map((each) => tf.mean(tf.mul(each, each)));
  });
  const sizes = layers.flatMap(({ inputs: [, weight] }, at) => {
    const [read, given] = ends[at].map((name) => squares[outputs.indexOf(name)].values[0]);
    const size = Math.sqrt(given / (read * product(graph.weights[weight].slice(1))));
    return size > 0 && size < Infinity ? { weight, size } : [];
  });
  const usual = sizes.length > 0 ? median(sizes.map(({ size }) => size)) : 0;
  return Object.fromEntries(
    sizes.flatMap(({ weight, size }) => (size < usual ? [[weight, roundTo(size / usual, 3)]] : [])),
  );
}

/** Lower rates for Adam than the `usual` one. Undefined where the model bears that. */
export function bearableRates(model: Model, task: Task, batch: Batch, usual: number): Rates | undefined {
  const [graph, inputs] = [comparedGraph(model.graph, task), inputsOf(model.graph, task, batch)];
  function outputsOf(each: Model): ReturnType<typeof computed> {
    const teacher = new Teacher(each);
    try {
      return computed(() =>
        teacher.targets(inputs.map(tensorOf), { ...task, labels: 'none', teacher: model }),
      );
    } finally {
      teacher.dispose();
    }
  }
  const wanted = outputsOf(model);
  function harmOf(rates: Rates): number {
    const found = outputsOf(shaken(model, rates));
    return tf.tidy(
      () => distilledError(found.map(tensorOf), wanted.map(tensorOf), graph, paddingOf(batch)).dataSync()[0],
    );
  }
  if (harmOf({ rate: usual, factors: {} }) <= HARM.most) return undefined;
  const factors = factorsOf(model, inputs);
  let rate = usual;
  for (let round = 0; round < ROUNDS; round++) {
    const share = Math.sqrt(HARM.aim / harmOf({ rate, factors })) || 0;
    rate = Math.max(LEAST_SHARE * usual, Math.min(usual, share * rate));
  }
  return { rate: roundTo(rate, 2), factors };
}
