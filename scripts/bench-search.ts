/**
 * The default search against a random architecture of its space that trains for the same processor time. Other rows
 * are the same search priced by MACs, a random architecture with the same final training or all the search's epochs,
 * and the scaled plain network. Each run has a process and one thread of its own, and goes by the table alone. Then
 * all results are timed together on each target. Finished runs are read back, and a stopped one goes on from its
 * checkpoint.
 *
 * Usage: npm run bench -- search --data CIFAR [--space scalable] [--target cpu:0.1ms]... [--rows search,random-equal]
 *   [--scaled 3Mmacs]... [--seeds 3] [--search-epochs N] [--epochs N] [--split validation] [--skip PATTERN] [--jobs 2]
 *   [--out runs/bench-search]
 * The rows are search, macs, random, random-longer and random-equal; each --scaled adds those of uniform.
 * Tune with --split validation, which shows no figure of the test images.
 */
import { existsSync } from 'node:fs';
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { loadDataset } from '../src/data/load.js';
import { profileDevice, type SearchOptions } from '../src/index.js';
import { readTable } from '../src/latency/table.js';
import { usualSpace } from '../src/spaces/registry.js';
import { InputError } from '../src/support/errors.js';
import { makeFolder } from '../src/support/files.js';
import { formatPercent, mean, range } from '../src/support/numbers.js';
import { suggestion } from '../src/support/suggest.js';
import { spread, timeFiles } from './figures.js';
import { kept } from './kept.js';
import { inProcesses } from './processes.js';
import { latencyAt } from './search/curve.js';
import { searchFor, timedSearch, type TimedResult } from './search/equal-time.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    space: { type: 'string', default: usualSpace({}) },
    /** A profile, and after a colon its budget, where that is not the default. */
    target: { type: 'string', multiple: true, default: ['cpu'] },
    rows: { type: 'string', default: 'search,random-equal' },
    /** The sizes of the scaled baseline. */
    scaled: { type: 'string', multiple: true, default: [] },
    seeds: { type: 'string', default: '3' },
    'search-epochs': { type: 'string' },
    epochs: { type: 'string' },
    augment: { type: 'string', default: 'shift-flip' },
    split: { type: 'string', default: 'test' },
    /** A regular expression. Rows whose names match it are neither run nor shown. */
    skip: { type: 'string' },
    jobs: { type: 'string', default: '2' },
    out: { type: 'string', default: 'runs/bench-search' },
    /** For the process of one run: its name. */
    run: { type: 'string' },
  },
});
const { data, space } = flags;
const [searchEpochs, epochs] = [flags['search-epochs'], flags.epochs].map((text) =>
  text ? Number(text) : undefined,
);
const augment = flags.augment as SearchOptions['augment'];
const folder = join(
  flags.out,
  [parse(data ?? 'sample').name, space, searchEpochs ?? [], epochs ?? [], augment].flat().join('-'),
);
const seeds = range(Number(flags.seeds));
const targets = flags.target.map((target) => target.split(':') as [profile: string, budget?: string]);
const profiles = [...new Set(targets.map(([profile]) => profile))];
const tableOf = (profile: string): string => join(folder, `${profile}.table.json`);

/** A search hands its weights on, so the longer baselines have its epochs too. */
const longer = (searchEpochs ?? 0) + (epochs ?? 0);

const METHODS: Record<string, SearchOptions> = {
  search: {},
  macs: { priceBy: 'macs' },
  random: { strategy: 'random' },
  'random-longer': { strategy: 'random', epochs: longer },
  // Its epochs follow from the time that the search of the same seed took.
  'random-equal': { strategy: 'random' },
};
const methods = flags.rows.split(',');
const stray = methods.find((method) => !Object.hasOwn(METHODS, method));
if (stray) throw new InputError(`There is no row "${stray}". ${suggestion(stray, Object.keys(METHODS))}`);

interface Row {
  name: string;
  isAsked?: boolean;
  /** Absent for the scaled baseline, which serves every target. */
  profile?: string;
  options: SearchOptions;
}

const allRows: Row[] = [
  ...targets.flatMap(([profile, budget]) =>
    Object.entries(METHODS).map(([method, options]) => ({
      name: [profile, budget ?? [], method].flat().join('-'),
      isAsked: methods.includes(method),
      profile,
      options: { ...options, budget, table: tableOf(profile) },
    })),
  ),
  // Widths in multiples of 8, as MobileNetV2 has them. Other widths are slower for their size.
  ...flags.scaled.flatMap((budget): Row[] => {
    const options = { strategy: 'uniform', budget, widthStep: 8 } as const;
    return [
      { name: `uniform-${budget}`, options },
      { name: `uniform-${budget}-longer`, options: { ...options, epochs: longer } },
    ];
  }),
  // The scaled baseline must not be weaker than MobileNetV2 itself, which this shows at one of its sizes.
  {
    name: 'mobilenet',
    isAsked: flags.scaled.length > 0,
    options: {
      space: 'mobilenet',
      strategy: 'uniform',
      budget: flags.scaled[flags.scaled.length >> 1],
      widthStep: 8,
    },
  },
];
const rows = allRows.filter(
  ({ name, isAsked = true }) => isAsked && !(flags.skip && new RegExp(flags.skip).test(name)),
);
if (rows.some(({ name }) => /-(random|longer)$|^uniform/.test(name)) && !(searchEpochs && epochs))
  throw new InputError('Baselines of equal epochs need --search-epochs and --epochs.');
const runsOf = ({ name }: Row): string[] => seeds.map((seed) => `${name}@${seed}`);
const isLonger = ({ name }: Row): boolean => name.endsWith('-longer');
const isEqual = (run: string): boolean => run.includes('-random-equal@');
const isDone = (run: string): boolean => existsSync(join(folder, `${run}.json`));

function resultOf(run: string): Promise<TimedResult> {
  const [name, seed] = run.split('@');
  const out = join(folder, run);
  const shared = {
    data,
    space,
    augment,
    searchEpochs,
    epochs,
    threads: 1,
    verify: false,
    seed: Number(seed),
    out,
  };
  const options = { ...shared, ...allRows.find((row) => row.name === name)!.options };
  return kept(`${out}.json`, async () =>
    isEqual(run)
      ? searchFor((await resultOf(run.replace('random-equal', 'search'))).seconds, options)
      : timedSearch(options),
  );
}

async function show(profile: string): Promise<void> {
  const own = rows.filter((row) => (row.profile ?? profile) === profile);
  const files = own.flatMap(runsOf).map((run) => join(folder, run, 'model.onnx'));
  const timings = await timeFiles(readTable(tableOf(profile)), files);
  const points = await Promise.all(
    own.map(async (row, index) => {
      const results = await Promise.all(runsOf(row).map(resultOf));
      const accuracies = results.map(
        ({ metrics }) => 100 * (flags.split === 'test' ? metrics.testAccuracy : metrics.validationAccuracy)!,
      );
      const times = seeds.map((seed) => timings[index * seeds.length + seed]);
      return { row, results, accuracies, times, accuracy: mean(accuracies), latencyMs: mean(times) };
    }),
  );
  const curves = [false, true].map((isLong) =>
    points.filter(({ row }) => row.name.startsWith('uniform') && isLonger(row) === isLong),
  );
  console.table(
    points.map(({ row, results, accuracies, times, accuracy, latencyMs }) => {
      const shares = curves.flatMap((curve, isLong) => {
        if (!row.profile || curve.length === 0) return [];
        const { ms, bound } = latencyAt(curve, accuracy);
        const share = { least: '< ', most: '> ', none: '' }[bound] + formatPercent(latencyMs / ms);
        return [[isLong ? 'of uniform-longer' : "of uniform's time", share] as const];
      });
      return {
        [profile]: row.name,
        [`${flags.split} accuracy, %`]: spread(accuracies, 1),
        'by seed': accuracies.map((each) => each.toFixed(1)).join(' '),
        'measured, ms': spread(times, 3),
        'M MACs': (mean(results.map(({ macs }) => macs)) / 1e6).toFixed(1),
        epochs: results.map(({ history }) => history.length).join(' '),
        'processor, s': results.map(({ seconds }) => seconds.toFixed(0)).join(' '),
        ...Object.fromEntries(shares),
      };
    }),
  );
  for (const { row, results } of points.filter(({ row }) => row.profile))
    for (const { seed, choices } of results)
      console.log(`${row.name}@${seed}: ${Object.values(choices).join(' ')}`);
}

makeFolder(folder);
if (flags.run) await resultOf(flags.run);
else {
  for (const profile of profiles) {
    const out = tableOf(profile);
    await kept(
      join(folder, `${profile}.json`),
      async () => (await profileDevice({ profile, data, space, widths: false, out }), out),
    );
  }
  // The first run to read a folder of images decodes it, which is no part of any method's time.
  await loadDataset(data, {});
  const runs = rows.flatMap(runsOf);
  const searches = runs.filter(isEqual).map((run) => run.replace('random-equal', 'search'));
  for (const stage of [new Set([...runs.filter((run) => !isEqual(run)), ...searches]), runs.filter(isEqual)])
    await inProcesses(
      [...stage].filter((run) => !isDone(run)),
      Number(flags.jobs),
    );
  for (const profile of profiles) await show(profile);
}
