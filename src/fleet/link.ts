/** A connection to Redis that comes back by itself, and says so when it does not. */
import type { ConnectionOptions } from 'bullmq';
import { Redis, type RedisOptions } from 'ioredis';
import { untilAborted } from '../support/call.js';
import { messageOf } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { parseAddress, PASSWORD_VARIABLE, type Address } from './address.js';
import { FleetUnavailable } from './protocol.js';

const TICK_MS = 1000;
const RETRY_MS = 500;
const CONNECTING_MS = 10_000;
/** Shorter silences pass without a word. */
const QUIET_TICKS = 3;
/** Longer than any command of BullMQ blocks. */
const DEAD_SOCKET_MS = 45_000;

function adviceOn(cause: string, { options }: Address): string {
  if (/NOAUTH|WRONGPASS|invalid password/.test(cause)) {
    return options.password
      ? 'It refused the password.'
      : `It needs a password. Put that in ${PASSWORD_VARIABLE}, or in the URL.`;
  }
  if (/^(ERR|NOPERM|DENIED) /.test(cause))
    return "Check the URL's database and user against the server's settings.";
  if (/certificate/i.test(cause))
    return 'End the URL in ?ca=FILE for a private authority, and add &cert=FILE&key=FILE if the server asks clients for one.';
  if (/ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UNREACH/.test(cause))
    return 'Check that redis-server runs there, and listens on that address.';
  return `Check the address, and whether the server takes ${options.tls ? 'TLS' : 'only TLS, which is rediss://'}.`;
}

/** The error's own object is dropped: that of a refused login holds the password. */
async function connect(address: Address, options: RedisOptions): Promise<Redis> {
  const redis = new Redis({ ...options, lazyConnect: true });
  let timer: NodeJS.Timeout | undefined;
  const failed = new Promise<never>((_, reject) => {
    redis.on('error', reject);
    timer = setTimeout(reject, CONNECTING_MS, new Error('it does not answer'));
  });
  try {
    await untilAborted(() => Promise.race([failed, redis.connect().then(() => redis.ping())]));
    return redis;
  } catch (error) {
    redis.disconnect();
    const cause = (messageOf(error) || String((error as NodeJS.ErrnoException).code))
      .trim()
      .replace(/\.$/, '');
    throw new FleetUnavailable(`Cannot use Redis at ${address.shown}: ${cause}. ${adviceOn(cause, address)}`);
  } finally {
    clearTimeout(timer);
  }
}

export class Link {
  /** Counted in ticks, so that a spell in which this process was busy is no silence of Redis. */
  private silentTicks = 0;
  private isAsking = false;
  private isClosed = false;
  private readonly timer = setInterval(() => this.tick(), TICK_MS);
  private readonly waits = new Set<{ ticks: number; giveUp(): void }>();

  private constructor(
    readonly redis: Redis,
    /** For further connections to the same server. */
    readonly options: ConnectionOptions,
    readonly shown: string,
    private readonly onProgress: OnProgress,
  ) {}

  /** The first attempt is the only one, since a wrong address is the likeliest cause. */
  static async open(queue: string, onProgress: OnProgress): Promise<Link> {
    const address = parseAddress(queue);
    let link: Link | undefined = undefined;
    const options: RedisOptions = {
      ...address.options,
      // Commands wait for the connection to come back.
      maxRetriesPerRequest: null,
      // The connections that BullMQ makes end with this one, also where it could not close them.
      retryStrategy: () => (link?.isClosed ? null : RETRY_MS),
      socketTimeout: DEAD_SOCKET_MS,
      disconnectTimeout: RETRY_MS,
    };
    return (link = new Link(
      await connect(address, options),
      options as ConnectionOptions,
      address.shown,
      onProgress,
    ));
  }

  get isUp(): boolean {
    return this.redis.status === 'ready' && this.silentTicks < QUIET_TICKS;
  }

  private tick(): void {
    if (!this.isAsking) return void this.ask();
    if (++this.silentTicks === QUIET_TICKS)
      this.onProgress({
        type: 'warning',
        message: `Redis at ${this.shown} does not answer. Waiting for it.`,
      });
    for (const wait of this.waits) if (--wait.ticks <= 0) wait.giveUp();
  }

  private async ask(): Promise<void> {
    this.isAsking = true;
    await this.redis.ping().catch(() => {});
    if (this.silentTicks >= QUIET_TICKS && this.redis.status === 'ready')
      this.onProgress({ type: 'note', message: `Redis at ${this.shown} is back.` });
    [this.isAsking, this.silentTicks] = [false, 0];
  }

  /** Lends `use` a promise that resolves once Redis has been silent for `ticks`. */
  private async withSilence<T>(ticks: number, use: (silence: Promise<void>) => Promise<T>): Promise<T> {
    const wait = { ticks, giveUp: () => {} };
    const silence = new Promise<void>((resolve) => (wait.giveUp = resolve));
    this.waits.add(wait);
    try {
      return await use(silence);
    } finally {
      this.waits.delete(wait);
    }
  }

  /** Waits for commands, until the call is aborted or Redis has been silent for `seconds`. */
  async within<T>(seconds: number, commands: () => Promise<T>): Promise<T> {
    const giveUp = (): never => {
      throw new FleetUnavailable(
        `Redis at ${this.shown} has not answered for ${seconds} s. Start it, and run the command again. --queue-wait sets this time.`,
      );
    };
    try {
      return await this.withSilence((1000 * seconds) / TICK_MS, (silence) =>
        untilAborted(() => Promise.race([commands(), silence.then(giveUp)])),
      );
    } catch (error) {
      if ((error as Error | undefined)?.name !== 'ReplyError') throw error;
      throw new FleetUnavailable(`Redis at ${this.shown} refused a command: ${messageOf(error)}`);
    }
  }

  /** Gives last commands a moment, and no more, since Redis may be gone. */
  async briefly(commands: () => Promise<unknown>): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise(
      (resolve) => (timer = setTimeout(resolve, this.isUp ? QUIET_TICKS * TICK_MS : 0)),
    );
    await Promise.race([commands().catch(() => {}), late]);
    clearTimeout(timer);
  }

  /** Waits for work that ends by itself, unless Redis is gone and the work may be waiting for it. */
  async whileUp(work: () => Promise<unknown>): Promise<void> {
    await this.withSilence(QUIET_TICKS, (silence) => Promise.race([work().catch(() => {}), silence]));
  }

  close(): void {
    this.isClosed = true;
    clearInterval(this.timer);
    this.redis.disconnect();
  }
}
