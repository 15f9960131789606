/**
 * An object in a process of its own, called by messages. ONNX Runtime lives only in such processes: its native and
 * web builds interfere in one, its telemetry has to be off before it loads, it can crash or hang, and the heap and
 * threads of training would disturb its timings.
 */
import { fork, type ChildProcess } from 'node:child_process';
import { closeSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { untilAborted } from '../support/call.js';
import { packagePath } from '../support/files.js';
import { answer, Caller, Crash, type Answer, type Call, type Connection, type Methods } from './calls.js';
import { openLog, readLog } from './log-file.js';

export { Refusal } from './calls.js';

export interface ProcessOptions {
  /** For each `call`. There is none by default. */
  timeoutMs?: number;
  /** Beside those of this process. */
  env?: NodeJS.ProcessEnv;
}

const STDERR_KEPT = 500;
const STOPPING_MS = 2000;
const SIGNAL_MS = 100;

export class RemoteObject<Api extends Methods<Api>> implements Connection<Api> {
  private readonly child: ChildProcess;
  private readonly caller: Caller;
  private readonly ended: Promise<void>;

  /** `script`, relative to `runtime/`, calls `answerCalls`. `name` is for messages. */
  constructor(
    script: string,
    name: string,
    private readonly options: ProcessOptions = {},
  ) {
    const log = openLog();
    this.caller = new Caller(name);
    this.child = fork(packagePath(`dist/runtime/${script}.js`), {
      env: { ...process.env, ...options.env, ORT_DISABLE_TELEMETRY: '1' },
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', log, 'ipc'],
    });
    this.child.on('message', (reply: Answer) => this.caller.receive(reply));
    this.ended = new Promise<string>((resolve) => {
      this.child.on('error', ({ message }) => resolve(message));
      this.child.on('close', (status, signal) => resolve(signal ?? `status ${status}`));
    }).then(async (cause) => {
      // Ctrl-C ends a process that is still starting. Ours has had it too, and its abort should come first.
      if (cause === 'SIGINT') await delay(SIGNAL_MS);
      this.caller.fail(
        new Crash(`The ${name} runtime stopped (${cause}). ${readLog(log, -STDERR_KEPT)}`.trim()),
      );
      closeSync(log);
    });
  }

  get isOpen(): boolean {
    return this.caller.isOpen;
  }

  call<M extends keyof Api & string>(method: M, ...args: Parameters<Api[M]>): ReturnType<Api[M]> {
    return this.callWithin(this.options.timeoutMs ?? Infinity, method, ...args);
  }

  callWithin<M extends keyof Api & string>(
    timeoutMs: number,
    method: M,
    ...args: Parameters<Api[M]>
  ): ReturnType<Api[M]> {
    // A failure to send means that the process has ended, which `ended` explains better.
    const send = (): void => void this.child.send({ method, args } satisfies Call, () => {});
    return untilAborted(() => this.caller.call(timeoutMs, send)) as ReturnType<Api[M]>;
  }

  async stop(): Promise<void> {
    this.child.kill(this.isOpen ? 'SIGTERM' : 'SIGKILL');
    const timer = setTimeout(() => this.child.kill('SIGKILL'), STOPPING_MS);
    await this.ended;
    clearTimeout(timer);
  }
}

/** The other end: answers each call of a method of `api` with one message. */
export function answerCalls<Api extends Methods<Api>>(api: Api): void {
  process.on(
    'message',
    (call: Call) => void answer(api, call).then((reply) => process.send!(reply, () => {})),
  );
  // Ctrl-C reaches every process of a terminal. Dying of it would look like the crash of a model.
  process.on('SIGINT', () => {});
  endWithParent();
}

/** Also where the parent is killed, and this process is busy. */
export function endWithParent(): void {
  process.on('disconnect', () => process.exit());
  new Worker(packagePath('dist/runtime/watchdog.js'), {
    workerData: process.ppid,
    env: {},
    execArgv: [],
  }).unref();
}
