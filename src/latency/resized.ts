/** The key that a kernel would have with fewer channels, without deriving the network around it. */
import type { Channels, Widths } from '../graph/channels.js';
import type { OpNode } from '../graph/ir.js';
import type { Value } from '../onnx/flow.js';
import { opOf, readsOf, resultsOf } from '../onnx/nodes.js';
import type { Kernel } from './kernels.js';
import { keyOf } from './keys.js';

/** The channel groups that a kernel's key depends on. */
export function groupsOfKernel({ nodes }: Kernel, channels: Channels): number[] {
  const names = nodes.flatMap((node) => [...readsOf(node), ...resultsOf(node)]);
  return [...new Set(names.flatMap((name) => channels.groupsOf(name)))];
}

/** `source` is the kernel's head in the graph. Undefined where nothing is left for the kernel to do. */
export function keyAt(
  kernel: Kernel,
  source: OpNode,
  channels: Channels,
  widths: Widths,
): string | undefined {
  const values = new Map<string, Value>();
  for (const name of kernel.nodes.flatMap((node) => [...readsOf(node), ...resultsOf(node)])) {
    const value = kernel.values.get(name)!;
    const shape = channels.groupsOf(name).length > 0 ? channels.shapeAt(name, widths) : value.shape;
    values.set(name, { ...value, shape: value.kind === 'computed' ? shape.with(0, value.shape[0]) : shape });
  }
  const input = kernel.head.input!.filter((name) => !values.get(name)?.shape.includes(0));
  const isConcat = opOf(kernel.head) === 'Concat';
  if (input.length < (isConcat ? 2 : kernel.head.input!.length)) return undefined;
  const resized = channels.nodeAt(source, widths);
  const attribute = kernel.head.attribute!.map((each) =>
    each.name === 'group' && resized.op === 'Conv' ? { ...each, i: resized.attributes.group } : each,
  );
  const head = { ...kernel.head, input, attribute };
  const nodes = kernel.nodes.map((node) => (node === kernel.head ? head : node));
  return keyOf({ ...kernel, head, nodes, values, main: isConcat ? input[0] : kernel.main });
}
