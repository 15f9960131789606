import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { Payloads, payloadsOf } from '../../src/fleet/payloads.js';
import {
  binary,
  deviceLane,
  encode,
  FleetUnavailable,
  handler,
  PREFIX,
  PROTOCOL,
  TRAINING,
} from '../../src/fleet/protocol.js';
import { listWorkers } from '../../src/index.js';
import { sha256Of } from '../../src/support/digest.js';
import { DivergenceError, InputError } from '../../src/support/errors.js';
import { Random } from '../../src/support/random.js';
import { bytesOf } from '../../src/support/safetensors.js';
import { testQueue } from '../helpers/fleet.js';
import { until } from '../helpers/redis.js';

const value = z.strictObject({ a: z.number(), b: z.number().optional(), bytes: binary.optional() });
const ECHO = { name: 'echo', input: value, output: value };
const noise = (bytes) => bytesOf(new Random('noise').floats(bytes / 4, -1, 1));

function send(fleet, input, more = {}) {
  return fleet.submit(TRAINING, ECHO, input, { label: 'Echo', onProgress: () => {}, ...more });
}

/** An echo that records its calls, and first does `before`. */
async function echoing(queue, before = () => {}, options = {}) {
  const calls = [];
  const echo = handler(
    ECHO,
    async (input, job) => (calls.push(input), await before(job, calls.length), input),
  );
  return { calls, stop: await queue.serve(TRAINING, [echo], options) };
}

const waitingJob = (queue) => until(async () => (await queue.bull(TRAINING).getWaiting())[0]);

test('bytes of several chunks come back whole, and nothing stays in Redis', async ({ skip }) => {
  const queue = await testQueue(skip);
  await echoing(queue);
  const bytes = noise(3 * 2 ** 20);
  const answer = await send(await queue.fleet(), { a: 1, bytes });
  expect(Buffer.compare(answer.bytes, bytes)).toBe(0);
  expect(await queue.payloads()).toEqual([]);
  expect(await queue.bull(TRAINING).getJobs()).toEqual([]);
});

test('equal content is one job while it is open, and a new one afterwards', async ({ skip }) => {
  const queue = await testQueue(skip);
  const [first, second] = [await queue.fleet(), await queue.fleet()];
  const { calls } = await echoing(queue, () =>
    until(async () => (await queue.payloads()).join().includes('shared')),
  );
  const answers = await Promise.all([
    send(first, { a: 1, b: 2 }),
    send(first, { b: 2, a: 1 }),
    send(second, { b: 2, a: 1 }, { label: 'Another' }),
  ]);
  expect(answers).toEqual(Array(3).fill({ a: 1, b: 2 }));
  expect(calls).toHaveLength(1);
  await send(first, { a: 1, b: 2 });
  expect(calls).toHaveLength(2);
});

test('commands that ask for the same job again and again never fail each other', async ({ skip }) => {
  const queue = await testQueue(skip);
  await echoing(queue);
  const answers = [];
  await Promise.all(
    [1, 2, 3, 4].map(async (pauseMs) => {
      const fleet = await queue.fleet();
      for (let count = 0; count < 60; count++) {
        answers.push(await send(fleet, { a: 1 }));
        await delay(pauseMs);
      }
    }),
  );
  expect(answers).toEqual(Array(240).fill({ a: 1 }));
});

test('a worker gives up its machine although Redis cannot take the answer', async ({ skip }) => {
  const [queue, lane] = [await testQueue(skip), deviceLane('pi')];
  const claims = () => readdirSync(process.env.TRIMTAB_MACHINE_DIR);
  let held;
  await queue.serve(lane, [handler(ECHO, async (input) => (await queue.kill(), (held = claims()), input))]);
  const answer = (await queue.fleet()).submit(lane, ECHO, { a: 1 }, { label: 'Echo', onProgress: () => {} });
  answer.catch(() => {});
  await until(() => held && claims().length === 0);
  expect(held).toEqual([expect.stringMatching(/measuring.*holds/)]);
});

test("a wait behind another command's job is explained", async ({ skip }) => {
  const [queue, notes] = [await testQueue(skip), []];
  const { calls } = await echoing(queue, () => until(() => notes.length > 0));
  const earlier = send(await queue.fleet(), { a: 1 });
  await until(() => calls.length > 0);
  await Promise.all([
    earlier,
    send(await queue.fleet(), { a: 2 }, { onProgress: (event) => notes.push(event.message) }),
  ]);
  expect(notes).toEqual([expect.stringContaining('The worker tester is busy with another command')]);
});

test('an answer that could not be stored is there for the next call', async ({ skip }) => {
  const queue = await testQueue(skip);
  const { calls } = await echoing(queue);
  const keep = () => Promise.reject(new Error('The disk is full.'));
  await expect(send(await queue.fleet(), { a: 1 }, { keep })).rejects.toThrow('disk is full');
  expect(await send(await queue.fleet(), { a: 1 })).toEqual({ a: 1 });
  expect(calls).toHaveLength(1);
});

test('a job is tried three times, and its last error is named', async ({ skip }) => {
  const queue = await testQueue(skip);
  const { calls } = await echoing(
    queue,
    (_, call) => call <= 4 && Promise.reject(new Error(`fault ${call}`)),
  );
  const fleet = await queue.fleet();
  await expect(send(fleet, { a: 1 })).rejects.toThrow(
    'The job "Echo" failed 3 times, last on the worker tester: fault 3',
  );
  expect(await send(fleet, { a: 1 })).toEqual({ a: 1 });
  expect(calls).toHaveLength(5);
});

test.for([InputError, DivergenceError, FleetUnavailable])(
  '%o is not tried again, and keeps its class',
  async (type, { skip }) => {
    const queue = await testQueue(skip);
    const { calls } = await echoing(queue, () => Promise.reject(new type('No, redis://:hunter2@hub.')));
    const error = await send(await queue.fleet(), { a: 1 }).catch((error) => error);
    expect(error).toBeInstanceOf(type);
    expect(error.message).toBe('On the worker tester: No, redis://:***@hub.');
    expect(calls).toHaveLength(1);
  },
);

test('a payload that is damaged in Redis is never used, and is sent again', async ({ skip }) => {
  const queue = await testQueue(skip);
  const answer = send(await queue.fleet(), { a: 1 });
  const { id, data } = await waitingJob(queue);
  const key = `${PREFIX}:parcel:${payloadsOf(id, data.round).input}`;
  const forged = Buffer.from((await queue.client.hget(key, '0')).replace('"a":1', '"a":2'));
  await queue.client.hset(key, { 0: forged, digest: sha256Of(forged) });
  const { calls } = await echoing(queue);
  expect(await answer).toEqual({ a: 1 });
  expect(calls).toEqual([{ a: 1 }]);
});

test('sizes are limited at both ends, also where a payload understates its own', async ({ skip }) => {
  const queue = await testQueue(skip);
  const { calls } = await echoing(queue, undefined, { mostMegabytes: 1 });
  const fleet = await queue.fleet();
  await expect(send(fleet, { a: 1, bytes: new Uint8Array(2 ** 21) })).rejects.toThrow(
    'The job has 3 MB, but --max-job-size is 1 MB.',
  );
  await expect(send(fleet, { a: 1, bytes: new Uint8Array(2 ** 30) })).rejects.toThrow(
    'has 1025 MB, but the limit of the queue is 1024 MB',
  );
  const payloads = new Payloads(queue.client, 1);
  await payloads.put('large', new Uint8Array(2 ** 24), 60_000);
  await queue.client.hset(`${PREFIX}:parcel:large`, 'bytes', 5000);
  await expect(payloads.get('large', 'It')).rejects.toThrow('It arrived damaged');
  expect(calls).toEqual([]);
});

test('a worker validates what any client puts in its queue', async ({ skip }) => {
  const queue = await testQueue(skip);
  const { calls } = await echoing(queue);
  const bull = queue.bull(TRAINING);
  async function reasonFor(input, { kind = 'echo', protocol = PROTOCOL, content = undefined } = {}) {
    content ??= encode({ lane: TRAINING.name, kind, input }, 'A job');
    const [jobId, round] = [sha256Of(content), randomUUID()];
    await new Payloads(queue.client).put(payloadsOf(jobId, round).input, content, 60_000);
    await bull.add(kind, { protocol, round, label: 'Odd' }, { jobId });
    return until(async () => (await bull.getJob(jobId)).failedReason);
  }
  expect(await reasonFor({ a: 'one' })).toMatch(/invalid at input.a/);
  expect(await reasonFor({ a: 1, script: 'x.js' })).toMatch(/unknown key "script"/);
  expect(await reasonFor({ a: 1, bytes: { $bytes: [0, 99] } })).toMatch(/an array lies outside it/);
  expect(await reasonFor({}, { content: Buffer.from('no') })).toMatch(/The job is invalid/);
  expect(await reasonFor({ a: 1 }, { kind: 'eval' })).toMatch(/another release/);
  expect(await reasonFor({ a: 1 }, { protocol: PROTOCOL + 1 })).toMatch(/another release/);
  expect(calls).toEqual([]);
});

test('a worker that stops gives its job back at once, with what it saved', async ({ skip }) => {
  const queue = await testQueue(skip);
  const events = [];
  const { stop } = await echoing(queue, async ({ signal, savedState, onProgress }) => {
    onProgress({ type: 'progress', stage: 'Echoing', done: 1, total: 4 });
    await once(signal, 'abort');
    await savedState.set(Buffer.from('half'));
    signal.throwIfAborted();
  });
  const answer = send(await queue.fleet(), { a: 1 }, { onProgress: (event) => events.push(event) });
  const status = await until(async () => {
    const now = await listWorkers({ queue: queue.url });
    return now.workers[0].job?.stage && now;
  });
  expect(status).toMatchObject({
    workers: [{ name: 'tester', device: null, job: { label: 'Echo', stage: 'Echoing', share: 0.25 } }],
    queues: [{ device: null, workers: 1, running: 1, waiting: 0 }],
  });
  await stop();
  expect(await waitingJob(queue)).toMatchObject({ attemptsMade: 0, stalledCounter: 0 });
  let found;
  await echoing(queue, async ({ savedState }) => (found = await savedState.get()));
  await answer;
  expect(found.toString()).toBe('half');
  expect(events).toContainEqual({ type: 'progress', stage: 'Echoing', done: 1, total: 4 });
  expect(await queue.payloads()).toEqual([]);
});

test('a Redis that stays away, or is full, ends the wait with its cause', async ({ skip }) => {
  const queue = await testQueue(skip);
  await echoing(queue);
  const fleet = await queue.fleet(2);
  await queue.client.config('SET', 'maxmemory', '1');
  await expect(send(fleet, { a: 1 })).rejects.toThrow(/refused a command: OOM/);
  await queue.kill();
  const error = await send(fleet, { a: 2 }).catch((error) => error);
  expect(error).toBeInstanceOf(FleetUnavailable);
  expect(error.message).toContain(`127.0.0.1:${queue.port} has not answered for 2 s`);
});
