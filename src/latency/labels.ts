/** The ops of a key as a runtime executes them, whatever their spelling. */
import { onnxHas } from '../graph/ops.js';
import { synonymOf } from '../graph/ops/traits.js';
import type { Fields } from './window.js';

const pattern = (text: string): RegExp =>
  new RegExp(
    `(?<=^|\\+)${text
      .replaceAll(' ', '\\+')
      .replaceAll('(c)', '\\(const-scalar\\)')
      .replace(/\((own|const-row)\)/g, '\\($1\\)')}(?=$|\\+)`,
  );

/** What ONNX Runtime fuses into one op. `(c)` is a constant scalar. */
const GELU = pattern('(?:Mul(c) )?(?:Div|Mul)(c) Erf Add(c) (?:Mul(own) Mul(c)|Mul(c) Mul(own)|Mul(own))');
const TANH_GELU = pattern(
  '(?:Mul(c) )?Pow(c) Mul(c) Add(own) Mul(c) Tanh Add(c) (?:Mul(own) Mul(c)|Mul(c) Mul(own)|Mul(own))',
);
const LAYER_NORM = pattern(
  'ReduceMean Sub(own) Pow(c) ReduceMean Add(c) Sqrt Div(own) Mul(const-row) Add(const-row)',
);

export function isPointwise(label: string): boolean {
  return onnxHas(label.split('(')[0], 'fuses');
}

/** `transposes` are those in front of a product, which are left out of `labels`. */
export function labelsOf(ops: string[], fields: Fields): { labels: string[]; transposes: number } {
  // The runtime merges padding into the window that follows it.
  const first = ops[0] === 'Pad' && ops.length > 1 ? 1 : 0;
  const transposes = fields.from ? ops.findIndex((op) => op !== 'Transpose') : 0;
  const labels = ops
    .slice(first + transposes)
    .map(synonymOf)
    .join('+')
    .replace(GELU, 'Gelu')
    .replace(TANH_GELU, 'Gelu(tanh)')
    .replace(LAYER_NORM, 'LayerNormalization')
    // An operand that spreads over some axes, as a mask does over heads, is named by its shape.
    .replace(/\((const-)?\d[\dx]*\)/g, '(spread)')
    .split('+');
  // It also merges a bias into the product before it.
  if (onnxHas(labels[0], 'product') && /^Add\(const-(full|row)\)$/.test(labels[1])) labels.splice(1, 1);
  return { labels, transposes };
}
