import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { withDestination } from '../../src/deploy/publish.js';
import { packagePath } from '../../src/support/files.js';
import { exported, filesIn, runNode } from '../helpers/bundles.js';
import { fixture, saved, scratch } from '../helpers/files.js';

const FRESH = {
  'model.onnx': 'new model',
  'sample-input-0.bin': 'new input',
  'manifest.json': 'new manifest',
};
const MINE = { 'notes.txt': 'mine', 'example-node.mjs': 'edited' };

/** Publishes FRESH again and again, each time in the next folder, and lets the next write or move go wrong. */
const SABOTEUR = `
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
const [fault, first, ...folders] = process.argv.slice(2);
let left;
for (const name of ['writeFileSync', 'renameSync']) {
  const real = fs[name];
  fs[name] = (...args) => {
    if (left-- !== 0) return real(...args);
    if (fault === 'kill') process.kill(process.pid, 'SIGKILL');
    throw Object.assign(new Error(), { code: 'ENOSPC' });
  };
}
syncBuiltinESMExports();
const { withDestination } = await import(${JSON.stringify(pathToFileURL(packagePath('dist/deploy/publish.js')))});
for (const [index, out] of folders.entries()) {
  await withDestination({ out, force: true, sources: [] }, async (publish) => {
    left = Number(first) + index;
    publish(new Map(Object.entries(${JSON.stringify(FRESH)})));
  }).then(() => console.log('done'), (error) => console.log(error.message));
  left = -1;
}`;
const saboteur = saved('saboteur.mjs', SABOTEUR);

let old;
beforeAll(async () => {
  old = { ...filesIn((await exported({ model: fixture('v2/original.onnx') })).out), ...MINE };
});

function usedFolder() {
  const out = scratch('bundle');
  mkdirSync(out);
  for (const [name, text] of Object.entries(old)) writeFileSync(join(out, name), text, 'latin1');
  return out;
}

function publishFresh(out) {
  return withDestination({ out, force: true, sources: [] }, async (publish) =>
    publish(new Map(Object.entries(FRESH))),
  );
}

test("the files of the old bundle go, and the user's stay", async () => {
  const out = usedFolder();
  await publishFresh(out);
  expect(filesIn(out)).toEqual({ ...FRESH, ...MINE });
  expect(readdirSync(out)).toHaveLength(5);
});

test('a disk that fills up at any step leaves the folder as it was', async () => {
  const folders = Array.from({ length: 16 }, usedFolder);
  const lines = (await runNode(saboteur, 'full', '0', ...folders)).stdout.trim().split('\n');
  expect([lines[0], lines.at(-1)]).toEqual([expect.stringContaining('the disk is full'), 'done']);
  folders.forEach((out, step) =>
    expect(filesIn(out)).toEqual(lines[step] === 'done' ? { ...FRESH, ...MINE } : old),
  );
});

test.each([1, 3, 4, 9, 11])(
  'a kill at step %i leaves the old bundle or none, and the next export works',
  async (step) => {
    const out = usedFolder();
    expect((await runNode(saboteur, 'kill', String(step), out)).status).toBe('SIGKILL');
    const left = filesIn(out);
    if ('manifest.json' in left) expect(left).toEqual(old);
    expect(left).toMatchObject(MINE);
    await publishFresh(out);
    expect(filesIn(out)).toMatchObject(FRESH);
    expect(readdirSync(out).filter((name) => name.startsWith('.'))).toEqual([]);
  },
);

test('a new folder appears in one step', async () => {
  const out = scratch('bundle');
  expect((await runNode(saboteur, 'kill', '3', out)).status).toBe('SIGKILL');
  expect(existsSync(out)).toBe(false);
  await publishFresh(out);
  expect(readdirSync(dirname(out))).toEqual(['bundle']);
});

test('two exports cannot write one folder', async () => {
  for (const out of [scratch('bundle'), usedFolder()]) {
    const rival = withDestination({ out, force: true, sources: [] }, () => publishFresh(out));
    await expect(rival).rejects.toThrow('is being written by process');
  }
});
