/**
 * Pruning beside its baselines, at one budget. Runs resume, and finished ones are read back.
 *
 * Usage: npm run bench -- pruning --data DIR --models DIR [--case resnet-18]... [--way refit]...
 *    or: npm run bench -- pruning MODEL --data DIR [--profile cpu] [--budget 60%] [--way figs]...
 *
 * In the first form, --data holds the folders sst2, imagenet-photos, cifar10 and fashion-mnist, and --models the files
 * that CASES names. A case whose model or data is not there is left out. A way is `default`, `refit` (no gradient
 * step), `largest` (by magnitude, with no refit and no step), `resolution` (nothing but a smaller image), or a strategy,
 * which runs without a refit. --search-epochs, --epochs, --augment and --threads go to each run. A cell is the
 * quality, and in brackets the share of the original's time.
 */
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { countMacs } from '../src/graph/shapes.js';
import { compare, prune, type PruneOptions } from '../src/index.js';
import { exportOnnx } from '../src/onnx/write.js';
import type { QualityCheck } from '../src/quality/grade.js';
import { dropInResolutions, readTrainedModel } from '../src/run/trained-model.js';
import { parseBudget, shareOf } from '../src/search/budget.js';
import { makeFolder } from '../src/support/files.js';
import { formatPercent } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { writeAtomic } from '../src/support/write.js';
import { kept } from './kept.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string', default: '.' },
    models: { type: 'string', default: '.' },
    case: { type: 'string', multiple: true },
    way: { type: 'string', multiple: true },
    profile: { type: 'string' },
    budget: { type: 'string' },
    'search-epochs': { type: 'string' },
    epochs: { type: 'string' },
    augment: { type: 'string' },
    threads: { type: 'string' },
    out: { type: 'string', default: 'runs/bench-pruning' },
  },
});

interface Case {
  title?: string;
  options: PruneOptions & { model: string; data: string; budget: string };
  ways: string[];
}

interface Outcome {
  /** As a share of the original's. */
  time: number;
  quality: QualityCheck;
  /** Of this process, in the call that finished the run. */
  processorSeconds?: number;
}

const [own, set] = [flags.models, flags.data].map((folder) => (name: string) => join(folder, name));
const TEXT = { data: set('sst2'), shape: 'input_ids=1x64' };
const PHOTOS = { data: set('imagenet-photos/train.csv') };
const [PLAIN, SIZED] = [
  ['default', 'largest'],
  ['default', 'largest', 'resolution'],
];

const CASES: Record<string, Case> = {
  minilm: {
    title: 'MiniLM in int8 on `wasm`, without labels',
    options: {
      ...TEXT,
      model: 'Xenova/all-MiniLM-L6-v2',
      budget: '70%',
      profile: 'wasm',
      precision: 'int8',
      labels: false,
    },
    ways: PLAIN,
  },
  'resnet-18': {
    title: 'ResNet-18',
    options: { ...PHOTOS, model: 'timm/resnet18.a1_in1k', budget: '60%' },
    ways: SIZED,
  },
  vit: {
    title: 'ViT-Tiny',
    options: { ...PHOTOS, model: own('vit/model.onnx'), mean: '0.5', std: '0.5', crop: 0.9, budget: '50%' },
    ways: SIZED,
  },
  'cifar-resnet': {
    title: 'A small ResNet, on `CIFAR`',
    options: { model: own('cifar-resnet.onnx'), data: set('cifar10'), budget: '60%', augment: 'shift-flip' },
    ways: PLAIN,
  },
  'fashion-mbconv': {
    title: '`reference-28`, on Fashion-MNIST',
    options: { model: own('fashion-mbconv.onnx'), data: set('fashion-mnist'), budget: '60%' },
    ways: PLAIN,
  },
};

const COLUMNS: Record<string, string | undefined> = {
  default: 'Trimtab',
  largest: 'Magnitude',
  resolution: 'A smaller image alone',
};

const numberOf = (text?: string): number | undefined => (text === undefined ? undefined : Number(text));

function optionsFor(way: string): PruneOptions {
  if (way === 'refit') return { epochs: 0 };
  if (way === 'largest') return { strategy: 'magnitude', epochs: 0 };
  const lengths = { searchEpochs: numberOf(flags['search-epochs']), epochs: numberOf(flags.epochs) };
  return way === 'default'
    ? lengths
    : { ...lengths, strategy: way as PruneOptions['strategy'], refit: false };
}

async function pruned(options: Case['options'], way: string, out: string): Promise<Outcome> {
  const start = process.cpuUsage();
  const threads = numberOf(flags.threads);
  const result = await prune({ ...options, ...optionsFor(way), threads, out, resume: true });
  const [{ user, system }, { model, profile, shape }] = [process.cpuUsage(start), options];
  // Against the float file, where a budget in int8 is a share of the quantised one.
  const { targets } = await compare({ old: model, new: result.files.model, profile, shape });
  return {
    time: targets[0].ratio,
    quality: result.qualityCheck!,
    processorSeconds: Math.round((user + system) / 1e6),
  };
}

/** The whole model at the largest size that keeps the budget. */
async function shrunk(options: Case['options'], out: string): Promise<Outcome> {
  const { model, data, profile, budget, mean, std, crop } = options;
  const [whole, asked] = [
    await readTrainedModel({ architecture: model, data }, ignoreProgress),
    parseBudget(budget)!,
  ];
  for (const resolution of dropInResolutions(whole)) {
    const [file, macs] = [`${out}.onnx`, countMacs(resolution.graph) / countMacs(whole.graph)];
    writeAtomic(file, exportOnnx(resolution));
    const pair = { old: model, new: file, profile };
    if ((asked.unit === 'ms' ? (await compare(pair)).targets[0].ratio : macs) > shareOf(asked)!) continue;
    const { targets, qualityCheck } = await compare({ ...pair, data, mean, std, crop });
    return { time: targets[0].ratio, quality: qualityCheck! };
  }
  throw new Error(`No resolution of ${model} keeps ${budget}.`);
}

const [named] = positionals;
const cases: [string, Case][] = named
  ? [[basename(named), { options: { model: named, data: flags.data, budget: '60%' }, ways: PLAIN }]]
  : Object.entries(CASES).filter(([name]) => flags.case?.includes(name) ?? true);
const { profile, budget, augment } = flags;
const given = Object.fromEntries(Object.entries({ profile, budget, augment }).filter(([, value]) => value));

makeFolder(flags.out);
const rows = [];
for (const [name, each] of cases) {
  const options = { ...each.options, ...given };
  const missing = [options.data, ...(options.model.endsWith('.onnx') ? [options.model] : [])].find(
    (path) => !existsSync(path),
  );
  if (missing) {
    console.error(`${name} is left out, since there is no ${missing}.`);
    continue;
  }
  const row: Record<string, string> = { Model: each.title ?? name };
  for (const way of flags.way ?? each.ways) {
    const parts = [
      name,
      basename(options.data),
      way,
      ...Object.values(given),
      flags['search-epochs'],
      flags.epochs,
    ];
    const out = join(flags.out, parts.filter(Boolean).join('-'));
    const { time, quality, processorSeconds } = await kept(`${out}.json`, () =>
      way === 'resolution' ? shrunk(options, out) : pruned(options, way, out),
    );
    const shown = (value: number): string =>
      quality.metric === 'accuracy' ? (100 * value).toFixed(1) : value.toFixed(3);
    row.Original ??= shown(quality.before);
    row[COLUMNS[way] ?? `\`${way}\``] = `${shown(quality.after)} (${formatPercent(time)})`;
    if (way === 'default') row['Processor, min'] = (processorSeconds! / 60).toFixed(1);
  }
  rows.push(row);
}
console.table(rows);
