/** Where `report` writes, and what it refuses. */
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { report } from '../../src/commands/report.js';
import { writeRunReport } from '../../src/run/stored-run.js';
import { InputError } from '../../src/support/errors.js';
import { packagePath } from '../../src/support/files.js';
import { fixture, saved, scratch } from '../helpers/files.js';

const textOf = (file) => readFileSync(file, 'utf8');

function oldRun() {
  const folder = scratch('run');
  cpSync(fixture('v1/search'), folder, { recursive: true });
  return folder;
}

test('a page lies in its run or beside its table, and is the same each time', async () => {
  const run = oldRun();
  const page = textOf(writeRunReport(run));
  const result = {
    report: join(run, 'report.html'),
    source: run,
    kind: 'run',
    bytes: Buffer.byteLength(page),
  };
  expect(await report({ source: run })).toEqual(result);
  expect(await report({ source: join(run, 'result.json') })).toEqual(result);
  expect(textOf(result.report)).toBe(page);
  expect(page).toMatch(/Chart\.js Contributors\s+Permission is hereby granted/);
  expect(await report({ source: join(run, 'table.json') })).toMatchObject({
    report: join(run, 'table.html'),
    kind: 'table',
  });
  expect(existsSync((await report({ source: run, out: scratch('new/folder/page.html') })).report)).toBe(true);
});

test('another file is replaced only with --force, and never the source', async () => {
  const [source, out] = [oldRun(), saved('mine.html', '<p>Mine</p>')];
  await expect(report({ source, out })).rejects.toThrow(/not a report of Trimtab. Pass --force/);
  expect(textOf(out)).toBe('<p>Mine</p>');
  await report({ source, out, force: true });
  expect(textOf(out)).toContain('Budget met');
  const table = saved('table.html', textOf(join(source, 'table.json')));
  await expect(report({ source: table, force: true })).rejects.toThrow(/would overwrite/);
  await expect(report({ source, out: join(source, 'table.json'), force: true })).rejects.toThrow(
    /must end in .html/,
  );
});

test('bad input is named', async () => {
  const [unfinished, damaged] = [oldRun(), oldRun()];
  rmSync(join(unfinished, 'result.json'));
  writeFileSync(join(damaged, 'result.json'), '{"targets": 3}');
  for (const [options, message] of [
    [{}, /RUN\|TABLE is missing/],
    [{ source: scratch('nothing') }, /does not exist/],
    [{ source: dirname(scratch('empty')) }, /not the folder of a run/],
    [{ source: unfinished }, /has not finished/],
    [{ source: damaged }, /invalid at targets/],
    [{ source: fixture('v2/original.onnx') }, /is a model/],
    [{ source: fixture('v1/profile.yaml') }, /no latency table/],
    [{ source: fixture('v2/architecture.json') }, /latency table/],
    [{ source: saved('keys.yaml', 'Conv-input:8x8x3-output:4x4x8: {}') }, /needs numbers/],
    [{ source: oldRun(), out: damaged }, /is a folder/],
  ]) {
    const error = await report(options).catch((caught) => caught);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  }
});

test('an aborted report writes nothing', async () => {
  const source = oldRun();
  await expect(report({ source }, { signal: AbortSignal.abort(new Error('stop')) })).rejects.toThrow('stop');
  expect(existsSync(join(source, 'report.html'))).toBe(false);
});

test('it loads neither tfjs nor ONNX Runtime', () => {
  const script = `
    const { report } = await import(process.argv[1]);
    await report({ source: process.argv[2] });
    const { createRequire } = await import('node:module');
    console.log(Object.keys(createRequire(process.argv[1]).cache).join());`;
  const module = pathToFileURL(packagePath('dist/commands/report.js')).href;
  const loaded = execFileSync(process.execPath, ['--input-type=module', '-e', script, module, oldRun()], {
    encoding: 'utf8',
  });
  expect(loaded).toContain('protobufjs');
  expect(loaded).not.toMatch(/tensorflow|onnxruntime/);
});
