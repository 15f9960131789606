/** Runs a graph in tfjs ops. */
import * as tf from '@tensorflow/tfjs';
import { broadcastTo, UNBOUNDED, type Bounds } from '../backend/ops.js';
import { batchMover } from '../graph/batch.js';
import { feeding, outerValues, type Graph, type Node, type OpNode } from '../graph/ir.js';
import { inputRole, operandsOf } from '../graph/ops.js';
import { atRank } from '../graph/ops/sizes.js';
import { inferShapes, type ShapeOf } from '../graph/shapes.js';
import { cached } from '../support/cached.js';
import { range } from '../support/numbers.js';
import { FORMS, type Form, type Settings, type TrainedOp } from './forms.js';
import { boundsOf, fusedActivations, type Block } from './fusion.js';
import { valueAxes, weightAxes } from './layout.js';
import { routesThrough, runChoice, type Routing, type Values } from './mixing.js';
import { OpaqueValues } from './opaque.js';
import { permuted, type Layout, type Order } from './orders.js';

export interface Pass extends Routing, Settings {}

/** In which order each tensor of a graph holds its axes. */
interface Plan {
  shapeOf: ShapeOf;
  orders: Map<string, Order>;
  layouts: Map<OpNode, Layout>;
  /** The graph without the nodes that no output needs, or that only compute sizes. */
  block: Graph;
}

function formOf(node: OpNode): Form<TrainedOp> {
  return FORMS[node.op as TrainedOp];
}

/** Each op takes its operands as they come if it can, so most transposes of a model cost nothing. */
const planOf = cached((graph: Graph): Plan => {
  const shapeOf = inferShapes(graph);
  const orders = new Map<string, Order>([
    ...Object.entries(graph.weights).map(([name, { length }]) => [name, weightAxes(length)] as const),
    ...graph.inputs.map(({ name, shape }) => [name, valueAxes(shape.length)] as const),
  ]);
  const layouts = new Map<OpNode, Layout>();
  function visit(node: Node): void {
    if (node.op === 'Choice') {
      for (const { nodes } of node.candidates) nodes.forEach(visit);
      orders.set(node.outputs[0], orders.get(node.candidates[0].output)!);
    } else if (node.op === 'Opaque' || node.op === 'Sizes') {
      for (const name of node.outputs) orders.set(name, range(shapeOf(name).length));
    } else {
      const operands = operandsOf(node).map((name) => ({
        order: orders.get(name)!,
        shape: shapeOf(name),
        isStored: Object.hasOwn(graph.weights, name),
      }));
      layouts.set(node, formOf(node).layout(operands, node.attributes, shapeOf(node.outputs[0])));
      orders.set(node.outputs[0], layouts.get(node)!.gives);
    }
  }
  graph.nodes.forEach(visit);
  const reads = (node: Node): string[] =>
    node.op === 'Choice' ? node.candidates.flatMap(outerValues) : operandsOf(node);
  const nodes = feeding(graph.outputs, graph.nodes, (node) => [reads(node), node.outputs]);
  return { shapeOf, orders, layouts, block: { ...graph, nodes } };
});

/** The nodes that a pass runs, in its order, and the order in which it holds the axes of each value. */
export function scheduleOf(graph: Graph): { nodes: Node[]; orders: ReadonlyMap<string, Order> } {
  const { block, orders } = planOf(graph);
  return { nodes: block.nodes, orders };
}

/** The weight `name`, if it is a part of one among `values`. */
export function partOf({ parts, weights }: Graph, values: Values, name: string): tf.Tensor | undefined {
  if (!parts || !Object.hasOwn(parts, name)) return undefined;
  const sizes = weightAxes(weights[name].length).map((axis) => weights[name][axis]);
  return tf.slice(
    values.get(parts[name])!,
    sizes.map(() => 0),
    sizes,
  );
}

/** One pass over one batch. */
export class Run {
  private readonly plan: Plan;
  private readonly opaque: OpaqueValues;

  constructor(
    private readonly graph: Graph,
    private readonly pass: Pass,
    private readonly count: number,
  ) {
    this.plan = planOf(graph);
    this.opaque = new OpaqueValues(graph, count);
  }

  /** A value with its axes in an order, which may have further ones in front. */
  read(values: Values, name: string, wanted: Order | undefined): tf.Tensor {
    const { orders, shapeOf } = this.plan;
    if (!values.has(name))
      values.set(name, partOf(this.graph, values, name) ?? this.opaque.tensor(name, shapeOf(name)));
    const [x, order] = [values.get(name)!, orders.get(name)!];
    if (!wanted || wanted === order) return x;
    const added = wanted.length - order.length;
    const own = [...range(added), ...order.map((axis) => axis + added)];
    return permuted(
      added > 0 ? tf.reshape(x, atRank(x.shape, wanted.length)) : x,
      wanted.map((axis) => own.indexOf(axis)),
    );
  }

  private op(node: OpNode, values: Values, bounds: Bounds): tf.Tensor {
    const layout = this.plan.layouts.get(node)!;
    const inputs = operandsOf(node).map((name, slot) =>
      this.read(values, name, inputRole(node, slot) ? undefined : layout.takes[slot]),
    );
    return formOf(node).run(inputs, node.attributes, {
      ...layout,
      node: node as OpNode<TrainedOp>,
      settings: this.pass,
      bounds,
    });
  }

  /** With `routes`, only the nodes that have one run. */
  private block(
    block: Block,
    values: Values,
    routes?: Map<Node, Routing>,
    [first, end] = [0, block.nodes.length],
  ): void {
    const { orders, shapeOf } = this.plan;
    const fused = fusedActivations(block);
    for (let index = first; index < end; index++) {
      const node = block.nodes[index];
      const routing = routes ? routes.get(node) : this.pass;
      if (!routing) continue;
      if (node.op === 'Opaque' || node.op === 'Sizes') {
        this.opaque.run(node, (name) => this.read(values, name, range(shapeOf(name).length)));
        continue;
      }
      // A closed candidate runs in the backward pass, where nothing is left to cut its weights from.
      if (node.op === 'Choice' && this.graph.parts)
        for (const option of routing.gates?.[node.decision]?.options ?? [])
          for (const name of outerValues(node.candidates[option])) this.read(values, name, undefined);
      const follower = fused.get(node);
      if (follower) index++;
      const result =
        node.op === 'Choice'
          ? runChoice(node, values, routing, (candidate, outer) => {
              this.block(candidate, outer);
              return this.read(outer, candidate.output, orders.get(node.outputs[0]));
            })
          : this.op(node, values, boundsOf(follower) ?? UNBOUNDED);
      values.set((follower ?? node).outputs[0], result);
    }
  }

  /** Adds to `values` the results of a stretch of the schedule, in a graph without choices. */
  advance(values: Values, first: number, end: number): void {
    this.block(this.plan.block, values, undefined, [first, end]);
  }

  outputs(weights: Values, inputs: tf.Tensor[]): tf.Tensor[] {
    const { graph, plan } = this;
    const values = new Map(weights);
    graph.inputs.forEach(({ name }, index) => values.set(name, inputs[index]));
    this.block(plan.block, values, graph.wiring && routesThrough(graph, this.pass));
    return this.results(values);
  }

  /** The graph's outputs, once all its nodes have run. */
  results(values: Values, names = this.graph.outputs): tf.Tensor[] {
    const { plan, count } = this;
    return names.map((name) => {
      const y = this.read(values, name, valueAxes(plan.shapeOf(name).length));
      return y.shape[0] === 1 && count > 1 ? broadcastTo(y, y.shape.with(0, count)) : y;
    });
  }
}

/** The graph's outputs, given its weights and its inputs. All are in the layout of training. */
export function forward(graph: Graph, weights: Values, inputs: tf.Tensor[], pass: Pass): tf.Tensor[] {
  const [count] = inputs[0].shape;
  if (!batchMover(graph)) return new Run(graph, pass, count).outputs(weights, inputs);
  // One example has no statistics of a batch.
  const rows = range(count).map((row) =>
    new Run(graph, { ...pass, statistics: 'stored' }, 1).outputs(
      weights,
      inputs.map((x) => tf.slice(x, row, 1)),
    ),
  );
  return graph.outputs.map((_, slot) => tf.concat(rows.map((outputs) => outputs[slot])));
}
