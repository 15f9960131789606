/** Simulated devices, whose true times are known, behind the stopwatch of a fleet. */
import { expect, test } from 'vitest';
import { PACE } from '../../src/fleet/device/jobs.js';
import { atSiblingsSpeed } from '../../src/fleet/device/likeness.js';
import { SharedStopwatch } from '../../src/fleet/device/stopwatch.js';
import { Unfit } from '../../src/fleet/protocol.js';
import { startStopwatch } from '../../src/latency/stopwatch.js';
import { widthSurvey } from '../../src/latency/surveys.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { simulatedTable, simulatedTarget } from '../helpers/simulated-device.js';

/** Jobs go to the devices in turn, and every other one is answered late. */
async function crewOf(speeds) {
  const targets = speeds.map((speed) => simulatedTarget(() => speed));
  const stopwatches = await Promise.all(targets.map((target) => startStopwatch(target)));
  const [names, probes] = [[], speeds.map(() => 0)];
  let jobs = 0;
  const crew = {
    setting: { profile: targets[0].profile, device: targets[0].device },
    count: async () => speeds.length,
    async submit(kind, { trials, effort }) {
      const [turn, at] = [jobs, jobs++ % speeds.length];
      const pace = {
        worker: `worker ${at}`,
        quiet: stopwatches[at].quiet,
        seen: stopwatches[at].seen,
        isQuiet: true,
      };
      if (kind === PACE) return pace;
      probes[at] += trials.length;
      names.push(...trials.map(({ model }) => model.name));
      await new Promise((resolve) => setTimeout(resolve, turn % 2 ? 20 : 0));
      return { pace, readings: await stopwatches[at].read(trials, effort) };
    },
  };
  return {
    names,
    probes,
    target: { ...crew.setting, isRemote: true, startStopwatch: () => SharedStopwatch.start(crew) },
  };
}

test('a faster and a slower specimen give the table of the middle one', async () => {
  const space = buildSpace('mbconv', {});
  const { target, names, probes } = await crewOf([0.7, 1, 1.6]);
  const [shared, alone] = [await simulatedTable([space], target), await simulatedTable([space])];
  expect(Math.min(...probes)).toBeGreaterThan(20);
  expect(Object.keys(shared.kernels).sort()).toEqual(Object.keys(alone.kernels).sort());
  expect(shared.referenceMs).toBeCloseTo(alone.referenceMs, 4);
  for (const [key, { latencyMs }] of Object.entries(alone.kernels)) {
    expect(Math.abs(shared.kernels[key].latencyMs - latencyMs), key).toBeLessThanOrEqual(1e-3 * latencyMs);
    // The slow one does not pass for disturbed, which would have its kernels timed again.
    expect(names.filter((name) => name === `a probe of ${key}`)).toHaveLength(1);
  }
  expect(shared.calibrations[0].scale).toBeCloseTo(alone.calibrations[0].scale, 3);
});

test('other widths and their calibrations, which overlap in the queue, are each timed once', async () => {
  const [space, job] = [
    buildSpace('mbconv', {}),
    { surveys: [{ ...widthSurvey('mbconv', {}, 1), count: 130 }] },
  ];
  const { target, names } = await crewOf([1, 1]);
  const local = simulatedTarget();
  const [shared, alone] = [
    await simulatedTable([space], target, job),
    await simulatedTable([space], local, job),
  ];
  expect(shared).toEqual(alone);
  const networks = (all) => all.filter((name) => name.startsWith('mbconv')).sort();
  expect(networks(names)).toHaveLength(64);
  expect(networks(names)).toEqual(networks(local.loadedNames));
});

test('a far slower worker that answered first does not set the speed of the table', async () => {
  const space = buildSpace('mbconv', {});
  const [shared, alone] = [
    await simulatedTable([space], (await crewOf([3, 1])).target),
    await simulatedTable([space]),
  ];
  expect(shared.referenceMs).toBeCloseTo(alone.referenceMs, 4);
});

test('a worker that stays far slower than its siblings is refused, and one that recovers is not', async () => {
  const presence = {
    own: { device: 'pi' },
    siblings: [{ name: 'quick', runtimes: { cpu: { referenceMs: 1 } } }],
  };
  const after = (...times) =>
    atSiblingsSpeed(presence, 'cpu', { quiet: [3] }, async () => ({ quiet: [times.shift() ?? 3] }));
  expect(await after(4, 2)).toEqual({ quiet: [2] });
  await expect(after()).rejects.toThrow(Unfit);
  await expect(after()).rejects.toThrow(/unlike quick.*3.* ms here, and 1.* ms there/);
});
