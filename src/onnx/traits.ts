/** What the nodes of any model tell of its numbers. */
import type { OnnxFile } from './file.js';
import { storedValues } from './flow.js';
import { inExecutionOrder, opOf, readsOf, resultsOf, storedTensors, subgraphsOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { ELEMENT_TYPES } from './types.js';

export const PRECISIONS = ['float32', 'float16', 'int8'] as const;
export type Precision = (typeof PRECISIONS)[number];

export const SCORES = ['logits', 'probabilities', 'log-probabilities'] as const;
export type Scores = (typeof SCORES)[number];

const QUANTISED = /QuantizeLinear$|DequantizeLinear$|QLinear|Integer/;
const RANDOM = /^(Random|Multinomial|Bernoulli)/;
const RANKING = /^(TopK|ArgMax|ArgMin|Hardmax|NonMaxSuppression)$/;
const PASSING = /^(Identity|Reshape|Flatten|Squeeze|Dropout|Cast|QuantizeLinear|DequantizeLinear)$/;
const SCORES_BY_OP = new Map<string, Scores>([
  ['Softmax', 'probabilities'],
  ['Sigmoid', 'probabilities'],
  ['LogSoftmax', 'log-probabilities'],
  ...['Gemm', 'MatMul', 'Conv', 'Add', 'BatchNormalization', 'GlobalAveragePool', 'ReduceMean'].map(
    (op) => [op, 'logits'] as const,
  ),
]);

function withInner(node: Onnx.INodeProto): Onnx.INodeProto[] {
  return [node, ...subgraphsOf(node).flatMap((graph) => graph.node!.flatMap(withInner))];
}

/** The coarsest that any part of it computes in. */
export function precisionOf({ graph }: OnnxFile): Precision {
  if (graph.node!.flatMap(withInner).some((node) => QUANTISED.test(opOf(node)))) return 'int8';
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
      RANDOM.test(opOf(node)) ||
      (opOf(node) === 'Dropout' && !!node.input![2] && !isFalse(stored.get(node.input![2]))),
  );
}

/** The values that depend on a ranking, which the least rounding can change. */
export function rankedValues(file: OnnxFile): Set<string> {
  return valuesBehind(file, (node) => RANKING.test(opOf(node)));
}

/** The op that gives an output its values, behind those that only pass them on. */
function lastOpOf({ graph }: OnnxFile, output: string): string | undefined {
  const writers = new Map(graph.node!.map((node) => [node.output![0], node]));
  let node = writers.get(output);
  while (node && PASSING.test(opOf(node))) node = writers.get(node.input![0]);
  return node && opOf(node);
}

/** What the output of a classifier holds, where its last op tells. */
export function scoresOf(file: OnnxFile, output: string): Scores | undefined {
  return SCORES_BY_OP.get(lastOpOf(file, output) ?? '');
}
