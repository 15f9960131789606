import { InputError, messageOf } from '../support/errors.js';
import { sum } from '../support/numbers.js';
import type { ChoiceNode, Graph, Network, Node, OpNode, Shape } from './ir.js';
import { formatShape, inputRole, opMacs, resultsOf, sameShape } from './ops.js';

export type ShapeOf = (value: string) => Shape;

/** Finds the shape of every value, and so verifies the graph: an error names the offending node. */
export function inferShapes(graph: Graph): ShapeOf {
  const shapes = new Map<string, Shape>(Object.entries(graph.weights));
  const visible = new Set<string>();

  function define(name: string, shape: Shape): void {
    if (shapes.has(name)) throw new Error(`"${name}" is defined twice`);
    shapes.set(name, shape);
    visible.add(name);
  }

  function read(name: string, asWeight = false): Shape {
    const isWeight = Object.hasOwn(graph.weights, name);
    if (asWeight ? isWeight : visible.has(name)) return shapes.get(name)!;
    if (asWeight) throw new Error(`"${name}" must be a stored weight`);
    throw new Error(
      `"${name}" is ${isWeight ? 'a constant, not a computed value' : 'not computed before it'}`,
    );
  }

  function choiceShape(node: ChoiceNode): Shape {
    const isImplied = graph.wiring?.implied.some(({ name }) => name === node.decision);
    const count = isImplied ? 2 : graph.decisions.find(({ name }) => name === node.decision)?.options.length;
    if (count !== node.candidates.length) {
      throw new Error(`no decision "${node.decision}" has ${node.candidates.length} options`);
    }
    const results = node.candidates.map(({ nodes, output }) => {
      nodes.forEach(visit);
      const shape = read(output);
      for (const inner of nodes) visible.delete(inner.outputs[0]);
      return shape;
    });
    if (results.every((shape) => sameShape(shape, results[0]))) return results[0];
    throw new Error(`its candidates differ in shape: ${results.map(formatShape).join(', ')}`);
  }

  function within(place: string, check: () => void): void {
    try {
      check();
    } catch (error) {
      if (error instanceof InputError) throw error;
      throw new InputError(`In ${graph.name}, ${place}: ${messageOf(error)}.`);
    }
  }

  function visit(node: Node): void {
    within(`${node.op} node "${node.name}"`, () => {
      const isWeight = (name: string, slot: number): boolean =>
        Object.hasOwn(graph.weights, name) || inputRole(node as OpNode, slot) !== undefined;
      const results =
        node.op === 'Choice'
          ? [{ shape: choiceShape(node) }]
          : resultsOf(
              node,
              node.inputs.map((name, slot) => read(name, isWeight(name, slot))),
            );
      if (node.outputs.length !== results.length)
        throw new Error(`it must have ${results.length === 1 ? 'one output' : `${results.length} outputs`}`);
      results.forEach(({ shape }, slot) => define(node.outputs[slot], shape));
    });
  }

  within('the inputs', () => graph.inputs.forEach(({ name, shape }) => define(name, shape)));
  graph.nodes.forEach(visit);
  within('the outputs', () => graph.outputs.forEach((name) => read(name)));
  return (name) => shapes.get(name)!;
}

/** Multiply-accumulates for one input. */
export function countMacs(graph: Network): number {
  const shapeOf = inferShapes(graph);
  return sum(graph.nodes.map((node) => opMacs(node, node.inputs.map(shapeOf), shapeOf(node.outputs[0]))));
}
