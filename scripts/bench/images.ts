/** Image folders that have train/CLASS and test/CLASS: their splits, and smaller folders that are cut from them. */
import { existsSync, readdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { listFolder } from '../../src/data/files/listing.js';
import { layoutOf } from '../../src/data/images/layout.js';
import { tidied } from '../../src/data/images/tidy.js';
import { completeSplits, type Split } from '../../src/data/splits.js';
import { makeFolder } from '../../src/support/files.js';
import { ignoreProgress } from '../../src/support/progress.js';

/** The files of each split, as Trimtab divides them. */
export function splitsOf(folder: string): Record<Split, { path: string; label: number }[]> {
  const layout = layoutOf(tidied(listFolder(folder), ignoreProgress), [], {});
  const [train, validation, test] = completeSplits(layout, folder);
  return { train, validation, test };
}

export function classesOf(source: string): string[] {
  return readdirSync(join(source, 'train')).sort();
}

/** Links the images of each class from `first` up to `end`, in the order of their names. Both folders are one split. */
export function linkImages(from: string, to: string, classes: string[], first = 0, end = Infinity): void {
  for (const label of classes) {
    makeFolder(join(to, label));
    for (const file of readdirSync(join(from, label)).sort().slice(first, end)) {
      const link = join(to, label, file);
      if (!existsSync(link)) symlinkSync(resolve(from, label, file), link);
    }
  }
}

/** Fills `folder` with the first `count` training images of some classes, and all their test images. */
export function fewerImages(source: string, folder: string, classes: string[], count: number): string {
  linkImages(join(source, 'train'), join(folder, 'train'), classes, 0, count);
  linkImages(join(source, 'test'), join(folder, 'test'), classes);
  return folder;
}
