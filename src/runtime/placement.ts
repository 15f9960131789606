/** Which nodes run on the CPU. ONNX Runtime tells that only in its log. This file runs in browsers too. */

/** A node of the graph as the runtime optimised it. `name` is empty if the model gives it none. */
export interface PlacedNode {
  name: string;
  op: string;
}

const HEADING = /(All nodes|Node\(s\)) placed on \[(\w+)\]/;
const NODE = /VerifyEachNodeIsAssignedToAnEp\] {3}(\S+) \((.*)\)/;

/** Reads the verbose log of creating a session that is known to leave something to the CPU. */
export function nodesOnCpu(log: string): PlacedNode[] {
  const nodes: PlacedNode[] = [];
  let isCpu = false;
  for (const line of log.split('\n')) {
    const [node, heading] = [NODE.exec(line), HEADING.exec(line)];
    if (node && isCpu) nodes.push({ name: node[2], op: node[1] });
    if (node || !heading) continue;
    isCpu = heading[2] === 'CPUExecutionProvider';
    if (isCpu && heading[1] === 'All nodes') return [{ name: '', op: 'every node' }];
  }
  return nodes.length > 0 ? nodes : [{ name: '', op: 'unidentified nodes' }];
}

/** The ops with which exporters compute a shape from a free dimension. */
const SIZE_OPS = ['Shape', 'Gather', 'Unsqueeze', 'Concat', 'Slice'];

/** A line to end a warning of these nodes with, or nothing. */
export function fallbackAdvice(nodes: PlacedNode[]): string {
  return nodes.some(({ op }) => SIZE_OPS.includes(op))
    ? '\nNodes that compute shapes vanish from a model of fixed sizes. "trimtab export --batch 1" fixes the batch.'
    : '';
}
