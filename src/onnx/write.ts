import { batchedValues } from '../graph/batch.js';
import { foldBatchNorm } from '../graph/fold.js';
import { fixedBatch, type ElementType, type Model, type Network, type Shape } from '../graph/ir.js';
import { hasTrait, resultsOf } from '../graph/ops.js';
import { inferShapes, type ShapeOf } from '../graph/shapes.js';
import { distinctBy } from '../support/numbers.js';
import { bytesOf } from '../support/safetensors.js';
import { makeNode, readsOf, renamed } from './nodes.js';
import { irVersionFor } from './opset.js';
import { FLOAT, onnx, type Onnx } from './proto.js';
import { opsetsOf, stepsOf } from './steps.js';
import { ELEMENT_TYPES } from './types.js';

const SMALLEST_NORMAL = 2 ** -126;

function tensor(name: string, shape: Shape, values: Float32Array): Onnx.ITensorProto {
  return { name, dims: [...shape], dataType: FLOAT, rawData: bytesOf(values) };
}

/** Sizes that were fixed are those of `shape`, since a cut or a new head may have changed them. */
function valueInfo(
  name: string,
  type: ElementType,
  shape: Shape,
  declared: (number | string)[] = ['batch'],
): Onnx.IValueInfoProto {
  const dim = shape.map((size, axis) => {
    const stated = declared[axis];
    if (typeof stated === 'string') return stated ? { dimParam: stated } : {};
    return { dimValue: axis === 0 ? stated : size };
  });
  return { name, type: { tensorType: { elemType: ELEMENT_TYPES[type].code, shape: { dim } } } };
}

/** Runtimes fuse a single number only where it has no axes. */
function scalarsOf(graph: Network, shapeOf: ShapeOf): Set<string> {
  const isScalar = (name: string): boolean =>
    Object.hasOwn(graph.weights, name) && shapeOf(name).every((size) => size === 1);
  return new Set(
    graph.nodes.flatMap((node) => {
      const keepsRank = node.inputs.some(
        (name) => !isScalar(name) && shapeOf(name).length === shapeOf(node.outputs[0]).length,
      );
      return hasTrait(node, 'broadcasts') && keepsRank ? node.inputs.filter(isScalar) : [];
    }),
  );
}

/** A model of float16 computes in float32, between casts at its ends. */
function withHalfEnds({ inputs, halfOutputs = [] }: Network, nodes: Onnx.INodeProto[]): Onnx.INodeProto[] {
  const halfInputs = inputs.flatMap(({ name, type }) => (type === 'float16' ? name : []));
  const halves = new Set([...halfInputs, ...halfOutputs]);
  if (halves.size === 0) return nodes;
  const wide = (name: string): string => (halves.has(name) ? `${name}.float32` : name);
  const cast = (from: string, to: string, type: ElementType): Onnx.INodeProto => ({
    ...makeNode('Cast', [from], [to], { to: ELEMENT_TYPES[type].code }),
    name: `${from}.${type}`,
  });
  return [
    ...halfInputs.map((name) => cast(name, wide(name), 'float32')),
    ...nodes.map((node) => renamed(node, wide)),
    ...halfOutputs.map((name) => cast(wide(name), name, 'float16')),
  ];
}

/** Writes a model node for node, with a free batch dimension unless its signature says otherwise. */
export function encodeOnnx({ graph, weights }: Model): Uint8Array {
  const [shapeOf, opsets, batched, rows] = [
    inferShapes(graph),
    opsetsOf(graph),
    batchedValues(graph),
    fixedBatch(graph) ?? 1,
  ];
  const inBatch = (name: string): Shape =>
    rows > 1 && batched.has(name) ? shapeOf(name).with(0, rows) : shapeOf(name);
  const isTaken = (name: string): boolean => (shapeOf(name) as Shape | undefined) !== undefined;
  const steps = graph.nodes.map((source) =>
    stepsOf(source, { opset: opsets[''], shapeOf: inBatch, isFree: true, isTaken }),
  );
  const node = withHalfEnds(
    graph,
    distinctBy(
      steps.flatMap(({ nodes }) => nodes),
      ({ output }) => output!.join('\0'),
    ),
  );

  const replaced = new Set(graph.nodes.flatMap(({ inputs }) => inputs));
  for (const name of node.flatMap(readsOf)) replaced.delete(name);
  const scalars = scalarsOf(graph, shapeOf);
  const initializer = [
    ...Object.entries(graph.weights).flatMap(([name, shape]) =>
      replaced.has(name) ? [] : tensor(name, scalars.has(name) ? [] : shape, weights.get(name)!),
    ),
    ...distinctBy(
      steps.flatMap(({ derived }) => derived),
      ({ name }) => name,
    ).map(({ name, shape, from }) => tensor(name, shape, from(weights))),
    ...distinctBy(
      steps.flatMap(({ constants }) => constants),
      ({ name }) => name,
    ),
  ];

  const types = new Map<string, ElementType | undefined>([
    ...graph.inputs.map(({ name, type }) => [name, type] as const),
    ...graph.nodes.flatMap((each) =>
      resultsOf(each, each.inputs.map(shapeOf)).map(({ type }, slot) => [each.outputs[slot], type] as const),
    ),
    ...(graph.halfOutputs ?? []).map((name) => [name, 'float16'] as const),
  ]);
  const declare = (name: string): Onnx.IValueInfoProto =>
    valueInfo(name, types.get(name) ?? 'float32', shapeOf(name), graph.signature?.[name]);
  return onnx.ModelProto.encode({
    irVersion: irVersionFor(opsets['']),
    producerName: 'trimtab',
    opsetImport: Object.entries(opsets).map(([domain, version]) => ({ domain, version })),
    metadataProps: Object.entries(graph.metadata ?? {}).map(([key, value]) => ({ key, value })),
    graph: {
      name: graph.name,
      node,
      initializer,
      input: graph.inputs.map(({ name }) => declare(name)),
      output: graph.outputs.map(declare),
    },
  }).finish();
}

/** Writes a model for deployment: batch norm folded, and denormal weights, which slow CPUs down, set to 0. */
export function exportOnnx(model: Model): Uint8Array {
  const { graph, weights } = foldBatchNorm(model);
  for (const [name, values] of weights) {
    weights.set(
      name,
      values.map((value) => (Math.abs(value) < SMALLEST_NORMAL ? 0 : value)),
    );
  }
  return encodeOnnx({ graph, weights });
}
