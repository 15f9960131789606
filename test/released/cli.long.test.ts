/** Every released flag, default, choice, JSON field and exit status is still there. Additions are allowed. */
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { runBin } from '../helpers/cli.js';
import { startRedis } from '../helpers/redis.js';
import { recorded, storedFolder } from '../helpers/released.js';
import { need } from '../helpers/tools.js';
import { fieldsIn, flagsIn } from './observe.js';

const { flags, calls } = recorded('interface');

const wordsIn = (text: string): string[] => text.split(/[\s,;:[\]()]+/);

test.each(Object.keys(flags))('%s has its released flags', async (command) => {
  const shown = flagsIn((await runBin([command, '--help'])).stdout);
  expect(Object.keys(shown)).toEqual(expect.arrayContaining(Object.keys(flags[command])));
  for (const [name, released] of Object.entries(flags[command])) {
    const { type, text } = shown[name];
    expect.soft(type, text).toBe(released.type);
    expect.soft(wordsIn(text), text).toEqual(expect.arrayContaining(released.choices ?? []));
    const byDefault = wordsIn(/\[default: (.*)\]/.exec(text)?.[1] ?? '');
    // The help leaves out that a switch is off.
    if (released.default === false) expect.soft(byDefault, text).not.toContain('true');
    else if (released.default !== undefined) expect.soft(byDefault, text).toContain(String(released.default));
  }
});

describe('with --json', () => {
  let cwd: string;
  beforeAll(() => void (cwd = storedFolder()));

  test.for(calls)('$line', async ({ line, status, fields }, { skip }) => {
    const args = line.split(' ');
    if (args.includes('QUEUE')) {
      need('Redis', skip);
      const redis = await startRedis();
      onTestFinished(redis.stop);
      args[args.indexOf('QUEUE')] = redis.url;
    }
    const ended = await runBin([...args, '--json'], { cwd });
    expect(ended.status, ended.stderr).toBe(status);
    const found = new Set(fieldsIn(JSON.parse(ended.stdout)));
    expect(fields.filter((field) => !found.has(field))).toEqual([]);
  });
});
