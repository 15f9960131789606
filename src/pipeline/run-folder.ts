import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { z } from 'zod';
import { profileNames } from '../runtime/profile.js';
import { ARCHITECTURE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { checkWritable, makeFolder } from '../support/files.js';
import { readCheckpoint, type Checkpoint } from './checkpoint.js';
import { layered, readConfig, writeConfig, type Config } from './config.js';
import { parseOptions } from './options.js';
import { checkResumedOptions } from './resume.js';
import type { RunOptions } from './run-options.js';

export const FILES = {
  model: 'model.onnx',
  architecture: 'architecture.json',
  result: 'result.json',
  report: 'report.html',
  config: 'config.json',
  table: 'table.json',
  checkpoint: 'checkpoint.safetensors',
};

type Command = 'search' | 'prune' | 'train';
/** Each command has its own default for the epochs. */
type Options = Omit<RunOptions, 'epochs'>;
type RunFile = keyof typeof FILES;

const FURTHER_TABLE = /^table-\d+\.json$/;
const DEFAULT_PARENT = 'runs';
/** About this one call, and so not saved. */
const TRANSIENT = ['out', 'resume', 'force'];

export function tableName(target: number): string {
  return target === 0 ? FILES.table : `table-${target + 1}.json`;
}

/** Makes paths absolute, so that the saved config works from any folder. */
function portable(options: object): Config {
  const config = layered({}, options);
  const names: Record<string, string[]> = {
    data: [],
    table: [],
    profile: profileNames(),
    architecture: ARCHITECTURE_NAMES,
    model: [],
  };
  for (const [key, known] of Object.entries(names)) {
    const value = config[key] as string | string[] | undefined;
    const absolute = (name: string): string => (known.includes(name) ? name : resolve(name));
    if (value) config[key] = Array.isArray(value) ? value.map(absolute) : absolute(value);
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

/** The folder of a search, a pruning or a training. Nothing in it changes until `begin`. */
export class RunFolder {
  private constructor(
    private readonly command: Command,
    private folder: string | undefined,
    /** The files of the run that this one replaces. */
    private readonly replaced: string[],
    /** Present when the run is resumed. */
    readonly checkpoint?: Checkpoint,
  ) {}

  /** Lends the run and its checked options. Those of a resumed run lie on top of its saved ones. */
  static async with<S extends z.ZodObject & z.ZodType<Options>, T>(
    command: Command,
    schema: S,
    given: Partial<z.input<S>>,
    use: (run: RunFolder, options: z.output<S>) => Promise<T>,
  ): Promise<T> {
    const { run, options } = RunFolder.open(command, schema, given);
    return use(run, options);
  }

  private static open<S extends z.ZodObject & z.ZodType<Options>>(
    command: Command,
    schema: S,
    given: Partial<z.input<S>>,
  ): { run: RunFolder; options: z.output<S> } {
    const partial = parseOptions(schema.partial(), given) as Options & {
      architecture?: string;
      model?: string;
    };
    const { out, resume, force } = partial;
    if (resume && force)
      throw new InputError('--resume continues a run and --force replaces it. Give one of them.');
    if (resume && !out) throw new InputError('--resume needs --out, the folder of the run to continue.');
    checkWritable(out ?? DEFAULT_PARENT);
    const has = (file: RunFile): boolean => out !== undefined && existsSync(join(out, FILES[file]));
    if (resume && has('checkpoint')) return RunFolder.reopen(command, schema, given, out!);
    // A table or an architecture may already lie where the run keeps its copy.
    const inputs = [partial.table, partial.architecture, partial.model]
      .flat()
      .flatMap((path) => (path ? resolve(path) : []));
    const taken = (Object.keys(FILES) as RunFile[]).filter(
      (file) => has(file) && !inputs.includes(resolve(out!, FILES[file])),
    );
    if (has('model') && !taken.includes('model'))
      throw new InputError(
        `The result would replace the model that it starts from. Name another --out than ${out}.`,
      );
    const further = out && existsSync(out) ? readdirSync(out).filter((name) => FURTHER_TABLE.test(name)) : [];
    const replaced = [
      ...taken.map((file) => FILES[file]),
      ...further.filter((name) => !inputs.includes(resolve(out!, name))),
    ];
    if (!force && replaced.length > 0) {
      const advice = has('checkpoint')
        ? '. Pass --resume to continue that run, --force'
        : ', and no checkpoint to resume. Pass --force';
      throw new InputError(`${out} already holds ${replaced[0]}${advice} to replace it, or another --out.`);
    }
    return { run: new RunFolder(command, out, replaced), options: parseOptions(schema, given) };
  }

  private static reopen<S extends z.ZodObject>(
    command: Command,
    schema: S,
    given: object,
    out: string,
  ): { run: RunFolder; options: z.output<S> } {
    const checkpoint = readCheckpoint(join(out, FILES.checkpoint));
    const startedBy = checkpoint.state.original ? 'prune' : checkpoint.state.search ? 'search' : 'train';
    if (startedBy !== command)
      throw new InputError(`${out} is a run of "trimtab ${startedBy}". Resume it with that command.`);
    const saved = readConfig(join(out, FILES.config), schema);
    const options = parseOptions(schema, layered(saved, given));
    checkResumedOptions(out, checkpoint, saved, options);
    return { run: new RunFolder(command, out, [], checkpoint), options };
  }

  get path(): string {
    return this.folder!;
  }

  file(name: RunFile): string {
    return join(this.path, FILES[name]);
  }

  /** The run's copy of the table of a target. */
  tableFile(index: number): string {
    return join(this.path, tableName(index));
  }

  /** Creates the folder and saves the options. A new run clears away the files of the one that it replaces. */
  begin(options: RunOptions): void {
    makeFolder((this.folder ??= newFolder(this.command)));
    for (const name of this.replaced) rmSync(join(this.path, name));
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
