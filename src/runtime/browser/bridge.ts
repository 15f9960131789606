/**
 * The server's side of the page. Calls go down a stream of server-sent events, the page fetches their models, and
 * it posts their answers.
 */
import { EventEmitter, once } from 'node:events';
import { createReadStream, statSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { extname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { MEGABYTE } from '../../support/files.js';
import type { OnProgress, ProgressEvent } from '../../support/progress.js';
import { Caller, Crash, Interruption, type Call, type Connection } from '../calls.js';
import type { Engine } from '../engine.js';
import { pageAssets } from './assets.js';
import { readAnswer } from './results.js';
import { HttpError, readBody, type Handler } from './server.js';
import { detach, type Attachment, type PageEvent } from './wire.js';

interface Page {
  /** Chosen by its tab, which keeps it over a reload. */
  id: string;
  events: ServerResponse;
  isHidden: boolean;
  caller?: Caller;
  pending?: { serial: number; call: Call; attachments: Attachment[] };
}

/** Enough for a million times. */
const MOST_ANSWER_BYTES = 32 * MEGABYTE;
/** After this much silence, TCP asks whether the device is still there. */
const KEEP_ALIVE_MS = 10_000;
/** Drawing takes the device's time too. */
const PROGRESS_INTERVAL_MS = 500;
const BYTES = 'application/octet-stream';
const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.mjs': 'text/javascript',
  '.wasm': 'application/wasm',
};

function sendFile(response: ServerResponse, path: string, type: string): Promise<void> {
  response.writeHead(200, { 'Content-Type': type, 'Content-Length': statSync(path).size });
  return pipeline(createReadStream(path), response);
}

function send({ events }: Page, event: PageEvent): void {
  if (!events.writableEnded) events.write(`data: ${JSON.stringify(event)}\n\n`);
}

export class Bridge {
  private readonly assets = pageAssets();
  private readonly arrivals = new EventEmitter();
  private page?: Page;
  private serial = 0;
  private shownAt = -Infinity;

  /** `name` is for messages. */
  constructor(
    private readonly name: string,
    private readonly onProgress: OnProgress,
  ) {}

  get hasPage(): boolean {
    return this.page !== undefined;
  }

  readonly handle: Handler = async (path, request, response) => {
    const asset = request.method === 'GET' && this.assets.get(path);
    if (asset) return sendFile(response, asset, TYPES[extname(asset)]);
    const [, id, action, serial, index] =
      /^pages\/(\w{1,64})\/(\w+)(?:\/(\d+))?(?:\/(\d+))?$/.exec(path) ?? [];
    switch (`${request.method} ${action}`) {
      case 'GET events':
        return this.admit(id, request, response);
      case 'GET attachments':
        return this.sendAttachment(
          this.pendingOf(id, serial).attachments.at(Number(index ?? Infinity)),
          response,
        );
      case 'POST answers':
        await this.receive(id, serial, request);
        break;
      case 'POST hidden':
      case 'POST visible':
        await readBody(request, 0);
        this.setHidden(this.pageOf(id), action === 'hidden');
        break;
      default:
        throw new HttpError(404, 'There is no such page.');
    }
    response.writeHead(204).end();
  };

  /** A new engine in the page, as soon as one is open. */
  async connect(signal: AbortSignal): Promise<Connection<Engine>> {
    while (!this.page) await once(this.arrivals, 'page', { signal });
    const { page } = this;
    const caller = (page.caller = new Caller(this.name));
    caller.setPaused(page.isHidden);
    return {
      get isOpen() {
        return caller.isOpen;
      },
      callWithin: (timeoutMs, method, ...args) =>
        caller.call(timeoutMs, () => this.sendCall(page, { method, args })) as ReturnType<
          Engine[typeof method]
        >,
      stop: () => {
        caller.fail(new Crash(`The ${this.name} runtime was stopped.`));
        if (page.caller === caller) {
          page.caller = page.pending = undefined;
          send(page, { type: 'stop' });
        }
        return Promise.resolve();
      },
    };
  }

  show(event: ProgressEvent): void {
    if (event.type === 'progress' && event.done < event.total) {
      if (performance.now() - this.shownAt < PROGRESS_INTERVAL_MS) return;
      this.shownAt = performance.now();
    }
    if (this.page) send(this.page, { type: 'show', event });
  }

  /** Tells the page that the work is over, and lets it go. */
  dismiss(failure?: string): void {
    if (!this.page) return;
    send(this.page, { type: 'end', failure });
    this.drop(this.page);
  }

  private admit(id: string, request: IncomingMessage, events: ServerResponse): void {
    if (this.page && this.page.id !== id) throw new HttpError(409, 'Another browser is being measured.');
    // A duplicated tab has the same id. The older one must not come back, or they would take turns.
    this.dismiss('This page was opened again in another tab.');
    const page = (this.page = { id, events, isHidden: false });
    request.socket.setKeepAlive(true, KEEP_ALIVE_MS);
    events.writeHead(200, { 'Content-Type': 'text/event-stream', Connection: 'close' }).flushHeaders();
    events.on('close', () => this.drop(page));
    this.arrivals.emit('page');
  }

  private drop(page: Page): void {
    if (this.page === page) this.page = undefined;
    page.caller?.fail(new Interruption('The page was closed, or it crashed.'));
    page.events.end();
  }

  private pageOf(id: string): Page {
    if (this.page?.id !== id) throw new HttpError(409, 'This page is not the one being measured.');
    return this.page;
  }

  private pendingOf(id: string, serial: string): NonNullable<Page['pending']> {
    const { pending } = this.pageOf(id);
    if (pending?.serial !== Number(serial)) throw new HttpError(409, 'That call is over.');
    return pending;
  }

  private sendCall(page: Page, call: Call): void {
    const [serial, attachments] = [this.serial++, [] as Attachment[]];
    const attach = (attachment: Attachment): string =>
      `pages/${page.id}/attachments/${serial}/${attachments.push(attachment) - 1}`;
    page.pending = { serial, call, attachments };
    send(page, { type: 'call', serial, call: detach(call, attach) as Call });
  }

  private async sendAttachment(attachment: Attachment | undefined, response: ServerResponse): Promise<void> {
    if (!attachment) throw new HttpError(404, 'There is no such attachment.');
    if ('file' in attachment) return sendFile(response, join(attachment.folder, attachment.file), BYTES);
    response.writeHead(200, { 'Content-Type': BYTES, 'Content-Length': attachment.length }).end(attachment);
  }

  private async receive(id: string, serial: string, request: IncomingMessage): Promise<void> {
    // Asked twice: so that no stray body is read, and because the call may end while this one arrives.
    this.pendingOf(id, serial);
    const body = await readBody(request, MOST_ANSWER_BYTES);
    const answer = readAnswer(this.pendingOf(id, serial).call, body);
    if (!answer) throw new HttpError(400, 'That is no possible answer to the call.');
    const page = this.pageOf(id);
    page.pending = undefined;
    page.caller?.receive(answer);
  }

  private setHidden(page: Page, isHidden: boolean): void {
    if (page.isHidden === isHidden) return;
    page.isHidden = isHidden;
    page.caller?.setPaused(isHidden);
    if (isHidden)
      this.onProgress({ type: 'note', message: 'The page is hidden. Measuring waits until it is shown.' });
  }
}
