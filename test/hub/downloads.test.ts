import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { pruneOptions } from '../../src/commands/prune.js';
import { cardOf } from '../../src/graph/card.js';
import { modelFile } from '../../src/hub/models.js';
import { isRemote, parseRemote } from '../../src/hub/names.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { metadataOf } from '../../src/onnx/signature.js';
import { withPaths } from '../../src/options/config.js';
import { abortable } from '../../src/support/call.js';
import { InputError } from '../../src/support/errors.js';
import { saved, scratch } from '../helpers/files.js';
import { mockHub } from '../helpers/hub.js';
import { input, modelBytes, node, ones } from '../helpers/onnx-models.js';

const adding = (weight) =>
  Buffer.from(
    modelBytes({ nodes: [node('Add x w > y')], inputs: [input('x', [1])], weights: { w: weight } }),
  );
const [SMALL, OTHER, LARGE] = [300, 400, 600_000].map((count) => adding(ones(1, 4, count)));
const DATA = Buffer.alloc(4 * 50_000, 1);
const split = (location) =>
  adding({
    dims: [50_000],
    dataType: 1,
    dataLocation: 1,
    externalData: [{ key: 'location', value: location }],
  });

const fetched = (name, events = []) => modelFile(name, (event) => events.push(event));
const contentOf = async (name, events?) => readFileSync(await fetched(name, events));
const expectContent = async (name, bytes, events?) =>
  expect((await contentOf(name, events)).equals(bytes)).toBe(true);
const downloadsOf = (hub) =>
  hub.requests.filter(({ path, range }) => path.endsWith('.onnx') && range !== 'bytes=0-0');
const cached = () => readdirSync(process.env.TRIMTAB_CACHE_DIR, { recursive: true });

async function refusal(name) {
  const error = await fetched(name).catch((error) => error);
  expect(error).toBeInstanceOf(InputError);
  return error.message;
}

/** Sends the start of a download, and then does `then`. */
function partly(bytes, then) {
  return ({ request, response, content }) => {
    if (!content || request.headers.range) return false;
    response
      .writeHead(200, { 'content-length': content.length })
      .write(content.subarray(0, bytes), () => then(response));
    return true;
  };
}
const hangUp = (response) => setTimeout(() => response.destroy(), 100);

describe('names', () => {
  test('what exists, and what looks like a path, is never fetched', () => {
    const folder = scratch('work');
    mkdirSync(join(folder, 'timm/here'), { recursive: true });
    const before = process.cwd();
    process.chdir(folder);
    onTestFinished(() => process.chdir(before));
    const paths = [
      'timm/here',
      'timm/absent',
      'a/b.onnx',
      'a/b.json',
      './a/b',
      '/a/b',
      'a/b/c',
      'b',
      'runs/train-9',
      'C:\\a',
    ];
    expect(paths.filter(isRemote)).toEqual([]);
    const names = [
      'a/resnet18.a1_in1k',
      'hf:timm/here',
      'a/b@v1',
      'a/b:onnx/c.onnx',
      'https://a.example/b.onnx',
    ];
    expect(names.filter(isRemote)).toEqual(names);
    expect(withPaths(pruneOptions, { model: ['a/b', 'a/b.onnx'] }, resolve)).toEqual({
      model: ['a/b', resolve('a/b.onnx')],
    });
  });

  test('a name has a revision and a file, and so has the URL of a page of the hub', () => {
    const name = { repository: 'a/b', revision: 'refs/pr/1', file: 'onnx/c.onnx' };
    expect(parseRemote('a/b@refs/pr/1:onnx/c.onnx')).toMatchObject(name);
    expect(parseRemote('https://huggingface.co/a/b/blob/refs%2Fpr%2F1/onnx/c.onnx')).toMatchObject(name);
    expect(parseRemote('https://huggingface.co/a/b')).toMatchObject({ repository: 'a/b', revision: 'main' });
    expect(() => parseRemote('hf:b')).toThrow(/Write hf:owner\/name/);
    expect(() => parseRemote('https://me:secret@a.example/b.onnx')).toThrow(/^(?!.*secret).*password/);
  });
});

describe('the hub', () => {
  test('a model is downloaded once, with progress, and again when it changes', async () => {
    const files = { 'net.onnx': LARGE, 'README.md': 'Hello' };
    const [hub, events] = [await mockHub({ 'a/b': files }), []];
    await expectContent('a/b', LARGE, events);
    expect(events.at(-1)).toMatchObject({ stage: 'Downloading net.onnx', done: 3, total: 3 });
    files['README.md'] = 'Goodbye';
    await expectContent('a/b', LARGE);
    expect(downloadsOf(hub)).toHaveLength(1);
    files['net.onnx'] = SMALL;
    await expectContent('a/b', SMALL);
  });

  test('one of several files and revisions can be named', async () => {
    await mockHub({
      'a/usual': { 'onnx/model.onnx': SMALL, 'onnx/model_int8.onnx': OTHER },
      'a/usual@v1': { 'model.onnx': OTHER },
      'a/two': { 'left.onnx': SMALL, 'right.onnx': OTHER },
    });
    await expectContent('a/usual', SMALL);
    for (const name of [':onnx/model_int8.onnx', ':model_int8.onnx', '@v1'])
      await expectContent(`a/usual${name}`, OTHER);
    expect(await refusal('a/two')).toMatch(
      /several ONNX files.*as in a\/two:left.onnx\s+left.onnx\s+right.onnx/,
    );
    expect(await refusal('a/two:up.onnx')).toMatch(/has no ONNX file up.onnx. Name one of these/);
    expect(await refusal('a/two@v9')).toBe('a/two has no revision "v9".');
  });

  test('external data and preprocessing come along', async () => {
    await mockHub({
      'a/b': {
        'onnx/model.onnx': split('model.onnx_data'),
        'onnx/model.onnx_data': DATA,
        'config.json': '{"id2label":{"0":"cat","1":"dog"}}',
        'preprocessor_config.json': '{"size":8,"image_mean":0.5,"image_std":0.5}',
      },
      'a/lacking': { 'model.onnx': split('data') },
      'a/climbing': { 'onnx/model.onnx': split('../data'), data: DATA },
    });
    const file = readOnnxFile(await fetched('a/b'));
    expect(file.externalData).toMatchObject({ files: ['model.onnx_data'], bytes: DATA.length });
    expect(cardOf(metadataOf(file))).toEqual({
      input: [3, 8, 8],
      mean: [0.5],
      std: [0.5],
      classNames: ['cat', 'dog'],
    });
    expect(await refusal('a/lacking')).toMatch(/keeps weights in data, which the repository lacks/);
    expect(await refusal('a/climbing')).toMatch(/never followed/);
  });

  test('a missing model and a gated one are told apart', async () => {
    const hub = await mockHub({ 'a/gated': { 'model.onnx': SMALL } });
    hub.intercept = ({ request, response, file }) =>
      file &&
      request.headers.authorization !== 'Bearer open' &&
      response.writeHead(401, { 'x-error-code': 'GatedRepo' }).end();
    expect(await refusal('mine/typo')).toMatch(
      /^There is no file or folder mine\/typo, and .* gives no model of that name/,
    );
    expect(await refusal('a/gated')).toMatch(/a\/gated is gated. Accept its terms at .* HF_TOKEN/);
    vi.stubEnv('HF_TOKEN', 'open');
    await expectContent('a/gated', SMALL);
  });

  test('a mirror that lists no hashes gives its files all the same', async () => {
    const hub = await mockHub({ 'a/bare': { 'model.onnx': SMALL } });
    hub.intercept = ({ response, file }) =>
      !file && response.end(JSON.stringify([{ type: 'file', path: 'model.onnx', size: SMALL.length }]));
    await expectContent('a/bare', SMALL);
  });

  test('the token goes to the hub alone', async () => {
    const elsewhere = await mockHub({ files: { 'm.onnx': SMALL } });
    const hub = await mockHub({ 'a/b': { 'model.onnx': SMALL } });
    hub.intercept = ({ response, file }) =>
      file && response.writeHead(302, { location: `${elsewhere.url}/files/m.onnx` }).end();
    vi.stubEnv('HF_TOKEN', 'hf_secret');
    for (const name of ['a/b', `${elsewhere.url}/files/m.onnx`]) await expectContent(name, SMALL);
    expect(new Set(hub.requests.map(({ authorization }) => authorization))).toEqual(
      new Set(['Bearer hf_secret']),
    );
    expect(elsewhere.requests.map(({ authorization }) => authorization)).toEqual([
      undefined,
      undefined,
      undefined,
    ]);
  });

  test('offline, the cache is used, and a model that it lacks is explained', async () => {
    const [hub, events] = [await mockHub({ 'a/b': { 'model.onnx': SMALL } }), []];
    await fetched('a/b');
    hub.requests.length = 0;
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    await expectContent('a/b', SMALL);
    expect(await refusal('a/c')).toMatch(/HF_HUB_OFFLINE is set/);
    expect(hub.requests).toEqual([]);
    vi.stubEnv('HF_HUB_OFFLINE', '');
    hub.stop();
    await expectContent('a/b', SMALL, events);
    expect(events[0].message).toMatch(/cannot be reached .* the cached copy of a\/b is used/);
    expect(await refusal('a/c')).toMatch(
      /^a\/c is not a file or folder here, and is not in the cache.* cannot be reached/,
    );
  });
});

describe('a download', () => {
  const repositories = { 'a/b': { 'model.onnx': LARGE }, files: { 'model.onnx': LARGE } };

  test.for(['the hub', 'a URL'])('from %s goes on where the connection broke', async (kind) => {
    const hub = await mockHub(repositories);
    hub.intercept = partly(50_000, hangUp);
    await expectContent(kind === 'a URL' ? `${hub.url}/files/model.onnx` : 'a/b', LARGE);
    expect(downloadsOf(hub).map(({ range }) => range)).toEqual([undefined, 'bytes=50000-']);
  });

  test('that falls silent is given up, and goes on in the next command', async () => {
    const hub = await mockHub(repositories);
    vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '0.7');
    const stall = partly(50_000, () => {});
    hub.intercept = (call) => stall(call) || (call.file && call.response.writeHead(503).end());
    expect(await refusal('a/b')).toMatch(/broke off.*503.*Run the command again/);
    expect(cached().filter((name) => name.endsWith('.onnx'))).toEqual([]);
    hub.intercept = undefined;
    await expectContent('a/b', LARGE);
    expect(downloadsOf(hub).at(-1).range).toBe('bytes=50000-');
  });

  test('starts over where the server sends no parts', async () => {
    const hub = await mockHub(repositories);
    const cut = partly(50_000, hangUp);
    hub.intercept = (call) => cut(call) || (call.content && call.response.end(call.content));
    await expectContent('a/b', LARGE);
  });

  test('stops with the signal, and leaves no lock', async () => {
    const [hub, controller] = [await mockHub(repositories), new AbortController()];
    hub.intercept = partly(50_000, () => controller.abort(new Error('enough')));
    await expect(abortable(() => fetched('a/b'))({}, { signal: controller.signal })).rejects.toThrow(
      'enough',
    );
    expect(cached().filter((name) => /\.(lock|onnx)$/.test(name))).toEqual([]);
  });

  test('with another hash or size is discarded', async () => {
    const hub = await mockHub({ ...repositories, 'a/tiny': { 'model.onnx': adding(ones(1, 4, 1)) } });
    hub.intercept = ({ response, content }) => content && response.end(Buffer.from(content).reverse());
    for (const name of ['a/b', 'a/tiny'])
      expect(await refusal(name)).toMatch(/its hash should be .* discarded/);
    hub.intercept = ({ response, content }) => content && response.end(SMALL);
    expect(await refusal('a/b')).toMatch(`should have ${LARGE.length} bytes`);
    expect(cached().filter((name) => /\.onnx/.test(name))).toEqual([]);
  });

  test('is made once for two that want it, and again when its file is damaged', async () => {
    const hub = await mockHub(repositories);
    const [first, second] = await Promise.all([fetched('a/b'), fetched('a/b')]);
    expect([second, downloadsOf(hub).length]).toEqual([first, 1]);
    truncateSync(first, 100);
    await expectContent('a/b', LARGE);
  });

  test('into a cache that cannot be written names the way out', async () => {
    await mockHub(repositories);
    vi.stubEnv('TRIMTAB_CACHE_DIR', saved('file', ''));
    expect(await refusal('a/b')).toMatch(/Cannot keep b in .* TRIMTAB_CACHE_DIR/);
  });
});

describe('a URL', () => {
  test('is fetched with its external data, and again only when it changes', async () => {
    const files = { 'm.onnx': split('weights/all'), 'weights/all': DATA };
    const hub = await mockHub({ files });
    const url = `${hub.url}/files/m.onnx`;
    expect(readFileSync(join(dirname(await fetched(url)), 'weights/all')).equals(DATA)).toBe(true);
    await fetched(url);
    expect(downloadsOf(hub)).toHaveLength(1);
    files['m.onnx'] = SMALL;
    await expectContent(url, SMALL);
  });

  test('is checked against the hash in its fragment', async () => {
    const hub = await mockHub({ files: { 'm.onnx': SMALL } });
    const [right, wrong] = [SMALL, OTHER].map(
      (bytes) => `${hub.url}/files/m.onnx#sha256=${createHash('sha256').update(bytes).digest('hex')}`,
    );
    await expectContent(right, SMALL);
    expect(await refusal(wrong)).toMatch(/its hash should be/);
  });

  test('of something else than a model is refused, without its query', async () => {
    const hub = await mockHub({ files: { 'page.onnx': '<!doctype html>' } });
    expect(await refusal(`${hub.url}/files/page.onnx`)).toMatch(/is a web page/);
    expect(await refusal(`${hub.url}/files/m.onnx?key=secret`)).toBe(
      `Cannot download ${hub.url}/files/m.onnx: the server answers with status 404.`,
    );
  });
});
