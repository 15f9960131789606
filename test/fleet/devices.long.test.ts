import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { remoteTarget } from '../../src/fleet/device/target.js';
import { claimMachine } from '../../src/fleet/machine.js';
import { listWorkers, measure, profileDevice, prune, search, worker } from '../../src/index.js';
import { readTable, writeTable } from '../../src/latency/table.js';
import { timeEach } from '../../src/runtime/measure.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { InputError } from '../../src/support/errors.js';
import { runBin } from '../helpers/cli.js';
import { hastyProfile, saved, scratch } from '../helpers/files.js';
import { testQueue } from '../helpers/fleet.js';
import { freePort, until } from '../helpers/redis.js';
import { observed, SMALL } from '../helpers/small-space.js';
import { awkward, endless, imaginary, relu, stored } from '../helpers/tiny-models.js';
import { need } from '../helpers/tools.js';

const profile = hastyProfile();
const model = saved('relu.onnx', stored(relu));
const SEARCH = { ...SMALL, table: undefined, profile, budget: '1000%' };

/** The environment of a machine with another processor; with `onlyRuntime`, as only its runtime reports it. */
function disguised(cpu, { onlyRuntime = false } = {}) {
  const script = `const os = require('node:os'), cpus = os.cpus();
    if (${!onlyRuntime} || process.send) os.cpus = () => cpus.map((each) => ({ ...each, model: '${cpu}' }));
    require('node:module').syncBuiltinESMExports();`;
  return { NODE_OPTIONS: `--require ${saved('disguise.cjs', script)}` };
}

const jobsOf = (worker, label) => worker.output().match(new RegExp(`^${label}.*: done`, 'gm'))?.length ?? 0;

test('two identical devices share a table, which is theirs and has all that a local one has', async ({
  skip,
}) => {
  const queue = await testQueue(skip);
  const workers = await Promise.all([1, 2].map(() => queue.worker(['--device', 'pi'], disguised('Pi'))));
  const options = { profile, space: 'mbconv', widths: false };
  const [remote, local] = [scratch('pi.json'), scratch('here.json')];
  const result = await profileDevice({ ...options, out: remote, queue: queue.url, device: 'pi' });
  await profileDevice({ ...options, out: local });
  const [theirs, ours] = [remote, local].map(readTable);
  expect(theirs.device).toEqual({ ...ours.device, cpu: 'Pi' });
  expect(theirs.profile).toEqual(ours.profile);
  expect(Object.keys(theirs.kernels)).toEqual(Object.keys(ours.kernels));
  expect(result).toMatchObject({ added: Object.keys(ours.kernels).length, failed: [] });
  for (const each of workers) expect(jobsOf(each, 'Time \\d+ probes')).toBeGreaterThan(0);

  const here = profileDevice({ ...options, out: local, queue: queue.url, device: 'pi' });
  await expect(here).rejects.toThrow(/was measured on .*, but pi is Pi/);
  const { stdout } = await runBin(['workers', '--queue', queue.url]);
  expect(stdout).toMatch(
    /^Device pi: 0 running, 0 waiting\n {2}Pi .*(\n {2}\S+ +\d+ done, 0 failed .*){2}\n$/,
  );
  expect(await queue.payloads()).toEqual([]);
});

test('a device that differs is refused, when it starts or when its runtime does', async ({ skip }) => {
  const queue = await testQueue(skip);
  const first = await queue.worker(['--device', 'pi']);
  const other = await runBin(['worker', '--queue', queue.url, '--device', 'pi'], { env: disguised('Other') });
  expect(other.status).toBe(2);
  expect(other.stderr).toMatch(`unlike ${first.name}, which serves pi too: it is Other`);

  const options = { models: model, profile, queue: queue.url, device: 'pi' };
  await measure(options);
  const subtle = await queue.worker(['--device', 'pi'], disguised('Subtle', { onlyRuntime: true }));
  let status;
  void subtle.exited.then((code) => (status = code));
  // Whichever of them gets a job, the measurement is the first one's.
  while (status === undefined) expect((await measure(options))[0].runs).toBeGreaterThan(0);
  expect(status).toBe(2);
  expect(subtle.output()).toMatch(/unlike .* it is Subtle/);
  expect(jobsOf(subtle, '')).toBe(0);
});

test('a search and a pruning get their tables from the device, and are checked there', async ({ skip }) => {
  const queue = await testQueue(skip, { password: 'hunter2' });
  const device = await queue.worker(['--device', 'pi'], {
    ...disguised('Pi'),
    // On the machine of the search, which must let it measure.
    TRIMTAB_MACHINE_DIR: process.env.TRIMTAB_MACHINE_DIR,
  });
  const run = await observed(search, { ...SEARCH, queue: queue.url, device: 'pi' });
  expect(run.targets).toMatchObject([{ device: 'pi', measuredMs: expect.any(Number) }]);
  expect(run.outputDifference).toBeLessThan(1e-4);
  expect(readTable(run.files.table).device.cpu).toBe('Pi');
  expect(jobsOf(device, 'Run ')).toBe(1);
  for (const name of readdirSync(run.out))
    expect(readFileSync(join(run.out, name), 'latin1')).not.toContain('hunter2');
  expect(JSON.stringify(run) + device.output()).not.toContain('hunter2');

  const resume = { out: run.out, resume: true, epochs: 1 };
  await expect(search(resume)).rejects.toThrow(/needs a password.*TRIMTAB_QUEUE_PASSWORD/);
  const further = await search({ ...resume, queue: queue.url });
  expect(further.targets[0].device).toBe('pi');
  expect(jobsOf(device, 'Run ')).toBe(2);

  const { data, batchSize, backend, threads } = SMALL;
  const common = { data, batchSize, backend, threads, searchEpochs: 1, epochs: 0, queue: queue.url };
  const pruned = await observed(prune, {
    ...common,
    model: run.files.model,
    budget: `${Math.round(0.8 * run.macs)}macs`,
    profile: hastyProfile('cpu', { version: 2, precision: 'int8' }),
    device: ['pi', 'local'],
  });
  expect(pruned.targets.map(({ device }) => device)).toEqual(['pi', undefined]);
  expect(pruned.int8.int8Ms).toBeGreaterThan(0);
  expect(pruned.metrics.testAccuracy).toEqual(expect.any(Number));

  const foreign = search({ ...SMALL, out: scratch('run'), queue: queue.url, device: 'pi' });
  await expect(foreign).rejects.toThrow(/The table was measured on Simulated.*but pi is Pi/);
});

test('a worker does not measure while its machine trains, and says so', async ({ skip }) => {
  const queue = await testQueue(skip);
  const device = await queue.worker(['--device', 'pi'], {
    TRIMTAB_MACHINE_DIR: process.env.TRIMTAB_MACHINE_DIR,
  });
  const release = await claimMachine('training', () => {});
  onTestFinished(release);
  const notes = [];
  const options = { models: model, profile, queue: queue.url, device: 'pi' };
  const measured = measure(options, { onProgress: ({ message }) => notes.push(message) });
  await until(() => notes.includes(`The worker ${device.name} waits, since its machine is training.`));
  expect((await listWorkers({ queue: queue.url })).workers).toMatchObject([
    { waitsFor: 'training', done: 0 },
  ]);
  release();
  expect((await measured)[0].runs).toBeGreaterThan(0);
});

test('a search holds its machine while it trains', async ({ skip }) => {
  const queue = await testQueue(skip);
  const claims = new Set();
  const onProgress = ({ stage }) => {
    const held = readdirSync(process.env.TRIMTAB_MACHINE_DIR).map((name) => name.split('.')[1]);
    if (/^(Search|Timing on)/.test(stage)) claims.add(`${stage.split(' ')[0]}: ${held}`);
  };
  await search({ ...SEARCH, out: scratch('run'), queue: queue.url, trainOn: 'here' }, { onProgress });
  expect([...claims].sort()).toEqual(['Searching: training', 'Timing: measuring']);

  // Its look for a provider that is not here fails, and the run goes on by the table.
  const table = readTable(SMALL.table);
  const foreign = scratch('cuda.json');
  writeTable(foreign, { ...table, profile: { ...table.profile, provider: 'cuda' } });
  claims.clear();
  await search(
    { ...SMALL, table: foreign, out: scratch('run'), queue: queue.url, trainOn: 'here' },
    { onProgress },
  );
  expect([...claims]).toEqual(['Searching: training']);
});

test.for(['cpu', 'wasm'])(
  '%s: weights travel with a model, and a bad model spoils no other',
  async (name, { skip }) => {
    const queue = await testQueue(skip);
    await queue.worker(['--device', 'pi']);
    const own = loadProfile(hastyProfile(name, { timeoutSeconds: 3 }));
    const target = await remoteTarget(await queue.fleet(), 'pi', own, () => {});
    const [id, x] = [await target.load(awkward()), { shape: [2, 2], values: Float32Array.of(1, 2, 3, 4) }];
    expect((await target.run(id, { x })).y[0]).toBeCloseTo(-12, 4);
    // The hang outlasts the job's lock, which is renewed meanwhile.
    const models = [relu, imaginary, endless, { ...endless }, awkward()].map((each) => () => each);
    const [good, refused, hung, , external] = await timeEach(target, models, () => {});
    expect([good.runs, external.runs].every((runs) => runs > 0)).toBe(true);
    expect(refused).toBeInstanceOf(InputError);
    expect(hung.message).toMatch(/endless could not be run/);
    expect((await target.run(id, { x })).y[0]).toBeCloseTo(-12, 4);
    expect((await queue.events('pi')).map(({ event }) => event)).not.toContain('stalled');
  },
);

test('TLS and passwords work, and their mistakes are named', async ({ skip }) => {
  need('openssl', skip);
  const queue = await testQueue(skip, { password: 'hun/ter@2', tls: true });
  const device = await queue.worker(['--device', 'pi']);
  const [base, query] = [`127.0.0.1:${queue.port}`, new URL(queue.url).search];
  const timed = (url) => measure({ models: model, profile, queue: url, device: 'pi' });
  expect((await timed(queue.url))[0].runs).toBeGreaterThan(0);
  await expect(timed(`rediss://${base}${query}`)).rejects.toThrow('It needs a password');
  await expect(timed(`rediss://:wrong@${base}${query}`)).rejects.toThrow('It refused the password');
  await expect(timed(`rediss://${base}`)).rejects.toThrow(/self.signed certificate.*\?ca=FILE/);
  await expect(timed(`rediss://${base}?ca=${queue.files.cert}`)).rejects.toThrow(/^Cannot use Redis/);
  await expect(timed(`redis://${base}`)).rejects.toThrow(/only TLS/);
  vi.stubEnv('TRIMTAB_QUEUE_PASSWORD', 'hun/ter@2');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect((await timed(`rediss://${base}${query}`))[0].runs).toBeGreaterThan(0);
  const commandLine = `/proc/${device.pid}/cmdline`;
  expect(device.output() + (existsSync(commandLine) ? readFileSync(commandLine) : '')).not.toMatch(
    /hun(\/|%2F)ter/,
  );
});

test("the blocks of another project's table are measured on a device", async ({ skip }) => {
  const queue = await testQueue(skip);
  await queue.worker(['--device', 'pi'], disguised('Pi'));
  const like = saved(
    'blocks.yaml',
    'Conv-input:16x16x3-output:8x8x8:\n  count: 1\n  mean: 1.0\n  std: 0.1\n',
  );
  const result = await profileDevice({
    like,
    profile,
    out: scratch('pi.yaml'),
    queue: queue.url,
    device: 'pi',
  });
  expect(result).toMatchObject({ added: 1, failed: [], device: { cpu: 'Pi' } });
});

test('no worker for a device is said at once, and ends the command', async ({ skip }) => {
  const queue = await testQueue(skip);
  await queue.worker(['--device', 'jetson']);
  const out = scratch('table.json');
  const { status, stderr } = await runBin(
    ['--queue', queue.url, '--device', 'pi', '--queue-wait', '1', '--no-widths', '--out', out],
    {
      bin: 'profile-device',
    },
  );
  expect(status).toBe(2);
  const cause = `No worker serves the device pi. Start one on it with "trimtab worker --queue ${queue.url} --device pi". There are workers for jetson.`;
  expect(stderr).toBe(`Warning: ${cause} Waiting up to 1 s.\nError: ${cause}\n`);
  expect((await listWorkers({ queue: queue.url })).queues).toEqual([
    { device: 'jetson', workers: 1, waiting: 0, running: 0 },
  ]);
  expect(await queue.payloads()).toEqual([]);
});

test('an unreachable Redis is named by every command', async () => {
  const queue = `redis://:hunter2@127.0.0.1:${await freePort()}`;
  for (const args of [['workers'], ['worker', '--device', 'pi'], ['measure', model, '--device', 'pi']]) {
    const { status, stderr } = await runBin([...args, '--queue', queue]);
    expect(status).toBe(2);
    expect(stderr).toMatch(
      /^Error: Cannot use Redis at redis:\/\/127.0.0.1:\d+: .*ECONNREFUSED.*redis-server runs/,
    );
  }
});

test('options that do not go together are refused before any connection', async () => {
  const queue = `redis://127.0.0.1:${await freePort()}`;
  const out = scratch('run');
  for (const [call, message] of [
    [() => measure({ models: model, device: 'pi' }), '--device pi needs --queue'],
    [() => measure({ models: model, queue }), '--queue needs --device'],
    [() => measure({ models: model, queue, device: 'pi', serve: true }), '--serve and --device'],
    [() => measure({ models: model, queue, device: 'a:b' }), '--device must be a name'],
    [() => search({ ...SEARCH, out, device: 'pi' }), '--device pi needs --queue'],
    [
      () => search({ ...SEARCH, out, queue, device: ['a', 'b', 'c'], profile: ['cpu', 'wasm'] }),
      '3 of --device',
    ],
    [() => worker({ queue }), 'Give --device NAME'],
    [() => worker({ queue, device: 'pi', train: true }), 'Start one of each'],
    [() => worker({ queue, device: 'local' }), 'another name'],
    [() => worker({ queue, device: 'pi', threads: 2 }), '--threads has no effect without --train'],
  ])
    await expect(call()).rejects.toThrow(message);
});
