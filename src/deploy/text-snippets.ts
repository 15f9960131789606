/** The parts of a bundle's examples that take text. */
import type { Manifest } from '../onnx/manifest.js';
import { givesEmbedding } from '../quality/tokens.js';

/** `running` ends `predict`, which has made the `feeds`. */
export const predictingText = (running: string): string => `
export async function withTokenizer(model, Tokenizer) {
  const [definition, config] = [json(await model.read(model.manifest.text.tokenizer)), json(await model.read('tokenizer_config.json'))];
  return { ...model, tokenizer: new Tokenizer(definition, config) };
}

// What each input takes for a text, or for a pair. A text that is too long is cut, and keeps its special tokens.
export function encode({ manifest: { text: about }, tokenizer }, text, pair) {
  const parts = [tokenizer.tokenize(text), pair === undefined ? null : tokenizer.tokenize(pair)];
  const join = (first, second) => tokenizer.post_processor?.(first, second, true) ?? { tokens: first, tokens_pair: second };
  const room = about.mostLength - join([], parts[1] && []).tokens.length;
  const [a, b] = parts.map((part) => part?.length ?? 0);
  const shorter = Math.min(a, b, room >> 1);
  const kept = a + b <= room ? [a, b] : a > b ? [room - shorter, shorter] : [shorter, room - shorter];
  const made = join(...parts.map((part, i) => part && (about.truncation === 'left' ? part.slice(part.length - kept[i]) : part.slice(0, kept[i]))));
  const tokens = [...made.tokens, ...(made.tokens_pair ?? [])];
  const hasTypes = tokenizer.post_processor?.config.type !== 'RobertaProcessing';
  function padded(values, filler = 0) {
    const padding = new Array(about.isFixed ? about.length - tokens.length : 0).fill(filler);
    return about.padding === 'left' ? [...padding, ...values] : [...values, ...padding];
  }
  return {
    tokens: padded(tokens, ''),
    ids: padded(tokens.map((token) => tokenizer.token_to_id(token) ?? tokenizer.model.unk_token_id), about.padId),
    mask: padded(tokens.map(() => 1)),
    types: padded(tokens.map((_, i) => (hasTypes ? (made.token_type_ids?.[i] ?? Number(i >= made.tokens.length)) : 0))),
    positions: padded(tokens.map((_, i) => i)),
  };
}

export async function predict({ ort, manifest, session }, encoded) {
  const feeds = {};
  for (const { name, type, shape: [batch] } of manifest.sample.inputs) {
    const row = encoded[manifest.text.inputs[name]];
    // A fixed batch is filled up with the same text.
    const values = new Array(batch).fill(row).flat();
    feeds[name] = new ort.Tensor(type, (ARRAYS[type] ?? Uint8Array).from(values, type.endsWith('int64') ? BigInt : Number), [batch, row.length]);
  }
  ${running}
}
`;

const DESCRIBE_TAGS = `
export function describe({ manifest: { classes, classNames, outputs: [output] } }, outputs, { tokens, mask }) {
  const { data } = outputs[output.name];
  const tags = tokens.flatMap((token, i) => {
    const scores = data.subarray(i * classes, (i + 1) * classes);
    const label = scores.indexOf(scores.reduce((a, b) => Math.max(a, b)));
    return mask[i] ? \`\${token}/\${classNames?.[label] ?? label}\` : [];
  });
  return tags.join(' ');
}
`;

const DESCRIBE_EMBEDDING = `
// The model's own embedding of the text if it gives one, and else the mean over the tokens. Its length is 1.
export function embeddingOf({ manifest }, outputs, { mask }) {
  const own = manifest.outputs.find(({ name }) => /embed/i.test(name) && outputs[name].dims.length === 2);
  const { data, dims } = outputs[(own ?? manifest.outputs[0]).name];
  const [rows, width] = [dims.length === 3 ? mask : [1], dims.at(-1)];
  const sum = Array.from({ length: width }, (_, c) => rows.reduce((total, isToken, i) => total + (isToken ? data[i * width + c] : 0), 0));
  const length = Math.hypot(...sum);
  return sum.map((value) => value / length);
}

export function describe(model, outputs, encoded) {
  const embedding = embeddingOf(model, outputs, encoded);
  return \`Embedding of \${embedding.length} values: \${embedding.slice(0, 4).map((value) => value.toFixed(4)).join(', ')}, …\`;
}
`;

/** Undefined where the outputs of a text read as those of any other input do. */
export function describingText({
  task,
  classes,
  sample,
}: Pick<Manifest, 'task' | 'classes' | 'sample'>): string | undefined {
  const [output] = sample.outputs;
  if (task === 'dense' && classes && output?.shape.at(-1) === classes) return DESCRIBE_TAGS;
  return !task && output && output.shape.length <= 3 && givesEmbedding(output.name, output.shape.at(-1)!)
    ? DESCRIBE_EMBEDDING
    : undefined;
}

export const NODE_TEXT = `
if (process.argv[2]) {
  const { Tokenizer } = await import('@huggingface/tokenizers');
  const encoded = encode(await withTokenizer(model, Tokenizer), process.argv[2], process.argv[3]);
  console.log(describe(model, await predict(model, encoded), encoded).replace(/\\p{Cc}/gu, encodeURI));
}
`;

export const BROWSER_TEXT = `
    const { Tokenizer } = await import('./node_modules/@huggingface/tokenizers/dist/tokenizers.min.mjs');
    const [reader, field] = [await withTokenizer(model, Tokenizer), document.querySelector('input')];
    field.disabled = false;
    field.onchange = async () => {
      const encoded = encode(reader, field.value);
      show(describe(model, await predict(model, encoded), encoded));
    };`;
