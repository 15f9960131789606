import { execFileSync } from 'node:child_process';
import { chmodSync } from 'node:fs';
import { delimiter, dirname } from 'node:path';
import { PassThrough } from 'node:stream';
import { afterEach, expect, test, vi } from 'vitest';
import { COMMANDS, nameOf } from '../../src/cli/commands.js';
import { complete } from '../../src/cli/completion.js';
import { flagNames } from '../../src/cli/flags.js';
import { ProgressDisplay } from '../../src/cli/progress.js';
import { packagePath } from '../../src/support/files.js';
import { runBin } from '../helpers/cli.js';
import { saved } from '../helpers/files.js';

afterEach(() => vi.unstubAllEnvs());

function shownOnTerminal(env) {
  for (const [name, value] of Object.entries({ TERM: 'xterm', NO_COLOR: '', ...env }))
    vi.stubEnv(name, value);
  const stream = Object.assign(new PassThrough({ encoding: 'utf8' }), { isTTY: true, columns: 100 });
  const display = new ProgressDisplay(stream, false);
  display.show({ type: 'progress', stage: 'Training', done: 1, total: 1 });
  display.show({ type: 'warning', message: 'Hot' });
  display.show({ type: 'link', url: 'https://phone.test/', message: 'Open it' });
  return stream.read();
}

test('a terminal gets colour, but none under NO_COLOR, and no escapes at all if it is dumb', () => {
  const colours = (text) => text.split('\u001b').filter((part) => /^\[[\d;]+m/.test(part));
  expect(shownOnTerminal({})).toContain('\u001b[33mWarning:\u001b[39m Hot');
  expect(colours(shownOnTerminal({ NO_COLOR: '1' }))).toEqual([]);
  expect(shownOnTerminal({ TERM: 'dumb' })).not.toContain('\u001b');
});

test.each(COMMANDS.map((command) => [nameOf(command), command]))(
  'the examples of %s use flags that it has',
  async (name, { examples, load }) => {
    const known = flagNames((await load()).schema);
    expect(examples.length).toBeGreaterThan(0);
    for (const example of examples) {
      expect(example.replace(/^trimtab /, '').split(' ')[0]).toBe(name);
      for (const [, flag] of example.matchAll(/ --(?:no-)?(\S+)/g)) expect(known).toContain(flag);
    }
  },
);

test('--help ends with the examples', async () => {
  expect((await runBin(['prune', '--help'])).stdout).toMatch(
    /\nExamples:\n {2}trimtab prune model.onnx --data/,
  );
});

test('a misspelt flag or command gets a suggestion', async () => {
  expect((await runBin(['search', '--epocs', '3'])).stderr).toContain('Did you mean "--epochs"?');
  expect((await runBin(['serach'])).stderr).toContain('Did you mean "search"?');
});

test.each([
  ['trimtab pr', ['profile-device', 'prune']],
  ['trimtab search --no-v', ['--no-verify']],
  ['trimtab search --optimizer ', ['sgd', 'adam', 'muon']],
  ['trimtab search --space mbc', ['mbconv']],
  ['trimtab search --optimizer=a', ['--optimizer=adam']],
  ['trimtab search --optimizer =', ['sgd', 'adam', 'muon']],
  ['trimtab search --space p', expect.arrayContaining(['proxyless', 'package.json'])],
  ['profile-device --space com', ['common']],
  ['trimtab train ref', ['reference-28']],
  ['trimtab train --data ', []],
  ['/usr/bin/profile-device --profile cu', ['cuda']],
])('"%s" completes', async (line, expected) => {
  expect(await complete(line.split(' '))).toEqual(expected);
});

test('the script for bash completes through the bin', () => {
  const bin = saved(
    'trimtab',
    `#!/bin/sh\nexec "${process.execPath}" "${packagePath('dist/cli/trimtab.js')}" "$@"\n`,
  );
  chmodSync(bin, 0o755);
  const script =
    'eval "$(trimtab completion bash)"; COMP_WORDS=(trimtab search --augment sh --seed); COMP_CWORD=3; _trimtab; echo "${COMPREPLY[*]}"';
  const env = { PATH: [dirname(bin), process.env.PATH].join(delimiter) };
  expect(execFileSync('bash', ['-c', script], { env, encoding: 'utf8' })).toBe('shift shift-flip\n');
});
