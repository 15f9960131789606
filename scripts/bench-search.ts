/**
 * The default search against the scaled plain network, a random architecture, and the same search priced by MACs. Each run
 * has a process and one thread of its own, and goes by the table alone. Then all results are timed together on each
 * target. Finished runs are read back, and a stopped one goes on from its checkpoint.
 *
 * Usage: npm run bench:search -- --data CIFAR [--target wasm:0.45ms]... [--scaled 3Mmacs]... [--seeds 3]
 *   [--search-epochs 2] [--epochs 4] [--split validation] [--skip longer] [--jobs 2] [--out runs/bench-search]
 * Tune with --split validation, which shows no figure of the test images.
 */
import { existsSync } from 'node:fs';
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { profileDevice, search, type RunResult, type SearchOptions } from '../src/index.js';
import { readTable } from '../src/latency/table.js';
import { makeFolder } from '../src/support/files.js';
import { formatPercent, mean, range } from '../src/support/numbers.js';
import { spread, timeFiles } from './figures.js';
import { kept } from './kept.js';
import { inProcesses } from './processes.js';
import { latencyAt } from './search/curve.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    target: { type: 'string', multiple: true, default: ['wasm:0.45ms', 'wasm:0.9ms', 'cpu:0.15ms'] },
    /** The sizes of the scaled baseline. */
    scaled: { type: 'string', multiple: true, default: ['1.5Mmacs', '3Mmacs', '5Mmacs'] },
    seeds: { type: 'string', default: '3' },
    'search-epochs': { type: 'string', default: '2' },
    epochs: { type: 'string', default: '4' },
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
const { data } = flags;
const [searchEpochs, epochs] = [flags['search-epochs'], flags.epochs].map(Number);
const augment = flags.augment as SearchOptions['augment'];
const folder = join(flags.out, [parse(data ?? 'sample').name, searchEpochs, epochs, augment].join('-'));
const seeds = range(Number(flags.seeds));
const targets = flags.target.map((target) => target.split(':') as [profile: string, budget: string]);
const profiles = [...new Set(targets.map(([profile]) => profile))];
const tableOf = (profile: string): string => join(folder, `${profile}.table.json`);

const METHODS: Record<string, SearchOptions> = {
  search: {},
  macs: { priceBy: 'macs' },
  random: { strategy: 'random' },
  // A search hands its weights on, so this has its epochs too.
  'random-longer': { strategy: 'random', epochs: searchEpochs + epochs },
};

interface Row {
  name: string;
  /** Absent for the scaled baseline, which serves every target. */
  profile?: string;
  options: SearchOptions;
}

const allRows: Row[] = [
  ...targets.flatMap(([profile, budget]) =>
    Object.entries(METHODS).map(([method, options]) => ({
      name: `${profile}-${budget}-${method}`,
      profile,
      options: { ...options, budget, table: tableOf(profile) },
    })),
  ),
  // Widths in multiples of 8, as MobileNetV2 has them. Other widths are slower for their size.
  ...flags.scaled.flatMap((budget): Row[] => {
    const options = { strategy: 'uniform', budget, widthStep: 8 } as const;
    return [
      { name: `uniform-${budget}`, options },
      { name: `uniform-${budget}-longer`, options: { ...options, epochs: searchEpochs + epochs } },
    ];
  }),
  // The scaled baseline must not be weaker than MobileNetV2 itself, which this shows at one of its sizes.
  {
    name: 'mobilenet',
    options: {
      space: 'mobilenet',
      strategy: 'uniform',
      budget: flags.scaled[flags.scaled.length >> 1],
      widthStep: 8,
    },
  },
];
const rows = allRows.filter(({ name }) => !flags.skip || !new RegExp(flags.skip).test(name));
const runsOf = ({ name }: Row): string[] => seeds.map((seed) => `${name}@${seed}`);
const isLonger = ({ name }: Row): boolean => name.endsWith('-longer');
const isDone = (run: string): boolean => existsSync(join(folder, `${run}.json`));

function resultOf(run: string): Promise<RunResult> {
  const [name, seed] = run.split('@');
  const out = join(folder, run);
  const shared = { data, augment, searchEpochs, epochs, threads: 1, verify: false, resume: existsSync(out) };
  const { options } = rows.find((row) => row.name === name)!;
  return kept(`${out}.json`, () => search({ ...shared, ...options, seed: Number(seed), out }));
}

async function show(profile: string): Promise<void> {
  const own = rows.filter((row) => (row.profile ?? profile) === profile);
  const files = own.flatMap(runsOf).map((run) => join(folder, run, 'model.onnx'));
  const { timings } = await timeFiles(readTable(tableOf(profile)), files);
  const points = await Promise.all(
    own.map(async (row, index) => {
      const results = await Promise.all(runsOf(row).map(resultOf));
      const accuracies = results.map(
        ({ metrics }) => 100 * (flags.split === 'test' ? metrics.testAccuracy : metrics.validationAccuracy)!,
      );
      const times = seeds.map((seed) => timings[index * seeds.length + seed].medianMs);
      return { row, results, accuracies, times, accuracy: mean(accuracies), latencyMs: mean(times) };
    }),
  );
  const curves = [false, true].map((longer) =>
    points.filter(({ row }) => row.name.startsWith('uniform') && isLonger(row) === longer),
  );
  console.table(
    points.map(({ row, results, accuracies, times, accuracy, latencyMs }) => {
      const [same, longer] = curves.map((curve) => {
        if (!row.profile || curve.length === 0) return '';
        const { ms, bound } = latencyAt(curve, accuracy);
        return { least: '< ', most: '> ', none: '' }[bound] + formatPercent(latencyMs / ms);
      });
      return {
        [profile]: row.name,
        [`${flags.split} accuracy, %`]: spread(accuracies, 1),
        'by seed': accuracies.map((each) => each.toFixed(1)).join(' '),
        'measured, ms': spread(times, 3),
        'M MACs': (mean(results.map(({ macs }) => macs)) / 1e6).toFixed(1),
        "of uniform's time": same,
        'of uniform-longer': longer,
      };
    }),
  );
  for (const { row, results } of points.filter(({ row }) => /-(search|macs)$/.test(row.name)))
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
      async () => (await profileDevice({ profile, data, widths: false, out }), out),
    );
  }
  const ordered = [false, true].flatMap((longer) => rows.filter((row) => isLonger(row) === longer));
  await inProcesses(
    ordered.flatMap(runsOf).filter((run) => !isDone(run)),
    Number(flags.jobs),
  );
  for (const profile of profiles) await show(profile);
}
