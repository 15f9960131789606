import { expect, test } from 'vitest';
import { Crash, Interruption } from '../../src/runtime/calls.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { RuntimeFailure, Supervisor } from '../../src/runtime/supervisor.js';
import { ignoreProgress } from '../../src/support/progress.js';

/** Three loaded models, each of which takes as many milliseconds as its name says. `trouble` may return a crash. */
async function supervised(trouble, cpuOf: (start: number) => string = () => 'same') {
  let starts = 0;
  const host = {
    async start() {
      const loaded = new Map();
      const methods = {
        load: (id, { name }) => (loaded.set(id, name), { fallsBack: false }),
        release: (id) => expect(loaded.delete(id)).toBe(true),
        time: (ids) =>
          ids.map((id) => {
            const crash = trouble(loaded.get(id));
            if (!crash) return [Number(loaded.get(id))];
            engine.isOpen = false;
            throw crash;
          }),
      };
      const engine = {
        isOpen: true,
        callWithin: async (_, method, ...args) =>
          engine.isOpen ? methods[method](...args) : Promise.reject(new Crash('It is closed.')),
        stop: async () => void (engine.isOpen = false),
      };
      return { engine, device: { cpu: cpuOf(starts++), platform: 'none', runtime: 'fake' } };
    },
  };
  const target = new Supervisor(loadProfile('cpu'), host, await host.start(), ignoreProgress);
  const ids = [];
  for (const name of ['1', '2', '3']) ids.push(await target.load({ name }));
  return { target, ids };
}

/** Model 2 fails so many times, and then works. */
function failing(times, Kind = Crash) {
  return (name) => name === '2' && times-- > 0 && new Kind('It fell over.');
}

test.each([Crash, Interruption])('of many models, the one that keeps causing a %o is named', async (Kind) => {
  const { target, ids } = await supervised(failing(Infinity, Kind));
  const failure = await target.time(ids, 1).catch((error) => error);
  expect(failure).toBeInstanceOf(RuntimeFailure);
  expect(failure.model.name).toBe('2');
  expect(await target.time([ids[2], ids[0]], 1)).toEqual([[3], [1]]);
  await expect(target.time(ids, 1)).rejects.toBe(failure);
  for (const id of ids) await target.release(id);
});

test('a crash that does not come again is blamed on no model', async () => {
  const { target, ids } = await supervised(failing(1));
  expect(await target.time(ids, 1)).toEqual([[1], [2], [3]]);
});

test('a page that is reloaded once costs nothing, even with one model', async () => {
  const { target, ids } = await supervised(failing(1, Interruption));
  expect(await target.time([ids[1]], 1)).toEqual([[2]]);
});

test('another device cannot take over', async () => {
  const { target, ids } = await supervised(failing(1, Interruption), (start) => `phone ${start}`);
  await expect(target.time(ids, 1)).rejects.toThrow(/began on phone 0.*cannot go on with phone 1/);
});
