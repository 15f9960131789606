/** HTTP requests that end when their server falls silent, or when the command is aborted. */
import { isAborted, untilAborted } from '../support/call.js';
import { InputError, messageOf } from '../support/errors.js';
import { hubUrl } from './names.js';

const PATIENCE_S = 30;
/** These may pass. */
const BUSY = [408, 429];

/** The server cannot be reached now. The message is the cause. */
export class Unreachable extends Error {
  override name = 'Unreachable';
}

/** The server says no. */
export class Refused extends InputError {
  constructor(
    url: URL,
    readonly status: number,
    /** The hub's own word for it, such as GatedRepo. */
    readonly code: string | null,
  ) {
    super(`Cannot download ${shown(url)}: the server answers with status ${status}.`);
  }
}

/** A query may be a signature. */
export function shown(url: URL): string {
  return url.origin + url.pathname;
}

export function isOffline(): boolean {
  return /^(1|true|yes|on)$/i.test(process.env.HF_HUB_OFFLINE ?? '');
}

/** The requests for one thing. `close` ends those that are still open. */
export class Connection {
  private readonly controller = new AbortController();

  constructor(private readonly patienceS = Number(process.env.HF_HUB_DOWNLOAD_TIMEOUT) || PATIENCE_S) {}

  /** Waits for an answer, or for the next part of one. */
  async wait<T>(work: () => Promise<T>): Promise<T> {
    const silence = new Unreachable(`no answer in ${this.patienceS} s`);
    const timer = setTimeout(() => this.controller.abort(silence), Math.min(1000 * this.patienceS, 2 ** 30));
    try {
      return await untilAborted(work);
    } catch (error) {
      if (isAborted() || error instanceof Unreachable || error instanceof InputError) throw error;
      const cause = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
      throw new Unreachable(cause.message || cause.code || messageOf(error));
    } finally {
      clearTimeout(timer);
    }
  }

  /** Only the hub is sent the token: `fetch` drops it at a redirect to another origin. */
  async get(url: URL, headers: Record<string, string> = {}): Promise<Response> {
    if (isOffline()) throw new Unreachable('HF_HUB_OFFLINE is set');
    const token = url.origin === new URL(hubUrl()).origin ? process.env.HF_TOKEN?.trim() : undefined;
    if (token && !/^[!-~]+$/.test(token))
      throw new InputError('HF_TOKEN holds characters that no token has.');
    const all = { ...headers, ...(token && { authorization: `Bearer ${token}` }) };
    const response = await this.wait(() => fetch(url, { headers: all, signal: this.controller.signal }));
    const { ok, status } = response;
    if (ok) return response;
    if (status >= 500 || BUSY.includes(status)) throw new Unreachable(`it answers with status ${status}`);
    throw new Refused(url, status, response.headers.get('x-error-code'));
  }

  close(): void {
    this.controller.abort();
  }
}

export async function withConnection<T>(
  use: (connection: Connection) => Promise<T>,
  patienceS?: number,
): Promise<T> {
  const connection = new Connection(patienceS);
  try {
    return await use(connection);
  } finally {
    connection.close();
  }
}
