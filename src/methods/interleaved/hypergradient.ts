/**
 * The gradient of a validation loss by the architecture, through a chain of gradient steps on the weights
 * (interleaving multi-task NAS, App. A). It knows nothing of networks, and needs first derivatives only.
 */
import { sum } from '../../support/numbers.js';

export type Vector = Float32Array | Float64Array;
/** Weights by their key. One that is left out has its starting value. */
export type Point = ReadonlyMap<string, Vector>;

/** A weight that the loss does not depend on may be left out. */
export interface Slopes {
  loss: number;
  weights: Map<string, Vector>;
  /** Empty unless it was asked for. */
  architecture: number[];
}

/** A loss of the architecture and of the weights that it `reads`. */
export interface Loss {
  reads: string[];
  slopes(at: Point, by: string[], byArchitecture: boolean): Slopes;
}

/** One gradient step on a loss, by some of the weights that it reads. */
export interface Link extends Loss {
  learns: string[];
}

export interface Descent {
  start(key: string): Vector;
  rate: number;
  /** How far the weights move to each side in a finite difference. */
  reach: number;
}

function moved(values: Vector, direction: Vector, distance: number): Vector {
  const result = values.slice();
  for (let i = 0; i < result.length; i++) result[i] += distance * direction[i];
  return result;
}

function squareOf(values: Vector): number {
  let square = 0;
  for (let i = 0; i < values.length; i++) square += values[i] ** 2;
  return square;
}

export function noSlopes(): Slopes {
  return { loss: 0, weights: new Map(), architecture: [] };
}

/** total += factor × part. */
export function addSlopes(total: Slopes, part: Slopes, factor = 1): Slopes {
  total.loss += factor * part.loss;
  for (const [key, values] of part.weights)
    total.weights.set(key, moved(total.weights.get(key) ?? values.slice().fill(0), values, factor));
  part.architecture.forEach(
    (slope, i) => (total.architecture[i] = (total.architecture[i] ?? 0) + factor * slope),
  );
  return total;
}

export function weightedSum(parts: { loss: Loss; factor: number }[]): Loss {
  return {
    reads: [...new Set(parts.flatMap(({ loss }) => loss.reads))],
    slopes: (...asked) =>
      parts.reduce((total, { loss, factor }) => addSlopes(total, loss.slopes(...asked), factor), noSlopes()),
  };
}

function shifted(at: Point, directions: Point, distance: number, descent: Descent): Point {
  const result = new Map(at);
  for (const [key, direction] of directions)
    result.set(key, moved(at.get(key) ?? descent.start(key), direction, distance));
  return result;
}

/** The weights before each link, and after the last. */
export function unroll(chain: Link[], descent: Descent): Point[] {
  const points: Point[] = [new Map()];
  for (const link of chain) {
    const at = points.at(-1)!;
    points.push(shifted(at, link.slopes(at, link.learns, false).weights, -descent.rate, descent));
  }
  return points;
}

/**
 * Walks the chain backwards. A link sets w′ = w − η ∇w L. With v the validation loss's gradient by w′, whatever x the
 * link read gains −η ∂⟨∇w L, v⟩/∂x, which is the change of ∇x L along v: two more gradients, at w ± εv.
 * With an empty chain, this is the first-order gradient.
 */
export function hypergradient(
  chain: Link[],
  validation: Loss,
  descent: Descent,
): Pick<Slopes, 'loss' | 'architecture'> {
  const points = unroll(chain, descent);
  // Only weights that a link has changed depend on the architecture.
  const changed = ({ reads }: Loss, at: Point): string[] => reads.filter((key) => at.has(key));
  const total = validation.slopes(points.at(-1)!, changed(validation, points.at(-1)!), true);
  const { loss } = total;
  for (const [index, link] of [...chain.entries()].reverse()) {
    const along = new Map([...total.weights].filter(([key]) => link.learns.includes(key)));
    const length = Math.sqrt(sum([...along.values()].map(squareOf)));
    if (length === 0) continue;
    const [at, epsilon] = [points[index], descent.reach / length];
    // The two sides nearly cancel, so they meet before they are scaled up.
    const [ahead, behind] = [epsilon, -epsilon].map((distance) =>
      link.slopes(shifted(at, along, distance, descent), changed(link, at), true),
    );
    addSlopes(total, addSlopes(ahead, behind, -1), -descent.rate / (2 * epsilon));
  }
  return { loss, architecture: total.architecture };
}
