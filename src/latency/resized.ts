/** The key that a kernel would have with fewer channels, without deriving the network around it. */
import type { Channels, Widths } from '../graph/channels.js';
import type { OpNode } from '../graph/ir.js';
import { operandsOf } from '../graph/ops.js';
import { spelledNode, valuesOfSteps } from '../onnx/spelled.js';
import { stepsOf } from '../onnx/steps.js';
import type { Kernel } from './kernels.js';
import { keyOf } from './keys.js';
import type { Piece } from './partition.js';

/** The nodes of the graph that a kernel spells, in whole or in part. That of its head comes first. */
export function sourcesOf({ head, nodes, network }: Kernel): OpNode[] {
  return [...new Set([head, ...nodes].map((node) => network.spelling!.origins!.get(node.outputs[0])!))];
}

const tensorsOf = (node: OpNode): string[] => [...operandsOf(node), ...node.outputs];

/** The channel groups that a kernel's key depends on. */
export function groupsOfKernel(kernel: Kernel, channels: Channels): number[] {
  return [
    ...new Set(
      sourcesOf(kernel)
        .flatMap(tensorsOf)
        .flatMap((name) => channels.groupsOf(name)),
    ),
  ];
}

/** Undefined where nothing is left for the kernel to do. */
export function keyAt(kernel: Kernel, channels: Channels, widths: Widths, opset: number): string | undefined {
  const values: Kernel['values'] = new Map();
  const spelled = new Map<string, Kernel['head']>();
  let { main } = kernel;
  for (const [index, whole] of sourcesOf(kernel).entries()) {
    const emptied = new Set<string>();
    for (const name of tensorsOf(whole)) {
      const [value, cut] = [kernel.values.get(name)!, channels.shapeAt(name, widths)];
      // The kernel has its own batch size.
      const shape = value.shape.map((size, axis) =>
        cut[axis] === channels.shapeOf(name)[axis] ? size : cut[axis],
      );
      values.set(name, { ...value, shape });
      if (shape.includes(0) && !value.shape.includes(0)) emptied.add(name);
    }
    const isConcat = whole.op === 'Concat';
    const inputs = whole.inputs.filter((name) => !isConcat || !emptied.has(name));
    if (isConcat ? inputs.length < 2 : index === 0 && emptied.size > 0) return undefined;
    if (isConcat && emptied.has(main)) [main] = inputs;
    const steps = stepsOf(
      { ...channels.nodeAt(whole, widths), inputs },
      { opset, shapeOf: (name) => values.get(name)!.shape },
    );
    for (const [name, value] of valuesOfSteps(steps))
      values.set(name, { ...value, kind: kernel.values.get(name)?.kind ?? value.kind });
    for (const node of steps.nodes.map((proto) => spelledNode(proto, values)))
      spelled.set(node.outputs[0], node);
  }
  function resized(piece: Piece): Piece {
    const [head, ...nodes] = [piece.head, ...piece.nodes].map((node) => spelled.get(node.outputs[0])!);
    return { ...piece, head, nodes, values, parts: piece.parts?.map(resized) };
  }
  return keyOf({ ...resized(kernel), main });
}
