import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { basename, dirname, join } from 'node:path';
import { crc32, gzipSync } from 'node:zlib';
import { create, Header } from 'tar';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { confinedTo } from '../../src/data/files/confinement.js';
import { fingerprintOf } from '../../src/data/fingerprint.js';
import { loadDataset } from '../../src/data/load.js';
import { locate } from '../../src/fleet/training/worker-data.js';
import { InputError } from '../../src/support/errors.js';
import { range } from '../../src/support/numbers.js';
import { folderOf, NUMBERED, put } from '../helpers/data.js';
import { scratch, stripesFolder } from '../helpers/files.js';

const NO_ACCESS = { dataDir: [], allowUrl: [], mostBytes: 1e6 };
const find = (source, access, fingerprint?) =>
  locate({ source, fingerprint }, { ...NO_ACCESS, ...access }, {});
const images = (extra = {}) => folderOf({ cats: 6, dogs: 6 }, extra);
const listOf = (paths) => ['path,label', ...paths.map((path, row) => `${path},${row % 2}`)].join('\n');
const CATS = range(6).map((index) => `cats/${index}.png`);

async function refusal(promise) {
  const error = await promise.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  return error.message;
}

describe('a fingerprint', () => {
  test('is the same for a copy, in a wrapping folder, and beside notes', async () => {
    const [folder, copy] = [images(), scratch('other')];
    cpSync(folder, join(copy, 'wrapped'), { recursive: true });
    for (const name of ['README.md', 'wrapped/.DS_Store', 'wrapped/cats/Thumbs.db']) put(copy, name, 'x');
    expect(await fingerprintOf(copy)).toBe(await fingerprintOf(folder));
  });

  test.each([
    ['an image changes', (folder) => put(folder, 'cats/0.png', NUMBERED[40])],
    ['an image moves to another class', (at) => renameSync(join(at, 'cats/5.png'), join(at, 'dogs/9.png'))],
    ['a class is renamed', (at) => renameSync(join(at, 'cats'), join(at, 'zebras'))],
  ])('differs once %s', async (_, change) => {
    const folder = images();
    const before = await fingerprintOf(folder);
    change(folder);
    expect(await fingerprintOf(folder)).not.toBe(before);
  });

  test('of a file covers its companions, and the images that it lists', async () => {
    const folder = images({ 'train.csv': listOf(CATS), 'test.csv': listOf(['dogs/0.png', 'dogs/1.png']) });
    const print = () => fingerprintOf(join(folder, 'train.csv'));
    const first = await print();
    put(folder, 'dogs/5.png', NUMBERED[40]);
    expect(await print()).toBe(first);
    put(folder, 'dogs/1.png', NUMBERED[41]);
    expect(await print()).not.toBe(first);

    const idx = stripesFolder({ train: 8, test: 4 });
    expect(await fingerprintOf(join(idx, 'train-images-idx3-ubyte'))).toBe(await fingerprintOf(idx));
  });
});

describe('a path on a worker', () => {
  const outside = images();

  test('is looked for in each folder, and may link into any of them', async () => {
    const [empty, folder] = [dirname(scratch('x')), images()];
    symlinkSync(join(outside, 'cats'), join(folder, 'linked'));
    const found = await find(basename(folder), { dataDir: [empty, dirname(folder), outside] });
    expect(found.path).toBe(folder);
    expect(await refusal(find('absent', { dataDir: [empty] }))).toContain(`no data absent in its --data-dir`);
    expect(await refusal(find(folder, {}))).toContain('without --data-dir');
  });

  const linked =
    (name, target, source = '.') =>
    (root) => (symlinkSync(join(outside, target), join(root, name)), source);
  const listing = (path) => (root) => {
    // Past the first rows, by which the list's folder is found.
    put(root, 'list.csv', listOf([...range(400).map((row) => CATS[row % 6]), path]));
    return 'list.csv';
  };
  const climbing = `../../${basename(dirname(outside))}/images`;

  test.each([
    ['an absolute path', () => outside],
    ['one that does not exist', () => join(outside, 'absent')],
    ['a path with ..', () => climbing],
    ['a link', linked('link', '.', 'link')],
    ['a link to a folder in the data', linked('birds', 'cats')],
    ['a link to a file in the data', linked('cats/9.png', 'cats/0.png')],
    [
      'a companion',
      (root) => (put(root, 'train.csv', listOf(CATS)), linked('test.csv', 'cats/0.png', 'train.csv')(root)),
    ],
    ['an absolute path in a list', listing(join(outside, 'cats/0.png'))],
    ['a path with .. in a list', listing(`${climbing}/cats/0.png`)],
    ['a hidden link in a list', (root) => (linked('.hidden', 'cats')(root), listing('.hidden/0.png')(root))],
  ])('cannot lead outside by %s', async (_, prepare) => {
    const root = images();
    const source = prepare(root);
    expect(await refusal(find(source, { dataDir: [root] }))).toContain('leads outside the folders');
    // The readers refuse it too, should it change after its fingerprint was taken.
    const path = source.startsWith('/') ? source : join(root, source);
    expect(await refusal(confinedTo([root], () => loadDataset(path)))).toContain('leads outside the folders');
  });

  test('is refused in a folder whose name only starts like that of an allowed one', async () => {
    const root = images();
    cpSync(root, `${root}-private`, { recursive: true });
    expect(await refusal(find(`${root}-private`, { dataDir: [root] }))).toContain('leads outside');
  });
});

function tarOf(entries) {
  const blocks = entries.flatMap(({ content = '', ...fields }) => {
    const [header, body] = [Buffer.alloc(512), Buffer.alloc(512 * Math.ceil(content.length / 512))];
    new Header({ type: 'File', size: content.length, mode: 0o644, ...fields }).encode(header);
    Buffer.from(content).copy(body);
    return [header, body];
  });
  return gzipSync(Buffer.concat([...blocks, Buffer.alloc(1024)]));
}

/** Without compression. */
function zipOf(entries) {
  const record = (size, fields) => {
    const bytes = Buffer.alloc(size);
    for (const [at, value] of Object.entries(fields)) bytes.writeUInt32LE(value >>> 0, Number(at));
    return bytes;
  };
  let [body, index] = [Buffer.alloc(0), Buffer.alloc(0)];
  for (const { path, content = '', mode = 0o100644 } of entries) {
    const [name, bytes] = [Buffer.from(path), Buffer.from(content)];
    const facts = (at) => ({
      [at]: crc32(bytes),
      [at + 4]: bytes.length,
      [at + 8]: bytes.length,
      [at + 12]: name.length,
    });
    index = Buffer.concat([
      index,
      record(46, { 0: 0x02014b50, ...facts(16), 38: mode << 16, 42: body.length }),
      name,
    ]);
    body = Buffer.concat([body, record(30, { 0: 0x04034b50, ...facts(14) }), name, bytes]);
  }
  return Buffer.concat([
    body,
    index,
    record(22, { 0: 0x06054b50, 8: 0x10001 * entries.length, 12: index.length, 16: body.length }),
  ]);
}

const served = new Map();
let requests = [];
const server = createServer(({ url, headers }, response) => {
  const content = served.get(url);
  const etag = Buffer.isBuffer(content) && `"${createHash('md5').update(content).digest('hex')}"`;
  const status = !content ? 404 : !etag ? 302 : headers['if-none-match'] === etag ? 304 : 200;
  requests.push(`${status} ${url}`);
  response
    .writeHead(status, etag ? { etag } : { location: content ?? '' })
    .end(status === 200 ? content : '');
}).listen(0, '127.0.0.1');
await once(server, 'listening');
afterAll(() => server.close());

describe('a URL on a worker', () => {
  const origin = `http://127.0.0.1:${server.address().port}`;
  const access = { allowUrl: [`${origin}/public`] };
  const serve = (path, content) => (served.set(path, content), origin + path);
  const folder = images();
  const entries = readdirSync(folder, { recursive: true })
    .filter((path) => path.endsWith('.png'))
    .map((path) => ({ path: `pets/${path}`, content: readFileSync(join(folder, path)) }));
  beforeEach(() => void (requests = []));

  test.each([
    ['tar.gz', () => create({ gzip: true, cwd: folder }, ['.']).concat()],
    ['zip', () => zipOf(entries)],
  ])('gives a .%s the fingerprint and the images of its folder', async (ending, pack) => {
    const found = await find(serve(`/public/pets.${ending}`, await pack()), access);
    expect(found.fingerprint).toBe(await fingerprintOf(folder));
    expect((await loadDataset(found.path)).digest).toBe((await loadDataset(folder)).digest);
  });

  test('is fetched again only when it has changed', async () => {
    const url = serve('/public/changing.tgz', tarOf(entries));
    const { fingerprint } = await find(url, access);
    await find(url, access, fingerprint);
    await find(url, access);
    serve('/public/changing.tgz', tarOf(entries.slice(1)));
    expect((await find(url, access)).fingerprint).not.toBe(fingerprint);
    expect(requests.map((line) => line.slice(0, 3))).toEqual(['200', '304', '200']);
    // The cache is no way around the prefixes.
    expect(await refusal(find(url, {}, fingerprint))).toContain('without --allow-url');
  });

  test.each([
    '/private/a.tgz',
    '/public-not/a.tgz',
    '/public/../private/a.tgz',
    '/public/%2e%2e/a.tgz',
    '/public/..%2fa.tgz',
  ])('is not requested at %s', async (path) => {
    expect(await refusal(find(origin + path, access))).toContain('not under a prefix');
    expect(requests).toEqual([]);
  });

  test('follows a redirect only under a prefix', async () => {
    for (const place of ['public', 'private']) serve(`/${place}/real.tgz`, tarOf(entries));
    await find(serve('/public/moved.tgz', 'real.tgz'), access);
    const message = await refusal(find(serve('/public/away.tgz', '/private/real.tgz?key=hush'), access));
    expect(message).toContain(`redirects to ${origin}/private/real.tgz, which is not under`);
    expect(requests).toEqual(['302 /public/moved.tgz', '200 /public/real.tgz', '302 /public/away.tgz']);
    expect(await refusal(find(serve('/public/loop.tgz', 'loop.tgz'), access))).toContain(
      'redirects more than',
    );
  });

  const target = scratch('escaped.png');
  test.each([
    ['up.tgz', tarOf([{ path: '../../escaped.png', content: 'x' }]), 'leads outside'],
    ['absolute.tgz', tarOf([{ path: target, content: 'x' }]), 'leads outside'],
    [
      'link.tgz',
      tarOf([
        { path: 'a', type: 'SymbolicLink', linkpath: dirname(target) },
        { path: 'a/escaped.png', content: 'x' },
      ]),
      'is a link',
    ],
    ['hard.tgz', tarOf([{ path: 'a.png', type: 'Link', linkpath: join(folder, CATS[0]) }]), 'is a link'],
    [
      'list.tgz',
      tarOf([{ path: 'a.csv', content: listOf(CATS.map((path) => join(folder, path))) }]),
      'leads outside',
    ],
    ['bomb.tgz', tarOf([{ path: 'a.npy', content: Buffer.alloc(2e6) }]), 'cannot be unpacked'],
    [
      'many.tgz',
      tarOf(
        range(40).map((at) => ({
          path: `${at}.png`,
          content: Buffer.concat([NUMBERED[at], Buffer.alloc(3e4)]),
        })),
      ),
      '--max-download',
    ],
    ['short.tgz', tarOf(entries).subarray(0, 400), 'cannot be unpacked'],
    ['up.zip', zipOf([{ path: '../../escaped.png', content: 'x' }]), 'invalid relative path'],
    ['link.zip', zipOf([{ path: 'a', content: dirname(target), mode: 0o120777 }]), 'is a link'],
    ['large.npz', Buffer.alloc(2e6), '--max-download'],
    ['absent.zip', undefined, 'status 404'],
  ])('refuses %s, and keeps nothing of it', async (name, content, cause) => {
    const cache = join(process.env.TRIMTAB_CACHE_DIR, 'downloads');
    mkdirSync(cache, { recursive: true });
    const before = readdirSync(cache);
    const url = serve(`/public/${name}`, content);
    expect(await refusal(find(url, { ...access, dataDir: [folder] }))).toContain(cause);
    expect([readdirSync(cache), existsSync(target)]).toEqual([before, false]);
  });
});
