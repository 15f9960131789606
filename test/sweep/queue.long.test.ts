import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { basename, dirname, join, relative } from 'node:path';
import { create } from 'tar';
import { expect, onTestFinished, test } from 'vitest';
import { optionText } from '../../src/report/run-page.js';
import { hastyProfile, scratch } from '../helpers/files.js';
import { readJsonFile } from '../helpers/pages.js';
import { startBin, startRedis, startWorker } from '../helpers/redis.js';
import { SMALL } from '../helpers/small-space.js';
import { need } from '../helpers/tools.js';
import { sweepOf } from './helpers.js';

const DATA_DIR = join(SMALL.data, '../..');
const PASSWORD = 'sesame-4711';
process.env.TRIMTAB_MACHINE_DIR = scratch('machine');

function untilTheEnd(started) {
  onTestFinished(() => started.stop());
  return started;
}

function textsIn(folder) {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((each) => each.isFile());
  return files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'latin1'));
}

test("the query of the data's URL is saved nowhere", async ({ skip }) => {
  need('Redis', skip);
  const server = createServer((_, response) =>
    create({ cwd: dirname(SMALL.data), gzip: true }, [basename(SMALL.data)]).pipe(response),
  );
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => void server.close());
  const origin = `http://127.0.0.1:${server.address().port}`;
  const { url: queue } = untilTheEnd(await startRedis());
  untilTheEnd(
    await startWorker(['--queue', queue, '--train', '--allow-url', origin, '--work-dir', scratch('work')]),
  );
  const data = `${origin}/set.tar.gz?token=${PASSWORD}`;
  const grid = sweepOf({ data, budgets: ['70%', '0.01%'] });
  const result = await grid.run({ queue });
  expect(result.runs.map(({ status }) => status)).toEqual(['finished', 'failed']);
  expect([result.options.data, optionText(data)]).toEqual([`${origin}/set.tar.gz`, `${origin}/set.tar.gz`]);
  expect([...textsIn(grid.out), JSON.stringify(result)].filter((text) => text.includes(PASSWORD))).toEqual(
    [],
  );
});

test('a sweep over a queue survives its submitter, and needs the data only on the workers', async ({
  skip,
}) => {
  need('Redis', skip);
  const { url: queue } = untilTheEnd(await startRedis({ password: PASSWORD }));
  const trainer = untilTheEnd(
    await startWorker(['--queue', queue, '--train', '--data-dir', DATA_DIR, '--work-dir', scratch('work')]),
  );
  const targets = [{ name: 'pi', profile: hastyProfile() }];
  const grid = sweepOf({ data: relative(DATA_DIR, SMALL.data), targets, budgets: ['10000%'], seeds: [0, 1] });
  const args = [...grid.args, '--queue', queue, '--device', 'pi', '--json'];

  const lonely = startBin([...args, '--queue-wait', '1']);
  expect(await lonely.exited).toBe(2);
  expect(lonely.output()).toMatch(/Error: .*\bpi\b/);

  const device = untilTheEnd(await startWorker(['--queue', queue, '--device', 'pi']));
  const killed = untilTheEnd(startBin(args));
  await killed.saying(/Training backend/);
  await killed.kill();
  const {
    runs,
    targets: [target],
    events,
    profiled,
  } = await grid.run({ queue, device: 'pi' });
  expect(runs.map(({ status, model }) => [status, model.latencyMs.pi > 0])).toEqual([
    ['finished', true],
    ['finished', true],
  ]);
  expect([target.device, target.latency, profiled]).toEqual(['pi', 'measured', []]);
  for (const { name } of runs)
    expect(readJsonFile(join(grid.out, 'runs', name, 'result.json')).targets).toMatchObject([
      { device: 'pi', measuredMs: expect.any(Number) },
    ]);
  expect(events.filter(({ stage }) => stage === 'Runs').at(-1)).toMatchObject({ done: 2, total: 2 });
  expect(
    trainer
      .output()
      .match(/seed\d(?=: done)/g)
      .sort(),
  ).toEqual(['seed0', 'seed1']);

  expect(
    [...textsIn(grid.out), lonely.output(), killed.output(), JSON.stringify(events)].filter((text) =>
      text.includes(PASSWORD),
    ),
  ).toEqual([]);

  // What is known of the data is not asked again, so timing needs no training worker.
  await trainer.stop();
  const retimed = await grid.run({ queue, device: 'pi', queueWait: 5, retime: true });
  expect(retimed.targets).toMatchObject([{ latency: 'measured', errors: [] }]);
  const fingerprint = `fp1-${'0'.repeat(32)}`;
  await expect(grid.run({ queue, device: 'pi', fingerprint })).rejects.toThrow('was begun with other data');

  // A device without a worker ends the sweep, and no run counts as failed.
  await device.stop();
  grid.edit({ seeds: [0, 1, 2, 3] });
  await expect(grid.run({ queue, device: 'pi', queueWait: 1 })).rejects.toThrow(/\bpi\b/);
  expect((await grid.run({ queue, device: 'pi', dryRun: true })).runs.map(({ status }) => status)).toEqual([
    'finished',
    'finished',
    'new',
    'new',
  ]);
});
