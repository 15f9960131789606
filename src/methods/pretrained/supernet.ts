/**
 * A trained model as the supernet for one data set: its teacher, a head for each resolution and exit, and the order and
 * worth of its channels. None of that depends on a budget, a target or a seed, so each part is made once and stored.
 */
import { joined, remembered, type Dataset, type Images } from '../../data/dataset.js';
import { hasTargets } from '../../data/form.js';
import { resizedImages } from '../../data/augment.js';
import { SPLITS, type Split } from '../../data/splits.js';
import type { Masks } from '../../graph/channels.js';
import { headOf, upTo } from '../../graph/head.js';
import type { Model } from '../../graph/ir.js';
import { nameOfPlace, type Place, type Trunks } from '../../graph/trunks.js';
import { range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { featuresOf, roomForFeatures, sampleOf } from '../../train/head.js';
import { Calibration } from '../../train/refit/calibration.js';
import { refit } from '../../train/refit/refit.js';
import { survey, type Worth } from '../../train/refit/survey.js';
import { fitRidge, type RidgeFit } from '../../train/ridge.js';
import type { Task } from '../../train/task.js';
import { Store, type Piece } from './store.js';

/** Heads are fitted and judged on this many examples, or on this many of each class. */
const JUDGED = { examples: 1536, ofEachClass: 10 };
/** Channels are surveyed at the resolution nearest to this share of the model's side, and no smaller than this. */
const SURVEYED = { share: 0.43, side: 96 };

/** Brings the teacher's logits to the scale of a head that was fitted to smoothed labels, or steps go into rescaling. */
const SOFTENING = 0.5;

/** How well a head does on each example when it is fitted to all the others. */
export type Score = Pick<RidgeFit, 'loss' | 'accuracy'>;

export interface Source {
  trunks: Trunks;
  /** At the model's own size. */
  data: Dataset;
  task: Task;
  batchSize: number;
  /** That of the model. */
  digest: string;
  onProgress: OnProgress;
}

function vector(values: ArrayLike<number>): StoredTensor {
  return { shape: [values.length], values: Float32Array.from(values) };
}

export class Supernet {
  readonly trunks: Trunks;
  private readonly outputs: number;
  private readonly areClasses: boolean;
  private readonly store: Store;
  private own?: Images;
  private last?: Pick<Place, 'size'> & { images: Images };

  constructor(private readonly source: Source) {
    const { trunks, data, task, digest } = source;
    [this.trunks, this.outputs, this.areClasses] = [
      trunks,
      data.form?.outputs ?? data.classes,
      !hasTargets(data.form),
    ];
    this.store = new Store([digest, data.digest, task.preprocessing, task.standard, task.form]);
  }

  /** The examples that heads are judged on, and that refits go by. */
  private judged(size: Place['size']): Images {
    const { train, validation } = this.source.data;
    this.own ??= remembered(
      sampleOf(joined(train, validation), Math.max(JUDGED.examples, JUDGED.ofEachClass * this.outputs), 0),
    );
    if (!this.last || this.last.size?.join() !== size?.join())
      this.last = { size, images: remembered(resizedImages(this.own, size)) };
    return this.last.images;
  }

  private async fits(features: Model, images: Images, stage: string): Promise<RidgeFit[]> {
    const { task, batchSize, onProgress } = this.source;
    const how = { outputs: this.outputs, batchSize, stage };
    const found = await featuresOf(features, { ...task, labelSmoothing: 0 }, images, how, onProgress);
    return found.features.map((each) => fitRidge(each, found.targets, this.areClasses));
  }

  private headsAt(size: Place['size']): Promise<Piece> {
    return this.store.piece(`heads at ${size?.join() ?? 'own'}`, async () => {
      const stage = `Trying heads${size ? ` at ${size.join('x')}` : ''}`;
      const fits = await this.fits(this.trunks.featuresAt(size), this.judged(size), stage);
      return new Map(
        fits.flatMap(({ matrix, bias, loss, accuracy = 0 }, exit) => [
          [`matrix ${exit}`, vector(matrix)],
          [`bias ${exit}`, vector(bias)],
          [`score ${exit}`, vector([loss, accuracy])],
        ]),
      );
    });
  }

  async scoreOf({ size, exit }: Place): Promise<Score> {
    const [loss, accuracy] = (await this.headsAt(size)).get(
      `score ${this.trunks.exits.indexOf(exit)}`,
    )!.values;
    return { loss, ...(this.areClasses && { accuracy }) };
  }

  private withHead(model: Model, fit: Pick<RidgeFit, 'matrix' | 'bias'>): Model {
    const [, matrix, bias] = headOf(model.graph)!.layer.inputs;
    return { ...model, weights: new Map(model.weights).set(matrix, fit.matrix).set(bias, fit.bias) };
  }

  /** With its fitted head. */
  async trunk(place: Place): Promise<Model> {
    const [heads, exit] = [await this.headsAt(place.size), this.trunks.exits.indexOf(place.exit)];
    const [matrix, bias] = ['matrix', 'bias'].map((part) => heads.get(`${part} ${exit}`)!.values);
    return this.withHead(this.trunks.at(place, this.outputs), { matrix, bias });
  }

  private calibration(size: Place['size'], seed: number): Calibration {
    const [{ task, batchSize, onProgress }, images] = [this.source, this.judged(size)];
    // A calibration halves the batch of a step.
    const options = { images, task, batchSize: 2 * batchSize, seed, onProgress };
    return new Calibration({ ...options, isClassifier: this.areClasses, isBrief: true });
  }

  /** It holds at every resolution, though it is found at one. */
  async worthOf(exit: string): Promise<Worth> {
    const piece = await this.store.piece(`worth at ${exit}`, async () => {
      const side = Math.max(SURVEYED.side, SURVEYED.share * this.source.data.train.shape[1]);
      const size = this.trunks.sizes.findLast((each) => !each || each[0] >= Math.floor(side));
      const place = { size, exit };
      this.source.onProgress({
        type: 'note',
        message: `Surveying the channels up to ${nameOfPlace(place)}.`,
      });
      const { ranks, errors } = await survey(await this.trunk(place), this.calibration(size, 0));
      return new Map(
        ranks.flatMap((gates, group) => [
          [`ranks ${group}`, vector(gates)],
          [`errors ${group}`, vector(errors[group])],
        ]),
      );
    });
    const [ranks, errors] = ['ranks', 'errors'].map((part) =>
      range(piece.size / 2).map((group) => [...piece.get(`${part} ${group}`)!.values]),
    );
    return { ranks, errors };
  }

  /** The member on its sliced weights, which are refitted by least squares. */
  async refitted(place: Place, masks: Masks, seed: number): Promise<Model> {
    return refit(await this.trunk(place), masks, this.calibration(place.size, seed));
  }

  /** Of a member at this size, under a head of its own. */
  async scored(member: Model, size: Place['size']): Promise<Score> {
    const body = upTo(member, headOf(member.graph)!.layer.inputs[0]);
    const [{ loss, accuracy }] = await this.fits(body, this.judged(size), 'Judging the member');
    return { loss, ...(this.areClasses && { accuracy }) };
  }

  /**
   * The outputs of the whole model for each example, under a head that is fitted to the training split. Where that split's
   * features fit in memory, each of its examples gets the answer of a fit without it, which holds real doubts.
   */
  async taught(): Promise<Record<Split, StoredTensor>> {
    const piece = await this.store.piece('teacher', async () => {
      const { data, task, batchSize, onProgress } = this.source;
      const fresh = this.trunks.at(this.trunks.whole, this.outputs);
      const sample = sampleOf(data.train, roomForFeatures(fresh.graph), 0);
      const body = upTo(fresh, headOf(fresh.graph)!.layer.inputs[0]);
      const [fit] = await this.fits(body, sample, 'Fitting the teacher');
      const made: Piece = new Map(sample === data.train ? [['train', fit.answers]] : []);
      for (const split of SPLITS.filter((each) => !made.has(each))) {
        const how = { outputs: this.outputs, batchSize, stage: `Running the teacher on the ${split} split` };
        const { features } = await featuresOf(this.withHead(fresh, fit), task, data[split], how, onProgress);
        made.set(split, features[0]);
      }
      return made;
    });
    const factor = this.areClasses ? SOFTENING : 1;
    const softened = [...piece].map(([split, { shape, values }]) => [
      split,
      { shape, values: values.map((value) => factor * value) },
    ]);
    return Object.fromEntries(softened) as Record<Split, StoredTensor>;
  }
}
