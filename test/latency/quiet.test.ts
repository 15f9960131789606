/** On a simulated device whose arithmetic and memory slow down by different factors. */
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { intervalOf } from '../../src/latency/interval.js';
import { predict, Predictor } from '../../src/latency/predict.js';
import { extendTable } from '../../src/latency/profiler.js';
import { atSpeeds, readTable, speedsOf, writeTable } from '../../src/latency/table.js';
import { localTable } from '../../src/run/tables.js';
import { isCorrected, timeModels } from '../../src/runtime/measure.js';
import { factorTo, mixOf } from '../../src/runtime/quiet.js';
import { currentSpeeds } from '../../src/runtime/references.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { speedMemoryOf } from '../../src/runtime/speed-memory.js';
import { buildArchitecture, buildSpace, randomArchitecture } from '../../src/spaces/registry.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { scratch } from '../helpers/files.js';
import { DEVICES, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const device = DEVICES.streaming;
const BUSY = { arithmetic: 1.25, memory: 2 };
const convolutional = buildArchitecture('reference-28', { classes: 5 });
/** 18 MB of weights, each of which is read once. */
const wide = (() => {
  const b = new GraphBuilder('wide');
  return deriveGraph(b.build({ output: b.linear(b.op('Relu', [b.input('input', [1536])], {}), 3072) }));
})();
const truths = [convolutional, wide].map((graph) => trueMs(graph, device));
const busyTruths = [convolutional, wide].map((graph) => trueMs(graph, (nodes) => device(nodes, BUSY)));
const near = (share) => (ms) => expect.toSatisfy((value) => Math.abs(value / ms - 1) < share);

let machines = 0;
/** Each call of the result is a new process on one machine. */
function machine() {
  const own = { ...simulatedTarget().device, cpu: `machine ${machines++}` };
  return (slowness) => {
    const target = simulatedTarget(slowness, device);
    return { ...target, device: own, memory: speedMemoryOf(target.profile, own) };
  };
}

const measured = (target) =>
  timeModels(
    target,
    [convolutional, wide].map((graph) => runnableGraph(graph)),
    ignoreProgress,
  );

describe('a measurement', () => {
  test('is corrected for each model by what limits it, on a machine that was quiet before', async () => {
    const open = machine();
    await measured(open(() => 1));
    const timings = await measured(open(() => BUSY));
    expect(busyTruths[1] / truths[1]).toBeGreaterThan(1.3 * (busyTruths[0] / truths[0]));
    expect(timings.map(({ medianMs }) => medianMs)).toEqual(busyTruths.map(near(0.001)));
    expect(timings.map(({ quietMs }) => quietMs)).toEqual(truths.map(near(0.04)));
    expect(timings.map(isCorrected)).toEqual([true, true]);
  });

  test('is corrected however slow the machine is, if it remembers being faster', async () => {
    const open = machine();
    await measured(open(() => 1));
    const timings = await measured(open(() => 3.4));
    expect(timings.map(({ quietMs }) => quietMs)).toEqual(truths.map(near(0.04)));
  });

  test('takes the quiet moments of a machine that is mostly busy, and keeps the others in its percentiles', async () => {
    const timings = await measured(machine()((slice) => (slice % 100 < 75 ? BUSY : 1)));
    expect(timings.map(({ quietMs }) => quietMs)).toEqual(truths.map(near(0.02)));
    expect(timings.map(({ medianMs }) => medianMs)).toEqual(busyTruths.map(near(0.001)));
    expect(timings.map(({ slowness }) => slowness)).toEqual(
      busyTruths.map((ms, index) => near(0.02)(ms / truths[index])),
    );
    expect(timings.map(isCorrected)).toEqual([false, false]);
  });

  test.each([
    ['has never been seen quiet', 1.5, () => {}],
    [
      'was last quiet over a week ago',
      1.5,
      async (open) => {
        const now = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - 8 * 24 * 3600_000);
        await measured(open(() => 1));
        now.mockRestore();
      },
    ],
  ])('stands as it is on a machine that %s', async (_, factor, before) => {
    const open = machine();
    await before(open);
    const timings = await measured(open(() => factor));
    expect(timings.map(({ quietMs }) => quietMs)).toEqual(truths.map((ms) => near(0.001)(factor * ms)));
  });
});

test('a reference that is slow by itself corrects nothing', () => {
  const quiet = [1, 0.1, 5, 2];
  const beside = [1, 0.13, 5.6, 2];
  for (const ms of [0.2, 3, 50])
    expect(factorTo(quiet, { beside, mix: mixOf(ms, 0, beside) })).toBeCloseTo(1, 9);
});

test('the shares of a time add up to 1, with any number of references', () => {
  const random = new Random('mix');
  for (const index of range(200)) {
    const speeds = range(1 + (index % 4)).map(() => Math.exp(2 * random.normal()));
    const mix = mixOf(Math.exp(3 * random.normal()), 2 ** (30 * random.uniform()), speeds);
    expect([mix.length, sum(mix), Math.min(...mix) >= 0]).toEqual([
      speeds.length,
      expect.closeTo(1, 9),
      true,
    ]);
  }
});

describe('a table', () => {
  const graphs = [convolutional, wide];
  const predictions = (table) => graphs.map((graph) => predict(table, graph).latencyMs);
  let quiet;
  beforeAll(async () => void (quiet = await simulatedTable(graphs, simulatedTarget(undefined, device))));

  test('that is made on a busy machine is stated for the quiet one that it remembers', async () => {
    const open = machine();
    await measured(open(() => 1));
    const table = await simulatedTable(
      graphs,
      open(() => BUSY),
    );
    expect(table.referenceMs).toBe(quiet.referenceMs);
    expect(predictions(table)).toEqual(predictions(quiet).map(near(0.04)));
  });

  test('keeps its times in the cache, and can be extended, while its machine is over three times as slow', async () => {
    const [open, subject] = [machine(), { graph: convolutional, flags: '' }];
    const first = await localTable(
      open(() => 1),
      subject,
      ignoreProgress,
    );
    const slow = () => open(() => 3.4);
    const table = await localTable(slow(), subject, ignoreProgress);
    expect(predict(table, convolutional).latencyMs).toBe(predict(first, convolutional).latencyMs);
    const extended = await extendTable(slow(), { graphs, table, save() {} }, ignoreProgress);
    expect(predictions(extended.table)).toEqual(predictions(quiet).map(near(0.04)));
  });

  test('keeps its readings as they were taken, and is stated anew once the machine shows its real speed', async () => {
    const path = scratch('table.json');
    writeTable(
      path,
      await simulatedTable(
        graphs,
        simulatedTarget(() => BUSY, device),
      ),
    );
    const [busy, onProgress] = [readTable(path), vi.fn()];
    expect(predictions(busy)).toEqual(busyTruths.map(near(0.02)));
    const job = { graphs, table: busy, save() {} };
    const { table } = await extendTable(simulatedTarget(undefined, device), job, onProgress);
    const taken = ({ kernels }) => Object.values(kernels).map((kernel) => kernel.taken);
    expect(taken(table)).toEqual(taken(busy));
    expect(predictions(table)).toEqual(predictions(quiet).map(near(0.04)));
    expect(onProgress).toHaveBeenCalledWith({
      type: 'note',
      message: expect.stringContaining('now stated for'),
    });
  });

  test('scales each model in its own way to the machine as it is now, and back', async () => {
    const now = atSpeeds(quiet, await currentSpeeds(simulatedTarget(() => BUSY, device)));
    expect(predictions(now)).toEqual(busyTruths.map(near(0.05)));
    expect(predictions(atSpeeds(now, speedsOf(quiet)))).toEqual(predictions(quiet).map(near(1e-4)));
  });

  test("takes over what the device's other tables have measured, unless it is told not to", async () => {
    const open = machine();
    const probes = async (some, job) => {
      const target = open(() => 1);
      const table = await simulatedTable(some, target, job);
      expect(predict(table, convolutional).latencyMs).toBe(predict(quiet, convolutional).latencyMs);
      return target.loadedNames.filter((name) => /^a probe of [A-Z]/.test(name)).length;
    };
    const first = await probes([convolutional]);
    expect(first).toBeGreaterThan(20);
    // The wide layer and its Relu, each with a twin.
    expect(await probes(graphs)).toBe(4);
    expect(await probes([convolutional], { reuse: false })).toBe(first);
  });
});

test('intervals hold nine networks in ten, and widen with what the table cannot explain', async () => {
  const networks = range(60).map(
    (seed) => randomArchitecture('mbconv', {}, new Random('interval', seed)).network,
  );
  const widths = [];
  for (const spread of [0.02, 0.08]) {
    // Each whole network has a factor of its own, which no sum of kernels can know.
    const quirky = (nodes) => {
      const ms = DEVICES.plain(nodes);
      return (
        ms *
        (nodes.some(({ name }) => name.startsWith('probe'))
          ? 1
          : Math.exp(spread * new Random(`${ms}`).normal()))
      );
    };
    const table = await simulatedTable([buildSpace('mbconv')], simulatedTarget(undefined, quirky));
    const predictor = new Predictor(table);
    const intervals = networks.map((network) => intervalOf(table, predictor, predictor.predict(network)));
    const truth = networks.map((network) => trueMs(network, quirky));
    const held = mean(
      intervals.map(({ lowMs, highMs }, index) => Number(lowMs <= truth[index] && truth[index] <= highMs)),
    );
    expect(held).toBeGreaterThan(0.8);
    widths.push(Math.sqrt(intervals[0].highMs / intervals[0].lowMs) - 1);
  }
  expect(widths[0]).toBeLessThan(0.06);
  expect(widths[1]).toBeGreaterThan(2 * widths[0]);
});
