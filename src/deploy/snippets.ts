/** The examples in a bundle. They read all names from the manifest, so no text of a user's file becomes code. */
import type { Manifest } from '../onnx/manifest.js';
import { BROWSER_TEXT, describingText, NODE_TEXT, predictingText } from './text-snippets.js';

type Described = Pick<Manifest, 'preprocessing' | 'task' | 'classes' | 'sample' | 'text'>;
/** What a user can give the examples. */
type Taken = 'image' | 'text' | undefined;

const READ_HALF = `
// Without Float16Array, a float16 tensor holds bits.
const fromHalf = (bits, exponent = (bits >> 10) & 31, fraction = bits & 1023) =>
  (bits >> 15 ? -1 : 1) *
  (exponent === 31 ? (fraction ? NaN : Infinity) : (exponent ? 1024 + fraction : 2 * fraction) * 2 ** (exponent - 25));
const valuesOf = ({ type, data }) => (type === 'float16' && data instanceof Uint16Array ? Array.from(data, (bits) => fromHalf(bits)) : data);
`;

function shared({ sample }: Described): string {
  const hasHalves = sample.outputs.some(({ type }) => type === 'float16');
  const values = (tensor: string): string => (hasHalves ? `valuesOf(${tensor})` : `${tensor}.data`);
  return `// What the examples for Node and the browser share. read(name) gives the bytes of a file of the bundle.
const ARRAYS = {
  float32: Float32Array, float64: Float64Array, float16: Uint16Array, int8: Int8Array, int16: Int16Array,
  int32: Int32Array, int64: BigInt64Array, uint16: Uint16Array, uint32: Uint32Array, uint64: BigUint64Array,
};
const json = (bytes) => JSON.parse(new TextDecoder().decode(bytes));
${hasHalves ? READ_HALF : ''}
export async function load(ort, read) {
  const [manifest, bytes] = [json(await read('manifest.json')), await read('model.onnx')];
  const digest = new Uint8Array(await crypto.subtle.digest('SHA-256', bytes));
  if (Array.from(digest, (byte) => byte.toString(16).padStart(2, '0')).join('') !== manifest.sha256)
    throw new Error('model.onnx is not the file that the manifest describes.');
  return { ort, read, manifest, session: await ort.InferenceSession.create(bytes) };
}

export async function checkSample({ ort, read, manifest: { sample }, session }) {
  async function tensor({ type, shape, file }) {
    const bytes = new Uint8Array(await read(file));
    return new ort.Tensor(type, type === 'string' ? json(bytes) : new (ARRAYS[type] ?? Uint8Array)(bytes.buffer), shape);
  }
  if (sample.outputs.length === 0) return 'The model loads. It has no output that can be compared.';
  const feeds = {};
  for (const input of sample.inputs) feeds[input.name] = await tensor(input);
  const outputs = await session.run(feeds, sample.outputs.map(({ name }) => name));
  for (const output of sample.outputs) {
    const [actual, expected] = [${values('outputs[output.name]')}, ${values(hasHalves ? 'await tensor(output)' : '(await tensor(output))')}];
    const agrees = (value, i) => Object.is(value, actual[i]) || Math.abs(Number(value) - Number(actual[i])) <= output.tolerance;
    if (actual.length !== expected.length || !expected.every(agrees))
      throw new Error(\`The output \${output.name} is not the expected one.\`);
  }
  return 'The sample gives the expected output.';
}
`;
}

const HALVES_AS_BITS = `
// onnxruntime-node cannot read a Float16Array, and uses bits where there is none.
delete globalThis.Float16Array;`;

const WRITE_HALF = `
// The bits of the nearest float16.
function toHalf(value) {
  const exponent = Math.max(-14, Math.floor(Math.log2(Math.abs(value))));
  return (value < 0 ? 0x8000 : 0) | (((exponent + 14) << 10) + Math.round(Math.abs(value) * 2 ** (10 - exponent)));
}
`;

const AS_TYPE: Record<string, string> = {
  float32: 'data',
  float64: 'Float64Array.from(data)',
  float16: 'Uint16Array.from(data, toHalf)',
  uint8: 'Uint8Array.from(data, Math.round)',
};

/** The last lines of `predict`, whose caller reads numbers where the model gives float16. */
function running({ sample: { outputs } }: Described, feeds: string): string {
  const run = `session.run(${feeds})`;
  if (!outputs.some((output) => output.type === 'float16')) return `return ${run};`;
  return `const outputs = Object.entries(await ${run});
  return Object.fromEntries(outputs.map(([name, output]) => [name, { dims: output.dims, data: Float32Array.from(valuesOf(output), Number) }]));`;
}

const predicting = (
  described: Described,
  { type } = described.sample.inputs[0],
): string => `${type === 'float16' ? WRITE_HALF : ''}
// A pixel of the image once it covers the model's size. This enlarges as training did, which sharp does not.
function pixelAt({ data, width, height, channels }, size, x, y) {
  const step = Math.min(width / size.width, height / size.height);
  const place = (i, from, to) => Math.min(from - 1, Math.max(0, (from - 1) / 2 + (i - (to - 1) / 2) * step));
  const [u, v] = [place(x, width, size.width), place(y, height, size.height)];
  const between = (at, read) => read(Math.floor(at)) * (1 - (at % 1)) + read(Math.ceil(at)) * (at % 1);
  return [0, 1, 2].map((c) => Math.round(between(v, (row) => between(u, (i) => data[(row * width + i) * channels + c]))));
}

// image has RGB or RGBA bytes, and is already shrunk if it was larger than the model's size.
export async function predict({ ort, manifest, session }, image) {
  const { height, width, channels, colour, layout, mean, std, resize } = manifest.preprocessing;
  const size = resize.covers ?? { width, height };
  const [{ name, shape }] = manifest.sample.inputs;
  const area = height * width;
  // A fixed batch is filled up with zeros.
  const data = new Float32Array(shape[0] * channels * area);
  for (let i = 0; i < area; i++) {
    const [r, g, b] = pixelAt(image, size, (size.width - width) / 2 + (i % width), (size.height - height) / 2 + Math.floor(i / width));
    const values = { rgb: [r, g, b], bgr: [b, g, r], grey: [Math.round(0.299 * r + 0.587 * g + 0.114 * b)] }[colour];
    values.forEach((value, c) => {
      data[layout === 'NHWC' ? i * channels + c : c * area + i] = (value / 255 - mean[c]) / std[c];
    });
  }
  ${running(described, `{ [name]: new ort.Tensor('${type}', ${AS_TYPE[type]}, shape) }`)}
}
`;

const DESCRIBE_CLASS = `
export function describe({ manifest: { classes, classNames, outputs: [output], sample } }, outputs) {
  const { data } = outputs[output.name];
  const scores = data.subarray(0, data.length / sample.inputs[0].shape[0]);
  // A single score is that of the second of two classes.
  const label = scores.length < classes
    ? Number(scores[0] > (output.scores === 'probabilities' ? 0.5 : 0))
    : scores.indexOf(scores.reduce((a, b) => Math.max(a, b)));
  return \`Class \${label}\${classNames ? \`: \${classNames[label]}\` : ''}\`;
}
`;

const DESCRIBE_VALUES = `
export function describe({ manifest: { outputs: [output], sample } }, outputs) {
  const { data } = outputs[output.name];
  const values = data.subarray(0, data.length / sample.inputs[0].shape[0]);
  return \`Values: \${Array.from(values, (value) => Number(value.toPrecision(6))).join(', ')}\`;
}
`;

const DESCRIBE_POSITIONS = `
export function describe({ manifest: { classes, classNames, outputs: [output], sample } }, outputs) {
  const { data } = outputs[output.name];
  const area = data.length / sample.inputs[0].shape[0] / classes;
  const counts = new Array(classes).fill(0);
  for (let i = 0; i < area; i++) {
    let label = 0;
    for (let c = 1; c < classes; c++) if (data[c * area + i] > data[label * area + i]) label = c;
    counts[label]++;
  }
  const found = counts.flatMap((count, label) => (count > 0 ? \`\${classNames?.[label] ?? label}: \${count}\` : []));
  return \`Pixels by class: \${found.join(', ')}\`;
}
`;

const DESCRIBE_SHAPES = `
export function describe(model, outputs) {
  return Object.entries(outputs).map(([name, { dims }]) => \`\${name}: \${dims.join(' x ')}\`).join(', ');
}
`;

const NODE_RESTORED = `
  if (process.argv[3]) {
    const { channels } = model.manifest.preprocessing;
    const [restored, area] = [outputs[model.manifest.outputs[0].name].data, width * height];
    // The output has its channels first, and an image file has them last.
    const pixels = new Uint8ClampedArray(area * channels).map((_, i) => 255 * restored[(i % channels) * area + Math.floor(i / channels)]);
    await sharp(pixels, { raw: { width, height, channels } }).toFile(process.argv[3]);
  }`;

const nodeImage = (restores: boolean): string => `
if (process.argv[2]) {
  const { default: sharp } = await import('sharp');
  const { width, height, resize: { covers = { width, height } } } = model.manifest.preprocessing;
  const { data, info } = await sharp(process.argv[2], { autoOrient: true })
    .flatten({ background: 'white' })
    .resize(covers.width, covers.height, { fit: 'cover', kernel: 'linear', withoutEnlargement: true })
    .toColourspace('srgb')
    .raw()
    .toBuffer({ resolveWithObject: true });
  const outputs = await predict(model, { data, ...info });
  console.log(describe(model, outputs).replace(/\\p{Cc}/gu, encodeURI));${restores ? NODE_RESTORED : ''}
}
`;

const BROWSER_IMAGE = `
    const picker = document.querySelector('input');
    picker.disabled = false;
    picker.onchange = async () => {
      const image = await createImageBitmap(picker.files[0]);
      const { width, height } = model.manifest.preprocessing.resize.covers ?? model.manifest.preprocessing;
      const scale = Math.min(1, Math.max(width / image.width, height / image.height));
      const [w, h] = scale < 1 ? [width, height] : [image.width, image.height];
      const canvas = new OffscreenCanvas(w, h).getContext('2d');
      Object.assign(canvas, { fillStyle: 'white', imageSmoothingQuality: 'high' });
      canvas.fillRect(0, 0, w, h);
      canvas.drawImage(image, (image.width - w / scale) / 2, (image.height - h / scale) / 2, w / scale, h / scale, 0, 0, w, h);
      const { data } = canvas.getImageData(0, 0, w, h);
      show(describe(model, await predict(model, { data, width: w, height: h, channels: 4 })));
    };`;

function imports(taken: Taken): string {
  const more = { image: ', describe, predict', text: ', describe, encode, predict, withTokenizer' };
  return `import { checkSample, load${taken ? more[taken] : ''} } from './example-shared.mjs';`;
}

function forNode(taken: Taken, { task, sample }: Described): string {
  const restores = task === 'inpainting';
  const {
    needs = '',
    takes = '',
    code = '',
  } = {
    image: {
      needs: ' sharp',
      takes: ` [IMAGE${restores ? ' [RESTORED.png]' : ''}]`,
      code: nodeImage(restores),
    },
    text: { needs: ' @huggingface/tokenizers', takes: ' ["A text" ["A second text"]]', code: NODE_TEXT },
    nothing: {} as Record<string, undefined>,
  }[taken ?? 'nothing'];
  return `// npm install onnxruntime-node${needs}
// node example-node.mjs${takes}
import { readFile } from 'node:fs/promises';
${imports(taken)}

process.env.ORT_DISABLE_TELEMETRY ??= '1';${sample.inputs.some(({ type }) => type === 'float16') ? HALVES_AS_BITS : ''}
// onnxruntime-web runs in Node too, where the native package does not.
const ort = await import('onnxruntime-node').catch((error) => import('onnxruntime-web').catch(() => Promise.reject(error)));
const model = await load(ort, (name) => readFile(new URL(name, import.meta.url)));
console.log(await checkSample(model));
${code}`;
}

function forBrowsers(taken: Taken): string {
  const field = {
    image: 'type="file" accept="image/*" aria-label="An image for the model"',
    text: 'type="text" size="60" placeholder="Type a text, and press Enter" aria-label="A text for the model"',
  };
  return `<!doctype html>
<!-- In this folder: npm install --prefix . onnxruntime-web${taken === 'text' ? ' @huggingface/tokenizers' : ''}. Then serve the folder on localhost or by HTTPS. -->
<meta charset="utf-8" />
<meta name="viewport" content="width=device-width" />
<title>Model example</title>
<p role="status">Loading…</p>
${taken ? `<input ${field[taken]} disabled />\n` : ''}<script type="module">
  ${imports(taken)}

  const show = (text) => (document.querySelector('p').textContent = text);
  async function read(name) {
    const response = await fetch(name);
    if (!response.ok) throw new Error(\`\${name}: \${response.status}\`);
    return new Uint8Array(await response.arrayBuffer());
  }
  try {
    const model = await load(await import('./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs'), read);
    show(await checkSample(model));${taken ? { image: BROWSER_IMAGE, text: BROWSER_TEXT }[taken] : ''}
  } catch (error) {
    show(\`Failed: \${error.message}\`);
  }
</script>
`;
}

function describing({ task, classes, text }: Described): string {
  if (classes && task === 'dense') return text ? DESCRIBE_SHAPES : DESCRIBE_POSITIONS;
  if (classes) return DESCRIBE_CLASS;
  return task === 'regression' ? DESCRIBE_VALUES : DESCRIBE_SHAPES;
}

/** By file name. */
export function snippetsFor(described: Described): [string, string][] {
  const { preprocessing, text } = described;
  const taken = text ? 'text' : preprocessing && preprocessing.colour !== 'other' ? 'image' : undefined;
  const own = {
    image: () => predicting(described) + describing(described),
    text: () =>
      predictingText(running(described, 'feeds')) + (describingText(described) ?? describing(described)),
  };
  return [
    ['example-shared.mjs', shared(described) + (taken ? own[taken]() : '')],
    ['example-node.mjs', forNode(taken, described)],
    ['example-browser.html', forBrowsers(taken)],
  ];
}
