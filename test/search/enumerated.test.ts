/** The mean of a whole step's gradient over all its noise, against the derivative of the enumerated loss. */
import { beforeAll, expect, test, vi } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { sigmoid } from '../../src/estimators/relaxed-gates.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { initialGates } from '../../src/search/gates.js';
import { channelGating } from '../../src/search/gating.js';
import { descended } from '../../src/search/logits.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { randomBatch, trainerOf } from '../helpers/models.js';

vi.mock('../../src/search/logits.js', { spy: true });
beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** A `block` has one gate inside. Those that are `bent` end in no layer that a factor could be folded into. */
const CANDIDATES = {
  block: (b, x) => b.linear(b.linear(x, 1), 3),
  'residual block': (b, x) => b.op('Add', [CANDIDATES.block(b, x), x], {}),
  'bent residual block': (b, x) => b.op('Add', [CANDIDATES.bend(b, CANDIDATES.block(b, x)), x], {}),
  layer: (b, x) => b.linear(x, 3),
  'layer on another value': (b, x, other) => b.op('Add', [b.linear(x, 3), other], {}),
  bend: (b, x) => b.op('Sigmoid', [x], {}),
  skip: (_, x) => x,
};

/** One choice between two of them. */
function toy(first, second) {
  const b = new GraphBuilder('toy');
  const flat = b.op('Flatten', [b.input('input', [1, 1, 3])], {});
  const x = b.op('Exp', [flat], {});
  const y = b.choice('choice', {
    first: () => CANDIDATES[first](b, x),
    second: () => CANDIDATES[second](b, x, flat),
  });
  return b.build({ logits: b.scope('head', () => b.linear(b.op('Add', [y, x], {}), 3)) });
}

const PLAIN = toy('block', 'bend');
const batch = randomBatch(PLAIN, 4, new Random('toy'));
/** Both chances are quarters, so that four values of each uniform cover every case in its true share. */
const [CHOICE, GATE] = [-Math.log(3), Math.log(3)];
const UNIFORMS = range(4).map((at) => (at + 0.5) / 4);

function stateAt(graph, rule, choice) {
  const state = rule.init(graph, {});
  state.options[0][0].logit += choice;
  return state;
}

/** The head is so small that the loss is nearly linear in each expert, where SparseMixer has no bias. */
function weightsOf(graph) {
  const weights = initialWeights(graph, 1);
  return weights.set(
    'head/matrix',
    weights.get('head/matrix').map((value) => value / 300),
  );
}

/** `PRICE` is the slope of the cost by the gate's logit, while its block runs. */
const PRICE = 0.001;
const TUNING = { jitter: 1, mixerRule: 'first-order' };

/** Of the networks that the strategy would derive at these logits. */
function expectedLoss(graph, rule, choice, gate) {
  const weights =
    rule.folded?.(stateAt(graph, rule, choice), graph, weightsOf(graph), TUNING) ?? weightsOf(graph);
  const [trainer, gating] = [trainerOf(graph, weights), channelGating(graph)];
  const terms = [0, 1].flatMap((option) =>
    [0, 1].map((open) => {
      const route = { assignment: { choice: option }, masks: gating.masksOf(Float32Array.of(open)) };
      const chance = sigmoid(option ? -choice : choice) * sigmoid(open ? gate : -gate);
      return chance * trainer.score(batch, route).loss;
    }),
  );
  trainer.dispose();
  return sum(terms);
}

/** What each step hands to Adam, for every pair of uniforms. */
function gradientsOf(graph, rule, lambda, overrides = {}) {
  const gating = channelGating(graph);
  const supernet = trainerOf(graph, weightsOf(graph));
  const learning = {
    rates: { choices: 0, gates: 0 },
    lambda,
    costs: { fixed: 0, options: [[0, 0]] },
    costByGate: ({ choice }) => [choice === 0 ? PRICE : 0],
  };
  const gradients = UNIFORMS.flatMap((first) =>
    UNIFORMS.map((second) => {
      const noise = [first, second];
      const gates = { gating, state: initialGates({ start: () => GATE }, gating.count) };
      const context = { supernet, batch, rate: 0, tuning: TUNING, gates, learning, ...overrides };
      rule.step(stateAt(graph, rule, CHOICE), { ...context, random: { uniform: () => noise.shift() } });
      return vi.mocked(descended).mock.lastCall[1];
    }),
  );
  supernet.dispose();
  return gradients;
}

const slopeOf = (lossAt) => (lossAt(0.1) - lossAt(-0.1)) / 0.2;
/** A gate whose gradient is NaN is left alone. */
const meanByGate = (gradients) => mean(gradients.map(({ gates: [slope] }) => slope || 0));

test.each(['arm', 'sparsemixer'])("the mean of %s's steps is the true gradient", (name) => {
  const [{ rule }, graph] = [STRATEGIES[name], PLAIN];
  const [free, priced] = [0, 1].map((lambda) => gradientsOf(graph, rule, lambda));
  expect(channelGating(graph).count).toBe(1);
  const shares = {
    choice:
      mean(free.map(({ choices }) => choices[0][0])) /
      slopeOf((by) => expectedLoss(graph, rule, CHOICE + by, GATE)),
    gate: meanByGate(free) / slopeOf((by) => expectedLoss(graph, rule, CHOICE, GATE + by)),
    cost: (meanByGate(priced) - meanByGate(free)) / (sigmoid(CHOICE) * PRICE),
  };
  expect(shares).toEqual({
    choice: expect.closeTo(1, 1),
    gate: expect.closeTo(1, 1),
    cost: expect.closeTo(1, 3),
  });
});

test.each([
  ['block', 'skip'],
  ['residual block', 'skip'],
  ['residual block', 'layer'],
  ['residual block', 'bend'],
  ['residual block', 'layer on another value'],
  ['bent residual block', 'skip'],
  ['bent residual block', 'layer'],
])('sparsemixer weighs a %s against a %s truly, by either rule', (first, second) => {
  const [{ rule }, graph] = [STRATEGIES.sparsemixer, toy(first, second)];
  const truth = slopeOf((by) => expectedLoss(graph, rule, CHOICE + by, Infinity));
  const shares = ['first-order', 'mid-point'].map((mixerRule) => {
    const gradients = gradientsOf(graph, rule, 0, { tuning: { ...TUNING, mixerRule }, gates: undefined });
    return mean(gradients.map(({ choices }) => choices[0][0])) / truth;
  });
  expect(shares).toEqual([expect.closeTo(1, 1), expect.closeTo(1, 1)]);
});

test('arm leaves a gate alone whose block ran on neither path', () => {
  const idle = gradientsOf(PLAIN, STRATEGIES.arm.rule, 1).filter(({ gates: [slope] }) => Number.isNaN(slope));
  // The block has a chance of a quarter on each path, and they never both take it.
  expect(idle).toHaveLength(UNIFORMS.length ** 2 / 2);
});
