import { expect, test } from 'vitest';
import { gainText, limitText, scoreNoun, studentTail } from '../../src/report/sweep-words.js';
import { rivalsOn } from '../../src/report/sweep.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { gainsOn, groupsOf, paretoFront, pointsOf, qualityOf, scoreOf } from '../../src/sweep/analysis.js';
import { allowancesOf, verdictOf } from '../../src/sweep/budgets.js';

const ACCURACY = { name: 'accuracy', chosenOn: 'validation' };

/** A run for the target that its name starts with, as timed on `a`. */
function run(name, ms, validation, test, { budgetMs = 2, seed = 0, params = 1 } = {}) {
  const model = { validation, test, budgetMs, params, latencyMs: { a: ms } };
  return { name, target: name[0], budget: `${budgetMs}ms`, strategy: 'proxyless', seed, model };
}

const limit = (ms, counts = []) => ({ budget: `${ms}ms`, budgetMs: ms, limitMs: ms, counts });
const gainsOf = (runs, limits) => gainsOn('a', pointsOf(runs, 'a', ACCURACY), limits, ACCURACY);

/** What a run found by itself. */
function finished(name, budget, budgetMs, measuredMs, limits = []) {
  return { cell: { name, budget }, result: { targets: [{ budgetMs, measuredMs, met: true }], limits } };
}
const measured = (latencyMs, originalMs = undefined) => ({ latency: 'measured', latencyMs, originalMs });

const frontOf = (runs, score) => paretoFront(pointsOf(runs, 'a', score)).map((point) => point.run.name);

test('the front is what comparing every pair leaves, ties included', () => {
  for (const seed of range(300)) {
    const random = new Random('front', seed);
    const points = range(random.below(25)).map((id) => ({
      id,
      ms: random.below(8),
      quality: random.below(8),
    }));
    const beats = (a, b) => a.ms <= b.ms && a.quality >= b.quality && (a.ms < b.ms || a.quality > b.quality);
    const unbeaten = points.filter((point) => !points.some((other) => beats(other, point)));
    expect(paretoFront(points)).toEqual(unbeaten.sort((a, b) => a.ms - b.ms));
  }
});

test('the front goes by validation alone, and for an error by the least', () => {
  const runs = [run('a1', 1, 0.7, 0.1), run('a2', 2, 0.6, 0.99), run('a3', 3, 0.8, 0), run('a4', null, 1, 1)];
  expect(frontOf(runs, ACCURACY)).toEqual(['a1', 'a3']);
  expect(frontOf(runs, { name: 'mse', chosenOn: 'validation' })).toEqual(['a1', 'a2']);
});

test.each([
  [{ validationAccuracy: 0.5 }, 'accuracy', 'validation'],
  [{ validationAccuracy: 0.9, validation: { meanIou: 0.4 } }, 'meanIou', 'validation'],
  [{ validationAccuracy: null, validation: { mse: 1, psnr: 20, ssim: 0.5 } }, 'psnr', 'validation'],
  [{ validationAccuracy: null, validation: { mse: 1, mae: 1, r2: 0.2 } }, 'r2', 'validation'],
  [{ validationAccuracy: null, validation: { mse: 1, mae: 1 } }, 'mse', 'validation'],
  [{ validationAccuracy: null, outputErrors: [{ relativeError: 0.1 }] }, 'outputError', 'test'],
])('%j is ranked by %s', (metrics, name, chosenOn) => {
  expect(scoreOf([{ metrics }])).toEqual({ name, chosenOn });
});

test('without labels, runs are ranked by their quality checks, whatever the error of an output says', () => {
  const pruned = (relativeError, check) => ({
    metrics: { validationAccuracy: null, outputErrors: [{ relativeError }] },
    qualityCheck: check && { against: 'original', before: 1, verdict: 'degraded', ...check },
  });
  const results = [
    pruned(0.001, { metric: 'fidelity', after: 0.3, verdict: 'ruined', also: { boxAgreement: 0.6 } }),
    pruned(0.02, { metric: 'boxAgreement', after: 0.85, also: { fidelity: 0.7 } }),
    pruned(0.007, { metric: 'boxAgreement', after: 0.7, also: { fidelity: 0.9 } }),
    pruned(0, { metric: 'boxAgreement', after: 1, fault: 'NaN', verdict: 'ruined' }),
  ];
  const score = scoreOf(results);
  expect(scoreNoun({ score })).toBe('loss of agreement of boxes (F1)');
  const losses = results.map((result) => qualityOf(result, score).test);
  expect(losses).toEqual([0.4, 0.15, 0.3, null]);
  const runs = losses.map((loss, at) => run(`a${at}`, at + 1, null, loss));
  expect(frontOf(runs, score)).toEqual(['a0', 'a1']);
  // A run of an earlier release has no check.
  expect(scoreOf([...results, pruned(0.1)])).toEqual({ name: 'outputError', chosenOn: 'test' });
});

test('a gain compares the best of each side within the budget, and can be a loss', () => {
  const runs = [
    run('a1', 0.9, 0.7, 0.72, { budgetMs: 1 }),
    run('a2', 1.9, 0.8, 0.78),
    // Over its budget, and better only on the test data.
    run('a3', 2.1, 0.9, 0.9),
    run('a4', 1.8, 0.79, 0.95),
    run('b1', 1.5, 0.75, 0.8),
    run('b2', 2.6, 0.85, 0.85),
  ];
  expect(gainsOf(runs, [limit(2), limit(1)])).toEqual([
    { ...limit(1), own: 'a1', other: null, testGain: null, match: 'b1' },
    { ...limit(2), own: 'a2', other: 'b1', testGain: expect.closeTo(-0.02, 9), match: 'b2' },
  ]);
  expect(gainsOf(runs.slice(0, 4), [limit(2)])).toEqual([]);
});

test('a limit on a count holds for both sides, and for the match', () => {
  const counts = [{ unit: 'params', budget: 80_000 }];
  const own = finished('a1', ['70%', '80kparams'], 2, 1.9, [...counts, { unit: 'params', budget: 1e6 }]);
  const runs = [
    run('a1', 1.9, 0.8, 0.8, { params: 80_000 }),
    run('a2', 1, 0.9, 0.9, { params: 500_000 }),
    run('b1', 1, 0.9, 0.9, { params: 500_000 }),
    run('b2', 1.5, 0.7, 0.7),
    run('b3', 3, 0.8, 0.8),
  ];
  const [gain] = gainsOf(runs, allowancesOf([own], measured({ a1: 1.9 })));
  expect(gain).toMatchObject({ counts, own: 'a1', other: 'b2', match: 'b3' });
  expect(limitText(gain)).toMatch(/ms, and 80,000 parameters$/);
});

test("a limit follows the machine's median drift either way, and not the time of one model", () => {
  const own = ['a1', 'a2', 'a3'].map((name) => finished(name, ['1ms'], 1, 0.9));
  const limitsAt = (a1, a2, a3) => allowancesOf(own, measured({ a1, a2, a3 }));
  expect(limitsAt(1.05, 0.9, 0.9)[0].limitMs).toBe(1);
  expect(limitsAt(1.05, 0.45, 0.4)[0].limitMs).toBe(0.5);
  const runs = [run('a1', 1.05, 0.8, 0.8), run('b1', 1.06, 0.9, 0.9)];
  expect(gainsOf(runs, limitsAt(1.05, 0.99, 0.98))).toMatchObject([
    {
      budgetMs: 1,
      limitMs: expect.closeTo(1.1, 9),
      own: 'a1',
      other: 'b1',
      testGain: expect.closeTo(-0.1, 9),
    },
  ]);
});

test("a pruning's share is of the original's final time", () => {
  const own = [
    finished('a1', ['50%'], 1, 0.9),
    finished('a2', ['3ms'], 3, 2),
    finished('a3', ['50%'], 9, null),
  ];
  const timed = measured({ a1: 1.8, a2: 4, a3: 3 }, 5);
  expect(allowancesOf(own, timed).map(({ limitMs }) => limitMs)).toEqual([2.5, 6]);
  expect(verdictOf(own[2], timed)).toEqual({ budgetMs: 2.5, met: false });
});

test('the final timing judges a run that was only predicted, and no other', () => {
  const [guessed, checked] = [null, 0.9].map((ms) => finished('a', ['1ms'], 1, ms));
  expect([guessed, checked].map((each) => verdictOf(each, measured({ a: 9 })).met)).toEqual([false, true]);
  expect(allowancesOf([guessed], measured({ a: 9 }))[0].limitMs).toBe(1);
  guessed.result.targets[0].met = false;
  expect([{ a: 1 }, {}].map((times) => verdictOf(guessed, measured(times)).met)).toEqual([true, false]);
});

test.each([1, 2, 3, 4, 7, 30, 501])(
  "Student's tail at %i degrees is the integral of its density",
  (degrees) => {
    // Over x = tan(u), by the midpoint rule.
    const mass = (from) => {
      const step = (Math.PI / 2 - Math.atan(from)) / 20_000;
      return range(20_000).reduce((total, index) => {
        const x = Math.tan(Math.atan(from) + (index + 0.5) * step);
        return total + step * (1 + x * x) * (1 + (x * x) / degrees) ** (-(degrees + 1) / 2);
      }, 0);
    };
    for (const t of [0, 0.5, 1.96, 4.3, 12.7])
      expect(studentTail(-t, degrees)).toBeCloseTo(mass(t) / mass(0), 6);
  },
);

test('the spread is that of a sample, and a gain within it is called noise', () => {
  const groups = groupsOf(
    [0.8, 0.82, 0.84].map((value, seed) => run(`a${seed}`, 1 + seed, 0.5, value, { seed })),
  );
  expect(groups).toMatchObject([
    {
      seeds: [0, 1, 2],
      test: { mean: expect.closeTo(0.82, 9), sd: expect.closeTo(0.02, 9) },
      latencyMs: { mean: 2, sd: 1 },
    },
  ]);
  const said = (testGain, groups) =>
    gainText({ score: ACCURACY, groups }, { own: 'a', other: 'b', testGain });
  // With two degrees of freedom, 5% lie beyond t = 4.303, which is 12.2 points here.
  expect(said(0.12, groups)).toBe('12 points better, within seed noise');
  expect(said(-0.13, groups)).toBe('13 points worse');
  expect(said(0.1, groupsOf([run('a', 1, 1, 1)]))).toBe('10 points better, on one seed');
});

test('a model is not ranked on a target of another precision', () => {
  const targets = ['float32', 'int8', 'float32'].map((precision, at) => ({ name: 'abc'[at], precision }));
  const runs = ['a', 'b', 'c'].map((name) => run(name, 1, 1, 1));
  expect(rivalsOn({ runs, targets }, targets[0]).map(({ name }) => name)).toEqual(['a', 'c']);
});
