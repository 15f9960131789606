import { execFileSync, spawn } from 'node:child_process';
import { truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { search } from '../../src/index.js';
import { readConfig } from '../../src/options/config.js';
import { searchOptions } from '../../src/commands/search.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { parseDecimal } from '../../src/support/decimal.js';
import { InputError } from '../../src/support/errors.js';
import { MEGABYTE } from '../../src/support/files.js';
import { readJson, readYaml } from '../../src/support/formats.js';
import { range } from '../../src/support/numbers.js';
import { saved, scratch } from '../helpers/files.js';

const config = (content) => readConfig(saved('c.yaml', content), searchOptions);
const PROFILE = 'format: trimtab-profile\nversion: 1\nname: mine\nprovider: cpu\n';
const profile = (content) => loadProfile(saved('p.yaml', content));

test.each([
  ['0,05', 0.05],
  ['0,125', 0.125],
  ['1,5', 1.5],
  ['1234,567', 1234.567],
  ['1.000', 1],
  ['−2,5e-3', -0.0025],
  [' 10\u00a0000 ', 10_000],
  ['1,000,000', 1e6],
  ['1,000.5', 1000.5],
  ['1.000,5', 1000.5],
  ['１２', 12],
  ...['1,000', '12,500', '', ' ', '1,2,3', '1 2', '1,000,5', '0x10', '10³', '1e999', 'NaN', '5ms', ','].map(
    (text) => [text, undefined],
  ),
])('the number %j is %s', (text, number) => {
  expect(parseDecimal(text)).toBe(number);
});

describe.each([
  [
    'config',
    config,
    'budget: 800µs\nlearning-rate: 0.05\ndata: "2024"\n',
    { budget: '800µs', learningRate: 0.05, data: '2024' },
  ],
  ['profile', profile, `${PROFILE}effort:\n  sliceMs: 0.05\n`, { name: 'mine', effort: { sliceMs: 0.05 } }],
])('a %s', (_, read, text, expected) => {
  const utf16 = (content) => Buffer.from(content, 'utf16le');

  test.each([
    ['a BOM', `\ufeff${text}`],
    ['UTF-16LE', utf16(`\ufeff${text}`)],
    ['UTF-16BE', utf16(`\ufeff${text}`).swap16()],
    ['unmarked UTF-16LE', utf16(text)],
    ['unmarked UTF-16BE', utf16(text).swap16()],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['empty rows', `\n \n${text.replaceAll('\n', '\n\n\t\n')}`],
    ['no-break spaces', text.replaceAll(' ', '\u00a0')],
    ['numbers in quotes', text.replace(/: ([\d.]+)$/gm, ': "$1"')],
    ['a decimal comma', text.replace('0.05', '0,05')],
  ])('is the same with %s', (_, content) => {
    expect(read(content)).toMatchObject(expected);
  });

  test.each([
    ['a title', `\nMy settings\n${text}`, /line 2, "My settings", .* If it is a title, start it with #/],
    ['a title and a gap', `My settings\n\n${text}`, /line 1, "My settings", .* title/],
    ['semicolons at the ends', text.replace('\n', ';\n'), /line 1, .* has a semicolon/],
    ['semicolons between names', text.replace('\n', '; '), /line 1, .* has a semicolon/],
    ['columns', text.replace(/: ?/g, ';'), /line 1, .* has a semicolon/],
    ['an empty row of columns', text.replace('\n', '\n;;\n'), /line 2, ";;", has a semicolon/],
    ['equals signs', text.replace(/: ?/g, ' = '), /line 1, .* with a colon and a space/],
    ['a fence', `\`\`\`yaml\n${text}\`\`\`\n`, /line 1, .* Markdown fence/],
    ['a key twice', text.replace(/^.*\n/, '$&$&'), /line 2 sets "\w+" a second time/],
    ['Windows-1252', Buffer.from(`\n# größer\n${text}`, 'latin1'), /not UTF-8 or UTF-16 text \(line 2\)/],
    ['an ambiguous comma', text.replace('0.05', '1,250'), /line \d.*write 1250 or 1.25\./],
  ])('with %s is refused with the cause and the line', (_, content, message) => {
    expect(() => read(content)).toThrow(InputError);
    expect(() => read(content)).toThrow(message);
  });
});

test.each([
  [() => config('seed: 1\nlerning_rate: 1'), /"lerning_rate" \(line 2\). Did you mean "learning-rate"\?/],
  [() => config('seed: 1\nstrategy: FiGS'), /line 2: strategy must be .* Did you mean "figs"\?/],
  [() => config('budget: 1,000 ms'), /write 1000 or 1\./],
  [() => config('colour: red'), /Choose from: space, budget/],
  [
    () => profile(`${PROFILE}effort:\n  slice-ms: 1`),
    /at effort: unknown key "slice-ms" \(line 6\). Did you mean "sliceMs"\?/,
  ],
  [() => profile(PROFILE.replace('provider', 'provder')), /Did you mean "provider"\?/],
  [() => profile(PROFILE.replace('cpu', 'webgl')), /\(line 4\). Did you mean "webgpu"\?/],
  [() => profile(PROFILE.replace('version', 'verison')), /Did you mean "version" where it says "verison"\?/],
  [() => search({ searchEpoch: 1 }), /Unknown option "searchEpoch". Did you mean "searchEpochs"\?/],
  [() => search({ optimizer: 'adamw' }), /Did you mean "adam"\?/],
  [() => search({ space: 'mbcov', out: scratch('run') }), /Did you mean "mbconv"\?/],
])('a slip gets advice: %#', async (act, message) => {
  await expect(async () => act()).rejects.toThrow(message);
});

describe('limits', () => {
  const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);

  test.each([readYaml, readJson])('32 levels are read, and no more: %#', (read) => {
    expect(read(saved('f', nested(32)), 'file')).toEqual(JSON.parse(nested(32)));
    expect(read(saved('f', JSON.stringify([`"${nested(40)}`])), 'file')).toHaveLength(1);
    for (const depth of [33, 400_000])
      expect(() => read(saved('f', nested(depth)), 'file')).toThrow(/more than 32 levels/);
  });

  test.each([
    [readYaml, 1],
    [readJson, 64],
  ])('a file is refused by its size alone: %#', (read, megabytes) => {
    const path = saved('f', '');
    truncateSync(path, megabytes * MEGABYTE + 1);
    expect(() => read(path, 'file')).toThrow(`larger than the limit of ${megabytes} MB`);
  });

  test.each([
    [`a: &a 1\nb: [${'*a, '.repeat(101)}]`, /more than 100 aliases at line 2/],
    [
      `a0: &a0 [1]\n${range(12)
        .map((n) => `a${n + 1}: &a${n + 1} [${`*a${n}, `.repeat(8)}]`)
        .join('\n')}`,
      /aliases repeat a value/,
    ],
    ['a: &a [*a]', /more than 32 levels/],
  ])('aliases cannot multiply a file: %#', (text, message) => {
    expect(() => readYaml(saved('f', text), 'file')).toThrow(message);
  });

  test.each(['a: 1\n]\nb: 2', 'a: [1]\n}}\nb: 2', '{"a": 1}\n}'])(
    'a stray bracket in %j is no end of the file',
    (text) => {
      expect(() => readYaml(saved('f', text), 'file')).toThrow(/line 2/);
    },
  );

  test('aliases and merges within them work', () => {
    expect(readYaml(saved('f', 'a: &a {x: 1}\nb: {<<: *a, y: 2}'), 'file').b).toEqual({ x: 1, y: 2 });
  });

  test('a pipe is read up to the limit, and a device not at all', () => {
    function piped(command) {
      const path = scratch('pipe');
      execFileSync('mkfifo', [path]);
      spawn('sh', ['-c', `${command} > "$0"`, path], { stdio: 'ignore' });
      return readYaml(path, 'file');
    }
    expect(piped('echo "a: 1"')).toEqual({ a: 1 });
    expect(() => piped('yes')).toThrow(/limit of 1 MB/);
    expect(() => readJson('/dev/zero', 'file')).toThrow(/is a device/);
  });
});
