/** Reads the true boxes of the test images from COCO or YOLO labels, and crops them as the images were. */
import { readdirSync } from 'node:fs';
import { basename, extname, join } from 'node:path';
import { z } from 'zod';
import type { Dataset } from '../data/dataset.js';
import { InputError } from '../support/errors.js';
import { isFolder, readText } from '../support/files.js';
import { readJson } from '../support/formats.js';
import { grouped } from '../support/numbers.js';
import { areaOf, clipped, type Truth } from './boxes.js';

/** An object of which the crop leaves less counts neither way. */
const LEAST_VISIBLE = 0.25;

const id = z.union([z.number(), z.string()]);
const cocoSchema = z.object({
  images: z.array(
    z.object({ id, file_name: z.string(), width: z.number().positive(), height: z.number().positive() }),
  ),
  annotations: z.array(
    z.object({
      image_id: id,
      category_id: z.number(),
      bbox: z.tuple([z.number(), z.number(), z.number(), z.number()]),
      iscrowd: z.union([z.number(), z.boolean()]).optional(),
    }),
  ),
  categories: z.array(z.object({ id: z.number() })),
});

/** The labels of an image, in shares of the whole of it, and the path that they are filed under. */
interface Entry {
  path: string;
  read(): Truth[];
}

/** The categories, in the order of their ids, are the model's classes. */
function cocoEntries(path: string): Entry[] {
  const parsed = cocoSchema.safeParse(readJson(path, 'COCO file'));
  if (!parsed.success) {
    const [{ path: where, message }] = parsed.error.issues;
    throw new InputError(`--boxes ${path} is no COCO file: at ${where.join('.') || 'its top'}, ${message}.`);
  }
  const { images, annotations, categories } = parsed.data;
  const ids = categories.map((category) => category.id).sort((a, b) => a - b);
  const byImage = grouped(annotations, (annotation) => String(annotation.image_id));
  return images.map(({ id, file_name, width, height }) => ({
    path: file_name,
    read: () =>
      (byImage.get(String(id)) ?? []).map(({ bbox: [x, y, across, down], category_id, iscrowd }) => {
        if (!ids.includes(category_id))
          throw new InputError(`${path} has a box of the category ${category_id}, which it does not list.`);
        const edges = {
          left: x / width,
          top: y / height,
          right: (x + across) / width,
          bottom: (y + down) / height,
        };
        return { ...edges, label: ids.indexOf(category_id), isCrowd: Boolean(iscrowd) };
      }),
  }));
}

function yoloBoxes(path: string): Truth[] {
  return readText(path, 'label file')
    .split('\n')
    .flatMap((line, at) => {
      if (!line.trim()) return [];
      const numbers = line.trim().split(/\s+/).map(Number);
      const [label, x, y, width, height] = numbers;
      if (
        numbers.length !== 5 ||
        !Number.isInteger(label) ||
        !numbers.slice(1).every((n) => n >= 0 && n <= 1.01)
      )
        throw new InputError(
          `Line ${at + 1} of ${path} must hold a class, and a box's centre, width and height in 0..1, such as "3 0.5 0.5 0.2 0.1".`,
        );
      return {
        left: x - width / 2,
        top: y - height / 2,
        right: x + width / 2,
        bottom: y + height / 2,
        label,
      };
    });
}

function yoloEntries(folder: string): Entry[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => extname(name) === '.txt')
    .map((name) => ({ path: name, read: () => yoloBoxes(join(folder, name)) }));
}

function stemOf(path: string): string {
  const name = path.split(/[\\/]/).at(-1)!;
  return basename(name, extname(name));
}

/** Of several with the image's name, the one that shares most folders with it. */
function entryFor(file: string, entries: Entry[] = []): Entry | undefined {
  const folders = file.split(/[\\/]/);
  const shared = ({ path }: Entry): number =>
    path.split(/[\\/]/).filter((name) => folders.includes(name)).length;
  return entries.toSorted((a, b) => shared(b) - shared(a)).at(0);
}

/** `kept` are the shares of the width and the height that the crop at the centre keeps. */
function cropped(box: Truth, kept: { across: number; down: number }): Truth[] {
  const [left, right] = [box.left, box.right].map((x) => (x - 0.5) / kept.across + 0.5);
  const [top, bottom] = [box.top, box.bottom].map((y) => (y - 0.5) / kept.down + 0.5);
  const whole = { ...box, left, top, right, bottom };
  const visible = clipped(whole);
  if (areaOf(visible) === 0) return [];
  return [{ ...visible, isCrowd: box.isCrowd || areaOf(visible) < LEAST_VISIBLE * areaOf(whole) }];
}

/** For each test image. `path` is a COCO file or a folder of YOLO files. An image without labels shows no object. */
export async function readBoxLabels(
  path: string,
  { test, testFiles, crop = 1 }: Dataset,
): Promise<Truth[][]> {
  if (!testFiles)
    throw new InputError('--boxes labels image files by their names, so --data must be image files.');
  const byStem = grouped(isFolder(path) ? yoloEntries(path) : cocoEntries(path), (entry) =>
    stemOf(entry.path),
  );
  const entries = testFiles.map((file) => entryFor(file, byStem.get(stemOf(file))));
  if (!entries.some(Boolean))
    throw new InputError(`--boxes ${path} has labels for none of the test images, such as ${testFiles[0]}.`);
  const { default: sharp } = await import('sharp');
  const truths: Truth[][] = [];
  for (const [index, entry] of entries.entries()) {
    const { width, height } = (await sharp(testFiles[index]).metadata()).autoOrient;
    const wider = width / height / (test.shape[2] / test.shape[1]);
    const kept = { across: crop / Math.max(1, wider), down: crop * Math.min(1, wider) };
    truths.push(entry?.read().flatMap((box) => cropped(box, kept)) ?? []);
  }
  return truths;
}
