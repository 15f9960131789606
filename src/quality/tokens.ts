/** What a text model's outputs for one example are judged by. Padding has no part in it. */
import { tokenAxisOf, withoutPadding, type Padding } from '../data/padding.js';
import type { StoredTensor } from '../support/safetensors.js';
import { embeddingMeasure, type Measure, type Pair } from './measures.js';

/** Names of an output of features, and of one that the model has pooled itself. */
const NAMES = { features: /embed|feature|hidden|pool/i, pooled: /embed/i };
/** With more scores than this, a token's are features, or those of a vocabulary. */
const MOST_TAGS = 100;

/** `padding` is that of this example alone. Each output with positions becomes a row for each token. */
export function unpadded(pair: Pair, names: string[], padding: Padding): Pair {
  const axes = pair.before.map(({ shape }, slot) => tokenAxisOf([1, ...shape], padding, names[slot]));
  const tokens = padding.isToken.filter(Boolean).length;
  const [before, after] = [pair.before, pair.after].map((outputs) =>
    outputs.map((output, slot) => {
      if (axes[slot] === undefined) return output;
      const values = withoutPadding({ ...output, shape: [1, ...output.shape] }, padding, axes[slot]);
      const width = output.values.length / padding.length;
      return { shape: [tokens, width], values };
    }),
  );
  return { ...pair, before, after, byToken: axes.map((axis) => axis !== undefined) };
}

function meanRow({ shape: [rows, width], values }: StoredTensor): Float32Array {
  const mean = new Float32Array(width);
  values.forEach((value, at) => (mean[at % width] += value / rows));
  return mean;
}

/** The embedding of a text: the model's own if it gives one, and else the mean over its tokens. */
export function textEmbeddingMeasure({ byToken = [] }: Pair, names: string[]): Measure {
  const own = names.findIndex((name, slot) => !byToken[slot] && NAMES.pooled.test(name));
  return embeddingMeasure((outputs) =>
    own >= 0 || !byToken[0] ? outputs[Math.max(0, own)].values : meanRow(outputs[0]),
  );
}

/** Whether an output whose last axis has this `width` holds features, as far as that and its name show. */
export function givesEmbedding(name: string, width: number): boolean {
  return NAMES.features.test(name) || (width > MOST_TAGS && !/logit|score|prob/i.test(name));
}

/** Of a model whose first output has a row for each token. */
export function kindOfTokens(
  { before }: Pair,
  [name]: string[],
  areScores: boolean,
): 'embedding' | 'masks' | 'values' {
  const [, width] = before[0].shape;
  if (!areScores && givesEmbedding(name, width)) return 'embedding';
  return before.length === 1 && width <= MOST_TAGS ? 'masks' : 'values';
}
