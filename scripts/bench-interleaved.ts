/**
 * Interleaving against a weighted sum of the losses and against separate searches, on two tasks cut from CIFAR-10:
 * its animals and its vehicles. All have the same space, budget in MACs, epochs and thread. Each architecture is also
 * trained from fresh weights, which tells its worth from that of the weights that it inherits. Finished runs are read
 * back.
 *
 * Usage: npm run bench:interleaved -- --cifar DIR [--out DIR] [--seeds 3] [--method transfer]...
 * DIR has train/CLASS and test/CLASS folders of images.
 */
import { copyFileSync, existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { npz, type NumpyValues } from '../examples/derive-data.mjs';
import { loadDataset } from '../src/data/load.js';
import { search, train, type RunResult, type SearchOptions } from '../src/index.js';
import { makeFolder, packagePath } from '../src/support/files.js';
import { mean, range } from '../src/support/numbers.js';
import { writeAtomic } from '../src/support/write.js';
import { processorSeconds, spread } from './figures.js';
import { kept } from './kept.js';

const TASKS = {
  animals: ['bird', 'cat', 'deer', 'dog', 'frog', 'horse'],
  vehicles: ['airplane', 'automobile', 'ship', 'truck'],
};
/** The images of each task. */
const COUNTS = { train: 2400, validation: 1200, test: 1800 };
const SIDE = 20;
const METHODS: Record<string, SearchOptions | undefined> = {
  transfer: { encoderLoss: 'transfer' },
  'transfer+own': { encoderLoss: 'transfer+own' },
  'transfer+own, first order': { encoderLoss: 'transfer+own', firstOrder: true },
  'weighted-sum': { encoderLoss: 'weighted-sum' },
  separate: undefined,
};

const { values: flags } = parseArgs({
  options: {
    cifar: { type: 'string' },
    out: { type: 'string', default: 'runs/bench-interleaved' },
    seeds: { type: 'string', default: '3' },
    method: { type: 'string', multiple: true, default: Object.keys(METHODS) },
  },
});
const { cifar } = flags;
if (!cifar) throw new Error('Give --cifar, a folder with train/CLASS and test/CLASS.');
if (flags.method.some((method) => !(method in METHODS)))
  throw new Error(`--method is one of: ${Object.keys(METHODS).join('; ')}.`);

const TRAINING = {
  epochs: 4,
  batchSize: 32,
  augment: 'shift-flip',
  threads: 1,
  force: true,
} as const;
const SEARCH = {
  ...TRAINING,
  space: packagePath('examples/multitask-space.yaml'),
  budget: '60%macs',
  searchEpochs: 4,
  archEvery: 2,
  verify: false,
};

/** Copies the first images of each class. The validation images follow the training images. */
function taskFolder(source: string, name: string, classes: string[]): string {
  const folder = join(flags.out, 'data', name);
  for (const [split, count] of Object.entries(COUNTS)) {
    for (const label of classes) {
      const [from, to] = [
        join(source, split === 'test' ? 'test' : 'train', label),
        join(folder, split, label),
      ];
      const first = split === 'validation' ? COUNTS.train / classes.length : 0;
      makeFolder(to);
      for (const file of readdirSync(from)
        .sort()
        .slice(first, first + count / classes.length))
        copyFileSync(join(from, file), join(to, file));
    }
  }
  return folder;
}

/** As one file, since decoding the images again for each run would take longer than the runs. */
async function taskFile(source: string, name: string, classes: string[]): Promise<string> {
  const file = join(flags.out, 'data', `${name}.npz`);
  if (existsSync(file)) return file;
  const folder = taskFolder(source, name, classes);
  const data = await loadDataset(folder, { shape: [3, SIDE, SIDE] });
  const arrays: Record<string, NumpyValues> = {};
  for (const split of ['train', 'validation', 'test'] as const) {
    const items = range(data[split].count).map((index) => data[split].read(index));
    const pixels = Uint8Array.from(items.flatMap((item) => [...item.pixels]));
    arrays[`x_${split}`] = { shape: [items.length, SIDE, SIDE, 3], values: pixels };
    arrays[`y_${split}`] = { shape: [items.length], values: Uint8Array.from(items, ({ label }) => label) };
  }
  writeAtomic(file, npz(arrays));
  rmSync(folder, { recursive: true });
  return file;
}

const files: string[] = [];
for (const [name, classes] of Object.entries(TASKS)) files.push(await taskFile(cifar, name, classes));

interface Outcome {
  /** By task. */
  inherited: RunResult['metrics'][];
  fresh: RunResult['metrics'][];
  /** The larger of the models' shares of their budgets. */
  share: number;
  /** Processor time of this process in the steps of the searches, and in all. */
  searchSeconds: number;
  seconds: number;
}

async function runOnce(method: string, seed: number, out: string): Promise<Outcome> {
  const start = processorSeconds();
  let searchSeconds = 0;
  async function timed(options: SearchOptions): Promise<RunResult> {
    const times: number[] = [];
    const result = await search(
      { ...SEARCH, seed, ...options },
      {
        onProgress: (event) =>
          void ('stage' in event && event.stage === 'Searching' && times.push(processorSeconds())),
      },
    );
    searchSeconds += times.at(-1)! - times[0];
    return result;
  }
  const models: Pick<RunResult, 'out' | 'metrics' | 'limits'>[] = [];
  const own = METHODS[method];
  if (own) models.push(...(await timed({ ...own, strategy: 'interleaved', tasks: files, out })).tasks!);
  else for (const [task, data] of files.entries()) models.push(await timed({ data, out: `${out}-${task}` }));
  const fresh: Outcome['fresh'] = [];
  for (const [task, data] of files.entries()) {
    const architecture = join(models[task].out, 'architecture.json');
    fresh.push((await train({ ...TRAINING, architecture, data, seed, out: `${out}-fresh-${task}` })).metrics);
  }
  return {
    inherited: models.map(({ metrics }) => metrics),
    fresh,
    share: Math.max(...models.map(({ limits: [{ value, budget }] }) => value / budget)),
    searchSeconds,
    seconds: processorSeconds() - start,
  };
}

/** Every seed, then the mean and the standard deviation. */
function cell(values: number[]): string {
  return `${values.map((value) => value.toFixed(1)).join(', ')}: ${spread(values, 1)}`;
}

function printTable(title: string, header: string[], rowOf: (own: Outcome[]) => string[]): void {
  const rows = [...outcomes].map(([method, own]) => [method, ...rowOf(own)]);
  const lines = [['Method', ...header], ['---', ...header.map(() => '---')], ...rows];
  console.log(`${title}\n\n${lines.map((line) => `| ${line.join(' | ')} |`).join('\n')}\n`);
}

const outcomes = new Map(flags.method.map((method) => [method, [] as Outcome[]]));
for (const seed of range(Number(flags.seeds))) {
  for (const [method, own] of outcomes) {
    const out = join(flags.out, `${method.replace(/\W+/g, '-')}-${seed}`);
    own.push(await kept(`${out}.json`, () => runOnce(method, seed, out)));
    console.error(`${method}, seed ${seed}, is done.`);
  }
}
for (const split of ['validation', 'test'] as const) {
  const percent = (metrics: RunResult['metrics'][]): number =>
    100 * mean(metrics.map((each) => each[`${split}Accuracy`]!));
  printTable(
    `Accuracy on ${split} images, %`,
    [...Object.keys(TASKS), 'mean', 'mean, from fresh weights'],
    (own) => [
      ...files.map((_, task) => cell(own.map(({ inherited }) => percent([inherited[task]])))),
      cell(own.map(({ inherited }) => percent(inherited))),
      cell(own.map(({ fresh }) => percent(fresh))),
    ],
  );
}
printTable('Cost', ['% of the budget', 'search, processor s', 'all, processor s'], (own) => [
  cell(own.map(({ share }) => 100 * share)),
  cell(own.map(({ searchSeconds }) => searchSeconds)),
  cell(own.map(({ seconds }) => seconds)),
]);
