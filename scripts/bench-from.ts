/**
 * A search inside a pretrained model, beside its baselines. Runs resume, and finished ones are read back.
 *
 * Usage: npm run bench -- from --data DIR [--model NAME] [--case wasm:15%]... [--seed 0]... [--way refit]...
 *
 * The ways are `refit` (the default search), `resolution`, `uniform`, `random`, `macs` (the default search, priced by
 * MACs), `two-thirds` (the default search at two thirds of the time of the better of `resolution` and `uniform`), and
 * any other strategy. All share one supernet and its teacher, whose parts are made by the first run that needs them. A baseline tries
 * further rates and lengths until it has had the processor time of the search, and keeps the best by validation loss.
 * A cell is the test accuracy, and in brackets the share of the original's time.
 * A second table tells how well the supernet ranks those members, before any step. --mean, --std, --crop and --threads go to each run.
 */
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { profileDevice, search, type SearchOptions } from '../src/index.js';
import type { TriedMember } from '../src/report/result.js';
import { readCheckpoint } from '../src/run/checkpoint.js';
import { readRun } from '../src/run/stored-run.js';
import { InputError } from '../src/support/errors.js';
import { makeFolder } from '../src/support/files.js';
import { grouped, mean, roundTo, sum } from '../src/support/numbers.js';
import { spread } from './figures.js';
import { kept } from './kept.js';
import { rankCorrelation } from './search/ranks.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string', default: 'caltech30' },
    model: { type: 'string', default: 'timm/resnet18.a1_in1k' },
    case: { type: 'string', multiple: true, default: ['wasm:15%', 'wasm:5%', 'cpu:15%'] },
    seed: { type: 'string', multiple: true, default: ['0', '1', '2'] },
    way: {
      type: 'string',
      multiple: true,
      default: ['refit', 'two-thirds', 'uniform', 'resolution', 'random', 'macs'],
    },
    mean: { type: 'string' },
    std: { type: 'string' },
    crop: { type: 'string' },
    threads: { type: 'string' },
    out: { type: 'string', default: 'runs/bench-from' },
  },
});

/** Factors of the default rate and number of epochs, in the order in which a baseline tries them. */
const TRIALS = [
  [1, 1],
  [0.25, 1],
  [0.5, 2],
  [2, 2],
];
const BASELINES = ['resolution', 'uniform', 'random', 'macs'];
const LABELS: Record<string, string | undefined> = {
  refit: 'The search',
  'two-thirds': "The search, at two thirds of a baseline's time",
  uniform: '`uniform`: one width multiplier',
  resolution: '`resolution`: the whole model',
  macs: '`--price-by macs`',
};
/** A baseline that has had this share of the search's processor time starts no further trial. */
const ENOUGH = 0.85;

interface Outcome {
  /** As a share of the original's, in the same rounds. */
  time: number;
  met: boolean;
  test: number;
  teacher: number;
  validationLoss: number;
  member: string;
  learningRate: number;
  epochs: number;
  /** Of this process, which leaves the timing out. */
  processorSeconds: number;
}

const numberOf = (text?: string): number | undefined => (text === undefined ? undefined : Number(text));
const folder = join(flags.out, `${basename(flags.model)}-${basename(flags.data)}`);

async function tableFor(profile: string): Promise<string> {
  const out = join(folder, `${profile}.json`);
  await kept(join(folder, `${profile}-profiled.json`), async () => {
    const start = performance.now();
    await profileDevice({ model: flags.model, prunable: true, profile, out });
    return { seconds: Math.round((performance.now() - start) / 1000) };
  });
  return out;
}

function run(name: string, options: SearchOptions): Promise<Outcome | null> {
  const out = join(folder, name);
  return kept(`${out}.json`, async () => {
    const { model: from, data, mean, std } = flags;
    const usual = { from, data, mean, std, crop: numberOf(flags.crop), threads: numberOf(flags.threads) };
    const start = process.cpuUsage();
    const result = await search({ ...usual, maxWait: 0, ...options, out, resume: true }).catch(
      (error: unknown) => {
        if (options.strategy !== 'resolution' || !(error instanceof InputError)) throw error;
        console.error(name, error.message);
      },
    );
    if (!result) return null;
    const [{ user, system }, [{ measuredMs, originalMs, met }]] = [process.cpuUsage(start), result.targets];
    const { learningRate, epochs } = readRun(out).config as Pick<Outcome, 'learningRate' | 'epochs'>;
    const outcome = {
      ...{ time: measuredMs! / originalMs!, met, learningRate, epochs },
      test: result.metrics.testAccuracy!,
      teacher: result.original!.testAccuracy!,
      validationLoss: readCheckpoint(result.files.checkpoint).state.best!.loss,
      member: `${result.from!.size?.[0] ?? 'own'} px to ${result.from!.exit}`,
      processorSeconds: Math.round((user + system) / 1e6),
    };
    console.error(name, JSON.stringify(outcome));
    return outcome;
  });
}

function bestOf(outcomes: Outcome[]): Outcome {
  return outcomes.reduce((a, b) => (b.validationLoss < a.validationLoss ? b : a));
}

function nameOf(each: string, way: string, seed: string): string {
  const [profile, budget] = each.split(':');
  return `${profile}-${parseFloat(budget)}-${way}-${seed}`;
}

/** The loss by which the supernet chose a run's member, and that member's accuracy after the default recipe. */
function scoresOf(each: string, way: string, seed: string): { loss: number; test: number } {
  const { from, metrics } = readRun(
    join(folder, nameOf(each, way, seed) + (BASELINES.includes(way) ? '-0' : '')),
  ).result;
  const isChosen = ({ kind, size, exit }: TriedMember): boolean =>
    kind === 'refitted' && exit === from!.exit && String(size) === String(from!.size);
  return { loss: from!.tried.find(isChosen)!.loss, test: metrics.testAccuracy! };
}

/** Null where the whole model is too slow at every resolution. */
async function outcomeOf(each: string, way: string, seed: string): Promise<Outcome | null> {
  const [profile, budget] = each.split(':');
  const name = nameOf(each, way, seed);
  const own = way === 'macs' ? { priceBy: 'macs' } : way === 'two-thirds' ? {} : { strategy: way };
  const options = { table: await tableFor(profile), budget, seed: Number(seed), ...own } as SearchOptions;
  if (way === 'two-thirds') {
    const simple = [await outcomeOf(each, 'resolution', seed), await outcomeOf(each, 'uniform', seed)];
    options.budget = `${roundTo((200 / 3) * bestOf(simple.flatMap((outcome) => outcome ?? [])).time, 3)}%`;
  }
  if (!BASELINES.includes(way)) return run(name, options);
  const [searched, trials] = [(await outcomeOf(each, 'refit', seed))!, [] as Outcome[]];
  const spent = (): number => sum(trials.map(({ processorSeconds }) => processorSeconds));
  for (const [trial, [rate, length]] of TRIALS.entries()) {
    if (spent() >= ENOUGH * searched.processorSeconds) break;
    const recipe = { learningRate: rate * searched.learningRate, epochs: length * searched.epochs };
    const outcome = await run(`${name}-${trial}`, { ...options, ...recipe });
    if (!outcome) return null;
    trials.push(outcome);
  }
  return { ...bestOf(trials), processorSeconds: spent() };
}

makeFolder(folder);
const outcomes = new Map<string, Outcome[]>();
for (const seed of flags.seed) {
  for (const each of flags.case) {
    for (const way of flags.way) {
      const key = `${each} ${way}`;
      const outcome = await outcomeOf(each, way, seed);
      if (outcome) outcomes.set(key, [...(outcomes.get(key) ?? []), outcome]);
    }
  }
}
function cellOf(all: Outcome[] | undefined): string {
  if (!all) return 'None fits';
  const accuracy = spread(
    all.map(({ test }) => 100 * test),
    1,
  );
  return `${accuracy} (${(100 * mean(all.map(({ time }) => time))).toFixed(1)})`;
}

console.table(
  flags.way.map((way) => ({
    Way: LABELS[way] ?? `\`${way}\``,
    ...Object.fromEntries(
      flags.case.map((each) => [each.replace(/(.*):/, '`$1`, '), cellOf(outcomes.get(`${each} ${way}`))]),
    ),
  })),
);
const refitted = flags.way.filter((way) =>
  ['refit', 'uniform', 'random', 'macs', 'two-thirds'].includes(way),
);
console.table(
  [...grouped(flags.case, (each) => each.split(':')[1])].map(([Budget, cases]) => {
    const members = cases.flatMap((each) =>
      refitted.flatMap((way) => flags.seed.map((seed) => scoresOf(each, way, seed))),
    );
    const correlation = rankCorrelation(
      members.map(({ loss }) => -loss),
      members.map(({ test }) => test),
    );
    return { Budget, Members: members.length, "Spearman's correlation": correlation.toFixed(2) };
  }),
);
