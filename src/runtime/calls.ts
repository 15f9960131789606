/** Calls of an object that lives elsewhere: in a child process, or in a browser. This file runs in browsers too. */
import { messageOf } from '../support/errors.js';

export type Methods<Api> = { [M in keyof Api]: (...args: never[]) => Promise<unknown> };

export interface Call {
  method: string;
  args: unknown[];
}

export type Answer = { result?: unknown } | { error: string; isFatal: boolean };

/** The runtime refused a call, and still works. */
export class Refusal extends Error {}

/** The runtime ended, hangs, or can no longer be trusted. */
export class Crash extends Error {}

/** The runtime took longer than it was given. */
export class Timeout extends Crash {}

/** The runtime went away, and its user may be why: a page was reloaded, or a network dropped. */
export class Interruption extends Crash {}

/** Calls are made one at a time. They reject with a `Refusal` or a `Crash`. */
export interface Connection<Api extends Methods<Api>> {
  /** False after a `Crash`, and when the other end went away between calls. */
  readonly isOpen: boolean;
  callWithin<M extends keyof Api & string>(
    timeoutMs: number,
    method: M,
    ...args: Parameters<Api[M]>
  ): ReturnType<Api[M]>;
  stop(): Promise<void>;
}

export async function answer<Api extends Methods<Api>>(api: Api, { method, args }: Call): Promise<Answer> {
  try {
    return { result: await api[method as keyof Api](...(args as never[])) };
  } catch (error) {
    return { error: messageOf(error), isFatal: error instanceof Crash };
  }
}

/** `setTimeout` fires at once for anything longer. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** The calling end of a connection, whatever carries it: the call that awaits its answer, and its deadline. */
export class Caller {
  private pending?: { timeoutMs: number; resolve(result: unknown): void; reject(error: Error): void };
  private timer?: ReturnType<typeof setTimeout>;
  private isPaused = false;
  private crash?: Crash;

  /** `name` is for messages. */
  constructor(private readonly name: string) {}

  get isOpen(): boolean {
    return !this.crash;
  }

  call(timeoutMs: number, send: () => void): Promise<unknown> {
    if (this.crash) return Promise.reject(this.crash);
    return new Promise((resolve, reject) => {
      send();
      this.pending = { timeoutMs, resolve, reject };
      this.restartTimer();
    });
  }

  receive(answer: Answer): void {
    if (!('error' in answer)) this.take()?.resolve(answer.result);
    else if (!answer.isFatal) this.take()?.reject(new Refusal(answer.error));
    else this.fail(new Crash(`The ${this.name} runtime failed: ${answer.error}`));
  }

  fail(crash: Crash): void {
    this.crash ??= crash;
    this.take()?.reject(this.crash);
  }

  /** No call times out during a pause, and each has its whole time again after it. */
  setPaused(isPaused: boolean): void {
    this.isPaused = isPaused;
    this.restartTimer();
  }

  private take(): Caller['pending'] {
    const { pending } = this;
    this.pending = undefined;
    clearTimeout(this.timer);
    return pending;
  }

  private restartTimer(): void {
    clearTimeout(this.timer);
    if (!this.pending || this.isPaused || this.pending.timeoutMs > LONGEST_TIMEOUT_MS) return;
    const { timeoutMs } = this.pending;
    const message = `The ${this.name} runtime gave no answer in ${Number((timeoutMs / 1000).toFixed(1))} s.`;
    this.timer = setTimeout(() => this.fail(new Timeout(message)), timeoutMs);
  }
}
