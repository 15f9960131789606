/** Fetches a file, but only from where the worker was allowed to. */
import { open } from 'node:fs/promises';
import { formatBytes } from '../../data/limits.js';
import { InputError, messageOf } from '../../support/errors.js';
import { MEGABYTE } from '../../support/files.js';
import type { Hooks } from '../../options/options.js';

const MOST_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];
/** These may pass, so the job is tried again. */
const PASSING = [408, 429];
/** A server may read these as a way up, after the prefix has been compared. */
const CLIMBING = /%2f|%5c|%25|\/(\.|%2e){2};/i;

export interface Permission {
  allowUrl: string[];
  mostBytes: number;
}

/** A query may be a signature. */
export function shown(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname}`;
}

/** A prefix covers whole segments of a path, on its own origin. */
function isUnder(url: URL, prefix: URL): boolean {
  const folder = prefix.pathname.replace(/\/?$/, '/');
  if (url.origin !== prefix.origin || url.username || url.password) return false;
  if (url.pathname === prefix.pathname) return true;
  return (
    url.pathname.startsWith(folder) &&
    (folder === '/' || !CLIMBING.test(url.pathname.slice(folder.length - 1)))
  );
}

export function checkUrl(url: URL, { allowUrl }: Permission, from?: URL): void {
  if (allowUrl.some((prefix) => isUnder(url, new URL(prefix)))) return;
  const subject = from ? `${shown(from)} redirects to ${shown(url)}, which` : shown(url);
  const allowed =
    allowUrl.length > 0 ? `It fetches from ${allowUrl.join(', ')}` : 'It was started without --allow-url';
  throw new InputError(`${subject} is not under a prefix that the worker may fetch from. ${allowed}.`);
}

function failure(url: URL, error: unknown): Error {
  return new Error(`Cannot fetch ${shown(url)}: ${messageOf((error as Error).cause ?? error)}.`);
}

/** Gives nothing if the server still has the file that it once marked with `etag`. */
export async function request(
  start: URL,
  permission: Permission,
  { etag, signal }: { etag?: string; signal?: AbortSignal },
): Promise<Response | undefined> {
  for (let url = start, hops = 0; hops <= MOST_REDIRECTS; hops++) {
    checkUrl(url, permission, hops > 0 ? start : undefined);
    const headers = { 'accept-encoding': 'identity', ...(etag && { 'if-none-match': etag }) };
    const response = await fetch(url, { redirect: 'manual', headers, signal }).catch((error: unknown) => {
      throw failure(start, error);
    });
    const { status } = response;
    if (status === 200) return response;
    await response.body?.cancel();
    if (status === 304 && etag) return undefined;
    const location = response.headers.get('location');
    if (!REDIRECTS.includes(status) || !location || !URL.canParse(location, url.href)) {
      const message = `Cannot fetch ${shown(start)}: the server answers with status ${status}.`;
      throw status >= 500 || PASSING.includes(status) ? new Error(message) : new InputError(message);
    }
    url = new URL(location, url);
  }
  throw new InputError(`${shown(start)} redirects more than ${MOST_REDIRECTS} times.`);
}

export async function save(
  response: Response,
  path: string,
  { mostBytes }: Permission,
  { onProgress }: Hooks,
): Promise<void> {
  const [url, stated] = [new URL(response.url), Number(response.headers.get('content-length')) || 0];
  const file = await open(path, 'wx');
  try {
    let bytes = 0;
    for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
      const total = Math.max(stated, (bytes += chunk.length));
      if (total > mostBytes)
        throw new InputError(
          `${shown(url)} is larger than ${formatBytes(mostBytes)}, the worker's --max-download.`,
        );
      await file.writeFile(chunk);
      onProgress?.({
        type: 'progress',
        stage: 'Downloading the data',
        done: Math.floor(bytes / MEGABYTE),
        total: Math.floor(total / MEGABYTE) + Number(bytes !== stated) || 1,
      });
    }
  } catch (error) {
    throw error instanceof InputError ? error : failure(url, error);
  } finally {
    await file.close();
  }
}
