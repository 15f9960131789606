/** Every figure of a padded batch must be that of its tokens alone, whatever the padding holds. */
import * as tf from '@tensorflow/tfjs';
import { expect, test } from 'vitest';
import { orderedBatches } from '../../src/data/batches.js';
import { paddingOf, tokenMask, withoutPadding } from '../../src/data/padding.js';
import { takenByInputs } from '../../src/options/preprocessing.js';
import { QualityMeter } from '../../src/quality/meter.js';
import { dot, mean, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { randomDirections } from '../../src/train/distillation.js';
import { toChannelsLast } from '../../src/train/layout.js';
import { taskLoss } from '../../src/train/losses.js';
import { scorerOf } from '../../src/train/scores.js';
import { array, int64s, npzFile } from '../helpers/arrays.js';
import { loaded } from '../helpers/data.js';

await tf.setBackend('cpu');

const [LENGTHS, L, C] = [[2, 5, 3, 1], 5, 3];
const N = LENGTHS.length;
const isToken = LENGTHS.flatMap((length) => range(L).map((at) => Number(at < length)));
const TOKENS = sum(isToken);
const labels = new Int32Array(N);
const batch = {
  inputs: [{ shape: [N, L], values: Float32Array.from(isToken), asIs: true, padsWith: 0 }],
  labels,
};

/** A row for each token, and the same rows padded with wild values. */
function drawn(stream, width = C) {
  const rows = new Random(stream).floats(TOKENS * width, -1, 1);
  const values = new Random(stream, 'padding').floats(N * L * width, -50, 50);
  let next = 0;
  isToken.forEach((is, at) => is && values.set(rows.subarray(next, (next += width)), at * width));
  return { rows, values };
}
const held = (values) => {
  const turned = toChannelsLast({ shape: [N, L, C], values });
  return tf.tensor(turned.values, turned.shape);
};
const [own, taught, wanted] = ['own', 'taught', 'wanted'].map((stream) => drawn(stream));

test('the positions of a value are found by its shape', () => {
  const padding = paddingOf(batch);
  expect(withoutPadding({ shape: [N, L, C], values: own.values }, padding)).toEqual(own.rows);
  expect(withoutPadding({ shape: [N * L, C], values: own.values }, padding)).toEqual(own.rows);
  const byHead = range(N).flatMap((row) =>
    range(2).flatMap(() => range(L * C).map((at) => isToken[row * L + Math.floor(at / C)])),
  );
  expect([...tokenMask([N, 2, L, C], padding)]).toEqual(byHead);
  expect(tokenMask([N, L], padding)).toBeUndefined();
  expect(paddingOf({ inputs: [{ shape: [N, L], values: own.values }] })).toBeUndefined();
});

const classes = Float32Array.from(isToken, (is, at) => (is ? at % C : -1));
test.each([
  ['distillation', { labels: 'none' }, undefined, undefined],
  [
    'values',
    { labels: 'learned', form: { task: 'dense', values: {} } },
    toChannelsLast({ shape: [N, L, C], values: wanted.values }).values,
    wanted.rows,
  ],
  ['classes', { labels: 'learned', form: { task: 'dense' } }, classes, classes.filter((label) => label >= 0)],
])('the loss of %s is that of the tokens, and padding gets no gradient', (name, task, targets, ofTokens) => {
  const flat = ({ rows }) => tf.tensor(rows, [TOKENS, C]);
  const expected = taskLoss(task, [flat(own)], { inputs: [], labels, targets: ofTokens }, [flat(taught)]);
  const byToken = {
    ...task,
    form: task.form && { ...task.form, output: [L, C], classesLast: name === 'classes' },
  };
  const { value, grad } = tf.valueAndGrad((output) =>
    taskLoss(byToken, [output], { ...batch, targets }, [held(taught.values)]),
  )(held(own.values));
  expect(value.dataSync()[0]).toBeCloseTo(expected.dataSync()[0], 4);
  expect(
    tf
      .sum(tf.abs(grad), 1)
      .arraySync()
      .flat()
      .map((each) => Number(each > 0)),
  ).toEqual(isToken);
});

test('a probe of the outputs points along tokens alone', () => {
  const graph = { outputs: ['y'], nodes: [] };
  const [direction] = randomDirections([held(own.values)], graph, new Random(0), paddingOf(batch));
  expect([...tf.sign(tf.sum(tf.abs(tf.tensor(direction, [N, C, L])), 1)).dataSync()]).toEqual(isToken);
});

test('the scores of values are those of the tokens', () => {
  const turned = ({ values }) => held(values).dataSync();
  const [padded, plain] = [{ outputs: L, output: [L, C] }, { outputs: C }].map((form) =>
    scorerOf({ task: 'dense', values: {}, ...form }),
  );
  padded.add(turned(own), { ...batch, targets: turned(wanted) });
  plain.add(own.rows, { inputs: [], labels, targets: wanted.rows });
  expect(padded.result()).toEqual(plain.result());
});

function judged(outputs, after, before, criteria) {
  const about = {
    outputs,
    task: { labels: 'none' },
    data: { test: { shape: [L], read: () => ({}) }, classes: 0 },
  };
  const meter = new QualityMeter(about, 'original', criteria);
  meter.add(batch, after, before);
  const { metric, after: figure, also } = meter.check();
  return { [metric]: figure, ...also };
}

test('embeddings are compared by the mean over their tokens, or as the model pooled them', () => {
  const cosine = (a, b) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
  const pooled = ({ values }, row) =>
    range(C).map((c) => mean(range(LENGTHS[row]).map((at) => values[(row * L + at) * C + c])));
  const tokens = { name: 'last_hidden_state', shape: [L, C] };
  const figures = judged([tokens], [own.values], [taught.values]);
  expect(figures.cosine).toBeCloseTo(
    mean(range(N).map((row) => cosine(pooled(own, row), pooled(taught, row)))),
    5,
  );
  const vectors = new Random('pooled').floats(N * L, -1, 1);
  const both = [tokens, { name: 'sentence_embedding', shape: [L] }];
  expect(judged(both, [own.values, vectors], [taught.values, vectors]).cosine).toBeCloseTo(1, 5);
});

test.each([
  ['last_hidden_state', [L, C], 'cosine'],
  ['logits', [L, C], 'maskAgreement'],
  ['start_logits', [L], 'fidelity'],
])('a %s that differs only at padding has lost nothing', (name, shape, metric) => {
  const width = shape[1] ?? 1;
  const { values } = drawn('same', width);
  const other = values.map((value, at) => (isToken[Math.floor(at / width)] ? value : NaN));
  const figures = judged([{ name, shape }], [other], [values]);
  expect(figures[metric]).toBeCloseTo(1, 5);
  expect(figures.fidelity).toBe(1);
});

test('arrays have their padding in attention_mask, and what was saved for it is no target', async () => {
  const inputs = ['input_ids', 'attention_mask'].map((name) => ({ name, type: 'int64', shape: [1, L] }));
  const read = (targets) => {
    const path = npzFile({
      input_ids: int64s([20, L], () => 1),
      attention_mask: int64s([20, L], (_, at) => Number(at < 2)),
      labels: targets,
    });
    return loaded(path, takenByInputs({ name: 'model', inputs }, [1, L, C]));
  };
  const tags = await read(int64s([20, L], (row, at) => (at < 2 ? 1 + ((row * at) % 2) : 0)));
  const [first] = orderedBatches(tags.test, 1);
  expect([...paddingOf(first).isToken]).toEqual([1, 1, 0, 0, 0]);
  expect([[...first.targets.slice(2)], tags.form.commonest]).toEqual([[-1, -1, -1], 1]);
  const { form } = await read(array([20, L, C], (_, at) => (at < 2 * C ? at : 1000)));
  for (const each of form.values.mean) expect(each).toBeCloseTo(2.5, 6);
});
