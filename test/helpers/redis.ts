import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { packagePath } from '../../src/support/files.js';

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Asks until the answer is truthy. The test's own time limit ends it otherwise. */
export async function until(ask) {
  for (;;) {
    const answer = await ask();
    if (answer) return answer;
    await delay(25);
  }
}

/** `exited` gives its status or signal. `kill` is SIGKILL, and `stop` SIGTERM. */
function start(command, args, options = {}) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  let hasEnded = false;
  const exited = once(child, 'close').then(([status, signal]) => ((hasEnded = true), status ?? signal));
  const end = (signal) => (child.kill(signal), exited);
  return {
    pid: child.pid,
    exited,
    output: () => output,
    kill: () => end('SIGKILL'),
    stop: () => end('SIGTERM'),
    saying: (pattern) =>
      until(() => {
        if (!pattern.test(output) && hasEnded)
          throw new Error(`It ended without saying ${pattern}:\n${output}`);
        return pattern.exec(output);
      }),
  };
}

/** A command line in the background. */
export function startBin(args, env = {}, cwd = undefined) {
  return start(process.execPath, [packagePath('dist/cli/trimtab.js'), ...args], {
    env: { ...process.env, ...env },
    cwd,
  });
}

/**
 * Resolves once it serves. It is a machine of its own unless `env` has TRIMTAB_MACHINE_DIR, and its locks are short
 * unless `args` or `lock` say otherwise.
 */
export async function startWorker(args, env = {}, lock = ['--lock-seconds', '4']) {
  const folder = mkdtempSync(join(tmpdir(), 'trimtab-test-worker-'));
  const own = { TRIMTAB_MACHINE_DIR: join(folder, 'machine'), TMPDIR: folder };
  const worker = startBin(['worker', ...lock, ...args], { ...own, ...env });
  void worker.exited.then(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  const [, name] = await worker.saying(/^(\S+) (?:measures as \S+|trains) for /m);
  return { ...worker, name };
}

function certify(folder) {
  const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(folder, name));
  const request =
    'req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' });
  return { cert, key };
}

/**
 * A redis-server on loopback. With `tls`, it asks clients for a certificate too. `kill` is a crash, after which
 * `start` brings it back, with its data if it has `persist`.
 */
export async function startRedis({ password = '', tls = false, persist = false, args = [] } = {}) {
  const [folder, port] = [mkdtempSync(join(tmpdir(), 'trimtab-test-redis-')), await freePort()];
  const files = tls ? certify(folder) : undefined;
  const settings = {
    bind: '127.0.0.1',
    port: tls ? 0 : port,
    dir: folder,
    save: '',
    appendonly: persist ? 'yes' : 'no',
    requirepass: password,
    ...(files && {
      'tls-port': port,
      'tls-cert-file': files.cert,
      'tls-key-file': files.key,
      'tls-ca-cert-file': files.cert,
    }),
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  let server;
  const query = files ? `?${new URLSearchParams({ ca: files.cert, ...files })}` : '';
  const redis = {
    url: `${tls ? 'rediss' : 'redis'}://${password && `:${encodeURIComponent(password)}@`}127.0.0.1:${port}${query}`,
    port,
    files,
    pid: () => server.pid,
    start: () => (server = start('redis-server', [...flags, ...args])).saying(/Ready to accept/),
    kill: () => server.kill(),
    restart: () => redis.kill().then(redis.start),
    stop: () => redis.kill().then(() => rmSync(folder, { recursive: true, force: true })),
  };
  await redis.start();
  return redis;
}
