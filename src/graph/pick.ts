/** Takes the choices out of a graph, and gives the outputs their names back afterwards. */
import { liveNodes, picker, type Assignment, type Graph, type OpNode, type Path } from './ir.js';
import { withoutTwins } from './twins.js';

/** The ops that `assignment` picks, reading one another directly. Every value keeps the name that its op gave it. */
export function pickPath(graph: Graph, assignment: Assignment): Path {
  const aliases = new Map<string, string>();
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const picked: OpNode[] = [];
  const pick = picker(graph, assignment);
  for (const node of liveNodes(graph, (choice) => [pick(choice)])) {
    if (node.op !== 'Choice') {
      picked.push(node);
      continue;
    }
    const candidate = pick(node);
    picked.push(...candidate.nodes);
    aliases.set(node.outputs[0], resolve(candidate.output));
  }
  const path = {
    nodes: picked.map((node) => ({ ...node, inputs: node.inputs.map(resolve) })),
    results: graph.outputs.map(resolve),
  };
  return graph.wiring ? withoutTwins(path) : path;
}

/** A graph output keeps its name even where the node that produced it is gone. */
export function withPublicNames(graph: Graph, { nodes, results }: Path): OpNode[] {
  const fixed = [...graph.inputs.map(({ name }) => name), ...graph.outputs];
  const names = new Map(fixed.map((name) => [name, name]));
  const copies: OpNode[] = [];
  graph.outputs.forEach((name, index) => {
    const result = results[index];
    if (!names.has(result)) names.set(result, name);
    // A value has one name, so a second needs a node. A concat of one input is the identity.
    if (names.get(result) !== name) {
      copies.push({ op: 'Concat', name, inputs: [result], outputs: [name], attributes: {} });
    }
  });
  const rename = (name: string): string => names.get(name) ?? name;
  return [...nodes, ...copies].map((node) => ({
    ...node,
    inputs: node.inputs.map(rename),
    outputs: node.outputs.map(rename),
  }));
}
