/** The run of `search --from`: choose and refit a member, perhaps learn masks in a few, and then distil. */
import { withTaught, type Dataset } from '../../data/dataset.js';
import { SPLITS } from '../../data/splits.js';
import type { Architecture } from '../../graph/architecture.js';
import { channelsOf, masksWithin, type Masks } from '../../graph/channels.js';
import { derive, deriveGraph } from '../../graph/derive.js';
import type { Model, Network, Weights } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { nameOfPlace, type Place } from '../../graph/trunks.js';
import { kernelsOf } from '../../latency/kernels.js';
import { predict, Predictor } from '../../latency/predict.js';
import { checkTuning, pair } from '../../options/pairing.js';
import { warnIfUntrusted } from '../../quality/trust.js';
import { layersOf } from '../../report/layers.js';
import type { Findings } from '../../report/result.js';
import type { FromState } from '../../run/checkpoint.js';
import type { RunPlan, Settled } from '../../run/method.js';
import { checkWeightsFit } from '../../run/resume.js';
import { measureMissing, measureResult } from '../../run/targets.js';
import type { RunContext } from '../../run/training.js';
import { namesOf, withCardOfRun } from '../../run/transfer.js';
import { channelMagnitudes } from '../../search/baselines.js';
import { parseBudget } from '../../search/budget.js';
import { beliefsOf, type SearchState } from '../../search/loop.js';
import { STRATEGIES, type StrategyName } from '../../search/registry.js';
import { settle } from '../../search/settle.js';
import type { Decisions, Strategy } from '../../search/strategy.js';
import { InputError, orThrow } from '../../support/errors.js';
import { argMax, clamp, formatMs, formatPercent, roundTo } from '../../support/numbers.js';
import { ignoreProgress } from '../../support/progress.js';
import { ROOM, supernetBudgets } from '../supernet/budgets.js';
import { describeWidths, planGates, type Settings } from '../supernet/plan.js';
import { Chooser, pricedPlaces, type Prospect, type Widths } from './choose.js';
import { Finalists, type Finalist } from './finalists.js';
import { budgetsWith } from './front.js';
import { decisionsOf } from './options.js';
import { Pricing, type PricingJob } from './pricing.js';
import type { Supernet } from './supernet.js';

/** The run's rate suits a member that has lost this share of its MACs. An uncut one takes the plain fine-tuning's. */
const MENDING = { cut: 0.4, leastShare: 0.25 };
const WIDTHS: Record<string, Widths | undefined> = { uniform: 'uniform', random: 'random' };

export type Context = RunContext & { settings: Settings & { decisions?: Decisions; front?: string[] } };
type Member = NonNullable<FromState['member']>;

export interface MemberJob
  extends Omit<PricingJob, 'settings' | 'onProgress'>, Pick<FromState, 'digest' | 'difference'> {
  /** One of `STRATEGIES`, or of `PRETRAINED_STRATEGIES`. */
  strategy: StrategyName;
  dataAt(size: Place['size']): Promise<Dataset>;
}

function atRateShare(context: Context, graph: Network, share = 1): Context {
  if (share === 1) return context;
  const { task } = context;
  const factors = Object.keys(graph.weights).map(
    (name) => [name, share * (task.rateFactors?.get(name) ?? 1)] as const,
  );
  return { ...context, task: { ...task, rateFactors: new Map(factors) } };
}

class Planner {
  private pricing: Pricing;
  /** Undefined for a strategy that learns nothing. */
  private readonly decisions?: Decisions;

  constructor(
    private readonly context: Context,
    private readonly job: MemberJob,
    private readonly supernet: Supernet,
  ) {
    this.pricing = new Pricing({ ...job, ...context });
    this.decisions = decisionsOf(job.strategy, context.settings.decisions);
    checkTuning(
      job.strategy,
      STRATEGIES[job.strategy] ?? { decides: [] },
      context.settings,
      context.onProgress,
    );
  }

  /** A head that reads another exit may need kernels that nothing in the table is like. */
  async measureStrangers(): Promise<void> {
    const { job, context, pricing } = this;
    const tables = job.targets.map(({ table }) => table);
    const graphs = job.trunks.places.map((place) => pricing.graphAt(place));
    for (const target of job.targets.filter(({ asked }) => asked)) {
      const predictor = new Predictor(target.table!);
      const kernels = graphs.flatMap((graph) => kernelsOf(graph, target.profile.batch));
      await measureMissing(
        target,
        kernels.filter(({ key }) => !predictor.timeOf(key)),
        context.onProgress,
      );
    }
    if (job.targets.some(({ table }, at) => table !== tables[at]))
      this.pricing = new Pricing({ ...job, ...context });
  }

  /** Refuses a budget that no member keeps, one of the front included, and says what the times rest on. */
  checkBudgets(): void {
    const [{ job, pricing }, { settings, onProgress }] = [this, this.context];
    const cheapest = pricedPlaces(pricing, job.trunks.places).at(0);
    if (!cheapest)
      throw new InputError(
        `The table has no kernels near those of ${job.subject.graph.name} under a new head. To add them, run on its device: profile-device ${job.subject.flags}`,
      );
    const graph = pricing.graphAt(cheapest.place);
    const refusalBy = (own: Pricing): unknown => own.loadOf(graph)! > 1 && own.cutsAt(cheapest.place);
    orThrow(refusalBy(pricing));
    for (const further of settings.front ?? []) {
      const asked = parseBudget(further)!;
      // Without a budget of time, there is no table yet to tell by.
      if (asked.unit === 'ms' && job.targets.some(({ table }) => !table)) continue;
      const targets = job.targets.map((target) => (asked.unit === 'ms' ? { ...target, asked } : target));
      const budget = budgetsWith(settings.budget!, further);
      const refusal = refusalBy(
        new Pricing({ ...job, targets, settings: { ...settings, budget }, onProgress }),
      );
      if (refusal instanceof InputError) throw new InputError(refusal.message.replace('--budget', '--front'));
    }
    for (const { table, budgetMs, profile } of pricing.budgeted.targets) {
      if (budgetMs === undefined) continue;
      onProgress({ type: 'note', message: `The budget is about ${formatMs(budgetMs)} on ${profile.name}.` });
      warnIfUntrusted(table!, [predict(table!, graph).calibration], onProgress);
    }
  }

  /** With the data at this size, whose examples carry the teacher's outputs. */
  private async contextAt(size: Place['size']): Promise<Context & { sizedDigest: string }> {
    const [data, taught] = [await this.job.dataAt(size), await this.supernet.taught()];
    const splits = SPLITS.map((split) => [split, withTaught(data[split], taught[split])] as const);
    const { digest } = this.context.data;
    return {
      ...this.context,
      data: { ...data, ...Object.fromEntries(splits), digest },
      sizedDigest: data.digest,
    };
  }

  private graphOf(member: Member): Network {
    return deriveGraph(this.pricing.graphAt(member), {}, member.masks);
  }

  /** The groups behind the exit have lost all their channels. */
  private widthsOf(place: Place, masks: Masks): Architecture['widths'] {
    const [whole, own] = [this.job.trunks.whole, place].map((each) => this.pricing.graphAt(each));
    const all = channelsOf(whole).groups.map(
      ({ name, size, channelsPerGate }) => [name, { kept: 0, of: size * channelsPerGate }] as const,
    );
    return { ...Object.fromEntries(all), ...describeWidths(own, { assignment: {}, masks }) };
  }

  private withCard({ data, task }: Context, graph: Network): Network {
    return withCardOfRun(graph, data, task, namesOf(data));
  }

  private settled(context: Context, member: Member, { graph, weights }: Model): Settled {
    const widths = this.widthsOf(member, member.masks);
    return {
      architecture: { choices: {}, widths, graph: this.withCard(context, graph) },
      weights,
    };
  }

  private async withHead({ data, task, settings, onProgress }: Context, model: Model): Promise<Model> {
    const { withFittedHead } = await import('../../train/head.js');
    const how = { ...settings, isFinal: settings.epochs === 0 };
    return { graph: model.graph, weights: await withFittedHead(model, task, data.train, how, onProgress) };
  }

  private findings({ member, tried }: FromState): Findings {
    const { subject, trunks } = this.job;
    const exits = { exit: member!.exit, exits: trunks.exits };
    const size = member!.size && { size: member!.size };
    const layers = layersOf(trunks.bodyAt(undefined).graph).flatMap(({ name, output, params, macs }) =>
      params > 0 ? { name, output, params, macs } : [],
    );
    return { from: { model: subject.graph.name, ...size, ...exits, layers, tried: tried ?? [] } };
  }

  private chooser(widths: Widths): Chooser {
    const [{ supernet, pricing }, { settings, onProgress }] = [this, this.context];
    return new Chooser({ supernet, pricing, widths, seed: settings.seed, onProgress });
  }

  prospect(): Promise<Prospect> {
    return this.chooser('allocated').prospect();
  }

  /** The work before any step, and the plan that goes on from it. */
  async choose(): Promise<RunPlan> {
    const { job, pricing, context, decisions } = this;
    const { settings, onProgress } = context;
    const chooser = this.chooser(WIDTHS[job.strategy] ?? 'allocated');
    const state = { digest: job.digest, difference: job.difference, tried: chooser.tried };
    if (decisions) {
      const places = (await chooser.finalists()).slice(0, decisions === 'channels' ? 1 : undefined);
      const [finalists, models] = [[] as Member[], [] as Weights[]];
      for (const place of places) {
        const chosen = await chooser.member(
          place,
          await chooser.masksAt(place, decisions === 'choices' ? 1 : ROOM),
        );
        for (const target of job.targets) await measureResult(target, chosen.graph, ignoreProgress);
        finalists.push(chosen.member);
        models.push((await this.withHead(await this.contextAt(place.size), chosen)).weights);
      }
      // The tables may have grown.
      this.pricing = new Pricing({ ...job, ...context });
      return this.learning({ ...state, finalists }, models);
    }
    const isShrunk = (job.strategy as string) === 'resolution';
    const chosen = isShrunk ? await chooser.shrunk(job.outputs) : await chooser.best();
    const { member } = chosen;
    onProgress({ type: 'note', message: `The model will end at ${nameOfPlace(member)}.` });
    const cut = 1 - countMacs(chosen.graph) / countMacs(pricing.graphAt(member));
    const rateShare = roundTo(clamp(cut / MENDING.cut, MENDING.leastShare, 1), 2);
    if (rateShare < 1 && settings.epochs > 0)
      onProgress({
        type: 'note',
        message: `It has little to mend, so it learns at ${formatPercent(rateShare)} of the rate.`,
      });
    const own = await this.contextAt(member.size);
    return this.training(
      own,
      { ...state, member, rateShare, sizedDigest: own.sizedDigest },
      (await this.withHead(own, chosen)).weights,
    );
  }

  /** For a run that has its member. A resumed one has the `weights` in its checkpoint. */
  private training(context: Context, state: FromState, weights?: Weights): RunPlan {
    const graph = context.settled?.graph ?? this.graphOf(state.member!);
    return {
      context: atRateShare(context, graph, state.rateShare),
      ...this.pricing.budgeted,
      graph,
      init: () => ({ weights: weights!, from: state }),
      settle: (_, learned) => this.settled(context, state.member!, { graph, weights: learned.weights }),
      findings: () => this.findings(state),
    };
  }

  /** What the strategy does in a supernet of these, which has no choice if there is only one. */
  private strategyFor(finalists: Finalists): Strategy {
    const [{ strategy: name }, { settings }] = [this.job, this.context];
    const { gates, decides } = STRATEGIES[name];
    const { decisions } = this;
    if (finalists.members.length > 1 || decides.includes('channels'))
      return pair(
        name,
        finalists.graph,
        { ...settings, decisions: finalists.members.length > 1 ? decisions : 'channels' },
        ignoreProgress,
      ).strategy;
    return { gates };
  }

  private async learning(state: FromState, weights?: Weights[]): Promise<RunPlan> {
    const { job } = this;
    const finalists = new Finalists(
      state.finalists!.map((member, at): Finalist => ({
        place: member,
        ...this.unfitted(member),
        ...(weights && { weights: weights[at] }),
      })),
    );
    const { graph } = finalists;
    const sized = await this.contextAt(finalists.size);
    const factors = finalists.members.flatMap((_, option) =>
      [...sized.task.rateFactors!].map(([name, factor]) => [finalists.nameIn(option, name), factor] as const),
    );
    const context = { ...sized, task: { ...sized.task, rateFactors: new Map(factors) } };
    const strategy = this.strategyFor(finalists);
    const init: RunPlan['init'] = () => ({ weights: finalists.weights, from: state });
    const priced = supernetBudgets({ ...job, graph }, job.targets, context.settings, ignoreProgress);
    const gates = planGates(context, { ...job, graph, strategy, init }, priced);
    let taken = state;
    return {
      ...gates,
      ...this.pricing.budgeted,
      findings: () => this.findings(taken),
      settle: async (search, learned) => {
        const { member, model } = await this.learnedMember(
          state,
          finalists,
          strategy,
          search,
          learned.weights,
        );
        const own = await this.contextAt(member.size);
        taken = { ...state, member, finalists: undefined, sizedDigest: own.sizedDigest };
        return { ...this.settled(own, member, model), context: own, state: { from: taken } };
      },
    };
  }

  private unfitted(member: Member): Model {
    const { graph, weights } = this.job.trunks.at(member, this.job.outputs);
    return derive(graph, weights, {}, member.masks);
  }

  /** The likeliest finalist, cut to the budgets in the order of its gates. */
  private async learnedMember(
    state: FromState,
    finalists: Finalists,
    strategy: Strategy,
    search: SearchState,
    learned: Weights,
  ): Promise<{ member: Member; model: Model }> {
    const [{ job, context }, { choices, gates }] = [this, beliefsOf(strategy, search)];
    const option = choices.length > 0 ? argMax(choices[0]) : 0;
    const [roomy, { graph }] = [state.finalists![option], finalists.members[option]];
    const { budgets, grid } = supernetBudgets(
      { ...job, graph },
      job.targets,
      context.settings,
      ignoreProgress,
    );
    const folded =
      strategy.rule?.folded?.(search.strategy, finalists.graph, learned, context.settings) ?? learned;
    const weights = finalists.weightsOf(option, folded);
    const scores = gates ? finalists.gatesOf(option, gates) : channelMagnitudes(graph, weights);
    const { masks } = await settle(
      { space: graph, budgets, logits: [], channels: { grid: grid!, scores }, spend: true },
      context.onProgress,
    );
    const within = masksWithin(this.pricing.graphAt(roomy), roomy.masks, graph, masks!);
    return { member: { ...roomy, masks: within }, model: derive(graph, weights, {}, masks) };
  }

  async plan(): Promise<RunPlan> {
    const { context, job } = this;
    const { checkpoint } = context.run;
    const state = checkpoint?.state.from;
    if (!state?.member && !state?.finalists)
      return {
        context,
        ...this.pricing.budgeted,
        // Nothing has been learned yet, so the first checkpoint has no weights.
        graph: this.withCard(context, { ...this.pricing.graphAt(job.trunks.whole), weights: {} }),
        init: () => ({ weights: new Map(), from: { digest: job.digest, difference: job.difference } }),
        next: () => this.choose(),
      };
    const plan = state.member
      ? this.training(await this.contextAt(state.member.size), state)
      : await this.learning(state);
    checkWeightsFit(context.run.file('checkpoint'), checkpoint!, plan.graph);
    return plan;
  }
}

async function plannerOf(context: Context, job: MemberJob): Promise<Planner> {
  const { Supernet } = await import('./supernet.js');
  const { data, task, settings, onProgress } = context;
  const planner = new Planner(
    context,
    job,
    new Supernet({ ...job, data, task, batchSize: settings.batchSize, onProgress }),
  );
  await planner.measureStrangers();
  return planner;
}

export async function planMember(context: Context, job: MemberJob): Promise<RunPlan> {
  const planner = await plannerOf(context, job);
  planner.checkBudgets();
  return planner.plan();
}

/** Or why no member keeps the budgets. */
export async function prospectOf(context: Context, job: MemberJob): Promise<Prospect | InputError> {
  const planner = await plannerOf(context, job);
  try {
    planner.checkBudgets();
  } catch (error) {
    if (error instanceof InputError) return error;
    throw error;
  }
  return planner.prospect();
}
