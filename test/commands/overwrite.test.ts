/** No output takes the place of an input, under whatever name. */
import { cpSync, linkSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { describeTable, InputError, profileDevice, prune, report, search, train } from '../../src/index.js';
import { trainOptions } from '../../src/options/train-options.js';
import { RunFolder } from '../../src/run/run-folder.js';
import { isSameFile, isWithin } from '../../src/support/overwrite.js';
import { fixture, saved, scratch } from '../helpers/files.js';

function oldRun() {
  const out = scratch('run');
  cpSync(fixture('v1/search'), out, { recursive: true });
  writeFileSync(join(out, 'model.onnx'), 'the only copy');
  return out;
}

function linkTo(target, name, link = symlinkSync) {
  const path = scratch(name);
  link(target, path);
  return path;
}

async function expectRefused(work, message, file) {
  const before = readFileSync(file);
  const error = await work().catch((error) => error);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
  expect(readFileSync(file)).toEqual(before);
}

test('files are told apart through links, even before they exist', () => {
  const [file, twin] = [saved('a', 'same'), saved('a', 'same')];
  const folder = linkTo(dirname(file), 'folder');
  expect(isSameFile(file, twin)).toBe(false);
  expect(isSameFile(join(folder, 'new/b'), join(dirname(file), 'new/b'))).toBe(true);
  expect([file, twin].map((each) => isWithin(folder, linkTo(each, 'link')))).toEqual([true, false]);
});

describe.each([
  ['a symbolic link to it', (out) => [linkTo(join(out, 'model.onnx'), 'best.onnx'), out]],
  ['a hard link to it', (out) => [linkTo(join(out, 'model.onnx'), 'best.onnx', linkSync), out]],
  ['a link as --out', (out) => [join(out, 'model.onnx'), linkTo(out, 'latest')]],
])("a run's model is safe from %s", (_, named) => {
  test.each([
    ['prune', (model, out) => prune({ model, data: scratch('data'), out, force: true })],
    ['train', (architecture, out) => train({ architecture, out, force: true })],
    ['xd', (backbone, out) => search({ strategy: 'xd', backbone, out, force: true })],
  ])('in %s', async (_, command) => {
    const run = oldRun();
    const [model, out] = named(run);
    await expectRefused(() => command(model, out), /would replace the (model|backbone)/, model);
  });
});

test("an input that lies under the name of another of the run's files is refused", async () => {
  const out = oldRun();
  const profile = join(out, 'table.json');
  await expectRefused(() => search({ profile, out, force: true }), /would replace the profile/, profile);
});

test('a table stays where the run keeps its copy, though a link names it', async () => {
  const out = oldRun();
  const table = linkTo(join(out, 'table.json'), 'device.json');
  const given = { architecture: 'reference-28', table, out, force: true };
  await RunFolder.with('train', trainOptions, given, (run, options) => Promise.resolve(run.begin(options)));
  expect(readFileSync(table)).toEqual(readFileSync(fixture('v1/search/table.json')));
});

test('neither a page nor a table is written through a link to an input', async () => {
  const source = oldRun();
  const model = join(source, 'model.onnx');
  const [page, table] = [linkTo(model, 'page.html'), linkTo(model, 'table.json')];
  await expectRefused(() => report({ source, out: page, force: true }), /would overwrite/, model);
  await expectRefused(() => profileDevice({ model, out: table }), /would overwrite/, model);
});

test('--csv replaces a table of ours, and another file only by force', async () => {
  const [file, csv] = [fixture('v1/search/table.json'), saved('labels.csv', 'file,label\na.png,cat\n')];
  await expectRefused(() => describeTable({ file, csv }), /not a table that Trimtab wrote/, csv);
  await expectRefused(() => profileDevice({ out: scratch('t.json'), csv }), /or pass --force/, csv);
  await describeTable({ file, csv, force: true });
  await describeTable({ file, csv });
  expect(readFileSync(csv, 'utf8')).toMatch(/^key,latencyMs,/);
});

test('not even by force does --csv replace data, or the weights of a model', async () => {
  const [csv, out] = [saved('test.csv', 'file,label\na.png,cat\n'), scratch('t.json')];
  const training = join(dirname(csv), 'train.csv');
  cpSync(csv, training);
  for (const data of [csv, training, linkTo(csv, 'link.csv'), dirname(csv)])
    await expectRefused(() => profileDevice({ data, out, csv, force: true }), /would overwrite/, csv);
  const weights = saved('model.onnx.data', new Uint8Array(Float32Array.of(1, 2).buffer));
  await expectRefused(() => profileDevice({ out, csv: weights, force: true }), /no CSV file/, weights);
});
