/** An HTTP server that hands on only the requests of someone who was given its URL. */
import { createHash, randomBytes, timingSafeEqual, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { isIP, isIPv6, type AddressInfo } from 'node:net';
import { hostname, networkInterfaces } from 'node:os';
import { InputError, messageOf } from '../../support/errors.js';

export interface Address {
  host: string;
  /** 0 takes a free one. */
  port: number;
  /** In PEM. With them, the server speaks HTTPS. */
  tls?: { cert: Buffer; key: Buffer };
}

export interface ServeOptions extends Address {
  /** How long to wait for a browser to open the page, or to come back. */
  waitMs: number;
  /** Recorded as the CPU, which browsers do not reveal. */
  deviceName?: string;
}

export interface Site {
  /** One for each address that it listens on. They hold the token. */
  urls: string[];
  isLoopback: boolean;
  close(): Promise<void>;
}

/** `path` is what follows the token. */
export type Handler = (
  path: string,
  request: IncomingMessage,
  response: ServerResponse,
) => Promise<void> | void;

/** Thrown by a handler, it becomes the response. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

const TOKEN_BYTES = 16;
const MOST_CONNECTIONS = 64;
/** Lets the last words to the page leave, without waiting for a peer that is gone. */
const CLOSING_MS = 500;
const HEADERS = {
  // Isolation gives the page threads, and a clock that is 20 times as fine.
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Content-Security-Policy':
    "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; img-src data:; frame-ancestors 'none'",
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  'Cache-Control': 'no-store',
};
const LISTEN_CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is in use. Give another --port',
  EACCES: 'permission is denied. Give a --port above 1023',
  EADDRNOTAVAIL: 'this machine has no such address. Give another --host',
  ENOTFOUND: 'the name is unknown. Give another --host',
};

/** Hashing first makes the lengths equal. */
function isSameSecret(a: string, b: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(a), digest(b));
}

/** Another site can point a name of its own at this server, but not an address, nor one of this machine's names. */
function isOwnName(name: string, { host, tls }: Address): boolean {
  const own = ['localhost', host, hostname(), `${hostname()}.local`].map((each) => each.toLowerCase());
  if (isIP(name.replace(/^\[|\]$/g, '')) || own.includes(name)) return true;
  return tls !== undefined && new X509Certificate(tls.cert).checkHost(name) !== undefined;
}

function admittedPath({ url = '', headers }: IncomingMessage, token: string, address: Address): string {
  const [, given = '', ...rest] = url.split('?')[0].split('/');
  if (!isSameSecret(given, token)) throw new HttpError(403, 'Open the whole URL that the command printed.');
  const own = `${address.tls ? 'https' : 'http'}://${headers.host ?? ''}`;
  if (!URL.canParse(own) || !isOwnName(new URL(own).hostname, address))
    throw new HttpError(403, 'The server does not go by this name. Give it as --host, or use an address.');
  if (headers.origin !== undefined && headers.origin !== new URL(own).origin)
    throw new HttpError(403, 'Requests of other sites are refused.');
  if (rest.length === 0) throw new HttpError(404, 'The URL ends with a slash.');
  return rest.join('/');
}

export async function readBody(request: IncomingMessage, mostBytes: number): Promise<string> {
  const tooLarge = new HttpError(413, `A request may hold ${mostBytes} bytes.`);
  if (Number(request.headers['content-length']) > mostBytes) throw tooLarge;
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > mostBytes) throw tooLarge;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

function refuse(response: ServerResponse, error: unknown): void {
  if (response.headersSent) return void response.destroy();
  const { status, message } = error instanceof HttpError ? error : new HttpError(500, 'The server failed.');
  response
    .writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', Connection: 'close' })
    .end(message);
}

function serverFor({ tls }: Address): Server {
  try {
    return tls ? createSecureServer(tls) : createServer();
  } catch (error) {
    throw new InputError(
      `--cert and --key must be a certificate and its private key, in PEM: ${messageOf(error)}.`,
    );
  }
}

/** For a server on every interface, the addresses that other devices can reach. */
function namesOf({ address }: AddressInfo, host: string): string[] {
  if (address !== '0.0.0.0' && address !== '::') return [isIPv6(host) ? `[${host}]` : host];
  const outward = Object.values(networkInterfaces())
    .flatMap((entries) => entries ?? [])
    .filter(({ internal, family }) => !internal && family === 'IPv4');
  return outward.length > 0 ? outward.map((entry) => entry.address) : ['127.0.0.1'];
}

export async function listen(address: Address, handle: Handler): Promise<Site> {
  const { host, port, tls } = address;
  const token = randomBytes(TOKEN_BYTES).toString('base64url');
  const server = serverFor(address);
  const respond = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    for (const [name, value] of Object.entries(HEADERS)) response.setHeader(name, value);
    await handle(admittedPath(request, token, address), request, response);
  };
  server.maxConnections = MOST_CONNECTIONS;
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    respond(request, response).catch((error: unknown) => refuse(response, error));
  });
  await once(server.listen(port, host), 'listening').catch((error: NodeJS.ErrnoException) => {
    throw new InputError(
      `Cannot listen on ${host}, port ${port}: ${LISTEN_CAUSES[error.code ?? ''] ?? error.message}.`,
    );
  });
  const bound = server.address() as AddressInfo;
  return {
    urls: namesOf(bound, host).map((name) => `${tls ? 'https' : 'http'}://${name}:${bound.port}/${token}/`),
    isLoopback: /^(127\.|::1$)/.test(bound.address),
    async close() {
      const timer = setTimeout(() => server.closeAllConnections(), CLOSING_MS);
      await once(server.close(), 'close');
      clearTimeout(timer);
    },
  };
}
