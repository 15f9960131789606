/** The images or arrays that feed a model: which they are, and what its outputs say of them. */
import { basename, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { subset, type Dataset, type Images } from '../data/dataset.js';
import type { MaskName, TaskName } from '../data/form.js';
import { cardOf } from '../graph/card.js';
import type { Network, Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { batchSizeOf } from '../onnx/batch.js';
import { metadataOf } from '../onnx/signature.js';
import { scoresOf } from '../onnx/traits.js';
import { elementsFrom } from '../runtime/tensors.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { CLASSIFICATION, feedsOf, type Preprocessing, type Task } from '../train/task.js';
import { batchOf } from '../quality/check.js';
import { parseOptions } from '../options/options.js';
import {
  preprocessingFor,
  preprocessingOfModel,
  preprocessingOptions,
  takenByInputs,
  type Taken,
} from '../options/preprocessing.js';
import { dataFor } from '../options/problem.js';
import type { StoredRun } from '../run/stored-run.js';
import type { Converted } from './convert.js';
import {
  answers,
  describeAnswer,
  inputKindOfData,
  inputKindOfRun,
  purposeOf,
  purposeOfData,
  type InputKind,
  type Purpose,
} from './purpose.js';
import type { Input, Outputs } from './reference.js';
import type { Origin } from './source.js';

export const SAMPLE_NAME = 'fashion-mnist-sample';

interface Options {
  data?: string;
  input?: string;
  task?: TaskName;
  mask?: MaskName;
  mean?: string;
  std?: string;
  bgr?: boolean;
  crop?: number;
}

export interface Imaging {
  /** Channels, height, width. A signal has one row. Of named arrays, it is the first one's. */
  shape: Shape;
  inputs?: Images['inputs'];
  kind: InputKind;
  task: Task;
  /** Absent unless the model's output is what the labels or targets call for. */
  purpose?: Purpose;
  data?: Dataset & { name: string };
}

/** The inputs and outputs of any model, as the code that feeds and scores a graph takes them. */
export function endsOf({ file, feeds }: Pick<Converted, 'file' | 'feeds'>, outputs: string[]): Network {
  const batch = batchSizeOf(file);
  // A single score is compared with a half where it is a probability.
  const last = outputs.filter((output) => scoresOf(file, output) === 'probabilities');
  return {
    name: file.path,
    inputs: feeds.map(({ name, type, shape }) => ({ name, type, shape: shape.with(0, 1) })),
    outputs,
    nodes: last.map((output) => ({
      op: 'Sigmoid',
      name: output,
      inputs: [],
      outputs: [output],
      attributes: {},
    })),
    weights: {},
    decisions: [],
    ...(typeof batch === 'number' && {
      signature: Object.fromEntries(feeds.map(({ name }) => [name, [batch]])),
    }),
  };
}

/** Runs of early releases have it in their config alone. */
function preprocessingOfRun({ result, config }: StoredRun, shape: Shape): Preprocessing | undefined {
  if (result.data) return result.data.preprocessing;
  return preprocessingFor(parseOptions(z.object(preprocessingOptions), config), { shape });
}

export function perChannel(channels: number, given?: Preprocessing): Preprocessing {
  const { mean = [0], std = [1], bgr = false } = given ?? {};
  const spread = (values: number[]): number[] =>
    range(channels).map((channel) => values[channel] ?? values[0]);
  return { mean: spread(mean), std: spread(std), bgr };
}

function isSamePreprocessing(...both: (Preprocessing | undefined)[]): boolean {
  const channels = Math.max(1, ...both.flatMap((each) => (each ? [each.mean.length, each.std.length] : [])));
  return isDeepStrictEqual(perChannel(channels, both[0]), perChannel(channels, both[1]));
}

/** Reads data as the run did, or else as the options and the model's input say. */
function readData(
  { run, dataDigest: digest, tokenizer }: Origin,
  data: string | undefined,
  { input, task, mask, crop }: Options,
  takes: Taken,
  onProgress: OnProgress,
): Promise<Dataset> {
  const [facts, usual] = [run?.result.data, { unlabelled: true, digest, tokenizer, onProgress }];
  if (facts?.task) {
    const classes = facts.task === 'dense' ? facts.classes || facts.outputs : undefined;
    if (facts.arrays)
      return dataFor(
        { data, classes, task: facts.task },
        {
          ...usual,
          inputs: takes.inputs,
          output: takes.output,
          classNames: facts.classNames ?? takes.classNames,
        },
      );
    return dataFor(
      { data, input: formatShape(facts.shape), classes, task: facts.task, mask: facts.mask },
      { ...usual, crop: takes.crop },
    );
  }
  return dataFor({ data, input, task, mask, crop }, { ...usual, ...takes });
}

async function loadImages(
  origin: Origin,
  options: Options,
  takes: Taken,
  onProgress: OnProgress,
): Promise<Imaging['data']> {
  const [{ run, dataDigest }, given] = [origin, options.data];
  if (!given && !run) return undefined;
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const path = given ?? (run!.config.data as string | undefined);
  try {
    const data = await readData(origin, path, options, takes, onProgress);
    const facts = run?.result.data;
    const { classes = data.classes, classNames } = facts ?? {};
    const areRenamed = classNames && data.classNames && !isDeepStrictEqual(classNames, data.classNames);
    if (data.classes > 0 && classes > 0 && (data.classes !== classes || areRenamed)) {
      const list = (names: string[] | undefined, count: number): string =>
        names ? names.slice(0, 12).join(', ') + (count > 12 ? ' and more' : '') : `${count} classes`;
      throw new InputError(
        `${path} has ${list(data.classNames, data.classes)}, but the run learned ${list(classNames, classes)}.`,
      );
    }
    const [learned, asked] = [facts && purposeOf(facts), purposeOfData(data)].map(
      (each) => each && describeAnswer(each),
    );
    if (learned && asked && learned !== asked)
      throw new InputError(`${path} asks for ${asked}, but the run's model gives ${learned}.`);
    if (facts && inputKindOfRun(facts) !== inputKindOfData(data))
      throw new InputError(
        `${path} holds ${inputKindOfData(data)}, but the run learned from ${inputKindOfRun(facts)}.`,
      );
    if (dataDigest && dataDigest !== data.digest) {
      const change = given ? 'is not the data that the run had' : 'has changed since the run';
      warn(`${path} ${change}. If the model learned from some of its test images, the accuracy is too high.`);
    }
    return { ...data, name: path ? basename(resolve(path)) : SAMPLE_NAME };
  } catch (error) {
    if (given || !(error instanceof InputError)) throw error;
    warn(`The run's data cannot be used. ${error.message} Name it with --data.`);
    return undefined;
  }
}

function checkTask({ data, input, task, mask }: Options, { run }: Origin): void {
  if (!input && !task && !mask) return;
  if (!run && !data)
    throw new InputError('--input, --task and --mask say how to read --data. Name the data too.');
  if (run && input) throw new InputError('--input is for a bare model. Leave it out: the run knows its own.');
  const own = run?.result.data;
  if (run && ((task && task !== (own?.task ?? 'classification')) || (mask && mask !== own?.mask)))
    throw new InputError(
      'The run was trained with another --task or --mask. Leave them out: it knows its own.',
    );
}

/** Undefined where nothing says how the model's input is made. `outputs` are those of its generated inputs. */
export async function imagingOf(
  origin: Origin,
  { file, feeds }: Pick<Converted, 'file' | 'feeds'>,
  outputs: Outputs,
  options: Options,
  onProgress: OnProgress,
): Promise<Imaging | undefined> {
  const { path, run } = origin;
  const facts = run?.result.data;
  const isStated = Boolean(options.data || options.mean || options.std || options.bgr || options.crop);
  const metadata = metadataOf(file);
  const card = cardOf(metadata);
  checkTask(options, origin);
  if (!isStated && !run && !card?.mean) return undefined;
  const [output, ...others] = Object.values(outputs);
  const takes = takenByInputs({ name: path, inputs: feeds, metadata }, output?.shape);
  if (run) takes.crop = facts?.preprocessing?.crop;
  // Arrays may have more channels than any image, so the shape of the input cannot tell their layout.
  const isSignal = facts?.shape.length === 2 && !facts.arrays;
  const own = facts?.task ? (isSignal ? facts.shape.toSpliced(1, 0, 1) : facts.shape) : takes.shape;
  if (!own && !options.data) {
    if (!isStated) return undefined;
    const ports = feeds.map((feed) => `${feed.name} (${feed.type}, ${formatShape(feed.shape)})`);
    throw new InputError(
      `${path} takes ${ports.join(' and ')}, so --mean, --std and --bgr need --data with an array of pixels to apply to.`,
    );
  }
  const stated = own && preprocessingFor(options, { shape: own, inputs: facts?.arrays });
  const ofRun = run && own && preprocessingOfRun(run, own);
  const cropsOtherwise = options.crop && options.crop !== (takes.crop ?? 1);
  if (run && (cropsOtherwise || (stated && !isSamePreprocessing(stated, ofRun))))
    throw new InputError(
      'The run was trained with another --mean, --std or --bgr, or another --crop. Leave them out: it knows its own.',
    );

  const data = await loadImages(origin, options, takes, onProgress);
  const { shape, inputs } = data?.train ?? { shape: own!, inputs: facts?.arrays };
  const asked = data && purposeOfData(data);
  const classNames = card?.classNames;
  const known =
    (facts && purposeOf(facts)) ??
    asked ??
    (classNames && purposeOf({ classes: classNames.length, classNames }));
  const crop = options.crop ?? takes.crop ?? 1;
  const fed = data ?? { train: { shape, inputs }, ...(crop < 1 && { crop }) };
  const { output: wanted, classesLast } = data?.form ?? {};
  const isAnswered =
    known &&
    output &&
    others.length === 0 &&
    (wanted
      ? sameShape(output.shape.slice(1), wanted)
      : answers(known, output.shape, feeds[0].shape[0], shape.slice(1)));
  if (asked && !isAnswered) {
    const message = `${path} does not give ${describeAnswer(asked)}, as the data calls for, so it has no ${asked.task === 'classification' ? 'accuracy' : 'scores'}.`;
    onProgress({ type: 'note', message });
  }
  return {
    shape,
    inputs,
    kind: facts ? inputKindOfRun(facts) : data ? inputKindOfData(data) : 'images',
    task: {
      ...CLASSIFICATION,
      preprocessing: run ? ofRun : preprocessingOfModel(options, fed, metadata),
      form: data?.form,
      labels: isAnswered && asked ? 'scored' : 'none',
    },
    purpose: isAnswered ? { ...known, classesLast } : undefined,
    data,
  };
}

/** The inputs that have one test example in every row. */
export function exampleInputs(model: Converted, { task, data }: Imaging, index: number): Input[] {
  const batch = batchOf(subset(data!.test, [index]), model.feeds[0].shape[0]);
  const tensors = feedsOf(endsOf(model, []), task, batch);
  return model.feeds.map((feed) => {
    const { buffer, byteOffset, byteLength } = elementsFrom(tensors[feed.name].values, feed.type);
    return { ...feed, data: new Uint8Array(buffer, byteOffset, byteLength) };
  });
}

/** With the holes of inpainting. Undefined for arrays, and where sharp does not load, which only image files need otherwise. */
export async function pngOf({
  shape: [channels, height, width],
  kind,
  data,
}: Imaging): Promise<Buffer | undefined> {
  if (kind !== 'images' || channels > 4) return undefined;
  const sharp = await import('sharp').catch(() => undefined);
  const pixels = Uint8Array.from(batchOf(data!.test, 1).inputs[0].values, (pixel) => Math.round(255 * pixel));
  return sharp
    ?.default(pixels, { raw: { width, height, channels: channels as 1 | 2 | 3 | 4 } })
    .toColourspace(channels < 3 ? 'b-w' : 'srgb')
    .png()
    .toBuffer();
}
