/** Where engines come from: child processes, a local Chromium, or the browser that opens a page. */
import { onnx } from '../onnx/proto.js';
import { throwIfAborted, untilAborted } from '../support/call.js';
import { InputError, messageOf } from '../support/errors.js';
import type { ProgressEvent } from '../support/progress.js';
import { Timeout, type Connection } from './calls.js';
import type { Device } from './device.js';
import type { Engine } from './engine.js';
import { timeoutMsOf, type Profile } from './profile.js';
import type { Runnable } from './runnable.js';

export interface Started {
  engine: Connection<Engine>;
  device: Device;
}

export interface Host {
  /** A new engine, once the previous one is stopped. */
  start(): Promise<Started>;
  show?(event: ProgressEvent): void;
  /** `failure` is why the work ended early. */
  close?(failure?: string): Promise<void>;
}

export class ProviderUnavailable extends InputError {
  constructor(
    profile: Profile,
    readonly reason: string,
    readonly advice: string,
    cause?: unknown,
  ) {
    const place = profile.runtime === 'browser' ? ' in a browser' : '';
    super(`The ${profile.provider} provider is not available${place}: ${reason}.\n${advice}`, { cause });
  }
}

/** A profile's timeout is for its models. Starting also compiles tens of megabytes of WebAssembly. */
const LEAST_START_MS = 120_000;

/** The first line of a message of the runtime, without its preamble or the place in its C++ source. */
export function causeIn(error: unknown): string {
  const [line] = messageOf(error).trim().split('\n');
  return line
    .replace(/^no available backend found\. ERR: \[\w+\] (Error: )?/, '')
    .replace(/^backend not found/, "this platform's build of ONNX Runtime lacks it")
    .replace(/\S+\.(?:cc|h):\d+ .*? was false\. (?=\S)/, '')
    .replace(/[.\s]+$/, '');
}

/** One convolution, which every provider can run. */
function trialModel(): Runnable {
  const shape = [1, 4, 4, 4];
  const dataType = onnx.TensorProto.DataType.FLOAT;
  const type = {
    tensorType: { elemType: dataType, shape: { dim: shape.map((dimValue) => ({ dimValue })) } },
  };
  const graph = {
    name: 'trial',
    node: [{ opType: 'Conv', input: ['x', 'w'], output: ['y'] }],
    initializer: [{ name: 'w', dataType, dims: [4, 4, 1, 1], floatData: Array<number>(16).fill(1) }],
    input: [{ name: 'x', type }],
    output: [{ name: 'y', type }],
  };
  const source = onnx.ModelProto.encode({ irVersion: 7, opsetImport: [{ version: 13 }], graph }).finish();
  return { name: graph.name, source, bytes: source.length, inputs: [{ name: 'x', type: 'float32', shape }] };
}

export type Launch = () => Connection<Engine> | Promise<Connection<Engine>>;

/** The same engine, whose calls end when the command is aborted. */
function heeding(engine: Connection<Engine>): Connection<Engine> {
  return {
    get isOpen() {
      return engine.isOpen;
    },
    callWithin: (timeoutMs, method, ...args) =>
      untilAborted<unknown>(() => engine.callWithin(timeoutMs, method, ...args)) as ReturnType<
        Engine[typeof method]
      >,
    stop: () => engine.stop(),
  };
}

/**
 * Starts the first engine in which the provider works. The failure that is reported is the first, unless one ran out
 * of time and may yet work. `waitMs` limits each attempt.
 */
export async function startFirst(
  profile: Profile,
  launches: Launch[],
  advice: string,
  waitMs = Math.max(LEAST_START_MS, timeoutMsOf(profile)),
): Promise<Started> {
  const failures: unknown[] = [];
  for (const launch of launches) {
    const engine = heeding(await launch());
    try {
      return { engine, device: await engine.callWithin(waitMs, 'start', profile, trialModel()) };
    } catch (error) {
      failures.push(error);
      await engine.stop();
      throwIfAborted();
    }
  }
  const failure = failures.find((each) => each instanceof Timeout) ?? failures[0];
  throw new ProviderUnavailable(profile, causeIn(failure), advice, failure);
}
