import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { resumeCommand } from '../../src/cli/interrupt.js';
import { packagePath } from '../../src/support/files.js';
import { lock } from '../../src/support/lock.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';
import { stripesTableFile } from '../helpers/simulated-device.js';

const BIN = packagePath('dist/cli/trimtab.js');
const SEARCH = [
  ...['search', '--data', stripesFolder(), '--table', await stripesTableFile()],
  ...['--search-epochs', '2', '--epochs', '3', '--batch-size', '16', '--threads', '1'],
];
const bytesOf = (out, name) => readFileSync(join(out, name)).toString('base64');
const hidden = (out) => readdirSync(out).filter((name) => name.startsWith('.'));

const whole = scratch('run');
await runBin([...SEARCH, '--out', whole]);

/** In a process group of its own, as a shell starts a command. */
function start(args) {
  const child = spawn(process.execPath, [BIN, ...args], {
    detached: true,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  const ended = once(child, 'close').then(([status, signal]) => ({ status, signal, stderr }));
  async function until(isTime) {
    while (!isTime() && child.exitCode === null) await setTimeout(2);
  }
  return { pid: child.pid, ended, until };
}

test('after kill -9 at several stages, --resume ends with the same model', async () => {
  const out = scratch('run');
  const has = (name) => () => existsSync(join(out, name));
  const isSaving = () => hidden(out).some((name) => name.startsWith('.checkpoint'));
  for (const isTime of [
    has(''),
    has('config.json'),
    isSaving,
    isSaving,
    has('architecture.json'),
    isSaving,
  ]) {
    const { pid, ended, until } = start([...SEARCH, '--checkpoint-every', '0', '--out', out, '--resume']);
    // The lock and the draft of the process before are not the sign that is waited for.
    await until(() => existsSync(out) && hidden(out).some((name) => name.includes(`.${pid}-`)));
    const before = hidden(out).filter((name) => name.endsWith('.tmp'));
    await until(() => !before.some((name) => has(name)()) && isTime());
    process.kill(-pid, 'SIGKILL');
    expect((await ended).signal).toBe('SIGKILL');
  }
  expect((await runBin(['search', '--out', out, '--resume'])).status).toBe(0);
  expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(whole, 'model.onnx'));
  expect(readdirSync(out)).toEqual(readdirSync(whole));
});

test('a second process is refused; Ctrl-C saves, and prints a command that finishes the run', async () => {
  const out = scratch('my run');
  const { pid, ended, until } = start([...SEARCH, '--out', out, '--force', '--quiet']);
  await until(() => existsSync(join(out, 'checkpoint.safetensors')));
  process.kill(pid, 'SIGSTOP');
  for (const flag of ['--resume', '--force']) {
    expect(await runBin([...SEARCH, '--out', out, flag])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(`The run in ${out} is being written by process ${pid}.`),
    });
  }
  process.kill(pid, 'SIGCONT');
  process.kill(-pid, 'SIGINT');
  const { signal, stderr } = await ended;
  expect([signal, hidden(out)]).toEqual(['SIGINT', []]);
  const [, flags] = /^Stopped by SIGINT.\nThe run is saved. To go on:\n {2}trimtab (.*)\n$/.exec(stderr);
  expect(spawnSync('sh', ['-c', `"$0" "$1" ${flags}`, process.execPath, BIN]).status).toBe(0);
  expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(whole, 'model.onnx'));
});

test('a write that runs out of room leaves the last good files, from which the run goes on', async () => {
  const out = scratch('run');
  const { pid, ended, until } = start([...SEARCH, '--out', out]);
  await until(() => existsSync(join(out, 'checkpoint.safetensors')));
  process.kill(-pid, 'SIGKILL');
  await ended;
  const before = bytesOf(out, 'checkpoint.safetensors');
  // As on a full disk, a write past this size is cut short, and only the next one fails.
  const script = 'ulimit -f 200; exec "$0" "$@"';
  const full = spawnSync('sh', ['-c', script, process.execPath, BIN, 'search', '--out', out, '--resume']);
  expect(String(full.stderr)).toMatch(/Error: Cannot write .*checkpoint.safetensors/);
  expect([full.status, hidden(out), bytesOf(out, 'checkpoint.safetensors') === before]).toEqual([
    1,
    [],
    true,
  ]);
  await runBin(['search', '--out', out, '--resume']);
  expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(whole, 'model.onnx'));
});

test('a table that is being written is refused', async () => {
  const out = scratch('table.json');
  const release = await lock(out, 'It');
  const { status, stderr } = await runBin(['profile-device', '--profile', hastyProfile(), '--out', out]);
  release();
  expect([status, readdirSync(dirname(out))]).toEqual([2, []]);
  expect(stderr).toContain(`The table ${out} is being written by process ${process.pid}.`);
});

test('of many that claim at once, exactly one gets the lock', async () => {
  const path = scratch('thing');
  const outcomes = await Promise.allSettled(Array.from({ length: 8 }, () => lock(path, 'It')));
  const winners = outcomes.filter(({ status }) => status === 'fulfilled');
  expect(winners).toHaveLength(1);
  winners[0].value();
  expect(readdirSync(dirname(path))).toEqual([]);
});

test('the lock of another machine holds until its heartbeat stops', async () => {
  const path = scratch('thing');
  const foreign = join(dirname(path), '.thing.7-100-00000000-00000000.lock');
  writeFileSync(foreign, '');
  await expect(lock(path, 'It')).rejects.toThrow(`delete ${foreign}`);
  utimesSync(foreign, new Date(Date.now() - 61_000), new Date(Date.now() - 61_000));
  (await lock(path, 'It'))();
  expect(readdirSync(dirname(path))).toEqual([]);
});

test('the command that resumes has only what the saved config cannot give', () => {
  expect(resumeCommand('search', "it's", { space: 'own.yaml' })).toBe(
    `trimtab search --out 'it'\\''s' --resume`,
  );
  expect(resumeCommand('search', 'run', { space: 'own.mjs', json: true })).toBe(
    'trimtab search --space own.mjs --out run --resume --json',
  );
});

test('a forced run that is killed before it begins is not mistaken for the run that it replaces', async () => {
  const [out, fresh] = [scratch('run'), scratch('run')];
  const other = [...SEARCH, '--learning-rate', '0.01', '--epochs', '1'];
  cpSync(whole, out, { recursive: true });
  const { pid, ended, until } = start([...other, '--out', out, '--force']);
  await until(() => hidden(out).includes('.replacing'));
  process.kill(-pid, 'SIGKILL');
  await ended;
  expect(bytesOf(out, 'model.onnx')).toBe(bytesOf(whole, 'model.onnx'));
  expect((await runBin(['search', '--out', out, '--resume'])).stderr).toContain('killed before it began');
  await runBin([...other, '--out', out, '--resume']);
  await runBin([...other, '--out', fresh]);
  expect([bytesOf(out, 'model.onnx'), hidden(out)]).toEqual([bytesOf(fresh, 'model.onnx'), []]);
});

test('a finished run takes no other training options without more epochs', async () => {
  expect(await runBin(['search', '--out', whole, '--resume', '--learning-rate', '0.01'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('It is finished'),
  });
});

test('a result that does not fit on the disk is an error, and --csv replaces no file of a run', async () => {
  const table = ['table', join(whole, 'table.json')];
  const script = 'ulimit -f 1; exec "$0" "$@" > "$RESULT"';
  const env = { ...process.env, RESULT: scratch('result.json') };
  const estimate = ['estimate', join(whole, 'model.onnx'), '--table', table[1], '--json'];
  const { status, stderr } = spawnSync('sh', ['-c', script, process.execPath, BIN, ...estimate], { env });
  expect([status, String(stderr)]).toEqual([1, expect.stringContaining('cannot print its result')]);
  expect((await runBin([...table, '--csv', join(whole, 'checkpoint.safetensors')])).status).toBe(2);
});
