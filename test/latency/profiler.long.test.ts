import { describe, expect, test } from 'vitest';
import { accuracyOf } from '../../src/latency/calibrate.js';
import { allKernelsOf } from '../../src/latency/kernels.js';
import { predict } from '../../src/latency/predict.js';
import { extendTable } from '../../src/latency/profiler.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { RuntimeFailure } from '../../src/runtime/target.js';
import { buildArchitecture, buildSpace, randomArchitecture } from '../../src/spaces/registry.js';
import { InputError } from '../../src/support/errors.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { awkwardNetwork } from '../helpers/models.js';
import { DEVICES, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const reference = buildArchitecture('reference-28');
const keys = allKernelsOf(reference).map(({ key }) => key);
const drawn = (space, count, problem = {}) =>
  range(count).map((seed) => randomArchitecture(space, problem, new Random('unseen', seed)).network);
const worstError = (table, networks, device?, batch?) =>
  accuracyOf(
    networks.map((network) => predict(table, network).latencyMs),
    networks.map((network) => trueMs(network, device, batch)),
  ).worstError;

async function profile(target, job = {}) {
  const warnings = [];
  const result = await extendTable(target, { graphs: [reference], save() {}, ...job }, (event) => {
    if (event.type === 'warning') warnings.push(event.message);
  });
  return { ...result, warnings };
}

describe('a kernel costs its own measurement alone when it', () => {
  const isCulprit = ({ name }) => name.endsWith(keys[3]);
  const saboteurs = {
    'is refused': (target) => ({
      load: (model) =>
        isCulprit(model) ? Promise.reject(new InputError(`No ${model.name}`)) : target.load(model),
    }),
    'crashes the runtime while it is timed': (target) => ({
      time(ids) {
        const model = ids.map((id) => target.loaded.get(id).model).find(isCulprit);
        return model ? Promise.reject(new RuntimeFailure(model, new Error('SIGSEGV'))) : target.time(ids);
      },
    }),
  };
  test.each(Object.entries(saboteurs))('%s', async (_, sabotage) => {
    const target = simulatedTarget();
    const { table, failed, warnings } = await profile({ ...target, ...sabotage(target) });
    expect(failed).toEqual([{ key: keys[3], error: expect.stringContaining(keys[3]) }]);
    expect(warnings).toEqual([failed[0].error]);
    expect(Object.keys(table.kernels)).toEqual(keys.toSpliced(3, 1));
    expect(Object.keys((await profile(simulatedTarget(), { table })).table.kernels)).toContain(keys[3]);
  });
});

test('a kernel whose times spread gets more rounds than the others, and noise is warned of', async () => {
  const random = new Random('spread');
  const noisyOn = (isNoisy) => {
    const target = simulatedTarget();
    const time = async (ids) =>
      (await target.time(ids)).map(({ times: [ms] }, visit) => ({
        times: [ms * (isNoisy(target.loaded.get(ids[visit]).model.name) ? Math.exp(random.normal() / 2) : 1)],
      }));
    return profile({ ...target, time });
  };
  const [none, one] = [await noisyOn(() => false), await noisyOn((name) => name.endsWith(keys[2]))];
  const rounds = ({ table }) => keys.map((key) => table.kernels[key].rounds);
  expect(rounds(none)[2]).toBe(3);
  expect(rounds(one)).toEqual(rounds(none).with(2, 5));
  expect(one.table.kernels[keys[2]].errorMs).toBeGreaterThan(one.table.kernels[keys[1]].errorMs);
  expect(one.warnings).toEqual([]);
  expect((await noisyOn((name) => name.startsWith('a probe'))).warnings).toEqual([
    expect.stringContaining('amid noise'),
  ]);
});

test('kernels that were timed before the machine showed its real speed are timed again', async () => {
  const referenceMs = trueMs(reference);
  const slowAtFirst = simulatedTarget((slice, ms) => (slice < 900 ? (ms === referenceMs ? 1.5 : 1.2) : 1));
  const graphs = [buildSpace('mbconv')];
  const [table, quiet] = [await simulatedTable(graphs, slowAtFirst), await simulatedTable(graphs)];
  const ratios = Object.keys(quiet.kernels)
    .filter((key) => key.startsWith('Conv'))
    .map((key) => table.kernels[key].latencyMs / quiet.kernels[key].latencyMs);
  expect(mean(ratios)).toBeCloseTo(1, 3);
});

describe('before a table is extended, the reference', async () => {
  const table = await simulatedTable([reference]);
  const extend = (slowness, force = false) =>
    profile(simulatedTarget(slowness), { table, graphs: [awkwardNetwork()], force });

  test('shows drift, which is warned of', async () => {
    expect(await extend(() => 1.02)).toMatchObject({ warnings: [] });
    expect(await extend(() => 1.3)).toMatchObject({
      slowness: expect.closeTo(1.3, 3),
      warnings: [expect.stringContaining('drifted'), expect.stringContaining('100.0% of the kernels')],
    });
  });

  test('is given time for a disturbance to pass', async () => {
    expect(await extend((slice) => (slice < 100 ? 3 : 1))).toMatchObject({
      slowness: expect.closeTo(1, 3),
      warnings: [],
    });
  });

  test.each([3, 1 / 3])('shows another machine at %f times the time, which needs force', async (factor) => {
    await expect(extend(() => factor)).rejects.toThrow(/different machine.*--force/);
    expect((await extend(() => factor, true)).table).toMatchObject({
      kernels: table.kernels,
      referenceMs: table.referenceMs,
    });
  });
});

test('the general calibration sees that large networks fetch their weights from further away', async () => {
  const networks = drawn('proxyless', 2, { input: [3, 32, 32] });
  const tableWith = (general) =>
    simulatedTable(networks, simulatedTarget(undefined, DEVICES.cached), { general });
  const [plain, calibrated] = [await tableWith(false), await tableWith(true)];
  expect(worstError(plain, networks, DEVICES.cached)).toBeGreaterThan(0.2);
  expect(worstError(calibrated, networks, DEVICES.cached)).toBeLessThan(0.1);
  expect(predict(calibrated, networks[0]).calibration).toBe('general');
});

describe('on an accelerator', () => {
  const gpu = () => ({ ...simulatedTarget(undefined, DEVICES.gpu), profile: loadProfile('cuda') });

  // In mbconv more kernels hide behind the dispatch of others, which no sum of kernels can follow.
  test.each([
    ['mobilenet', 0.02],
    ['mbconv', 0.05],
  ])('dispatch is measured, no kernel costs less, and %s is predicted', async (space, bound) => {
    const table = await simulatedTable([buildSpace(space)], gpu());
    const networks = drawn(space, 20);
    expect(table.dispatchMs).toBeCloseTo(0.03, 4);
    expect(worstError(table, networks, DEVICES.gpu)).toBeLessThan(bound);
    const { validation } = table.calibrations[0];
    expect(validation.macs.meanError).toBeGreaterThan(3 * validation.table.meanError);
  });

  test("a kernel's own nodes that fall back are kept in the table and the estimate, and a probe's are not", async () => {
    const target = gpu();
    const cpuFallback = async (id) =>
      target.loaded.get(id).nodes.filter(({ op }) => op === 'Gemm' || op === 'Gather');
    const table = await simulatedTable([reference], { ...target, cpuFallback });
    expect(predict(table, reference).kernels.filter(({ cpuFallback }) => cpuFallback)).toMatchObject([
      { key: 'Gemm in=256 out=10', cpuFallback: ['Gemm'] },
    ]);
  });
});

test("a profile's batch sizes the kernels and the calibration", async () => {
  const target = simulatedTarget();
  const table = await simulatedTable([buildSpace('mbconv')], {
    ...target,
    profile: { ...target.profile, batch: 4 },
  });
  expect(Object.keys(table.kernels).every((key) => key.includes(' batch=4'))).toBe(true);
  expect(worstError(table, drawn('mbconv', 10), DEVICES.plain, 4)).toBeLessThan(0.002);
});
