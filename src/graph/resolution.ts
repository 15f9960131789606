/** Carries an input of another size through a network whose nodes and constants spell out the old one. */
import { messageOf } from '../support/errors.js';
import { product, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import {
  MOST_IMAGE_CHANNELS,
  type Model,
  type Network,
  type OpNode,
  type Shape,
  type Weights,
} from './ir.js';
import { formatShape, hasTrait, inputRole, operandsOf, resultsOf, sameShape } from './ops.js';
import { atRank, segmentsOf } from './ops/sizes.js';
import { resizeTaps, type Method, type Taps } from './ops/taps.js';
import { inferShapes, type ShapeOf } from './shapes.js';

/** PyTorch's antialiased bicubic, with which timm resamples position embeddings. */
const BICUBIC: Method = {
  mode: 'cubic',
  coordinate_transformation_mode: 'half_pixel',
  nearest_mode: 'floor',
  cubic_coeff_a: -0.5,
  exclude_outside: 1,
  antialias: 1,
};
/** Class, distillation and register tokens, which come before those of the patches. */
const MOST_PREFIX = 16;

/** The neighbouring axes of some value, before and now. */
interface Change {
  from: Shape;
  to: Shape;
}

/** Makes each position along an axis of weighted positions of the tensor. */
function mixed({ shape, values }: StoredTensor, axis: number, taps: Taps): StoredTensor {
  const [outer, run] = [product(shape.slice(0, axis)), product(shape.slice(axis + 1))];
  const result = new Float32Array(outer * taps.length * run);
  for (let block = 0; block < outer; block++)
    for (const [position, sources] of taps.entries())
      for (const [index, weight] of sources) {
        const [from, to] = [(block * shape[axis] + index) * run, (block * taps.length + position) * run];
        for (let i = 0; i < run; i++) result[to + i] += weight * values[from + i];
      }
  return { shape: shape.with(axis, taps.length), values: result };
}

function tapsFor(from: number, to: number): Taps {
  return resizeTaps(BICUBIC, from, to, to / from);
}

/** For tokens: some that stay, and then those of a grid, row by row. */
function gridTaps(prefix: number, { from, to }: Change): Taps {
  const [rows, columns] = [0, 1].map((axis) => tapsFor(from[axis], to[axis]));
  const cells = rows.flatMap((row) =>
    columns.map((column) =>
      row.flatMap(([y, down]) =>
        column.map(([x, across]): [number, number] => [prefix + y * from[1] + x, down * across]),
      ),
    ),
  );
  return [...range(prefix).map((index): [number, number][] => [[index, 1]]), ...cells];
}

/** Older exporters write global pooling as a window of the map's size. */
export function poolsWholeMap(node: OpNode, shapeOf: ShapeOf): boolean {
  if (node.op !== 'AveragePool') return node.op === 'GlobalAveragePool';
  const { kernel_shape, pads } = node.attributes;
  return sameShape(kernel_shape, shapeOf(node.inputs[0]).slice(2)) && pads.every((pad) => pad === 0);
}

/** The shape of a layer's weight, for an input that has changed. By default it keeps its own. */
export type WeightShape = (node: OpNode, slot: number, old: Shape, x: Change) => Shape;

class Resizing {
  readonly before: ShapeOf;
  readonly shapes: Map<string, Shape>;
  readonly values: Weights;
  /** The latest first. They tell how an axis that holds a whole map is to be split again. */
  private readonly changes: Change[] = [];

  constructor(
    private readonly graph: Network,
    values: Weights,
    private readonly weightShape: WeightShape,
  ) {
    this.before = inferShapes(graph);
    this.shapes = new Map(Object.entries(graph.weights));
    this.values = new Map(values);
  }

  define(name: string, shape: Shape): void {
    this.shapes.set(name, shape);
    const old = this.before(name);
    for (const count of [1, 2])
      for (let axis = 1; axis + count <= shape.length && old.length === shape.length; axis++) {
        const [from, to] = [old, shape].map((each) => each.slice(axis, axis + count));
        if (!sameShape(from, to)) this.changes.unshift({ from, to });
      }
  }

  /** Sizes that held all of something, which now has `total` values. */
  private regrouped(sizes: Shape, total: number): Shape | undefined {
    if (product(sizes) === total) return sizes;
    for (const { from, to } of this.changes)
      for (let axis = 0; axis + from.length <= sizes.length; axis++) {
        const tried = sizes.toSpliced(axis, from.length, ...to);
        if (sameShape(sizes.slice(axis, axis + from.length), from) && product(tried) === total) return tried;
      }
    const long = sizes.filter((size) => size > 1);
    return long.length > 1 ? undefined : sizes.with(long.length > 0 ? sizes.indexOf(long[0]) : -1, total);
  }

  private reshaped(old: Shape, result: Shape, x: Shape): Shape {
    const shape = segmentsOf(old, result).flatMap(({ from, to }) => {
      const sizes = to.map((axis) => result[axis]);
      return this.regrouped(sizes, product(from.map((axis) => x[axis]))) ?? NaN;
    });
    if (!shape.includes(NaN)) return shape;
    throw new Error(
      `it regroups ${formatShape(old)} as ${formatShape(result)}, which does not carry over to ${formatShape(x)}`,
    );
  }

  /** What became of a size that a node states. */
  private followed(sizes: Shape): number[] {
    return [...(this.changes.find(({ from }) => sameShape(from, sizes))?.to ?? sizes)];
  }

  private refitted(node: OpNode, { from: old, to: x }: Change): OpNode {
    if (node.op === 'Resize' && node.attributes.sizes) {
      const sizes = this.followed(node.attributes.sizes);
      return {
        ...node,
        attributes: { ...node.attributes, sizes, scales: sizes.map((size, axis) => size / x[2 + axis]) },
      };
    }
    if (sameShape(x, old)) return node;
    if (node.op === 'XD') throw new Error(`its operation was learned for inputs of ${formatShape(old)}`);
    if (poolsWholeMap(node, this.before)) return { ...node, op: 'GlobalAveragePool', attributes: {} };
    if (node.op === 'AveragePool' && node.attributes.pads.every((pad) => pad === 0)) {
      // A mean along one side of the map.
      const kernel_shape = node.attributes.kernel_shape.map((size, axis) =>
        size > 1 && size === old[2 + axis] ? x[2 + axis] : size,
      );
      return { ...node, attributes: { ...node.attributes, kernel_shape } };
    }
    if (node.op === 'Reshape') {
      const result = this.before(node.outputs[0]);
      if (result.length === 2 && result[0] === old[0])
        return { ...node, attributes: { shape: [0, -1] }, inputs: operandsOf(node) };
      const sizes = this.reshaped(old, result, x);
      const holds = (entry: number, axis: number): boolean =>
        entry === -1 || (entry === 0 && x[axis] === sizes[axis]);
      const shape = node.attributes.shape.map((entry, axis) => (holds(entry, axis) ? entry : sizes[axis]));
      return { ...node, attributes: { ...node.attributes, shape } };
    }
    if (node.op !== 'Slice' || x[node.attributes.axis] === old[node.attributes.axis]) return node;
    // Among tokens, the first is the class token, and those behind a few are the patches'.
    const { axis, start, end } = node.attributes;
    const isOfTokens = old.length === 3 && this.graph.inputs[0].shape.length === 4;
    if (isOfTokens && end <= MOST_PREFIX && end === start + 1 && end < old[axis]) return node;
    if (end === old[axis] && start < (isOfTokens ? MOST_PREFIX : node.attributes.step))
      return { ...node, attributes: { ...node.attributes, end: x[axis] } };
    throw new Error(`it takes a fixed part of ${formatShape(old)}`);
  }

  /** A constant with a value for each position, for an operand that has changed. */
  private resample(name: string, { from, to }: Change): void {
    const [shape, values] = [atRank(this.graph.weights[name], from.length), this.values.get(name)];
    const axes = range(from.length).filter((axis) => shape[axis] > 1 && from[axis] !== to[axis]);
    // One value for each channel of an image is no embedding.
    if (product(shape) <= MOST_IMAGE_CHANNELS) return;
    if (axes.length === 0 || !values || !sameShape(this.shapes.get(name)!, this.graph.weights[name])) return;
    let tensor: StoredTensor = { shape, values };
    for (const axis of axes) {
      const prefixOf = (sizes: Shape, grid: Shape): number => sizes[axis] - product(grid);
      const grid = this.changes.find((each) => {
        const prefix = prefixOf(from, each.from);
        const isMap = each.from.length === 2 && prefix >= 0 && prefix <= MOST_PREFIX;
        return isMap && prefix === prefixOf(to, each.to);
      });
      const areTokens = from.length === 3 && this.graph.inputs[0].shape.length === 4;
      if (areTokens && !grid)
        throw new Error(`its constant "${name}" is made for ${from[axis]} positions, which are no grid`);
      tensor = mixed(
        tensor,
        axis,
        areTokens ? gridTaps(prefixOf(from, grid!.from), grid!) : tapsFor(from[axis], to[axis]),
      );
    }
    this.shapes.set(name, tensor.shape);
    this.values.set(name, tensor.values);
  }

  visit(old: OpNode): OpNode {
    const isStored = (name: string): boolean => Object.hasOwn(this.graph.weights, name);
    const changes = operandsOf(old)
      .filter((name) => !isStored(name))
      .map((name): Change => ({ from: this.before(name), to: this.shapes.get(name)! }));
    const [x] = changes;
    if (hasTrait(old, 'opaque') && changes.some(({ from, to }) => !sameShape(from, to)))
      throw new Error('Trimtab does not know what it gives at another size');
    const node = x && !isStored(old.inputs[0]) ? this.refitted(old, x) : old;
    for (const [slot, name] of x ? node.inputs.entries() : []) {
      if (!isStored(name)) continue;
      if (
        hasTrait(node, 'broadcasts') &&
        !inputRole(node, slot) &&
        x.from.length >= this.graph.weights[name].length
      )
        this.resample(name, x);
      this.shapes.set(name, this.weightShape(old, slot, this.shapes.get(name)!, x));
    }
    const results = resultsOf(
      node,
      node.inputs.map((name) => this.shapes.get(name)!),
    );
    results.forEach(({ shape }, slot) => this.define(node.outputs[slot], shape));
    return node;
  }
}

/**
 * The network with one input of `input`, which has no batch. Position embeddings among `values` are resampled. An
 * error names the node that cannot follow.
 */
export function withInput(
  { graph, weights: values }: Model,
  input: Shape,
  weightShape: WeightShape = (node, slot, old) => old,
): Model {
  const resizing = new Resizing(graph, values, weightShape);
  const inputs = [{ ...graph.inputs[0], shape: [1, ...input] }];
  resizing.define(inputs[0].name, inputs[0].shape);
  const nodes = graph.nodes.map((node) => {
    try {
      return resizing.visit(node);
    } catch (error) {
      throw new Error(`at the ${node.op} node "${node.name}", ${messageOf(error)}`, { cause: error });
    }
  });
  const weights = Object.fromEntries(
    Object.keys(graph.weights).map((name) => [name, resizing.shapes.get(name)!]),
  );
  // Only the batch stays as it was declared.
  const signature =
    graph.signature &&
    Object.fromEntries(
      Object.entries(graph.signature).map(([name, [batch]]) => [
        name,
        [batch, ...resizing.shapes.get(name)!.slice(1)],
      ]),
    );
  return {
    graph: { ...graph, inputs, nodes, weights, ...(signature && { signature }) },
    weights: resizing.values,
  };
}
