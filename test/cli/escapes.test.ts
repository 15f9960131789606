/** Names from a user's files cannot steer the terminal, or forge a line. */
import { readFileSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { afterEach, expect, test, vi } from 'vitest';
import { main } from '../../src/cli/main.js';
import { ProgressDisplay } from '../../src/cli/progress.js';
import { print } from '../../src/cli/terminal.js';
import { describeClasses } from '../../src/data/labels.js';
import { modelCard } from '../../src/deploy/summary.js';
import { readManifest } from '../../src/onnx/manifest.js';
import { listSome } from '../../src/support/errors.js';
import { fixture, saved } from '../helpers/files.js';

vi.mock('../../src/cli/terminal.js', async (original) => ({ ...(await original()), print: vi.fn() }));
afterEach(() => vi.restoreAllMocks());

const NAME = 'a\u001b[2J\u0007\u009b\u202eb\nBudget met';
const SHOWN = String.raw`a\u001b[2J\u0007\u009b\u202eb\nBudget met`;

test('notes, warnings and progress show them escaped, and keep their own lines', () => {
  const stream = new PassThrough({ encoding: 'utf8' });
  const display = new ProgressDisplay(stream, false);
  display.show({ type: 'note', message: describeClasses([NAME, 'x.\ny']) });
  display.show({ type: 'warning', message: `${NAME} lacks:\n${listSome([NAME, 'b'])}\nAdd them.\nOr not.` });
  display.show({ type: 'progress', stage: 'Timing', done: 1, total: 1, detail: NAME });
  expect(stream.read().split('\n')).toEqual([
    `2 classes: ${SHOWN}, x.\\ny`,
    `Warning: ${SHOWN} lacks:`,
    `  ${SHOWN}`,
    '  b',
    'Add them.',
    'Or not.',
    expect.stringContaining(SHOWN),
    '',
  ]);
});

test('so do errors and results, and JSON still holds the true name', async () => {
  const table = JSON.parse(readFileSync(fixture('v1/search/table.json'), 'utf8'));
  const file = saved('t.json', JSON.stringify({ ...table, device: { ...table.device, cpu: NAME } }));
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  expect(await main(['table', NAME])).toBe(2);
  await main(['table', file]);
  await main(['table', file, '--json']);
  const [[text], [json]] = vi.mocked(print).mock.calls;
  for (const each of [stderr.mock.calls[0][0], text, json]) expect(each).toContain(SHOWN);
  expect(JSON.parse(json).device.cpu).toBe(NAME);
});

test('so does the model card', () => {
  const manifest = readManifest(fixture('v3/manifest-2.json'));
  const inputs = [{ ...manifest.inputs[0], name: NAME }];
  const card = modelCard({ ...manifest, inputs, classNames: [NAME, 'b'] });
  expect(card.split(SHOWN)).toHaveLength(3);
  expect(card.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
});
