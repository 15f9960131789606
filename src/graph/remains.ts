/** What is left of a network when some of its groups are empty. */
import { channelsOf, type Channels, type Widths } from './channels.js';
import { neededOps, type Assignment, type Graph, type OpNode, type Path } from './ir.js';
import { constantRule, hasTrait, operandsOf, sameShape, sizesOf } from './ops.js';
import type { Constant } from './ops/record.js';
import { pickPath } from './pick.js';

/** `nodes` are the ops that depend on the input and that an output needs, as they are after the cut. They may read `constants`. */
export interface Remains extends Path {
  /** By value, in execution order. */
  constants: Map<string, Constant & { inputs: string[] }>;
}

/** The widths are not allowed, because of this empty group at least. */
export interface Refusal {
  culprit: number;
}

/** Whether a constant can be stored as one operand of `node`, whose other operand is live. */
function holdsConstant(node: OpNode, slot: number, axis: number, { shapeOf }: Channels): boolean {
  // PRelu broadcasts only its slope.
  if (!hasTrait(node, 'broadcasts') || node.inputs.length !== 2 || (node.op === 'PRelu' && slot === 0))
    return false;
  const [own, other, result] = [node.inputs[slot], node.inputs[1 - slot], node.outputs[0]].map(shapeOf);
  return own.length === result.length && sameShape(other.toSpliced(axis, 1), result.toSpliced(axis, 1));
}

interface Cutting extends Pick<Remains, 'constants'> {
  /** The values that no op can compute any more, with a group to blame: empty, constant, or not kept exactly. */
  culprits: Map<string, number>;
  /** Takes ops in their order, and gives each as it is after the cut, if it still computes. */
  follow: (node: OpNode) => OpNode | undefined;
}

/** An op that has no empty result and reads no culprit need not be followed. */
export function cuttingOf(graph: Graph, widths: Widths): Cutting {
  const channels = channelsOf(graph);
  const isStored = (name: string): boolean => Object.hasOwn(graph.weights, name);
  const hasFreeSizes =
    !graph.isPositional &&
    graph.inputs.some(({ name }) =>
      graph.signature?.[name]?.slice(1).some((size) => typeof size === 'string'),
    );
  /** Each with the axis that has no position left. */
  const empty = new Map<string, number>();
  const constants: Remains['constants'] = new Map();
  const culprits = new Map<string, number>();

  const shapeAt = (name: string): readonly number[] => channels.shapeAt(name, widths);
  function follow(whole: OpNode): OpNode | undefined {
    const [name] = whole.outputs;
    const emptied = shapeAt(name).findIndex((size, axis) => size === 0 && channels.shapeOf(name)[axis] > 0);
    if (emptied >= 0) {
      empty.set(name, emptied);
      culprits.set(
        name,
        channels.groupsOf(name).find((group) => widths[group] === 0)!,
      );
      return undefined;
    }
    const inputs = whole.inputs.filter((input) => whole.op !== 'Concat' || !empty.has(input));
    const node = { ...channels.nodeAt(whole, widths), inputs };
    const gone = inputs.filter((input) => culprits.has(input));
    if (gone.length === 0) return node;
    const values = operandsOf(node).filter((input) => !isStored(input));
    const axes = gone.map((input) =>
      values.includes(input) ? (empty.get(input) ?? constants.get(input)?.axis) : undefined,
    );
    const [axis] = axes;
    if (axis !== undefined && axes.every((each) => each === axis)) {
      if (gone.length < values.length && holdsConstant(node, inputs.indexOf(gone[0]), axis, channels))
        return node;
      const setting = {
        ...sizesOf(node, shapeAt),
        axis,
        hasFreeSizes,
        isStored: (slot: number) => isStored(inputs[slot]),
      };
      const constant = gone.length === values.length && constantRule(node, setting);
      if (constant) constants.set(name, { ...constant, inputs: operandsOf(node) });
    }
    for (const output of node.outputs)
      culprits.set(output, culprits.get(gone[Math.max(0, axes.indexOf(undefined))])!);
    return undefined;
  }
  return { culprits, constants, follow };
}

export function remainsOf(graph: Graph, assignment: Assignment, widths: Widths): Remains | Refusal {
  const { nodes, results } = pickPath(graph, assignment);
  const { culprits, constants, follow } = cuttingOf(graph, widths);
  const live = nodes.flatMap((node) => follow(node) ?? []);
  const failed = results.find((name) => culprits.has(name));
  if (failed !== undefined) return { culprit: culprits.get(failed)! };
  return { nodes: neededOps(results, live), results, constants };
}
