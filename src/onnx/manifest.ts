/** What a deployment needs to know of the model file beside it. */
import { createHash } from 'node:crypto';
import { z } from 'zod';
import type { Format } from '../support/formats.js';
import type { OnnxFile } from './file.js';
import type { Onnx } from './proto.js';
import { declaredDims } from './signature.js';
import { typeOfCode } from './types.js';

/** The type and the shape are null where the file states none, or the value is no tensor. */
const port = z.strictObject({
  name: z.string(),
  type: z.string().nullable(),
  shape: z.array(z.union([z.int(), z.string()])).nullable(),
});

const manifestSchema = z.strictObject({
  sha256: z.string(),
  bytes: z.int(),
  inputs: z.array(port),
  outputs: z.array(port),
  /** From the source's outputs, relative to the largest of each or to 1. Null if none could be compared. */
  outputDifference: z.number().nullable(),
});

export type Manifest = z.infer<typeof manifestSchema>;

export const MANIFEST: Format<Manifest> = {
  what: 'manifest',
  name: 'trimtab-manifest',
  version: 1,
  schema: manifestSchema,
};

function portOf(info: Onnx.IValueInfoProto): z.infer<typeof port> {
  const type = typeOfCode(info.type?.tensorType?.elemType);
  return { name: info.name!, type: type ?? null, shape: declaredDims(info) ?? null };
}

export function manifestOf(
  { graph }: OnnxFile,
  content: Uint8Array,
  outputDifference: number | null,
): Manifest {
  const stored = new Set(graph.initializer!.map(({ name }) => name));
  return {
    sha256: createHash('sha256').update(content).digest('hex'),
    bytes: content.length,
    inputs: graph.input!.filter(({ name }) => !stored.has(name)).map(portOf),
    outputs: graph.output!.map(portOf),
    outputDifference,
  };
}
