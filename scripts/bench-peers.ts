/**
 * Trimtab beside the tools that users would pick instead, with the same models and data. Runs resume,
 * and finished ones are read back. All results of a job are then timed in the same rounds, for which the machine should
 * be quiet.
 *
 * Usage: npm run bench -- peers --data DIR [--python python3] [--job vit]... [--entry trimtab]... [--seeds 3] [--chart FILE]
 *
 * DIR holds the folders imagenet-photos, sst2 and caltech30. The peers of scripts/peers/requirements.txt are installed
 * into the cache folder. With --entry, only those results are made, and nothing is timed.
 */
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { InputError } from '../src/support/errors.js';
import { makeFolder } from '../src/support/files.js';
import { mean, range } from '../src/support/numbers.js';
import { spread, timeTogether } from './figures.js';
import { CLASSIFIER } from './peers/classifier.js';
import type { Bench, Contest, Entry } from './peers/contest.js';
import { FASTER } from './peers/faster.js';
import { peersPython } from './peers/python.js';

const JOBS: Record<string, Contest> = { ...FASTER, caltech30: CLASSIFIER };

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    python: { type: 'string', default: 'python3' },
    job: { type: 'string', multiple: true, default: Object.keys(JOBS) },
    entry: { type: 'string', multiple: true },
    seeds: { type: 'string', default: '3' },
    chart: { type: 'string' },
    out: { type: 'string', default: 'runs/bench-peers' },
  },
});
if (!flags.data) throw new InputError('Give --data, a folder with imagenet-photos, sst2 and caltech30.');
if (flags.job.some((job) => !(job in JOBS)))
  throw new InputError(`--job is one of: ${Object.keys(JOBS).join(', ')}.`);
const names = new Set(flags.job.flatMap((job) => Object.keys(JOBS[job].entries)));
if (flags.entry?.some((name) => !names.has(name)))
  throw new InputError(`--entry is one of: ${[...names].join(', ')}.`);

makeFolder(flags.out);
const bench: Bench = {
  data: resolve(flags.data),
  out: resolve(flags.out),
  seeds: range(Number(flags.seeds)),
  python: peersPython(flags.python),
};

async function entriesOf({ entries }: Contest): Promise<Entry[]> {
  const made: Entry[] = [];
  for (const [name, make] of Object.entries(entries)) {
    if (flags.entry && !flags.entry.includes(name)) continue;
    made.push(await make(bench));
    console.error(name, JSON.stringify(made.at(-1)));
  }
  return made;
}

async function timed({ profile, shape }: Contest, entries: Entry[]): Promise<(Entry & { ms: number })[]> {
  const files = entries.flatMap((entry) => entry.files);
  const times = await timeTogether(
    profile,
    files.map((file) => ({ file, shape })),
  );
  return entries.map((entry) => ({
    ...entry,
    ms: mean(entry.files.map((file) => times[files.indexOf(file)])),
  }));
}

const made: [Contest, Entry[]][] = [];
for (const job of flags.job) made.push([JOBS[job], await entriesOf(JOBS[job])]);
const panels = [];
for (const [contest, entries] of flags.entry ? [] : made)
  panels.push({ title: `${contest.title}, on ${contest.profile}`, points: await timed(contest, entries) });
console.table(
  panels.flatMap(({ title, points }) =>
    points.map(({ tool, how, ms, accuracies, seconds }, at) => ({
      Job: at === 0 ? title : '',
      Tool: tool,
      Settings: how,
      'Time, ms': ms.toPrecision(3),
      'Accuracy, %': accuracies.length > 1 ? spread(accuracies, 1) : accuracies[0].toFixed(1),
      'Processor, min': seconds === undefined ? '' : (seconds / 60).toFixed(1),
    })),
  ),
);
if (flags.chart && panels.length > 0)
  bench.python('peers/chart.py', join(bench.out, 'chart-job.json'), { panels, out: resolve(flags.chart) });
