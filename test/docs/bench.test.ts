import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { benchmarks } from '../../scripts/bench/catalogue.js';
import { commandOf, labelsIn, markdownTable, PAGE, withBlock } from '../../scripts/bench/page.js';
import { packagePath } from '../../src/support/files.js';

const page = readFileSync(packagePath(PAGE), 'utf8').replaceAll('\r\n', '\n');

test('the page names benchmarks that exist, and each of its blocks is closed and has its own label', () => {
  const labels = labelsIn(page);
  expect(labels).toHaveLength(page.match(/<!-- bench/g).length);
  expect(labels).toEqual([...new Set(labels)]);
  const commands = [...page.matchAll(/npm run bench -- ([\w-]+)/g)].map(([, name]) => name);
  const named = [...labels.map((label) => label.split(' ')[0]), ...commands];
  expect(benchmarks().map(({ name }) => name)).toEqual(expect.arrayContaining(named));
});

test('writing replaces one block, and nothing else', () => {
  const block = (label, content) => `<!-- bench: ${label} -->\n\n${content}\n\n<!-- /bench -->`;
  const around = (content) => `Top\n\n${block('a one', content)}\n\nMiddle\n\n${block('a two', 'Kept')}\n`;
  const table = markdownTable([
    { name: 'x|y', ms: 0 },
    { name: '$&', share: '5%' },
  ]);
  expect(withBlock(around('Old'), 'a one', [table])).toBe(
    around('| name | ms | share |\n| --- | --- | --- |\n| x\\|y | 0 |  |\n| $& |  | 5% |'),
  );
  expect(() => withBlock(around('Old'), 'a', [table])).toThrow('Give --write=one or --write=two.');
  expect(() => withBlock(around('Old'), 'b', [table])).toThrow('<!-- bench: b -->');
});

test('the command in the page can be pasted, and has no folder of this machine', () => {
  expect(commandOf(['xd', '--data', '/home/me/cifar', '--out=/tmp/runs', '--skip', 'a|b'])).toBe(
    "npm run bench -- xd --data cifar --out=runs --skip 'a|b'",
  );
});

test('a benchmark does not start if its figures would have no place', () => {
  const args = ['--import', 'tsx', 'scripts/bench.ts', 'int8', '--write=none'];
  const { status, stderr } = spawnSync(process.execPath, args, { cwd: packagePath('.'), encoding: 'utf8' });
  expect([status, stderr]).toEqual([2, expect.stringContaining('has no block for "int8 none"')]);
});
