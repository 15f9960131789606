/** Makes a data set of arrays of inputs and targets, whose values stay as they were saved. */
import { createHash } from 'node:crypto';
import type { Shape } from '../../graph/ir.js';
import { formatShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product, sum } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress, type ProgressEvent } from '../../support/progress.js';
import { bytesOf } from '../../support/safetensors.js';
import { decodeOnce, type Sink } from '../cache/store.js';
import type { Dataset, Images, Item, LoadOptions } from '../dataset.js';
import type { Form } from '../form.js';
import { membersOf, Roster, type Labelling } from '../labels.js';
import { converted } from '../pixels/convert.js';
import type { Arrangement } from '../pixels/pixel-rows.js';
import { completeSplits } from '../splits.js';
import { commonestClass, spreadOf } from '../summary.js';
import { pairsIn } from './arrays.js';
import { classNamesOf, labelsOf } from './labels.js';
import type { NumpyArray } from './npy.js';
import type { Numbers } from './npy-types.js';
import { planOf, usablePairs, type Plan } from './pair-plan.js';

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
  onProgress?: OnProgress,
): AsyncGenerator<Float32Array, void> {
  let index = 0;
  for await (const row of array.rows(onProgress) as AsyncGenerator<Numbers>) {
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
function heldShape({ shape }: Plan): Shape {
  return shape.length === 2 ? shape.toSpliced(1, 0, 1) : shape;
}

function inputBytes({ shape, arePixels }: Plan): number {
  return product(shape) * (arePixels ? 1 : FLOAT_BYTES);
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
  const plan = await planOf(pairs, classNames, options, onProgress);
  const { input, target, codes } = plan;
  const bytes = inputBytes(plan) + FLOAT_BYTES * (target ? product(target.shape) : 0);
  await sink.expect(bytes * sum(pairs.map(({ inputs }) => inputs.shape[0])));

  const roster = new Roster(source, target ? ignoreProgress : onProgress);
  const hash = createHash('sha256').update(
    JSON.stringify([plan.task, plan.shape, target?.shape, plan.classes]),
  );
  for (const { split, inputs, targets } of pairs) {
    const labels = targets && !target ? await labelsOf(targets, inputs) : undefined;
    const targetRows = target && floatRows(targets!, target);
    hash.update(`|${split}:${labels?.join()}`);
    let index = 0;
    try {
      for await (const values of floatRows(inputs, input, onProgress)) {
        const record = new Uint8Array(bytes);
        const picture = (): Uint8Array =>
          converted({ shape: input.shape, pixels: new Uint8Array(values) }, plan.shape);
        record.set(plan.arePixels ? picture() : bytesOf(values));
        const wanted = (await targetRows?.next())?.value;
        if (wanted)
          record.set(bytesOf(codes ? wanted.map((code) => codes.get(code)!) : wanted), inputBytes(plan));
        roster.add(split, labels?.[index], () => `index ${index} of ${targets?.name}`);
        hash.update(record);
        await sink.add({ shape: [bytes], pixels: record });
        index++;
      }
      // The checksum of an archive is compared once its end has been read.
      await targetRows?.next();
    } finally {
      await targetRows?.return();
    }
  }
  const labelling = roster.finish({ unlabelled: options.unlabelled || target !== undefined, classNames });
  return { plan, labelling, digest: hash.digest('hex'), messages };
}

function itemOf(record: Uint8Array, label: number, plan: Plan): Item {
  // A copy, since a record may lie at any offset.
  const floats = (bytes: Uint8Array): Float32Array => new Float32Array(new Uint8Array(bytes).buffer);
  const [input, rest] = [record.subarray(0, inputBytes(plan)), record.subarray(inputBytes(plan))];
  return {
    pixels: plan.arePixels ? input : floats(input),
    label,
    ...(plan.target && { [plan.task === 'dense' ? 'map' : 'target']: floats(rest) }),
  };
}

function formOf({ task, shape, arePixels, target }: Plan, classes: number, train: Images): Form {
  const areValues = target !== undefined && classes === 0;
  return {
    task,
    signal: shape.length === 2,
    outputs: areValues ? target.shape[0] : classes,
    ...(!arePixels && { inputs: spreadOf(train, shape[0], ({ pixels }) => pixels) }),
    ...(areValues && { values: spreadOf(train, target.shape[0], (item) => item.map ?? item.target!) }),
    ...(target && !areValues && { commonest: commonestClass(train, classes) }),
  };
}

function describe({ task, signal, outputs, inputs, values }: Form, shape: Shape): string {
  const each = `${outputs} ${values ? (outputs === 1 ? 'value' : 'values') : 'classes'}`;
  const name = {
    classification: 'Classification into',
    regression: 'Regression of',
    dense: 'Dense prediction of',
  };
  const from = `${signal ? 'signals' : 'images'} of ${formatShape(shape)}${inputs ? ', with their values as they are' : ''}`;
  if (outputs === 0) return `The inputs are ${from}`;
  return `${name[task as Plan['task']]} ${each}${task === 'dense' ? ' at each position' : ''}, from ${from}`;
}

export async function readPairs(source: string, files: string[], options: LoadOptions): Promise<Dataset> {
  const { onProgress = ignoreProgress, task, shape, signal, modelSignal, unlabelled } = options;
  const variant = [
    'pairs',
    task,
    shape,
    signal,
    modelSignal,
    options.classes,
    unlabelled,
    options.takesValues,
  ];
  const { pictures, facts } = await decodeOnce<Facts>(
    { source, files, variant, decode: (sink) => decode(source, files, sink, options) },
    onProgress,
  );
  const { plan, labelling, digest, messages } = facts;
  for (const message of messages) onProgress(message);
  const members = membersOf(labelling, (record, label) => ({ record, label }));
  const [train, validation, test] = completeSplits(members, source).map((split): Images => ({
    count: split.length,
    shape: heldShape(plan),
    read: (index) => itemOf(pictures(split[index].record).pixels, split[index].label, plan),
  }));
  const { classes, classNames } = plan.target ? plan : labelling;
  const form = formOf(plan, classes, train);
  if (form.values?.std.every((std) => std === 0))
    throw new InputError(`The training targets of ${source} are all the same; there is nothing to learn.`);
  onProgress({ type: 'note', message: describe(form, plan.shape) });
  return { train, validation, test, classes, classNames, digest, form };
}
