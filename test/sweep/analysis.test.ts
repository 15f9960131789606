import { expect, test } from 'vitest';
import { gainText } from '../../src/report/sweep-words.js';
import { rivalsOn } from '../../src/report/sweep.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { gainsOn, groupsOf, paretoFront, pointsOf, scoreOf } from '../../src/sweep/analysis.js';

const ACCURACY = { name: 'accuracy', chosenOn: 'validation' };

/** A run for the target that its name starts with, as timed on `a`. */
function run(name, ms, validation, test, { budgetMs = 2, seed = 0 } = {}) {
  const model = { validation, test, budgetMs, latencyMs: { a: ms } };
  return { name, target: name[0], budget: `${budgetMs}ms`, strategy: 'proxyless', seed, model };
}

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
  expect(scoreOf([metrics])).toEqual({ name, chosenOn });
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
  expect(gainsOn('a', pointsOf(runs, 'a', ACCURACY), ACCURACY)).toEqual([
    { budget: '1ms', budgetMs: 1, limitMs: 1, own: 'a1', other: null, testGain: null, match: 'b1' },
    {
      budget: '2ms',
      budgetMs: 2,
      limitMs: 2,
      own: 'a2',
      other: 'b1',
      testGain: expect.closeTo(-0.02, 9),
      match: 'b2',
    },
  ]);
  expect(gainsOn('a', pointsOf(runs.slice(0, 4), 'a', ACCURACY), ACCURACY)).toEqual([]);
  // It kept its budget when the machine was faster.
  runs[2].model.met = true;
  const [, raised] = gainsOn('a', pointsOf([...runs, run('b3', 2.05, 0.8, 0.8)], 'a', ACCURACY), ACCURACY);
  expect(raised).toMatchObject({ budgetMs: 2, limitMs: 2.1, own: 'a3', other: 'b3' });
});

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
  expect(said(0.03, groups)).toBe('3 points better, within seed noise');
  expect(said(-0.1, groups)).toBe('10 points worse');
  expect(said(0.1, groupsOf([run('a', 1, 1, 1)]))).toBe('10 points better, on one seed');
});

test('a model is not ranked on a target of another precision', () => {
  const targets = ['float32', 'int8', 'float32'].map((precision, at) => ({ name: 'abc'[at], precision }));
  const runs = ['a', 'b', 'c'].map((name) => run(name, 1, 1, 1));
  expect(rivalsOn({ runs, targets }, targets[0]).map(({ name }) => name)).toEqual(['a', 'c']);
});
