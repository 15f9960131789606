/** Nodes that Trimtab holds as ONNX wrote them. */
import type { onnx } from 'onnx-proto';
import { z } from 'zod';
import { elementType, index, op, type ElementType, type OpRecord } from './record.js';
import type { Shape } from './sizes.js';

const result = z.strictObject({
  type: elementType,
  shape: z.array(index),
  /** An encoded `TensorProto` of what it held when the model was read, where random numbers would not do. */
  content: z.base64().optional(),
});

const embedded = z.strictObject({
  /** The op, with its domain. */
  type: z.string(),
  /** An encoded `GraphProto` with the node and its constants. Its inputs and outputs are those of the node, in order. */
  body: z.base64(),
  results: z.array(result).min(1),
  macs: z.number().optional(),
  params: z.number().optional(),
});
export type Embedded = z.infer<typeof embedded>;

export interface Value {
  type: ElementType;
  shape: Shape;
  /**
   * A `default` is a weight that is also listed as an input. A caller may replace it, so the runtime can neither
   * fold it nor change its layout.
   */
  kind: 'computed' | 'constant' | 'default';
  /** Known where random numbers would not do. */
  content?: onnx.ITensorProto;
}

export interface Spelled {
  /** The op, with its domain. */
  type: string;
  /** The node's `inputs` and `outputs` lack the slots that are blank here, and have what its subgraphs capture. */
  proto: onnx.INodeProto;
  /** Undefined for one that JavaScript cannot hold, such as a sequence. */
  results: (Value | undefined)[];
  macs: number;
}

const EMBEDDED = {
  attributes: embedded,
  arity: [0, Infinity],
  shape: (_, { results }) => results[0].shape,
  axes: () => ({ links: [], how: 'is an op that Trimtab cannot cut' }),
  write: (w, { body }) => w.embed(body),
} satisfies OpRecord<Embedded>;

export const OPAQUE = {
  /** Any op that has no record, or a variant that its record cannot express. It may have several outputs. */
  Opaque: op<Embedded>({ ...EMBEDDED, traits: ['opaque', 'followsOpset'], macs: (_, { macs = 0 }) => macs }),
  /**
   * What follows from the shapes of its inputs alone, such as a free length or a grid of anchors. Training and latency
   * take its content as a constant, and its body keeps the written model right at other sizes.
   */
  Sizes: op<Embedded>({ ...EMBEDDED, traits: ['shapeOnly', 'followsOpset'] }),
  /** One node of any op, in a network that `onnx/spelled.ts` made. It is read and timed, and never stored or trained. */
  Onnx: op<Spelled>({
    attributes: z.never(),
    arity: EMBEDDED.arity,
    shape: (_, { results }) => results[0]?.shape ?? [],
    axes: EMBEDDED.axes,
    macs: (_, { macs }) => macs,
  }),
};
