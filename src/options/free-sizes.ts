/** Takes the sizes of a model's free dimensions from the arrays or texts that are to feed it. */
import { arraysFor, mayBeText, NAME_A_TOKENIZER } from '../data/load.js';
import type { NumpyArray } from '../data/numpy/npy.js';
import { usualLengthOf } from '../data/text/read.js';
import type { Tokenizer } from '../data/text/tokenizer.js';
import { cardOf } from '../graph/card.js';
import type { Shape } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { fedInputs } from '../onnx/batch.js';
import type { OnnxFile } from '../onnx/file.js';
import { parseShapeOption } from '../onnx/inputs.js';
import { declaredDims, metadataOf, type Dims } from '../onnx/signature.js';
import { InputError } from '../support/errors.js';
import { idsInputOf } from './text.js';

interface Declared {
  name: string;
  /** Absent where not even the rank is stated. */
  dims?: Dims;
}

/** The inputs with a free dimension, other than the batch, that `given` leaves open; and the names that it settles. */
function openInputs(file: OnnxFile, given: string[]): { open: Declared[]; settled: Set<Dims[number]> } {
  const inputs = fedInputs(file).map((info) => ({ name: info.name!, dims: declaredDims(info) }));
  const names = given.map((option) => parseShapeOption(option)!.name);
  const whole = inputs.filter(
    ({ name }) => names.includes(name) || (inputs.length === 1 && names.includes('')),
  );
  const batches = inputs.flatMap(({ dims }) => dims?.[0] ?? []);
  const settled = new Set([...names, ...batches, ...whole.flatMap(({ dims }) => dims ?? [])].filter(Boolean));
  const isOpen = (dim: Dims[number]): boolean => typeof dim === 'string' && !settled.has(dim);
  const open = inputs.filter((each) => !whole.includes(each) && (each.dims?.slice(1).some(isOpen) ?? true));
  return { open, settled };
}

/** Adds `--shape` options for the open inputs, from the shapes that they have without the batch. */
function completed(file: OnnxFile, given: string[], rows: Map<string, Shape>): string[] {
  const { open, settled } = openInputs(file, given);
  const next = open.find(
    ({ name, dims }) => rows.has(name) && (!dims || dims.length === rows.get(name)!.length + 1),
  );
  if (!next) return given;
  const [{ name, dims }, row] = [next, rows.get(next.name)!];
  // Sizes by name leave the batch free, to be that of a profile.
  const added =
    dims && !dims.slice(1).includes('')
      ? dims.flatMap((dim, axis) =>
          typeof dim === 'string' && axis > 0 && !settled.has(dim) ? `${dim}=${row[axis - 1]}` : [],
        )
      : [`${name}=${formatShape([typeof dims?.[0] === 'number' ? dims[0] : 1, ...row])}`];
  return completed(file, [...given, ...added], new Map([...rows].filter(([other]) => other !== name)));
}

/** Pixels may be saved with their channels first, last or left out, and grey ones feed a model of three. */
function rowFor({ name, dims }: Declared, array: NumpyArray, path: string): Shape {
  const row = array.shape.slice(1);
  if (!dims) return row;
  const sizes = dims.slice(1);
  const fits = (shape: Shape): boolean =>
    shape.length === sizes.length &&
    sizes.every((dim, axis) => typeof dim === 'string' || dim === shape[axis]);
  const [first, last] = [
    [row.at(-1)!, ...row.slice(0, -1)],
    [...row.slice(1), row[0]],
  ];
  const images =
    row.length === 3
      ? [first, last]
      : [1, 3].flatMap((count) => [
          [count, ...row],
          [...row, count],
        ]);
  const found = [row, ...(sizes.length === 3 ? images : []), ...(row[0] === 1 ? [row.slice(1)] : [])].find(
    fits,
  );
  if (found) return found;
  const takes = ['N', ...sizes.map((dim) => dim || '?')].join(' x ');
  throw new InputError(
    `The input ${name} of ${path} takes ${takes} for N examples, but ${array.name} is ${formatShape(array.shape)}. Save it in that shape.`,
  );
}

/** The length that `--shape` or the file gives one input of tokens, and so all of them. */
function statedLength(file: OnnxFile, given: string[]): number | undefined {
  const options = given.map((option) => parseShapeOption(option)!);
  const lengths = fedInputs(file).map((info) => {
    const dim = declaredDims(info)?.[1];
    const named = options.findLast(({ name }) => name === info.name || (name !== '' && name === dim));
    return typeof dim === 'number' ? dim : named?.shape.at(-1);
  });
  return lengths.find((length) => length !== undefined);
}

/** `--shape`, with the sizes that it leaves open taken from `--data`, where that has arrays, or texts for the `tokenizer`. */
export async function shapesFromData(
  file: OnnxFile,
  { shape = [], data }: { shape?: string[]; data?: string },
  tokenizer?: Tokenizer,
): Promise<string[]> {
  const { open } = openInputs(file, shape);
  if (open.length === 0) return shape;
  const names = fedInputs(file).map(({ name }) => name!);
  if (tokenizer && (!data || mayBeText(data))) {
    const length = statedLength(file, shape) ?? (data && (await usualLengthOf(data, tokenizer)));
    return length ? completed(file, shape, new Map(names.map((name) => [name, [length]]))) : shape;
  }
  if (!data) return shape;
  const arrays = await arraysFor(data, names);
  // Pixels can be resized to the size that the model was trained at.
  if (names.length === 1 && arrays[0]?.storage === 'bytes' && cardOf(metadataOf(file))?.input) return shape;
  const rows = new Map<string, Shape>();
  for (const input of open) {
    const array = arrays[names.indexOf(input.name)];
    if (array) rows.set(input.name, rowFor(input, array, file.path));
  }
  const shapes = completed(file, shape, rows);
  const [lacking] = openInputs(file, shapes).open;
  // One input may still take images, whose size only --shape can give.
  if (!lacking || (names.length === 1 && lacking.dims?.length !== 2)) return shapes;
  throw new InputError(
    `${file.path} takes ${names.join(', ')}, but ${data} has no array for ${lacking.name}. ` +
      (idsInputOf(file) && mayBeText(data) ? `${NAME_A_TOKENIZER} ` : '') +
      'As --data, give an .npz with an array of all examples for each input, under its name.',
  );
}

/** `--shape`, with the sizes that it leaves open taken from the inputs of a graph. */
export function shapesFromGraph(
  file: OnnxFile,
  given: string[] | undefined,
  inputs: readonly { name: string; shape: Shape }[],
): string[] {
  return completed(file, given ?? [], new Map(inputs.map(({ name, shape }) => [name, shape.slice(1)])));
}
