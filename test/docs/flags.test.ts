import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FLAGS_PAGE, flagsPage, REGENERATE } from '../../scripts/docs/flags.js';
import { COMMANDS, nameOf } from '../../src/cli/commands.js';
import { flagNames } from '../../src/cli/flags.js';
import { packagePath } from '../../src/support/files.js';

const page = readFileSync(packagePath(FLAGS_PAGE), 'utf8').replaceAll('\r\n', '\n');

test('the reference of flags is up to date', async () => {
  expect(page, `${FLAGS_PAGE} is stale. Run "${REGENERATE}"`).toBe(await flagsPage());
});

test('it lists each flag that a command takes, and no other', async () => {
  const [shared, ...sections] = (await flagsPage()).split(/^## /m);
  for (const command of COMMANDS) {
    const own = sections.find((section) => section.startsWith(`${nameOf(command)}\n`));
    const listed = [...(own + shared).matchAll(/^- `--([\w-]+)/gm)].map(([, flag]) => flag);
    expect(listed.sort()).toEqual(flagNames((await command.load()).schema).sort());
  }
});
