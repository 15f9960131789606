/** What the nodes of any model tell of its numbers. */
import { storedValues, type OnnxFile } from './file.js';
import {
  inExecutionOrder,
  intOf,
  opOf,
  protoHas,
  readsOf,
  resultsOf,
  storedTensors,
  subgraphsOf,
} from './nodes.js';
import type { Onnx } from './proto.js';
import { ELEMENT_TYPES, typeOfCode } from './types.js';

export const PRECISIONS = ['float32', 'float16', 'int8'] as const;
export type Precision = (typeof PRECISIONS)[number];

export const SCORES = ['logits', 'probabilities', 'log-probabilities'] as const;
export type Scores = (typeof SCORES)[number];

function withInner(node: Onnx.INodeProto): Onnx.INodeProto[] {
  return [node, ...subgraphsOf(node).flatMap((graph) => graph.node!.flatMap(withInner))];
}

/** The coarsest that any part of it computes in. */
export function precisionOf({ graph }: OnnxFile): Precision {
  if (graph.node!.flatMap(withInner).some((node) => protoHas(node, 'integer'))) return 'int8';
  const types = [
    ...storedTensors(graph).map(({ dataType }) => dataType),
    ...[...graph.input!, ...graph.output!].map(({ type }) => type?.tensorType?.elemType),
  ];
  return types.includes(ELEMENT_TYPES.float16.code) ? 'float16' : 'float32';
}

/** The values that depend on a node of some kind. */
function valuesBehind({ graph }: OnnxFile, isOfKind: (node: Onnx.INodeProto) => boolean): Set<string> {
  const values = new Set<string>();
  for (const node of inExecutionOrder(graph.node!)) {
    if (withInner(node).some(isOfKind) || readsOf(node).some((name) => values.has(name)))
      resultsOf(node).forEach((name) => values.add(name));
  }
  return values;
}

/** The values that depend on random numbers, and so differ between processes. */
export function randomValues(file: OnnxFile): Set<string> {
  const stored = storedValues(file);
  const isFalse = (tensor?: Onnx.ITensorProto): boolean =>
    tensor !== undefined && !tensor.rawData?.[0] && !tensor.int32Data?.[0];
  return valuesBehind(
    file,
    (node) =>
      protoHas(node, 'random') ||
      (opOf(node) === 'Dropout' && !!node.input![2] && !isFalse(stored.get(node.input![2]))),
  );
}

/** The values that depend on a ranking, which the least rounding can change. */
export function rankedValues(file: OnnxFile): Set<string> {
  return valuesBehind(file, (node) => protoHas(node, 'ranks'));
}

/** The values that runtimes round differently. Sizes are exact, and so is what follows from them or from integer inputs. */
function roundedValues(file: OnnxFile): Set<string> {
  const stored = storedValues(file);
  const isFloat = (code?: number | null): boolean => typeOfCode(code ?? 0)?.startsWith('float') ?? false;
  const values = new Set(
    file.graph.input!.flatMap(({ name, type }) =>
      isFloat(type?.tensorType?.elemType) && !stored.has(name!) ? name! : [],
    ),
  );
  for (const node of inExecutionOrder(file.graph.node!)) {
    if (protoHas(node, 'shapeOnly')) continue;
    if (protoHas(node, 'rounds') || readsOf(node).some((name) => values.has(name)))
      resultsOf(node).forEach((name) => values.add(name));
  }
  return values;
}

/** The values behind a threshold or a cast to integers, which the least rounding can move by a whole step. */
export function steppedValues(file: OnnxFile): Set<string> {
  const rounded = roundedValues(file);
  const isStep = (node: Onnx.INodeProto): boolean =>
    opOf(node) === 'Cast' ? /int|bool/.test(typeOfCode(intOf(node, 'to', 0)) ?? '') : protoHas(node, 'steps');
  return valuesBehind(file, (node) => isStep(node) && node.input!.some((name) => rounded.has(name)));
}

/** What the output of a classifier holds, where its last ops tell. */
export function scoresOf({ graph }: OnnxFile, output: string): Scores | undefined {
  const writers = new Map(graph.node!.map((node) => [node.output![0], node]));
  // Null is a mixture that holds probabilities or their logarithms. Undefined is any other value.
  const known = new Map<string, Scores | null | undefined>();
  const kindOf = (name: string): Scores | null | undefined => {
    if (!known.has(name)) known.set(name, writers.has(name) ? madeBy(writers.get(name)!) : undefined);
    return known.get(name);
  };
  const madeBy = (node: Onnx.INodeProto): Scores | null | undefined => {
    const op = opOf(node);
    if (protoHas(node, 'passes')) return kindOf(node.input![0]);
    if (protoHas(node, 'squashes')) return op === 'LogSoftmax' ? 'log-probabilities' : 'probabilities';
    if (protoHas(node, 'layer') || protoHas(node, 'affine')) return 'logits';
    const averages = protoHas(node, 'averages');
    if (!averages && !protoHas(node, 'broadcasts') && op !== 'Concat') return undefined;
    const kinds = (op === 'ReduceMean' ? node.input!.slice(0, 1) : node.input!).map(kindOf);
    if (kinds.every((kind) => kind === undefined || kind === 'logits'))
      return op === 'Add' || averages ? 'logits' : undefined;
    return averages && kinds.every((kind) => kind === 'probabilities') ? 'probabilities' : null;
  };
  return kindOf(output) ?? undefined;
}
