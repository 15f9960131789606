/** The shapes of a model's inputs, with its free dimensions settled. */
import { cardOf } from '../graph/card.js';
import { formatShape } from '../graph/ops.js';
import { warnOnce } from '../support/call.js';
import { InputError } from '../support/errors.js';
import { sum } from '../support/numbers.js';
import type { OnnxFile } from './file.js';
import { checkSize } from './limits.js';
import { toNumber, valueInfo, type Onnx } from './proto.js';
import { metadataOf } from './signature.js';
import { byteSize, typeOfCode, type Feed } from './types.js';

/** A size, or the name of a free dimension, which may be empty. */
type Dim = number | string;

export function declaredDims({ type }: Onnx.IValueInfoProto): Dim[] | undefined {
  return type?.tensorType?.shape?.dim!.map((dim) =>
    Object.hasOwn(dim, 'dimValue') && toNumber(dim.dimValue) >= 0
      ? toNumber(dim.dimValue)
      : (dim.dimParam ?? ''),
  );
}

function describe({ name }: Onnx.IValueInfoProto, dims: Dim[] | undefined): string {
  return `${name} (${dims?.map((dim) => (dim === '' ? '?' : dim)).join(' x ') ?? 'any shape'})`;
}

export function fits(shape: (number | undefined)[], dims: Dim[] | undefined): boolean {
  return (
    !dims ||
    (dims.length === shape.length &&
      dims.every((dim, axis) => typeof dim === 'string' || dim === shape[axis]))
  );
}

/** `NAME=1x3x320x320` for an input, `NAME=320` for a named dimension, or a bare shape for a model's only input. */
export function parseShapeOption(option: string): { name: string; shape: number[] } | undefined {
  const split = option.lastIndexOf('=');
  const shape = option
    .slice(split + 1)
    .split(/[x×,]/i)
    .map((size) => (/^\s*\d+\s*$/.test(size) ? Number(size) : 0));
  return shape.includes(0) ? undefined : { name: option.slice(0, Math.max(0, split)).trim(), shape };
}

/** Settles free dimensions for all the models of one command. A shape applies wherever its name and sizes fit. */
export class FreeDimensions {
  private readonly given: { option: string; name: string; shape: number[]; isUsed: boolean }[];
  private readonly seen = new Set<string>();
  /** Within `atEachSize`: which of several shapes for one name counts, how many there are, and those that were taken. */
  private turn?: { index: number; count: number; taken: Set<string> };

  constructor(
    options: string[] = [],
    public batch = 1,
  ) {
    this.given = options.map((option) => ({ option, ...parseShapeOption(option)!, isUsed: false }));
  }

  private take(name: string, dims: Dim[] | undefined): number[] | undefined {
    const matches = this.given.filter((each) => each.name === name && fits(each.shape, dims));
    for (const match of matches) match.isUsed = true;
    const isVaried = new Set(matches.map(({ shape }) => formatShape(shape))).size > 1;
    const [{ turn }, last] = [this, matches.at(-1)];
    if (!isVaried) return last?.shape;
    if (!turn) {
      const options = matches.map(({ option }) => option).join(' and ');
      warnOnce(`--shape gives ${options}, but this command takes one size. It uses ${last!.option}.`);
      return last!.shape;
    }
    const { option, shape } = matches[turn.index] ?? last;
    turn.count = Math.max(turn.count, matches.length);
    turn.taken.add(option);
    return shape;
  }

  /**
   * Reads one model once for each size that it was given. The second shape for one name goes with the second for every
   * other. `shape` tells the sizes apart, where there are several.
   */
  async atEachSize<T>(read: () => Promise<T>): Promise<{ value: T; shape?: string[] }[]> {
    const all: { value: T; shape?: string[] }[] = [];
    for (let index = 0, count = 1; index < count; index++) {
      const turn = (this.turn = { index, count, taken: new Set<string>() });
      const value = await read().finally(() => (this.turn = undefined));
      ({ count } = turn);
      all.push({ value, ...(count > 1 && { shape: [...turn.taken] }) });
    }
    return all;
  }

  /** The inputs that a caller must feed. Weights that are listed as inputs are not among them. */
  inputsOf(file: OnnxFile): Feed[] {
    const { path, graph } = file;
    const stored = new Set(graph.initializer!.map(({ name }) => name));
    const symbols = new Map<string, number>();
    const fed = graph.input!.filter(({ name }) => !stored.has(name));
    const declared = fed.map((input) => {
      const type = typeOfCode(input.type?.tensorType?.elemType);
      if (!type) {
        throw new InputError(
          `Input "${input.name}" of ${path} is a sequence, a map, or of an element type that ONNX Runtime's JavaScript API cannot feed.`,
        );
      }
      const dims = declaredDims(input);
      const shape = this.take(input.name!, dims) ?? (fed.length === 1 ? this.take('', dims) : undefined);
      this.seen.add(describe(input, dims));
      dims?.forEach((dim, axis) => shape && dim && typeof dim === 'string' && symbols.set(dim, shape[axis]));
      return { input, type, dims, shape };
    });
    const batchNames = declared.map(({ dims }) => dims?.[0]).filter(Boolean);
    const sizeOf = (dim: Dim, axis: number): number | undefined => {
      if (typeof dim === 'number') return dim;
      const named = dim ? (symbols.get(dim) ?? this.take(dim, [dim])?.[0]) : undefined;
      return named ?? (axis === 0 || batchNames.includes(dim) ? this.batch : undefined);
    };
    const inputs = declared.map(({ input, type, dims, shape }) => {
      const misfit = this.given.find(({ name }) => name === input.name);
      // The model's card has the sizes that it was trained at.
      const own = fed.length === 1 && !misfit ? cardOf(metadataOf(file))?.input : undefined;
      const usual = own && dims && fits(own, dims.slice(1)) ? own : [];
      const sizes = shape ?? dims?.map((dim, axis) => sizeOf(dim, axis) ?? usual[axis - 1]);
      if (sizes?.every((size) => size !== undefined)) return { name: input.name!, type, shape: sizes };
      const example = formatShape(
        sizes?.map((size) => size ?? (sizes.length === 2 ? 128 : 224)) ?? [1, 3, 224, 224],
      );
      throw new InputError(
        `The input ${describe(input, dims)} of ${path} has free dimensions${misfit ? `, and --shape ${misfit.option} does not fit it` : ''}. ` +
          `Give their sizes, as in --shape ${input.name}=${example}.`,
      );
    });
    checkSize(`The inputs of ${path}`, sum(inputs.map(byteSize)), "a model's inputs");
    return inputs;
  }

  /** A shape that changed nothing is a mistake, and would leave the user with the time of another size. */
  checkAllUsed(): void {
    const unused = this.given.find(({ isUsed }) => !isUsed);
    if (!unused) return;
    const known =
      this.seen.size > 0
        ? `The inputs are ${[...this.seen].join(', ')}.`
        : 'It is for models; a space takes --input.';
    throw new InputError(`--shape ${unused.option} fits no input or dimension. ${known}`);
  }
}

/** The graph's list of inputs with these sizes written in, since the Node binding ignores overrides of free ones. */
export function pinnedInputs({ graph }: OnnxFile, inputs: Feed[]): Onnx.IValueInfoProto[] {
  const pinned = new Map(inputs.map((input) => [input.name, valueInfo(input.name, input)]));
  return graph.input!.map((input) => pinned.get(input.name!) ?? input);
}
