/** Judges coarser forms of a model on examples that are not the test's, so that the test stays a test. */
import { subset, type Dataset, type Images } from '../data/dataset.js';
import type { Network } from '../graph/ir.js';
import { graded, type QualityCheck } from '../quality/grade.js';
import { QualityMeter, type Criteria, type Judged } from '../quality/meter.js';
import type { Judge } from '../quality/precision.js';
import { withChecker } from '../quality/reach.js';
import { loadProfile } from '../runtime/profile.js';
import type { Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { clamp, product, range, sum } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { baselineOf } from '../train/evaluate.js';
import type { Scores } from '../train/scores.js';
import type { Task } from '../train/task.js';
import { score, type Scoring } from './score.js';

export interface Judging {
  /** Its inputs and outputs are those of the models. */
  graph: Network;
  task: Task;
  data: Dataset;
  judged: Judged;
  criteria: Criteria;
  seed: number;
  float: Runnable;
  /** What the float32 model was pruned from. `--max-loss` counts from there. */
  original?: Runnable;
  onProgress: OnProgress;
}

/** A model's outputs for each batch, and its scores. */
interface Answers {
  batches: Float32Array[][];
  scores?: Scores;
}

const EXAMPLES = { most: 256, fewest: 32 };
/** Each layer's harm is found on a few of them, and on fewer where they give this many numbers. */
const FOR_HARM = { most: 8, fewest: 2, numbers: 5e5 };
/** The outputs of the float32 model are kept in memory. */
const MOST_KEPT_NUMBERS = 3e7;
/** Of the loss that is allowed. The choice stops where these examples just pass, and others would then just fail. */
const SHARE_SPENT = 0.75;
const BASELINE_BATCH = 64;

/** The order in which training examples calibrate. */
export function drawn(train: Images, seed: number): Images {
  return subset(train, new Random(seed, 'int8').shuffled(range(train.count)));
}

/** In the outputs for one example. */
function numbersIn({ outputs }: Judged): number {
  return sum(outputs.map(({ shape }) => product(shape)));
}

/** The validation split, and then the training examples that calibration reaches last. */
function heldOut({ data: { validation, train }, judged, seed }: Judging): Images {
  const wanted = clamp(Math.floor(MOST_KEPT_NUMBERS / numbersIn(judged)), EXAMPLES.fewest, EXAMPLES.most);
  const [first, rest] = [drawn(validation, seed), drawn(train, seed)];
  return {
    ...validation,
    count: Math.min(wanted, first.count + rest.count),
    read: (index) =>
      index < first.count ? first.read(index) : rest.read(rest.count - 1 - index + first.count),
  };
}

/** A user's metric and true boxes may go by the test's files, and `--max-loss` is in their units then. */
function criteriaFor({ maxLoss, outputKind, metric, truths }: Criteria): Criteria {
  return { outputKind, maxLoss: (metric ?? truths) ? undefined : maxLoss };
}

function verdictOf(check: QualityCheck, { maxLoss }: Criteria): QualityCheck['verdict'] {
  const { metric, before, after, low = 0, high = 0, also, verdict } = check;
  if (verdict === 'ruined') return verdict;
  const isKept = (change: Partial<QualityCheck>): boolean =>
    graded({ ...check, ...change }, maxLoss).verdict === 'kept';
  // A few answers that flip by chance make a point. So one standard error is forgiven, if the two models agree.
  const agreement = metric === 'accuracy' && maxLoss === undefined ? also?.agreement : undefined;
  if (agreement !== undefined && !isKept({ metric: 'agreement', before: 1, after: agreement }))
    return 'degraded';
  const lost = before - after - (agreement === undefined ? 0 : (high - low) / 4);
  return isKept({ after: before - lost / SHARE_SPENT }) ? 'kept' : 'degraded';
}

class HeldOut implements Judge {
  private readonly images: Images;
  private readonly few: Images;
  private readonly criteria: Criteria;
  private readonly kept = new Map<Images, Map<Runnable, Answers>>();
  private isFloatWithin?: boolean;

  constructor(
    private readonly target: Target,
    private readonly given: Judging,
  ) {
    this.images = heldOut(given);
    const few = clamp(Math.ceil(FOR_HARM.numbers / numbersIn(given.judged)), FOR_HARM.fewest, FOR_HARM.most);
    this.few = subset(this.images, range(Math.min(few, this.images.count)));
    this.criteria = criteriaFor(given.criteria);
    for (const images of [this.images, this.few]) this.kept.set(images, new Map());
  }

  private async run(model: Runnable, images: Images, follow: Scoring['follow']): Promise<Scores | undefined> {
    const { graph, task, onProgress } = this.given;
    const context = { task, onProgress: images === this.few ? ignoreProgress : onProgress };
    const { qualities } = await score(context, this.target, graph, [model], {
      images,
      stage: 'Validating precisions',
      follow,
    });
    return qualities[0].scores;
  }

  private async answersOf(model: Runnable, images: Images): Promise<Answers> {
    const kept = this.kept.get(images)!;
    if (!kept.has(model)) {
      const batches: Answers['batches'] = [];
      kept.set(model, {
        batches,
        scores: await this.run(model, images, (_, [outputs]) => batches.push(outputs)),
      });
    }
    return kept.get(model)!;
  }

  /** One check against each of `others`. */
  private async checks(
    source: Uint8Array,
    others: Runnable[],
    images: Images,
    labels: Task['labels'],
    criteria: Criteria,
  ): Promise<(QualityCheck | undefined)[]> {
    const { float, judged, task, data } = this.given;
    const about = {
      ...judged,
      task: { ...judged.task, labels },
      data: { test: images, classes: data.classes },
    };
    const [meters, answers] = [
      others.map(() => new QualityMeter(about, 'float32', criteria)),
      [] as Answers[],
    ];
    for (const other of others) answers.push(await this.answersOf(other, images));
    let step = 0;
    const after = await this.run({ ...float, source, bytes: source.length }, images, (batch, [outputs]) => {
      meters.forEach((meter, index) => meter.add(batch, outputs, answers[index].batches[step]));
      step++;
    });
    if (labels === 'none') return meters.map((meter) => meter.check());
    const baseline = baselineOf(task, images, BASELINE_BATCH);
    return meters.map((meter, index) => meter.check({ after, before: answers[index].scores, baseline }));
  }

  async verdictOn(content: Uint8Array): Promise<QualityCheck['verdict']> {
    const { criteria, images } = this;
    const { float, original, task } = this.given;
    const labels = task.labels === 'none' ? 'none' : 'scored';
    if (original && criteria.maxLoss !== undefined)
      this.isFloatWithin ??= (await this.checks(float.source, [original], images, labels, criteria))[0]?.met;
    const others = this.isFloatWithin ? [float, original!] : [float];
    const [own, total] = await this.checks(content, others, images, labels, criteria);
    const verdict = own ? verdictOf(own, criteria) : 'kept';
    return verdict === 'kept' && total?.met === false ? 'degraded' : verdict;
  }

  async harmOf(content: Uint8Array): Promise<number> {
    const [check] = await this.checks(content, [this.given.float], this.few, 'none', {
      outputKind: 'values',
    });
    return check?.fault ? 1 : (1 - (check?.after ?? 1)) ** 2;
  }
}

/** On this machine's CPU, whatever the target: integer kernels give the same quality everywhere. */
export function withJudge<T>(judging: Judging, use: (judge: Judge) => Promise<T>): Promise<T> {
  return withChecker({ profile: loadProfile('cpu'), isAtHand: false }, (target) =>
    use(new HeldOut(target, judging)),
  );
}
