/** Which widths a network can have, and which of its ops are left at them. */
import { cached } from '../support/cached.js';
import { absorbConstants } from './absorb.js';
import { channelsOf, widthsOf, type Masks, type Widths } from './channels.js';
import type { Assignment, Graph, Path } from './ir.js';
import { pickPath } from './pick.js';
import { cuttingOf, remainsOf } from './remains.js';

/**
 * The outputs of the ops that still compute at these widths, by their names in `graph`. It depends only on which
 * widths are 0. Undefined if they are not allowed: an output would no longer depend on the input, or a constant
 * that an empty branch leaves behind could not be kept exactly.
 */
export function survivors(graph: Graph, assignment: Assignment, widths: Widths): Set<string> | undefined {
  const remains = remainsOf(graph, assignment, widths);
  if ('culprit' in remains) return undefined;
  return new Set(absorbConstants(graph, remains, widths).nodes.map((node) => node.outputs[0]));
}

/** The outputs, and each value through which every path to one of them passes: its dominators. */
function vitalValues(graph: Graph, { nodes, results }: Path): Set<string> {
  interface Link {
    name?: string;
    depth: number;
    above?: Link;
  }
  const root: Link = { depth: 0 };
  const links = new Map<string, Link>();
  function meeting(a: Link, b: Link): Link {
    if (a === root || b === root) return root;
    while (a !== b) [a, b] = a.depth > b.depth ? [a.above!, b] : [a, b.above!];
    return a;
  }
  for (const { op, inputs, outputs } of nodes) {
    // Only a concat can go on with its stored operands alone.
    const read = inputs.filter((name) => op === 'Concat' || !Object.hasOwn(graph.weights, name));
    const above = read.length > 0 ? read.map((name) => links.get(name) ?? root).reduce(meeting) : root;
    for (const name of outputs) links.set(name, { name, depth: above.depth + 1, above });
  }
  const vital = new Set<string>();
  for (const result of results) {
    for (let link = links.get(result); link?.name && !vital.has(link.name); link = link.above)
      vital.add(link.name);
  }
  return vital;
}

/** Of a graph without choices. */
const placesOf = cached((graph: Graph) => {
  const path = pickPath(graph, {});
  const [readers, holders] = [new Map<string, number[]>(), new Map<number, number[]>()];
  const add = <Key>(lists: Map<Key, number[]>, key: Key, position: number): void =>
    void (lists.get(key)?.push(position) ?? lists.set(key, [position]));
  path.nodes.forEach((node, position) => {
    for (const name of node.inputs) add(readers, name, position);
    for (const group of channelsOf(graph).groupsOf(node.outputs[0])) add(holders, group, position);
  });
  return { nodes: path.nodes, readers, holders, vital: vitalValues(graph, path) };
});

/** Follows one empty group only as far as it has an effect, so that asking for every group is not quadratic. */
function isAllowed(graph: Graph, widths: Widths, group: number): boolean {
  const { nodes, readers, holders, vital } = placesOf(graph);
  const { culprits, follow } = cuttingOf(graph, widths);
  const waiting = new Set(holders.get(group));
  for (let position = holders.get(group)?.[0] ?? 0; waiting.size > 0; position++) {
    if (!waiting.delete(position)) continue;
    follow(nodes[position]);
    for (const name of nodes[position].outputs.filter((output) => culprits.has(output))) {
      if (vital.has(name)) return false;
      readers.get(name)?.forEach((reader) => waiting.add(reader));
    }
  }
  return true;
}

/** By group: whether it can be empty while all others are whole, under its own of the `assignments`. */
export function closableGroups(graph: Graph, assignments: Assignment[]): boolean[] {
  const widths = channelsOf(graph).groups.map(({ size }) => size);
  return widths.map((size, group) => {
    widths[group] = 0;
    const mayClose =
      graph.decisions.length > 0
        ? !('culprit' in remainsOf(graph, assignments[group], widths))
        : isAllowed(graph, widths, group);
    widths[group] = size;
    return mayClose;
  });
}

/** Reopens the first gate of empty groups until the masks are allowed. None of those could close again alone. */
export function allowed(graph: Graph, assignment: Assignment, masks: Masks): Masks {
  const widths = widthsOf(masks);
  const culpritAt = (trial: Widths): number | undefined => {
    const remains = remainsOf(graph, assignment, trial);
    return 'culprit' in remains ? remains.culprit : undefined;
  };
  const reopened = new Set<number>();
  for (let group = culpritAt(widths); group !== undefined; group = culpritAt(widths)) {
    widths[group] = 1;
    reopened.add(group);
  }
  // A later group can make an earlier one needless, and closing that one can free yet another.
  for (let before = Infinity; reopened.size < before;) {
    before = reopened.size;
    for (const group of reopened) {
      if (culpritAt(widths.with(group, 0)) !== undefined) continue;
      widths[group] = 0;
      reopened.delete(group);
    }
  }
  return masks.map((kept, group) => (reopened.has(group) ? [0] : [...kept]));
}
