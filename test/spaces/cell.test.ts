import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { assign, derive, deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { countReaders, networkSchema } from '../../src/graph/ir.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withLoaded } from '../../src/runtime/rounds.js';
import { runnableModel } from '../../src/runtime/runnable.js';
import { withTarget } from '../../src/runtime/target.js';
import { supernetWeights } from '../../src/search/initialise.js';
import { CELL_OPERATIONS } from '../../src/spaces/cell.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { smallCells, unusualAssignment } from '../helpers/cells.js';
import { expectClose } from '../helpers/compare.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

function named(space, pick) {
  return assign(space, (index, options) => options.indexOf(pick(space.decisions[index].name, options)));
}

test.each([
  ['pdas-cell', 180],
  ['cell', 220],
])('%s has 40 decisions with %d options', (name, count) => {
  const { decisions } = buildSpace(name);
  expect([decisions.length, sum(decisions.map(({ options }) => options.length))]).toEqual([40, count]);
});

test('a derived cell joins the nodes that no other reads, and holds nothing unread', () => {
  const space = buildSpace('cell');
  const reads = { 'node3/left': 'node1', 'node5/right': 'node3' };
  const network = deriveGraph(
    space,
    named(space, (name) =>
      name.endsWith('op') ? 'max3' : (reads[name.split('/').slice(1, 3).join('/')] ?? 'previous'),
    ),
  );
  const joined = network.nodes.filter(({ op, name }) => op === 'Conv' && name.startsWith('cell2/output'));
  expect(joined.map(({ name }) => name.split('/')[2]).sort()).toEqual(['node2', 'node4', 'node5']);
  const strides = network.nodes.flatMap(({ op, name, attributes }) =>
    op === 'MaxPool' && name.startsWith('cell2/') ? attributes.strides[0] : [],
  );
  // Eight operands pool the previous cell, and share one op.
  expect(strides).toEqual([2, 1, 1]);
  const readers = countReaders(network);
  expect(network.nodes.filter(({ outputs }) => !readers.has(outputs[0]))).toEqual([]);
  expect(networkSchema.safeParse(network).success).toBe(true);
});

test('a cell that no later one reads is gone', () => {
  const space = buildSpace('cell');
  const { nodes } = deriveGraph(
    space,
    assign(space, () => 0),
  );
  const cells = nodes.flatMap(({ name }) => /^cell\d/.exec(name) ?? []);
  expect([...new Set(cells)]).toEqual(['cell1', 'cell3']);
});

test('supernet = derived network = ONNX Runtime', () =>
  withTarget(loadProfile('cpu'), async (target) => {
    for (const input of [
      [1, 13, 18],
      [3, 44, 50],
    ]) {
      const space = buildSpace('cell', { input, classes: 4 });
      const weights = scrambledWeights(space, 1);
      const supernet = trainerOf(space, weights);
      for (const seed of range(4)) {
        const random = new Random('cells', seed);
        const [assignment, batch] = [unusualAssignment(space, random), randomBatch(space, 2, random)];
        const [{ values }] = supernet.outputs(batch, assignment);
        const model = derive(space, weights, assignment);
        const derived = trainerOf(model.graph, model.weights);
        expectClose(derived.outputs(batch)[0].values, values);
        derived.dispose();
        const pixels = tf.tidy(() =>
          tf.transpose(tf.tensor(batch.inputs[0].values, batch.inputs[0].shape), [0, 3, 1, 2]).dataSync(),
        );
        const feeds = { input: { shape: [2, ...input], values: pixels } };
        const { logits } = await withLoaded(target, [runnableModel(model)], ([id]) => target.run(id, feeds));
        expectClose(logits, values);
        const [other] = supernet.outputs(batch, randomAssignment(space, random));
        expect(() => expectClose(other.values, values, 1e-3)).toThrow();
      }
      supernet.dispose();
    }
  }));

test('the starting weights let every dilated filter of a cell learn', () => {
  const space = smallCells(CELL_OPERATIONS, 2, ['normal', 'reduction']);
  const weights = supernetWeights(space, 0);
  const assignment = named(space, (name, options) => (name.endsWith('op') ? 'dilated3' : options.at(-1)));
  const trainer = trainerOf(space, weights);
  const batch = randomBatch(space, 8, new Random(0));
  const before = trainer.step(batch, 0.02, assignment);
  const after = trainer.save().weights;
  const filters = Object.keys(deriveGraph(space, assignment).weights).filter((name) =>
    /dilated3.*depthwise/.test(name),
  );
  expect(filters).toHaveLength(16);
  for (const name of filters)
    expect(() => expectClose(after.get(name), weights.get(name), 1e-5), name).toThrow();
  expect(trainer.score(batch, { assignment }).loss).toBeLessThan(before);
});

describe('the gradient by the weights of the options', () => {
  const space = smallCells(['identity', 'separable3', 'average3'], 3, ['normal', 'reduction', 'normal']);
  const options = space.decisions.map((decision) => range(decision.options.length));
  const routeOf = (assignment, rows) => ({
    assignment,
    mixture: Object.fromEntries(space.decisions.map(({ name }, decision) => [name, rows[decision]])),
  });
  const batch = randomBatch(space, 6, new Random('batch'));

  test('is that of finite differences in a soft mixture', () => {
    const trainer = trainerOf(space, scrambledWeights(space, 2));
    const random = new Random('soft');
    const assignment = randomAssignment(space, random);
    const rows = options.map((row) => [...random.floats(row.length, 0.15, 0.5)]);
    const { byOption } = trainer.differentiate(batch, routeOf(assignment, rows), { options });
    const lossAt = (decision, option, by) => {
      const moved = rows.with(decision, rows[decision].with(option, rows[decision][option] + by));
      return trainer.score(batch, routeOf(assignment, moved)).loss;
    };
    const differences = options.flatMap((row, decision) =>
      row.map((option) => (lossAt(decision, option, 5e-4) - lossAt(decision, option, -5e-4)) / 1e-3),
    );
    const errors = byOption.flat().map((slope, index) => slope - differences[index]);
    expect(Math.hypot(...errors) / Math.hypot(...differences)).toBeLessThan(0.03);
  });

  test('is on one path the limit of that, for closed sources and unread cells too', () => {
    const weights = scrambledWeights(space, 3);
    // Zeros from the stem would put later ReLUs on their kink, where a limit depends on its side.
    weights.get('stem/scale').fill(0.5);
    weights.get('stem/offset').fill(3);
    const trainer = trainerOf(space, weights);
    const random = new Random('limit');
    for (const assignment of [
      assign(space, () => 0),
      ...range(3).map(() => randomAssignment(space, random)),
    ]) {
      const rows = space.decisions.map(({ name }, decision) =>
        options[decision].map((option) => (option === assignment[name] ? 1 : 1e-9)),
      );
      const soft = trainer.differentiate(batch, routeOf(assignment, rows), { options }).byOption;
      expectClose(
        trainer.differentiate(batch, { assignment }, { options }).byOption.flat(),
        soft.flat(),
        1e-3,
      );
      const pairs = options.map((row) => [row.length - 1, 0]);
      expectClose(
        trainer.differentiate(batch, { assignment }, { options: pairs }).byOption.flat(),
        soft.flatMap((row) => [row.at(-1), row[0]]),
        1e-3,
      );
    }
  });
});
