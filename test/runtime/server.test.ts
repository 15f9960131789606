/** The server of `--serve`, with the test in the part of the page. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { resolveTarget, serveOptions } from '../../src/options/serve-options.js';
import { Bridge } from '../../src/runtime/browser/bridge.js';
import { listen } from '../../src/runtime/browser/server.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withTarget } from '../../src/runtime/target.js';
import { InputError } from '../../src/support/errors.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { saved, scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const resolve = (options, profile?) => resolveTarget(z.object(serveOptions).parse(options), profile);

async function served(options = {}) {
  const bridge = new Bridge('phone', ignoreProgress);
  const { serve } = resolve({ serve: true, ...options });
  const site = await listen(serve, bridge.handle);
  onTestFinished(() => (bridge.dismiss(), site.close()));
  const url = new URL(site.urls[0]);
  // Unlike fetch, this sends the path and the Host header as they are given.
  const ask = (path, { body, ...rest } = {}) =>
    new Promise((resolve, reject) => {
      const target = {
        host: url.hostname,
        port: url.port,
        path: path.startsWith('/') ? path : url.pathname + path,
      };
      (serve.tls ? https : http)
        .request({ ...target, agent: false, ...rest }, resolve)
        .on('error', reject)
        .end(body);
    });
  const statusOf = async (path, options?) => (await ask(path, options)).resume().statusCode;
  const post = (path, body?, headers?) => statusOf(`pages/a/${path}`, { method: 'POST', body, headers });
  async function openPage() {
    await statusOf('pages/a/events');
    return bridge.connect(AbortSignal.timeout(10_000));
  }
  return { url, ask, statusOf, post, openPage };
}

test('the page is isolated, on loopback, and under a token that is new each time', async () => {
  const [{ url, ask }, other] = [await served(), await served()];
  expect(url.href).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[\w-]{22}\/$/);
  expect(other.url.pathname).not.toBe(url.pathname);
  const response = await ask('');
  expect(await text(response)).toContain('<progress');
  expect(response.headers).toMatchObject({
    'cross-origin-opener-policy': 'same-origin',
    'cross-origin-embedder-policy': 'require-corp',
  });
});

test('a request needs the token, a name of this machine, its own origin and a listed file', async () => {
  const { url, statusOf } = await served();
  expect(
    await statusOf('style.css', { headers: { host: 'localhost:1', origin: 'http://localhost:1' } }),
  ).toBe(200);
  for (const path of ['/', '/style.css', `${url.pathname.slice(0, -2)}/style.css`, '/wrong/pages/a/events'])
    expect(await statusOf(path), path).toBe(403);
  expect(await statusOf('', { headers: { host: 'other.invalid' } })).toBe(403);
  expect(await statusOf('', { headers: { origin: 'http://other.invalid' } })).toBe(403);
  for (const path of [
    '../package.json',
    'ort/../../package.json',
    'ort/%2e%2e/package.json',
    'runtime/child.js',
  ])
    expect(await statusOf(path), path).toBe(404);
});

test('one page is measured at a time, and a reload takes its place', async () => {
  const { statusOf, openPage } = await served();
  const engine = await openPage();
  expect(await statusOf('pages/b/events')).toBe(409);
  expect(engine.isOpen).toBe(true);
  expect((await openPage()).isOpen).toBe(true);
  expect(engine.isOpen).toBe(false);
});

test('only a possible answer to the current call is taken', async () => {
  const { post, openPage } = await served();
  const slices = (await openPage()).callWithin(60_000, 'time', [0, 1], 2);
  for (const body of [
    '',
    'null',
    '{"result":[{"times":[1]}]}',
    '{"result":[{"times":[1]},{"times":[]}]}',
    '{"result":[{"times":[1]},{"times":[-1]}]}',
    '{"error":1}',
  ])
    expect(await post('answers/0', body), body).toBe(400);
  expect(await post('answers/0', '', { 'content-length': 2 ** 30 })).toBe(413);
  expect(await post('hidden', 'padding', { 'transfer-encoding': 'chunked' })).toBe(413);
  expect(await post('answers/1', '{"result":[{"times":[1]},{"times":[1]}]}')).toBe(409);
  expect(await post('answers/0', '{"result":[{"times":[1]},{"times":[2,3]}]}')).toBe(204);
  expect(await slices).toEqual([{ times: [1] }, { times: [2, 3] }]);
});

test("a page's text reaches the terminal without control characters", async () => {
  const { post, openPage } = await served();
  const released = (await openPage()).callWithin(60_000, 'release', 0).catch(({ message }) => message);
  await post('answers/0', JSON.stringify({ error: 'a\u001b[2Jb', isFatal: false }));
  expect(await released).toBe('a [2Jb');
});

test('a call does not time out while the page is hidden', async () => {
  const { post, openPage } = await served();
  const engine = await openPage();
  await post('hidden');
  const outcome = engine.callWithin(1, 'release', 0).catch(({ message }) => message);
  await new Promise((resolve) => setTimeout(resolve, 50));
  expect(engine.isOpen).toBe(true);
  await post('visible');
  expect(await outcome).toMatch(/no answer/);
});

test("with a certificate it speaks HTTPS, also under the certificate's name", async ({ skip }) => {
  need('openssl', skip);
  const [cert, key] = [scratch('cert.pem'), scratch('key.pem')];
  const request =
    'req -x509 -newkey rsa:2048 -nodes -subj /CN=bench.test -addext subjectAltName=DNS:bench.test';
  execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], { stdio: 'ignore' });
  const { url, statusOf } = await served({ cert, key });
  expect(url.protocol).toBe('https:');
  expect(await statusOf('', { ca: readFileSync(cert), headers: { host: 'bench.test' } })).toBe(200);
});

test('mistakes in the options are named', async () => {
  const junk = saved('junk.pem', 'junk');
  expect(resolve({})).toEqual({ profile: loadProfile('cpu') });
  expect(resolve({ serve: true }).profile.name).toBe('browser-wasm');
  expect(() => resolve({ port: 8000 })).toThrow('--port has no effect without --serve');
  expect(() => resolve({ serve: true }, loadProfile('cpu'))).toThrow(/cpu runs in Node/);
  expect(() => resolve({ serve: true, cert: junk })).toThrow(/both --cert and --key/);
  await expect(served({ cert: junk, key: junk })).rejects.toThrow(InputError);
  await expect(served({ port: Number((await served()).url.port) })).rejects.toThrow(/port is in use/);
});

test('the wait for a browser ends', async () => {
  const [{ profile, serve }, onProgress] = [resolve({ serve: true }), vi.fn()];
  const waiting = withTarget(profile, () => {}, { serve: { ...serve, waitMs: 10 }, onProgress });
  await expect(waiting).rejects.toThrow(/No browser opened the page/);
  expect(onProgress.mock.calls).toMatchObject([[{ type: 'link' }]]);
});
