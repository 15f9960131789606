/** The examples, from end to end. Times come from a simulated device, and outputs from ONNX Runtime. */
import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { profileDevice, sample, search } from '../../src/index.js';
import { widthSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { loadSpace } from '../../src/spaces/load.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { packagePath } from '../../src/support/files.js';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { simulatedTable, trueMs } from '../helpers/simulated-device.js';

const QUICK = { data: stripesFolder(), searchEpochs: 2, epochs: 3, batchSize: 16, budget: '60%' };

async function tableFor(path) {
  const [space, table] = [await loadSpace(path), scratch('table.json')];
  const problem = { input: [1, 8, 8], classes: 3 };
  const surveys = [widthSurvey(space, problem, 1)];
  writeTable(table, await simulatedTable([buildSpace(space, problem)], undefined, { surveys }));
  return table;
}

async function expectFound(options) {
  const result = await search({ ...QUICK, out: scratch('run'), ...options });
  const share = trueMs(readArchitecture(result.files.architecture).graph) / result.targets[0].budgetMs;
  expect(share).toBeLessThan(1);
  expect(share).toBeGreaterThan(0.8);
  expect(result.outputDifference).toBeLessThan(1e-4);
  expect(result.metrics.testAccuracy).toBeGreaterThan(0.8);
}

describe.each([
  ['mobile-space.yaml', ['proxyless', 'uniform']],
  ['inception-space.mjs', ['proxyless', 'figs', 'uniform']],
])('%s', (name, strategies) => {
  const space = packagePath(`examples/${name}`);
  let table;
  beforeAll(async () => void (table = await tableFor(space)));

  test.each(strategies)('is searched with %s', (strategy) => expectFound({ space, table, strategy }));

  test('is sampled, at other widths too', async () => {
    const draw = (widthStep) => sample({ space, count: 2, widthStep, out: scratch('models') });
    const [usual, other] = [await draw(undefined), await draw(8)];
    expect(usual[0].choices).not.toEqual(usual[1].choices);
    expect(other[0].choices).toEqual(usual[0].choices);
    expect(other[0].params).not.toBe(usual[0].params);
  });
});

test('a run whose search is over still refuses another space', async () => {
  const text =
    'format: trimtab-space\nversion: 1\nstem: {channels: 32}\nstages: [{channels: 48, candidates: [residual]}]';
  const space = saved('own.yaml', text);
  const [table, out] = [await tableFor(space), scratch('run')];
  await search({ ...QUICK, space, table, out, strategy: 'uniform', budget: '90%', epochs: 0 });
  await search({ out, resume: true, space: saved('own.yaml', text) });
  await expect(
    search({ out, resume: true, space: saved('own.yaml', text.replace('48', '40')) }),
  ).rejects.toThrow('another space');
});

test('a space without choices has its channels searched', async () => {
  const text =
    'format: trimtab-space\nversion: 1\nstem: {channels: 32}\nstages: [{channels: 48, candidates: [residual]}]';
  const space = saved('fixed.yaml', text);
  const table = await tableFor(space);
  for (const strategy of [undefined, 'uniform']) await expectFound({ space, table, strategy });
});

test('every type of block is profiled and calibrated in ONNX Runtime', async () => {
  const space = fixture('v3/space.yaml');
  const copy = saved('copy.yaml', readFileSync(space));
  const { failed, validation } = await profileDevice({
    space: [space, copy],
    widths: false,
    profile: hastyProfile(),
    out: scratch('t.json'),
  });
  expect(failed).toEqual([]);
  expect(validation.map((each) => each.space)).toEqual([
    expect.stringMatching(/^fixture-\w+ \(3x16x16, 4 classes\)$/),
  ]);
});

test('the command line names the line at which a module does not parse', async () => {
  const { status, stderr } = await runBin([
    'channels',
    saved('my space.mjs', '\n\nexport default { build( };'),
  ]);
  expect({ status, stderr }).toEqual({
    status: 2,
    stderr: expect.stringMatching(/my space.mjs, line 3: Unexpected token/),
  });
});
