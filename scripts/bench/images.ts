/** Smaller image folders, cut from a larger one that has train/CLASS and test/CLASS. */
import { existsSync, readdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { makeFolder } from '../../src/support/files.js';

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
