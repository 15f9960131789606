import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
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

  const files = readdirSync(grid.out, { recursive: true, withFileTypes: true }).filter((each) =>
    each.isFile(),
  );
  const texts = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'latin1'));
  expect(
    [...texts, lonely.output(), killed.output(), JSON.stringify(events)].filter((text) =>
      text.includes(PASSWORD),
    ),
  ).toEqual([]);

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
