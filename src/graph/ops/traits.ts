/** The traits of ONNX's ops: those of the record that reads an op, or else those of the table here. */
import type { Reader, Trait } from './record.js';
import { OPS } from './table.js';

const named = (names: string): RegExp => new RegExp(`^(${names.split(' ').join('|')})$`);

/** For the ops that no record reads. A pattern takes in the ops of other domains too. An op with no trait is a kernel of its own. */
const WITHOUT_RECORD: { [T in Trait]?: RegExp } = {
  fuses: named('Swish'),
  streams: named(
    'LRN IsNaN And Or Xor Not Equal Greater GreaterOrEqual Less LessOrEqual GatherND CumSum DynamicQuantizeLinear',
  ),
  valueDependent: named(
    'If Loop Scan NonMaxSuppression NonZero RoiAlign MaxRoiPool GridSample TopK Unique Range OneHot',
  ),
  shapeOnly: named('Shape Size'),
  passes: named('Identity Dropout QuantizeLinear DequantizeLinear'),
  rounds: /Conv|Gemm|MatMul|Einsum|Normalization|Softmax|Attention|LSTM|GRU|RNN/,
  steps: named(
    'Floor Ceil Round Sign Mod Equal Greater GreaterOrEqual Less LessOrEqual ThresholdedRelu Shrink',
  ),
  ranks: named('TopK ArgMax ArgMin Hardmax NonMaxSuppression'),
  random: /^(Random|Multinomial|Bernoulli)/,
  ragged: named('NonMaxSuppression NonZero Unique Compress'),
  integer: /QuantizeLinear$|DequantizeLinear$|QLinear|Integer/,
  quantised: /QuantizeLinear$|DequantizeLinear$|QLinear|QGemm$|Integer|MatMulNBits$/,
};

const READ = Object.entries(OPS).flatMap(([op, { read = {}, traits = [], variants, synonyms }]) =>
  Object.entries(read).map(([type, reader]) => ({
    type,
    reader,
    traits: variants?.[type] ?? traits,
    synonym: synonyms?.includes(type) ? op : type,
  })),
);

/** By op of ONNX. */
export const READERS = new Map<string, Reader>(READ.map(({ type, reader }) => [type, reader]));
const synonyms = new Map(READ.map(({ type, synonym }) => [type, synonym]));
const known = new Map(READ.map(({ type, traits }) => [type, traits]));

/** `type` is an op of ONNX, with its domain. */
export function onnxHas(type: string, trait: Trait): boolean {
  return known.get(type)?.includes(trait) ?? WITHOUT_RECORD[trait]?.test(type) ?? false;
}

/** The usual one among the ops of ONNX that take as long as this. */
export function synonymOf(type: string): string {
  return synonyms.get(type) ?? type;
}
