/**
 * Records what a release promises: its exports, types, flags and JSON results, and a stored run of each method.
 *
 *   npx tsx test/released/record.ts BUILT_CHECKOUT FOLDER MANY_OPS.onnx REDIS_URL
 *
 * The model is that of many-ops.py. A recording is made once, with the released code, and never regenerated.
 */
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { create } from 'tar';
import { fieldsIn, flagsIn, outputOf, runCommand } from './observe.js';

type Json = Record<string, unknown>;

interface Scenario {
  command: 'train' | 'prune' | 'search';
  options: Json;
  /** The stage, and the share of it, at which each stopped copy is taken. 0.7 lies within the second epoch. */
  stops: Record<string, [string, number]>;
}

const [checkout, folder, manyOps] = process.argv.slice(2, 5).map((path) => resolve(path));
const queue = process.argv[5];
const work = join(tmpdir(), 'trimtab-recording');
const bin = join(checkout, 'dist/cli/trimtab.js');
const load = (path: string) => import(pathToFileURL(join(checkout, 'dist', path)).href);

const SHAPES = { grey: [1, 1, 8, 8], pair: [1, 1, 8, 8], colour: [1, 3, 11, 8] };
const SHARED = { profile: 'hasty.json', batchSize: 16, threads: 1, epochs: 2 };
const SEARCH = { ...SHARED, data: 'grey', space: 'space.json', searchEpochs: 2, verify: false };
const PRUNE = { ...SHARED, data: 'colour', searchEpochs: 2, verify: false };
const SEARCHING: Scenario['stops'] = { searching: ['Searching', 0.7] };
const TRAINING: Scenario['stops'] = { training: ['Training', 0.7] };
const BOTH = { ...SEARCHING, ...TRAINING };
const EVERY_PHASE: Scenario['stops'] = {
  'warming-up': ['Searching', 0.1],
  ...SEARCHING,
  settled: ['Training', 0],
  ...TRAINING,
  trained: ['Testing', 0],
};

const search = (options: Json, stops = BOTH): Scenario => ({
  command: 'search',
  options: { ...SEARCH, ...options },
  stops,
});
const prune = (options: Json, stops = BOTH): Scenario => ({
  command: 'prune',
  options: { ...PRUNE, ...options },
  stops,
});
const train = (options: Json): Scenario => ({
  command: 'train',
  options: { ...SHARED, ...options },
  stops: TRAINING,
});

const SCENARIOS: Record<string, Scenario> = {
  choices: search({ table: 'table.json', budget: '95%' }, EVERY_PHASE),
  channels: search({ strategy: 'figs', budget: '50%macs' }),
  inpainting: search({ task: 'inpainting', budget: '90%macs', sgs: true, sgsEvery: 2 }),
  train: train({ architecture: 'choices/finished/architecture.json', data: 'grey' }),
  'train-onnx': train({ architecture: 'every-op.onnx', data: 'colour', optimizer: 'adam' }),
  'train-many-ops': train({ architecture: 'many-ops.onnx', data: 'colour' }),
  prune: prune(
    { model: 'every-op.onnx', table: 'table.json', budget: ['99%', '80%macs'], widthStep: 1 },
    EVERY_PHASE,
  ),
  'prune-many-ops': prune({ model: 'many-ops.onnx', budget: '80%macs', widthStep: 2, labels: false }),
  sparsity: prune({ model: 'every-op.onnx', sparsity: 0.5 }),
  interleaved: search({
    strategy: 'interleaved',
    data: undefined,
    tasks: ['three=grey', 'two=pair'],
    budget: '90%macs',
  }),
  xd: search({ strategy: 'xd' }),
  // The checkpoint of its supernet would take 2.7 MB.
  cell: search({ space: 'pdas-cell', strategy: 'pdas', budget: '25%macs' }, TRAINING),
  dnarch: search({ space: 'ccnn', strategy: 'dnarch', budget: '15%macs' }),
};

/** QUEUE stands for the address of a Redis. */
const CALLS = [
  'profile-device --profile hasty.json --model every-op.onnx --out new-table.json',
  'table table.json',
  'estimate every-op.onnx bundle/model.onnx --table table.json',
  'measure every-op.onnx --profile hasty.json',
  'sample --space space.json --data grey --count 1 --out samples',
  'channels many-ops.onnx',
  'train choices/finished/architecture.json --data grey --profile hasty.json --epochs 1 --out new-train',
  'prune every-op.onnx --data colour --profile hasty.json --budget 90%macs --search-epochs 1 --epochs 1 --out new-prune',
  'search --space space.json --data grey --table table.json --profile hasty.json --budget 95% --no-verify --search-epochs 1 --epochs 1 --out new-search',
  'export every-op.onnx --profile hasty.json --budget 1kmacs --out over-budget',
  'export choices/finished --profile hasty.json --precision int8 --out int8-bundle',
  'report table.json --out table.html',
  'sweep sweep.json --out new-sweep --dry-run',
  'fingerprint grey colour',
  'doctor --profile cpu',
  'workers --queue QUEUE',
];

/** Three patterns under noise, as IDX files. */
function writeStripes(name: keyof typeof SHAPES, classes: number, noise: { uniform(): number }): void {
  const [, channels, height, width] = SHAPES[name];
  const idx = (shape: number[], values: number[]): Buffer =>
    Buffer.from([0, 0, 8, shape.length, ...shape.flatMap((size) => [0, 0, 0, size]), ...values]);
  mkdirSync(name);
  for (const [split, count] of Object.entries({ train: 72, t10k: 12 })) {
    const labels = Array.from({ length: count }, (_, index) => index % classes);
    const pixels = labels.flatMap((label) =>
      Array.from({ length: height * width * channels }, (_, at) => {
        const [y, x] = [Math.floor(at / channels / width) >> 1, (Math.floor(at / channels) % width) >> 1];
        return 150 * ([y, x, x + y][label] % 2) + Math.floor(100 * noise.uniform());
      }),
    );
    writeFileSync(`${name}/${split}-images-idx3-ubyte`, idx([count, height, width, channels], pixels));
    writeFileSync(`${name}/${split}-labels-idx1-ubyte`, idx([count], labels));
  }
}

const writeJson = (path: string, value: unknown): void => writeFileSync(path, JSON.stringify(value));

/** Aborts a call, as Ctrl-C does, at the first event for which `isDue` holds. */
async function stopped(
  call: (hooks: Json) => Promise<unknown>,
  isDue: (event: Json) => boolean,
): Promise<void> {
  const controller = new AbortController();
  const onProgress = (event: Json): void => void (isDue(event) && controller.abort());
  await call({ signal: controller.signal, onProgress }).then(
    () => Promise.reject(new Error('It ended before it was stopped.')),
    (error) => (controller.signal.aborted ? undefined : Promise.reject(error)),
  );
}

async function recordRun(name: string, { command, options, stops }: Scenario): Promise<Json> {
  const out = `${name}/finished`;
  let next: Json = { ...options, out };
  for (const [stop, [stage, share]] of Object.entries(stops)) {
    await stopped(
      (hooks) => api[command](next, hooks),
      (event) => event.stage === stage && Number(event.done) >= share * Number(event.total),
    );
    cpSync(out, `${name}/${stop}`, { recursive: true });
    next = { out, resume: true };
  }
  const shape = SHAPES[(options.data as keyof typeof SHAPES) ?? 'grey'];
  const outcome = async (given: Json): Promise<Json> => {
    const result = await api[command](given);
    const runs: string[] = result.tasks?.map(({ out }: Json) => out) ?? [given.out];
    return { result, outputs: await Promise.all(runs.map((run) => outputOf(`${run}/model.onnx`, shape))) };
  };
  const finished = await outcome(next);
  cpSync(out, 'longer', { recursive: true });
  const longer = await outcome({ out: 'longer', resume: true, epochs: 3 });
  rmSync('longer', { recursive: true });
  return { name, command, shape, stops: Object.keys(stops), finished, longer };
}

async function recordFlags(): Promise<Json> {
  const [{ COMMANDS, nameOf }, { fieldsOf }] = [await load('cli/commands.js'), await load('cli/flags.js')];
  const commands: Json = {};
  for (const command of COMMANDS) {
    const shown = flagsIn((await runCommand(bin, [nameOf(command), '--help'])).stdout);
    const flags: Json = {};
    for (const [key, field] of fieldsOf((await command.load()).schema)) {
      const name = field.positional
        ? key
        : `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
      const byDefault = Array.isArray(field.default) ? undefined : field.default;
      flags[name] = { type: shown[name].type, default: byDefault, choices: field.enum ?? field.items?.enum };
    }
    commands[nameOf(command)] = flags;
  }
  return commands;
}

rmSync(work, { recursive: true, force: true });
for (const path of [work, folder]) mkdirSync(path, { recursive: true });
process.chdir(work);
process.env.TRIMTAB_CACHE_DIR = join(work, 'cache');
const [api, estimators] = [await load('index.js'), await load('estimators/index.js')];

writeStripes('grey', 3, estimators.seeded(1));
writeStripes('pair', 2, estimators.seeded(2));
writeStripes('colour', 3, estimators.seeded(3));
cpSync(join(checkout, 'test/fixtures/pytorch/every-op.onnx'), 'every-op.onnx');
cpSync(manyOps, 'many-ops.onnx');
const profile = { format: 'trimtab-profile', version: 1, name: 'hasty', provider: 'cpu' };
writeJson('hasty.json', { ...profile, effort: { rounds: 3, sliceMs: 0.05 } });
writeJson('careful.json', { ...profile, effort: { rounds: 12, sliceMs: 0.3 } });
const block = { type: 'mbconv', kernel: [3, 5], expansion: 2 };
writeJson('space.json', {
  format: 'trimtab-space',
  version: 1,
  name: 'small',
  stem: { channels: 8, stride: 1 },
  stages: [
    { channels: 8, candidates: [block] },
    { channels: 8, candidates: [block, 'skip'] },
  ],
});
writeJson('sweep.json', {
  ...{ data: 'grey', space: 'space.json', 'search-epochs': 1, epochs: 2, 'batch-size': 16, verify: false },
  ...{ threads: 1, targets: [{ name: 'here', profile: 'hasty.json', table: 'table.json' }] },
  ...{ budgets: ['80%macs'], seeds: [0, 1] },
});
const profiling = { profile: 'careful.json', out: 'table.json' };
await api.profileDevice({ ...profiling, space: 'space.json', data: 'grey', widths: false });
await api.profileDevice({ ...profiling, model: 'every-op.onnx', prunable: true });
rmSync('careful.json');

const runs: Json[] = [];
for (const [name, scenario] of Object.entries(SCENARIOS)) {
  console.error(name);
  runs.push(await recordRun(name, scenario));
}

const bundle = await api.exportModel({ model: 'choices/finished', out: 'bundle', profile: 'hasty.json' });
const estimates = await api.estimate({ models: ['every-op.onnx', 'bundle/model.onnx'], table: 'table.json' });
const table = await api.describeTable({ file: 'table.json' });
const fingerprints = await api.fingerprint({ data: Object.keys(SHAPES) });
const grid = { file: 'sweep.json', out: 'sweep/finished' };
let trainingSteps = 0;
await stopped(
  (hooks) => api.sweep(grid, hooks),
  ({ stage, done }) => /Training/.test(String(stage)) && done === 6 && ++trainingSteps === 2,
);
cpSync(grid.out, 'sweep/stopped', { recursive: true });
const sweep = await api.sweep(grid);

// The pages are large, and are written again from the rest.
const filter = (path: string): boolean => !path.endsWith('.html') && basename(path) !== 'cache';
await create({ file: join(folder, 'stored.tar.br'), brotli: true, portable: true, filter }, ['.']);
writeJson(join(folder, 'stored.json'), { work, runs, bundle, estimates, table, fingerprints, sweep });

const calls: Json[] = [];
for (const line of CALLS) {
  const { status, stdout, stderr } = await runCommand(bin, [
    ...line.replace('QUEUE', queue).split(' '),
    '--json',
  ]);
  if (!stdout) throw new Error(`${line}\n${stderr}`);
  calls.push({ line, status, fields: fieldsIn(JSON.parse(stdout)) });
}
const typesOf = (module: Json): Json =>
  Object.fromEntries(Object.entries(module).map(([name, value]) => [name, typeof value]));
const { bin: bins } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
const exported = { index: typesOf(api), estimators: typesOf(estimators) };
const promised = { exported, bins: Object.keys(bins), flags: await recordFlags(), calls };
writeFileSync(join(folder, 'interface.json'), `${JSON.stringify(promised, undefined, 1)}\n`);
cpSync(join(checkout, 'dist/api.d.ts'), join(folder, 'api.d.ts'));
cpSync(join(checkout, 'dist/estimators/api.d.ts'), join(folder, 'estimators.d.ts'));
process.chdir(folder);
rmSync(work, { recursive: true });
