import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { z } from 'zod';
import { TOKENIZER, TOKENIZER_FILES, TOKENIZER_FOLDER } from '../data/text/tokenizer.js';
import {
  layered,
  only,
  pathsIn,
  readConfig,
  withPaths,
  writeConfig,
  type Config,
} from '../options/config.js';
import { optionsWith, parseOptions } from '../options/options.js';
import type { RunOptions } from '../options/run-options.js';
import { savedQueue } from '../options/sites.js';
import { isTaskName, parseTask } from '../options/task-list.js';
import { InputError } from '../support/errors.js';
import { isFolder, makeFolder, removeEmpty } from '../support/files.js';
import { readJson } from '../support/formats.js';
import { withLock } from '../support/lock.js';
import { checkSpared, isSameFile } from '../support/overwrite.js';
import type { OnProgress } from '../support/progress.js';
import { removeUnfinished, writeAtomic } from '../support/write.js';
import { readCheckpoint, type Checkpoint } from './checkpoint.js';
import { checkResumedOptions } from './resume.js';

export const FILES = {
  model: 'model.onnx',
  floatModel: 'model-float32.onnx',
  architecture: 'architecture.json',
  result: 'result.json',
  report: 'report.html',
  config: 'config.json',
  table: 'table.json',
  checkpoint: 'checkpoint.safetensors',
};

type Command = 'search' | 'prune' | 'train';
/** Each command has its own default for the epochs. */
type Options = Omit<RunOptions, 'epochs' | 'optimizer'>;
type RunFile = keyof typeof FILES;

const FURTHER_TABLE = /^table-\d+\.json$/;
/** What only a finished run has. */
const PRODUCTS: RunFile[] = ['model', 'floatModel', 'result', 'report'];
/** The saved config has these, with their defaults filled in. */
const ALWAYS_SAVED = ['seed', 'batchSize', 'learningRate', 'weightDecay', 'momentum', 'backend'];
const DEFAULT_PARENT = 'runs';

export function tableName(target: number): string {
  return target === 0 ? FILES.table : `table-${target + 1}.json`;
}

export function frontFolder(index: number): string {
  return `front-${index + 1}`;
}

/** Makes paths absolute, so that the saved config works from any folder. */
function savedForm(schema: z.ZodObject, options: object): Config {
  const config = layered({}, options);
  for (const key of optionsWith(schema, ({ stays }) => stays === 'call')) delete config[key];
  if (typeof config.queue === 'string') config.queue = savedQueue(config.queue);
  return withPaths(schema, config, (path) => resolve(path));
}

/** Creating the folder claims it, even against a run that starts at the same moment. */
function newFolder(command: string): string {
  makeFolder(DEFAULT_PARENT);
  for (let number = 1; ; number++) {
    const folder = join(DEFAULT_PARENT, `${command}-${number}`);
    if (mkdirSync(folder, { recursive: true })) return folder;
  }
}

/** The options of a run that was stopped before its first checkpoint, if that is what the folder holds. */
function unbegunOptions(out: string, schema: z.ZodObject, given: Config): Config | undefined {
  const has = (file: RunFile): boolean => existsSync(join(out, FILES[file]));
  if (!has('config') || PRODUCTS.some(has)) return undefined;
  const saved = readConfig(join(out, FILES.config), schema, given);
  // A config that a person wrote is not ours to replace.
  return ALWAYS_SAVED.every((name) => name in saved) ? saved : undefined;
}

/** The options that name runs within a run. */
interface Nesting {
  tasks?: unknown;
  front?: unknown;
}

/** The folders in `out` of the tasks and the front of a new run, and of the run that it holds. */
function innerFolders(out: string, options: Nesting): string[] {
  let earlier: Nesting | null = null;
  try {
    earlier = readJson(join(out, FILES.config), 'config file') as Nesting | null;
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
  }
  const itemsOf = (list: unknown): string[] => [list].flat().filter((item) => typeof item === 'string');
  const names = new Set(
    [earlier, options].flatMap((each) => [
      ...itemsOf(each?.tasks).map((item) => parseTask(item).name),
      ...itemsOf(each?.front).map((_, index) => frontFolder(index)),
    ]),
  );
  return [...names].filter((name) => isTaskName(name) && isFolder(join(out, name)));
}

/** The files in `out` that a new run would replace, in the order in which they are to go. */
function filesInTheWay(out: string, options: Nesting = {}): string[] {
  // At every moment, what is left is either a run that can be resumed, or one that has not begun.
  const order: RunFile[] = ['checkpoint', 'architecture', 'table'];
  const ofTasks = innerFolders(out, options).flatMap((folder) =>
    filesInTheWay(join(out, folder)).map((name) => join(folder, name)),
  );
  const further = existsSync(out) ? readdirSync(out).filter((name) => FURTHER_TABLE.test(name)) : [];
  const [products, rest] = [PRODUCTS, order].map((files) => files.map((file) => FILES[file]));
  const tokenizer = TOKENIZER_FILES.map((name) => join(TOKENIZER_FOLDER, name));
  return [...products, ...ofTasks, ...rest, ...further, ...tokenizer, FILES.config].filter((name) =>
    existsSync(join(out, name)),
  );
}

/** The option whose file a run copies to this name. */
function copiedFrom(name: string): string | undefined {
  if (name === FILES.architecture) return 'architecture';
  if (dirname(name) === TOKENIZER_FOLDER) return 'tokenizer';
  return name === FILES.table || FURTHER_TABLE.test(name) ? 'table' : undefined;
}

/**
 * Those of the `names` in `out` that may go. A table or an architecture may already lie where the run keeps its copy,
 * and then stays. Any other input among them is refused.
 */
function withoutInputs(out: string, names: string[], schema: z.ZodObject, options: Config): string[] {
  const inputsOf = (option: string): string[] => pathsIn(schema, only(options, [option]));
  const written = [...new Set([...Object.values(FILES), ...names])];
  for (const option of Object.keys(options)) {
    const what = ['architecture', 'from', 'orFrom'].includes(option) ? 'model' : option;
    checkSpared(
      written.filter((name) => copiedFrom(name) !== option).map((name) => join(out, name)),
      inputsOf(option),
      (input) =>
        `The result would replace the ${what} that it starts from, ${input}. Name another --out than ${out}.`,
    );
  }
  return names.filter((name) => {
    const [path, option] = [join(out, name), copiedFrom(name)];
    // A link to the input goes, so that the run does not write through it.
    const isIt = (input: string): boolean =>
      lstatSync(path).isSymbolicLink() ? resolve(input) === resolve(path) : isSameFile(input, path);
    return !option || !inputsOf(option).some(isIt);
  });
}

/**
 * A run with `--force` leaves the old one alone until its own input has proved good, which can take minutes. If it is
 * killed meanwhile, this mark in the folder keeps `--resume` from taking the old run for the new.
 */
const MARK = '.replacing';

function textOf(options: Config): string {
  return JSON.stringify(options, Object.keys(options).sort());
}

function markReplacing(out: string, options: Config): void {
  writeAtomic(join(out, MARK), textOf(options));
}

function unmarkReplacing(out: string): void {
  rmSync(join(out, MARK), { force: true });
}

/** Whether a killed run of these options was to replace the one in `out`. Other options could mean either run. */
function wasReplacing(out: string, options: Config): boolean {
  const path = join(out, MARK);
  if (!existsSync(path)) return false;
  if (readFileSync(path, 'utf8') === textOf(options)) return true;
  throw new InputError(
    `A run that was to replace the one in ${out} was killed before it began. ` +
      `Repeat its command to start it, or delete ${path} to resume the earlier run.`,
  );
}

interface Opened<S extends z.ZodObject> {
  run: RunFolder;
  options: z.output<S>;
}

/** The folder of a search, a pruning or a training. Nothing in it changes until `begin`. */
export class RunFolder {
  private constructor(
    readonly path: string,
    /** The options of its command. */
    readonly schema: z.ZodObject,
    /** The files of the run that this one replaces. */
    private readonly replaced: string[],
    /** Present when the run is resumed. */
    readonly checkpoint?: Checkpoint,
    /** The options with which that checkpoint was made. */
    readonly saved?: Config,
  ) {}

  /** That of the data with which a resumed run began. */
  get dataDigest(): string | undefined {
    return this.checkpoint?.state.dataDigest;
  }

  /**
   * Lends the run, which no other process can write meanwhile, and its checked options. Those of a resumed run lie on
   * top of its saved ones.
   */
  static async with<S extends z.ZodObject & z.ZodType<Options>, T>(
    command: Command,
    schema: S,
    given: Partial<z.input<S>>,
    use: (run: RunFolder, options: z.output<S>) => Promise<T>,
  ): Promise<T> {
    const { out: named, resume, force } = parseOptions(schema.partial(), given) as Options;
    if (resume && force)
      throw new InputError('--resume continues a run and --force replaces it. Give one of them.');
    if (resume && !named) throw new InputError('--resume needs --out, the folder of the run to continue.');
    const isParentNew = !existsSync(DEFAULT_PARENT);
    const out = named ?? newFolder(command);
    try {
      return await withLock(join(out, 'run'), `The run in ${out}`, async () => {
        const asked = savedForm(schema, given);
        const isForced = force || (resume && wasReplacing(out, asked));
        const { run, options } =
          resume && !isForced && existsSync(join(out, FILES.checkpoint))
            ? RunFolder.reopen(command, schema, given, out)
            : RunFolder.open(schema, isForced ? { ...given, force: true } : given, out);
        try {
          if (isForced && run.replaced.length > 0) markReplacing(out, asked);
          return await use(run, options);
        } finally {
          unmarkReplacing(out);
        }
      });
    } finally {
      if (!named) removeEmpty(out, isParentNew ? DEFAULT_PARENT : out);
    }
  }

  private static open<S extends z.ZodObject & z.ZodType<Options>>(
    schema: S,
    given: Partial<Options>,
    out: string,
  ): Opened<S> {
    const saved = given.resume && !given.force ? unbegunOptions(out, schema, given) : undefined;
    const options: z.output<S> & Options = parseOptions(schema, saved ? layered(saved, given) : given);
    const inTheWay = filesInTheWay(out, options as Nesting);
    const replaced = withoutInputs(out, inTheWay, schema, options);
    if (!options.force && !saved && replaced.length > 0) {
      const advice = replaced.includes(FILES.checkpoint)
        ? '. Pass --resume to continue that run, --force'
        : ', and no checkpoint to resume. Pass --force';
      throw new InputError(`${out} already holds ${replaced[0]}${advice} to replace it, or another --out.`);
    }
    return { run: new RunFolder(out, schema, replaced), options };
  }

  private static reopen<S extends z.ZodObject>(
    command: Command,
    schema: S,
    given: object,
    out: string,
  ): Opened<S> {
    const checkpoint = readCheckpoint(join(out, FILES.checkpoint));
    const { original, search, from } = checkpoint.state;
    const startedBy = original ? 'prune' : (search ?? from) ? 'search' : 'train';
    if (startedBy !== command)
      throw new InputError(`${out} is a run of "trimtab ${startedBy}". Resume it with that command.`);
    const saved = readConfig(join(out, FILES.config), schema, { ...given });
    // A config has no version, so only the checkpoint knows what its space is called now.
    const isRenamed = saved.space === 'mbconv' && checkpoint.state.options.space === 'mobilenet';
    const merged = layered(saved, given);
    if (isRenamed && merged.space === 'mbconv') merged.space = 'mobilenet';
    const copy = join(out, TOKENIZER_FOLDER, TOKENIZER);
    if ('tokenizer' in schema.shape && !layered({}, given).tokenizer && existsSync(copy))
      merged.tokenizer = copy;
    const options = parseOptions(schema, merged);
    checkResumedOptions(schema, out, checkpoint, saved, options, existsSync(join(out, FILES.result)));
    return { run: new RunFolder(out, schema, [], checkpoint, saved), options };
  }

  /** For the runs inside this one. Only this folder resumes them all, so it is the one to be told of. */
  relayTo(onProgress: OnProgress): OnProgress {
    const saved = { out: this.path, message: `The run is saved in ${this.path}.` };
    return (event) => onProgress(event.type === 'checkpoint' ? { ...event, ...saved } : event);
  }

  file(name: RunFile): string {
    return join(this.path, FILES[name]);
  }

  /** The run's copy of the table of a target. */
  tableFile(index: number): string {
    return join(this.path, tableName(index));
  }

  /** Saves the options. A new run clears away the files of the one that it replaces. */
  begin(options: RunOptions): void {
    removeUnfinished(this.path);
    for (const name of this.replaced) rmSync(join(this.path, name));
    for (const folder of new Set(this.replaced.map((name) => dirname(name))))
      if (folder !== '.') removeEmpty(join(this.path, folder), join(this.path, folder));
    unmarkReplacing(this.path);
    this.saveOptions(options);
  }

  saveOptions(options: RunOptions): void {
    writeConfig(this.file('config'), savedForm(this.schema, options));
  }

  /** Keeps the files of the model's tokenizer, where any command that is given the run's model finds them. */
  keepTokenizer(files: Record<string, string>): void {
    makeFolder(join(this.path, TOKENIZER_FOLDER));
    for (const [name, text] of Object.entries(files))
      writeAtomic(join(this.path, TOKENIZER_FOLDER, name), text);
  }

  /** The files that exist, by their role. */
  files(): Partial<Record<RunFile, string>> {
    const names = (Object.keys(FILES) as RunFile[]).filter(
      (name) => name === 'result' || existsSync(this.file(name)),
    );
    return Object.fromEntries(names.map((name) => [name, this.file(name)]));
  }
}
