import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { z } from 'zod';
import { profileNames } from '../runtime/profile.js';
import { ARCHITECTURE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { checkWritable, makeFolder } from '../support/files.js';
import { readCheckpoint, type Checkpoint } from './checkpoint.js';
import { layered, readConfig, writeConfig, type Config } from './config.js';
import { kebabCase, parseOptions } from './options.js';
import type { RunOptions } from './run-options.js';

const FILES = {
  model: 'model.onnx',
  architecture: 'architecture.json',
  result: 'result.json',
  config: 'config.json',
  table: 'table.json',
  checkpoint: 'checkpoint.safetensors',
};

type RunFile = keyof typeof FILES;

const DEFAULT_PARENT = 'runs';
/** About this one call, and so not saved. */
const TRANSIENT = ['out', 'resume', 'force'];
/** A checkpoint means nothing under other values of these. */
const FIXED_ON_RESUME = [
  'architecture',
  'space',
  'strategy',
  'budget',
  'table',
  'profile',
  'seed',
  'optimizer',
];

/** Makes paths absolute, so that the saved config works from any folder. */
function portable(options: object): Config {
  const config = layered({}, options);
  const names: Record<string, string[]> = {
    data: [],
    table: [],
    profile: profileNames(),
    architecture: ARCHITECTURE_NAMES,
  };
  for (const [key, known] of Object.entries(names)) {
    const value = config[key];
    if (typeof value === 'string' && !known.includes(value)) config[key] = resolve(value);
  }
  return config;
}

/** Creating the folder claims it, even against a run that starts at the same moment. */
function newFolder(command: string): string {
  makeFolder(DEFAULT_PARENT);
  for (let number = 1; ; number++) {
    const folder = join(DEFAULT_PARENT, `${command}-${number}`);
    if (mkdirSync(folder, { recursive: true })) return folder;
  }
}

/** The folder of a search or a training. Nothing in it changes until `begin`. */
export class RunFolder {
  private constructor(
    private readonly command: 'search' | 'train',
    private folder: string | undefined,
    /** Present when the run is resumed. */
    readonly checkpoint?: Checkpoint,
  ) {}

  /** Checks the options of a run. Those of a resumed one lie on top of its saved ones. */
  static open<S extends z.ZodObject & z.ZodType<RunOptions>>(
    command: 'search' | 'train',
    schema: S,
    given: z.input<S>,
  ): { run: RunFolder; options: z.output<S> } {
    const { out, resume, force } = parseOptions(schema.partial(), given) as RunOptions;
    if (resume && force)
      throw new InputError('--resume continues a run and --force replaces it. Give one of them.');
    if (resume && !out) throw new InputError('--resume needs --out, the folder of the run to continue.');
    checkWritable(out ?? DEFAULT_PARENT);
    const has = (file: RunFile): boolean => out !== undefined && existsSync(join(out, FILES[file]));
    if (resume && has('checkpoint')) return RunFolder.reopen(command, schema, given, out!);
    const taken = (Object.keys(FILES) as RunFile[]).filter(has);
    // Before its first checkpoint a run has nothing to lose, unless the checkpoint was deleted later.
    if (!force && (resume ? has('model') || has('result') : taken.length > 0)) {
      const advice = has('checkpoint')
        ? 'Pass --resume to continue that run, --force'
        : 'It has no checkpoint to resume. Pass --force';
      throw new InputError(
        `${out} already holds ${FILES[taken[0]]}. ${advice} to replace it, or another --out.`,
      );
    }
    return { run: new RunFolder(command, out), options: parseOptions(schema, given) };
  }

  private static reopen<S extends z.ZodObject>(
    command: 'search' | 'train',
    schema: S,
    given: object,
    out: string,
  ): { run: RunFolder; options: z.output<S> } {
    const checkpoint = readCheckpoint(join(out, FILES.checkpoint));
    const startedBy = checkpoint.state.search ? 'search' : 'train';
    if (startedBy !== command)
      throw new InputError(`${out} is a run of "trimtab ${startedBy}". Resume it with that command.`);
    const saved = readConfig(join(out, FILES.config), schema);
    const wanted = portable(given);
    for (const key of FIXED_ON_RESUME.filter((name) => name in wanted && wanted[name] !== saved[name])) {
      const [was, now] = [saved[key], wanted[key]].map((value) => JSON.stringify(value) ?? 'not set');
      throw new InputError(
        `In ${out}, ${kebabCase(key)} was ${was}. A resumed run cannot change it to ${now}.`,
      );
    }
    return {
      run: new RunFolder(command, out, checkpoint),
      options: parseOptions(schema, layered(saved, given)),
    };
  }

  get path(): string {
    return this.folder!;
  }

  file(name: RunFile): string {
    return join(this.path, FILES[name]);
  }

  /** Creates the folder and saves the options. A new run clears away the files of the one that it replaces. */
  begin(options: RunOptions): void {
    makeFolder((this.folder ??= newFolder(this.command)));
    if (!this.checkpoint)
      for (const name of Object.values(FILES)) rmSync(join(this.path, name), { force: true });
    const config = portable(options);
    for (const key of TRANSIENT) delete config[key];
    writeConfig(this.file('config'), config);
  }

  /** The files that exist, by their role. */
  files(): Partial<Record<RunFile, string>> {
    const names = (Object.keys(FILES) as RunFile[]).filter(
      (name) => name === 'result' || existsSync(this.file(name)),
    );
    return Object.fromEntries(names.map((name) => [name, this.file(name)]));
  }
}
