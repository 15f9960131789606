import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { claimMachine } from '../../src/fleet/machine.js';
import { packagePath } from '../../src/support/files.js';
import { saved, scratch } from '../helpers/files.js';
import { until } from '../helpers/redis.js';

beforeEach(() => void (process.env.TRIMTAB_MACHINE_DIR = scratch('machine')));

function inProcess(body) {
  const start = `import fs from 'node:fs'; import { claimMachine } from '${packagePath('dist/fleet/machine.js')}';`;
  return spawn(process.execPath, ['--input-type=module', '-e', start + body]);
}

function waiting(use) {
  const state = { rival: undefined };
  return Object.assign(state, { claim: claimMachine(use, (rival) => (state.rival = rival)) });
}

test('processes that contend never measure beside anything else', async () => {
  const log = saved('log', '');
  const children = ['measuring', 'measuring', 'measuring', 'training', 'training'].map((use) =>
    inProcess(`for (let i = 0; i < 8; i++) {
      const release = await claimMachine('${use}', () => {});
      fs.appendFileSync('${log}', '${use} 1\\n');
      await new Promise((resolve) => setTimeout(resolve, 5));
      fs.appendFileSync('${log}', '${use} -1\\n');
      release();
    }`),
  );
  await Promise.all(children.map((child) => once(child, 'close')));
  const lines = readFileSync(log, 'utf8').trim().split('\n');
  expect(lines).toHaveLength(80);
  const now = { measuring: 0, training: 0 };
  for (const [use, change] of lines.map((line) => line.split(' '))) {
    now[use] += Number(change);
    if (now.measuring > 0) expect(now).toEqual({ measuring: 1, training: 0 });
  }
  expect(readdirSync(process.env.TRIMTAB_MACHINE_DIR)).toEqual([]);
});

test('trainings share a machine, but none overtakes a measurement that waits', async () => {
  const trainings = [await waiting('training').claim, await waiting('training').claim];
  const measuring = waiting('measuring');
  const since = Date.now();
  await until(() => Date.now() > since);
  const late = waiting('training');
  expect([measuring.rival, late.rival]).toEqual(['training', 'measuring']);
  for (const release of trainings) release();
  (await measuring.claim)();
  (await late.claim)();
});

test('the claim of a killed process is void', async () => {
  const child = inProcess(
    `await claimMachine('training', () => {}); console.log('held'); setInterval(() => {}, 1e3);`,
  );
  await once(child.stdout, 'data');
  const measuring = waiting('measuring');
  child.kill('SIGKILL');
  expect(measuring.rival).toBe('training');
  (await measuring.claim)();
  expect(readdirSync(process.env.TRIMTAB_MACHINE_DIR)).toEqual([]);
});

test('a folder that cannot be made is named', async () => {
  process.env.TRIMTAB_MACHINE_DIR = `${saved('file', '')}/below`;
  await expect(waiting('measuring').claim).rejects.toThrow(/Cannot write to .*below.*TRIMTAB_MACHINE_DIR/);
});
