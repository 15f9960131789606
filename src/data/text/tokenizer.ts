/** A tokenizer of Hugging Face: where its files lie, and what it makes of a text. */
import { existsSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { z } from 'zod';
import { classNamesIn, MODEL_CONFIG } from '../../graph/card.js';
import { sha256Of } from '../../support/digest.js';
import { ifPossible, InputError, messageOf } from '../../support/errors.js';
import { isFolder, MEGABYTE, readText } from '../../support/files.js';
import { range } from '../../support/numbers.js';

export const TOKENIZER = 'tokenizer.json';
export const TOKENIZER_CONFIG = 'tokenizer_config.json';
/** What Transformers and Transformers.js read beside a model. Only the first is needed. */
export const TOKENIZER_FILES = [TOKENIZER, TOKENIZER_CONFIG, 'special_tokens_map.json', MODEL_CONFIG];
/** Where a run keeps them, since it has a `config.json` of its own. */
export const TOKENIZER_FOLDER = 'tokenizer';

const MOST_BYTES = 256 * MEGABYTE;
const USUAL_PADDING = ['[PAD]', '<pad>', '<|pad|>', '<|endoftext|>'];
/** Transformers writes 10³⁰ where there is no limit. */
const MOST_STATED_LENGTH = 1e6;

interface PostProcessor {
  (
    first: string[],
    second: string[] | null,
    addsSpecials: boolean,
  ): { tokens: string[]; tokens_pair?: string[] | null; token_type_ids?: number[] };
  config: { type: string };
}

/** What is used of `@huggingface/tokenizers`, whose own declarations do not resolve under Node's rules. */
interface Library {
  model: { unk_token_id?: number };
  post_processor: PostProcessor | null;
  tokenize(text: string): string[];
  token_to_id(token: string): number | undefined;
  id_to_token(id: number): string | undefined;
  get_vocab(withAdded: boolean): Map<string, number>;
}

const optional = <T extends z.ZodType>(schema: T): z.ZodCatch<z.ZodOptional<T>> =>
  schema.optional().catch(undefined as never);
const token = optional(
  z.union([z.string(), z.object({ content: z.string() }).transform((each) => each.content)]),
);
const length = optional(z.int().positive().max(MOST_STATED_LENGTH));

const definitionSchema = z.looseObject({
  model: z.looseObject({ vocab: z.unknown().refine(Boolean) }),
  padding: optional(z.object({ pad_id: z.int().nonnegative(), direction: optional(z.string()) })),
});
const configSchema = z.object({
  pad_token: token,
  eos_token: token,
  padding_side: optional(z.string()),
  truncation_side: optional(z.string()),
  model_max_length: length,
});
const modelSchema = z.object({ max_position_embeddings: length, n_positions: length });

export interface Text {
  text: string;
  /** The second text, for a model that compares two. */
  pair?: string;
}

export interface Tokens {
  ids: number[];
  /** Which of two texts each belongs to. */
  types: number[];
}

/** The longer text loses tokens first, and of two long ones the shorter keeps half, as in Python's `tokenizers`. */
function keptLengths(first: number, second: number, room: number): [number, number] {
  if (first + second <= room) return [first, second];
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first > second ? [room - shorter, shorter] : [shorter, room - shorter];
}

export class Tokenizer {
  readonly padId: number;
  readonly padsLeft: boolean;
  readonly cutsLeft: boolean;
  /** The most tokens that its model takes, where a file says so. */
  readonly mostLength?: number;

  private constructor(
    /** Of the files that were read. Its `tokenizer.json` comes first. */
    readonly paths: string[],
    /** The text of those of `TOKENIZER_FILES` that it has. */
    private readonly files: Record<string, string>,
    private readonly library: Library,
    padding: z.infer<typeof definitionSchema>['padding'],
  ) {
    const config = configSchema.safeParse(this.json(TOKENIZER_CONFIG)).data;
    const model = modelSchema.safeParse(this.json(MODEL_CONFIG)).data;
    const ids = [config?.pad_token, ...USUAL_PADDING, config?.eos_token].map((each) =>
      each === undefined ? undefined : library.token_to_id(each),
    );
    this.padId = ids[0] ?? padding?.pad_id ?? ids.find((id) => id !== undefined) ?? 0;
    this.padsLeft = (config?.padding_side ?? padding?.direction)?.toLowerCase() === 'left';
    this.cutsLeft = config?.truncation_side === 'left';
    this.mostLength = config?.model_max_length ?? model?.max_position_embeddings ?? model?.n_positions;
  }

  /** `path` is a `tokenizer.json` under any name, or a folder that has one. The `config.json` of the `model` comes before its own. */
  static async read(path: string, model?: string): Promise<Tokenizer> {
    const main = isFolder(path) ? tokenizerBeside(join(path, 'model')) : path;
    const advice = 'In Python, AutoTokenizer.from_pretrained(NAME).save_pretrained(FOLDER) writes one.';
    if (!main) throw new InputError(`The folder ${path} has no ${TOKENIZER}. ${advice}`);
    if (/\.(txt|model|spm)$/i.test(main))
      throw new InputError(`${main} is a vocabulary, and --tokenizer takes a ${TOKENIZER}. ${advice}`);
    const files = { [TOKENIZER]: readText(main, 'tokenizer', MOST_BYTES) } as Record<string, string>;
    const definition = definitionSchema.safeParse(
      ifPossible(() => JSON.parse(files[TOKENIZER]) as unknown),
    ).data;
    if (!definition)
      throw new InputError(
        `${main} is not a ${TOKENIZER}: it is no JSON with a model and its vocabulary. ${advice}`,
      );
    // Under another name, it may be one of several in its folder, whose other files are then not its own.
    const own = basename(main) === TOKENIZER ? [dirname(main)] : [];
    const paths = [main];
    for (const name of TOKENIZER_FILES.slice(1)) {
      const folders = name === MODEL_CONFIG && model ? [...foldersOf(model), ...own] : own;
      for (const beside of folders.map((folder) => join(folder, name)).filter(existsSync)) {
        const text = readText(beside, 'configuration', MOST_BYTES);
        if (name === MODEL_CONFIG && !text.includes('"model_type"')) continue;
        files[name] = text;
        paths.push(beside);
        break;
      }
    }
    const { Tokenizer: Made } = (await import('@huggingface/tokenizers')) as unknown as {
      Tokenizer: new (definition: object, config: object) => Library;
    };
    const absent = { normalizer: null, pre_tokenizer: null, post_processor: null, added_tokens: [] };
    const config = ifPossible(() => JSON.parse(files[TOKENIZER_CONFIG]) as object) ?? {};
    try {
      const library = new Made({ ...absent, ...definition, decoder: null }, config);
      return new Tokenizer(paths, files, library, definition.padding);
    } catch (error) {
      throw new InputError(
        `The tokenizer ${main} cannot be used: ${messageOf(error).replace(/\.$/, '')}. Save the ids that it gives in an .npz, and name that as --data.`,
      );
    }
  }

  get path(): string {
    return this.paths[0];
  }

  /** Those of the model whose `config.json` lies beside it. */
  get classNames(): string[] | undefined {
    return classNamesIn(this.json(MODEL_CONFIG));
  }

  /**
   * Its files, by name, for a model that is one file called `model.onnx`. The model's `answer`, where that is known,
   * replaces the classes of `config.json`.
   */
  filesFor(answer?: { outputs: number; classNames?: string[] }): Record<string, string> {
    const written = (value: object): string => `${JSON.stringify(value, null, 2)}\n`;
    const config = this.json(MODEL_CONFIG) as Record<string, object | undefined> | undefined;
    const names = answer && (answer.classNames ?? range(answer.outputs).map((label) => `LABEL_${label}`));
    return {
      [TOKENIZER_CONFIG]: written({ pad_token: this.library.id_to_token(this.padId) }),
      ...this.files,
      ...(config && {
        [MODEL_CONFIG]: written({
          ...config,
          ...(names && {
            id2label: { ...names },
            label2id: Object.fromEntries(names.map((name, label) => [name, label])),
          }),
          // It picks the file by this type, whatever the precision is.
          'transformers.js_config': {
            ...config['transformers.js_config'],
            dtype: 'fp32',
            use_external_data_format: false,
          },
        }),
      }),
    };
  }

  /** One of its files, parsed. */
  private json(name: string): unknown {
    return ifPossible(() => JSON.parse(this.files[name]) as unknown);
  }

  /** Changes when the tokens of a text could. */
  get digest(): string {
    return sha256Of(JSON.stringify([this.json(TOKENIZER), this.padId, this.padsLeft, this.cutsLeft]));
  }

  /** One more than its highest id. Tokens that were added to it do not count, unless one pads. */
  get size(): number {
    return (
      1 + [...this.library.get_vocab(false).values()].reduce((most, id) => Math.max(most, id), this.padId)
    );
  }

  private joined(first: string[], second: string[] | null): Tokens {
    const { post_processor: process, model } = this.library;
    const made = process?.(first, second, true) ?? { tokens: first, tokens_pair: second };
    const rest = made.tokens_pair ?? [];
    const types = made.token_type_ids ?? [...made.tokens.map(() => 0), ...rest.map(() => 1)];
    return {
      ids: [...made.tokens, ...rest].map((each) => this.library.token_to_id(each) ?? model.unk_token_id ?? 0),
      // RoBERTa has one type only, though the library gives its second text another.
      types: process?.config.type === 'RobertaProcessing' ? types.fill(0) : types,
    };
  }

  /** How many tokens it adds to a text, or to a pair. */
  specials(isPair: boolean): number {
    return this.joined([], isPair ? [] : null).ids.length;
  }

  /** With its special tokens, which stay when a text is cut to `most` tokens in all. */
  encode({ text, pair }: Text, most = Infinity): Tokens {
    const isPair = pair !== undefined;
    const both = [this.library.tokenize(text), isPair ? this.library.tokenize(pair) : []];
    const [first, second] = keptLengths(both[0].length, both[1].length, most - this.specials(isPair)).map(
      (kept, at) => (this.cutsLeft ? both[at].slice(both[at].length - kept) : both[at].slice(0, kept)),
    );
    return this.joined(first, isPair ? second : null);
  }
}

/** Where a model's own files may be: beside it, in its run, or above its folder `onnx`, as in a repository of the hub. */
function foldersOf(model: string): string[] {
  const folder = dirname(model);
  return [
    folder,
    join(folder, TOKENIZER_FOLDER),
    ...(basename(resolve(folder)) === 'onnx' ? [join(folder, '..')] : []),
  ];
}

export function tokenizerBeside(model: string): string | undefined {
  return foldersOf(model)
    .map((folder) => join(folder, TOKENIZER))
    .find(existsSync);
}
