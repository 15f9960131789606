/** What the release stored opens whole, and goes on to the result that the release itself reached. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { arch, cpus, platform } from 'node:os';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import * as trimtab from '../../src/index.js';
import { expectClose } from '../helpers/compare.js';
import { recorded, storedFolder } from '../helpers/released.js';
import { fieldsIn, outputOf } from './observe.js';

const { runs, bundle, estimates, table, fingerprints, sweep } = recorded('stored');
const home = process.cwd();

beforeEach(() => process.chdir(storedFolder()));
afterAll(() => process.chdir(home));

/** Processors round differently, and a few steps of training magnify that. */
const TOLERANCE = 2e-3;
/** These go by the clock, the machine or the folder, so only their types are compared. */
const UNREPEATABLE = /^(measuredMs|originalMs|backend|out|files|versions|device)$/;
/** Those of the exported file, which may be written in another way. */
const OF_THE_FILE = /^(sha256|bytes|nodes|contents|tolerance)$/;

function differences(actual, expected, ignored: RegExp[], path = '$'): string[] {
  if (typeof expected === 'object' && expected && actual && expected.length === actual.length) {
    return Object.keys(expected)
      .filter((key) => !ignored.some((pattern) => pattern.test(key)))
      .flatMap((key) => differences(actual[key], expected[key], ignored, `${path}.${key}`));
  }
  const isNear =
    typeof expected === 'number' &&
    !Number.isInteger(expected) &&
    Math.abs(actual - expected) <= TOLERANCE * Math.max(path.endsWith('Ms') ? 0 : 1, Math.abs(expected));
  return actual === expected || isNear
    ? []
    : [`${path} is ${JSON.stringify(actual)}, and was ${JSON.stringify(expected)}`];
}

/** Fields may have been added. */
function expectAsReleased(result: unknown, expected: unknown, ...ignored: RegExp[]): void {
  const actual = JSON.parse(JSON.stringify(result));
  const found = new Set(fieldsIn(actual));
  expect(fieldsIn(expected).filter((field) => !found.has(field))).toEqual([]);
  expect(differences(actual, expected, [UNREPEATABLE, ...ignored])).toEqual([]);
}

/** An interleaved search has a folder for each task. */
const foldersOf = (result): string[] => (result.tasks ?? [result]).map(({ out }) => out);

describe.each(runs)('the stored run $name', ({ name, command, shape, stops, finished, longer }) => {
  async function expectResumed(options, expected): Promise<void> {
    const result = await trimtab[command]({ resume: true, ...options });
    expectAsReleased(result, expected.result);
    for (const [index, folder] of foldersOf(result).entries())
      expectClose(
        await outputOf(`${folder}/model.onnx`, shape),
        expected.outputs[index],
        TOLERANCE,
        'outputs',
      );
  }

  test.each([...stops, 'finished'])('resumes from %s', (stop) =>
    expectResumed({ out: `${name}/${stop}` }, finished),
  );

  test('trains on for another epoch', () => expectResumed({ out: `${name}/finished`, epochs: 3 }, longer));

  test('is reported, and exported with its own figures', async () => {
    await trimtab.report({ source: `${name}/finished`, out: 'page.html' });
    expect(readFileSync('page.html', 'utf8')).toContain('<canvas');
    const warnings = [];
    const exported = await trimtab.exportModel(
      { model: foldersOf(finished.result)[0], out: 'new-bundle', profile: 'hasty.json' },
      { onProgress: (event) => event.type === 'warning' && warnings.push(event.message) },
    );
    // A model that is not proven to be its checkpoint's is exported without the run's seed.
    expect(exported.seed, warnings.join('\n')).toBe(finished.result.seed);
    expectClose(await outputOf(exported.files.model, shape), finished.outputs[0], 1e-4, 'outputs');
  });
});

test('the stored table is described as it was, and predicts what it did', async () => {
  expectAsReleased(await trimtab.describeTable({ file: 'table.json' }), table);
  const models = estimates.map(({ model }) => model);
  expectAsReleased(await trimtab.estimate({ models, table: 'table.json' }), estimates);
});

test('the stored table lacks no kernel of the space and the model that it was made for', async () => {
  // As if it had been made on this machine, whose processor may be another.
  const table = JSON.parse(readFileSync('table.json', 'utf8'));
  const device = {
    cpu: cpus()[0].model.trim(),
    platform: `${platform()}-${arch()}`,
    runtime: table.device.runtime,
  };
  writeFileSync('own-table.json', JSON.stringify({ ...table, device }));
  const profiling = { profile: 'hasty.json', out: 'own-table.json', force: true };
  const ofSpace = await trimtab.profileDevice({
    ...profiling,
    space: 'space.json',
    data: 'grey',
    widths: false,
  });
  const ofModel = await trimtab.profileDevice({ ...profiling, model: 'every-op.onnx', prunable: true });
  expect([ofSpace.added, ofModel.added]).toEqual([0, 0]);
});

test('data keeps its fingerprint', async () => {
  expect(await trimtab.fingerprint({ data: fingerprints.map(({ data }) => data) })).toMatchObject(
    fingerprints,
  );
});

test('the stored bundle is replaced by one that says the same', async () => {
  const options = { model: 'choices/finished', out: 'bundle', profile: 'hasty.json', force: true };
  const exported = await trimtab.exportModel(options);
  // The release's steps in words did not give the pixels that training saw.
  expectAsReleased(exported, bundle, OF_THE_FILE, /^targets$/, /^steps$/);
  expect(Object.keys(bundle.contents).filter((file) => !existsSync(`bundle/${file}`))).toEqual([]);
});

test.each(['stopped', 'finished'])('the stored sweep goes on from %s, and is reported', async (state) => {
  const result = await trimtab.sweep({ file: 'sweep.json', out: `sweep/${state}` });
  const learned = ({ runs }) =>
    runs.map(({ name, status, params, macs, test }) => ({ name, status, params, macs, test }));
  expect(learned(result)).toEqual(learned(sweep));
  // Only a disturbed timing gives warnings.
  const fields = fieldsIn(sweep).filter((field) => !field.includes('.warnings[]'));
  expect(fieldsIn(JSON.parse(JSON.stringify(result)))).toEqual(expect.arrayContaining(fields));
  await trimtab.report({ source: `sweep/${state}`, out: 'page.html' });
  expect(readFileSync('page.html', 'utf8')).toMatch(/Trimtab sweep.*<canvas/s);
});
