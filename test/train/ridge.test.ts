import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { argMax, dot, mean, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { fitRidge } from '../../src/train/ridge.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

const tensorOf = (rows) => ({ shape: [rows.length, rows[0].length], values: Float32Array.from(rows.flat()) });
const answerOf = ({ matrix, bias }, row) =>
  [...bias].map((offset, k) => offset + dot(matrix.subarray(k * row.length, (k + 1) * row.length), row));

test('the answer for an example is that of a fit without it', () => {
  const random = new Random('ridge');
  const x = range(80).map(() => [...random.floats(12)].map((value, at) => 3 + (at + 1) * value));
  const y = x.map((row) => [row[0] - row[5] + 2 * random.uniform(), row[9]]);
  const fit = fitRidge(tensorOf(x), tensorOf(y), false);
  const [left, seen] = [[], []];
  for (const at of range(12)) {
    const without = fitRidge(tensorOf(x.toSpliced(at, 1)), tensorOf(y.toSpliced(at, 1)), false);
    const wanted = answerOf(without, x[at])[0];
    left.push(Math.abs(fit.answers.values[2 * at] - wanted));
    seen.push(Math.abs(answerOf(fit, x[at])[0] - wanted));
  }
  // The scales of the features move a little with the example.
  expect(mean(left)).toBeLessThan(0.05 * mean(seen));
});

test('features that say nothing score as chance does, though a fit knows its examples by heart', () => {
  const random = new Random('noise');
  const x = range(120).map(() => [...random.floats(200)]);
  const y = x.map((_, at) => range(4).map((label) => Number(label === at % 4)));
  const { loss, accuracy } = fitRidge(tensorOf(x), tensorOf(y), true);
  expect(loss).toBeGreaterThan(0.95 * Math.log(4));
  expect(accuracy).toBeLessThan(0.4);
});

test('the logits of classes that overlap are as sure as they are right', () => {
  const random = new Random('classes');
  const draw = (count) =>
    range(count).map((at) => [...random.floats(6)].map((value, k) => value + 0.5 * (k === at % 3)));
  const x = draw(600);
  const fit = fitRidge(
    tensorOf(x),
    tensorOf(x.map((_, at) => range(3).map((k) => Number(k === at % 3)))),
    true,
  );
  const logits = draw(3000).map((row) => answerOf(fit, row));
  const right = mean(logits.map((row, at) => Number(argMax(row) === at % 3)));
  const sure = mean(
    logits.map((row) => 1 / row.reduce((total, logit) => total + Math.exp(logit - Math.max(...row)), 0)),
  );
  expect(Math.abs(fit.accuracy - right)).toBeLessThan(0.05);
  expect(Math.abs(sure - right)).toBeLessThan(0.04);
});
