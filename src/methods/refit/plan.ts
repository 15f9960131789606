/** `prune` as it goes by default: cut and refit, and then learned masks and distillation for as long as they help. */
import { joined, subset, type Dataset, type Images } from '../../data/dataset.js';
import { hasTargets } from '../../data/form.js';
import type { Architecture } from '../../graph/architecture.js';
import { cardOf } from '../../graph/card.js';
import { channelsOf } from '../../graph/channels.js';
import { deriveGraph } from '../../graph/derive.js';
import type { Member, Resolution } from '../../graph/elastic.js';
import type { Model, Network } from '../../graph/ir.js';
import { inferShapes } from '../../graph/shapes.js';
import { streamlined } from '../../graph/streamline.js';
import { kernelsOf } from '../../latency/kernels.js';
import { isKnownToScore, judgedOf } from '../../quality/meter.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { Findings } from '../../report/result.js';
import type { RefitState, RunState } from '../../run/checkpoint.js';
import type { RunPlan, Settled } from '../../run/method.js';
import { measureMissing, measureResult, profileTargets, type Budgeted } from '../../run/targets.js';
import { dropInResolutions } from '../../run/trained-model.js';
import { withTrainer, type RunContext } from '../../run/training.js';
import { heldOutLoss } from '../../run/tuning.js';
import { InputError } from '../../support/errors.js';
import { formatPercent, grouped, product, range, sum } from '../../support/numbers.js';
import { ignoreProgress } from '../../support/progress.js';
import { Random } from '../../support/random.js';
import { endsInSigmoid } from '../../train/task.js';
import { ROOM, supernetBudgets, type SupernetBudgets } from '../supernet/budgets.js';
import { describeWidths, planGates, type Job, type Settings } from '../supernet/plan.js';
import type { Cut, Cutter } from './cutter.js';

/** To judge a loss of points, so many examples are held out, if that takes at most this share of the training's. */
const FOR_THE_CURVE = { examples: 2000, share: 0.3 };

type Context = RunContext & { settings: Settings };

export interface RefitJob extends Pick<Job, 'subject' | 'strategy' | 'targets'> {
  original: RunState['original'];
  /** No budget was given, and the targets ask for all of the model's time. */
  isByLoss: boolean;
  /** The number of epochs was not given. */
  mayStop: boolean;
}

function resolutionsOf(original: Model, state: RefitState): Resolution[] {
  const model = state.streamlined ? streamlined(original) : original;
  return [model, ...dropInResolutions(model)];
}

function wholeAt(resolutions: Resolution[], { size }: Member): Resolution {
  return resolutions.find((each) => each.size?.join() === size?.join())!;
}

/** The network whose weights are in the checkpoint of a run that has been cut, and has not settled. */
export function refittedGraph(model: Model, state: RefitState = {}): Network {
  const { member, roomy } = state;
  return member
    ? deriveGraph(wholeAt(resolutionsOf(model, state), member).graph, {}, roomy ?? member.masks)
    : model.graph;
}

function isClassifier({ data, task }: RunContext, graph: Network): boolean {
  const shapeOf = inferShapes(graph);
  const [shape, classNames] = [shapeOf(graph.outputs[0]), cardOf(graph.metadata)?.classNames];
  if (graph.outputs.length > 1 || shape[1] < 2 || product(shape) !== shape[1] || endsInSigmoid(graph))
    return false;
  return (
    !hasTargets(task.form) &&
    (task.labels !== 'none' || isKnownToScore(judgedOf(graph, shapeOf, { task, data, classNames })))
  );
}

function splitForCurve({ train, validation }: Dataset): { images: Images; heldOut: Images } {
  const wanted = Math.min(
    FOR_THE_CURVE.examples - validation.count,
    Math.floor(FOR_THE_CURVE.share * train.count),
  );
  const order = new Random('curve').shuffled(range(train.count));
  const [more, images] = [order.slice(0, Math.max(0, wanted)), order.slice(Math.max(0, wanted))];
  const heldOut = joined(validation, subset(train, more));
  return {
    images: subset(train, images),
    heldOut: { ...heldOut, count: Math.min(FOR_THE_CURVE.examples, heldOut.count) },
  };
}

/** The widths that masks left of a member, as parts of the original's groups. A name may end in its channels' range. */
function widthsWithin(
  outer: Architecture['widths'] = {},
  inner: Architecture['widths'] = {},
): Architecture['widths'] {
  const layerOf = ([name]: [string, unknown]): string => name.replace(/\[\d+:\d+\](\.\d+)?$/, '');
  const left = grouped(Object.entries(inner), layerOf);
  return Object.fromEntries(
    Object.entries(outer).map(([name, { kept, of }]) => {
      const own = kept > 0 ? left.get(layerOf([name, of]))?.shift()?.[1] : undefined;
      return [name, { kept: own?.of === kept ? own.kept : kept, of }];
    }),
  );
}

class Refitting {
  readonly resolutions: Resolution[];
  private cutter?: Cutter;

  constructor(
    private readonly context: Context & { settings: { resize?: boolean } },
    private readonly job: RefitJob,
    private readonly begun: RefitState,
  ) {
    const all = resolutionsOf(context.task.teacher!, begun);
    this.resolutions = context.settings.resize === false ? all.slice(0, 1) : all;
  }

  /** Undefined where a table has no answer for this graph, or it cannot reach the budgets. */
  private pricing(graph: Network): SupernetBudgets | undefined {
    try {
      return supernetBudgets({ ...this.job, graph }, this.job.targets, this.context.settings, ignoreProgress);
    } catch (error) {
      if (error instanceof InputError) return undefined;
      throw error;
    }
  }

  private async cutterOn(images: Images, heldOut: Images): Promise<Cutter> {
    const { context, resolutions } = this;
    const { task, settings, onProgress } = context;
    const [{ Cutter }, { Calibration }] = [
      await import('./cutter.js'),
      await import('../../train/refit/calibration.js'),
    ];
    const options = {
      ...settings,
      images,
      task,
      onProgress,
      isClassifier: isClassifier(context, resolutions[0].graph),
    };
    const priced = resolutions.flatMap((whole) => {
      const budgeted = this.pricing(whole.graph);
      return budgeted ? { ...budgeted, whole } : [];
    });
    return (this.cutter = new Cutter(priced, new Calibration(options), heldOut));
  }

  private async measure(wholes: Model[]): Promise<void> {
    for (const target of this.job.targets) {
      // Without timing, a table that was given stays as it is.
      if (!target.asked || (!target.isTimed && this.context.settings.table)) continue;
      const kernels = wholes.flatMap(({ graph }) => kernelsOf(graph, target.profile.batch));
      await measureMissing(target, kernels, this.context.onProgress);
    }
  }

  /** Time that exact rewrites save need not be cut. They are taken if no budget finds them dearer, and one cheaper. */
  async cheapest(): Promise<Refitting> {
    const { context, job } = this;
    const [original] = this.resolutions;
    const rewritten = streamlined(original);
    if (rewritten === original) return this;
    await this.measure([rewritten]);
    const shares = this.pricing(rewritten.graph)?.budgets.map(
      ({ cost, whole }) => (cost.exact(rewritten.graph) ?? Infinity) / (cost.exact(original.graph) ?? whole),
    );
    if (!shares || Math.max(...shares) > 1 || Math.min(...shares) >= 1) return this;
    const message = `Exact rewrites bring the model to ${formatPercent(Math.min(...shares))} of its cost before any cut.`;
    context.onProgress({ type: 'note', message });
    return new Refitting(context, job, { streamlined: 1 });
  }

  /** Cuts and refits, and gives the plan that goes on from there. */
  async cut(): Promise<RunPlan> {
    const { context, job } = this;
    const { data, settings, onProgress } = context;
    await this.measure(this.resolutions.slice(1));
    const mayStopWithin = job.mayStop ? settings.epochs : undefined;
    if (job.isByLoss) {
      const [{ images, heldOut }, { fastestWithin }] = [splitForCurve(data), await import('./curve.js')];
      const { cut, curve } = await fastestWithin(context, await this.cutterOn(images, heldOut), heldOut);
      return this.from({ member: cut.member, curve, mayStopWithin }, cut);
    }
    const cutter = await this.cutterOn(data.train, data.validation);
    const cut = await cutter.best();
    const { member } = cut;
    if (member.size)
      onProgress({ type: 'note', message: `The model will work on its images at ${member.size.join('x')}.` });
    const isCut = sum(member.masks.map(({ length }) => length)) < channelsOf(this.resolutions[0].graph).count;
    if (!settings.searchEpochs || !isCut) return this.from({ member, mayStopWithin }, cut);
    const roomy = await cutter.propose(ROOM, member);
    const graph = deriveGraph(wholeAt(this.resolutions, member).graph, {}, roomy.masks);
    for (const target of job.targets) await measureResult(target, graph, ignoreProgress);
    if (!this.pricing(graph)) return this.from({ member, mayStopWithin }, cut);
    return this.from({ member, roomy: roomy.masks, mayStopWithin }, await cutter.refitted(roomy), cut);
  }

  private budgeted(): Budgeted {
    if (!this.job.isByLoss) return this.pricing(this.resolutions[0].graph)!;
    return {
      targets: this.job.targets.map((target): RunTarget => ({ ...target, asked: undefined })),
      budgets: [],
    };
  }

  private lossOf({ architecture, weights }: Settled): Promise<number> {
    const { context } = this;
    return withTrainer(context, architecture!, { weights, optimizer: new Map() }, (trainer) =>
      heldOutLoss(context, trainer),
    );
  }

  /** A resumed run has the weights of `start` in its checkpoint, and refits `cut` again if it needs it. */
  from(state: RefitState, start?: Model, cut?: Cut): RunPlan {
    const { context, job } = this;
    const { member, roomy, curve } = state as RefitState & { member: Member };
    const whole = wholeAt(this.resolutions, member).graph;
    const graph = deriveGraph(whole, {}, roomy ?? member.masks);
    const widthsOf = (masks: Member['masks']): Architecture['widths'] =>
      describeWidths(whole, { assignment: {}, masks });
    const settled = (own: Network, weights: Model['weights']): Settled => ({
      architecture: { choices: {}, widths: widthsOf(member.masks), graph: own },
      weights,
    });
    const init: RunPlan['init'] = () => ({
      weights: start!.weights,
      original: job.original,
      refit: { ...this.begun, ...state },
    });
    const findings = (): Findings => ({
      refit: { ...(member.size && { size: member.size }), ...(curve && { curve }) },
    });
    if (!roomy || context.settled)
      return {
        context,
        ...this.budgeted(),
        graph,
        init,
        findings,
        settle: (_, { weights }) => settled(graph, weights),
      };

    const gates = planGates(context, { ...job, graph, init }, this.pricing(graph)!);
    const settle: RunPlan['settle'] = async (search, learned) => {
      const masked = await gates.settle!(search, learned);
      const cutter = this.cutter ?? (await this.cutterOn(context.data.train, context.data.validation));
      const plain = cut ?? (await cutter.refitted(member));
      const refitted = settled(plain.graph, plain.weights);
      const [own, other] = [await this.lossOf(masked), await this.lossOf(refitted)];
      const message = `On held-out examples, the loss is ${own.toPrecision(3)} with the learned masks, and ${other.toPrecision(3)} with the refit alone. Going on from the ${own < other ? 'masks' : 'refit'}.`;
      context.onProgress({ type: 'note', message });
      if (!(own < other)) return refitted;
      const widths = widthsWithin(widthsOf(roomy), masked.architecture!.widths);
      return { ...masked, architecture: { ...masked.architecture!, widths } };
    };
    return { ...gates, findings, settle };
  }
}

export async function planRefit(context: Context, job: RefitJob): Promise<RunPlan> {
  const { run, task, settings, onProgress } = context;
  const { graph, weights } = task.teacher!;
  task.imitatesClasses = isClassifier(context, graph);
  await profileTargets(job.targets, job.subject, onProgress);
  const state = run.checkpoint?.state.refit ?? {};
  const plain = new Refitting(context, job, state);
  const refitting = state.member ? plain : await plain.cheapest();
  const budgeted = supernetBudgets(
    { ...job, graph: refitting.resolutions[0].graph },
    job.targets,
    settings,
    job.isByLoss ? ignoreProgress : onProgress,
  );
  if (state.member) return refitting.from(state);
  return {
    context,
    ...budgeted,
    graph,
    init: () => ({ weights, original: job.original, refit: {} }),
    next: () => refitting.cut(),
  };
}
