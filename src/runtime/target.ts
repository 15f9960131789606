import { fork, type ChildProcess } from 'node:child_process';
import { InputError, messageOf } from '../support/errors.js';
import { packagePath } from '../support/files.js';
import type { Answer, Call } from './child.js';
import { thisDevice, type Device } from './device.js';
import type { Engine } from './engine.js';
import type { Profile } from './profile.js';

/** Somewhere to run models. Calls are made one at a time. */
export interface Target extends Omit<Engine, 'start'> {
  profile: Profile;
  device: Device;
}

const STDERR_KEPT = 2000;

/** The runtime refused a call, and still works. */
class Refusal extends Error {}

/**
 * ONNX Runtime in a process of its own. Its native and web builds interfere in one process, its telemetry has
 * to be off before it loads, and the heap and threads of training would disturb its timings.
 */
class EngineProcess {
  private readonly child: ChildProcess;
  private readonly ended: Promise<Error>;

  constructor(name: string) {
    this.child = fork(packagePath('dist/runtime/child.js'), {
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

  call<M extends keyof Engine>(method: M, ...args: Parameters<Engine[M]>): ReturnType<Engine[M]> {
    const answered = new Promise((resolve, reject) => {
      this.child.once('message', (answer: Answer) =>
        'error' in answer ? reject(new Refusal(answer.error)) : resolve(answer.result),
      );
      // A failure to send means that the process has ended, which `ended` explains better.
      this.child.send({ method, args } satisfies Call, () => {});
    });
    return Promise.race([answered, this.ended.then((error) => Promise.reject(error))]) as ReturnType<
      Engine[M]
    >;
  }

  async stop(): Promise<void> {
    this.child.kill();
    await this.ended;
  }
}

function blame(subject: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof Refusal
      ? new InputError(`${subject}: ${messageOf(error).trim().split('\n')[0]}`)
      : error;
  };
}

/** Starts the runtime of `profile` on this machine, and stops it when `use` is done. */
export async function withTarget<T>(profile: Profile, use: (target: Target) => T | Promise<T>): Promise<T> {
  const engine = new EngineProcess(profile.name);
  try {
    const runtime = await engine
      .call('start', profile)
      .catch(blame(`The ${profile.provider} provider is not available`));
    return await use({
      profile,
      device: thisDevice(runtime),
      load: (model) =>
        engine.call('load', model).catch(blame(`The ${profile.provider} provider cannot run ${model.name}`)),
      run: (id, inputs) => engine.call('run', id, inputs),
      time: (ids, sliceMs) => engine.call('time', ids, sliceMs),
      release: (id) => engine.call('release', id),
    });
  } finally {
    await engine.stop();
  }
}
