/** Puts a bundle's files in place, all or none. A folder holds a bundle only while it holds the manifest. */
import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { readManifest } from '../onnx/manifest.js';
import { sha256Of } from '../support/digest.js';
import { InputError } from '../support/errors.js';
import { causeOf, checkWritable, isFolder } from '../support/files.js';
import { withLock } from '../support/lock.js';
import { checkSpared, isSameFile } from '../support/overwrite.js';
import { rename } from '../support/write.js';
import { isRun } from '../run/stored-run.js';

export const MODEL_FILE = 'model.onnx';
export const MANIFEST_FILE = 'manifest.json';
const STAGE = '.trimtab-export';

export type Contents = Map<string, Uint8Array | string>;

export interface Destination {
  out: string;
  force: boolean;
  /** The files that the export reads. */
  sources: string[];
}

/** A broken link counts. */
function isTaken(path: string): boolean {
  return fs.lstatSync(path, { throwIfNoEntry: false }) !== undefined;
}

function checkFree(destination: Destination, names: string[]): void {
  const { out, force, sources } = destination;
  for (const path of names.map((name) => join(out, name)).filter(isTaken)) {
    checkSpared(
      [path],
      sources,
      (input) => `The export would replace its own source, ${input}. Name another --out.`,
    );
    if (isFolder(path)) throw new InputError(`${path} is a folder. Move it, or name another --out.`);
    if (!force) throw new InputError(`${path} exists. Pass --force to replace it, or another --out.`);
  }
  if (isRun(out))
    throw new InputError(`${out} holds a run, whose model a bundle would replace. Name another --out.`);
}

/** The files of the bundle that is there, as long as they are still what its manifest says. */
function oldFiles({ out, sources }: Destination): string[] {
  let listed: Record<string, string> = {};
  try {
    const manifest = readManifest(join(out, MANIFEST_FILE));
    if ('contents' in manifest) listed = manifest.contents;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
  }
  return fs.readdirSync(out, { withFileTypes: true }).flatMap((entry) => {
    const [{ name }, path] = [entry, join(out, entry.name)];
    const isListed =
      entry.isFile() && Object.hasOwn(listed, name) && !sources.some((source) => isSameFile(source, path));
    return isListed && listed[name] === sha256Of(fs.readFileSync(path)) ? name : [];
  });
}

function writeAll(folder: string, contents: Contents): void {
  fs.mkdirSync(folder, { recursive: true });
  for (const [name, content] of contents) fs.writeFileSync(join(folder, name), content, { flush: true });
}

/** The folder may hold other files, or be a mount or a working folder, so it cannot be swapped as a whole. */
function replaceIn(destination: Destination, stage: string, contents: Contents): void {
  const [{ out }, fresh, old] = [destination, join(stage, 'new'), join(stage, 'old')];
  writeAll(fresh, contents);
  fs.mkdirSync(old);
  // The manifest and the model leave first and arrive last, so neither is ever beside another bundle's files.
  const names = [...new Set([MANIFEST_FILE, MODEL_FILE, ...contents.keys(), ...oldFiles(destination)])];
  const moves = [
    ...names.filter((name) => isTaken(join(out, name))).map((name) => [join(out, name), join(old, name)]),
    ...names
      .filter((name) => contents.has(name))
      .map((name) => [join(fresh, name), join(out, name)])
      .reverse(),
  ];
  let done = 0;
  try {
    for (; done < moves.length; done++) rename(moves[done][0], moves[done][1]);
  } catch (error) {
    for (const [from, to] of moves.slice(0, done).reverse()) rename(to, from);
    throw error;
  }
}

function publish(destination: Destination, contents: Contents): void {
  const out = resolve(destination.out);
  checkFree(destination, [...contents.keys()]);
  const stages = [join(out, STAGE), join(dirname(out), `.${basename(out).slice(0, 100)}${STAGE}`)];
  const isNew = !fs.existsSync(out);
  const stage = stages[Number(isNew)];
  const clear = (): void => fs.rmSync(stage, { recursive: true, force: true });
  try {
    // An export that was killed leaves its stage behind.
    clear();
    if (!isNew) return replaceIn(destination, stage, contents);
    writeAll(stage, contents);
    rename(stage, out);
  } catch (error) {
    throw new Error(
      `Cannot write the bundle to ${destination.out}: ${causeOf(error)}. Nothing there was changed.`,
      {
        cause: error,
      },
    );
  } finally {
    clear();
  }
}

/** Refuses a folder that is taken before any work is done, and keeps other exports out of it meanwhile. */
export function withDestination<T>(
  destination: Destination,
  use: (publish: (contents: Contents) => void) => Promise<T>,
): Promise<T> {
  const { out } = destination;
  checkWritable(out);
  checkFree(destination, [MODEL_FILE, MANIFEST_FILE]);
  // A claim lies beside what it claims. The parent of a folder that exists need not be writable.
  const claimed = fs.existsSync(out) ? join(out, 'bundle') : out;
  return withLock(claimed, `The bundle ${out}`, () => use((contents) => publish(destination, contents)));
}
