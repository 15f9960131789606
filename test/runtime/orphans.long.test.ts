import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { serialize } from 'node:v8';
import { expect, onTestFinished, test, vi } from 'vitest';
import { loadProfile } from '../../src/runtime/profile.js';
import { packagePath } from '../../src/support/files.js';
import { saved, scratch } from '../helpers/files.js';
import { endless } from '../helpers/tiny-models.js';
import { descendantsOf, livingProcesses, need, needToolsOf } from '../helpers/tools.js';

const script = saved(
  'hang.mjs',
  `import { readFileSync } from 'node:fs';
  import { deserialize } from 'node:v8';
  import { withTarget } from '${pathToFileURL(packagePath('dist/runtime/target.js'))}';
  const { profile, model } = deserialize(readFileSync(process.argv[2]));
  await withTarget(profile, (target) => {
    setTimeout(() => console.log('hanging'), 300);
    return target.load(model);
  });`,
);

test.for([
  ['cpu', 'SIGKILL'],
  ['browser-wasm', 'SIGINT'],
  ['browser-wasm', 'SIGKILL'],
])(
  'no process of %s outlives a command that gets %s while a model hangs',
  async ([name, signal], { skip }) => {
    const [profile, TMPDIR] = [loadProfile(name), scratch('t')];
    need('ps', skip);
    needToolsOf(profile, skip);
    mkdirSync(TMPDIR);
    const job = saved('job', serialize({ profile, model: endless }));
    const command = spawn(process.execPath, [script, job], { env: { ...process.env, TMPDIR } });
    onTestFinished(() => void command.kill());
    await once(command.stdout, 'data');
    const started = descendantsOf(command.pid);
    expect(started).not.toEqual([]);
    command.kill(signal);
    expect(await once(command, 'exit')).toEqual([null, signal]);
    const survivors = () => livingProcesses().filter(({ pid }) => started.includes(pid));
    await vi.waitFor(() => expect(survivors()).toEqual([]), { timeout: 30_000, interval: 200 });
    if (signal === 'SIGINT') expect(readdirSync(TMPDIR)).toEqual([]);
  },
);
