import { describe, expect, test } from 'vitest';
import { boundsOf, countsOf, initialSizes } from '../../src/graph/extents.js';
import { countMacs } from '../../src/graph/shapes.js';
import { countParameters } from '../../src/graph/weights.js';
import { settleSizes } from '../../src/methods/dnarch/budgets.js';
import { INITIAL_CONTROLLER } from '../../src/search/controller.js';
import { stepSizes } from '../../src/methods/dnarch/step.js';
import { SizeCost } from '../../src/methods/dnarch/size-cost.js';
import { LEAST_LOAD, repairSizes } from '../../src/methods/dnarch/size-repair.js';
import { sizedCcnn } from '../../src/spaces/ccnn.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

const space = sizedCcnn({ input: [1, 16, 16], classes: 10 }, 1);
const networkAt = (sizes) => space.member(countsOf(space.extents, sizes)).network;
const BASE = countMacs(networkAt({}));
const macsWithin = (target) => new SizeCost(space, [(network) => countMacs(network) / target]);

function randomSizes(seed) {
  const random = new Random('sizes', seed);
  const draw = ({ measures, base }) =>
    measures === 'resolution' ? 7.6 + random.uniform() : base * (0.5 + 0.3 * random.uniform());
  return { ...Object.fromEntries(space.extents.map((each) => [each.name, draw(each)])), trunk: 37 };
}

describe('the cost', () => {
  const sizes = { ...randomSizes(0), depth: 3.2 };
  const { slopes } = macsWithin(1).quote(sizes, space.extents);
  const counts = countsOf(space.extents, sizes);

  test('has the slopes of the formula for MACs', () => {
    const [h, w, ky, kx, reads, mid, writes] = [
      'resolution.y',
      'resolution.x',
      'kernel.y',
      'kernel.x',
      'in',
      'mid',
      'out',
    ].map((name) => counts[`block2/${name}`]);
    const resampling = 16 * 16 * h + 16 * h * w;
    expect(slopes['block2/mid']).toBeCloseTo(h * w * (reads + writes));
    expect(slopes['block2/kernel.x']).toBeCloseTo(h * w * reads * ky);
    expect(slopes['block2/in']).toBeCloseTo(h * w * (ky * kx + mid) + resampling);
    expect(slopes['block2/resolution.x']).toBeCloseTo(
      h * (reads * ky * kx + mid * (reads + writes)) + 16 * h * (reads + writes),
    );
    expect(slopes.depth).toBeCloseTo(
      (countMacs(networkAt({ ...sizes, depth: 4 })) - countMacs(networkAt({ ...sizes, depth: 2 }))) / 2,
    );
    expect(slopes).not.toHaveProperty(['block4/mid']);
  });

  test('is exact at whole sizes, and its slopes are its finite differences', () => {
    const loadAt = (at) => macsWithin(1).quote(at, space.extents).load;
    expect(loadAt(counts)).toBe(countMacs(networkAt(counts)));
    for (const name of ['depth', 'trunk', 'block1/in', 'block3/kernel.y', 'block2/resolution.y']) {
      const [below, above] = [-1e-3, 1e-3].map((step) => loadAt({ ...sizes, [name]: sizes[name] + step }));
      expect((above - below) / 2e-3 / slopes[name]).toBeCloseTo(1, 6);
    }
  });

  test('has the slopes of the base network at the start, where resampling does not pay', () => {
    const start = macsWithin(1).quote(initialSizes(space.extents), space.extents).slopes;
    expect(start['block1/in']).toBeCloseTo(16 * 16 * (81 + 32));
    expect(start['block1/resolution.x']).toBeGreaterThan(0);
  });

  test('leaves out resampling that costs more than it saves', () => {
    const kept = macsWithin(1).plainest({
      'block1/resolution.x': 15,
      'block2/resolution.x': 6,
      'block2/resolution.y': 16,
    });
    expect(kept).toEqual({ 'block2/resolution.x': 6 });
  });
});

describe('the step of the sizes', () => {
  function walk(share, task, lambda) {
    const course = { cost: macsWithin(share * BASE), extents: space.extents, steps: 100, lambda };
    const widths = space.extents.filter(({ measures, block }) => measures === 'width' && block < 4);
    let state = {
      sizing: { sizes: initialSizes(widths), moments: {}, scalings: {} },
      controller: INITIAL_CONTROLLER,
    };
    for (const step of range(course.steps)) {
      const bySize = Object.fromEntries(
        widths.map(({ name }) => [name, task(name, state.sizing.sizes[name])]),
      );
      state = stepSizes(state, bySize, step, course);
    }
    return { sizes: state.sizing.sizes, load: course.cost.loads(state.sizing.sizes)[0] };
  }

  test.each([0.6, 1.15])('with the squared term alone ends near a target of %d of the base', (share) => {
    expect(Math.abs(walk(share, () => 0, 1).load - 1)).toBeLessThan(0.05);
  });

  test('holds the target against a task that always wants more, and spends it where the task gains most', () => {
    const task = (name, size) => -(name === 'block2/mid' ? 0.1 : 0.03) / size;
    const { sizes, load } = walk(0.7, task);
    expect(Math.abs(load - 1)).toBeLessThan(0.05);
    expect(sizes['block2/mid']).toBeGreaterThan(1.5 * sizes['block3/mid']);
    expect(walk(0.7, task, 0.1).load).toBeGreaterThan(1.2);
  });
});

describe('the repair', () => {
  test.each([0.04, 0.2, 0.5, 3])('ends just under a target of %d of the base', (share) => {
    const sizes = repairSizes(macsWithin(share * BASE), randomSizes(share), true);
    const load = countMacs(networkAt(sizes)) / (share * BASE);
    expect(load).toBeLessThanOrEqual(1);
    expect(load).toBeGreaterThanOrEqual(LEAST_LOAD);
    for (const extent of space.extents.filter(({ name }) => name in sizes))
      expect(sizes[extent.name]).toBeLessThanOrEqual(boundsOf(extent)[1]);
  });

  test('changes nothing that fits, and little that nearly does', () => {
    const learned = randomSizes(1);
    const macs = countMacs(networkAt(learned));
    expect(repairSizes(macsWithin(1.01 * macs), learned, true)).toEqual(learned);
    expect(repairSizes(macsWithin(2 * macs), learned, false)).toEqual(learned);
    const repaired = repairSizes(macsWithin(0.97 * macs), learned, true);
    for (const name of Object.keys(learned))
      expect(Math.abs(repaired[name] / learned[name] - 1)).toBeLessThan(0.12);
  });

  test('takes up resolutions again where nothing else reaches the target', () => {
    const start = initialSizes(space.extents.filter(({ measures }) => measures === 'resolution'));
    expect(countMacs(networkAt(repairSizes(macsWithin(0.6 * BASE), {}, false, start)))).toBeLessThanOrEqual(
      0.6 * BASE,
    );
  });

  test.each([0.85, 1.2])('goes by a clock that shows %d of the prediction', async (factor) => {
    const of = (network) => countMacs(network) / BASE;
    const budget = {
      amount: 0.3,
      cost: { unit: 'ms', exact: of },
      measure: async (network) => factor * of(network),
    };
    const sizes = await settleSizes(
      { space, budgets: [budget], start: {}, spend: true },
      randomSizes(2),
      () => {},
    );
    const share = (factor * of(networkAt(sizes))) / budget.amount;
    expect(share).toBeGreaterThanOrEqual(0.95);
    expect(share).toBeLessThanOrEqual(0.98);
  });

  test('keeps two budgets at once', () => {
    const cost = new SizeCost(space, [
      (network) => countMacs(network) / BASE,
      (network) => countParameters(network) / 3000,
    ]);
    const network = networkAt(repairSizes(cost, initialSizes(space.extents), true));
    expect(countMacs(network)).toBeLessThanOrEqual(BASE);
    expect(countParameters(network)).toBeLessThanOrEqual(3000);
    expect(countParameters(network)).toBeGreaterThan(0.95 * 3000);
  });
});
