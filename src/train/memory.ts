import { allOps, type Graph, type OpNode } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { xdCosts, xdPlan, type XdPlan } from '../graph/xd.js';
import { product, sum } from '../support/numbers.js';
import { fusedActivations, type Block } from './fusion.js';

/** A tenth is for scratch space and the gaps between blocks. */
const USABLE_SHARE = 0.9;
/** A weight, its gradient, and the optimiser's two slots at most. */
const BYTES_PER_WEIGHT = 4 * 4;
/** A value is held until the backward pass has used it. Half as much again is for gradients and closed paths. */
const BYTES_PER_VALUE = 1.5 * 4;
/** How often a step holds the matrices of an XD-operation, and the spectra of its input and its output. */
const XD_COPIES = 4;

function spectraOf({ frequencies, groups, reads, writes }: XdPlan): number {
  return XD_COPIES * 2 * frequencies * groups * (reads + writes);
}

/**
 * The largest batch with which every path of `graph` can be trained in an engine's `memoryBytes`. In a soft mixture all
 * candidates run at once, and each is weighted and added.
 */
export function largestBatch(graph: Graph, memoryBytes: number, isMixed = false): number {
  const shapeOf = inferShapes(graph);
  const planOf = (node: OpNode<'XD'>): XdPlan => xdPlan(node.inputs.map(shapeOf), node.attributes);
  function values(block: Block): number {
    const fused = fusedActivations(block);
    const sizes = block.nodes.map((node) => {
      const own = product(shapeOf(node.outputs[0]));
      if (node.op === 'XD') return own + spectraOf(planOf(node));
      if (node.op !== 'Choice') return fused.has(node) ? 0 : own;
      const candidates = node.candidates.map(values);
      return isMixed ? sum(candidates.map((size) => size + 2 * own)) : Math.max(...candidates);
    });
    return sum(sizes);
  }
  const perImage = sum(graph.inputs.map(({ shape }) => product(shape))) + values(graph);
  const weights = sum(Object.values(graph.weights).map(product));
  const matrices = sum(allOps(graph).map((node) => (node.op === 'XD' ? xdCosts(planOf(node)).values : 0)));
  const fixed = BYTES_PER_WEIGHT * weights + BYTES_PER_VALUE * XD_COPIES * matrices;
  return Math.floor((USABLE_SHARE * memoryBytes - fixed) / (BYTES_PER_VALUE * perImage));
}
