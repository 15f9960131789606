import { expect, test } from 'vitest';
import { Roster } from '../../src/data/labels.js';
import { ignoreProgress } from '../../src/support/progress.js';

function labelling(options) {
  const roster = new Roster('photos.csv', ignoreProgress);
  for (const label of ['305', '883', '991']) roster.add('train', label, () => 'train.csv');
  roster.add('test', '993', () => 'test.csv');
  return roster.finish({ unlabelled: true, ...options });
}

test("a few of a model's classes keep their numbers, and all of its classes count", () => {
  expect(labelling({ output: [1000] })).toMatchObject({
    classes: 1000,
    labels: Uint32Array.of(305, 883, 991, 993),
  });
});

test.each([{}, { output: [993] }, { output: [21843] }, { output: [1000], unlabelled: false }])(
  'with %o, the training labels say how many classes there are',
  (options) => expect(() => labelling(options)).toThrow('beyond the 992 classes'),
);
