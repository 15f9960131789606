/** The files that a run's options name. Their contents travel, and the worker writes them down under its own paths. */
import { existsSync } from 'node:fs';
import { basename, join, posix } from 'node:path';
import { modelFile } from '../../hub/models.js';
import { readTable } from '../../latency/table.js';
import { readOnnxFile, rewritten } from '../../onnx/file.js';
import { filesNamedBy } from '../../onnx/references.js';
import type { Config } from '../../options/config.js';
import { traitsOf } from '../../options/options.js';
import { loadProfile } from '../../runtime/profile.js';
import { isSpaceModule, loadSpace } from '../../spaces/load.js';
import { tellCaller } from '../../support/call.js';
import { InputError } from '../../support/errors.js';
import { readBytes } from '../../support/files.js';
import { quoted } from '../../support/text.js';
import { writeAtomic } from '../../support/write.js';
import { INPUT_NAMES, type InputFile, type Inputs } from './jobs.js';
import { anyRun } from './settings.js';

type InputName = keyof Inputs;

/** Inside a job's folder. No message has these words by chance, so the submitter can put its own paths in their place. */
export const RUN_FOLDER = 'trimtab-job-run';
const INPUT_FOLDER = 'trimtab-job-inputs';

/** The names of these say nothing about the run, so they stay out of the job's identity. */
const FIXED_NAMES: Partial<Record<InputName, string>> = { table: 'table.json', profile: 'profile.yaml' };
/** A mistake in one of these shows before the job waits for a worker. */
const READERS: Partial<Record<InputName, (path: string) => unknown>> = {
  space: loadSpace,
  table: readTable,
  profile: loadProfile,
};

export function checkNotModule(path: string): void {
  if (!isSpaceModule(path)) return;
  throw new InputError(
    `${path} is a module, and a worker runs no code that it is sent. Describe the space in a YAML or JSON file, or pass --train-on here.`,
  );
}

function isModel(option: InputName, name: string): boolean {
  return option === 'model' || option === 'from' || (option === 'backbone' && /\.onnx$/i.test(name));
}

function contentOfModel(path: string): Omit<InputFile, 'name'> {
  const file = readOnnxFile(path);
  if (!file.externalData) return { content: readBytes(path, 'model') };
  const { folder } = file.externalData;
  // Reading it has replaced any links in the locations by the real files, and taken in the small tensors.
  const content = rewritten(file, {});
  const beside = filesNamedBy(path, content).map((name) => ({
    name,
    content: readBytes(join(folder, name), 'external data'),
  }));
  return { content, beside };
}

async function readInput(option: InputName, path: string, isNamed: boolean): Promise<string | InputFile> {
  if (traitsOf(anyRun.shape[option]).builtIn?.includes(path)) return path;
  checkNotModule(path);
  const name = FIXED_NAMES[option] ?? basename(path);
  // A resumed run has its own copy of a table, and may do without a profile or a backbone that is gone.
  if (!isNamed && (option === 'table' || (!existsSync(path) && ['profile', 'backbone'].includes(option))))
    return { name };
  await READERS[option]?.(path);
  return { name, ...(isModel(option, path) ? contentOfModel(path) : { content: readBytes(path, option) }) };
}

/** `named` are those that do not come from the config of a resumed run. */
export async function readInputs(options: Config, named: string[]): Promise<Inputs> {
  const inputs: Config = {};
  for (const option of INPUT_NAMES) {
    const paths = options[option] as string | string[] | undefined;
    if (paths === undefined) continue;
    const read = [];
    for (const name of [paths].flat()) {
      // A worker is sent the file, and downloads no model.
      const path = option === 'model' || option === 'from' ? await modelFile(name, tellCaller) : name;
      read.push(await readInput(option, path, named.includes(option)));
    }
    inputs[option] = Array.isArray(paths) ? read : read[0];
  }
  return inputs;
}

/** The inputs as options. `visit` hears of each file, with its path from the job's folder. */
export function placeInputs(
  inputs: Inputs,
  visit: (path: string, file: InputFile, option: InputName, index: number) => void,
): Config {
  const options: Config = {};
  for (const option of INPUT_NAMES) {
    const given = inputs[option];
    if (given === undefined) continue;
    const paths = [given].flat().map((input, index) => {
      if (typeof input === 'string') return input;
      const path = posix.join(INPUT_FOLDER, `${option}-${index + 1}`, input.name);
      visit(path, input, option, index);
      return path;
    });
    options[option] = Array.isArray(given) ? paths : paths[0];
  }
  return options;
}

/** Into the working folder, which is the job's. */
export function writeInputs(inputs: Inputs): Config {
  return placeInputs(inputs, (path, { name, content, beside = [] }, option) => {
    const wanted = content && isModel(option, name) ? filesNamedBy(name, content) : [];
    const stray = wanted.find((file) => !beside.some((each) => each.name === file));
    if (stray !== undefined)
      throw new InputError(`${name} names the external data ${quoted(stray)}, which did not come with it.`);
    const extra = beside.find((each) => !wanted.includes(each.name));
    if (extra) throw new InputError(`${quoted(extra.name)} came with ${name}, but is not its external data.`);
    for (const each of beside) writeAtomic(join(path, '..', each.name), each.content);
    if (content) writeAtomic(path, content);
  });
}
