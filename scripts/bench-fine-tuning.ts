/**
 * Fine-tunes one of timm's models with the defaults of `train`, and then in PyTorch with the same split, recipe and
 * steps. Finished runs are read back, and one of `train` that was stopped goes on from its checkpoint.
 *
 * Usage: npm run bench -- fine-tuning DIR [--seeds 0,1,2] [--python python3], where DIR has a folder for each class.
 */
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { shapeBeforeCrop } from '../src/data/augment.js';
import { train, type RunResult } from '../src/index.js';
import { InputError } from '../src/support/errors.js';
import { packagePath } from '../src/support/files.js';
import { readJson } from '../src/support/formats.js';
import { mean } from '../src/support/numbers.js';
import { writeJson } from '../src/support/write.js';
import { RIDGE } from '../src/train/linear-fit.js';
import { splitsOf } from './bench/images.js';
import { spread } from './figures.js';
import { kept } from './kept.js';
import { KEEP_MEMORY } from './processes.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    model: { type: 'string', default: 'timm/resnet18.a1_in1k' },
    input: { type: 'string', default: '3x128x128' },
    seeds: { type: 'string', default: '0,1,2' },
    epochs: { type: 'string' },
    python: { type: 'string', default: 'python3' },
    out: { type: 'string', default: 'runs/bench-fine-tuning' },
  },
});
if (!positionals[0]) throw new InputError('Give DIR, which has a folder for each class.');
const data = resolve(positionals[0]);
const folder = join(
  flags.out,
  [data, flags.model, flags.input, flags.epochs ?? []]
    .flat()
    .map((part) => basename(part))
    .join('-'),
);

interface Outcome {
  validationAccuracy: number;
  testAccuracy: number;
  /** Null for a run that was resumed. */
  seconds: number | null;
}

async function inTrimtab(seed: number, out: string): Promise<Outcome> {
  const [start, resume] = [performance.now(), existsSync(out)];
  const epochs = flags.epochs === undefined ? undefined : Number(flags.epochs);
  const { metrics } = await train({
    architecture: flags.model,
    data,
    input: flags.input,
    epochs,
    seed,
    out,
    resume,
  });
  return {
    validationAccuracy: metrics.validationAccuracy!,
    testAccuracy: metrics.testAccuracy!,
    seconds: resume ? null : (performance.now() - start) / 1000,
  };
}

/** Takes the recipe from the run in `out`, and the preprocessing from timm. */
function inPyTorch(seed: number, out: string): Promise<Outcome> {
  const config = readJson(join(out, 'config.json'), 'config') as Record<string, unknown>;
  const { shape, classes, preprocessing } = (readJson(join(out, 'result.json'), 'result') as RunResult).data!;
  const job = `${out}-job.json`;
  writeJson(job, {
    model: flags.model,
    seed,
    classes,
    size: shape.slice(1),
    scaledSize: shapeBeforeCrop(shape, preprocessing?.crop ?? 1).slice(1),
    epochs: config.epochs,
    batchSize: config['batch-size'],
    learningRate: config['learning-rate'],
    weightDecay: config['weight-decay'],
    labelSmoothing: config['label-smoothing'],
    ridge: RIDGE,
    ...splitsOf(data),
  });
  const start = performance.now();
  const printed = execFileSync(flags.python, [packagePath('scripts/training/fine-tuning-peer.py'), job], {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
    env: { ...process.env, ...KEEP_MEMORY },
  });
  return Promise.resolve({
    ...(JSON.parse(printed) as Outcome),
    seconds: (performance.now() - start) / 1000,
  });
}

const outcomes: Record<string, Outcome[]> = { Trimtab: [], PyTorch: [] };
for (const seed of flags.seeds.split(',').map(Number)) {
  const out = join(folder, `seed-${seed}`);
  outcomes.Trimtab.push(await kept(`${out}-trimtab.json`, () => inTrimtab(seed, out)));
  outcomes.PyTorch.push(await kept(`${out}-pytorch.json`, () => inPyTorch(seed, out)));
  const figures = Object.entries(outcomes).map(
    ([name, each]) => `${name} ${(100 * each.at(-1)!.testAccuracy).toFixed(1)}%`,
  );
  console.error(`Seed ${seed}: ${figures.join(', ')}`);
}

console.table(
  Object.entries(outcomes).map(([name, each]) => ({
    Framework: name,
    'Test accuracy, %': spread(
      each.map(({ testAccuracy }) => 100 * testAccuracy),
      1,
    ),
    'Validation accuracy, %': spread(
      each.map(({ validationAccuracy }) => 100 * validationAccuracy),
      1,
    ),
    Seconds: mean(each.flatMap(({ seconds }) => seconds ?? [])).toFixed(0),
  })),
);
