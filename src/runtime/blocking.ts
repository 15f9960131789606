/**
 * Runs small models in ONNX Runtime from code that cannot wait for a promise, such as a training step. A thread of its
 * own talks to the runtime's process, while the caller sleeps.
 */
import {
  isMainThread,
  MessageChannel,
  receiveMessageOnPort,
  Worker,
  workerData,
  type MessagePort,
} from 'node:worker_threads';
import type { Feed, TensorValue } from '../onnx/types.js';
import { messageOf } from '../support/errors.js';
import { packagePath } from '../support/files.js';
import type { Inspector } from './inspector.js';
import { RemoteObject } from './process.js';

type Outputs = Record<string, TensorValue>[];
type Reply = { outputs: Outputs } | { error: string };

interface Line {
  port: MessagePort;
  /** Set to 1 once a reply has been sent. */
  answered: Int32Array;
}

const TIMEOUT_MS = 300_000;
/** Without a call for this long, the process ends. The next call starts another. */
const IDLE_MS = 30_000;
const ROLE = 'trimtab:blocking';

function serve({ port, answered }: Line): void {
  let inspector: RemoteObject<Inspector> | undefined;
  let idle: NodeJS.Timeout | undefined;
  async function answer(source: Uint8Array, calls: Feed[][]): Promise<void> {
    clearTimeout(idle);
    if (!inspector?.isOpen)
      inspector = new RemoteObject('inspector', 'opaque-node', { timeoutMs: TIMEOUT_MS });
    const reply = await inspector.call('evaluateEach', source, calls).then(
      (outputs): Reply => ({ outputs }),
      (error: unknown): Reply => ({ error: messageOf(error) }),
    );
    port.postMessage(reply);
    Atomics.store(answered, 0, 1);
    Atomics.notify(answered, 0);
    idle = setTimeout(() => {
      void inspector!.stop();
      inspector = undefined;
    }, IDLE_MS);
  }
  port.on('message', ([source, calls]: [Uint8Array, Feed[][]]) => void answer(source, calls));
}

function connect(): Line {
  const [{ port1, port2 }, answered] = [new MessageChannel(), new Int32Array(new SharedArrayBuffer(4))];
  const options = { workerData: { role: ROLE, port: port2, answered }, transferList: [port2], execArgv: [] };
  new Worker(packagePath('dist/runtime/blocking.js'), options).unref();
  return { port: port1, answered };
}

let line: Line | undefined;

/** The outputs of a model for each list of inputs. */
export function evaluateBlocking(source: Uint8Array, calls: Feed[][]): Outputs {
  const { port, answered } = (line ??= connect());
  Atomics.store(answered, 0, 0);
  port.postMessage([source, calls]);
  if (Atomics.wait(answered, 0, 0, 2 * TIMEOUT_MS) === 'timed-out') {
    line = undefined;
    throw new Error('ONNX Runtime does not answer');
  }
  const reply = receiveMessageOnPort(port)!.message as Reply;
  if ('error' in reply) throw new Error(reply.error);
  return reply.outputs;
}

if (!isMainThread && (workerData as { role?: string } | null)?.role === ROLE) serve(workerData as Line);
