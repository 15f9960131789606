import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { sigmoid } from '../../src/estimators/relaxed-gates.js';
import { maskedSoftmax, sparseMixer as estimate } from '../../src/estimators/sparse-mixer.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { channelsOf } from '../../src/graph/channels.js';
import { derive } from '../../src/graph/derive.js';
import { initialWeights } from '../../src/graph/weights.js';
import { channelGating } from '../../src/search/gating.js';
import { sparseMixer } from '../../src/search/sparse-mixer.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';

vi.mock('../../src/estimators/sparse-mixer.js', { spy: true });

/** No batch norm follows a choice, where it would hide a wrong scale. */
function experts() {
  const b = new GraphBuilder('experts');
  const conv = (x, options = {}) => b.conv(x, { channels: 6, kernel: 3, ...options });
  const pool = (x) => b.op('AveragePool', [x], { kernel_shape: [3, 3], strides: [1, 1], pads: [1, 1, 1, 1] });
  const x = conv(b.input('input', [1, 4, 4]), { hasBias: true });
  const y = b.choice('plain', {
    norm: () => b.batchNorm(conv(x)),
    bias: () => conv(x, { hasBias: true }),
    activation: () => b.op('Tanh', [b.batchNorm(conv(x))], {}),
    pooled: () => pool(conv(x)),
    pool: () => pool(x),
    skip: () => x,
  });
  const z = b.choice('residual', {
    block: () => b.op('Add', [b.batchNorm(conv(b.op('Tanh', [conv(y)], {}))), y], {}),
    skip: () => y,
  });
  return b.build({ logits: b.linear(b.op('Flatten', [z], {}), 3) });
}

const graph = experts();
const [random, gating, weights] = [new Random('experts'), channelGating(graph), scrambledWeights(graph, 0)];
const batch = randomBatch(graph, 6, random);
const start = sparseMixer.init(graph, {});
const state = {
  options: start.options.map((row) =>
    row.map((each) => ({ ...each, logit: each.logit + random.floats(1)[0] })),
  ),
  omega: Object.fromEntries(Object.keys(start.omega).map((name) => [name, [...random.floats(6, 1, 3)]])),
};
const shares = sparseMixer.logits(state).map((row) => maskedSoftmax(row));
const logits = random.floats(gating.count, 0.3, 2);
const CASES = graph.decisions[0].options.flatMap((name, option) =>
  [false, true].map((isGated) => ({ name, isGated, picks: [option, (option + Number(isGated)) % 2] })),
);

let trainer;
beforeAll(async () => {
  await selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress);
  trainer = trainerOf(graph, weights);
});
afterAll(() => trainer.dispose());

/** The objective that a step hands its estimator, with a sample of it in which every third gate is closed. */
function passOf({ picks, isGated }) {
  const context = { tuning: {}, gates: isGated ? { gating, state: { logits } } : undefined };
  sparseMixer.step(state, { ...context, supernet: trainer, batch, rate: 0, random: new Random(0) });
  const sample = {
    choices: shares.map((row, d) => row.map((share, option) => (option === picks[d] ? share : 0))),
    gates: isGated ? [...logits].map((logit, gate) => (gate % 3 ? sigmoid(logit) : 0)) : [],
  };
  return { context, sample, run: vi.mocked(estimate).mock.lastCall[2].lossAndGradient };
}

test.each(CASES)(
  'through $name, with gates $isGated, the derived network is the supernet under π and ω',
  (each) => {
    const { context, sample, run } = passOf(each);
    const masks = channelsOf(graph).groups.map(({ offset, size }) =>
      range(size).filter((gate) => sample.gates[offset + gate] !== 0),
    );
    const assignment = { plain: each.picks[0], residual: each.picks[1] };
    const model = derive(graph, sparseMixer.folded(state, graph, weights, context.tuning), assignment, masks);
    const derived = trainerOf(model.graph, model.weights);
    expect(derived.score(batch, { assignment: {} }).loss).toBeCloseTo(run(sample).loss, 4);
    derived.dispose();
  },
);

test.each(CASES)(
  'through $name, with gates $isGated, the gradient by a share is that of finite differences',
  (each) => {
    const { sample, run } = passOf(each);
    const { gradient } = run(sample);
    const slopeOf = (moved) => (run(moved(0.002)).loss - run(moved(-0.002)).loss) / 0.004;
    const slopes = each.picks.map((option, d) => {
      const row = sample.choices[d];
      const choices = (by) => sample.choices.with(d, row.with(option, row[option] + by));
      return [gradient.choices[d][option], slopeOf((by) => ({ ...sample, choices: choices(by) }))];
    });
    if (each.isGated) {
      const gates = (by) => sample.gates.with(1, sample.gates[1] + by);
      slopes.push([gradient.gates[1], slopeOf((by) => ({ ...sample, gates: gates(by) }))]);
    }
    for (const [exact, measured] of slopes)
      expect(Math.abs(exact - measured)).toBeLessThan(0.002 + 0.01 * Math.abs(exact));
    expect(Math.abs(slopes[0][0])).toBeGreaterThan(0.01);
  },
);

test('no factor is folded into weights that two candidates share', () => {
  const space = buildSpace('mbconv', { input: [1, 8, 8], classes: 3 });
  const [state, weights] = [sparseMixer.init(space, {}), initialWeights(space, 0)];
  state.options[0][1].logit += 2;
  const folded = sparseMixer.folded(state, space, weights, {});
  expect(folded.get('stem/scale')).toEqual(weights.get('stem/scale'));
  expect(folded.get('block1/dense/dense/scale')).not.toEqual(weights.get('block1/dense/dense/scale'));
});
