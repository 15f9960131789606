/**
 * Starting weights for a supernet. With independent ones, each path through a choice hands the next layer
 * other features, and the warm-up passes before the paths agree on anything. So the candidates of a choice
 * start as nearly the same function, and residual branches start as skips.
 */
import { allOps, type ChoiceNode, type Graph, type Op, type Shape, type Weights } from '../graph/ir.js';
import { initialWeights } from '../graph/weights.js';
import { product, range, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';

/** Taps outside the central 3x3 start this much smaller, so that a large kernel resembles a small one. */
const OUTER_TAP = 0.2;
/** For a branch that ends in an activation, which would pass no gradient at a scale of 0. */
const QUIET_SCALE = 0.2;

/** The filter of a signal is that of an image with one row. */
function asImageFilter(shape: Shape): Shape {
  return shape.length === 3 ? shape.toSpliced(2, 0, 1) : shape;
}

/** The first channels and the central taps of `whole`, scaled to a variance of 1 / fan-in. */
function cutFilter(whole: StoredTensor, [outputs, inputs, height, width]: Shape): Float32Array {
  const [, wholeInputs, wholeHeight, wholeWidth] = whole.shape;
  const taps = range(height * width).map((tap) => {
    const [y, x] = [Math.floor(tap / width), tap % width];
    const isCentral = Math.abs(y - (height - 1) / 2) <= 1 && Math.abs(x - (width - 1) / 2) <= 1;
    return {
      at: (y + ((wholeHeight - height) >> 1)) * wholeWidth + x + ((wholeWidth - width) >> 1),
      gain: isCentral ? 1 : OUTER_TAP,
    };
  });
  const bound = Math.sqrt(3 / (inputs * sum(taps.map(({ gain }) => gain ** 2))));
  const values = new Float32Array(outputs * inputs * taps.length);
  for (let pair = 0, to = 0; pair < outputs * inputs; pair++) {
    const from = (Math.floor(pair / inputs) * wholeInputs + (pair % inputs)) * wholeHeight * wholeWidth;
    for (const { at, gain } of taps) values[to++] = bound * gain * whole.values[from + at];
  }
  return values;
}

/** Cuts the n-th filter of every candidate from one random filter. */
function alignCandidates(space: Graph, choice: ChoiceNode, weights: Weights, seed: number): void {
  const filters = choice.candidates.map(({ nodes }) =>
    nodes.filter(({ op }) => op === 'Conv').map(({ inputs }) => inputs[1]),
  );
  for (const position of range(Math.max(...filters.map(({ length }) => length)))) {
    const names = filters.flatMap((own) => own[position] ?? []);
    const shapes = names.map((name) => asImageFilter(space.weights[name]));
    const shape = range(4).map((axis) => Math.max(...shapes.map((own) => own[axis])));
    const values = new Random(seed, 'candidates', choice.name, position).floats(product(shape), -1, 1);
    names.forEach((name, index) => weights.set(name, cutFilter({ shape, values }, shapes[index])));
  }
}

export function supernetWeights(space: Graph, seed: number): Weights {
  const weights = initialWeights(space, seed);
  for (const choice of space.nodes.filter((node) => node.op === 'Choice'))
    alignCandidates(space, choice, weights, seed);
  // The sums of a cell have no skip to fall back on.
  if (space.wiring && !space.parts) return weights;
  // A batch norm just before an addition ends a residual branch, which a scale of 0 silences.
  const ops = allOps(space);
  const feeds = (index: number, op: Op): boolean =>
    ops.at(index + 1)?.op === op && ops[index + 1].inputs.includes(ops[index].outputs[0]);
  for (const [index, { op, inputs }] of ops.entries()) {
    if (op !== 'BatchNormalization') continue;
    if (feeds(index, 'Add')) weights.get(inputs[1])!.fill(0);
    else if (feeds(index, 'Clip') && feeds(index + 1, 'Add')) weights.get(inputs[1])!.fill(QUIET_SCALE);
  }
  return weights;
}
