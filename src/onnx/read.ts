/** Reads a flow into the IR, or names all that the IR cannot express. */
import type { Model } from '../graph/ir.js';
import { formatShape, RANKS, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { InputError, messageOf } from '../support/errors.js';
import { grouped } from '../support/numbers.js';
import { Draft, feeding } from './draft.js';
import type { OnnxFile } from './file.js';
import type { Flow, Value } from './flow.js';
import { opOf, readsOf, resultsOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { LAYER_READERS } from './read-layers.js';
import { MOVE_READERS } from './read-moves.js';
import { Source } from './source.js';

const READERS = new Map(Object.entries({ ...LAYER_READERS, ...MOVE_READERS }));
/** Arithmetic broadcast in another way before it. */
const OLDEST_OPSET = 7;
const MOST_NAMES_SHOWN = 3;

/** The model is valid, and the IR cannot express it. */
export class Untrainable extends InputError {}

interface Obstacle {
  /** An op or a part of the model, and what is wrong with it. */
  problem: string;
  name: string;
}

/** The constants whose contents `readFlow` needs. */
export function constantsToRead({ nodes, values }: Flow): string[] {
  const reads = nodes.filter((node) => READERS.has(opOf(node))).flatMap(readsOf);
  return reads.filter((name) => values.get(name)?.kind === 'constant');
}

/** Why the IR cannot hold a value, if it cannot. */
function flawOf(value: Value | undefined, batch: number): string | undefined {
  if (value?.type !== 'float32') return `is ${value?.type ?? 'no tensor'}, not float32`;
  if (value.kind !== 'computed') return 'is a constant';
  if (!RANKS.includes(value.shape.length)) return `has rank ${value.shape.length}, not 2 to 5`;
  if (value.shape.includes(0)) return 'is empty';
  return value.shape[0] === batch ? undefined : 'does not have the batch as its first axis';
}

function readNode(source: Source, flawIn: (name: string) => string | undefined): void {
  const { node, draft } = source;
  const flaw = flawIn(node.output![0]);
  if (flaw) throw new Error(`its result ${flaw}`);
  const results = [READERS.get(opOf(node))!(source)].flat();
  if (node.output!.slice(results.length).some((name) => draft.isRead(name)))
    throw new Error('only its first output is supported');
  results.forEach((value, slot) => {
    const [found, expected] = [draft.shapeOf(value), source.resultShape(slot)];
    if (!sameShape(found, expected))
      throw new Error(`its result is ${formatShape(expected)}, where ${formatShape(found)} was expected`);
    draft.bind(node.output![slot], value);
  });
}

function refusal(path: string, obstacles: Obstacle[]): Untrainable {
  const lines = [...grouped(obstacles, ({ problem }) => problem)].map(([problem, group]) => {
    const names = group.slice(0, MOST_NAMES_SHOWN).map(({ name }) => `"${name}"`);
    const more = group.length > names.length ? ` and ${group.length - names.length} more` : '';
    return `  ${problem} (${names.join(', ')}${more})`;
  });
  return new Untrainable(
    `Trimtab cannot train ${path}:\n${lines.join('\n')}\n` +
      'Export the model without these parts. As it is, it can still be measured, profiled, estimated and exported.',
  );
}

/** `flow` is that of `file`, with the contents of its `constantsToRead`. */
export function readFlow(file: OnnxFile, flow: Flow): Model {
  const opset = file.opsets[''] ?? OLDEST_OPSET;
  if (opset < OLDEST_OPSET)
    throw new Untrainable(
      `Trimtab cannot train ${file.path}: its opset is ${opset}, not ${OLDEST_OPSET} or later.`,
    );
  const batch = flow.values.get(flow.inputs[0])?.shape[0] ?? 1;
  const flawIn = (name: string): string | undefined => flawOf(flow.values.get(name), batch);
  const outputs = file.graph.output!.map(({ name }) => name!);
  const draft = new Draft(flow, outputs);
  const obstacles: Obstacle[] = [];
  for (const name of flow.inputs) {
    if (flawIn(name)) obstacles.push({ problem: `An input ${flawIn(name)}`, name });
    else draft.assume(name);
  }
  const isLost = (name: string): boolean =>
    !draft.valueOf(name) && flow.values.get(name)?.kind !== 'constant';
  const problemWith = (node: Onnx.INodeProto): string | undefined => {
    if (!READERS.has(opOf(node))) return `${opOf(node)}: the op is not supported`;
    // What follows from an earlier obstacle is not one of its own.
    if (readsOf(node).some(isLost)) return undefined;
    try {
      return void readNode(new Source(node, opset, flow, draft), flawIn);
    } catch (error) {
      return `${opOf(node)}: ${messageOf(error)}`;
    }
  };
  for (const node of feeding(flow.outputs, flow.nodes, (each) => [readsOf(each), resultsOf(each)])) {
    const problem = problemWith(node);
    if (problem) obstacles.push({ problem, name: node.name || node.output![0] });
    for (const name of resultsOf(node)) if (!draft.valueOf(name) && !flawIn(name)) draft.assume(name);
  }
  flow.outputs.forEach((name, index) => {
    const isNew = obstacles.length === 0 || flow.values.get(name)?.kind === 'constant';
    if (isNew && flawIn(name)) obstacles.push({ problem: `An output ${flawIn(name)}`, name: outputs[index] });
  });
  if (obstacles.length > 0) throw refusal(file.path, obstacles);
  const model = draft.finish(file.graph.name || 'model');
  inferShapes({ ...model.graph, name: file.path });
  return model;
}
