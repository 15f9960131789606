/**
 * What a step of each strategy costs, against a step of the plain network. All candidates of the supernet are the same
 * block, so every path is that network, and only their number varies. Rounds of all of them alternate.
 * Usage: npm run bench -- steps [--candidates 2 --candidates 7 --strategy pdas --arch-every 4 --rounds 5 --threads 2]
 */
import { parseArgs } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { selectBackend } from '../src/backend/select.js';
import type { Batch } from '../src/data/batches.js';
import type { Images } from '../src/data/dataset.js';
import { loadDataset } from '../src/data/load.js';
import { assign, deriveGraph } from '../src/graph/derive.js';
import type { Graph } from '../src/graph/ir.js';
import { pair } from '../src/options/pairing.js';
import { countedCost } from '../src/search/cost.js';
import { channelGating } from '../src/search/gating.js';
import { supernetWeights } from '../src/search/initialise.js';
import { initialSearchState, searchSteps, type Search } from '../src/search/loop.js';
import { budgetPricing } from '../src/search/pricing.js';
import type { StrategyName } from '../src/search/registry.js';
import { blocksOf, classifier, mbconv } from '../src/spaces/blocks.js';
import { SMALL_PROBLEM } from '../src/spaces/registry.js';
import { median, range } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { runEpoch } from '../src/train/epochs.js';
import { Trainer } from '../src/train/trainer.js';

const { values: flags } = parseArgs({
  options: {
    candidates: { type: 'string', multiple: true, default: ['2', '7', '28'] },
    strategy: {
      type: 'string',
      multiple: true,
      default: [
        'sparsemixer',
        'proxyless',
        'proxyless-reinforce',
        'pdas',
        'arm',
        'gumbel-st',
        'gst',
        'gumbel',
        'rebar',
      ],
    },
    'arch-every': { type: 'string', default: '1' },
    rounds: { type: 'string', default: '5' },
    threads: { type: 'string', default: '2' },
  },
});
console.log(await selectBackend({ backend: 'builtin', threads: Number(flags.threads) }, ignoreProgress));

/** REBAR tunes its temperature once in this many steps. */
const STEPS = 8;
/** Beyond this, the strategies that run every candidate are left out. */
const MOST_DENSE = 7;
const ONE_PATH = ['sparsemixer', 'proxyless', 'proxyless-reinforce', 'pdas', 'arm'];
const SETTINGS = {
  ...({ optimizer: 'sgd', momentum: 0.9, weightDecay: 5e-4, learningRate: 0.01, augment: 'none' } as const),
  ...{ batchSize: 64, seed: 0, searchEpochs: 1, warmup: 0, archLearningRate: 0.05, lambda: 0 },
  archEvery: Number(flags['arch-every']),
};
const STAGES = [24, 40, 80].map((channels, stage) => ({ channels, blocks: 3, stride: stage === 0 ? 1 : 2 }));

function spaceOf(candidates: number): Graph {
  return classifier('alike', SMALL_PROBLEM, { stem: 16, head: 256 }, (b, stem) =>
    blocksOf(STAGES).reduce((x, shape, index) => {
      const block = (): typeof x => mbconv(b, x, { ...shape, kernel: 5, expansion: 3 });
      return b.choice(
        `block${index}`,
        Object.fromEntries(range(candidates).map((option) => [option, block])),
      );
    }, stem),
  );
}

const { train } = await loadDataset();
/** The label tells the two splits apart, and does not change what a pass costs. */
const split = (label: number): Images => ({
  ...train,
  count: STEPS * SETTINGS.batchSize,
  read: (index) => ({ ...train.read(index), label }),
});
const data = { train: split(0), validation: split(1) };

interface Subject {
  name: string;
  candidates: number;
  /** Runs `STEPS` steps, and gives the milliseconds of their passes on validation images. */
  run(): Promise<number>;
}

function trainerOf(graph: Graph): Trainer {
  return new Trainer(graph, { weights: supernetWeights(graph, 0), optimizer: new Map() }, SETTINGS);
}

function plainSubject(): Subject {
  const space = spaceOf(1);
  const trainer = trainerOf(
    deriveGraph(
      space,
      assign(space, () => 0),
    ),
  );
  const schedule = { phase: 'train', images: data.train, settings: SETTINGS, epochs: 1 } as const;
  async function run(): Promise<number> {
    await runEpoch(schedule, 0, ({ batch, rate }) => ({ loss: trainer.step(batch, rate) }), ignoreProgress);
    return 0;
  }
  return { name: 'plain', candidates: 1, run };
}

function subjectOf(name: StrategyName, graph: Graph, trainer: Trainer): Subject {
  const { strategy } = pair(name, graph, { decisions: 'choices' }, ignoreProgress);
  const pricing = budgetPricing(graph, [{ cost: countedCost(graph, 'macs'), amount: 1e7 }], []);
  const search: Search = { strategy, data, pricing, gating: channelGating(graph), settings: SETTINGS };
  let judgingMs = 0;
  function timed<T>({ labels }: Batch, pass: () => T): T {
    const start = performance.now();
    const result = pass();
    if (labels[0] === 1) judgingMs += performance.now() - start;
    return result;
  }
  const supernet: Parameters<typeof searchSteps>[1] = {
    graph,
    probe: trainer.probe.bind(trainer),
    score: (batch, route) => timed(batch, () => trainer.score(batch, route)),
    differentiate: (batch, route, wanted) => timed(batch, () => trainer.differentiate(batch, route, wanted)),
  };
  async function run(): Promise<number> {
    judgingMs = 0;
    const { step } = searchSteps(search, supernet, initialSearchState(search, graph), 0);
    await runEpoch(
      { phase: 'search', images: data.train, settings: SETTINGS, epochs: SETTINGS.searchEpochs },
      0,
      step,
      ignoreProgress,
    );
    return judgingMs;
  }
  return { name, candidates: graph.decisions[0].options.length, run };
}

const subjects = [plainSubject()];
for (const candidates of flags.candidates.map(Number)) {
  const graph = spaceOf(candidates);
  const trainer = trainerOf(graph);
  for (const name of flags.strategy as StrategyName[]) {
    if (name === 'arm' ? candidates === 2 : candidates <= MOST_DENSE || ONE_PATH.includes(name))
      subjects.push(subjectOf(name, graph, trainer));
  }
}

/** The most that tensors take beyond the weights and the optimiser's state, which an earlier run has made. */
async function workingBytes(subject: Subject): Promise<number> {
  await subject.run();
  const { peakBytes } = await tf.profile(async () => void (await subject.run()));
  return peakBytes - tf.memory().numBytes;
}

const bytes: number[] = [];
for (const subject of subjects) bytes.push(await workingBytes(subject));
const rounds: { whole: number; judging: number }[][] = subjects.map(() => []);
const plainMs: number[] = [];
async function timedRun(subject: Subject): Promise<{ whole: number; judging: number }> {
  const start = performance.now();
  const judging = await subject.run();
  return { whole: performance.now() - start, judging };
}
for (let round = 0; round < Number(flags.rounds); round++) {
  for (const [index, subject] of subjects.entries()) {
    // Each is compared with the plain steps just before it, since the machine's speed drifts.
    const plain = (await timedRun(subjects[0])).whole;
    const { whole, judging } = await timedRun(subject);
    rounds[index].push({ whole: whole / plain, judging: judging / plain });
    plainMs.push(plain / STEPS);
  }
}
console.log(`A plain step takes ${median(plainMs).toFixed(1)} ms and ${(bytes[0] / 1e6).toFixed(0)} MB.`);
const ratio = (values: number[]): string => median(values).toFixed(2);
console.table(
  subjects.map(({ name, candidates }, index) => ({
    strategy: name,
    candidates,
    'training step': ratio(rounds[index].map(({ whole, judging }) => whole - judging)),
    'validation step': ratio(rounds[index].map(({ judging }) => judging)),
    both: ratio(rounds[index].map(({ whole }) => whole)),
    memory: (bytes[index] / bytes[0]).toFixed(2),
  })),
);
