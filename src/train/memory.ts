import { allOps, type Graph, type Node, type Op, type OpNode } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { xdCosts, xdPlan, type XdPlan } from '../graph/xd.js';
import { product, sum } from '../support/numbers.js';
import { fusedActivations, type Block } from './fusion.js';
import type { Task } from './task.js';

/** A tenth is for scratch space and the gaps between blocks. */
const USABLE_SHARE = 0.9;
/** A weight, its gradient, and the optimiser's two slots at most. */
const BYTES_PER_WEIGHT = 4 * 4;
const BYTES_PER_FROZEN_WEIGHT = 4;
/** Pruning adds the teacher's copy of a weight, a masked copy, and that one's gradient. */
const BYTES_PER_TAUGHT_WEIGHT = 3 * 4;
/** A value is held until the backward pass has used it. Half as much again is for gradients and closed paths. */
const BYTES_PER_VALUE = 1.5 * 4;
/** The ops whose form in `forms.ts` is several steps, with the tensors of its result's size that those leave. */
const EXTRA_COPIES: Partial<Record<Op, number>> = {
  Attention: 2,
  Celu: 2,
  ConvTranspose: 2,
  GroupNormalization: 3,
  PRelu: 3,
  Selu: 1,
};
/** A shallow network peaks at its largest tensor, beside which lie its gradient and padded or split copies. */
const PASSING_COPIES = 3;
/** How often a step holds the matrices of an XD-operation, and the spectra of its input and its output. */
const XD_COPIES = 4;

function spectraOf({ frequencies, groups, reads, writes }: XdPlan): number {
  return XD_COPIES * 2 * frequencies * groups * (reads + writes);
}

export function roomOf(memoryBytes: number): string {
  return `The built-in backend has ${Math.round(memoryBytes / 2 ** 30)} GB`;
}

export interface Load extends Pick<Task, 'frozen' | 'teacher'> {
  /** In a soft mixture all candidates run at once, and each is weighted and added. */
  isMixed?: boolean;
}

/**
 * The largest batch with which every path of `graph` can be trained in an engine's `memoryBytes`. It is negative where
 * the weights alone do not fit.
 */
export function largestBatch(
  graph: Graph,
  memoryBytes: number,
  { isMixed, frozen, teacher }: Load = {},
): number {
  const shapeOf = inferShapes(graph);
  const planOf = (node: OpNode<'XD'>): XdPlan => xdPlan(node.inputs.map(shapeOf), node.attributes);
  const sizeOf = ({ outputs }: Node): number => sum(outputs.map((name) => product(shapeOf(name))));
  function values(block: Block): number {
    const fused = fusedActivations(block);
    const sizes = block.nodes.map((node) => {
      const own = sizeOf(node);
      if (node.op === 'XD') return own + spectraOf(planOf(node));
      if (node.op !== 'Choice') return (Number(!fused.has(node)) + (EXTRA_COPIES[node.op] ?? 0)) * own;
      const candidates = node.candidates.map(values);
      return isMixed ? sum(candidates.map((size) => size + 2 * own)) : Math.max(...candidates);
    });
    return sum(sizes);
  }
  const held = sum(graph.inputs.map(({ shape }) => product(shape))) + values(graph);
  const largest = Math.max(0, ...allOps(graph).map(sizeOf));
  const exampleBytes = Math.max(BYTES_PER_VALUE * held, 4 * (held + PASSING_COPIES * largest));
  const bytesOf = (name: string): number =>
    (frozen?.has(name) ? BYTES_PER_FROZEN_WEIGHT : BYTES_PER_WEIGHT) +
    (teacher ? BYTES_PER_TAUGHT_WEIGHT : 0);
  const weightBytes = sum(
    Object.entries(graph.weights).map(([name, shape]) => bytesOf(name) * product(shape)),
  );
  const matrices = sum(allOps(graph).map((node) => (node.op === 'XD' ? xdCosts(planOf(node)).values : 0)));
  const fixed = weightBytes + BYTES_PER_VALUE * XD_COPIES * matrices;
  return Math.floor((USABLE_SHARE * memoryBytes - fixed) / exampleBytes);
}
