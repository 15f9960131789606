/** The run of `search --from`: choose and refit a member, perhaps learn masks in a few, and then distil. */
import type { Network, Weights } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { nameOfPlace } from '../../graph/trunks.js';
import { checkTuning } from '../../options/pairing.js';
import type { FromState } from '../../run/checkpoint.js';
import type { RunPlan } from '../../run/method.js';
import { checkWeightsFit } from '../../run/resume.js';
import { STRATEGIES } from '../../search/registry.js';
import { clamp, formatPercent, roundTo } from '../../support/numbers.js';
import type { Chosen, Prospect } from './choose.js';
import { planLearning, refitFinalists } from './learning.js';
import { Members, type Context, type MemberJob } from './members.js';
import { decisionsOf } from './options.js';
import { checkBudgets, measureStrangers } from './reach.js';

/** The default rate suits a member that has lost this share of its MACs. An uncut one takes the plain fine-tuning's. */
const MENDING = { cut: 0.4, leastShare: 0.25 };

function isShrunk({ strategy }: MemberJob): boolean {
  return (strategy as string) === 'resolution';
}

function rateShareOf({ job, pricing }: Members, { graph, member }: Chosen): number {
  const cut = 1 - countMacs(graph) / countMacs(pricing.graphAt(member));
  return job.hasMendingRate ? roundTo(clamp(cut / MENDING.cut, MENDING.leastShare, 1), 2) : 1;
}

function atRateShare(context: Context, graph: Network, share = 1): Context {
  if (share === 1) return context;
  const { task } = context;
  const factors = Object.keys(graph.weights).map(
    (name) => [name, share * (task.rateFactors?.get(name) ?? 1)] as const,
  );
  return { ...context, task: { ...task, rateFactors: new Map(factors) } };
}

/** For a run that has its member. A resumed one has the `weights` in its checkpoint. */
function planTraining(members: Members, context: Context, state: FromState, weights?: Weights): RunPlan {
  const graph = context.settled?.graph ?? members.graphOf(state.member!);
  return {
    context: atRateShare(context, graph, state.rateShare),
    ...members.pricing.budgeted,
    graph,
    init: () => ({ weights: weights!, from: state }),
    settle: (_, learned) => members.settled(context, state.member!, { graph, weights: learned.weights }),
    findings: () => members.findings(state),
  };
}

/** The work before any step, and the plan that goes on from it. */
async function choose(members: Members): Promise<RunPlan> {
  const [{ job }, { settings, onProgress }, chooser] = [members, members.context, members.chooser()];
  const state = { digest: job.digest, difference: job.difference, tried: chooser.tried };
  const decisions = decisionsOf(job.strategy, settings.decisions);
  if (decisions) {
    const { finalists, weights } = await refitFinalists(members, chooser, decisions);
    return planLearning(members, { ...state, finalists }, weights);
  }
  const chosen = isShrunk(job) ? await chooser.shrunk(job.outputs) : await chooser.best();
  const [{ member }, rateShare] = [chosen, rateShareOf(members, chosen)];
  onProgress({ type: 'note', message: `The model will end at ${nameOfPlace(member)}.` });
  if (rateShare < 1 && settings.epochs > 0)
    onProgress({
      type: 'note',
      message: `It has little to mend, so it learns at ${formatPercent(rateShare)} of the rate.`,
    });
  const own = await members.contextAt(member.size);
  const { weights } = await members.withHead(own, chosen);
  return planTraining(members, own, { ...state, member, rateShare, sizedDigest: own.sizedDigest }, weights);
}

/** Refuses a budget that none of them keeps. */
export async function membersOf(context: Context, job: MemberJob): Promise<Members> {
  const { Supernet } = await import('./supernet.js');
  const { data, task, settings, onProgress } = context;
  checkTuning(job.strategy, STRATEGIES[job.strategy] ?? { decides: [] }, settings, onProgress);
  const supernet = new Supernet({ ...job, data, task, batchSize: settings.batchSize, onProgress });
  const members = new Members(context, job, supernet);
  await measureStrangers(members);
  checkBudgets(members);
  return members;
}

/** Among the members that the run's strategy can take. */
export function prospectOf(members: Members): Promise<Prospect> {
  const chooser = members.chooser();
  return isShrunk(members.job) ? chooser.uncutProspect() : chooser.prospect();
}

export async function planMember(members: Members): Promise<RunPlan> {
  const { context, job, pricing } = members;
  const { checkpoint } = context.run;
  const state = checkpoint?.state.from;
  if (!state?.member && !state?.finalists)
    return {
      context,
      ...pricing.budgeted,
      // Nothing has been learned yet, so the first checkpoint has no weights.
      graph: members.withCard(context, { ...pricing.graphAt(job.trunks.whole), weights: {} }),
      init: () => ({ weights: new Map(), from: { digest: job.digest, difference: job.difference } }),
      next: () => choose(members),
    };
  const plan = state.member
    ? planTraining(members, await members.contextAt(state.member.size), state)
    : await planLearning(members, state);
  checkWeightsFit(context.run.file('checkpoint'), checkpoint!, plan.graph);
  return plan;
}
