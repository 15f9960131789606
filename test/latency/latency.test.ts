import { beforeAll, describe, expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { assign, deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { foldGraph } from '../../src/graph/fold.js';
import { accuracyOf, fitLine } from '../../src/latency/calibrate.js';
import { allKernelsOf, kernelsOf, spaceKernelsOf } from '../../src/latency/kernels.js';
import { predict } from '../../src/latency/predict.js';
import { kernelTrial } from '../../src/latency/probe.js';
import { extendTable } from '../../src/latency/profiler.js';
import { readTable, writeTable } from '../../src/latency/table.js';
import { isNoisy, timeModels } from '../../src/runtime/measure.js';
import { runnableGraph } from '../../src/runtime/runnable.js';
import { fullWidths, isOnPath, latencyCost } from '../../src/search/cost.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { scratch } from '../helpers/files.js';
import { awkwardNetwork } from '../helpers/models.js';
import {
  CALL_MS,
  nodeMs,
  shapedNodes,
  simulatedTable,
  simulatedTarget,
  trueMs,
} from '../helpers/simulated-device.js';

const space = buildSpace('mbconv');
const keysOf = (kernels) => kernels.map(({ key }) => key);
const assignments = range(30).map((seed) => randomAssignment(space, new Random('held out', seed)));
const networks = assignments.map((assignment) => deriveGraph(space, assignment));
const accuracyOn = (table) =>
  accuracyOf(
    networks.map((network) => predict(table, network).latencyMs),
    networks.map((network) => trueMs(network)),
  );

describe('kernels', () => {
  test('join a layer with its norm, residual and activation, unless something else reads between them', () => {
    const b = new GraphBuilder('residual');
    const x = b.input('input', [4, 6, 6]);
    const sum = b.op(
      'Add',
      [b.batchNorm(b.conv(x, { channels: 8, kernel: 3, stride: 2 })), b.conv(x, { channels: 8, stride: 2 })],
      {},
    );
    const shared = b.conv(b.op('Relu', [sum], {}), { channels: 8, kernel: 3, groups: 8 });
    expect(
      keysOf(kernelsOf(b.build({ y: b.op('Add', [b.relu6(shared), b.conv(shared, { channels: 8 })], {}) }))),
    ).toEqual([
      'Conv+Add+Relu in=4x6x6 out=8 kernel=3x3 stride=2x2 pad=1,1,1,1',
      'Conv in=4x6x6 out=8 kernel=1x1 stride=2x2',
      'Conv in=8x3x3 out=8 kernel=3x3 pad=1,1,1,1 group=8',
      'Clip in=8x3x3',
      'Conv+Add in=8x3x3 out=8 kernel=1x1',
    ]);
  });

  test.each(['mbconv', 'proxyless'])(
    'of %s are the same in the space, the derived network and its export',
    (name) => {
      const supernet = buildSpace(name);
      const { fixed, options } = spaceKernelsOf(supernet);
      for (const seed of range(20)) {
        const assignment = randomAssignment(supernet, new Random(seed));
        const network = deriveGraph(supernet, assignment);
        const chosen = supernet.decisions.flatMap(
          (decision, index) => options[index][assignment[decision.name]],
        );
        expect(keysOf(kernelsOf(foldGraph(network)))).toEqual(keysOf(kernelsOf(network)));
        expect(keysOf([...fixed, ...chosen]).sort()).toEqual(keysOf(kernelsOf(network)).sort());
      }
    },
  );
});

describe('on a simulated device', () => {
  let table;
  beforeAll(async () => void (table = await simulatedTable([space])));

  test('each kernel gets its own cost, without the cost of a call', () => {
    for (const kernel of allKernelsOf(space).filter(({ key }) => key.startsWith('Conv'))) {
      const [{ key }, { model, copies }] = [kernel, kernelTrial(kernel)];
      const own = shapedNodes(model).filter(({ name }) => name.startsWith('kernel:'));
      // A probe's consumers read the kernel's output in one model, and its input in the other.
      expect(
        Math.abs(table.kernels[key].latencyMs - sum(own.map((node) => nodeMs(node))) / copies),
        key,
      ).toBeLessThan(0.0005);
    }
    expect(table.callMs).toBeCloseTo(CALL_MS, 2);
  });

  test('unseen networks are predicted, and the table says how much better than by MACs', () => {
    expect(accuracyOn(table).worstError).toBeLessThan(0.002);
    const [{ validation, fittedOn, validatedOn }] = table.calibrations;
    expect([fittedOn.length, validatedOn.length]).toEqual([16, 16]);
    expect(validation.table.meanError).toBeLessThan(0.002);
    expect(validation.macs.meanError).toBeGreaterThan(0.02);
  });

  test("the search's cost of an architecture equals the estimate of its export", () => {
    const { fixed, terms } = latencyCost(space, table, false);
    assignments.forEach((assignment, index) => {
      const live = terms.filter((term) => isOnPath(term, space, assignment));
      expect(fixed + sum(live.map((term) => term.at(fullWidths(space))))).toBeCloseTo(
        predict(table, foldGraph(networks[index])).latencyMs,
        10,
      );
    });
  });

  test('a kernel that was not measured is named, and never counted as free', () => {
    const other = buildSpace('mbconv', { classes: 7 });
    const { latencyMs, missing, kernels } = predict(
      table,
      deriveGraph(
        other,
        assign(other, () => 0),
      ),
    );
    expect({ latencyMs, missing }).toEqual({ latencyMs: null, missing: ['Gemm in=256 out=7'] });
    // Three halving layers, seven blocks of three, the head, the pool and the flatten.
    expect(kernels).toHaveLength(3 + 21 + 3);
  });

  test('drift, noise, and a neighbour that takes a third of the time do not spoil the table', async () => {
    const random = new Random('noise');
    const slowness = (slice) =>
      (1 + 0.03 * Math.sin(slice / 170) ** 2) *
      (1 + 0.01 * random.normal()) *
      (slice % 1500 >= 1000 ? 1.5 : 1);
    expect(accuracyOn(await simulatedTable([space], simulatedTarget(slowness))).worstError).toBeLessThan(
      0.03,
    );
  });

  test('calibration outlasts 20 seconds of a neighbour that slows large networks most', async () => {
    let [now, disturbedUntil] = [0, 0];
    const referenceMs = trueMs(buildArchitecture('reference-28'));
    const target = simulatedTarget((_, ms) =>
      (now += 1.4 * ms) < disturbedUntil ? 1.2 + (0.2 * ms) / referenceMs : 1,
    );
    const { table: disturbed } = await extendTable(
      target,
      { graphs: [space], save() {} },
      ({ stage, done }) => {
        if (stage?.startsWith('Calibrating') && done === 0) disturbedUntil ||= now + 20_000;
      },
    );
    expect(disturbedUntil).toBeGreaterThan(0);
    expect(accuracyOn(disturbed).worstError).toBeLessThan(0.002);
  });

  test('a table that predicts badly says so in its validation', async () => {
    const random = new Random('chaos');
    const { calibrations } = await simulatedTable(
      [space],
      simulatedTarget(() => Math.exp(random.normal())),
    );
    expect(calibrations[0].validation.table.within10).toBeLessThan(0.7);
    expect(calibrations[0].overheadMs).toBeGreaterThanOrEqual(0);
  });

  test('progress only rises and ends once, at its total, while the usual speed is still being learned', async () => {
    const random = new Random('wandering');
    const slowness = (slice) => (1 + 0.12 * Math.sin(slice / 400)) * (1 + 0.03 * random.normal());
    const events = [];
    await extendTable(simulatedTarget(slowness), { graphs: [space], save() {} }, (event) =>
      events.push(event),
    );
    const stages = [...new Set(events.flatMap(({ stage }) => stage ?? []))];
    expect(stages.map((stage) => stage.split(' ')[0])).toEqual([
      'Timing',
      'Profiling',
      'Calibrating',
      'Timing',
    ]);
    for (const name of stages) {
      const shares = events.filter(({ stage }) => stage === name).map(({ done, total }) => done / total);
      expect(shares).toEqual(shares.toSorted((a, b) => a - b));
      expect(shares.filter((share) => share >= 1)).toEqual([1]);
    }
  });

  test('an interrupted table is completed without measuring anything twice', async () => {
    const path = scratch('table.json');
    const saveAndStop = (partial) => {
      writeTable(path, partial);
      throw new Error('power cut');
    };
    await expect(
      extendTable(simulatedTarget(), { graphs: [space], save: saveAndStop }, ignoreProgress),
    ).rejects.toThrow('power cut');
    const [partial, target] = [readTable(path), simulatedTarget()];
    const { table: completed } = await extendTable(
      target,
      { graphs: [space], table: partial, save() {} },
      ignoreProgress,
    );
    const done = Object.keys(partial.kernels).length;
    expect(0 < done && done <= 32).toBe(true);
    expect(target.loadedNames.filter((name) => name.startsWith('a probe'))).toHaveLength(
      2 * (allKernelsOf(space).length - done),
    );
    expect(completed).toMatchObject({ kernels: partial.kernels, referenceMs: partial.referenceMs });
    expect(accuracyOn(completed).worstError).toBeLessThan(0.002);
  });

  test("kernels that are added on a slower day are stored at the table's own speed", async () => {
    const graph = awkwardNetwork();
    const { table: extended } = await extendTable(
      simulatedTarget(() => 1.3),
      { graphs: [graph], table, save() {} },
      ignoreProgress,
    );
    expect(extended).toMatchObject({ ...table, channelBlock: expect.any(Number) });
    const { latencyMs, calibration } = predict(extended, graph);
    expect(calibration).toBeNull();
    expect(latencyMs / trueMs(graph)).toBeCloseTo(1, 1);
  });

  test.each([
    { busyInTwenty: 0, noisy: false },
    { busyInTwenty: 4, noisy: true },
    { busyInTwenty: 19, noisy: true },
  ])('a measurement shows whether the machine was busy (%o)', async ({ busyInTwenty, noisy }) => {
    const target = simulatedTarget((slice) => (slice % 20 < busyInTwenty ? 1.5 : 1));
    const [timing] = await timeModels(target, [runnableGraph(networks[0])], ignoreProgress);
    expect(isNoisy(timing)).toBe(noisy);
  });

  test('models that are measured together are interleaved, so a slowing machine treats them alike', async () => {
    const timings = await timeModels(
      simulatedTarget((slice) => 1 + slice / 2000),
      networks.slice(0, 5).map((network) => runnableGraph(network)),
      ignoreProgress,
    );
    const { minMs, medianMs, p90Ms, p99Ms } = timings[0];
    const first = [minMs, medianMs, p90Ms, p99Ms].map((ms) => ms / trueMs(networks[0]));
    timings.forEach(({ medianMs, minMs, p90Ms, p99Ms, runs }, index) => {
      const times = [minMs, medianMs, p90Ms, p99Ms].map((ms) => ms / trueMs(networks[index]));
      expect(times).toEqual(first.map((share) => expect.closeTo(share, 2)));
      expect(times[3] - times[0]).toBeGreaterThan(0.09);
      expect(runs).toBe(40);
    });
  });
});

test('a line is fitted exactly to points on it, and never falls', () => {
  expect(fitLine([1e6, 3e6, 8e6], [2.5, 6.5, 16.5])).toEqual({
    scale: expect.closeTo(2e-6, 12),
    offset: expect.closeTo(0.5, 9),
  });
  expect(fitLine([1, 2, 3], [5, 4, 3])).toEqual({ scale: 2, offset: 0 });
});
