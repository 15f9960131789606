/** Which widths a network can have, and which of its ops are left at them. */
import { cached } from '../support/cached.js';
import { absorbConstants } from './absorb.js';
import { channelsOf, widthsOf, type Masks, type Widths } from './channels.js';
import { allOps, type Assignment, type Graph } from './ir.js';
import { remainsOf } from './remains.js';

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

const placesOf = cached((graph: Graph) => {
  const nodes = allOps(graph);
  const [readers, firsts] = [new Map<string, number[]>(), new Map<number, number[]>()];
  const add = <Key>(lists: Map<Key, number[]>, key: Key, position: number): void =>
    void (lists.get(key)?.push(position) ?? lists.set(key, [position]));
  nodes.forEach((node, position) => {
    for (const name of node.inputs) add(readers, name, position);
    for (const group of channelsOf(graph).groupsOf(node.outputs[0])) add(firsts, group, position);
  });
  return { nodes, readers, firsts, full: channelsOf(graph).groups.map(({ size }) => size) };
});

/** The values through which every path from the inputs to the outputs passes. */
const bottlenecksOf = cached((graph: Graph): Set<string> => {
  const { nodes, readers } = placesOf(graph);
  const lastReadOf = (name: string): number =>
    graph.outputs.includes(name) ? Infinity : (readers.get(name)?.at(-1) ?? -1);
  let reach = Math.max(...graph.inputs.map(({ name }) => lastReadOf(name)));
  const found = new Set<string>();
  nodes.forEach(({ outputs }, position) => {
    if (reach <= position && outputs.length === 1) found.add(outputs[0]);
    reach = Math.max(reach, ...outputs.map(lastReadOf));
  });
  return found;
});

/** Whether a group can be empty while all others are whole. */
export function mayClose(graph: Graph, assignment: Assignment, group: number): boolean {
  const channels = channelsOf(graph);
  const { nodes, firsts, full } = placesOf(graph);
  if (graph.decisions.length === 0) {
    // Most groups of a plain network lie on its only path, which needs no pass over the graph to see.
    const isOnlyOwner = (name: string): boolean =>
      channels.gatesOf(name, 1)?.every((gate) => gate >= 0) === true && channels.groupsOf(name).length === 1;
    if (
      firsts
        .get(group)
        ?.some((at) => bottlenecksOf(graph).has(nodes[at].outputs[0]) && isOnlyOwner(nodes[at].outputs[0]))
    )
      return false;
  }
  return !('culprit' in remainsOf(graph, assignment, full.with(group, 0)));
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
