import { InputError, messageOf } from '../support/errors.js';
import { thisDevice, type Device } from './device.js';
import type { Engine } from './engine.js';
import { Refusal, RemoteObject } from './process.js';
import type { Profile } from './profile.js';

/** Somewhere to run models. Calls are made one at a time. */
export interface Target extends Omit<Engine, 'start'> {
  profile: Profile;
  device: Device;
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
  const engine = new RemoteObject<Engine>('child', profile.name);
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
