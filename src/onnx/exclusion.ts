/** The nodes that `--exclude` names. */
import { nearest } from '../support/suggest.js';
import { nameOf, opOf, protoHas, resultsOf } from './nodes.js';
import type { Onnx } from './proto.js';

type Node = Onnx.INodeProto;

const MOST_LISTED = 8;

/** `*` stands for any text, and every other character for itself. */
function matches(pattern: string, name: string): boolean {
  const [first, ...parts] = pattern.split('*');
  const last = parts.pop();
  if (last === undefined) return name === pattern;
  let at = name.startsWith(first) ? first.length : Infinity;
  for (const part of parts) at = name.includes(part, at) ? name.indexOf(part, at) + part.length : Infinity;
  return name.endsWith(last) && at <= name.length - last.length;
}

export interface Exclusion {
  nodes: Set<Node>;
  /** A sentence for each pattern that names nothing. */
  mistakes: string[];
}

/** A pattern is held against a node's name, its op and its results. `partsOf` gives the nodes that one stands for. */
export function exclusionOf(
  nodes: Node[],
  patterns: string[] = [],
  partsOf = (node: Node): Node[] => [node],
): Exclusion {
  const namesOf = (node: Node): string[] =>
    partsOf(node).flatMap((part) => [nameOf(part), opOf(part), ...resultsOf(part)]);
  const found = patterns.map((pattern) =>
    nodes.filter((node) => namesOf(node).some((name) => matches(pattern, name))),
  );
  const mistakes = patterns.flatMap((pattern, index) => {
    if (found[index].length > 0) return [];
    const meant = nearest(pattern, nodes.flatMap(namesOf));
    const some = nodes
      .filter((node) => protoHas(node, 'layer'))
      .slice(0, MOST_LISTED)
      .map(nameOf);
    const hint =
      meant === undefined ? `Its first layers are ${some.join(', ')}.` : `Did you mean "${meant}"?`;
    return `--exclude "${pattern}" names no node, op or value of the model. ${hint}`;
  });
  return { nodes: new Set(found.flat()), mistakes };
}
