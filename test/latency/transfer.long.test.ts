import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { estimate, profileDevice, sample } from '../../src/index.js';
import { accuracyOf } from '../../src/latency/calibrate.js';
import { predict } from '../../src/latency/predict.js';
import { atSpeeds, readTable, speedsOf, writeTable } from '../../src/latency/table.js';
import { transferTable } from '../../src/latency/transfer.js';
import { buildArchitecture, buildSpace, randomArchitecture } from '../../src/spaces/registry.js';
import { packagePath } from '../../src/support/files.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { saved, scratch } from '../helpers/files.js';
import { CALL_MS, nodeMs, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

/** Dense layers take a quarter of the plain device's time, and depthwise ones twice it. */
const unlike = (nodes) => CALL_MS + sum(nodes.map((node) => nodeMs(node) * (node.group > 1 ? 2 : 0.25)));

test('a transferred table predicts a machine that no common factor fits, and says how well', async () => {
  const source = await simulatedTable([buildSpace('mbconv')]);
  const { table } = await transferTable(simulatedTarget(undefined, unlike), source, ignoreProgress);
  const networks = range(20).map(
    (seed) => randomArchitecture('mbconv', {}, new Random('moved', seed)).network,
  );
  const worstOf = (each) =>
    accuracyOf(
      networks.map((network) => predict(each, network).latencyMs),
      networks.map((network) => trueMs(network, unlike)),
    ).worstError;
  expect(worstOf(atSpeeds(source, speedsOf(table)))).toBeGreaterThan(0.25);
  expect(worstOf(table)).toBeLessThan(0.03);
  expect(table.calibrations).toMatchObject([{ validation: { table: { within5: 1 } } }]);
});

test('a table that cannot be made again is refused', async () => {
  const source = await simulatedTable([buildArchitecture('reference-28')]);
  await expect(transferTable(simulatedTarget(), source, ignoreProgress)).rejects.toThrow(/--space common/);
});

test('a shipped table is fitted to this machine by its name, and then scales to the machine as it is', async () => {
  const [out, onProgress] = [scratch('mine.json'), vi.fn()];
  const [{ model }] = await sample({ space: 'mbconv', count: 1, out: scratch('models') });
  const result = await profileDevice({ transfer: 'mbconv', out, maxWait: 0 });
  expect(result).toMatchObject({ transferredFrom: expect.stringContaining('EPYC'), failed: [] });
  expect(result.validation.map(({ networks }) => networks)).toEqual([6, 6]);
  const [[quiet], [now]] = [
    await estimate({ models: [model], table: out }),
    await estimate({ models: [model], table: out, now: true }),
  ];
  expect(new Set(quiet.kernels.map(({ source }) => source))).toContain('interpolated');
  expect(quiet.lowMs < quiet.latencyMs && quiet.latencyMs < quiet.highMs).toBe(true);
  expect(now.latencyMs / quiet.latencyMs).toBeCloseTo(now.slowness, 1);

  const shipped = packagePath('latency-tables/cpu-mbconv.json');
  await estimate({ models: [model], table: shipped }, { onProgress });
  expect(onProgress).toHaveBeenCalledWith({
    type: 'note',
    message: expect.stringContaining(`--transfer ${shipped} --out`),
  });
  const foreign = readTable(shipped);
  writeTable(out, { ...foreign, device: { ...foreign.device, cpu: 'Another' } });
  await expect(estimate({ models: [model], table: out, now: true })).rejects.toThrow(
    /own machine.*--transfer/s,
  );
});

test('a transfer replaces nothing but a table, and that only by force', async () => {
  const [notes, table] = [saved('notes.json', '{"mine": 1}'), scratch('table.json')];
  writeTable(table, readTable(packagePath('latency-tables/cpu-mbconv.json')));
  await expect(profileDevice({ transfer: 'mbconv', out: notes, force: true })).rejects.toThrow(
    /not a latency table/,
  );
  expect(readFileSync(notes, 'utf8')).toBe('{"mine": 1}');
  await expect(profileDevice({ transfer: 'mbconv', out: table })).rejects.toThrow(/exists.*--force/);
  await expect(profileDevice({ transfer: table, out: table, force: true })).rejects.toThrow(
    /would overwrite/,
  );
  await expect(profileDevice({ transfer: 'comon', out: scratch('x.json') })).rejects.toThrow(/cpu-common/);
  await expect(
    profileDevice({ transfer: 'common', space: 'mbconv', out: scratch('x.json') }),
  ).rejects.toThrow(/not go with --space/);
});
