/** Finds what a model is for, follows its outputs over the test split, and grades it. */
import type { Batch } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import { hasTargets } from '../data/form.js';
import { paddingOf } from '../data/padding.js';
import { allOps, type Graph, type Shape } from '../graph/ir.js';
import { formatShape, hasTrait } from '../graph/ops.js';
import { LAYOUTS, OUTPUT_KINDS, type Layout, type OutputKind } from '../onnx/quality-check.js';
import { InputError } from '../support/errors.js';
import { product, sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { toChannelsFirst } from '../train/layout.js';
import { trivialOutputs, type Scores } from '../train/scores.js';
import { LEAST_SKILL, type Task } from '../train/task.js';
import { readBoxLabels } from './box-labels.js';
import type { Truth } from './boxes.js';
import { graphGivesRank } from './class-number.js';
import { detectorFor } from './detectors.js';
import {
  formatFigure,
  graded,
  isLikeness,
  labelOf,
  skillOf,
  worstOf,
  type Figure,
  type QualityCheck,
} from './grade.js';
import {
  boxMeasure,
  classMeasure,
  embeddingMeasure,
  imageMeasure,
  maskMeasure,
  type Answer,
  type MapLayout,
  type Measure,
  type Pair,
} from './measures.js';
import { importMetric, ownMeasure, type OwnMetric } from './own-metric.js';
import { partsMeasure } from './parts.js';
import { kindOfTokens, textEmbeddingMeasure, unpadded } from './tokens.js';

/** What the user asks of the check, with its files read. */
export interface Criteria {
  maxLoss?: number;
  outputKind?: OutputKind;
  metric?: OwnMetric;
  truths?: Truth[][];
}

export async function criteriaOf(
  {
    maxLoss,
    outputKind,
    metric,
    boxes,
  }: Pick<Criteria, 'maxLoss' | 'outputKind'> & { metric?: string; boxes?: string },
  data: Dataset | undefined,
): Promise<Criteria> {
  if (!data && (metric ?? boxes ?? outputKind))
    throw new InputError(
      '--metric, --boxes and --output-kind say how to judge a model on --data. Name the data too.',
    );
  return {
    maxLoss,
    outputKind,
    metric: metric ? await importMetric(metric) : undefined,
    truths: boxes ? await readBoxLabels(boxes, data!) : undefined,
  };
}

/** The model that is judged, and its data. */
export interface Judged {
  /** Their shapes are without the batch. */
  outputs: { name: string; shape: Shape }[];
  /** Its first output comes from a sigmoid or a softmax. */
  givesProbabilities: boolean;
  /** Its first output comes from an ArgMax. */
  givesRank?: boolean;
  classNames?: string[];
  task: Pick<Task, 'labels' | 'form'>;
  data?: Pick<Dataset, 'test' | 'testFiles' | 'classes'>;
}

/** `shapeOf` gives shapes with the batch. The data's names of classes count only where they are the model's. */
export function judgedOf(
  graph: Graph,
  shapeOf: (name: string) => Shape,
  { task, data, classNames }: Pick<Judged, 'task' | 'classNames'> & { data?: Dataset },
): Judged {
  return {
    outputs: graph.outputs.map((name) => ({ name, shape: shapeOf(name).slice(1) })),
    givesProbabilities: allOps(graph).some(
      (node) => node.outputs[0] === graph.outputs[0] && hasTrait(node, 'squashes'),
    ),
    givesRank: graphGivesRank(graph),
    classNames: (task.labels !== 'none' && data?.classNames) || classNames,
    task,
    data,
  };
}

/** A test example, and what both models say of it. */
export interface Answered {
  index: number;
  truth?: string;
  before: Answer;
  after: Answer;
}

/** The test scores of a task with targets. */
export interface TaskScores {
  after?: Scores;
  before?: Scores;
  baseline?: Scores;
}

const SHOWN = { alike: 3, unlike: 3 };
const EMBEDDING = { name: /embed|feature|pool|hidden/i, step: 64, least: 128 };
const SCORING = /logit|score|prob|class/i;
/** The share of a map's positions at which a mask is neither surely on nor surely off. A grey image has more. */
const MOST_UNSURE = 0.2;
/** A map of whole numbers with more values than this in one example is an image. */
const MOST_CLASSES_SEEN = 32;
/** Of a softmax in float16. */
const SUM_TOLERANCE = 0.01;
/** Below this mAP, the labels are not of the model's classes. */
const LEAST_MAP = 0.02;

function isLayout(kind: string | undefined): kind is Layout {
  return LAYOUTS.includes(kind as Layout);
}

export function isKnownToScore({
  outputs: [{ name, shape }],
  givesProbabilities,
  classNames,
}: Judged): boolean {
  return givesProbabilities || classNames?.length === product(shape) || SCORING.test(name);
}

/** It names one class for each example, and gives no scores first. */
function namesClass({ givesRank }: Judged, [{ values }]: StoredTensor[]): boolean {
  return givesRank === true && values.length === 1;
}

function kindOfVector(judged: Judged, values: Float32Array): OutputKind {
  if (isKnownToScore(judged)) return 'classes';
  if (values.length === 1) return 'values';
  const isUnit =
    values.some((value) => value < 0) &&
    Math.abs(values.reduce((total, value) => total + value ** 2, 0) - 1) < 1e-3;
  const isWide = values.length >= EMBEDDING.least && values.length % EMBEDDING.step === 0;
  return isUnit || isWide || EMBEDDING.name.test(judged.outputs[0].name) ? 'embedding' : 'classes';
}

/** Undefined unless the first output covers the image, with its channels first, last or absent. */
function mapLayoutOf(
  { data, givesProbabilities }: Judged,
  { shape, values }: StoredTensor,
): MapLayout | undefined {
  const [, height, width] = data?.test.shape ?? [];
  const covers = ([rows, columns]: Shape): boolean => rows * width === columns * height && 8 * rows >= height;
  const [isFirst, isLast] = [shape.slice(1), shape].map((sides) => shape.length === 3 && covers(sides));
  if (!isFirst && !isLast && !(shape.length === 2 && height > 1 && covers(shape))) return undefined;
  const channels = isFirst ? shape[0] : isLast ? shape[2] : 1;
  const holdsClasses =
    channels === 1 &&
    !givesProbabilities &&
    values.every(Number.isInteger) &&
    new Set(values).size <= MOST_CLASSES_SEEN;
  return { channels, isLast: !isFirst, holdsClasses };
}

/** Probabilities that do not add up to 1 each stand alone, so that the top class is not all that they say. */
function areIndependent({ givesProbabilities }: Judged, { values }: StoredTensor): boolean {
  return givesProbabilities && values.length > 1 && Math.abs(sum([...values]) - 1) > SUM_TOLERANCE;
}

/** What anything but a detector gives, as the outputs for one example suggest. */
function kindOf(judged: Judged, outputs: StoredTensor[]): OutputKind {
  const [[{ shape, values }], image] = [outputs, judged.data?.test.shape];
  if (image && namesClass(judged, outputs)) return 'classes';
  if (outputs.length > 1 || !image) return 'values';
  if (shape.filter((size) => size > 1).length <= 1) return kindOfVector(judged, values);
  const map = mapLayoutOf(judged, outputs[0]);
  if (!map) return 'values';
  const unsure = values.filter((value) => value > 0.1 && value < 0.9).length / values.length;
  if (map.holdsClasses || (judged.givesProbabilities && unsure < MOST_UNSURE)) return 'masks';
  return map.channels === image[0] || map.channels === 1 ? 'image' : 'masks';
}

/** The figure of a task with targets. */
export function figureOfScores({ after, before, baseline }: TaskScores): Figure[] {
  const metric = (['psnr', 'meanIou', 'r2'] as const).find((name) => after?.[name] !== undefined);
  const other = metric && (before ?? baseline)?.[metric];
  if (!metric || other === undefined) return [];
  return [{ metric, before: other, after: after![metric]!, chance: baseline?.[metric] ?? 0 }];
}

export class QualityMeter {
  private own?: Measure;
  /** That of the model's purpose, and then any that go by the other model's values alone. */
  private measures: Measure[] = [];
  private kind?: OutputKind;
  /** What the outputs are for is known, and its measure sees all that matters of them. */
  private isSure = false;
  private fault?: string;
  private count = 0;
  private readonly shown = { alike: [] as Answered[], unlike: [] as Answered[] };

  constructor(
    private readonly judged: Judged,
    private readonly against: QualityCheck['against'],
    private readonly criteria: Criteria = {},
  ) {}

  private get hasOriginal(): boolean {
    return this.against !== 'baseline';
  }

  private get hasClasses(): boolean {
    return this.judged.task.labels !== 'none' && !hasTargets(this.judged.task.form);
  }

  private get names(): string[] {
    return this.judged.outputs.map(({ name }) => name);
  }

  private readonly nameOf = (label: number): string => this.judged.classNames?.[label] ?? `class ${label}`;

  private misfit(what: string): InputError {
    const shapes = this.judged.outputs.map(({ name, shape }) => `${name} (${formatShape(shape)})`);
    return new InputError(
      `${what}, but the model's outputs do not read as that: ${shapes.join(', ')}. --output-kind is one of ${OUTPUT_KINDS.join(', ')}.`,
    );
  }

  private purposeOf(pair: Pair): Measure[] {
    const { judged, criteria, hasOriginal, hasClasses, nameOf, names } = this;
    const [outputs, isByToken] = [pair.before, pair.byToken?.[0]];
    const { outputKind, truths } = criteria;
    const [threshold, [{ shape }]] = [judged.givesProbabilities ? 0.5 : 0, outputs];
    const classes = (): Measure =>
      classMeasure({
        threshold,
        isNamed: namesClass(judged, outputs),
        hasLabels: hasClasses,
        hasOriginal,
        nameOf,
      });
    const named =
      outputKind ?? (hasClasses ? 'classes' : hasTargets(judged.task.form) ? 'values' : undefined);
    if (!hasOriginal) return hasClasses ? [classes()] : [];
    if (judged.data && (!named || isLayout(named))) {
      const [, height, width] = judged.data.test.shape;
      const detector = height > 1 ? detectorFor(outputs, [height, width], named) : undefined;
      this.kind = detector?.layout;
      if (detector) return [boxMeasure(detector, nameOf, truths)];
    }
    if (isLayout(named) || (named === 'masks' && shape.length < 2))
      throw this.misfit(`--output-kind is ${named}`);
    if (isByToken && (outputKind === 'classes' || outputKind === 'image'))
      throw this.misfit(`--output-kind is ${named}`);
    if (truths) throw this.misfit('--boxes is for a detector');
    this.kind =
      named ?? (isByToken ? kindOfTokens(pair, names, isKnownToScore(judged)) : kindOf(judged, outputs));
    if (this.kind === 'classes') return [classes()];
    if (this.kind === 'masks' && isByToken)
      return [maskMeasure({ channels: shape[1], isLast: true }, threshold)];
    if (this.kind === 'masks')
      return [maskMeasure(mapLayoutOf(judged, outputs[0]) ?? { channels: shape[0] }, threshold)];
    if (this.kind === 'embedding')
      return [pair.byToken ? textEmbeddingMeasure(pair, names) : embeddingMeasure()];
    return this.kind === 'image' ? [imageMeasure()] : [];
  }

  private begin(pair: Pair): void {
    const { judged, criteria, hasOriginal, names } = this;
    const about = {
      hasLabels: Boolean(judged.data?.classes) && !hasTargets(judged.task.form),
      files: judged.data?.testFiles,
      test: judged.data?.test,
    };
    this.own = criteria.metric && ownMeasure(criteria.metric, names, about);
    this.measures = [...this.purposeOf(pair), ...(hasOriginal ? [partsMeasure(names)] : [])];
    const isMultiLabel = this.kind === 'classes' && areIndependent(judged, pair.before[0]);
    this.isSure =
      criteria.outputKind !== undefined ||
      isLayout(this.kind) ||
      (this.kind === 'embedding' && pair.byToken?.[0] === true) ||
      this.hasClasses ||
      namesClass(judged, pair.before) ||
      (isKnownToScore(judged) && !isMultiLabel);
  }

  /** What needs no network, laid out as the model's output is. For classes, that is the same score for each. */
  private trivial(batch: Pick<Batch, 'labels'> & Partial<Batch>, outputs: Float32Array[]): Float32Array[] {
    const { form } = this.judged.task;
    if (!this.criteria.metric || !hasTargets(form))
      return outputs.map(({ length }) => new Float32Array(length));
    const [values, count] = [trivialOutputs(form, batch as Batch), batch.labels.length];
    const shape = [count, values.length / (count * form.outputs), form.outputs];
    return [form.classesLast ? values : toChannelsFirst({ shape, values }).values];
  }

  private findFault({ before, after, index }: Pair): string | undefined {
    const where = this.judged.data ? `test example ${index}` : 'generated inputs';
    for (const [slot, { name }] of this.judged.outputs.entries()) {
      const [wanted, found] = [before[slot].values, after[slot].values];
      if (found.some((value, at) => Number.isNaN(value) || (!Number.isFinite(value) && value !== wanted[at])))
        return `The output "${name}" is NaN or infinite on ${where}.`;
      if (wanted.some(Number.isNaN))
        throw new InputError(
          `The model to compare with gives NaN in its output "${name}" on ${where}. Check its weights.`,
        );
    }
    return undefined;
  }

  private remember(pair: Pair, differs: boolean): void {
    const group = differs ? 'unlike' : 'alike';
    const measure = this.measures.find((each) => each.answer !== undefined);
    if (!measure || !this.hasOriginal || this.shown[group].length >= SHOWN[group]) return;
    const [before, after] = [pair.before, pair.after].map((outputs) => measure.answer!(outputs));
    this.shown[group].push({
      index: pair.index,
      ...(this.hasClasses && { truth: this.nameOf(pair.label) }),
      before,
      after,
    });
  }

  /** The next batch of the test split. Outputs are laid out as in ONNX, and are in the user's own units. */
  add(
    batch: Pick<Batch, 'labels'> & Partial<Batch>,
    outputs: Float32Array[],
    originals?: Float32Array[],
  ): void {
    const { labels, targets } = batch;
    const others = originals ?? this.trivial(batch, outputs);
    const padding = batch.inputs && paddingOf({ inputs: batch.inputs });
    labels.forEach((label, row) => {
      const rowOf = <T extends Float32Array | Uint8Array>(all: T): T => {
        const size = all.length / labels.length;
        return all.subarray(row * size, (row + 1) * size) as T;
      };
      const [before, after] = [others, outputs].map((model) =>
        model.map(rowOf).map((values, slot) => {
          const { shape } = this.judged.outputs[slot];
          return { shape: product(shape) === values.length ? shape : [values.length], values };
        }),
      );
      const isToken = padding && rowOf(padding.isToken);
      const whole = {
        before,
        after,
        index: this.count++,
        label,
        targets: targets && rowOf(targets),
        isToken,
      };
      const pair = isToken ? unpadded(whole, this.names, { ...padding, count: 1, isToken }) : whole;
      if (pair.index === 0) this.begin(pair);
      this.fault ??= this.findFault(pair);
      if (!this.fault) this.own?.add(whole);
      const [differs] = this.measures.map((measure) => measure.add(pair));
      this.remember(pair, differs === true);
    });
  }

  /** A few examples on which the two models differ, and a few on which they do not. */
  get answers(): Answered[] {
    return [...this.shown.unlike, ...this.shown.alike];
  }

  /** Labels that neither model can follow say nothing of the change, unless they are what was learned. */
  private isTelling(figure: Figure): boolean {
    if (!this.hasOriginal || isLikeness(figure)) return true;
    if (figure.metric === 'mAP') return figure.before >= LEAST_MAP;
    const skill = skillOf(figure, Math.max(figure.before, figure.after));
    return skill >= LEAST_SKILL;
  }

  /** Undefined where there is nothing to judge by. */
  check(scores: TaskScores = {}): QualityCheck | undefined {
    const { against, fault, judged, criteria, kind } = this;
    if (this.count === 0) return undefined;
    const own = (!fault && this.own?.figures()) || [];
    const found = [...figureOfScores(scores), ...this.measures.flatMap((measure) => measure.figures())];
    const all = [...own, ...found].map((figure) => {
      const after = Number.isFinite(figure.after) ? figure.after : figure.chance;
      return {
        ...figure,
        after,
        chance: this.hasOriginal || !own.includes(figure) ? figure.chance : figure.before,
      };
    });
    const examples = judged.data ? this.count : 0;
    // The classes of one softmax, say, are no parts, whatever their ranges.
    const isJoined = !fault && (kind === 'values' || isLayout(kind));
    const parts = isJoined ? all.find((figure) => figure.parts)?.parts : undefined;
    const grade = (figure: Figure, other = against): QualityCheck => {
      const rest = all.filter(({ metric }) => metric !== figure.metric);
      const also =
        rest.length > 0
          ? Object.fromEntries(rest.map(({ metric, after }) => [metric, Number(after.toPrecision(6))]))
          : undefined;
      return graded({ ...figure, against: other, examples, fault, also, parts }, criteria.maxLoss);
    };
    if (all.length === 0) return undefined;
    if (own.length > 0 || !this.hasOriginal) return grade(all[0]);
    if (judged.task.labels === 'learned' && !this.isTelling(all[0])) {
      const { metric, after, chance } = all[0];
      return grade({ metric, before: chance, after, chance }, 'baseline');
    }
    // The PSNR against another model has no figure of that model's own to fall from.
    const [chosen, ...rest] = all.filter(
      (figure) => this.isTelling(figure) && !(kind === 'image' && figure.metric === 'psnr' && !scores.after),
    );
    const unfollowed = all.find((figure) => !this.isTelling(figure));
    const aside =
      unfollowed &&
      `the labels are set aside, since the ${labelOf(unfollowed)} is only ${formatFigure(unfollowed.metric, unfollowed.before)} before`;
    const first = { ...chosen, detail: [chosen.detail, aside].filter(Boolean).join('; ') };
    if (!isLikeness(first)) return grade(first);
    // A kind that was guessed may be wrong, so ruin by any other figure counts too.
    const guards = rest
      .filter(({ metric }) => !this.isSure || metric !== 'fidelity')
      .map((figure) => grade(figure));
    return worstOf([grade(first), ...guards.filter(({ verdict }) => verdict === 'ruined')]);
  }
}
