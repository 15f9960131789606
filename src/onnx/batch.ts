/** Declares another batch size. Whether the nodes can take it is for the caller to check in the runtime. */
import { rewritten, storedValues, type OnnxFile } from './file.js';
import { intOf, opOf, readsOf } from './nodes.js';
import { int64sOf, int64Tensor, type Onnx } from './proto.js';
import { declaredDims } from './signature.js';
import { NODE_FIELD } from './wire.js';

export type BatchSize = number | 'free';

export function fedInputs({ graph }: OnnxFile): Onnx.IValueInfoProto[] {
  const stored = new Set(graph.initializer!.map(({ name }) => name));
  return graph.input!.filter(({ name }) => !stored.has(name));
}

/** The first axis of the inputs, or null where they do not agree on one. */
export function batchSizeOf(file: OnnxFile): BatchSize | null {
  const firsts = fedInputs(file).map((input) => declaredDims(input)?.[0]);
  const [size = null, ...others] = new Set(firsts.map((dim) => (typeof dim === 'string' ? 'free' : dim)));
  return others.length === 0 ? size : null;
}

function declared(info: Onnx.IValueInfoProto, batch: BatchSize): Onnx.IValueInfoProto {
  const tensorType = info.type?.tensorType;
  if (!tensorType?.shape?.dim?.length) return info;
  const dim = tensorType.shape.dim.with(0, batch === 'free' ? { dimParam: 'batch' } : { dimValue: batch });
  return { ...info, type: { tensorType: { ...tensorType, shape: { dim } } } };
}

/** An export for one batch size writes that size into its reshapes, where a 0 would copy it from the input. */
function withOpenReshapes(file: OnnxFile, own: number): Onnx.IGraphProto {
  const stored = storedValues(file);
  const shapes = new Map<string, Onnx.ITensorProto>();
  const replaced = new Set<string>();
  const node = file.graph.node!.map((each) => {
    const tensor = opOf(each) === 'Reshape' && stored.get(each.input![1]);
    const sizes = tensor ? int64sOf(tensor) : [];
    if (sizes[0] !== own || (intOf(each, 'allowzero', 0) && sizes.includes(0))) return each;
    const name = `${each.input![1]}/any-batch`;
    replaced.add(each.input![1]);
    shapes.set(name, { ...int64Tensor(sizes.with(0, sizes.includes(-1) ? 0 : -1)), name });
    return { ...each, input: [each.input![0], name], attribute: [] };
  });
  if (shapes.size === 0) return {};
  const read = new Set([...node.flatMap(readsOf), ...file.graph.input!.map(({ name }) => name)]);
  const kept = file.graph.initializer!.filter(({ name }) => read.has(name) || !replaced.has(name!));
  return { node, initializer: [...kept, ...shapes.values()] };
}

/** Sets the first axis of every input and output. */
export function withBatch(file: OnnxFile, batch: BatchSize): Uint8Array {
  const { graph, fields } = file;
  const [own, fed] = [batchSizeOf(file), fedInputs(file)];
  const changes = typeof own === 'number' ? withOpenReshapes(file, own) : {};
  const rest = changes.node ? fields.graph.filter(({ id }) => id !== NODE_FIELD) : fields.graph;
  return rewritten(
    { ...file, fields: { ...fields, graph: rest } },
    {
      ...changes,
      input: graph.input!.map((input) => (fed.includes(input) ? declared(input, batch) : input)),
      output: graph.output!.map((output) => declared(output, batch)),
      valueInfo: graph.valueInfo!.flatMap(({ name, type }) => {
        const elemType = type?.tensorType?.elemType;
        return elemType ? { name, type: { tensorType: { elemType } } } : [];
      }),
    },
  );
}
