/** `--like`, `--csv` and `table`. */
import { execFileSync } from 'node:child_process';
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { describeTable, InputError, profileDevice } from '../../src/index.js';
import { runBin } from '../helpers/cli.js';
import { fixture, hastyProfile, saved, scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const KEYS = [
  'Logits-input:4x4x32-output:10',
  'expanded_conv-input:8x8x16-output:8x8x16-expand:3-kernel:5-stride:1-idskip:1',
  'Conv-input:16x16x3-output:8x8x16',
];
const textOf = (path) => readFileSync(path, 'utf8');
const likeOf = (keys) =>
  saved('like.yaml', keys.map((key) => `${key}:\n  count: 9\n  mean: 1.5\n  var: 0.1\n`).join(''));

test('--like writes the same keys and fields, and goes on where it stopped', async () => {
  const [like, out, csv] = [likeOf(KEYS), scratch('out.yaml'), scratch('out.csv')];
  await profileDevice({ like: likeOf(KEYS.slice(2)), out, profile: hastyProfile() });
  const first = parse(textOf(out));
  const { status, stdout, stderr } = await runBin(['--like', like, '--out', out, '--csv', csv, '--force'], {
    bin: 'profile-device',
  });
  expect(status, stderr).toBe(0);
  expect(stdout).toMatch(/3 kernels \(2 new\) for hasty-cpu/);
  const table = parse(textOf(out));
  expect(table).toMatchObject(first);
  expect(Object.keys(table)).toEqual(KEYS);
  const number = expect.any(Number);
  expect(Object.values(table)).toEqual(KEYS.map(() => ({ count: number, mean: number, var: number })));
  expect(
    textOf(csv)
      .trim()
      .split('\n')
      .map((line) => line.split(',', 2)),
  ).toEqual([['key', 'latencyMs'], ...KEYS.map((key) => [key, String(table[key].mean)])]);
  expect(await describeTable({ file: out })).toMatchObject({ kernels: 3, profile: 'hasty-cpu' });

  const text = textOf(out);
  await expect(profileDevice({ like, out, profile: 'wasm' })).rejects.toThrow(/holds one profile/);
  await expect(profileDevice({ out })).rejects.toThrow(/Give --like/);
  await expect(profileDevice({ like: likeOf(['AvgPool2D-input:4x4x8-output:1x1x8']), out })).rejects.toThrow(
    /blocks of ProxylessNAS/,
  );
  expect(textOf(out)).toBe(text);
  writeFileSync(out, text.replace('"cpu":"', '"cpu":"Another '));
  await expect(profileDevice({ like, out })).rejects.toThrow(/was measured on Another/);
});

test('no output takes the place of an input', async () => {
  const [like, link, out] = [likeOf(KEYS), scratch('link.csv'), scratch('out.yaml')];
  const text = textOf(like);
  symlinkSync(like, link);
  for (const [options, message] of [
    [{ like, out: like }, /no table that --like wrote/],
    [{ like, out, csv: like }, /would overwrite/],
    [{ like, out, csv: link }, /would overwrite/],
    [{ like, out, csv: out }, /would overwrite/],
    [{ model: [like], out, csv: like }, /would overwrite/],
    [{ like, out: scratch('out.json') }, /writes YAML/],
    [{ like, out, space: ['mbconv'] }, /does not go with --space/],
    [{ out: scratch('out.csv') }, /A table is JSON/],
  ]) {
    const error = await profileDevice(options).catch((error) => error);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  }
  await expect(describeTable({ file: like, csv: link })).rejects.toThrow(/would overwrite/);
  expect(textOf(like)).toBe(text);
});

test('the table of an absent GPU is described, exported and used, with what fell back', async ({ skip }) => {
  const python = need('PyYAML', skip);
  const table = JSON.parse(textOf(fixture('v1/search/table.json')));
  Object.assign(table.profile, { name: '=gpu', provider: 'cuda' });
  Object.assign(table.device, { cpu: 'A "big", odd one', softwareAdapter: true });
  const stem = Object.keys(table.kernels).find((key) => key.includes(' in=1x8x8 '));
  table.kernels[stem].cpuFallback = ['Conv', 'Clip'];
  const [file, csv, models] = [
    saved('table.json', JSON.stringify(table)),
    scratch('new/table.csv'),
    scratch('models'),
  ];
  const sampling = [
    'sample',
    '--space',
    'mobilenet',
    '--input',
    '1x8x8',
    '--classes',
    '3',
    '--count',
    '1',
    '--out',
    models,
    '--json',
  ];
  const [described, sampled] = await Promise.all([runBin(['table', file, '--csv', csv]), runBin(sampling)]);
  expect(described.stdout).toContain(`These fall back to the CPU:\n  ${stem}`);

  const script = 'import csv, json, sys; print(json.dumps(list(csv.DictReader(open(sys.argv[1])))))';
  const rows = JSON.parse(execFileSync(python, ['-c', script, csv], { encoding: 'utf8' }));
  expect(Object.fromEntries(rows.map((row) => [row.key, Number(row.latencyMs)]))).toEqual(
    Object.fromEntries(Object.entries(table.kernels).map(([key, { latencyMs }]) => [key, latencyMs])),
  );
  expect(rows.find(({ key }) => key === stem)).toMatchObject({
    in: '1x8x8',
    cpuFallback: 'Conv Clip',
    profile: "'=gpu",
    device: expect.stringContaining('A "big", odd one'),
  });

  const estimated = await runBin(['estimate', JSON.parse(sampled.stdout)[0].model, '--table', file]);
  expect(estimated).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/ms \([\d.]+ ms to [\d.]+ ms, software adapter, 1 kernel on the CPU\)/),
    stderr: expect.stringContaining(stem),
  });
});
