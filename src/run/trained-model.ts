/** Reads the trained model that `train` starts from, at the size of input that was asked for. */
import { RGB } from '../data/pixels/convert.js';
import type { Tokenizer } from '../data/text/tokenizer.js';
import { cardOf } from '../graph/card.js';
import { smallerResolutions, type Resolution } from '../graph/elastic.js';
import { headOf } from '../graph/head.js';
import type { Model, Shape } from '../graph/ir.js';
import { channelAxis, formatShape, sameShape } from '../graph/ops.js';
import { withInput } from '../graph/resolution.js';
import { producerOf } from '../graph/transfer.js';
import { weightsFor, withUsedWeights } from '../graph/weights.js';
import { modelFile } from '../hub/models.js';
import { fedInputs } from '../onnx/batch.js';
import { contentOf } from '../onnx/embed.js';
import { skimOnnxFile, type OnnxFile } from '../onnx/file.js';
import { numbersOf } from '../onnx/proto.js';
import { declaredDims, metadataOf } from '../onnx/signature.js';
import { shapesFromData, shapesFromGraph } from '../options/free-sizes.js';
import { parseShape } from '../options/problem.js';
import { tokenizerFor } from '../options/text.js';
import { importModel, type Imported, type ImportOptions } from '../runtime/import.js';
import { InputError, messageOf } from '../support/errors.js';
import { product } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { imageShapeOf, inputShapeLike } from '../train/task.js';

/** Stands for a free side when a layout is told from sizes. */
const LONG = 224;

export interface TrainedModel extends Model {
  /** It was rewritten for another size than its own. */
  isResized?: boolean;
  /** Its head did not survive that. */
  needsHead?: boolean;
  tokenizer?: Tokenizer;
  /** The values of `--shape` at which it was read, where it has its own size. */
  shapes?: string[];
}

interface Source {
  architecture: string;
  input?: string;
  shape?: string[];
  data?: string;
  tokenizer?: string;
  newHead?: boolean;
}

/** The shape, without the batch, in which the file's one input would take images or signals of `asked`. */
function shapeFor(file: OnnxFile, name: string, asked: Shape): Shape | undefined {
  const [input, ...others] = fedInputs(file);
  const dims = input && others.length === 0 ? declaredDims(input) : undefined;
  if (dims?.length !== 3 && dims?.length !== 4) return undefined;
  const endsInChannels = typeof dims[3] === 'number' && typeof dims[1] === 'string';
  const own = dims.map((dim, axis) =>
    typeof dim === 'number' ? dim : axis === 1 && !endsInChannels ? asked[0] : LONG,
  );
  const shape = asked.length === 2 ? asked : inputShapeLike(own, asked);
  if (own.length === 4 && asked.length === 2) {
    const channels = imageShapeOf(own)?.[0] ?? RGB;
    throw new InputError(
      `--input is ${formatShape(asked)}, but ${name} takes images, whose channels come first: ` +
        `such as --input ${formatShape([channels, ...(asked[0] === channels ? [asked[1], asked[1]] : asked)])}.`,
    );
  }
  if (shape.length !== own.length - 1) return undefined;
  const axis = shape.length === 3 && shape !== asked ? 3 : 1;
  const hasChannels = shape.length === asked.length || asked[1] === 1;
  if (!hasChannels || own[axis] === asked[0]) return shape;
  const sides = asked[2] === own[axis] ? asked.slice(0, 2) : asked.slice(1);
  throw new InputError(
    `--input is ${formatShape(asked)}, but the model takes ${own[axis]} ${own[axis] === 1 ? 'channel' : 'channels'}. ` +
      `Give --input ${formatShape([own[axis], ...sides])}; the data is converted to what ${name} takes.`,
  );
}

/** Transformers exports a mask of zeros for an image's tokens. It hides nothing, and holds for one number of them. */
export function withoutEmptyMasks({ graph, weights }: Model): Model {
  function isZero(name: string): boolean {
    const node = producerOf(graph, name);
    const content = node?.op === 'Sizes' ? contentOf(node.attributes.results[0]) : undefined;
    const values = content ? numbersOf(content) : weights.get(name);
    return values !== undefined && Array.from(values).every((value) => value === 0);
  }
  const masks = new Set(
    graph.nodes.flatMap(({ op, inputs }) => (op === 'Attention' ? inputs.slice(3) : [])).filter(isZero),
  );
  const unmasked = graph.nodes.map((node) =>
    node.op === 'Attention' && masks.has(node.inputs[3])
      ? { ...node, inputs: node.inputs.slice(0, 3) }
      : node,
  );
  const read = new Set(unmasked.flatMap(({ inputs }) => inputs));
  const nodes = unmasked.filter(({ outputs: [name] }) => !masks.has(name) || read.has(name));
  const result = withUsedWeights({ ...graph, nodes });
  return { graph: result, weights: weightsFor(result, weights) };
}

/** The model behind its own input, at each smaller size of image that it can follow. */
export function dropInResolutions(model: Model): Resolution[] {
  return smallerResolutions(withoutEmptyMasks(model), { isDropIn: true });
}

/** A head that read a whole map cannot follow. It is left at 0, unless it has to stay. */
function resized(model: Model, shape: Shape, { architecture: name, input, newHead }: Source): TrainedModel {
  const head = newHead === false ? undefined : headOf(model.graph)?.layer;
  try {
    const { graph, weights } = withInput(model, shape, (node, slot, old, { to }) =>
      node === head && slot === 1 ? old.with(1, to[channelAxis(node)]) : old,
    );
    const matrix = head?.inputs[1];
    const needsHead = matrix !== undefined && !sameShape(graph.weights[matrix], model.graph.weights[matrix]);
    if (needsHead) weights.set(matrix, new Float32Array(product(graph.weights[matrix])));
    return { graph, weights, isResized: true, needsHead };
  } catch (error) {
    throw new InputError(
      `--input is ${input}, but ${name} takes ${formatShape(model.graph.inputs[0].shape.slice(1))}, and cannot be resized: ` +
        `${messageOf(error).replace(/\.$/, '')}. Leave --input out, or export the model at that size.`,
    );
  }
}

export async function readTrainedModel(
  source: Source,
  onProgress: OnProgress,
  reading?: ImportOptions,
): Promise<TrainedModel> {
  const { architecture: name, input, shape, data } = source;
  const path = await modelFile(name, onProgress);
  const file = skimOnnxFile(path);
  const tokenizer = await tokenizerFor(file, source, onProgress);
  const wanted = input ? shapeFor(file, name, parseShape(input)) : undefined;
  const at = (sizes: Shape): Promise<Imported> =>
    importModel(
      path,
      shapesFromGraph(file, shape, [{ name: fedInputs(file)[0].name!, shape: [1, ...sizes] }]),
      reading,
    );
  const own = cardOf(metadataOf(file))?.input;
  const shapes = wanted ? undefined : await shapesFromData(file, { shape, data }, tokenizer);
  const { notes, graph, weights } = wanted
    ? await at(wanted).catch((error: unknown) => {
        // Many vision transformers declare free sizes, and yet take only their own.
        if (error instanceof InputError && own?.length === wanted.length) return at(own);
        throw error;
      })
    : await importModel(path, shapes, reading);
  const isAsRead = !wanted || sameShape(wanted, graph.inputs[0].shape.slice(1));
  if (!isAsRead) return resized(withoutEmptyMasks({ graph, weights }), wanted, source);
  for (const message of notes) onProgress({ type: 'note', message });
  return { graph, weights, tokenizer, shapes };
}
