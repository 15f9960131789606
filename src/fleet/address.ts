/** Reads the URL of a queue. No message here quotes it, since a password may hide anywhere in a malformed one. */
import { isIP } from 'node:net';
import type { RedisOptions } from 'ioredis';
import { InputError } from '../support/errors.js';
import { readBytes } from '../support/files.js';

export const PASSWORD_VARIABLE = 'TRIMTAB_QUEUE_PASSWORD';
const USUAL_PORT = 6379;
const TLS_FILES = { ca: 'certificate authority', cert: 'certificate', key: 'private key' };

export interface Address {
  /** For messages. */
  shown: string;
  options: Pick<RedisOptions, 'host' | 'port' | 'db' | 'username' | 'password' | 'tls'>;
}

function malformed(): InputError {
  return new InputError(
    '--queue must be a URL like redis://[user:password@]host[:port][/database], or rediss:// for TLS, which may end in ' +
      `?ca=FILE&cert=FILE&key=FILE. Percent-encode the signs in a password, or put it in ${PASSWORD_VARIABLE}.`,
  );
}

function decoded(part: string): string | undefined {
  try {
    return decodeURIComponent(part) || undefined;
  } catch {
    throw malformed();
  }
}

function tlsOf({ protocol, searchParams }: URL, host: string): RedisOptions['tls'] {
  const files = [...searchParams];
  if (files.some(([name]) => !Object.hasOwn(TLS_FILES, name))) throw malformed();
  if (protocol === 'redis:') {
    if (files.length === 0) return undefined;
    throw new InputError('The URL of --queue names certificates, so it must begin with rediss://.');
  }
  if (searchParams.has('cert') !== searchParams.has('key'))
    throw new InputError('A client certificate needs both cert= and key= in the URL of --queue.');
  const read = ([name, path]: [string, string]): [string, Buffer] => [
    name,
    Buffer.from(readBytes(path, TLS_FILES[name as keyof typeof TLS_FILES])),
  ];
  return { ...Object.fromEntries(files.map(read)), ...(!isIP(host) && { servername: host }) };
}

export function parseAddress(queue: string): Address {
  if (!URL.canParse(queue)) throw malformed();
  const url = new URL(queue);
  const database = /^\/?(\d*)$/.exec(url.pathname);
  if (!/^rediss?:$/.test(url.protocol) || !url.hostname || !database || url.hash) throw malformed();
  const [host, port, db] = [
    url.hostname.replace(/^\[|\]$/g, ''),
    Number(url.port || USUAL_PORT),
    Number(database[1]),
  ];
  const [first, second] = [url.username, url.password].map(decoded);
  // As in redis-cli, a lone word is the password. With a colon after it, it is the user.
  const hasUser = /^\s*\w+:\/\/[^/@]*:[^/]*@/.test(queue);
  const password = (hasUser ? second : first) ?? (process.env[PASSWORD_VARIABLE] || undefined);
  return {
    shown: `${url.protocol}//${url.hostname}:${port}${db ? `/${db}` : ''}`,
    options: { host, port, db, username: hasUser ? first : undefined, password, tls: tlsOf(url, host) },
  };
}
