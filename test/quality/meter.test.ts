import { describe, expect, test } from 'vitest';
import { describeQuality, graded, unjoined, verdictRows, worstOf } from '../../src/quality/grade.js';
import { meanInterval, pairedInterval, shareInterval } from '../../src/quality/intervals.js';
import { QualityMeter } from '../../src/quality/meter.js';
import { importMetric } from '../../src/quality/own-metric.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { saved } from '../helpers/files.js';

/** `before` and `after` have the values of one output for each example. They arrive in batches of 7. */
function checked(
  shape,
  before,
  after,
  { labels, name = 'y', use = 'scored', scores, form, givesProbabilities = false, ...criteria } = {},
) {
  const judged = {
    outputs: [{ name, shape }],
    givesProbabilities,
    task: { labels: labels || scores ? use : 'none', form },
    data: { test: { shape: [3, 2, 2] }, classes: labels ? shape[0] : 0 },
  };
  const meter = new QualityMeter(judged, before ? 'original' : 'baseline', criteria);
  for (let at = 0; at < after.length; at += 7) {
    const cut = (rows) => rows && [Float32Array.from(rows.slice(at, at + 7).flat())];
    const batch = { labels: Int32Array.from((labels ?? after.map(() => 0)).slice(at, at + 7)) };
    meter.add(batch, cut(after), cut(before));
  }
  return { ...meter.check(scores), answers: meter.answers };
}

const oneHot = (labels, classes = 4) =>
  labels.map((label) => range(classes).map((at) => Number(at === label)));
const LABELS = range(200).map((at) => at % 4);
const wrongIn = (first, end) =>
  oneHot(LABELS.map((label, at) => (at >= first && at < end ? (label + 1) % 4 : label)));

describe('intervals', () => {
  test("are the published ones: Agresti's paired table, Newcombe's share, and Student's quantiles", () => {
    const close = (low, high, digits) => ({
      low: expect.closeTo(low, digits),
      high: expect.closeTo(high, digits),
    });
    expect(pairedInterval(86, 150, 1600)).toEqual(close(-0.059, -0.021, 3));
    expect(shareInterval(81, 263)).toEqual(close(0.2553, 0.3662, 4));
    expect(meanInterval([-1, 1])).toEqual(close(-12.706, 12.706, 2));
    expect(meanInterval([-1, 0, 1]).high * Math.sqrt(3)).toBeCloseTo(4.303, 2);
    expect(meanInterval([-2, -1, 0, 1, 2]).high / Math.sqrt(0.5)).toBeCloseTo(2.776, 2);
  });

  test('cover a paired change about 95% of the time, by enumeration of 40 examples', () => {
    const [count, gain, loss] = [40, 0.05, 0.15];
    const factorial = (n) => range(n).reduce((all, at) => all * (at + 1), 1);
    let covered = 0;
    for (const gained of range(count + 1)) {
      for (const lost of range(count + 1 - gained)) {
        const [{ low, high }, rest] = [pairedInterval(gained, lost, count), count - gained - lost];
        const ways = factorial(count) / (factorial(gained) * factorial(lost) * factorial(rest));
        if (low <= gain - loss && gain - loss <= high)
          covered += ways * gain ** gained * loss ** lost * (1 - gain - loss) ** rest;
      }
    }
    expect(Math.abs(covered - 0.95)).toBeLessThan(0.015);
  });
});

describe('a classifier', () => {
  test.each([
    [22, 0.89, 'kept'],
    [40, 0.8, 'degraded'],
    [120, 0.4, 'ruined'],
  ])('that is wrong %i times where its original is 20 times has %f, and is %s', (wrong, after, verdict) => {
    const check = checked([4], wrongIn(0, 20), wrongIn(10, 10 + wrong), { labels: LABELS });
    expect(check).toMatchObject({ metric: 'accuracy', before: 0.9, after, verdict, examples: 200 });
    expect(check.low).toBeCloseTo(pairedInterval(10, wrong - 10, 200).low, 5);
    expect(check.also.agreement).toBe(1 - wrong / 200);
    expect(check.advice === undefined).toBe(verdict === 'kept');
    expect(check.answers.map(({ index }) => index)).toEqual([0, 1, 2, 10, 11, 12]);
    expect(check.answers[0]).toMatchObject({
      truth: 'class 0',
      before: { text: 'class 1' },
      after: { text: 'class 0' },
    });
  });

  test('is gated by --max-loss in points, with the limit itself allowed', () => {
    const at = (maxLoss) => checked([4], wrongIn(0, 20), wrongIn(0, 26), { labels: LABELS, maxLoss });
    expect(at(3)).toMatchObject({ lost: 3, met: true, verdict: 'kept' });
    expect(at(2.9)).toMatchObject({ met: false, verdict: 'degraded' });
    expect(describeQuality(at(2.9))).toMatch(
      /^The accuracy is 87.0%, where the original has 90.0% .* NOT kept\.$/,
    );
    expect(at(undefined)).not.toHaveProperty('met');
  });

  test('is judged by agreement without labels, or with labels that its original does not follow', () => {
    const wanted = { metric: 'agreement', before: 1, after: 0.9, verdict: 'degraded' };
    expect(checked([4], wrongIn(0, 0), wrongIn(0, 20), { name: 'logits' })).toMatchObject(wanted);
    // Nothing shows that an output named y holds classes, and as values these are far off.
    expect(checked([4], wrongIn(0, 0), wrongIn(0, 20))).toMatchObject({
      metric: 'fidelity',
      verdict: 'ruined',
    });
    expect(checked([4], wrongIn(0, 200), wrongIn(20, 200), { labels: LABELS })).toMatchObject(wanted);
  });

  test('that was trained is ruined at chance, even where one class makes that look good', () => {
    const lopsided = range(200).map((at) => Number(at < 10));
    const lazy = checked([4], undefined, oneHot(lopsided.map(() => 0)), { labels: lopsided, maxLoss: 5 });
    expect(lazy).toMatchObject({
      before: 0.95,
      after: 0.95,
      verdict: 'ruined',
      against: 'baseline',
      met: false,
    });
    expect(checked([4], undefined, wrongIn(0, 142), { labels: LABELS }).verdict).toBe('ruined');
    expect(checked([4], undefined, wrongIn(0, 60), { labels: LABELS })).toMatchObject({
      before: 0.25,
      verdict: 'kept',
    });
  });

  test('is ruined by a NaN, however right it is', () => {
    const after = wrongIn(0, 0).with(9, [0, 1, NaN, 0]);
    expect(checked([4], wrongIn(0, 0), after, { labels: LABELS, maxLoss: 50 })).toMatchObject({
      verdict: 'ruined',
      met: false,
      fault: 'The output "y" is NaN or infinite on test example 9.',
    });
  });
});

test('harm to scores shows beside pixels in the same output, along either axis', () => {
  const random = new Random('joined');
  // Three channels of pixels and one of scores, at 5 positions.
  const before = range(30).map(() => [
    ...random.floats(15, 100, 400),
    ...range(5).map((at) => Number(at === random.below(5))),
  ]);
  const after = before.map((row) => row.map((value, at) => (at < 15 ? value : 0.4 * value)));
  const scores = before.flatMap((row) => row.slice(15));
  const share = scores.filter(Boolean).length / scores.length;
  const wanted = {
    metric: 'fidelity',
    after: expect.closeTo(1 - 0.6 / Math.sqrt(1 - share), 4),
    verdict: 'ruined',
    parts: [
      { output: 'y', first: 0, end: 3, error: 0 },
      { output: 'y', first: 3, end: 4, error: expect.closeTo(0.6 / Math.sqrt(1 - share), 2) },
    ],
  };
  const turned = (rows) => rows.map((row) => range(20).map((at) => row[(at % 4) * 5 + Math.floor(at / 4)]));
  expect(checked([4, 5], before, after)).toMatchObject({
    ...wanted,
    detail: expect.stringContaining('y[3:4]'),
  });
  expect(checked([5, 4], turned(before), turned(after))).toMatchObject(wanted);
  const check = checked([4, 5], before, after);
  expect(verdictRows(check).at(-1)[1]).toMatch(/y\[0:3\] by 0.0%, y\[3:4\] by 6\d/);
  expect(unjoined([{ output: 'y' }, { output: 'z' }], check)).toEqual([{ output: 'z' }]);
  expect(checked([4, 5], before, before)).toMatchObject({ after: 1, verdict: 'kept' });
});

test('masks are judged by their mean IoU', () => {
  const maps = (mask) => [[...mask.map((on) => 1 - on), ...mask]];
  // The background is shared at 2 of 3 positions, and the object at 1 of 2.
  expect(checked([2, 2, 2], maps([0, 0, 1, 1]), maps([0, 0, 0, 1]))).toMatchObject({
    metric: 'maskAgreement',
    after: expect.closeTo((2 / 3 + 1 / 2) / 2, 5),
  });
});

test.each([
  ['last', [2, 2, 5], (mask) => oneHot(mask, 5).flat()],
  ['as numbers', [1, 2, 2], (mask) => mask],
  ['as numbers without an axis', [2, 2], (mask) => mask],
])('masks with their classes %s are told apart by class', (_, shape, mapOf) => {
  // The background is kept, and so is half of an object; its other half goes to a third class.
  for (const outputKind of [undefined, 'masks']) {
    const { metric, after, also } = checked(shape, [mapOf([0, 0, 3, 3])], [mapOf([0, 0, 3, 2])], {
      outputKind,
    });
    expect({ [metric]: after, ...also }.maskAgreement).toBeCloseTo((1 + 1 / 2 + 0) / 3, 5);
  }
});

test('scores that each stand alone are ruined once they all sink, though the top one stays', () => {
  const before = oneHot(LABELS).map((row) => row.map((on) => 0.1 + 0.8 * on));
  const after = before.map((row) => row.map((score) => score / 3));
  expect(checked([4], before, after, { givesProbabilities: true })).toMatchObject({
    verdict: 'ruined',
    also: { agreement: 1 },
  });
});

test('labels that the original does not follow are set aside in so many words', () => {
  const check = checked([4], wrongIn(0, 200), wrongIn(0, 200), { labels: LABELS });
  expect(describeQuality(check)).toContain(
    'the labels are set aside, since the accuracy is only 0.0% before',
  );
});

test('images without targets have a PSNR against the original', () => {
  const before = [range(12).map((at) => at % 2)];
  const check = checked([3, 2, 2], before, [before[0].map((value) => value + 0.01)]);
  expect(check).toMatchObject({
    metric: 'fidelity',
    after: expect.closeTo(0.98, 4),
    also: { psnr: expect.closeTo(40, 3) },
  });
});

test('embeddings that keep their direction but lose their neighbours are ruined', () => {
  const random = new Random('embeddings');
  const vectors = () => range(60).map(() => range(16).map(() => 10 + random.normal()));
  const [before, name] = [vectors(), 'embedding'];
  const doubled = checked(
    [16],
    before,
    before.map((row) => row.map((value) => 2 * value)),
    { outputKind: name },
  );
  expect(doubled).toMatchObject({
    metric: 'cosine',
    after: expect.closeTo(1, 5),
    verdict: 'kept',
    also: { neighbours: 1 },
  });
  const other = checked([16], before, vectors(), { name });
  expect(other).toMatchObject({ metric: 'neighbours', verdict: 'ruined' });
  expect(other.also.cosine).toBeGreaterThan(0.98);
  expect(checked([2], [[1, 0]], [[3, 4]], { outputKind: name }).after).toBeCloseTo(0.6, 5);
});

test("a task's own scores are its figure, and a point of PSNR is a decibel", () => {
  const of = (scores, before = [[1]]) =>
    checked([1], before, [[1]], { scores, form: { task: 'regression' } });
  const [baseline, before] = [{ psnr: 12 }, { psnr: 30 }];
  expect(of({ after: { psnr: 29 }, before, baseline })).toMatchObject({
    metric: 'psnr',
    lost: 1,
    verdict: 'degraded',
  });
  expect(of({ after: { psnr: 15 }, before, baseline }).verdict).toBe('ruined');
  expect(of({ after: { r2: 0.01 }, baseline: { r2: -0.01 } }, null)).toMatchObject({
    metric: 'r2',
    verdict: 'ruined',
  });
});

test('an output kind that does not fit is refused', () => {
  expect(() => checked([4], wrongIn(0, 0), wrongIn(0, 0), { outputKind: 'yolox' })).toThrow(
    "--output-kind is yolox, but the model's outputs do not read as that: y (4)",
  );
});

test("the user's metric takes the place of the usual one, and its mistakes are named", async () => {
  const using = async (source) =>
    checked([4], wrongIn(0, 0), wrongIn(0, 10), {
      labels: LABELS,
      metric: await importMetric(saved('hits.mjs', source)),
    });
  expect(await using('export default ({ outputs, label }) => outputs.y.values[label] / 2')).toMatchObject({
    ...{ metric: 'hits', before: 0.5, after: 0.475, verdict: 'degraded' },
    also: { accuracy: 0.95 },
  });
  await expect(using('export default () => NaN')).rejects.toThrow(
    'must return a finite number, but gave NaN',
  );
  await expect(using('export default ({ outputs }) => outputs.z.values')).rejects.toThrow(
    'failed on test example 0',
  );
  await expect(using('export const score = 1')).rejects.toThrow('needs a function as its default export');
  await expect(using('\nthrow new Error("no")')).rejects.toThrow(/In the metric module .*hits.mjs.*: no/);
});

test('of several checks, one that misses --max-loss counts before a worse verdict', () => {
  const check = (after, maxLoss) =>
    graded(
      { metric: 'accuracy', before: 0.9, after, chance: 0.1, against: 'original', examples: 9 },
      maxLoss,
    );
  expect(worstOf([check(0.9), check(0.2), check(0.8)]).after).toBe(0.2);
  expect(worstOf([check(0.2, 90), check(0.8, 1)]).after).toBe(0.8);
});
