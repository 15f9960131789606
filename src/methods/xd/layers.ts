/** Puts XD-operations in the place of a backbone's convolutions, and says how far they have moved from there. */
import type { Network, OpNode, Weights } from '../../graph/ir.js';
import { inferShapes } from '../../graph/shapes.js';
import { withUsedWeights, xdStarts } from '../../graph/weights.js';
import { operationWeights, XD_PARTS, xdPlan, xdShapes } from '../../graph/xd.js';
import { InputError, listSome } from '../../support/errors.js';
import { product, sum } from '../../support/numbers.js';

/** `stem/Conv` is known as `stem`. */
export function layerName({ name, outputs }: OpNode): string {
  return (name || outputs[0]).replace(/(?<=.)\/Conv$/, '');
}

/** A pattern matches a whole name, or a scope that it lies in. `*` stands for any text. */
function matcher(pattern: string): RegExp {
  const pieces = pattern.split('*').map((piece) => piece.replace(/[\\^$.+?()[\]{}|]/g, '\\$&'));
  return new RegExp(`^${pieces.join('.*')}(/|$)`);
}

/** In the order of the network. Without patterns, those whose kernel covers more than one position. */
export function chosenLayers(backbone: Network, patterns?: string[]): OpNode[] {
  const convolutions = backbone.nodes.filter(({ op }) => op === 'Conv');
  if (convolutions.length === 0)
    throw new InputError(`${backbone.name} has no convolution for xd to replace.`);
  const names = `Its convolutions are:\n${listSome(convolutions.map(layerName), 40)}`;
  if (!patterns) {
    const spatial = convolutions.filter(({ inputs }) => product(backbone.weights[inputs[1]].slice(2)) > 1);
    if (spatial.length > 0) return spatial;
    throw new InputError(
      `${backbone.name} has only pointwise convolutions. Name some with --xd-layers. ${names}`,
    );
  }
  const matched = patterns.flatMap((pattern) => {
    const found = convolutions.filter((node) => matcher(pattern).test(node.name || node.outputs[0]));
    if (found.length > 0) return found;
    throw new InputError(`--xd-layers "${pattern}" matches no convolution of ${backbone.name}. ${names}`);
  });
  return convolutions.filter((node) => matched.includes(node));
}

/** `depth` is that of K, L and M. The new weights are constants, whose start `xdStarts` gives. */
export function withXd(backbone: Network, layers: OpNode[], depth: number[]): Network {
  const [shapeOf, weights] = [inferShapes(backbone), { ...backbone.weights }];
  const nodes = backbone.nodes.map((node): OpNode => {
    if (node.op !== 'Conv' || !layers.includes(node)) return node;
    const attributes = { ...node.attributes, depth };
    const shapes = xdShapes(xdPlan(node.inputs.map(shapeOf), attributes));
    const parts = XD_PARTS.map((part) => {
      const name = `${node.outputs[0]}/xd.${part}`;
      weights[name] = shapes[part];
      return name;
    });
    return { ...node, op: 'XD', inputs: node.inputs.toSpliced(2, 0, ...parts), attributes };
  });
  return { ...backbone, nodes, weights };
}

/** The backbone again. */
export function withoutXd(graph: Network): Network {
  const nodes = graph.nodes.map((node): OpNode => {
    if (node.op !== 'XD') return node;
    const { strides, pads, dilations, group } = node.attributes;
    const inputs = node.inputs.toSpliced(2, XD_PARTS.length);
    return { ...node, op: 'Conv', inputs, attributes: { strides, pads, dilations, group } };
  });
  return withUsedWeights({ ...graph, nodes });
}

/** By XD-operation: the Euclidean distance of its parameters from the convolution's, relative to the size of those. */
export function distancesMoved(graph: Network, weights: Weights): Map<OpNode<'XD'>, number> {
  const starts = xdStarts(graph);
  const squares = (node: OpNode, term: (start: number, now: number) => number): number =>
    sum(
      operationWeights(node).map((name) => {
        const now = weights.get(name)!;
        return starts.get(name)!.reduce((total, start, at) => total + term(start, now[at]) ** 2, 0);
      }),
    );
  const nodes = graph.nodes.filter((node) => node.op === 'XD');
  return new Map(
    nodes.map((node) => [
      node,
      Math.sqrt(squares(node, (start, now) => now - start) / squares(node, (start) => start)),
    ]),
  );
}
