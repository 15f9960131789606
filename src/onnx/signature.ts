/** What a file declares about itself, beside what it computes. */
import type { Network, Signature } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import type { OnnxFile } from './file.js';
import { onnx, toNumber, type Onnx } from './proto.js';
import { joined } from './wire.js';

export type Dims = Signature[string];

/** Undefined where not even the rank is stated. */
export function declaredDims({ type }: Onnx.IValueInfoProto): Dims | undefined {
  return type?.tensorType?.shape?.dim!.map((dim) =>
    Object.hasOwn(dim, 'dimValue') && toNumber(dim.dimValue) >= 0
      ? toNumber(dim.dimValue)
      : (dim.dimParam ?? ''),
  );
}

export function metadataOf({ fields }: OnnxFile): Record<string, string> {
  const { metadataProps } = onnx.ModelProto.decode(joined(fields.model));
  return Object.fromEntries(metadataProps.map(({ key, value }) => [key!, value!]));
}

/** Whether an imported graph holds for any batch, and for any sizes of its other free dimensions. */
export type Freedom = Record<'batch' | 'sizes', 'free' | 'fixed' | 'pinned'>;

/** The declarations of `file`. Those that are missing, wrong or `pinned` are filled in from `graph` and `batch`. */
export function signatureOf(file: OnnxFile, graph: Network, batch: number, freedom: Freedom): Signature {
  const shapeOf = inferShapes(graph);
  const infos = new Map([...file.graph.output!, ...file.graph.input!].map((info) => [info.name, info]));
  const dimsOf = (name: string): Dims => {
    const own = shapeOf(name);
    const [shape, declared] = [own[0] === 1 ? own.with(0, batch) : own, declaredDims(infos.get(name)!)];
    return shape.map((size, axis) => {
      const state = axis === 0 ? freedom.batch : freedom.sizes;
      if (state === 'pinned') return size;
      const dim = declared?.length === shape.length ? declared[axis] : undefined;
      if (typeof dim === 'string' || dim === size) return dim;
      return state === 'free' ? '' : size;
    });
  };
  const names = [...graph.inputs.map(({ name }) => name), ...graph.outputs];
  return Object.fromEntries(names.map((name) => [name, dimsOf(name)]));
}
