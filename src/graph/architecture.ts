import { z } from 'zod';
import { InputError } from '../support/errors.js';
import { readJson, stamp, unstamp, type Format } from '../support/formats.js';
import { product } from '../support/numbers.js';
import { bytesOf, floatsOf } from '../support/safetensors.js';
import { writeJson } from '../support/write.js';
import { networkSchema, type Network, type Weights } from './ir.js';
import { inferShapes } from './shapes.js';
import { maskableWeights, type WeightMasks } from './sparsity.js';
import { weightRoles } from './weights.js';

const width = z
  .strictObject({ kept: z.int().nonnegative(), of: z.int().positive() })
  .refine(({ kept, of }) => kept <= of, { error: 'it keeps more channels than it has' });

const schema = z.strictObject({
  /** The option taken at each decision of the space. For people: the graph alone defines the network. */
  choices: z.record(z.string(), z.string()),
  /** The channels left in each group. For people too. */
  widths: z.record(z.string(), width).optional(),
  graph: networkSchema,
  /** By filter or matrix: a bit for each weight in ONNX's layout, 1 where it is kept. */
  masks: z.record(z.string(), z.base64()).optional(),
  /** The values that training never changes, such as a normalisation of the input. Little-endian float32. */
  constants: z.record(z.string(), z.base64()).optional(),
});

type Stored = z.infer<typeof schema>;

export interface Architecture extends Omit<Stored, 'masks' | 'constants'> {
  masks?: WeightMasks;
  constants?: Weights;
}

const FORMAT: Format<Stored> = {
  what: 'network architecture',
  name: 'trimtab-architecture',
  version: 3,
  oldest: 1,
  schema,
};

/** Eight values a byte, the first in its lowest bit. */
function packed(mask: Uint8Array): string {
  const bytes = Buffer.alloc(Math.ceil(mask.length / 8));
  mask.forEach((bit, index) => (bytes[index >> 3] |= bit << (index & 7)));
  return bytes.toString('base64');
}

function unpackedMasks(stored: Record<string, string>, graph: Network, path: string): WeightMasks {
  const maskable = new Set(maskableWeights(graph));
  return new Map(
    Object.entries(stored).map(([name, text]) => {
      const invalid = (cause: string): InputError =>
        new InputError(`The ${FORMAT.what} ${path} is invalid at masks.${name}: ${cause}.`);
      if (!maskable.has(name)) throw invalid('the graph has no filter or matrix of that name');
      const count = product(graph.weights[name]);
      const bytes = Buffer.from(text, 'base64');
      if (bytes.length !== Math.ceil(count / 8))
        throw invalid(`${count} weights need ${Math.ceil(count / 8)} bytes, but it has ${bytes.length}`);
      return [name, new Uint8Array(count).map((_, index) => (bytes[index >> 3] >> (index & 7)) & 1)];
    }),
  );
}

function decodedConstants(stored: Record<string, string>, graph: Network, path: string): Weights {
  const roles = weightRoles(graph);
  return new Map(
    Object.entries(stored).map(([name, text]) => {
      const bytes = Buffer.from(text, 'base64');
      if (roles.get(name) === 'constant' && bytes.length === 4 * product(graph.weights[name]))
        return [name, floatsOf(bytes)];
      throw new InputError(
        `The ${FORMAT.what} ${path} is invalid at constants.${name}: the graph has no constant of that name and size.`,
      );
    }),
  );
}

function encoded<T>(
  arrays: Map<string, T> | undefined,
  encode: (array: T) => string,
): Record<string, string> | undefined {
  return arrays && Object.fromEntries([...arrays].map(([name, array]) => [name, encode(array)]));
}

export function writeArchitecture(path: string, architecture: Architecture): void {
  const { choices, widths, graph } = architecture;
  const masks = encoded(architecture.masks, packed);
  const constants = encoded(architecture.constants, (values) =>
    Buffer.from(bytesOf(values)).toString('base64'),
  );
  writeJson(path, stamp(FORMAT, { choices, widths, graph, masks, constants }));
}

export function readArchitecture(path: string): Architecture {
  const { masks, constants, ...architecture } = unstamp(FORMAT, readJson(path, FORMAT.what), path);
  const { graph } = architecture;
  inferShapes({ ...graph, name: path });
  return {
    ...architecture,
    ...(masks && { masks: unpackedMasks(masks, graph, path) }),
    ...(constants && { constants: decodedConstants(constants, graph, path) }),
  };
}
