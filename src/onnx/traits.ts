/** What the nodes of any model tell of its numbers. */
import { storedValues, type OnnxFile } from './file.js';
import { inExecutionOrder, intOf, opOf, readsOf, resultsOf, storedTensors, subgraphsOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { ELEMENT_TYPES, typeOfCode } from './types.js';

export const PRECISIONS = ['float32', 'float16', 'int8'] as const;
export type Precision = (typeof PRECISIONS)[number];

export const SCORES = ['logits', 'probabilities', 'log-probabilities'] as const;
export type Scores = (typeof SCORES)[number];

const QUANTISED = /QuantizeLinear$|DequantizeLinear$|QLinear|Integer/;
const RANDOM = /^(Random|Multinomial|Bernoulli)/;
const RANKING = /^(TopK|ArgMax|ArgMin|Hardmax|NonMaxSuppression)$/;
const STEPPING = /^(Floor|Ceil|Round|Sign|Mod|Equal|(Greater|Less)(OrEqual)?|ThresholdedRelu|Shrink)$/;
/** Their results are rounded floats, even where the model's inputs are integers. */
const ROUNDING = /Conv|Gemm|MatMul|Einsum|Normalization|Softmax|Attention|LSTM|GRU|RNN/;
const PASSING = /^(Identity|Reshape|Flatten|Squeeze|Unsqueeze|Transpose|Dropout|Cast|(Deq|Q)uantizeLinear)$/;
const AVERAGING = /^(GlobalAveragePool|ReduceMean|Mean)$/;
const COMBINING = /^(Add|Sum|Mul|Div|Concat)$/;
const SCORES_BY_OP = new Map<string, Scores>([
  ['Softmax', 'probabilities'],
  ['Sigmoid', 'probabilities'],
  ['LogSoftmax', 'log-probabilities'],
  ...['Gemm', 'MatMul', 'Conv', 'BatchNormalization'].map((op) => [op, 'logits'] as const),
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
    if (/^(Shape|Size)$/.test(opOf(node))) continue;
    if (ROUNDING.test(opOf(node)) || readsOf(node).some((name) => values.has(name)))
      resultsOf(node).forEach((name) => values.add(name));
  }
  return values;
}

/** The values behind a threshold or a cast to integers, which the least rounding can move by a whole step. */
export function steppedValues(file: OnnxFile): Set<string> {
  const rounded = roundedValues(file);
  const isStep = (node: Onnx.INodeProto): boolean =>
    opOf(node) === 'Cast'
      ? /int|bool/.test(typeOfCode(intOf(node, 'to', 0)) ?? '')
      : STEPPING.test(opOf(node));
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
    if (PASSING.test(op)) return kindOf(node.input![0]);
    if (!AVERAGING.test(op) && !COMBINING.test(op)) return SCORES_BY_OP.get(op);
    const kinds = (op === 'ReduceMean' ? node.input!.slice(0, 1) : node.input!).map(kindOf);
    if (kinds.every((kind) => kind === undefined || kind === 'logits'))
      return op === 'Add' || AVERAGING.test(op) ? 'logits' : undefined;
    return AVERAGING.test(op) && kinds.every((kind) => kind === 'probabilities') ? 'probabilities' : null;
  };
  return kindOf(output) ?? undefined;
}
