import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import sharp from 'sharp';
import { expect } from 'vitest';
import { loadDataset } from '../../src/data/load.js';
import { InputError } from '../../src/support/errors.js';
import { range } from '../../src/support/numbers.js';
import { scratch } from './files.js';

export const SPLITS = ['train', 'validation', 'test'];
export const all = (images) => range(images.count).map((index) => images.read(index));
export const everything = (data) => SPLITS.flatMap((split) => all(data[split]));
export const counts = (data) => SPLITS.map((split) => data[split].count);

export function painted(width, height, colourAt) {
  const pixels = range(width * height).flatMap((at) => colourAt(at % width, Math.floor(at / width)));
  const channels = pixels.length / (width * height);
  return sharp(Uint8Array.from(pixels), { raw: { width, height, channels } });
}

export const plain = (colour, side = 4) => painted(side, side, () => colour);
/** The red of image `i` is `i`, which tells it from the others. */
export const NUMBERED = await Promise.all(range(60).map((red) => plain([red, 200, 100]).png().toBuffer()));

export function put(root, name, content) {
  mkdirSync(dirname(join(root, name)), { recursive: true });
  writeFileSync(join(root, name), content);
}

/** `sizes` gives the number of images in each subfolder. They are numbered through, in that order. */
export function folderOf(sizes, extra = {}) {
  const root = scratch('images');
  mkdirSync(root);
  let next = 0;
  for (const [folder, count] of Object.entries(sizes))
    for (const index of range(count)) put(root, `${folder}/${index}.png`, NUMBERED[next++]);
  for (const [name, content] of Object.entries(extra)) put(root, name, content);
  return root;
}

export async function loaded(folder, options = {}) {
  const events = [];
  const data = await loadDataset(folder, { ...options, onProgress: (event) => events.push(event) });
  const warnings = events.filter(({ type }) => type === 'warning').map(({ message }) => message);
  const notes = events.filter(({ type }) => type === 'note').map(({ message }) => message);
  return { ...data, events, warnings, notes };
}

/** Each image as `label:pixels`, sorted, whichever split it is in. */
export function contentOf(...splits) {
  return splits
    .flatMap(all)
    .map(({ pixels, label }) => `${label}:${pixels.join()}`)
    .sort();
}

export async function refusal(path, options = {}) {
  const error = await loadDataset(path, options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  return error.message;
}
