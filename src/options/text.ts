/** Finds the tokenizer of a model that takes text. */
import { mayBeText } from '../data/load.js';
import { rolesOf } from '../data/text/roles.js';
import { Tokenizer, tokenizerBeside } from '../data/text/tokenizer.js';
import { tokenizerFile } from '../hub/models.js';
import { fedInputs } from '../onnx/batch.js';
import type { OnnxFile } from '../onnx/file.js';
import { dimsOf } from '../onnx/proto.js';
import { declaredDims } from '../onnx/signature.js';
import { typeOfCode } from '../onnx/types.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { modelPath } from './options.js';

export const tokenizerOption = modelPath
  .optional()
  .describe("A tokenizer.json, its folder or a hub name, which makes --data text [default: the model's own]");

interface TextOptions {
  tokenizer?: string;
  data?: string;
}

export function takesNoTokens(model: string): InputError {
  return new InputError(
    `--tokenizer is for a model with an input of token ids, such as input_ids, and ${model} has none.`,
  );
}

/** The name of the input that takes the ids of tokens, if any does. */
export function idsInputOf(file: OnnxFile): string | undefined {
  const inputs = fedInputs(file).map((info) => ({
    name: info.name!,
    type: typeOfCode(info.type?.tensorType?.elemType) ?? '',
    rank: declaredDims(info)?.length ?? 2,
  }));
  return inputs[rolesOf(inputs).indexOf('ids')]?.name;
}

/** The rows of the table in which the model looks its ids up, where the file shows one. */
function vocabularyOf({ graph }: OnnxFile, ids: string): number | undefined {
  const same = new Set([ids]);
  for (const { opType, input, output } of graph.node!) {
    if (['Cast', 'Identity', 'Reshape'].includes(opType!) && same.has(input![0])) same.add(output![0]);
    const table =
      opType === 'Gather' && same.has(input![1]) && graph.initializer!.find(({ name }) => name === input![0]);
    if (table) return dimsOf(table)[0];
  }
  return undefined;
}

/** `--tokenizer`, or else the one beside `model`. One that was not named may be unusable, unless the data is text. */
export async function readTokenizer(
  model: string | undefined,
  { tokenizer: given, data }: TextOptions,
  onProgress: OnProgress,
  check?: (tokenizer: Tokenizer) => void,
): Promise<Tokenizer | undefined> {
  const path = given ? await tokenizerFile(given, onProgress) : model && tokenizerBeside(model);
  if (!path) return undefined;
  try {
    const tokenizer = await Tokenizer.read(path, model);
    check?.(tokenizer);
    return tokenizer;
  } catch (error) {
    if (given || !(error instanceof InputError) || (data && mayBeText(data))) throw error;
    onProgress({ type: 'warning', message: `The tokenizer beside the model is left out. ${error.message}` });
    return undefined;
  }
}

/** The same for an ONNX file, which it must fit. Undefined for a model that takes no tokens. */
export async function tokenizerFor(
  file: OnnxFile,
  options: TextOptions,
  onProgress: OnProgress,
): Promise<Tokenizer | undefined> {
  const ids = idsInputOf(file);
  if (!ids && options.tokenizer) throw takesNoTokens(file.path);
  if (!ids) return undefined;
  return readTokenizer(file.path, options, onProgress, ({ size, path }) => {
    const known = vocabularyOf(file, ids);
    if (known !== undefined && size > known)
      throw new InputError(
        `${path} has ${size} tokens, but ${file.path} knows only ${known}. Name the model's own with --tokenizer.`,
      );
  });
}
