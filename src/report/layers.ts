/** A network as people read it: one row for each kernel, and a few kinds of kernel, each with one colour on every page. */
import type { Network, OpNode } from '../graph/ir.js';
import { formatShape, hasTrait, onnxHas, opMacs } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { kernelsFor } from '../latency/kernels.js';
import { parseKey } from '../latency/keys.js';
import type { Profile } from '../runtime/profile.js';
import { sum } from '../support/numbers.js';

export interface Layer {
  name: string;
  key: string;
  output: string;
  params: number;
  macs: number;
}

/** Exporters name a layer after its module and its op, such as `/stem/Conv`. */
function withoutOp({ name, attributes }: OpNode<'Onnx'>): string {
  return name.replace(new RegExp(`(?<=.)/${attributes.type}$`), '');
}

export function layersOf(
  graph: Network,
  profile: Pick<Profile, 'batch' | 'precision'> = { batch: 1, precision: 'float32' },
): Layer[] {
  const shapeOf = inferShapes(graph);
  const writers = new Map(graph.nodes.map((node) => [node.outputs[0], node]));
  const macsOf = (node: OpNode): number => opMacs(node, node.inputs.map(shapeOf), shapeOf(node.outputs[0]));
  return kernelsFor(graph, profile).map(({ key, head, nodes: parts }) => {
    const nodes = parts.flatMap(({ outputs }) => outputs).flatMap((name) => writers.get(name) ?? []);
    const last = nodes.at(-1);
    return {
      name: hasTrait(head, 'layer') && hasTrait(head, 'affine') ? withoutOp(head) : head.name,
      key,
      output: last ? formatShape(shapeOf(last.outputs[0]).slice(1)) : '',
      params: countParameters({ ...graph, nodes }),
      macs: sum(nodes.map(macsOf)),
    };
  });
}

const COLORS = {
  'Pointwise convolution': 'c0',
  'Depthwise convolution': 'c1',
  'Dense or grouped convolution': 'c2',
  'Matrix product': 'c3',
  Other: 'faint',
};

export type Kind = keyof typeof COLORS;

export const KINDS = Object.keys(COLORS) as Kind[];

export function kindOf(key: string): Kind {
  const { ops, fields } = parseKey(key);
  if (ops.some((op) => onnxHas(op, 'product'))) return 'Matrix product';
  if (!ops.includes('Conv')) return 'Other';
  if (fields.group && fields.group === fields.in?.split('x')[0]) return 'Depthwise convolution';
  return !fields.group && /^1(x1)*$/.test(fields.kernel ?? '')
    ? 'Pointwise convolution'
    : 'Dense or grouped convolution';
}

export function colorOfKind(kind: Kind): string {
  return COLORS[kind];
}
