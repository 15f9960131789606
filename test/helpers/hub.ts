/** A stand-in for the Hugging Face hub, on this machine. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { onTestFinished, vi } from 'vitest';
import { product } from '../../src/support/numbers.js';
import { encodeSafetensors } from '../../src/support/safetensors.js';
import { fixture, scratch } from './files.js';

const digest = (kind, ...parts) =>
  parts.reduce((hash, part) => hash.update(part), createHash(kind)).digest('hex');

function entryOf(path, content) {
  const size = content.length;
  const oid = digest('sha1', `blob ${size}\0`, content);
  return {
    type: 'file',
    path,
    size,
    oid,
    ...(size > 1000 && { lfs: { oid: digest('sha256', content), size } }),
  };
}

/**
 * Serves `repositories`, by `owner/name` or `owner/name@revision`, and those of `files` under /files/. It is the hub
 * for the rest of the test, whose cache is empty. `intercept` may answer in its place, and returns true if it did.
 */
export async function mockHub(repositories) {
  const hub = { url: '', requests: [], intercept: undefined, stop };
  const server = createServer((request, response) => {
    const path = decodeURIComponent(request.url.split('?')[0]);
    hub.requests.push({ path, ...request.headers });
    const [, name, revision, file] =
      /^\/api\/models\/(.+?)\/tree\/(.+)$/.exec(path) ??
      /^\/(.+?)\/resolve\/(.+?)\/(.+)$/.exec(path) ??
      /^\/(files)\/()(.+)$/.exec(path) ??
      [];
    const files = repositories[!revision || revision === 'main' ? name : `${name}@${revision}`];
    const content = files?.[file] && Buffer.from(files[file]);
    if (content) response.setHeader('etag', `"${digest('sha1', content)}"`);
    if (hub.intercept?.({ request, response, file, content })) return;
    if (!files && repositories[name])
      return response.writeHead(404, { 'x-error-code': 'RevisionNotFound' }).end();
    if (!files) return response.writeHead(401).end();
    if (!file)
      return response.end(
        JSON.stringify(Object.keys(files).map((each) => entryOf(each, Buffer.from(files[each])))),
      );
    if (!content) return response.writeHead(404).end();
    const [, start, end] = /bytes=(\d+)-(\d*)/.exec(request.headers.range ?? '') ?? [];
    if (!start) return response.writeHead(200, { 'content-length': content.length }).end(content);
    const last = end ? Number(end) : content.length - 1;
    response
      .writeHead(206, { 'content-range': `bytes ${start}-${last}/${content.length}` })
      .end(content.subarray(Number(start), last + 1));
  });
  function stop() {
    server.close();
    server.closeAllConnections();
  }
  await once(server.listen(0, '127.0.0.1'), 'listening');
  hub.url = `http://127.0.0.1:${server.address().port}`;
  vi.stubEnv('HF_ENDPOINT', hub.url);
  vi.stubEnv('TRIMTAB_CACHE_DIR', scratch('cache'));
  for (const name of ['HF_TOKEN', 'HF_HUB_OFFLINE', 'HF_HUB_DOWNLOAD_TIMEOUT']) vi.stubEnv(name, '');
  onTestFinished(() => {
    stop();
    vi.unstubAllEnvs();
  });
  return hub;
}

export const TIMM = JSON.parse(readFileSync(fixture('timm/models.json'), 'utf8'));

/** As in scripts/timm-fixture.py. */
export function noise(shape, stream) {
  return new Float64Array(product(shape)).map((_, at) => {
    let x = Math.imul(at + 1000003 * stream, 0x9e3779b1);
    x = Math.imul(x ^ (x >>> 15), 0x85ebca6b);
    return ((x ^ (x >>> 13)) >>> 0) / 2 ** 31 - 1;
  });
}

export function timmTensors(architecture) {
  return new Map(
    Object.entries(TIMM.models[architecture].shapes).map(([name, sizes], index) => {
      const shape = sizes.split('x').map(Number);
      const [gain, shift] =
        shape.length > 1
          ? [Math.sqrt(4 / product(shape.slice(1))), 0]
          : [1 / 4, Number(/(weight|running_var)$/.test(name))];
      return [
        name,
        { shape, values: Float32Array.from(noise(shape, index + 1), (value) => value * gain + shift) },
      ];
    }),
  );
}

export const TIMM_PREPROCESSING = {
  input_size: [3, 32, 32],
  mean: [0.485, 0.456, 0.406],
  std: [0.229, 0.224, 0.225],
  crop_pct: 0.875,
};

/** The files of a repository of timm. */
export function timmRepository(architecture, config = {}, tensors = timmTensors(architecture)) {
  return {
    'config.json': JSON.stringify({ architecture, pretrained_cfg: TIMM_PREPROCESSING, ...config }),
    'model.safetensors': encodeSafetensors({ tensors, metadata: {} }),
  };
}
