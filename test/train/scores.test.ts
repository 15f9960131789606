import { execFileSync } from 'node:child_process';
import * as tf from '@tensorflow/tfjs';
import { beforeEach, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { packagePath } from '../../src/support/files.js';
import { taskLoss } from '../../src/train/losses.js';
import { scorerOf } from '../../src/train/scores.js';
import { taskOf } from '../../src/train/task.js';
import { need } from '../helpers/tools.js';

const FORMS = {
  images: { task: 'inpainting', outputs: 3, values: {} },
  values: { task: 'dense', outputs: 3, values: {} },
  classes: { task: 'dense', outputs: 3 },
};
let peer;

beforeEach(({ skip }) => {
  peer ??= JSON.parse(execFileSync(need('torchvision', skip), [packagePath('test/train/scores.py')]));
});

test.each(Object.keys(FORMS))("the scores of %s, batch by batch, are PyTorch's", (kind) => {
  const { outputs, targets, scores, accuracy = null } = peer[kind];
  const scorer = scorerOf(FORMS[kind]);
  for (const [from, to] of [
    [0, 3],
    [3, 4],
  ]) {
    const rows = (all) => Float32Array.from(all.slice((from * all.length) / 4, (to * all.length) / 4));
    scorer.add(rows(outputs), { targets: rows(targets), inputs: [{ shape: [to - from, 13, 17, 3] }] });
  }
  const result = scorer.result();
  expect([Object.keys(result.scores), result.accuracy]).toEqual([Object.keys(scores), accuracy]);
  for (const name of Object.keys(scores)) expect(result.scores[name] / scores[name], name).toBeCloseTo(1, 5);
});

test("the loss of classes by position, and its gradient, are PyTorch's", async () => {
  await selectBackend({ backend: 'builtin', threads: 1 }, () => undefined);
  const { outputs, targets, loss, gradient } = peer.classes;
  const [task, batch] = [
    taskOf({ form: FORMS.classes }),
    { inputs: [], targets: Float32Array.from(targets) },
  ];
  const { value, grad } = tf.valueAndGrad((x) => taskLoss(task, [x], batch))(
    tf.tensor(outputs, [4, 13, 17, 3]),
  );
  expect(value.dataSync()[0]).toBeCloseTo(loss, 5);
  expect(Math.max(...grad.dataSync().map((each, at) => Math.abs(each - gradient[at])))).toBeLessThan(1e-8);
});
