import { once } from 'node:events';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:http';
import { basename, dirname, join } from 'node:path';
import { Redis } from 'ioredis';
import { create } from 'tar';
import { afterAll, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { npz } from '../../examples/derive-data.mjs';
import { fingerprintOf } from '../../src/data/fingerprint.js';
import { describeData } from '../../src/fleet/training/submit.js';
import { DivergenceError, exportModel, InputError, prune, report, search } from '../../src/index.js';
import { onnx } from '../../src/onnx/proto.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { kebabCase } from '../../src/options/options.js';
import { array } from '../helpers/arrays.js';
import { residualNetwork } from '../helpers/costs.js';
import { put } from '../helpers/data.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { scrambledWeights } from '../helpers/models.js';
import { floats, input, modelFile, node } from '../helpers/onnx-models.js';
import { startBin, startRedis, startWorker, until } from '../helpers/redis.js';
import { observed, SMALL } from '../helpers/small-space.js';
import { descendantsOf, livingProcesses, need } from '../helpers/tools.js';

// A run here that has a queue takes turns with all others on its machine.
process.env.TRIMTAB_MACHINE_DIR = scratch('machine');

const PASSWORD = 'open-sesame';
const RECORD = '.trimtab-job.json';
/** The workers have the data as `stripes`, and the submitter elsewhere. */
const dataDir = scratch('data');
cpSync(SMALL.data, join(dataDir, 'stripes'), { recursive: true });
const archive = await create({ gzip: true, cwd: SMALL.data }, ['.']).concat();
const server = createServer(({ url }, response) => {
  if (url.includes('signed') && !url.endsWith('?sig=SECRET')) response.statusCode = 403;
  response.end(archive);
}).listen(0, '127.0.0.1');
await once(server, 'listening');
const site = `http://127.0.0.1:${server.address().port}`;

const fingerprint = await fingerprintOf(SMALL.data);
const HERE = { ...SMALL, epochs: 1, verify: false };
/** Long enough to be caught in the middle. */
const LONG = { epochs: 60, checkpointEvery: 1 };
const there = (options = {}) => ({
  ...HERE,
  data: 'stripes',
  fingerprint,
  threads: undefined,
  queue: redis.url,
  ...options,
});
const jsonIn = (out, name) => JSON.parse(readFileSync(join(out, `${name}.json`), 'utf8'));
const textOf = (path) => (statSync(path).isFile() ? readFileSync(path, 'latin1') : '');
const essence = (out) => {
  const { history, imagesSeen, choices, metrics, targets, limits, tasks } = jsonIn(out, 'result');
  const folders = tasks?.map((task) => task.out) ?? [out];
  const models = folders.map((folder) => readFileSync(join(folder, 'model.onnx'), 'base64'));
  return {
    history,
    imagesSeen,
    choices,
    metrics,
    targets,
    limits,
    models,
    files: readdirSync(out, { recursive: true }).sort(),
  };
};
const flagsOf = (options) =>
  Object.entries(options).flatMap(([name, value]) =>
    value === undefined ? [] : `--${kebabCase(name)}=${value}`,
  );

let redis, worker, long;
async function newWorker(queue = redis.url) {
  const workDir = scratch('work');
  const flags = flagsOf({ queue, dataDir, workDir, allowUrl: `${site}/public/`, threads: 1 });
  return { ...(await startWorker(['--train', ...flags])), workDir };
}
async function keysLike(pattern) {
  const client = new Redis(redis.url);
  return client.keys(pattern).finally(() => client.disconnect());
}
const longRun = async () => essence((long ??= await observed(search, { ...HERE, ...LONG })).out);
const isMidway = ({ stage, done, total }) => stage?.startsWith('Train') && done > 0 && done < total;
/** Hooks that call `act` once, in the final training. */
function midway(act) {
  const state = { messages: [], acted: undefined };
  const onProgress = (event) => {
    state.messages.push(event.message ?? '');
    if (isMidway(event)) state.acted ??= act();
  };
  return Object.assign(state, { onProgress });
}

beforeEach(async ({ skip }) => {
  need('Redis', skip);
  redis ??= await startRedis({ password: PASSWORD, persist: true });
  worker ??= await newWorker();
});
afterAll(async () => {
  server.close();
  await worker?.stop();
  await redis?.stop();
});

test('a search on a worker leaves the folder of a local one, which can be reported, exported and resumed', async () => {
  const local = await observed(search, HERE);
  const { out, events, notes, warnings, ...result } = await observed(
    search,
    there({ fingerprint: undefined }),
  );
  expect(essence(out)).toEqual(essence(local.out));
  expect(jsonIn(out, 'result')).toEqual({
    ...result,
    out,
    dataSets: [expect.objectContaining({ source: 'stripes', fingerprint })],
  });
  expect(result.files.report).toBe(join(out, 'report.html'));
  const { threads, ...config } = jsonIn(local.out, 'config');
  expect(jsonIn(out, 'config')).toEqual({
    ...config,
    data: 'stripes',
    fingerprint: [fingerprint],
    'train-on': 'workers',
    queue: `redis://127.0.0.1:${redis.port}`,
  });
  expect([threads, events.some(({ stage }) => stage?.startsWith('Search'))]).toEqual([1, true]);
  const texts = [
    ...notes,
    ...warnings,
    worker.output(),
    ...readdirSync(out).map((name) => readFileSync(join(out, name), 'latin1')),
  ];
  for (const secret of [PASSWORD, worker.workDir, 'trimtab-job-']) expect(texts.join()).not.toContain(secret);
  expect(readdirSync(worker.workDir)).toEqual([]);

  await expect(search(there({ out }))).rejects.toThrow('already holds');
  await report({ source: out });
  const bundle = scratch('bundle');
  await exportModel({ model: out, out: bundle, profile: hastyProfile() });
  expect(existsSync(join(bundle, 'model.onnx'))).toBe(true);

  const again = scratch('run');
  const rerun = startBin(['search', '--config', join(out, 'config.json'), '--out', again], {
    TRIMTAB_QUEUE_PASSWORD: PASSWORD,
  });
  expect(await rerun.exited, rerun.output()).toBe(0);
  expect(essence(again)).toEqual(essence(out));

  vi.stubEnv('TRIMTAB_QUEUE_PASSWORD', PASSWORD);
  await search({ out, resume: true, epochs: 2 }).finally(() => vi.unstubAllEnvs());
  await search({ out, resume: true, epochs: 3, data: SMALL.data, trainOn: 'here', threads: 1 });
  expect(jsonIn(out, 'config')).not.toHaveProperty('train-on');
  for (const epochs of [2, 3]) await search({ out: local.out, resume: true, epochs });
  expect(essence(out)).toEqual(essence(local.out));
});

test('a model with external data is pruned as it is here, on data from a URL', async () => {
  const graph = residualNetwork({ width: 16 });
  const proto = onnx.ModelProto.decode(exportOnnx({ graph, weights: scrambledWeights(graph, 1) }));
  const model = scratch('net.onnx');
  for (const [index, tensor] of proto.graph.initializer.entries()) {
    put(dirname(model), `weights/${index}.bin`, tensor.rawData);
    Object.assign(tensor, {
      rawData: undefined,
      dataLocation: 1,
      externalData: [{ key: 'location', value: `weights/${index}.bin` }],
    });
  }
  writeFileSync(model, onnx.ModelProto.encode(proto).finish());
  const options = {
    model,
    budget: '60%macs',
    profile: hastyProfile(),
    verify: false,
    searchEpochs: 1,
    epochs: 1,
    batchSize: 16,
    seed: 4,
  };
  const local = await observed(prune, { ...options, data: SMALL.data, threads: 1 });
  const data = `${site}/public/stripes.tar.gz`;
  const { out } = await observed(prune, { ...options, data, fingerprint, queue: redis.url });
  expect(essence(out)).toEqual(essence(local.out));
  expect(jsonIn(out, 'config')).toMatchObject({ model, data, profile: [options.profile] });
});

test('a worker feeds a model of two inputs from its own arrays, and takes the free size from them', async () => {
  const model = modelFile({
    inputs: [input('a', ['n', 2, 'length']), input('b', ['n', 2, 'length'])],
    nodes: ['Sub a b > c', 'Conv c first > d', 'Relu d > e', 'Conv e last > y'].map((text) => node(text)),
    weights: { first: floats(16, 2, 1), last: floats(3, 16, 1) },
  });
  const [a, b] = [Math.sin, Math.cos].map((wave) => array([40, 2, 6], (row, at) => wave(row + at)));
  put(dataDir, 'pairs.npz', npz({ a, b }));
  const options = {
    model,
    budget: '60%macs',
    profile: hastyProfile(),
    verify: false,
    searchEpochs: 1,
    epochs: 1,
  };
  const data = join(dataDir, 'pairs.npz');
  const local = await observed(prune, { ...options, data, threads: 1 });
  const { out } = await observed(prune, {
    ...options,
    data: 'pairs.npz',
    fingerprint: await fingerprintOf(data),
    queue: redis.url,
  });
  expect(essence(out)).toEqual(essence(local.out));
});

test('each task of an interleaved search comes back as a run of its own', async () => {
  const other = join(dataDir, 'other');
  cpSync(stripesFolder({ train: 40, test: 8, seed: 1 }), other, { recursive: true });
  const options = {
    data: undefined,
    widthStep: undefined,
    strategy: 'interleaved',
    searchEpochs: 1,
    rounds: 1,
    transferSets: 4,
    transferViews: 2,
    budget: '85%',
  };
  const local = await observed(search, { ...HERE, ...options, tasks: [`stripes=${SMALL.data}`, other] });
  const fingerprints = [fingerprint, await fingerprintOf(other)];
  const { out, tasks } = await observed(
    search,
    there({ ...options, tasks: ['stripes', other], fingerprint: fingerprints }),
  );
  expect(essence(out)).toEqual(essence(local.out));
  expect(tasks.map((task) => task.out)).toEqual([join(out, 'stripes'), join(out, 'other')]);
  expect(jsonIn(tasks[1].out, 'config')).toMatchObject({
    data: other,
    architecture: join(out, 'other/architecture.json'),
  });
});

test('dnarch has its own space on a worker too', async () => {
  const own = { strategy: 'dnarch', space: undefined, table: undefined, budget: '60%macs', epochs: 0 };
  const { out, dnarch } = await observed(search, there(own));
  expect(dnarch.blocks).not.toEqual([]);
  expect(jsonIn(out, 'config').space).toBe('ccnn');
  await search({ out, resume: true, queue: redis.url });
});

test("no file has the query of the data's URL, so a resumed run names it again", async () => {
  const [out, data] = [scratch('run'), `${site}/public/signed.tgz?sig=SECRET`];
  const texts = [];
  const read = () => texts.push(...readdirSync(out).map((name) => textOf(join(out, name))));
  const onProgress = ({ type }) => type === 'checkpoint' && read();
  await search(there({ out, data, epochs: 0 }), { onProgress });
  read();
  const resume = { out, resume: true, epochs: 1, queue: redis.url };
  await expect(search(resume)).rejects.toThrow('Name the whole URL again with --data');
  await search({ ...resume, data }, { onProgress });
  read();
  expect(texts.join()).toContain('signed.tgz');
  expect(texts.join()).not.toContain('SECRET');
});

test('a job that no worker takes', async () => {
  const idle = await startRedis();
  onTestFinished(idle.stop);
  const job = { ...HERE, epochs: 0, seed: 9, queue: idle.url, queueWait: 1 };
  const [first, second] = [scratch('run'), scratch('run')];
  for (const out of [first, second]) await expect(search({ ...job, out })).rejects.toThrow('No worker');

  // It can be trained here, by its record or by its command.
  await search({ out: first, resume: true, trainOn: 'here' });
  await search({ ...job, out: second, trainOn: 'here' });
  expect(jsonIn(first, 'config')).toMatchObject({ seed: 9, data: SMALL.data });
  expect(essence(first)).toEqual(essence(second));
  expect(readdirSync(first)).not.toContain(RECORD);

  // Its --force is for no other job.
  const [out, before] = [first, essence(first)];
  await expect(search({ ...job, out, seed: 3, force: true })).rejects.toThrow('No worker');
  for (const place of [{ queue: redis.url }, { trainOn: 'here' }])
    await expect(search({ out, resume: true, epochs: 3, ...place })).rejects.toThrow('was to replace it');
  expect(essence(out)).toEqual({ ...before, files: [RECORD, ...before.files] });
  await search({ out, resume: true, trainOn: 'here' });
  expect(jsonIn(out, 'config').seed).toBe(3);

  // A run from here stays here, whatever else its folder has.
  writeFileSync(join(out, 'job.json'), '{"mine": true}');
  await search({ out, resume: true, epochs: 1, queue: idle.url });
  expect(jsonIn(out, 'job')).toEqual({ mine: true });
});

test('a worker says what a data set is', async () => {
  const facts = await describeData({ queue: redis.url, data: 'stripes' });
  expect(facts).toMatchObject({ fingerprint, problem: { input: [1, 8, 8], classes: 3 } });
});

test('a job is refused with its cause, and leaves nothing', async () => {
  const wrong = `fp1-${'0'.repeat(32)}`;
  const module = saved('space.mjs', 'throw new Error("it ran")');
  for (const [options, cause] of [
    [{ fingerprint: wrong }, `has the fingerprint ${fingerprint}, but the job is for ${wrong}`],
    [{ data: SMALL.data }, 'leads outside the folders'],
    [{ data: `${site}/private/stripes.tar.gz` }, 'not under a prefix'],
    [{ data: site.replace('//', `//me:${PASSWORD}@`) }, /^(?!.*sesame).*without a user or a password/],
    [{ space: module }, 'a worker runs no code'],
    [{ fingerprint: [wrong, wrong] }, '2 of --fingerprint and 1 data set'],
  ]) {
    const out = scratch('run');
    const attempt = search(there({ ...options, out }));
    await expect(attempt).rejects.toThrow(InputError);
    await expect(attempt).rejects.toThrow(cause);
    expect(existsSync(out)).toBe(false);
  }
});

test('a run that diverges comes back with its last good checkpoint, and is resumed from it', async () => {
  const out = scratch('run');
  const attempt = search(there({ out, learningRate: 1e30 }));
  await expect(attempt).rejects.toThrow(DivergenceError);
  await expect(attempt).rejects.toThrow(`The last good checkpoint is ${join(out, 'checkpoint.safetensors')}`);
  expect(readdirSync(out).sort()).toEqual(['checkpoint.safetensors', 'config.json', 'table.json']);
  expect(jsonIn(out, 'config')).toMatchObject({ data: 'stripes', fingerprint: [fingerprint] });
  const { dataSets } = await search({ out, resume: true, learningRate: 0.01, queue: redis.url });
  expect(dataSets).toEqual([{ source: 'stripes', fingerprint }]);
});

test('a submitter that fails while it puts the files in place finishes without the queue', async () => {
  const [out, options] = [scratch('run'), there({ epochs: 0 })];
  const obstacle = join(out, 'model.onnx');
  const onProgress = ({ type }) => type === 'checkpoint' && mkdirSync(obstacle);
  await expect(search({ ...options, out }, { onProgress })).rejects.toThrow('Cannot write');
  expect(readdirSync(out)).toEqual(expect.arrayContaining(['checkpoint.safetensors', RECORD]));
  rmSync(obstacle, { recursive: true });
  const before = worker.output();
  const { files } = await search({ ...options, out });
  expect(
    Object.values(files)
      .map((path) => basename(path))
      .sort(),
  ).toEqual(readdirSync(out).sort());
  expect(worker.output()).toBe(before);
});

test("a killed worker's job goes on from its checkpoint on another", async ({ skip }) => {
  need('ps', skip);
  const [expected, out, first] = [await longRun(), scratch('run'), worker];
  const hooks = midway(async () => {
    const children = descendantsOf(first.pid);
    await until(async () => (await keysLike('*stash*')).length > 0);
    await first.kill();
    await until(() => !livingProcesses().some(({ pid }) => children.includes(pid)));
    worker = await newWorker();
    return children;
  });
  await search(there({ ...LONG, out }), hooks);
  expect(await hooks.acted).not.toEqual([]);
  expect(hooks.messages.join('\n')).toMatch(new RegExp(`Resuming ${out} after \\d+ epochs`));
  expect(essence(out)).toEqual(expected);
});

test('a killed submitter finds its job again, from another folder, and keeps it while Redis restarts', async () => {
  const [expected, out, before] = [await longRun(), scratch('run'), worker.output()];
  const submitter = startBin(
    ['search', ...flagsOf(there({ ...LONG, out, fingerprint: undefined }))],
    {},
    dirname(out),
  );
  const [id] = await until(() => {
    const folders = readdirSync(worker.workDir).filter((name) =>
      existsSync(join(worker.workDir, name, 'trimtab-job-run')),
    );
    return folders.length > 0 && folders;
  });
  await submitter.kill();
  const hooks = midway(async () => {
    const running = readdirSync(worker.workDir);
    await redis.restart();
    return running;
  });
  await search({ out, resume: true, queue: redis.url }, hooks);
  expect(await hooks.acted).toContain(id);
  expect(essence(out)).toEqual(expected);
  await worker.saying(new RegExp(`${out}: done`));
  expect(
    worker
      .output()
      .slice(before.length)
      .match(/The search for .*: done/g),
  ).toHaveLength(1);
});

test('a training ends well when Redis restarts without its data', async () => {
  const [expected, out, forgetful] = [await longRun(), scratch('run'), await startRedis()];
  onTestFinished(forgetful.stop);
  const own = await newWorker(forgetful.url);
  const hooks = midway(() => forgetful.restart());
  await search(there({ ...LONG, out, queue: forgetful.url }), hooks).finally(own.stop);
  expect(await hooks.acted).toBeTruthy();
  expect(essence(out)).toEqual(expected);
});
