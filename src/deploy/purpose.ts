/** What a model is for, and so what its input and output mean. */
import type { MaskName, TaskName } from '../data/form.js';
import type { Dataset, Input } from '../data/dataset.js';
import type { Shape } from '../graph/ir.js';
import { sameShape } from '../graph/ops.js';
import type { Scores } from '../onnx/traits.js';
import type { RunResult } from '../report/result.js';
import { product } from '../support/numbers.js';
import type { Task } from '../train/task.js';

export interface Purpose {
  task: TaskName;
  mask?: MaskName;
  /** The channels of the output. */
  outputs: number;
  /** 0 where the outputs are values. */
  classes: number;
  classNames?: string[];
  /** Of a dense task with named inputs: the axis of the output that has the classes is its last. */
  classesLast?: boolean;
}

/** Images, 1-D signals of bytes, one array of any numbers, or an array for each input of the model. */
export type InputKind = 'images' | 'bytes' | 'values' | 'named arrays';

type Facts = NonNullable<RunResult['data']>;

/** Undefined for data without labels. */
export function purposeOf({
  classes,
  classNames,
  task = 'classification',
  outputs = classes,
  mask,
}: Pick<Facts, 'classes' | 'classNames' | 'task' | 'outputs' | 'mask'>): Purpose | undefined {
  if (task === 'classification' && classes === 0) return undefined;
  return { task, mask, outputs, classes: task === 'inpainting' ? 0 : classes, classNames };
}

export function purposeOfData({ classes, classNames, form }: Dataset): Purpose | undefined {
  return purposeOf({ classes, classNames, task: form?.task, outputs: form?.outputs, mask: form?.mask });
}

export function inputKindOfRun({ inputs, shape, arrays }: Facts): InputKind {
  if (arrays) return 'named arrays';
  return inputs === 'values' ? 'values' : shape.length === 2 ? 'bytes' : 'images';
}

export function inputKindOfData({ form, train }: Dataset): InputKind {
  if (train.inputs) return 'named arrays';
  return form?.inputs ? 'values' : form?.signal ? 'bytes' : 'images';
}

/** Whether an output of this shape answers it, for a batch of `count` inputs that are `extent` high and wide. */
export function answers({ task, outputs }: Purpose, output: Shape, count: number, extent: Shape): boolean {
  const each = product(output) / count;
  // A single score does for two classes.
  if (task === 'classification') return Math.max(2, each) === outputs;
  if (task === 'regression') return each === outputs;
  const long = (shape: Shape): Shape => shape.filter((size) => size > 1);
  return output[1] === outputs && sameShape(long(output.slice(2)), long(extent));
}

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** Completes "it gives". */
export function describeAnswer({ task, outputs, classes, mask }: Purpose): string {
  if (task === 'inpainting') return `a whole image of ${counted(outputs, 'channel')} behind the ${mask} mask`;
  const each = classes > 0 ? `one score for each of ${classes} classes` : counted(outputs, 'value');
  return task === 'dense' ? `${each} at each position` : each;
}

const HOW_SCORED: Record<Scores, string> = {
  logits: ' They are logits: a softmax makes probabilities of them.',
  probabilities: ' They are probabilities.',
  'log-probabilities': ' They are the logarithms of probabilities.',
};

/** `count` is the number of values for one input. */
export function describeOutput(
  { task, outputs, classes, classesLast }: Purpose,
  count: number,
  scores?: Scores,
): string {
  const how = scores ? HOW_SCORED[scores] : '';
  const values = `${counted(outputs, 'value')}, in the units and the order of the training targets`;
  if (task === 'inpainting')
    return (
      'The whole image, restored, channels first. Clip its pixels to 0..1, and multiply them by 255 for bytes. ' +
      'Those that were not hidden are computed too, and may differ from the input.'
    );
  if (task === 'regression') return `For each input, ${values}.`;
  if (task === 'dense')
    return classes > 0
      ? `At each position of the input, one score for each of ${classes} classes, by label along ${classesLast ? 'the last axis' : 'axis 1'}. The largest is the prediction.${how}`
      : `At each position of the input, ${values}, along axis 1.`;
  if (count < classes)
    return `One score for class 1, which is predicted above ${scores === 'probabilities' ? 0.5 : 0}.`;
  return `One score for each of ${classes} classes, by label. The largest is the prediction.${how}`;
}

function preparationOf({ preprocessing }: Task): string[] {
  if (!preprocessing) return [];
  const { mean, std, bgr } = preprocessing;
  return [
    ...(bgr ? ['Swap the first and the third channel.'] : []),
    `Subtract the mean (${mean.join(', ')}), and divide by the std (${std.join(', ')}).`,
  ];
}

/** `input` is what the data held for an input that it named. */
export function describeInput(
  { kind, task, purpose }: { kind: InputKind; task: Task; purpose?: Purpose },
  isSignal: boolean,
  input?: Input,
): string {
  if (kind === 'images') return 'A batch of images, each prepared as "preprocessing" says.';
  if (input?.asIs) return `A batch of rows of the array "${input.name}" of the data, as they are.`;
  if (input) {
    const [channels, height, width] = input.shape;
    return [
      `A batch of images of the array "${input.name}" of the data, each ${channels === 1 ? 'grey' : `with ${channels} channels`}, scaled to cover ${width} x ${height} pixels (width x height) and cropped at its centre.`,
      'Divide the pixels by 255.',
      ...preparationOf(task),
    ].join(' ');
  }
  const layout = isSignal
    ? 'signals, each of channels x length'
    : 'arrays, each of channels x height x width';
  const values =
    kind === 'bytes'
      ? 'The bytes of the data are divided by 255.'
      : 'The values are those of the data, in its own units.';
  const holes = purpose?.mask ? [describeHoles(purpose.mask)] : [];
  return [`A batch of ${layout}.`, values, ...holes, ...preparationOf(task)].join(' ');
}

const HOLES: Record<MaskName, string> = {
  centre: 'a block in the centre',
  pixel: 'single pixels at random',
  half: 'one half',
};

export function describeHoles(mask: MaskName): string {
  return `Set what is missing to 0 in every channel. The model learned to fill in ${HOLES[mask]}.`;
}
