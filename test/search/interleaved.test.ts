import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { orderedBatches } from '../../src/data/batches.js';
import { loadDataset } from '../../src/data/load.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { interleavedRule } from '../../src/methods/interleaved/rule.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { joinedGraph, joinedWeights, planStages } from '../../src/train/stages.js';
import { CLASSIFICATION } from '../../src/train/task.js';
import { Trainer } from '../../src/train/trainer.js';
import { stripesFolder } from '../helpers/files.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, () => {}));

/** Stripes can be told apart only by a filter with more than one tap. */
function supernetOf(classes) {
  const b = new GraphBuilder('taps');
  const x = b.input('input', [1, 8, 8]);
  const layer = (kernel) => () => b.relu6(b.batchNorm(b.conv(x, { channels: 8, kernel })));
  const pooled = b.op('GlobalAveragePool', [b.choice('taps', { blind: layer(1), seeing: layer(3) })], {});
  return b.build({ logits: b.linear(b.op('Flatten', [pooled], {}), classes) });
}

const tasks = [];
for (const classes of [3, 2]) {
  const data = await loadDataset(stripesFolder({ classes, seed: classes }));
  tasks.push({ ...data, augment: 'none', graph: supernetOf(classes), task: CLASSIFICATION });
}

/** The state after each architecture step, with no cost. */
function statesOf(firstOrder) {
  const plans = planStages(tasks, { rounds: 1, sharesEncoder: false });
  const learned = {
    weights: joinedWeights(plans, ({ graph }) => initialWeights(graph, 0)),
    optimizer: new Map(),
  };
  const supernet = new Trainer(joinedGraph(plans), learned, {
    optimizer: 'sgd',
    momentum: 0.9,
    weightDecay: 0,
  });
  const transfer = { encoderLoss: 'transfer+own', transferWeight: 10, transferSets: 3, transferViews: 2 };
  const rule = interleavedRule(tasks, plans, { ...transfer, firstOrder, seed: 0, batchSize: 16 });
  const [batches, [held]] = [
    [...orderedBatches(tasks[0].train, 16)],
    orderedBatches(tasks[0].validation, 16),
  ];
  const learning = {
    batch: held,
    rates: { choices: 0.1 },
    lambda: 0,
    costs: { fixed: 0, options: [[0, 0]] },
  };
  const context = { supernet, rate: 0.1, random: new Random('steps'), tuning: {} };
  let state = rule.init(supernet.graph, {});
  const states = range(60).map((step) => {
    const batch = batches[step % batches.length];
    return (state = rule.step(state, {
      ...context,
      batch,
      learning: step < 30 ? undefined : learning,
    }).state);
  });
  supernet.dispose();
  return states.slice(30);
}

test('both orders prefer the candidate that solves the tasks, by gradients that differ', () => {
  const [whole, first] = [false, true].map(statesOf);
  for (const states of [whole, first]) {
    const { options, scales } = states.at(-1);
    const [[blind, seeing]] = options;
    expect(seeing.logit).toBeGreaterThan(blind.logit + 0.5);
    expect(scales.map((scale) => scale > 0 && scale < 1.5)).toEqual([true, true]);
    expect(scales[0]).not.toBe(scales[1]);
  }
  expect(whole[0].options[0][0].square).not.toBe(first[0].options[0][0].square);
});
