/** Makes a data set of rows of numbers. The same images and labels give the same digest from every format. */
import { createHash } from 'node:crypto';
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError } from '../../support/errors.js';
import { product, sum } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress, type ProgressEvent } from '../../support/progress.js';
import { decodeOnce, type Sink } from '../cache/store.js';
import type { Dataset, LoadOptions } from '../dataset.js';
import { membersOf, noLabels, Roster, warnUnlabelled, type Labelling } from '../labels.js';
import { checkCount, checkImageSize } from '../limits.js';
import { completeSplits, SPLITS } from '../splits.js';
import { checkConvertible, smallerForm, wantedShape } from './convert.js';
import { placeOf, type Contents, type Part } from './part.js';
import { splitImages } from './pictures.js';
import { arrangementOf, commonWhite, pixelsOf, type Arrangement } from './pixel-rows.js';

export interface PartsJob {
  source: string;
  files: string[];
  /** Sets its cache apart from that of the same files with their labels. */
  skipsLabels?: boolean;
  open(onProgress: OnProgress): Promise<Contents>;
}

interface Facts {
  labelling: Labelling;
  shape: Shape;
  digest: string;
  /** Said again whenever the cache is used. */
  messages: ProgressEvent[];
}

/** Leaves out the splits that cannot be scored, such as the test of a Kaggle competition. */
function usableParts(
  { parts, labelAdvice }: Contents,
  source: string,
  unlabelled: boolean | undefined,
  onProgress: OnProgress,
): Part[] {
  const ordered = SPLITS.flatMap((split) => parts.filter((part) => part.split === split));
  if (!ordered[0].labelled) {
    if (!unlabelled) throw noLabels(source, labelAdvice);
    return ordered;
  }
  for (const { split, labelled } of ordered) if (!labelled) warnUnlabelled(split, source, onProgress);
  return ordered.filter(({ labelled }) => labelled);
}

async function arrangementsOf(
  parts: Part[],
  options: LoadOptions,
  onProgress: OnProgress,
): Promise<Arrangement[]> {
  const arrangements: Arrangement[] = [];
  for (const part of parts) {
    checkImageSize(part.sizes, part.name);
    const alike = arrangements[parts.findIndex(({ sizes }) => sameShape(sizes, part.sizes))] as
      Arrangement | undefined;
    const arrangement = alike ?? (await arrangementOf(part, options.shape, onProgress));
    arrangements.push(arrangement);
    if (options.shape)
      checkConvertible(arrangement.shape[0], wantedShape(arrangements[0].shape, options), part.name);
    else if (!sameShape(arrangement.shape, arrangements[0].shape)) {
      throw new InputError(
        `${parts[0].name} has images of ${formatShape(arrangements[0].shape)}, but ${part.name} of ` +
          `${formatShape(arrangement.shape)}. Give the shape to convert them to with --input.`,
      );
    }
  }
  return arrangements;
}

async function decode(job: PartsJob, sink: Sink, options: LoadOptions): Promise<Facts> {
  const messages: ProgressEvent[] = [];
  const onProgress: OnProgress = (event) => {
    if (event.type === 'progress') options.onProgress?.(event);
    else messages.push(event);
  };
  const contents = await job.open(onProgress);
  const parts = usableParts(contents, job.source, options.unlabelled, onProgress);
  checkCount(sum(parts.map(({ count = 0 }) => count)), job.source);
  const arrangements = await arrangementsOf(parts, options, onProgress);
  const shape = wantedShape(arrangements[0].shape, options);
  await sink.expect(
    sum(parts.map(({ count = 0, sizes }) => count * Math.min(product(sizes), product(shape)))),
  );
  const white = await commonWhite(parts, onProgress);

  const roster = new Roster(job.source, onProgress);
  const hashes = {
    train: createHash('sha256'),
    validation: createHash('sha256'),
    test: createHash('sha256'),
  };
  for (const [index, part] of parts.entries()) {
    const arrangement = arrangements[index];
    for await (const example of part.examples()) {
      const split = example.split ?? part.split;
      const pixels = pixelsOf(part, example, arrangement, white);
      roster.add(split, example.label, () => placeOf(part, example));
      hashes[split].update(pixels);
      await sink.add(smallerForm({ shape: arrangement.shape, pixels }, shape));
    }
  }
  const labelling = roster.finish({ ...options, classNames: contents.classNames });

  const labels = membersOf(labelling, (_, label) => label);
  const hash = createHash('sha256').update(`${formatShape(arrangements[0].shape)} ${formatShape(shape)}`);
  for (const split of SPLITS.filter((each) => labels[each]))
    hash.update(`|${split}:${labels[split]!.join()}`).update(hashes[split].digest());
  return { labelling, shape, digest: hash.digest('hex'), messages };
}

export async function readParts(job: PartsJob, options: LoadOptions): Promise<Dataset> {
  const { source, files } = job;
  const { onProgress = ignoreProgress } = options;
  const variant = [job.skipsLabels ? 'parts without labels' : 'parts', options.shape, options.keepsChannels];
  const { pictures, facts } = await decodeOnce<Facts>(
    {
      source,
      files,
      variant,
      decode: (sink) => decode(job, sink, options),
      confirm: ({ labelling }) => Promise.resolve(labelling.classes > 0 || options.unlabelled === true),
    },
    onProgress,
  );
  const { labelling, shape, digest, messages } = facts;
  for (const message of messages) onProgress(message);
  const members = membersOf(labelling, (picture, label) => ({ picture, label }));
  const { classes, classNames } = labelling;
  return { ...splitImages(pictures, completeSplits(members, source), shape), classes, classNames, digest };
}
