import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeInputs } from '../../src/fleet/training/inputs.js';
import { INPUT_NAMES, RUN } from '../../src/fleet/training/jobs.js';
import { checkOutput } from '../../src/fleet/training/submit.js';
import { packed, unpacked, writeRunFiles } from '../../src/fleet/training/run-files.js';
import { COMMAND_OPTIONS, SETTINGS } from '../../src/fleet/training/settings.js';
import { readConfig } from '../../src/options/config.js';
import { trainOptions } from '../../src/options/train-options.js';
import { scratch } from '../helpers/files.js';

const file = (name, text = '{}') => ({ name, content: Buffer.from(text) });
const JOB = {
  command: 'search',
  settings: { seed: 1 },
  inputs: { space: file('a.yaml') },
  data: [{ fingerprint: `fp1-${'0'.repeat(32)}` }],
};

test('every option of search and prune either travels, or is known to stay', () => {
  const all = new Set(Object.values(COMMAND_OPTIONS).flatMap(({ shape }) => Object.keys(shape)));
  const settings = SETTINGS.filter((name) => all.has(name));
  const ofTheJob = [...INPUT_NAMES, 'data', 'tasks', 'device', 'backend', 'threads'];
  const staying = ['out', 'resume', 'force', 'queue', 'queueWait', 'metric', 'boxes', 'tokenizer', 'orFrom'];
  expect([...settings, ...ofTheJob, ...staying].sort()).toEqual([...all].sort());
});

describe('a worker', () => {
  test.each(['search', 'prune'])('takes a plain %s, and fills in no defaults', (command) => {
    expect(RUN.input.parse({ ...JOB, command })).toEqual({ ...JOB, command });
  });

  test.each([
    ['out', { settings: { out: '/tmp/x' } }],
    ['a path among the settings', { settings: { table: ['table.json'] } }],
    ['a queue', { settings: { queue: 'redis://127.0.0.1' } }],
    ['a setting out of range', { settings: { epochs: -1 } }],
    ['the path of a space', { inputs: { space: './space.yaml' } }],
    ['the path of a profile', { inputs: { profile: ['../cpu.yaml'] } }],
    ['a module', { inputs: { space: file('space.MJS') } }],
    ['a file in another folder', { inputs: { space: file('../a.yaml') } }],
    [
      'external data in another folder',
      { inputs: { model: { ...file('a.onnx'), beside: [file('x/../../w')] } } },
    ],
    ['a task that names another folder', { data: [{ ...JOB.data[0], task: { name: '..' } }] }],
    ['data without a fingerprint', { data: [{ source: 'pets' }] }],
    ['a stray file in a resumed run', { start: { named: [], files: [file('../config.json')] } }],
  ])('refuses a job with %s', (_, change) => {
    expect(RUN.input.safeParse({ ...JOB, ...change }).success).toBe(false);
  });

  test.each([
    ['in the place of a model', { model: { name: 'a.onnx', beside: [file('a.onnx')] } }],
    ['that a model does not name', { model: { ...file('a.onnx', ''), beside: [file('w.bin')] } }],
    ['beside what is no model', { space: { ...file('a.yaml'), beside: [file('b.yaml')] } }],
  ])('refuses a file %s', (_, inputs) => {
    expect(() => writeInputs(inputs)).toThrow('is not its external data');
  });

  test("saves no queue's password in the configs of a resumed run", () => {
    const [out, names] = [scratch('run'), ['config.json', 'ink/config.json']];
    const files = names.map((name) => file(name));
    writeRunFiles(out, files, { queue: 'redis://:sesame@127.0.0.1:1', tasks: ['ink=/d'] });
    for (const name of names)
      expect(JSON.parse(readFileSync(join(out, name), 'utf8')).queue).toBe('redis://127.0.0.1:1');
  });

  test('leaves a task of an interleaved search a config that train can resume', () => {
    const out = scratch('run');
    const own = { queue: 'redis://127.0.0.1:1', queueWait: 5, device: ['pi'], threads: 2, tasks: ['ink=/d'] };
    writeRunFiles(out, [file('ink/config.json', '{"seed": 3}')], own);
    expect(readConfig(join(out, 'ink/config.json'), trainOptions, { resume: true })).toEqual({
      architecture: join(out, 'ink/architecture.json'),
      data: '/d',
      seed: 3,
      threads: 2,
    });
  });

  test("takes no path from a resumed run's config", () => {
    const [out, config] = [
      scratch('run'),
      { seed: 3, space: 'x.mjs', table: ['/t.json'], data: '/d', out: '/o' },
    ];
    writeRunFiles(out, [file('config.json', JSON.stringify(config))], { space: 'mbconv' });
    expect(JSON.parse(readFileSync(join(out, 'config.json'), 'utf8'))).toEqual({ seed: 3, space: 'mbconv' });
  });
});

describe("a worker's answer", () => {
  test.each([
    '../model.onnx',
    '/model.onnx',
    'a/b/model.onnx',
    './model.onnx',
    'a\\model.onnx',
    '.trimtab-job.json',
    'report.html',
  ])('cannot have the file %s', (name) =>
    expect(RUN.output.safeParse({ files: [file(name)] }).success).toBe(false),
  );

  test('must be whole, and of the tasks of the run', () => {
    const out = scratch('run');
    expect(() => writeRunFiles(out, [file('config.json'), file('other/model.onnx')], {})).toThrow('no task');
    expect(() => writeRunFiles(out, [file('config.json'), file('result.json', '[')], {})).toThrow('damaged');
    expect(existsSync(out)).toBe(false);
    expect(() => checkOutput({ files: [file('config.json')] }, [])).toThrow('lacks checkpoint.safetensors');
  });

  test('is known to be damaged once it is cut short', () => {
    const files = [file('config.json', 'a\nb'), file('ink/model.onnx', 'cd')];
    expect(unpacked(packed(files), 'It')).toEqual(files);
    expect(() => unpacked(packed(files).subarray(0, -1), 'It')).toThrow('It is damaged');
  });
});
