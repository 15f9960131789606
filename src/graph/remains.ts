/** What is left of a network when some of its groups are empty. */
import { channelsOf, type Channels, type Widths } from './channels.js';
import { constantRule, type Evaluate } from './constants.js';
import type { Assignment, Graph, OpNode } from './ir.js';
import { sameShape, takesConstant } from './ops.js';
import { pickPath, type Path } from './pick.js';

/** `nodes` are the ops that depend on the input and that an output needs. They may read `constants`. */
export interface Remains extends Path {
  /** By value, in execution order. */
  constants: Map<string, { inputs: string[]; evaluate: Evaluate }>;
}

/** The widths are not allowed, because of this empty group at least. */
export interface Refusal {
  culprit: number;
}

/** Whether a constant can be stored as one operand of `node`, whose other operand is live. */
function holdsConstant(node: OpNode, slot: number, { shapeOf }: Channels): boolean {
  // PRelu broadcasts only its slope.
  if (!takesConstant(node) || (node.op === 'PRelu' && slot === 0)) return false;
  return sameShape(shapeOf(node.inputs[1 - slot]).slice(2), shapeOf(node.outputs[0]).slice(2));
}

export function remainsOf(graph: Graph, assignment: Assignment, widths: Widths): Remains | Refusal {
  const channels = channelsOf(graph);
  const { nodes, results } = pickPath(graph, assignment);
  const isStored = (name: string): boolean => Object.hasOwn(graph.weights, name);
  const empty = new Set<string>();
  const constants: Remains['constants'] = new Map();
  // The values that no op can compute any more, with a group to blame: empty, constant, or not kept exactly.
  const culprits = new Map<string, number>();
  const live: OpNode[] = [];

  for (const node of nodes) {
    const [name] = node.outputs;
    const output = channels.shapeAt(name, widths);
    if (output[1] === 0) {
      empty.add(name);
      culprits.set(name, channels.groupsOf(name)[0]);
      continue;
    }
    const inputs = node.op === 'Concat' ? node.inputs.filter((input) => !empty.has(input)) : node.inputs;
    const values = inputs.filter((input) => !isStored(input));
    const gone = values.filter((input) => culprits.has(input));
    const lost = gone.find((input) => !empty.has(input) && !constants.has(input));
    if (gone.length === 0) {
      live.push({ ...node, inputs });
    } else if (lost !== undefined) {
      culprits.set(name, culprits.get(lost)!);
    } else if (gone.length === values.length) {
      const shapes = inputs.map((input) => channels.shapeAt(input, widths));
      const evaluate = constantRule(node, { inputs: shapes, output, isStored: (at) => isStored(inputs[at]) });
      if (evaluate) constants.set(name, { inputs, evaluate });
      culprits.set(name, culprits.get(gone[0])!);
    } else if (holdsConstant(node, inputs.indexOf(gone[0]), channels)) {
      live.push(node);
    } else {
      culprits.set(name, culprits.get(gone[0])!);
    }
  }

  const failed = results.find((name) => culprits.has(name));
  if (failed !== undefined) return { culprit: culprits.get(failed)! };
  const needed = new Set(results);
  for (const node of live.toReversed()) {
    if (needed.has(node.outputs[0])) node.inputs.forEach((name) => needed.add(name));
  }
  return { nodes: live.filter((node) => needed.has(node.outputs[0])), results, constants };
}
