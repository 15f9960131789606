/**
 * The call of a command that is under way. Its signal is kept with the asynchronous context, so that whatever waits,
 * however deep, stops with it.
 */
import { AsyncLocalStorage } from 'node:async_hooks';
import { ignoreProgress, type OnProgress, type ProgressEvent } from './progress.js';

interface Call {
  signal?: AbortSignal;
  onProgress: OnProgress;
}

const calls = new AsyncLocalStorage<Call & { warned: Set<string> }>();

export function isAborted(): boolean {
  return calls.getStore()?.signal?.aborted === true;
}

export function throwIfAborted(): void {
  calls.getStore()?.signal?.throwIfAborted();
}

/** Stops waiting for `work` when the call is aborted. Ending the work itself is for the caller. */
export async function untilAborted<T>(work: () => Promise<T>): Promise<T> {
  const signal = calls.getStore()?.signal;
  if (!signal) return work();
  signal.throwIfAborted();
  let wake = (): void => {};
  const aborted = new Promise<void>((resolve) => (wake = resolve)).then(() =>
    Promise.reject(signal.reason as Error),
  );
  signal.addEventListener('abort', wake);
  try {
    return await Promise.race([work(), aborted]);
  } finally {
    signal.removeEventListener('abort', wake);
  }
}

/** For what the user must hear from work that was given no listener. */
export function tellCaller(event: ProgressEvent): void {
  calls.getStore()?.onProgress(event);
}

export function warnOnce(message: string, onProgress?: OnProgress): void {
  const call = calls.getStore();
  if (call?.warned.has(message)) return;
  call?.warned.add(message);
  (onProgress ?? call?.onProgress)?.({ type: 'warning', message });
}

/** Makes a command stop at its next report of progress, or its next wait, once its signal is aborted. */
export function abortable<Command extends (options: never, hooks: Partial<Call>) => Promise<unknown>>(
  command: Command,
): Command {
  async function call(
    options: never,
    { signal, onProgress: listener = ignoreProgress }: Partial<Call> = {},
  ): Promise<unknown> {
    signal?.throwIfAborted();
    const onProgress: OnProgress = (event) => {
      if (event.type === 'progress') signal?.throwIfAborted();
      listener(event);
    };
    try {
      return await calls.run({ signal, onProgress, warned: new Set() }, () =>
        command(options, { signal, onProgress }),
      );
    } catch (error) {
      // Whatever an abort broke on its way out is not the cause.
      const isWriting = error instanceof Error && (error.cause as NodeJS.ErrnoException | undefined)?.syscall;
      if (!isWriting) signal?.throwIfAborted();
      throw error;
    }
  }
  return call as Command;
}
