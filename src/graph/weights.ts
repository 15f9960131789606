import { product, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { allOps, type Graph, type OpNode, type Shape, type Weights } from './ir.js';
import { inputRole, type WeightRole } from './ops.js';
import { inferShapes } from './shapes.js';
import { XD_PARTS, xdPlan, xdSlot, xdStart } from './xd.js';

export function weightRoles(graph: Graph): Map<string, WeightRole> {
  const roles = new Map<string, WeightRole>();
  for (const node of allOps(graph)) {
    node.inputs.forEach((name, slot) => {
      const role = inputRole(node, slot) ?? (Object.hasOwn(graph.weights, name) && 'constant');
      if (role) roles.set(name, role);
    });
  }
  return roles;
}

/** Batch-norm statistics are estimated from data, not learned. Constants never change. */
export function isTrainable(role: WeightRole): boolean {
  return role !== 'mean' && role !== 'variance' && role !== 'constant';
}

/** The weights of an op that training changes. */
export function trainedInputs(node: OpNode): string[] {
  return node.inputs.filter((_, slot) => {
    const role = inputRole(node, slot);
    return role && isTrainable(role);
  });
}

/** A weight that several nodes share counts once. Those of opaque nodes count too, although they are not trained. */
export function countParameters(graph: Graph): number {
  const own = [...weightRoles(graph)].map(([name, role]) =>
    isTrainable(role) ? product(graph.weights[name]) : 0,
  );
  return sum(own) + sum(allOps(graph).map((node) => (node.op === 'Opaque' && node.attributes.params) || 0));
}

function initialValues(role: WeightRole, shape: Shape, random: Random, count = product(shape)): Float32Array {
  if (role === 'table') return random.floats(count, -1, 1);
  if (role !== 'filter' && role !== 'matrix') {
    return new Float32Array(count).fill(
      role === 'scale' || role === 'variance' || role === 'constant' ? 1 : 0,
    );
  }
  // Variance 1 / fan-in keeps activations near 1 at any depth, even before batch norm has statistics:
  // untrained networks are timed too, and overflowing or denormal values would distort that.
  const bound = Math.sqrt(3 / product(shape.slice(1)));
  return random.floats(count, -bound, bound);
}

/** The values at which each XD-operation is its convolution. */
export function xdStarts(graph: Graph): Weights {
  const nodes = allOps(graph).filter((node) => node.op === 'XD');
  if (nodes.length === 0) return new Map();
  const shapeOf = inferShapes(graph);
  return new Map(
    nodes.flatMap(({ inputs, attributes }) => {
      const start = xdStart(xdPlan(inputs.map(shapeOf), attributes));
      return XD_PARTS.map((part) => [inputs[xdSlot(part)], start[part]] as const);
    }),
  );
}

/** Each weight has its own random stream, so it starts the same in a supernet and in any derived network. */
export function initialWeights(graph: Graph, seed: number): Weights {
  const starts = xdStarts(graph);
  return new Map(
    [...weightRoles(graph)].map(([name, role]) => [
      name,
      starts.get(name) ?? initialValues(role, graph.weights[name], new Random(seed, 'weight', name)),
    ]),
  );
}

/** Undefined where the graph has none. */
export function constantsOf(graph: Graph, weights: Weights): Weights | undefined {
  const names = [...weightRoles(graph)].flatMap(([name, role]) => (role === 'constant' ? name : []));
  return names.length > 0 ? new Map(names.map((name) => [name, weights.get(name)!])) : undefined;
}

/** A prime, so that no two rows of a matrix are alike. */
const FILLER_PERIOD = 4099;

/** Like initial weights, but quick to make: each repeats a short run of random numbers. */
export function fillerWeights(graph: Graph): Weights {
  const starts = xdStarts(graph);
  return new Map(
    [...weightRoles(graph)].map(([name, role]) => {
      if (starts.has(name)) return [name, starts.get(name)!];
      const values = new Float32Array(product(graph.weights[name]));
      const period = Math.min(values.length, FILLER_PERIOD);
      values.set(initialValues(role, graph.weights[name], new Random('filler', name), period));
      for (let filled = period; filled < values.length; filled *= 2) values.copyWithin(filled, 0, filled);
      return [name, values];
    }),
  );
}

/** Drops the weights that no node of `graph` reads. */
export function withUsedWeights<G extends Graph>(graph: G): G {
  const used = [...weightRoles(graph).keys()];
  return { ...graph, weights: Object.fromEntries(used.map((name) => [name, graph.weights[name]])) };
}

/** The part of `weights` that belongs to `graph`. */
export function weightsFor(graph: Graph, weights: Weights): Weights {
  return new Map(
    Object.entries(graph.weights).map(([name, shape]) => {
      const values = weights.get(name);
      if (values?.length === product(shape)) return [name, values];
      throw new Error(
        `Weight "${name}" needs ${product(shape)} values, but has ${values?.length ?? 'none'}.`,
      );
    }),
  );
}
