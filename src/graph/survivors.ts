/** Which widths a network can have, and which of its ops are left at them. */
import { absorbConstants } from './absorb.js';
import { widthsOf, type Masks, type Widths } from './channels.js';
import type { Assignment, Graph } from './ir.js';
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
