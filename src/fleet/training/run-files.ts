/** A run's folder on its way to another machine: its files, without any path or option of the one that it leaves. */
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join, posix } from 'node:path';
import { z } from 'zod';
import { only, writeConfig, type Config } from '../../options/config.js';
import { camelCase } from '../../options/options.js';
import { deviceOptions } from '../../options/serve-options.js';
import { isTaskName, parseTask } from '../../options/task-list.js';
import { trainOptions } from '../../options/train-options.js';
import type { RunResult } from '../../report/result.js';
import { FILES } from '../../run/run-folder.js';
import { ARCHITECTURE_NAMES, SPACE_NAMES } from '../../spaces/registry.js';
import { sha256Of } from '../../support/digest.js';
import { InputError, messageOf } from '../../support/errors.js';
import { readBytes } from '../../support/files.js';
import { stamp, unstamp, type Format } from '../../support/formats.js';
import { writeAtomic, writeJson } from '../../support/write.js';
import { isPlainName } from '../file-names.js';
import { binary } from '../protocol.js';
import { placesOf, savedPlaces, SETTINGS } from './settings.js';

const TABLE = /^table(-\d{1,3})?\.json$/;
const MODELS = [FILES.floatModel, FILES.model];
/** Each needs those before it. Written in this order, and read in the other, every part of them is a valid run. */
const ORDER = [FILES.config, FILES.table, FILES.architecture, FILES.checkpoint, ...MODELS, FILES.result];
/** What a task's own run of `train` takes from the machine's options. */
const OF_A_TASK = [...placesOf(trainOptions), ...Object.keys(deviceOptions)];

function rankOf(name: string): number {
  return ORDER.indexOf(TABLE.test(name) ? FILES.table : name);
}

function isRunFile(path: string): boolean {
  const { dir, base } = posix.parse(path);
  return (
    rankOf(base) >= 0 && (path === base || (path === `${dir}/${base}` && isTaskName(dir) && isPlainName(dir)))
  );
}

export const runFiles = z
  .array(
    z.strictObject({
      name: z.string().refine(isRunFile, { error: "expected the name of one of a run's files" }),
      content: binary,
    }),
  )
  .max(10_000);

export type RunFiles = z.output<typeof runFiles>;

/** The runs of the tasks begin after the search's checkpoint, and end before its result. */
function inOrder<T extends { name: string }>(files: T[]): T[] {
  const place = ({ name }: T): number =>
    name.includes('/') ? rankOf(FILES.checkpoint) + (1 + rankOf(posix.basename(name))) / 100 : rankOf(name);
  return files.toSorted((a, b) => place(a) - place(b) || (a.name < b.name ? -1 : 1));
}

export function taskNames({ tasks = [] }: { tasks?: string[] }): string[] {
  return tasks.map((item) => parseTask(item).name);
}

function objectIn({ name, content }: RunFiles[number]): Config {
  try {
    return z.record(z.string(), z.unknown()).parse(JSON.parse(Buffer.from(content).toString()));
  } catch {
    throw new InputError(`The ${name} of the run is damaged: it is no JSON object.`);
  }
}

/** A built-in space or backbone is among them, since a strategy may have chosen it. */
function settingsIn(file: RunFiles[number]): Config {
  const entries = Object.entries(objectIn(file)).map(([key, value]) => [camelCase(key), value]);
  const config = Object.fromEntries(entries) as Config;
  const builtIn = Object.entries({ space: SPACE_NAMES, backbone: ARCHITECTURE_NAMES }).flatMap(
    ([option, names]) => (names.some((name) => name === config[option]) ? option : []),
  );
  return only(config, [...SETTINGS, ...builtIn]);
}

function portable(file: RunFiles[number]): RunFiles[number] {
  const base = posix.basename(file.name);
  if (base !== FILES.config && base !== FILES.result) return file;
  const value = base === FILES.config ? settingsIn(file) : placed(objectIn(file), () => undefined);
  return { name: file.name, content: Buffer.from(JSON.stringify(value)) };
}

/** A result with the folders that `outOf` gives for it and its tasks, and no list of files. */
function placed(result: Config, outOf: (task?: string) => string | undefined): Config {
  const tasks = (result as Partial<RunResult>).tasks?.map((task) => ({ ...task, out: outOf(task.name) }));
  return { ...result, ...(tasks && { tasks }), out: outOf(), files: undefined };
}

/** A run goes on without its models, and each machine draws its own report. It may be training meanwhile. */
export function readRunFiles(out: string, tasks: string[], { withModels = false } = {}): RunFiles {
  const names = ['', ...tasks].flatMap((folder) =>
    existsSync(join(out, folder))
      ? readdirSync(join(out, folder)).map((name) => posix.join(folder, name))
      : [],
  );
  const wanted = names.filter(
    (name) => isRunFile(name) && (withModels || !MODELS.includes(posix.basename(name))),
  );
  return inOrder(wanted.map((name) => ({ name })))
    .reverse()
    .map(({ name }) => portable({ name, content: readBytes(join(out, name), 'file') }))
    .reverse();
}

/** Refuses files of other tasks than `tasks`, and JSON that `writeRunFiles` could not read. */
export function checkRunFiles(files: RunFiles, tasks: string[]): void {
  for (const file of files) {
    const { dir } = posix.parse(file.name);
    if (dir && !tasks.includes(dir)) throw new InputError(`${file.name} belongs to no task of this run.`);
    portable(file);
  }
}

/** `own` are the options that name this machine's files and means. Any in the files are dropped. */
export function writeRunFiles(out: string, files: RunFiles, own: Config & { tasks?: string[] }): void {
  const tasks = (own.tasks ?? []).map(parseTask);
  checkRunFiles(files, taskNames(own));
  const folders = new Set(files.map(({ name }) => posix.parse(name).dir));
  // An earlier result must not outlast the files that it describes.
  for (const folder of folders)
    for (const stale of [FILES.result, FILES.report]) rmSync(join(out, folder, stale), { force: true });
  for (const file of inOrder(files)) {
    const [{ dir, base }, path] = [posix.parse(file.name), join(out, file.name)];
    const folder = join(out, dir);
    if (base === FILES.config) {
      const data = tasks.find(({ name }) => name === dir)?.path;
      const places = dir
        ? { ...only(own, OF_A_TASK), architecture: join(folder, FILES.architecture), data }
        : own;
      writeConfig(path, savedPlaces({ ...places, ...settingsIn(file) }));
    } else if (base === FILES.result) {
      writeJson(path, {
        ...placed(objectIn(file), (task = '') => (task ? join(folder, task) : dir ? folder : out)),
        files: filesIn(folder),
      });
    } else writeAtomic(path, file.content);
  }
}

/** By their role, as a result lists them. */
export function filesIn(folder: string): RunResult['files'] {
  const paths = Object.entries(FILES).map(([role, name]) => [role, join(folder, name)]);
  return Object.fromEntries(
    paths.filter(([role, path]) => role === 'result' || existsSync(path)),
  ) as RunResult['files'];
}

const headerSchema = z.strictObject({
  files: z.array(z.strictObject({ name: z.string(), bytes: z.int().nonnegative() })),
  sha256: z.string(),
});

const FORMAT: Format<z.output<typeof headerSchema>> = {
  what: 'parcel of files',
  name: 'trimtab-parcel',
  version: 1,
  schema: headerSchema,
};

/** A run's files as one blob, which is stored whole or not at all: a line of JSON, and then their contents. */
export function packed(files: RunFiles): Buffer {
  const body = Buffer.concat(files.map(({ content }) => content));
  const sizes = files.map(({ name, content }) => ({ name, bytes: content.length }));
  const header = JSON.stringify(stamp(FORMAT, { files: sizes, sha256: sha256Of(body) }));
  return Buffer.concat([Buffer.from(`${header}\n`), body]);
}

/** Messages call the payload `name`. */
export function unpacked(payload: Uint8Array, name: string): RunFiles {
  try {
    let at = payload.indexOf('\n'.charCodeAt(0)) + 1;
    const { files, sha256 } = unstamp(
      FORMAT,
      JSON.parse(Buffer.from(payload.subarray(0, at)).toString()),
      name,
    );
    if (sha256Of(payload.subarray(at)) !== sha256) throw new Error('it does not match its checksum');
    return runFiles.parse(
      files.map(({ name, bytes }) => ({ name, content: payload.subarray(at, (at += bytes)) })),
    );
  } catch (error) {
    throw error instanceof InputError ? error : new InputError(`${name} is damaged: ${messageOf(error)}.`);
  }
}
