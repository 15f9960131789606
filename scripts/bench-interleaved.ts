/**
 * Interleaving against a weighted sum of the losses and against separate searches, on two tasks cut from CIFAR-10:
 * its animals and its vehicles. All have the same space, budget in MACs, epochs and thread. Each architecture is also
 * trained from fresh weights, which tells its worth from that of the weights that it inherits. Finished runs are read
 * back.
 *
 * Usage: npm run bench -- interleaved --cifar DIR [--out DIR] [--seeds 3] [--method transfer]...
 * DIR has train/CLASS and test/CLASS folders of images.
 */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { npz, type NumpyValues } from '../examples/derive-data.mjs';
import { loadDataset } from '../src/data/load.js';
import { search, train, type RunResult, type SearchOptions } from '../src/index.js';
import { InputError } from '../src/support/errors.js';
import { packagePath } from '../src/support/files.js';
import { mean, range } from '../src/support/numbers.js';
import { writeAtomic } from '../src/support/write.js';
import { linkImages } from './bench/images.js';
import { processorSeconds, searchClock, spread } from './figures.js';
import { kept } from './kept.js';

const TASKS = {
  animals: ['bird', 'cat', 'deer', 'dog', 'frog', 'horse'],
  vehicles: ['airplane', 'automobile', 'ship', 'truck'],
};
/** The images of each task. */
const COUNTS = { train: 6000, validation: 1200, test: 1800 };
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
if (!cifar) throw new InputError('Give --cifar, a folder with train/CLASS and test/CLASS.');
if (flags.method.some((method) => !(method in METHODS)))
  throw new InputError(`--method is one of: ${Object.keys(METHODS).join('; ')}.`);

const TRAINING = {
  epochs: 10,
  batchSize: 64,
  augment: 'shift-flip',
  threads: 1,
  force: true,
} as const;
const SEARCH = {
  ...TRAINING,
  space: packagePath('examples/multitask-space.yaml'),
  budget: '60%macs',
  searchEpochs: 6,
  archEvery: 2,
  verify: false,
};

/** Links the first images of each class. The validation images follow the training images. */
function taskFolder(source: string, name: string, classes: string[]): string {
  const folder = join(flags.out, 'data', name);
  for (const [split, count] of Object.entries(COUNTS)) {
    const from = join(source, split === 'test' ? 'test' : 'train');
    const first = split === 'validation' ? COUNTS.train / classes.length : 0;
    linkImages(from, join(folder, split), classes, first, first + count / classes.length);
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
    const clock = searchClock();
    const result = await search({ ...SEARCH, seed, ...options }, { onProgress: clock.onProgress });
    searchSeconds += clock.seconds();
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

const outcomes = new Map(flags.method.map((method) => [method, [] as Outcome[]]));
for (const seed of range(Number(flags.seeds))) {
  for (const [method, own] of outcomes) {
    const out = join(flags.out, `${method.replace(/\W+/g, '-')}-${seed}`);
    own.push(await kept(`${out}.json`, () => runOnce(method, seed, out)));
    console.error(`${method}, seed ${seed}, is done.`);
  }
}
console.table(
  [...outcomes].map(([method, own]) => {
    const overTasks = (weights: 'inherited' | 'fresh', split: 'test' | 'validation'): string =>
      spread(
        own.map((outcome) => 100 * mean(outcome[weights].map((each) => each[`${split}Accuracy`]!))),
        1,
      );
    return {
      Method: method,
      'Accuracy, %': overTasks('inherited', 'test'),
      'On validation images': overTasks('inherited', 'validation'),
      'From fresh weights': overTasks('fresh', 'test'),
      'Most of the budget, %': (100 * Math.max(...own.map(({ share }) => share))).toFixed(1),
      'Search, s': mean(own.map(({ searchSeconds }) => searchSeconds)).toFixed(0),
      'In all, s': mean(own.map(({ seconds }) => seconds)).toFixed(0),
    };
  }),
);
