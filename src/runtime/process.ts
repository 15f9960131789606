/**
 * An object in a process of its own, called by messages. ONNX Runtime lives only in such processes: its native and
 * web builds interfere in one, its telemetry has to be off before it loads, it can crash or hang, and the heap and
 * threads of training would disturb its timings.
 */
import { fork, type ChildProcess } from 'node:child_process';
import { messageOf } from '../support/errors.js';
import { packagePath } from '../support/files.js';

type Methods<Api> = { [M in keyof Api]: (...args: never[]) => Promise<unknown> };
type Answer = { result: unknown } | { error: string };

interface Call {
  method: string;
  args: unknown[];
}

const STDERR_KEPT = 2000;

/** The runtime refused a call, and still works. */
export class Refusal extends Error {}

export class RemoteObject<Api extends Methods<Api>> {
  private readonly child: ChildProcess;
  private readonly ended: Promise<Error>;

  /** `script`, in `runtime/`, calls `answerCalls`. `name` is for messages. */
  constructor(script: string, name: string) {
    this.child = fork(packagePath(`dist/runtime/${script}.js`), {
      env: { ...process.env, ORT_DISABLE_TELEMETRY: '1' },
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    let stderr = '';
    this.child.stderr!.on('data', (chunk) => (stderr = `${stderr}${chunk}`.slice(-STDERR_KEPT)));
    this.ended = new Promise((resolve) => {
      this.child.on('error', resolve);
      this.child.on('close', (status, signal) => {
        resolve(new Error(`The ${name} runtime stopped (${signal ?? `status ${status}`}). ${stderr}`.trim()));
      });
    });
  }

  /** Calls are made one at a time. */
  call<M extends keyof Api & string>(method: M, ...args: Parameters<Api[M]>): ReturnType<Api[M]> {
    const answered = new Promise((resolve, reject) => {
      this.child.once('message', (answer: Answer) =>
        'error' in answer ? reject(new Refusal(answer.error)) : resolve(answer.result),
      );
      // A failure to send means that the process has ended, which `ended` explains better.
      this.child.send({ method, args } satisfies Call, () => {});
    });
    return Promise.race([answered, this.ended.then((error) => Promise.reject(error))]) as ReturnType<Api[M]>;
  }

  async stop(): Promise<void> {
    this.child.kill('SIGTERM');
    await this.ended;
  }
}

/** The other end: answers each call of a method of `api` with one message. */
export function answerCalls<Api extends Methods<Api>>(api: Api): void {
  async function answer({ method, args }: Call): Promise<Answer> {
    try {
      return { result: await api[method as keyof Api](...(args as never[])) };
    } catch (error) {
      return { error: messageOf(error) };
    }
  }
  process.on('message', (call: Call) => void answer(call).then((reply) => process.send!(reply, () => {})));
  process.on('disconnect', () => process.exit());
}
