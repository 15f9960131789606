/** Makes a data set of arrays of inputs and targets, whose values stay as they were saved. */
import { createHash } from 'node:crypto';
import type { Shape } from '../../graph/ir.js';
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product, range, sum } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress, type ProgressEvent } from '../../support/progress.js';
import { bytesOf } from '../../support/safetensors.js';
import { decodeOnce, type Sink } from '../cache/store.js';
import type { Dataset, Images, Input, Item, LoadOptions } from '../dataset.js';
import type { Form, Spread } from '../form.js';
import { membersOf, Roster, type Labelling } from '../labels.js';
import { converted } from '../pixels/convert.js';
import type { Arrangement } from '../pixels/pixel-rows.js';
import { completeSplits } from '../splits.js';
import { commonestClass, spreadOf } from '../summary.js';
import { maskAmong } from '../text/roles.js';
import { pairsIn } from './arrays.js';
import { asTypeOf, describeInput, namedPlanOf } from './input-plan.js';
import { classNamesOf, labelsOf } from './labels.js';
import type { Numbers } from './npy-types.js';
import type { NumpyArray } from './npy.js';
import { planOf, usablePairs, type InputPlan, type Plan } from './pair-plan.js';

interface Facts {
  plan: Plan;
  labelling: Labelling;
  digest: string;
  /** Said again whenever the cache is used. */
  messages: ProgressEvent[];
}

const FLOAT_BYTES = 4;

/** The rows as float32, with the channels of a position together. */
async function* floatRows(
  array: NumpyArray,
  { shape: [channels], planar }: Arrangement,
  asIs?: InputPlan['asIs'],
  onProgress?: OnProgress,
): AsyncGenerator<Float32Array, void> {
  let index = 0;
  for await (const saved of array.rows(onProgress) as AsyncGenerator<Numbers>) {
    const row = asIs ? asTypeOf(asIs, saved, () => `index ${index} of ${array.name}`) : saved;
    const values = new Float32Array(row.length);
    const planes = planar ? channels : 1;
    for (let plane = 0, from = 0; plane < planes; plane++) {
      for (let to = plane; to < row.length; to += planes, from++) {
        values[to] = row[from];
        if (Number.isFinite(values[to])) continue;
        const advice = Number.isFinite(row[from])
          ? 'It is too large for float32'
          : 'Fill it in, or remove the row';
        throw new InputError(
          `There is a value of ${row[from]} at index ${index} of ${array.name}. ${advice}.`,
        );
      }
    }
    index++;
    yield values;
  }
}

/** A signal is held as an image of one row. */
function heldInput({ name, shape, asIs }: InputPlan, at: number, all: InputPlan[]): Input {
  if (asIs) return { name, shape, asIs: true, ...(at === maskAmong(all) && { padsWith: 0 }) };
  return { name, shape: shape.length === 2 ? shape.toSpliced(1, 0, 1) : shape };
}

function bytesIn({ shape, isBytes }: InputPlan): number {
  return product(shape) * (isBytes ? 1 : FLOAT_BYTES);
}

function encoded(values: Float32Array, { saved, shape, isBytes, asIs }: InputPlan): Uint8Array {
  if (!isBytes) return bytesOf(values);
  const pixels = new Uint8Array(values);
  return asIs ? pixels : converted({ shape: saved.shape, pixels }, shape);
}

async function decode(source: string, files: string[], sink: Sink, options: LoadOptions): Promise<Facts> {
  const messages: ProgressEvent[] = [];
  const onProgress: OnProgress = (event) => {
    if (event.type === 'progress') options.onProgress?.(event);
    else messages.push(event);
  };
  const found = await pairsIn(source, files, options, onProgress);
  const pairs = usablePairs(found.pairs, source, options, onProgress);
  const classNames = await classNamesOf(found.names, onProgress);
  const plan = await (options.inputs ? namedPlanOf : planOf)(pairs, classNames, options, onProgress);
  const { target, codes } = plan;
  const bytes = sum(plan.inputs.map(bytesIn)) + FLOAT_BYTES * (target ? product(target.shape) : 0);
  await sink.expect(bytes * sum(pairs.map(({ inputs }) => inputs.shape[0])));

  const roster = new Roster(source, target ? ignoreProgress : onProgress);
  const shapes = plan.inputs.flatMap(({ name, shape }) => (name === undefined ? [shape] : [name, shape]));
  const hash = createHash('sha256').update(
    JSON.stringify([plan.task, ...shapes, target?.shape, plan.classes]),
  );
  for (const { split, inputs, others, targets } of pairs) {
    const labels = targets && !target ? await labelsOf(targets, inputs) : undefined;
    const inputRows = [inputs, ...others].map((array, at) =>
      floatRows(array, plan.inputs[at].saved, plan.inputs[at].asIs, at === 0 ? onProgress : undefined),
    );
    const targetRows = target && floatRows(targets!, target);
    const all = [...inputRows, ...(targetRows ? [targetRows] : [])];
    hash.update(`|${split}:${labels?.join()}`);
    try {
      for (let index = 0; index < inputs.shape[0]; index++) {
        const fields: Uint8Array[] = [];
        for (const [at, rows] of inputRows.entries())
          fields.push(encoded((await rows.next()).value!, plan.inputs[at]));
        const wanted = (await targetRows?.next())?.value;
        if (wanted) fields.push(bytesOf(codes ? wanted.map((code) => codes.get(code)!) : wanted));
        const record = Buffer.concat(fields);
        roster.add(split, labels?.[index], () => `index ${index} of ${targets?.name}`);
        hash.update(record);
        await sink.add({ shape: [bytes], pixels: record });
      }
      // The checksum of an archive is compared once its end has been read.
      for (const rows of all) await rows.next();
    } finally {
      for (const rows of all) await rows.return();
    }
  }
  const labelling = roster.finish({ unlabelled: options.unlabelled || target !== undefined, classNames });
  return { plan, labelling, digest: hash.digest('hex'), messages };
}

function itemOf(record: Uint8Array, label: number, plan: Plan): Item {
  // A copy, since a record may lie at any offset.
  const floats = (bytes: Uint8Array): Float32Array => new Float32Array(new Uint8Array(bytes).buffer);
  let end = 0;
  const [pixels, ...others] = plan.inputs.map((input) => {
    const field = record.subarray(end, (end += bytesIn(input)));
    return input.isBytes ? field : floats(field);
  });
  // Only a map that lies on the one input can move with it.
  const kind = plan.task === 'dense' && !plan.output ? 'map' : 'target';
  const target = plan.target && floats(record.subarray(end));
  const mask = [pixels, ...others][maskAmong(plan.inputs)] as Item['pixels'] | undefined;
  // Whatever class was saved for padding, it has none.
  if (plan.output && plan.classes > 0 && mask?.length === target!.length)
    mask.forEach((isToken, at) => isToken || (target![at] = Math.min(target![at], -1)));
  return {
    pixels,
    ...(others.length > 0 && { others }),
    label,
    ...(target && { [kind]: target }),
  };
}

/** Of each channel. Where those are the positions of tokens, each gets the spread of all that is not padding. */
function spreadOfTargets(train: Images, [channels, ...rest]: Shape, inputs: InputPlan[]): Spread {
  const at = maskAmong(inputs);
  if (at < 0 || rest.length !== 1 || inputs[at].shape[0] !== channels)
    return spreadOf(train, channels, (item) => item.map ?? item.target!);
  const { mean, std } = spreadOf(train, 1, ({ pixels, others = [], target }) =>
    target!.filter((_, index) => (at === 0 ? pixels : others[at - 1])[index % channels]),
  );
  return { mean: range(channels).fill(mean[0]), std: range(channels).fill(std[0]) };
}

function formOf({ task, inputs, target, output, classesLast }: Plan, classes: number, train: Images): Form {
  const [{ shape, isBytes, asIs }] = inputs;
  const areValues = target !== undefined && classes === 0;
  return {
    task,
    signal: !asIs && shape.length === 2,
    outputs: areValues ? target.shape[0] : classes,
    ...(!asIs && !isBytes && { inputs: spreadOf(train, shape[0], ({ pixels }) => pixels) }),
    ...(areValues && { values: spreadOfTargets(train, target.shape, inputs) }),
    ...(target && !areValues && { commonest: commonestClass(train, classes) }),
    ...(output && { output }),
    ...(classesLast && { classesLast }),
  };
}

function describePlan({ name, shape, isBytes, asIs }: InputPlan): string {
  if (asIs) return describeInput(asIs);
  if (name !== undefined) return `${name} (pixels, ${formatShape(shape)})`;
  return `${shape.length === 2 ? 'signals' : 'images'} of ${formatShape(shape)}${isBytes ? '' : ', with their values as they are'}`;
}

function describe({ outputs, values, output }: Form, { task, inputs }: Plan): string {
  const each = `${outputs} ${values ? (outputs === 1 ? 'value' : 'values') : 'classes'}`;
  const aim = {
    classification: `Classification into ${each}`,
    regression: `Regression of ${each}`,
    dense: `Dense prediction of ${values && output ? `${formatShape(output)} values` : `${each} at each position`}`,
  };
  const from = inputs.map(describePlan).join(', ');
  return outputs === 0 ? `The inputs are ${from}` : `${aim[task]}, from ${from}`;
}

export async function readPairs(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const { onProgress = ignoreProgress, task, shape, signal, modelSignal, unlabelled } = options;
  const variant = [
    'records',
    options.inputs,
    options.output,
    task,
    shape,
    signal,
    modelSignal,
    options.classes,
    unlabelled,
    options.takesValues,
    options.keepsChannels,
  ];
  const { pictures, facts } = await decodeOnce<Facts>(
    { source, files, variant, decode: (sink) => decode(source, files, sink, options) },
    onProgress,
  );
  const { plan, labelling, digest, messages } = facts;
  for (const message of messages) onProgress(message);
  const inputs = plan.inputs.map(heldInput);
  const members = membersOf(labelling, (record, label) => ({ record, label }));
  const [train, validation, test] = completeSplits(members, source).map((split): Images => ({
    count: split.length,
    shape: inputs[0].shape,
    ...(options.inputs && { inputs }),
    read: (index) => itemOf(pictures(split[index].record).pixels, split[index].label, plan),
  }));
  const { classes, classNames } = plan.target ? plan : labelling;
  const form = formOf(plan, classes, train);
  if (form.values?.std.every((std) => std === 0))
    throw new InputError(`The training targets of ${source} are all the same; there is nothing to learn.`);
  onProgress({ type: 'note', message: describe(form, plan) });
  return { train, validation, test, classes, classNames, digest, form };
}
