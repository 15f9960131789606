/**
 * How well tables predict, beside their baselines, and what they cost. Each finished step is kept in --out, so a
 * stopped run goes on where it was.
 *
 * Usage: npm run bench -- latency [--part mbconv|proxyless|models|cost]... [--profile cpu]... [--seed 200] [--neighbour] [MODEL...]
 *
 * A part is any built-in space. `models` takes outside ONNX files, such as those of latency/outside-models.py, with
 * --shape for free dimensions; `cost` times `estimate` on the first of them. --neighbour runs a process that disturbs
 * the machine in spells. --foreign names the latency-tables folder of another machine, whose tables of the spaces are
 * scored before and after a transfer. The cache is a new one in --out, so the machine's speeds are known only from this run.
 */
import { spawn } from 'node:child_process';
import { rmSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { estimate, sample, type Estimate } from '../src/index.js';
import { readTable, writeTable } from '../src/latency/table.js';
import { makeFolder, packagePath } from '../src/support/files.js';
import { formatMs, formatPercent } from '../src/support/numbers.js';
import { kept } from './kept.js';
import { costOf, printScaling, usualCostOf, type Cost } from './latency/cost.js';
import { profiledMs } from './latency/ort-profiler.js';
import { calibrated, errorsOf, gather, intervalsOf } from './latency/scoring.js';

const { values: flags, positionals: outsideModels } = parseArgs({
  allowPositionals: true,
  options: {
    part: { type: 'string', multiple: true, default: ['mbconv', 'proxyless'] },
    profile: { type: 'string', multiple: true, default: ['cpu', 'wasm'] },
    shape: { type: 'string', multiple: true },
    seed: { type: 'string', default: '200' },
    foreign: { type: 'string' },
    neighbour: { type: 'boolean', default: false },
    out: { type: 'string', default: 'runs/bench-latency' },
  },
});
const out = join(flags.out, flags.neighbour ? 'disturbed' : 'alone');

/** The networks of a space: a third each at its usual widths, at multiples of 8, and at any. */
const WIDTH_STEPS = [undefined, 8, 1];
const countOf = (space: string): number => (space === 'proxyless' ? 20 : 40);
const timesOf = (estimates: Estimate[]): (number | null)[] => estimates.map(({ latencyMs }) => latencyMs);

const [spaceRows, transferRows, modelRows]: object[][] = [[], [], []];

/** Profiles into a new table. */
async function tableOf(profile: string, name: string, args: string[]): Promise<Cost & { table: string }> {
  const table = join(out, `${profile}-${name}.json`);
  const cost = await kept(join(out, `${profile}-${name}-cost.json`), () => {
    rmSync(table, { force: true });
    return costOf(['profile-device', '--profile', profile, ...args, '--no-reuse', '--out', table]);
  });
  const kernels = Object.keys(readTable(table).kernels).length;
  console.log(`${name} on ${profile}: ${kernels} kernels in ${cost.seconds} s and ${cost.peakMb} MB`);
  return { table, ...cost };
}

async function benchSpace(profile: string, space: string): Promise<void> {
  const { table, seconds } = await tableOf(profile, space, ['--space', space]);
  // Equal MACs would give away an architecture that the calibration happened to draw too.
  const seen = new Set(
    readTable(table).calibrations.flatMap(({ fittedOn }) => fittedOn.map(({ macs }) => macs)),
  );
  const models = [];
  for (const widthStep of WIDTH_STEPS) {
    const folder = join(flags.out, `${space}-${widthStep ?? 'usual'}`);
    const drawn = await kept(`${folder}.json`, () =>
      sample({
        space,
        widthStep,
        count: countOf(space),
        seed: Number(flags.seed) + (widthStep ?? 0),
        out: folder,
      }),
    );
    models.push(...drawn.flatMap(({ model, macs }) => (seen.has(macs) ? [] : model)));
  }
  const evidence = await gather(join(out, `${profile}-${space}`), profile, { models }, 10);
  const estimates = await estimate({ models, table });
  spaceRows.push({
    'Space, profile': `${space}, ${profile}`,
    'Table, s': Math.round(seconds),
    ...errorsOf(timesOf(estimates), evidence.quietMs),
    ...intervalsOf(estimates, evidence),
    'Medians within 10%': errorsOf(timesOf(estimates), evidence.medianMs)['Within 10%'],
    'MACs, mean error': errorsOf(calibrated(evidence.macs, evidence), evidence.quietMs)['Mean error'],
  });
  if (!flags.foreign) return;
  const foreign = join(flags.foreign, `${profile}-${space}.json`);
  const transferred = await tableOf(profile, `${space}-transferred`, ['--transfer', foreign]);
  const [before, after] = [
    await estimate({ models, table: foreign }),
    await estimate({ models, table: transferred.table }),
  ];
  transferRows.push({
    'Space, profile': `${space}, ${profile}`,
    'Mean error before': errorsOf(timesOf(before), evidence.quietMs)['Mean error'],
    'Transfer, s': Math.round(transferred.seconds),
    ...errorsOf(timesOf(after), evidence.quietMs),
    ...intervalsOf(after, evidence),
  });
}

async function benchModels(profile: string): Promise<void> {
  const subjects = { models: outsideModels, shape: flags.shape };
  const { table } = await tableOf(profile, 'common', ['--space', 'common']);
  const evidence = await gather(join(out, `${profile}-models`), profile, subjects, 1);
  const estimates = await estimate({ ...subjects, table });
  const methods: Record<string, (number | null)[]> = {
    'The generic table': timesOf(estimates),
    'Calibrated MACs': calibrated(evidence.macs, evidence),
  };
  const other = await tableOf(profile === 'cpu' ? 'wasm' : 'cpu', 'common', ['--space', 'common']);
  const foreign = join(out, `${profile}-foreign.json`);
  // As unlike as another machine's: that of another runtime, under this one's name.
  writeTable(foreign, { ...readTable(other.table), profile: readTable(table).profile });
  const transferred = await tableOf(profile, 'transferred', ['--transfer', foreign]);
  methods["The other provider's table"] = timesOf(await estimate({ ...subjects, table: foreign }));
  methods[`That table, transferred in ${Math.round(transferred.seconds)} s`] = timesOf(
    await estimate({ ...subjects, table: transferred.table }),
  );
  if (profile === 'cpu') {
    const sums = [];
    for (const model of outsideModels)
      sums.push(
        await kept(join(out, `profiler-${basename(model)}.json`), () => profiledMs(model, flags.shape)),
      );
    methods["ONNX Runtime's profiler, which runs the model"] = sums;
  }
  for (const [Method, times] of Object.entries(methods))
    modelRows.push({ Profile: profile, Method, ...errorsOf(times, evidence.quietMs) });
  estimates.forEach(({ model, latencyMs }, index) => {
    const error = latencyMs === null ? 'unknown' : formatPercent(latencyMs / evidence.quietMs[index] - 1);
    console.log(`${basename(model)} takes ${formatMs(evidence.quietMs[index])} on ${profile}: ${error}`);
  });
  console.log(intervalsOf(estimates, evidence));
}

async function benchCost(): Promise<void> {
  for (const model of outsideModels.slice(0, 1)) {
    const { table } = await tableOf('cpu', 'common', ['--space', 'common']);
    const { seconds, peakMb } = await kept(join(out, `estimate-${basename(model)}.json`), () =>
      usualCostOf(['estimate', model, '--table', table]),
    );
    console.log(`estimate ${basename(model)}: ${seconds} s, ${peakMb} MB`);
  }
  await printScaling(out, [550, 1750, 5500]);
}

makeFolder(out);
const neighbour =
  flags.neighbour &&
  spawn(process.execPath, [...process.execArgv, packagePath('scripts/latency/neighbour.ts')], {
    stdio: ['pipe', 'inherit', 'inherit'],
  });
process.env.TRIMTAB_CACHE_DIR = resolve(out, 'cache');
try {
  for (const part of flags.part) {
    if (part === 'cost') await benchCost();
    else if (part === 'models' && outsideModels.length < 3)
      console.log('The part "models" needs three or more ONNX files.');
    else
      for (const profile of flags.profile)
        await (part === 'models' ? benchModels(profile) : benchSpace(profile, part));
  }
} finally {
  if (neighbour) neighbour.stdin.end();
}
console.table(spaceRows);
console.table(transferRows);
console.table(modelRows);
