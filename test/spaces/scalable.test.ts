import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { derive, deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { countMacs } from '../../src/graph/shapes.js';
import { countedCost, costAt, wholeCosts } from '../../src/search/cost.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { resolutionsOf } from '../../src/spaces/scalable.js';
import { product, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

test.each([
  [[28, 28], 1, '28x28 20x20 16x16'],
  [[32, 32], 1, '32x32 24x24 16x16'],
  [[96, 96], 2, '96x96 64x64 40x40'],
  [[224, 224], 4, '224x224 128x128 80x80'],
  [[120, 160], 4, '120x160 80x112 64x80'],
  [[3, 4], 1, '3x4'],
])('an input of %j has a stem of stride %i, and the resolutions %s', (sizes, stride, resolutions) => {
  const found = resolutionsOf([3, ...sizes]);
  expect([found.stride, found.resolutions.map((each) => each.join('x')).join(' ')]).toEqual([
    stride,
    resolutions,
  ]);
});

test('no size from 28 to 224 px gives the stages a large map, or leaves them only one', () => {
  for (const side of range(197).map((more) => 28 + more)) {
    const { stride, resolutions } = resolutionsOf([3, side, side]);
    const maps = resolutions.map(([size]) => Math.ceil(size / stride));
    expect([maps.length, maps[0] <= 56, maps[2] <= 20 && maps[2] >= 16], `${side}`).toEqual([3, true, true]);
  }
});

describe('the supernet', () => {
  const space = buildSpace('scalable', { input: [1, 16, 16], classes: 3 });
  const batch = randomBatch(space, 6, new Random(0));
  const random = new Random(1);
  const assignments = range(4).map(() => randomAssignment(space, random));
  let weights;
  beforeAll(() => void (weights = trainerOf(space, scrambledWeights(space, 0)).save().weights));

  /** For each value of a part, its place in the whole. */
  function placesOf(name) {
    const [shape, whole] = [name, space.parts[name]].map((each) => space.weights[each]);
    const placeOf = (at) =>
      shape.reduce(
        (place, size, axis) => place * whole[axis] + (Math.floor(at / product(shape.slice(axis + 1))) % size),
        0,
      );
    return range(product(shape)).map(placeOf);
  }

  test('costs what each member does', () => {
    const costs = wholeCosts(space, countedCost(space, 'macs'));
    for (const assignment of assignments) {
      const options = space.decisions.map(({ name }) => assignment[name]);
      expect(costAt(costs, options)).toBe(countMacs(deriveGraph(space, assignment)));
    }
  });

  test('takes the step of the member on the leading channels, and moves no others', () => {
    const settings = { weightDecay: 0 };
    const [assignment] = assignments;
    const member = derive(space, weights, assignment);
    const [own, whole] = [
      trainerOf(member.graph, member.weights, settings),
      trainerOf(space, weights, settings),
    ];
    expect(whole.step(batch, 0.1, assignment)).toBeCloseTo(own.step(batch, 0.1), 5);
    const expected = new Map([...weights].map(([name, values]) => [name, values.slice()]));
    const stepped = own.save().weights;
    expect([...stepped.keys()].filter((name) => name in space.parts)).not.toEqual([]);
    for (const [name, values] of stepped) {
      if (name in space.parts)
        placesOf(name).forEach((place, at) => (expected.get(space.parts[name])[place] = values[at]));
      else expected.set(name, values);
    }
    for (const [name, values] of whole.save().weights)
      if (!(name in space.parts) || stepped.has(name))
        expectClose(values, stepped.get(name) ?? expected.get(name), 1e-5, name);
  });

  test.each(['resolution', 'width2', 'block8'])('has the slope of the loss by each option of %s', (name) => {
    const trainer = trainerOf(space, weights);
    const [assignment] = assignments;
    const decision = space.decisions.findIndex((each) => each.name === name);
    const all = range(space.decisions[decision].options.length);
    const options = space.decisions.map((_, at) => (at === decision ? all : []));
    // The statistics of so small a batch would make the loss too rough for differences.
    const route = { assignment, member: { graph: space, task: { labels: 'learned', statistics: 'stored' } } };
    const slopes = trainer.differentiate(batch, route, { options }).byOption[decision];
    expect(Math.max(...slopes.map(Math.abs))).toBeGreaterThan(0.03);
    const step = 0.002;
    const lossAt = (option, by) => {
      const row = all.map((each) => Number(each === assignment[name]) + (each === option ? by : 0));
      return trainer.score(batch, { ...route, mixture: { [name]: row } }).loss;
    };
    expectClose(
      slopes,
      all.map((option) => (lossAt(option, step) - lossAt(option, -step)) / (2 * step)),
      0.003,
    );
  });
});
