/** Where the examples of a batch lie in the values of a graph. */
import { cached } from '../support/cached.js';
import { allOps, type Graph } from './ir.js';
import { axisRule, hasTrait, operandsOf } from './ops.js';
import { inferShapes } from './shapes.js';

/** The values that differ between examples. The others follow from constants and sizes alone. */
export const batchedValues = cached((graph: Graph): Set<string> => {
  const batched = new Set(graph.inputs.map(({ name }) => name));
  for (const node of graph.nodes) {
    for (const each of node.op === 'Choice' ? node.candidates.flatMap(({ nodes }) => nodes) : [node])
      if (operandsOf(each).some((name) => batched.has(name)))
        each.outputs.forEach((name) => batched.add(name));
    if (node.op === 'Choice') batched.add(node.outputs[0]);
  }
  return batched;
});

/**
 * The name of a node that takes the batch off the first axis, as `nn.MultiheadAttention` does. Such a graph is right
 * for one example at a time. Opaque nodes always run that way, so they may hold the batch anywhere.
 */
export const batchMover = cached((graph: Graph): string | undefined => {
  const [batched, shapeOf] = [batchedValues(graph), inferShapes(graph)];
  return allOps(graph).find((node) => {
    const slots = operandsOf(node).flatMap((name, slot) => (batched.has(name) ? slot : []));
    if (slots.length === 0 || hasTrait(node, 'opaque')) return false;
    const [link] = axisRule(node, shapeOf).links;
    const leads = (slot: number): boolean =>
      shapeOf(node.inputs[slot])[0] === 1 &&
      link?.kind === 'same' &&
      link.from.some(([own, axis]) => own === slot && axis === 0);
    return shapeOf(node.outputs[0])[0] !== 1 || !slots.every(leads);
  })?.name;
});
