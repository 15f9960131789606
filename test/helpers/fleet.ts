/** A queue for the tests of one file, with workers in this process or their own. */
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { onTestFinished } from 'vitest';
import { parseAddress } from '../../src/fleet/address.js';
import { Fleet } from '../../src/fleet/fleet.js';
import { deviceLane, PREFIX } from '../../src/fleet/protocol.js';
import { Link } from '../../src/fleet/link.js';
import { Presence } from '../../src/fleet/presence.js';
import { serve } from '../../src/fleet/serve.js';
import { scratch } from './files.js';
import { startBin, startRedis, startWorker } from './redis.js';
import { need } from './tools.js';

process.env.TRIMTAB_MACHINE_DIR = scratch('machine');

/** All that it starts ends with the test. */
export async function testQueue(skip, settings = {}) {
  need('Redis', skip);
  const redis = await startRedis(settings);
  const ends = [redis.stop];
  onTestFinished(async () => {
    for (const end of ends.reverse()) await end();
  });
  const client = new Redis({ ...parseAddress(redis.url).options, maxRetriesPerRequest: null });
  client.on('error', () => {});
  ends.push(() => client.disconnect());

  return {
    ...redis,
    client,
    /** BullMQ's own view of a lane. */
    bull: (lane) => new Queue(lane.name, { connection: client, prefix: PREFIX }).on('error', () => {}),
    /** What happened to the jobs of a device, in order. */
    async events(device) {
      const entries = await client.xrange(`${PREFIX}:${deviceLane(device).name}:events`, '-', '+');
      return entries.map(([, fields]) =>
        Object.fromEntries(fields.flatMap((field, at) => (at % 2 ? [] : [[field, fields[at + 1]]]))),
      );
    },
    payloads: () => client.keys(`${PREFIX}:parcel:*`),
    async fleet(waitSeconds = 60) {
      const fleet = await Fleet.open(redis.url, waitSeconds);
      ends.push(() => fleet.close());
      return fleet;
    },
    async worker(args, env = {}, lock = undefined) {
      const worker = await startWorker(['--queue', redis.url, ...args], env, lock);
      ends.push(worker.kill);
      return worker;
    },
    command(args, env = {}) {
      const command = startBin([...args, '--queue', redis.url], env);
      ends.push(command.kill);
      return command;
    },
    /** A worker in this process, with any handlers. It returns the function that stops it. */
    async serve(lane, handlers, { name = 'tester', mostMegabytes = 1024 } = {}) {
      const [link, controller] = [await Link.open(redis.url, () => {}), new AbortController()];
      const hardware = { cpu: 'Test', platform: 'none', runtime: 'none', softwareAdapter: false };
      const own = { name, device: lane.device, hardware, runtimes: {}, done: 0, failed: 0 };
      const presence = new Presence(link.redis, own);
      await presence.beat();
      presence.start();
      const service = { lane, handlers, queue: redis.url, link, presence, lockSeconds: 4, mostMegabytes };
      const ended = serve({ ...service, onProgress: () => {} }, controller.signal)
        .then(() => link.briefly(() => presence.leave()))
        .finally(() => link.close());
      const stop = () => (controller.abort(), ended);
      ends.push(stop);
      return stop;
    },
  };
}
