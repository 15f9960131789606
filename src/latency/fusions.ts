/**
 * Joins the pieces of a transformer that ONNX Runtime fuses. A joined piece keeps its `parts`, and its key lists
 * theirs, so that a table which has only those still answers.
 */
import type { Network, OpNode } from '../graph/ir.js';
import { sameShape } from '../graph/ops.js';
import { intOf, intsOf } from '../onnx/nodes.js';
import { grouped, product } from '../support/numbers.js';
import type { Group, Piece } from './partition.js';

const SPELLED_NORM = 'ReduceMean Sub Pow ReduceMean Add Sqrt Div Mul Add';

const typeOf = (node: OpNode<'Onnx'>): string => node.attributes.type;

/** Over the last axis of a sequence. */
function isLayerNorm({ head, nodes, main, values }: Piece): boolean {
  const { proto } = head.attributes;
  if (values.get(main)?.shape.length !== 3) return false;
  if (typeOf(head) === 'LayerNormalization') return [-1, 2].includes(intOf(proto, 'axis', -1));
  return nodes.map(typeOf).join(' ') === SPELLED_NORM && ['-1', '2'].includes(String(intsOf(proto, 'axes')));
}

function endsInResidual({ nodes, values, network }: Piece): boolean {
  const last = nodes.at(-1)!;
  if (network.spelling?.unmatchedSums?.has(last.outputs[0])) return false;
  const [a, b] = last.inputs.map((name) => values.get(name));
  return (
    typeOf(last) === 'Add' && a?.kind === 'computed' && b?.kind === 'computed' && sameShape(a.shape, b.shape)
  );
}

function isOfStacks({ head, values }: Piece): boolean {
  return typeOf(head) === 'MatMul' && head.inputs.every((name) => values.get(name)?.kind === 'computed');
}

/** A factor, or a swap of the last two axes, which a product takes in its stride. */
function foldsIntoProduct({ head, nodes, values }: Piece): boolean {
  if (nodes.length > 1) return false;
  const isFactor = (name: string): boolean =>
    values.get(name)?.kind === 'constant' && product(values.get(name)!.shape) === 1;
  if (typeOf(head) === 'Mul') return head.inputs.some(isFactor);
  if (typeOf(head) === 'Div') return isFactor(head.inputs[1]);
  const perm = typeOf(head) === 'Transpose' ? intsOf(head.attributes.proto, 'perm') : undefined;
  if (!perm || perm.length < 2) return false;
  return perm.every(
    (axis, place) => axis === (place < perm.length - 2 ? place : 2 * perm.length - 3 - place),
  );
}

const isInteger = ({ head }: Piece): boolean => typeOf(head) === 'MatMulInteger';

/** `pieces` are in execution order. `describe` makes a piece of any nodes. */
export function fused(network: Network<'Onnx'>, pieces: Piece[], describe: (group: Group) => Piece): Piece[] {
  if (!pieces.some((piece) => isOfStacks(piece) || isLayerNorm(piece) || isInteger(piece))) return pieces;
  const readings = pieces.flatMap((piece) => piece.operands.map((name) => ({ name, piece })));
  const readers = grouped(readings, ({ name }) => name);
  const onlyReader = ({ results: [name, ...others] }: Piece): Piece | undefined =>
    others.length === 0 && !network.outputs.includes(name) && readers.get(name)?.length === 1
      ? readers.get(name)![0].piece
      : undefined;
  const hosts = new Map<Piece, Piece>();
  for (const piece of pieces.toReversed()) {
    const reader = onlyReader(piece);
    if (!reader) continue;
    const host = hosts.get(reader) ?? reader;
    const feedsProduct = host !== reader || host.head.inputs.includes(piece.results[0]);
    // `SkipLayerNormalization` takes in the bias and the residual, and `FusedMatMul` its operands' factors and swaps.
    if (isLayerNorm(reader) && endsInResidual(piece)) hosts.set(reader, piece);
    else if (isOfStacks(host) && feedsProduct && !isLayerNorm(reader) && foldsIntoProduct(piece))
      hosts.set(piece, host);
  }
  // `MatMulIntegerToFloat` takes in the cast of the sums, their scaling and the bias.
  for (const piece of pieces.filter(isInteger)) {
    const cast = onlyReader(piece);
    const scaling = cast && typeOf(cast.head) === 'Cast' ? onlyReader(cast) : undefined;
    if (!scaling || typeOf(scaling.head) !== 'Mul' || hosts.has(scaling)) continue;
    const norms = pieces.filter((each) => hosts.get(each) === scaling);
    for (const guest of [cast!, scaling, ...norms]) hosts.set(guest, piece);
  }
  const guests = grouped(
    pieces.filter((piece) => hosts.has(piece)),
    (piece) => hosts.get(piece)!.head.outputs[0],
  );
  return pieces.flatMap((piece) => {
    if (hosts.has(piece)) return [];
    const parts = [piece, ...(guests.get(piece.head.outputs[0]) ?? [])];
    if (parts.length === 1) return piece;
    const members = new Set(parts.flatMap(({ nodes }) => nodes));
    return {
      ...describe({ head: piece.head, nodes: network.nodes.filter((node) => members.has(node)) }),
      parts,
    };
  });
}
