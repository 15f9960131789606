/** What a student imitates of outputs that no label explains: each part at its own scale, and most where objects are. */
import * as tf from '@tensorflow/tfjs';
import { differentiable } from '../backend/differentiable.js';
import { activate, clip, read, reduceMax } from '../backend/ops.js';
import type { Padding } from '../data/padding.js';
import { allOps, type Graph, type OpNode, type Shape } from '../graph/ir.js';
import { hasTrait, operandsOf, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { cached } from '../support/cached.js';
import { product } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import { heldTokenMask } from './layout.js';

/** Keeps an output that hardly varies from ruling the loss. */
const LEAST_VARIANCE = 1e-6;
/** The share of a part's weight that follows the teacher's scores. The rest is even, and holds the background down. */
const FOCUS = 0.5;
/** In a batch whose mean score is below this there is no object, and nothing to focus on. */
const LEAST_SCORE = 1e-5;

/** The values that the outputs are joined from, each taken before a sigmoid or softmax, whose flat ends would hide errors. */
const partsOf = cached((graph: Graph): string[] => {
  const writers = new Map(allOps(graph).map((node) => [node.outputs[0], node]));
  const shapeOf = inferShapes(graph);
  const keepsAll = (node: OpNode): boolean =>
    hasTrait(node, 'rearranges') && product(shapeOf(node.inputs[0])) === product(shapeOf(node.outputs[0]));
  function behind(name: string): string[] | undefined {
    const node = writers.get(name);
    if (!node) return undefined;
    if (hasTrait(node, 'squashes')) return [node.inputs[0]];
    if (keepsAll(node)) return behind(node.inputs[0]);
    if (node.op !== 'Concat') return undefined;
    const computed = operandsOf(node).filter((input) => writers.has(input));
    return computed.length > 0 ? computed.flatMap((input) => behind(input) ?? input) : undefined;
  }
  return graph.outputs.flatMap((name) => behind(name) ?? name);
});

/** The graph with those parts as its outputs. */
export const withParts = cached((graph: Graph): Graph => ({ ...graph, outputs: partsOf(graph) }));

const shapesOfParts = cached((graph: Graph): Shape[] => partsOf(graph).map(inferShapes(graph)));

/** A cut can remove a whole branch, and the join with it. */
export function haveSameParts(student: Graph, teacher: Graph): boolean {
  const [own, wanted] = [student, teacher].map(shapesOfParts);
  return own.length === wanted.length && own.every((shape, at) => sameShape(shape, wanted[at]));
}

/** For each output: whether it holds the logits of scores that each stand alone. */
const scoresIn = cached((graph: Graph): boolean[] => {
  const logits = new Set(allOps(graph).flatMap(({ op, inputs }) => (op === 'Sigmoid' ? inputs[0] : [])));
  return graph.outputs.map((name) => logits.has(name));
});

/** Whether its outputs hold scores for the positions of a map, of which each example has its own few that matter. */
export const scoresPositions = cached((graph: Graph): boolean =>
  graph.outputs.some((name, slot) => scoresIn(graph)[slot] && inferShapes(graph)(name).length > 2),
);

function times(x: tf.Tensor, factor: tf.Tensor | undefined): tf.Tensor {
  return factor ? tf.mul(x, factor) : x;
}

/**
 * How much each value of the outputs matters, or each position; undefined where all do alike. Among thousands of anchors
 * a detector scores a few highly, and an even loss would give those up first. So a score counts by its own size, and any
 * value by the highest scores that other parts have at its position: boxes matter only where an object is.
 */
function fociOf(outputs: tf.Tensor[], graph: Graph): (tf.Tensor | undefined)[] {
  // No gradient may lower a loss by way of its weights.
  const scores = outputs.map((logits, slot) =>
    scoresIn(graph)[slot]
      ? differentiable([], () => ({ value: activate(logits, 'sigmoid'), gradients: () => [] }))
      : undefined,
  );
  const peaks = scores.map((each) => each && reduceMax(each, [each.rank - 1]));
  return outputs.map(({ shape, rank }, slot) => {
    const isBeside = (other: number): boolean =>
      other !== slot && rank > 2 && sameShape(outputs[other].shape.slice(0, -1), shape.slice(0, -1));
    const factors = [scores[slot], ...peaks.filter((_, other) => isBeside(other))].filter(
      (each) => each !== undefined,
    );
    return factors.length > 0 ? factors.reduce(times) : undefined;
  });
}

/**
 * A weight for each value of the teacher's outputs, or for each position. The levels of a pyramid share their focus by
 * the objects that each holds. A student's scores on a map count as the teacher's do, or it would gain by finding too much.
 */
function weightsOf(
  [taught, own]: [taught: tf.Tensor[], own?: tf.Tensor[]],
  graph: Graph,
  tokens: (tf.Tensor | undefined)[],
  variances: tf.Tensor[],
): (tf.Tensor | undefined)[] {
  const [foci, owns] = [fociOf(taught, graph), own && scoresPositions(graph) ? fociOf(own, graph) : []];
  const masses = foci.map(
    (focus, slot) => focus && tf.mul(tf.mean(times(focus, tokens[slot])), taught[slot].size),
  );
  const kinds = taught.map(({ shape, rank }, slot) =>
    rank > 2 && foci[slot] ? [rank, shape.at(-1), scoresIn(graph)[slot]].join() : slot,
  );
  return foci.map((focus, slot) => {
    if (!focus) return undefined;
    const levels = masses.filter((_, other) => kinds[other] === kinds[slot]) as tf.Tensor[];
    const mass = levels.reduce((total, each) => tf.add(total, each));
    const mean = clip(tf.div(mass, levels.length * taught[slot].size), [LEAST_SCORE, Infinity]);
    // A threshold feels a logit's error in its own units, however widely those of the background are spread.
    const unit = scoresIn(graph)[slot] && taught[slot].rank > 2 ? clip(variances[slot], [1, Infinity]) : 1;
    const both = owns[slot] ? tf.mul(tf.add(focus, owns[slot]), 0.5) : focus;
    return tf.add(tf.mul(both, tf.div(tf.mul(unit, FOCUS), mean)), 1 - FOCUS);
  });
}

/** A weight for each element of a value: 0 at padding, and a mean of 1. Undefined where it has no positions. */
export function tokenWeights(
  x: tf.Tensor,
  padding: Padding | undefined,
  name?: string,
): Float32Array | undefined {
  const mask = heldTokenMask(x.shape, padding, name);
  if (!mask) return undefined;
  const weight = mask.length / (mask.reduce((total, each) => total + each, 0) || 1);
  return Float32Array.from(mask, (each) => each * weight);
}

function varianceOf(x: tf.Tensor, weights: tf.Tensor | undefined): tf.Tensor {
  const centred = tf.sub(x, tf.mean(times(x, weights)));
  return clip(tf.mean(tf.mul(times(centred, weights), centred)), [LEAST_VARIANCE, Infinity]);
}

/** For each of the teacher's outputs: the weights of its values, and what their squares are a share of. Padding counts in neither. */
function scalesOf(
  taught: tf.Tensor[],
  graph: Graph | undefined,
  padding: Padding | undefined,
  own?: tf.Tensor[],
): { weights?: tf.Tensor; whole: tf.Tensor }[] {
  const tokens = taught.map((output, slot) => {
    const values = tokenWeights(output, padding, graph?.outputs[slot]);
    return values && tf.tensor(values, output.shape);
  });
  const variances = taught.map((output, slot) => varianceOf(output, tokens[slot]));
  const focus = graph ? weightsOf([taught, own], graph, tokens, variances) : [];
  return taught.map((output, slot) => ({
    weights: tokens[slot] ? times(tokens[slot], focus[slot]) : focus[slot],
    whole: tf.mul(variances[slot], output.size * taught.length),
  }));
}

/**
 * The mean over the outputs of the share of the teacher's variance that is unexplained, so that any scale counts alike.
 * With the `graph` that they are the outputs of, high scores weigh more.
 */
export function distilledError(
  outputs: tf.Tensor[],
  taught: tf.Tensor[],
  graph?: Graph,
  padding?: Padding,
): tf.Scalar {
  const scales = scalesOf(taught, graph, padding, outputs);
  const errors = outputs.map((output, slot): tf.Scalar => {
    const difference = tf.sub(output, taught[slot]);
    const { weights, whole } = scales[slot];
    return tf.div(tf.sum(tf.mul(times(difference, weights), difference)), whole);
  });
  return errors.reduce((total, error) => tf.add(total, error));
}

/** A random direction for each output of `graph`. The mean square of a change along them is `distilledError`. */
export function randomDirections(
  outputs: tf.Tensor[],
  graph: Graph,
  random: Random,
  padding?: Padding,
): Float32Array[] {
  const squares = read(
    scalesOf(outputs, graph, padding).map(({ weights, whole }) => tf.div(weights ?? 1, whole)),
  );
  return outputs.map(({ size }, slot) => {
    const run = size / squares[slot].length;
    return random
      .floats(size)
      .map((draw, at) => (draw < 0.5 ? -1 : 1) * Math.sqrt(squares[slot][Math.floor(at / run)]));
  });
}
