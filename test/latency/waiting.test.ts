/** On a simulated device, whose clock is the sum of the slices that it ran. */
import { afterEach, beforeAll, expect, test, vi } from 'vitest';
import { extendTable } from '../../src/latency/profiler.js';
import { speedsOf } from '../../src/latency/table.js';
import { timeModels } from '../../src/runtime/measure.js';
import { currentPatience, WAITING, waitingAtMost } from '../../src/runtime/patience.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { awkwardNetwork } from '../helpers/models.js';
import { simulatedTable, simulatedTarget } from '../helpers/simulated-device.js';

const graph = awkwardNetwork();
const model = runnableGraph(graph);
let table;
beforeAll(async () => void (table = await simulatedTable([graph])));
afterEach(() => vi.restoreAllMocks());

async function clocked(maxWait, slowness, work) {
  const [target, events] = [simulatedTarget(slowness), []];
  const { time } = target;
  target.memory = { recall: () => speedsOf(table), remember() {} };
  let now = 0;
  target.time = async (ids, sliceMs) => {
    const slices = await time(ids);
    slices.forEach(({ times: [ms] }, visit) => (now += Math.max(ms, sliceMs[visit] ?? sliceMs)));
    return slices;
  };
  vi.spyOn(performance, 'now').mockImplementation(() => now);
  const onProgress = (event) => events.push(event);
  const { attempts } = await waitingAtMost({ maxWait }, onProgress, async () => {
    await work(target, onProgress);
    return currentPatience().waited;
  });
  return { seconds: now / 1000, events, attempts };
}

const busy = () => 1.5;
const profiling = (job) => (target, onProgress) =>
  extendTable(target, { graphs: [graph], save() {}, reuse: false, ...job }, onProgress);
async function judging(target, onProgress) {
  for (let turn = 0; turn < 5; turn++) await timeModels(target, [model], onProgress);
}

test.each([
  ['measurements', busy, judging],
  ['a calibration', busy, profiling({ graphs: [buildSpace('mobilenet')] })],
  [
    'the check of a table that is to be extended',
    () => 3,
    (...args) => profiling({ table, force: true })(...args),
  ],
])('the waiting of %s ends with the bound', async (_, slowness, work) => {
  const seconds = [];
  for (const maxWait of [0, 3, 1000]) seconds.push((await clocked(maxWait, slowness, work)).seconds);
  const [none, bounded, patient] = seconds;
  expect(bounded - none).toBeGreaterThan(1);
  // The attempt that is under way is finished.
  expect(bounded - none).toBeLessThan(3 + 2.5);
  expect(patient - none).toBeGreaterThan(3 + 2.5);
});

test('kernels are corrected, and never waited for', async () => {
  expect((await clocked(1000, busy, profiling())).attempts).toBe(0);
});

test('the attempts of a run are counted through all its timings, and the way out is named once', async () => {
  const nested = (target, onProgress) =>
    waitingAtMost({ maxWait: 1000 }, onProgress, () => judging(target, onProgress));
  const { events, attempts } = await clocked(15, busy, nested);
  const details = events.flatMap(({ detail }) => detail ?? []);
  expect(attempts).toBeGreaterThan(2);
  expect([
    ...new Set(details.map((detail) => Number(/^attempt (\d+) .* of --max-wait 15$/.exec(detail)[1]))),
  ]).toEqual(Array.from({ length: attempts }, (_, index) => index + 1));
  expect(
    events.filter(({ stage, done, total }) => stage?.startsWith('Timing') && done === total),
  ).toHaveLength(5);
  expect(events.filter(({ message }) => message)).toEqual([
    { type: 'note', message: expect.stringMatching(/at most 15 s in all.*--max-wait 0/) },
    { type: 'warning', message: expect.stringContaining(`its 15 s, by attempt ${attempts}.`) },
  ]);
});

test('on a quiet machine nothing waits, and nothing is said of it', async () => {
  const { events, attempts } = await clocked(30, () => 1, judging);
  expect([attempts, events.filter(({ message, stage }) => message || stage === WAITING)]).toEqual([0, []]);
});
