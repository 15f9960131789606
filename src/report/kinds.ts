/** Sorts kernels into a few kinds, each with one colour on every page. */
import { parseKey } from '../latency/keys.js';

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
  if (ops.some((op) => op === 'Gemm' || op === 'MatMul')) return 'Matrix product';
  if (!ops.includes('Conv')) return 'Other';
  if (fields.group && fields.group === fields.in?.split('x')[0]) return 'Depthwise convolution';
  return !fields.group && /^1(x1)*$/.test(fields.kernel ?? '')
    ? 'Pointwise convolution'
    : 'Dense or grouped convolution';
}

export function colorOfKind(kind: Kind): string {
  return COLORS[kind];
}
