/** A table is complete, with nothing counted twice, whatever dies while it is measured. */
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { deviceLane } from '../../src/fleet/protocol.js';
import { profileDevice } from '../../src/index.js';
import { allKernelsOf } from '../../src/latency/kernels.js';
import { readTable } from '../../src/latency/table.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { hastyProfile, scratch } from '../helpers/files.js';
import { testQueue } from '../helpers/fleet.js';
import { until } from '../helpers/redis.js';
import { descendantsOf, livingProcesses, need } from '../helpers/tools.js';

const ROUNDS = 3;
/** A group of kernels takes over a second, so that a fault can fall into it. */
const profile = hastyProfile('cpu', { effort: { rounds: ROUNDS, sliceMs: 4 } });
/** Its kernels fill more than one group, and nearly two. */
const SPACE = 'mobilenet';
const KEYS = allKernelsOf(buildSpace(SPACE, {}), 1).map(({ key }) => key);
const PI = ['--device', 'pi'];

function profiling(queue) {
  const [out, events] = [scratch('table.json'), []];
  const options = { profile, space: SPACE, widths: false, out, queue: queue.url, device: 'pi' };
  return { out, events, result: profileDevice(options, { onProgress: (event) => events.push(event) }) };
}

/** Waits until a worker is part of the way through a group of kernels. */
function midJob(queue, isDue = () => true) {
  const bull = queue.bull(deviceLane('pi'));
  return until(async () => {
    const [job] = await bull.getActive();
    return isDue() && /Time (29|3\d) probes/.test(job?.data.label) && job.progress.done < 0.8 && job.id;
  });
}

async function expectComplete({ out, result, events = [] }, added = KEYS.length) {
  expect(await result).toMatchObject({ kernels: KEYS.length, added, failed: [] });
  const { kernels, calibrations } = readTable(out);
  expect(Object.keys(kernels).sort()).toEqual(KEYS.toSorted());
  // Two readings of a kernel, had they been merged, would have more.
  expect(Object.values(kernels).filter(({ rounds }) => rounds !== ROUNDS)).toEqual([]);
  expect(calibrations.map(({ fittedOn, validatedOn }) => [fittedOn.length, validatedOn.length])).toEqual([
    [16, 16],
  ]);
  const done = events.filter(({ stage }) => stage?.startsWith('Profiling')).map((event) => event.done);
  expect(done).toEqual(done.toSorted((a, b) => a - b));
  if (done.length > 0) expect(done.at(-1)).toBe(added);
}

/** What happened to a job until it was first taken away. */
async function historyOf(queue, id) {
  const all = (await queue.events('pi')).filter(({ jobId }) => jobId === id).map(({ event }) => event);
  return all.slice(0, all.indexOf('removed')).filter((event) => !['progress', 'waiting'].includes(event));
}

test("a killed worker's job is taken up within a minute, under the default lock", async ({ skip }) => {
  need('ps', skip);
  const queue = await testQueue(skip);
  const doomed = await queue.worker(PI, {}, []);
  const run = profiling(queue);
  const id = await midJob(queue);
  const runtimes = descendantsOf(doomed.pid);
  await doomed.kill();
  const killedAt = Date.now();
  await queue.worker(PI, {}, []);
  await until(
    async () => (await queue.events('pi')).filter((e) => e.jobId === id && e.event === 'active')[1],
  );
  expect(Date.now() - killedAt).toBeLessThan(60_000);
  await expectComplete(run);
  expect(await historyOf(queue, id)).toEqual(['added', 'active', 'stalled', 'active', 'completed']);
  expect(run.events.map(({ message }) => message).join()).toContain(
    'fell silent, so the job is queued again',
  );
  expect(runtimes).not.toEqual([]);
  expect(livingProcesses().filter(({ pid }) => runtimes.includes(pid))).toEqual([]);
  expect(await queue.payloads()).toEqual([]);
});

test('a worker that freezes, and wakes after its job has passed on, adds nothing', async ({ skip }) => {
  const queue = await testQueue(skip);
  const frozen = await queue.worker(PI);
  const run = profiling(queue);
  const id = await midJob(queue);
  process.kill(frozen.pid, 'SIGSTOP');
  await queue.worker(PI);
  await until(
    async () => (await queue.events('pi')).filter((e) => e.jobId === id && e.event === 'active')[1],
  );
  process.kill(frozen.pid, 'SIGCONT');
  await expectComplete(run);
  expect(await historyOf(queue, id)).toEqual(['added', 'active', 'stalled', 'active', 'completed']);
  expect(await frozen.stop()).toBe('SIGTERM');
});

test('a submitter that is killed and run again keeps its table, and finds its job done', async ({ skip }) => {
  const queue = await testQueue(skip);
  await queue.worker(PI);
  const out = scratch('table.json');
  const doomed = queue.command([
    'profile-device',
    '--profile',
    profile,
    '--space',
    SPACE,
    '--no-widths',
    '--out',
    out,
    ...PI,
  ]);
  const bull = queue.bull(deviceLane('pi'));
  await until(() => existsSync(out));
  const id = await midJob(queue);
  await doomed.kill();
  const saved = readTable(out).kernels;
  expect(Object.keys(saved).length).toBeLessThan(KEYS.length);
  await until(async () => (await bull.getJobState(id)) === 'completed');

  const result = profileDevice({ space: SPACE, widths: false, out, queue: queue.url, device: 'pi' });
  await expectComplete({ out, result }, KEYS.length - Object.keys(saved).length);
  const { kernels } = readTable(out);
  for (const [key, { taken, rounds }] of Object.entries(saved))
    expect(kernels[key]).toMatchObject({ taken, rounds });
  expect(await historyOf(queue, id)).toEqual(['added', 'active', 'completed']);
  expect(await queue.payloads()).toEqual([]);
});

test.for([true, false])('Redis crashes and comes back (with its data: %s)', async (persist, { skip }) => {
  const queue = await testQueue(skip, { persist });
  const worker = await queue.worker(PI);
  const run = profiling(queue);
  await midJob(queue);
  await queue.kill();
  await worker.saying(/does not answer/);
  await until(() => run.events.some(({ message }) => message?.includes('does not answer')));
  await queue.start();
  await expectComplete(run);
  expect(worker.output()).toContain('is back');
});

test('a job that kills one worker after another is given up', async ({ skip }) => {
  const queue = await testQueue(skip);
  const args = [...PI, '--lock-seconds', '1'];
  let worker = await queue.worker(args);
  const slow = hastyProfile('cpu', { effort: { rounds: 100, sliceMs: 1000 } });
  const options = {
    profile: slow,
    widths: false,
    out: scratch('table.json'),
    queue: queue.url,
    device: 'pi',
  };
  const failure = profileDevice(options).catch((error) => error);
  const bull = queue.bull(deviceLane('pi'));
  for (const death of [1, 2, 3, 4]) {
    await until(async () =>
      (await bull.getActive()).some((job) => job?.name === 'pace-patiently' && job.attemptsStarted === death),
    );
    await worker.kill();
    worker = await queue.worker(args);
  }
  expect((await failure).message).toMatch(
    /"Time the references" was given up, since one worker after another died/,
  );
});

test('Ctrl-C takes back the jobs that wait, and ends a worker whose Redis is gone', async ({ skip }) => {
  const queue = await testQueue(skip);
  const command = queue.command(['profile-device', '--no-widths', '--out', scratch('table.json'), ...PI]);
  await command.saying(/No worker serves/);
  process.kill(command.pid, 'SIGINT');
  expect(await command.exited).toBe('SIGINT');
  expect(await queue.bull(deviceLane('pi')).getJobs()).toEqual([]);
  const worker = await queue.worker(PI);
  await queue.kill();
  expect(await worker.stop()).toBe('SIGTERM');
});

test('a command ends when Redis stays away', async ({ skip }) => {
  const queue = await testQueue(skip);
  const worker = await queue.worker(PI);
  const options = [
    '--profile',
    profile,
    '--space',
    SPACE,
    '--no-widths',
    '--out',
    scratch('table.json'),
    '--queue-wait',
    '2',
  ];
  const command = queue.command(['profile-device', ...options, ...PI]);
  await worker.saying(/Start .*: done/);
  await queue.kill();
  expect(await command.exited).toBe(2);
  expect(command.output()).toMatch(/Error: Redis at \S+ has not answered for 2 s/);
});
