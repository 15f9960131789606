/** Adapts a trained model to other data: its head, its card, and how it learns. */
import { isDeepStrictEqual } from 'node:util';
import { stepsPerEpoch, usualAugmentation, type Augmentation } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import { hasTargets, isDense } from '../data/form.js';
import { cardOf, withCard } from '../graph/card.js';
import {
  bodyOf,
  headOf,
  withFreshOutputs,
  withPickedOutputs,
  withPooledHead,
  withTokenHead,
} from '../graph/head.js';
import type { Model, Network } from '../graph/ir.js';
import { trainedInputs, weightRoles } from '../graph/weights.js';
import { InputError, messageOf } from '../support/errors.js';
import { clamp, median, range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { TRANSFER } from '../train/settings.js';
import type { Task } from '../train/task.js';

/** Adam's steps ignore the size of a weight, and trained models differ twentyfold in that. This is their ratio. */
const RELATIVE_RATE = 0.001;
/** For a head that starts from random weights. */
const FRESH_HEAD_FACTOR = 30;
const COLOUR_SAMPLES = 16;

export interface Adapted extends Model {
  /** A pooled head is still to be fitted to the features. One with outputs at each position learns by steps. */
  head: 'kept' | 'pooled' | 'dense';
}

interface TransferOptions {
  architecture: string;
  newHead?: boolean;
  freeze?: boolean;
  seed: number;
}

/** Folders that are called 0, 1, 2 give labels, and no names. */
export function namesOf({ classNames }: Dataset): string[] | undefined {
  return classNames?.every((name, label) => name === String(label)) ? undefined : classNames;
}

function freshHead(model: Model, { classes, form }: Dataset, seed: number): Adapted {
  const count = form?.outputs ?? classes;
  if (!isDense(form))
    return { ...withPooledHead(bodyOf(model), count, !hasTargets(form), seed), head: 'pooled' };
  const head = headOf(model.graph);
  const adapted = head
    ? withFreshOutputs(model, head, count, seed)
    : withTokenHead(bodyOf(model), count, seed);
  return { ...adapted, head: 'dense' };
}

/** `isFit` says that the model's output has the shape that the data needs. Without names, that is all there is to go by. */
export function withHeadFor(
  model: Model,
  data: Dataset,
  isFit: boolean,
  { architecture: name, newHead, freeze, seed }: TransferOptions,
  onProgress: OnProgress,
): Adapted {
  const note = (message: string): void => onProgress({ type: 'note', message });
  const [own, wanted] = [cardOf(model.graph.metadata)?.classNames, namesOf(data)];
  const areOthers = own && wanted && !isDeepStrictEqual(own, wanted);
  // The fit to the features is all that --freeze needs.
  const refits = newHead ?? (freeze && !isDense(data.form));
  if (newHead === false || (isFit && !areOthers && !refits)) return { ...model, head: 'kept' };
  try {
    const [head, rows] = [headOf(model.graph), areOthers ? wanted.map((each) => own.indexOf(each)) : [-1]];
    if (
      !refits &&
      head &&
      !rows.includes(-1) &&
      model.graph.weights[head.layer.inputs[1]][0] === own!.length
    ) {
      note(`${name} knows the data's ${rows.length} classes by name, so its head keeps those.`);
      return { ...withPickedOutputs(model, head, rows), head: 'kept' };
    }
    const adapted = freshHead(model, data, seed);
    const count = data.form?.outputs ?? data.classes;
    const cause = isFit && areOthers ? ', which have other names than its own' : '';
    note(
      `${name} gets a ${head ? 'new head' : 'head'} for the data's ${count} ${data.form?.values ? 'values' : 'classes'}${cause}.`,
    );
    return adapted;
  } catch (error) {
    throw new InputError(
      `${name} cannot be given a head for this data: ${messageOf(error).replace(/\.$/, '')}.`,
    );
  }
}

/** The graph with a card that says how this run feeds it, and what its classes are then called. */
export function withCardOfRun<G extends Network>(
  graph: G,
  { train, form }: Dataset,
  task: Task,
  classNames?: string[],
): G {
  const takesPixels = !train.inputs && !form?.inputs;
  const card = {
    ...(graph.inputs.length === 1 && { input: graph.inputs[0].shape.slice(1) }),
    ...(takesPixels && { mean: [0], std: [1] }),
    ...task.preprocessing,
    classNames,
  };
  return { ...graph, metadata: withCard(graph.metadata, card) };
}

/** What a network that learns the data's labels will answer, unless that is what it answered before. */
export function learnedAnswer(
  { data, task }: { data: Dataset; task: Task },
  { metadata }: Pick<Network, 'metadata'>,
): { outputs: number; classNames?: string[] } | undefined {
  const card = cardOf(metadata);
  const classNames = card ? card.classNames : namesOf(data);
  const isNew = task.labels === 'learned' && !task.teacher && (card ?? classNames);
  return isNew ? { outputs: data.form?.outputs ?? data.classes, classNames } : undefined;
}

/** Adam's learning rate, and the factors of it for the weights that need another. */
export function ratesOf({ graph, weights, head }: Adapted): {
  rate: number;
  factors: Record<string, number>;
} {
  const fresh = head === 'kept' ? [] : trainedInputs(headOf(graph)!.layer);
  const sizes = [...weightRoles(graph)].flatMap(([name, role]) => {
    if ((role !== 'filter' && role !== 'matrix') || fresh.includes(name)) return [];
    const values = weights.get(name)!;
    const size = Math.sqrt(values.reduce((total, value) => total + value ** 2, 0) / values.length);
    return size > 0 ? [[name, size] as const] : [];
  });
  const usual = sizes.length > 0 ? median(sizes.map(([, size]) => size)) : 1;
  // Folding leaves some layers so fine that usual steps would wipe them out.
  const slow = sizes.flatMap(([name, size]) =>
    size < usual ? [[name, roundTo(size / usual, 3)] as const] : [],
  );
  const fast = head === 'dense' ? fresh.map((name) => [name, FRESH_HEAD_FACTOR] as const) : [];
  return { rate: roundTo(RELATIVE_RATE * usual, 2), factors: Object.fromEntries([...slow, ...fast]) };
}

/** All weights but the head's. */
export function frozenWeights(graph: Network, name: string): Set<string> {
  const head = headOf(graph);
  if (!head) throw new InputError(`--freeze trains the head alone, but ${name} ends in no linear layer.`);
  const learned = trainedInputs(head.layer);
  return new Set(Object.keys(graph.weights).filter((each) => !learned.includes(each)));
}

/** Grey images are not mirrored, since they are often digits, letters or X-rays. */
export function augmentationFor(data: Dataset): Augmentation {
  const { train, form } = data;
  if (form || train.inputs || train.shape[1] === 1) return usualAugmentation(data);
  const isColoured = (index: number): boolean =>
    train.read(index).pixels.some((value, at, all) => value !== all[at - (at % train.shape[0])]);
  const samples = range(COLOUR_SAMPLES).map((sample) => Math.floor((sample * train.count) / COLOUR_SAMPLES));
  return samples.some(isColoured) ? 'crop-flip' : 'crop';
}

/** The epochs that come nearest to the usual number of steps. */
export function epochsFor({ train }: Dataset, batchSize: number, least: number): number {
  return clamp(Math.round(TRANSFER.steps / stepsPerEpoch(train, batchSize)), least, TRANSFER.mostEpochs);
}
