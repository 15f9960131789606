/** Reads a file into a graph. A node that no record can express stays in it as an opaque one. */
import { batchedValues, batchMover } from '../graph/batch.js';
import { countReaders, neededOps, type Model, type Network } from '../graph/ir.js';
import { formatShape, hasTrait, onnxHas, sameShape } from '../graph/ops.js';
import { READERS } from '../graph/ops/traits.js';
import { inferShapes } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { InputError, messageOf } from '../support/errors.js';
import { escaped } from '../support/escape.js';
import { Bodies } from './bodies.js';
import { Draft } from './draft.js';
import { opOf } from './nodes.js';
import { normalised } from './normalise.js';
import type { Onnx } from './proto.js';
import { Source, type Context } from './source.js';
import { isFloat, type Survey } from './survey.js';

/** Arithmetic broadcast in another way before it. */
const OLDEST_OPSET = 7;

/** The model is valid, and Trimtab cannot train it. */
export class Untrainable extends InputError {
  constructor(
    path: string,
    readonly obstacles: string[],
  ) {
    super(
      `Trimtab cannot train ${path}:\n${obstacles.map((each) => `  ${escaped(each)}\n`).join('')}` +
        'As it is, it can still be measured, profiled, estimated and exported.',
    );
  }
}

/** Throws where the record cannot express the node. */
function readKnown(node: Onnx.INodeProto, context: Context): void {
  const { survey, draft } = context;
  const { values } = survey;
  const read = READERS.get(opOf(node));
  const first = values.get(node.output![0]);
  if (!read || !isFloat(first?.type) || first!.shape.includes(0)) throw new Error('it has no record');
  const source = new Source(node, context);
  const results = [read(source)].flat();
  if (node.output!.slice(results.length).some((name) => draft.isRead(name)))
    throw new Error('it has further outputs');
  results.forEach((value, slot) => {
    const [found, { shape }] = [draft.shapeOf(value), values.get(node.output![slot])!];
    const isBatchAt = (axis: number): boolean =>
      found[axis] === 1 && sameShape(found.with(axis, survey.rows), shape);
    if (
      !(first!.kind === 'computed' && survey.rows > 1
        ? found.some((_, axis) => isBatchAt(axis))
        : sameShape(found, shape))
    )
      throw new Error(`its result is ${formatShape(shape)}, where ${formatShape(found)} was expected`);
  });
  const isNew = (value: string): boolean =>
    !context.isPositional && !node.input!.some((name) => draft.valueOf(name) === value);
  const isFree = (axis: number): boolean => source.resultSize(axis).computed !== undefined;
  results.forEach((value, slot) =>
    draft.bind(node.output![slot], isNew(value) ? normalised(draft, value, isFree) : value),
  );
}

function draftOf(survey: Survey): Draft {
  const { network, file } = survey;
  const nodes = network.nodes.filter((node) => survey.isRead(node));
  const inputs = network.inputs.map(({ name, type }) => ({
    name,
    shape: survey.shapeOf(name),
    ...(type !== 'float32' && { type }),
  }));
  return new Draft(
    inputs,
    [...file.graph.output!.map(({ name }) => name!), ...nodes.flatMap(({ outputs }) => outputs)],
    countReaders({ ...network, nodes }),
  );
}

/** With `isPositional`, the graph is that which releases before typed values read, where they could. */
export function readModel(survey: Survey, isPositional = false): Model {
  const { file, network } = survey;
  const opset = file.opsets[''] ?? OLDEST_OPSET;
  if (opset < OLDEST_OPSET)
    throw new Untrainable(file.path, [`Its opset is ${opset}, not ${OLDEST_OPSET} or later.`]);
  const draft = draftOf(survey);
  const bodies = new Bodies(survey, draft);
  const outputs = file.graph.output!.map(({ name }) => name!);
  const all = neededOps(network.outputs, network.nodes);
  let values: string[];
  try {
    for (const { attributes } of all.filter((each) => survey.isRead(each))) {
      try {
        readKnown(attributes.proto, { survey, draft, bodies, opset, isPositional });
      } catch {
        bodies.opaque(attributes.proto);
      }
    }
    values = network.outputs.map((name) => {
      const value = bodies.valueOf(name);
      return draft.constantOf(value) ? draft.addNode('Concat', name, [value], {}, [name])[0] : value;
    });
  } catch (error) {
    throw new Untrainable(file.path, [`${messageOf(error)}.`]);
  }
  const { graph, weights } = draft.finish(file.graph.name || 'model', outputs, values);
  inferShapes({ ...graph, name: file.path });
  const halfOutputs = outputs.filter((_, at) => survey.values.get(network.outputs[at])!.type === 'float16');
  return {
    graph: {
      ...graph,
      ...(halfOutputs.length > 0 && { halfOutputs }),
      ...(graph.nodes.some((node) => hasTrait(node, 'followsOpset')) && { opsets: file.opsets }),
      ...(isPositional && { isPositional }),
    },
    weights,
  };
}

/** What keeps a graph from being trained, as sentences. `rows` is the batch size that its file was read at. */
export function obstaclesOf(graph: Network, rows: number): string[] {
  const [shapeOf, batched, mover] = [inferShapes(graph), batchedValues(graph), batchMover(graph)];
  const ragged = graph.nodes.find((node) => node.op === 'Opaque' && onnxHas(node.attributes.type, 'ragged'));
  if (ragged)
    return [
      `The size of what "${ragged.name}" gives depends on the data. Export the model up to that node, and apply the rest afterwards.`,
    ];
  const hidden = graph.nodes.some((node) => node.op === 'Opaque' && node.attributes.params);
  return [
    ...graph.inputs.flatMap(({ name, shape, type = '' }) => {
      if (/string|int4/.test(type)) return `The input "${name}" is of the type ${type}.`;
      return shape[0] === 1 ? [] : `The input "${name}" does not have the batch as its first axis.`;
    }),
    ...graph.outputs.flatMap((name) =>
      batched.has(name) && shapeOf(name)[0] === 1
        ? []
        : `The output "${name}" does not have the batch as its first axis.`,
    ),
    ...(rows > 1 && mover
      ? [
          `"${mover}" moves a fixed batch of ${rows} off the first axis. Export the model with a batch of 1, or a free one.`,
        ]
      : []),
    ...(hidden &&
    countParameters({ ...graph, nodes: graph.nodes.filter((node) => node.op !== 'Opaque') }) === 0
      ? [
          'All its weights are quantised, or belong to ops that Trimtab cannot differentiate. Give the float model.',
        ]
      : []),
  ];
}
