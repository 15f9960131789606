/** Reads the trained model that `train` starts from, at the size of input that was asked for. */
import type { Model, Shape } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { modelFile } from '../hub/models.js';
import { fedInputs } from '../onnx/batch.js';
import { skimOnnxFile, type OnnxFile } from '../onnx/file.js';
import { declaredDims } from '../onnx/signature.js';
import { shapesFromData, shapesFromGraph } from '../options/free-sizes.js';
import { parseShape } from '../options/problem.js';
import { importModel, type Imported, type ImportOptions } from '../runtime/import.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { inputShapeLike } from '../train/task.js';

/** Stands for a free side when a layout is told from sizes. */
const LONG = 224;

export interface TrainedModel extends Model {
  /** It takes another size than it was trained at. */
  isResized: boolean;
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
  if (shape.length !== own.length - 1) return undefined;
  const axis = shape.length === 3 && shape !== asked ? 3 : 1;
  const hasChannels = shape.length === asked.length || asked[1] === 1;
  if (!hasChannels || own[axis] === asked[0]) return shape;
  throw new InputError(
    `--input is ${formatShape(asked)}, but the model takes ${own[axis]} ${own[axis] === 1 ? 'channel' : 'channels'}. ` +
      `Give --input ${formatShape(asked.with(0, own[axis]))}; the data is converted to what ${name} takes.`,
  );
}

export async function readTrainedModel(
  {
    architecture: name,
    input,
    shape,
    data,
  }: { architecture: string; input?: string; shape?: string[]; data?: string },
  onProgress: OnProgress,
  reading?: ImportOptions,
): Promise<TrainedModel> {
  const path = await modelFile(name, onProgress);
  const file = skimOnnxFile(path);
  const wanted = input ? shapeFor(file, name, parseShape(input)) : undefined;
  const shapes = wanted
    ? shapesFromGraph(file, shape, [{ name: fedInputs(file)[0].name!, shape: [1, ...wanted] }])
    : await shapesFromData(file, { shape, data });
  const { notes, ...model }: Imported = await importModel(path, shapes, reading);
  for (const message of notes) onProgress({ type: 'note', message });
  return { ...model, isResized: false };
}
