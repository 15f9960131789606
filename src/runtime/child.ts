/** The process behind a `Target`: it answers each call of an `Engine` method with one message. */
import { messageOf } from '../support/errors.js';
import { Engine } from './engine.js';

export interface Call {
  method: keyof Engine;
  args: unknown[];
}

export type Answer = { result: unknown } | { error: string };

const engine = new Engine();

async function answer({ method, args }: Call): Promise<Answer> {
  try {
    return { result: await engine[method](...(args as [never, never])) };
  } catch (error) {
    return { error: messageOf(error) };
  }
}

process.on('message', (call: Call) => void answer(call).then((reply) => process.send!(reply, () => {})));
process.on('disconnect', () => process.exit());
