/** Cuts graphs into kernels: the pieces that a runtime may execute as one, and that tables have times for. */
import { outerValues, type Graph, type Network, type Op, type OpNode, type Shape } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { inferShapes, type ShapeOf } from '../graph/shapes.js';

export interface Kernel {
  /** Everything that its time depends on, such as `Conv+Clip in=16x14x14 out=48 kernel=1x1`. */
  key: string;
  /** A chain: each node reads the one before it. */
  nodes: OpNode[];
  shapeOf: ShapeOf;
}

/** What can join a convolution or matmul, in this order. */
const FOLLOWERS: Op[][] = [['BatchNormalization'], ['Add'], ['Relu', 'Clip']];

function windowFields({ strides, pads }: { strides: Shape; pads: Shape }): string[] {
  return [`stride=${formatShape(strides)}`, `pad=${pads.join()}`];
}

const DEFAULT_FIELDS = new Set(['stride=1x1', 'pad=0,0,0,0', 'dilation=1x1', 'group=1']);
const noFields = (): string[] => [];
const poolFields = ({ attributes }: OpNode<'MaxPool' | 'AveragePool'>): string[] => [
  `kernel=${formatShape(attributes.kernel_shape)}`,
  ...windowFields(attributes),
];

/** Keys are stored in tables, so a change here needs a migration of them. */
const FIELDS: { [O in Op]: (node: OpNode<O>, inputs: Shape[]) => string[] } = {
  Conv: ({ attributes }, [, filter]) => [
    `out=${filter[0]}`,
    `kernel=${formatShape(filter.slice(2))}`,
    ...windowFields(attributes),
    `dilation=${formatShape(attributes.dilations)}`,
    `group=${attributes.group}`,
  ],
  Gemm: (_, [, matrix]) => [`out=${matrix[0]}`],
  BatchNormalization: noFields,
  Relu: noFields,
  Clip: noFields,
  Add: noFields,
  Concat: (_, [, ...others]) => [`with=${others.map((shape) => shape[1]).join()}`],
  MaxPool: poolFields,
  AveragePool: poolFields,
  GlobalAveragePool: noFields,
  Flatten: noFields,
};

function fieldsOf<O extends Op>(node: OpNode<O>, inputs: Shape[]): string[] {
  return FIELDS[node.op](node, inputs).filter((field) => !DEFAULT_FIELDS.has(field));
}

/** A batch norm that joins a kernel folds into its weights, so the key is the same before and after export. */
function keyOf([head, ...followers]: OpNode[], shapeOf: ShapeOf): string {
  const ops = [head, ...followers.filter(({ op }) => op !== 'BatchNormalization')].map(({ op }) => op);
  const inputs = head.inputs.map(shapeOf);
  return [ops.join('+'), `in=${formatShape(inputs[0].slice(1))}`, ...fieldsOf(head, inputs)].join(' ');
}

/** `exported` are the values that something outside `nodes` reads: no kernel can hide them. */
function partition(nodes: OpNode[], exported: string[], shapeOf: ShapeOf): Kernel[] {
  const soleReaders = new Map<string, OpNode | undefined>(exported.map((name) => [name, undefined]));
  for (const node of nodes) {
    for (const name of node.inputs) soleReaders.set(name, soleReaders.has(name) ? undefined : node);
  }
  const joined = new Set<OpNode>();
  return nodes.flatMap((head) => {
    if (joined.has(head)) return [];
    const chain = [head];
    for (const ops of head.op === 'Conv' || head.op === 'Gemm' ? FOLLOWERS : []) {
      const next = soleReaders.get(chain.at(-1)!.outputs[0]);
      if (!next || joined.has(next) || !ops.includes(next.op)) continue;
      chain.push(next);
      joined.add(next);
    }
    return { key: keyOf(chain, shapeOf), nodes: chain, shapeOf };
  });
}

export function kernelsOf(network: Network): Kernel[] {
  return partition(network.nodes, network.outputs, inferShapes(network));
}

export interface SpaceKernels {
  /** Those of every architecture. */
  fixed: Kernel[];
  /** By decision and option. */
  options: Kernel[][][];
}

/** No kernel crosses the edge of a choice, so a space must keep each layer with what follows it. */
export function spaceKernelsOf(space: Graph): SpaceKernels {
  const shapeOf = inferShapes(space);
  const choices = space.nodes.filter((node) => node.op === 'Choice');
  const exported = [
    ...space.outputs,
    ...choices.flatMap(({ candidates }) => candidates.flatMap(outerValues)),
  ];
  const fixed = partition(
    space.nodes.filter((node) => node.op !== 'Choice'),
    exported,
    shapeOf,
  );
  const options = space.decisions.map(({ name, options }) =>
    options.map((_, option) =>
      choices
        .filter(({ decision }) => decision === name)
        .flatMap(({ candidates }) =>
          partition(candidates[option].nodes, [candidates[option].output], shapeOf),
        ),
    ),
  );
  return { fixed, options };
}

export function distinct(kernels: Kernel[]): Kernel[] {
  return [...new Map(kernels.map((kernel) => [kernel.key, kernel])).values()];
}

/** Every kernel that some architecture of a space, or a plain network, contains. */
export function allKernelsOf(graph: Graph): Kernel[] {
  const { fixed, options } = spaceKernelsOf(graph);
  return distinct([...fixed, ...options.flat(2)]);
}
