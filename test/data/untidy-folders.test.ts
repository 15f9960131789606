import { cpSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { npz } from '../../examples/derive-data.mjs';
import { array } from '../helpers/arrays.js';
import { all, contentOf, counts, everything, folderOf, loaded, NUMBERED, put } from '../helpers/data.js';

const CLASSES = { a: 5, b: 5, c: 5 };
const reds = (images) => all(images).map(({ pixels }) => pixels[0]);

function withCopy(sizes, from, to) {
  const root = folderOf(sizes);
  cpSync(join(folderOf(sizes), from), join(root, to), { recursive: true });
  return root;
}

test.each([
  [{ 'ant/train': 4, 'ant/test': 2, 'bee/train': 4, 'bee/test': 1 }, [4, 5, 10]],
  [{ 'x/ant/Training': 4, 'x/ant/ant_test': 2, 'x/bee/train_imgs': 4, 'x/bee/test/deep': 1 }, [4, 5, 10]],
  [{ 'ant/train': 4, 'ant/test': 2, 'bee/train': 4, 'bee/val': 2, cow: 3 }, [4, 5]],
])('splits inside the classes of %j are used', async (sizes, tested) => {
  const data = await loaded(folderOf(sizes));
  expect([data.classNames.slice(0, 2), reds(data.test), data.warnings]).toEqual([['ant', 'bee'], tested, []]);
  expect(all(data.test).map(({ label }) => label)).toEqual(tested.map((red) => +(red > 5)));
  expect(everything(data)).toHaveLength(Object.values(sizes).reduce((sum, each) => sum + each));
  expect(data.notes[0]).toContain('The splits lie inside the classes');
});

test('subfolders of classes that only sound like splits stay in their classes', async () => {
  const data = await loaded(
    folderOf({ 'lab/test_tube': 3, 'lab/flask': 3, 'rail/train': 3, 'rail/tram': 3 }),
  );
  expect([data.classNames, counts(data)]).toEqual([
    ['lab', 'rail'],
    [8, 2, 2],
  ]);
});

test.each(['$RECYCLE.BIN/S-1-5-21', 'System Volume Information', '#recycle', 'a/@Recycle', 'lost+found'])(
  '%s is left out and named',
  async (name) => {
    const data = await loaded(folderOf({ ...CLASSES, [name]: 4 }));
    expect(data.digest).toBe((await loaded(folderOf(CLASSES))).digest);
    expect(data.warnings).toEqual([expect.stringContaining(name.replace(/\/S-.*|^a\//, ''))]);
  },
);

test("a bin's images do not hide the arrays beside it, and a class may be called recycled", async () => {
  const arrays = {
    x: array([20, 4, 4], (row) => 40 + row, Uint8Array),
    y: array([20], (row) => row % 2, Uint8Array),
  };
  const folder = folderOf({ '$RECYCLE.BIN/a': 4, '$RECYCLE.BIN/b': 4 }, { 'set/data.npz': npz(arrays) });
  expect(everything(await loaded(folder))).toHaveLength(20);
  expect((await loaded(folderOf({ organic: 4, recycled: 4 }))).classes).toBe(2);
});

test.each([
  ['.', 'pets'],
  ['.', 'archive/pets'],
  ['.', 'b/pets'],
  ['a', 'a/a'],
  ['a', 'a - Copy'],
  ['b', 'b (1)'],
])('a copy of %s at %s is left out and named', async (from, to) => {
  const root = withCopy(CLASSES, from, to);
  const data = await loaded(root);
  expect(data.digest).toBe((await loaded(folderOf(CLASSES))).digest);
  expect(data.warnings).toEqual([
    `These folders are copies of others, and are left out:\n  ${join(root, to)}`,
  ]);
});

test('folders with the same names but other images, and classes copied out of loose images, are no copies', async () => {
  expect((await loaded(folderOf({ a: 4, b: 4, 'c/a': 4, 'c/b': 4, 'a 2': 4 }))).classes).toBe(4);
  const root = folderOf({ a: 20, b: 5 });
  for (const name of readdirSync(join(root, 'a')).slice(0, 15))
    cpSync(join(root, 'a', name), join(root, name));
  expect((await loaded(root)).classNames).toEqual(['a', 'b']);
});

test('a name in NFC beside itself in NFD is one folder', async ({ skip }) => {
  if (process.platform === 'darwin') skip('macOS holds only one of them');
  const [composed, apart] = ['caf\u00e9', 'cafe\u0301'];
  const data = await loaded(folderOf({ [composed]: 3, [apart]: 3, tea: 4 }));
  expect([data.classNames, data.warnings]).toEqual([[composed, 'tea'], []]);
  expect(
    contentOf(data.train, data.validation, data.test).filter((each) => each.startsWith('0:')),
  ).toHaveLength(6);
  const wrapped = folderOf({ [`${composed}/a`]: 3, [`${apart}/a`]: 2, [`${apart}/b`]: 4 });
  mkdirSync(join(wrapped, composed, 'b'));
  const inner = await loaded(wrapped);
  expect([inner.classNames, everything(inner).length, inner.warnings]).toEqual([['a', 'b'], 9, []]);
});

test.each([
  { 'pets/a': 5, 'pets/b': 5 },
  { 'x/pets/train/a': 5, 'x/pets/train/b': 5, 'x/pets/test/a': 2 },
])('a preview beside %j is left out with a note', async (sizes) => {
  const root = folderOf(sizes);
  const { digest } = await loaded(root);
  put(root, 'preview.png', NUMBERED[50]);
  const data = await loaded(root);
  expect([data.digest, data.warnings]).toEqual([digest, []]);
  expect(data.notes[0]).toContain(join(root, 'preview.png'));
});

test('a run that began when every subfolder counted finds the same data again', async () => {
  // Without the names that are now told apart, the same images have the classes and the splits that they had then.
  for (const [sizes, asThen] of [
    [
      { '$RECYCLE.BIN': 4, ...CLASSES },
      { $bin: 4, ...CLASSES },
    ],
    [
      { 'a/test': 2, 'a/train': 4, 'b/test': 2, 'b/train': 4 },
      { 'a/1': 2, 'a/2': 4, 'b/1': 2, 'b/2': 4 },
    ],
  ]) {
    const [root, { digest }] = [folderOf(sizes), await loaded(folderOf(asThen))];
    const [fresh, resumed] = [await loaded(root), await loaded(root, { digest })];
    expect([fresh.digest === digest, resumed.digest]).toEqual([false, digest]);
    expect(resumed.notes.at(-1)).toContain('keeps the classes and splits that it began with');
    for (const other of [fresh.digest, 'of other data'])
      expect((await loaded(root, { digest: other })).notes).toEqual(fresh.notes);
  }
});
