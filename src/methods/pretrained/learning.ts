/** `search --from` with a strategy that learns: it chooses among refitted members, and cuts the one that it takes. */
import { masksWithin } from '../../graph/channels.js';
import { derive } from '../../graph/derive.js';
import type { Model, Weights } from '../../graph/ir.js';
import { pair } from '../../options/pairing.js';
import type { FromState } from '../../run/checkpoint.js';
import type { RunPlan } from '../../run/method.js';
import { measureResult } from '../../run/targets.js';
import { channelMagnitudes } from '../../search/baselines.js';
import { beliefsOf, type SearchState } from '../../search/loop.js';
import { STRATEGIES } from '../../search/registry.js';
import { settle } from '../../search/settle.js';
import type { Decisions, Strategy } from '../../search/strategy.js';
import { argMax } from '../../support/numbers.js';
import { ignoreProgress } from '../../support/progress.js';
import { ROOM, supernetBudgets } from '../supernet/budgets.js';
import { planGates } from '../supernet/plan.js';
import type { Chooser } from './choose.js';
import { Finalists, type Finalist } from './finalists.js';
import type { Member, MemberJob, Members } from './members.js';
import { decisionsOf } from './options.js';

/** Where channels are learned, each is left wider than the budgets allow. */
export async function refitFinalists(
  members: Members,
  chooser: Chooser,
  decisions: Decisions,
): Promise<{ finalists: Member[]; weights: Weights[] }> {
  const places = (await chooser.finalists()).slice(0, decisions === 'channels' ? 1 : undefined);
  const [finalists, weights] = [[] as Member[], [] as Weights[]];
  for (const place of places) {
    const masks = await chooser.masksAt(place, decisions === 'choices' ? 1 : ROOM);
    const chosen = await chooser.member(place, masks);
    for (const target of members.job.targets) await measureResult(target, chosen.graph, ignoreProgress);
    finalists.push(chosen.member);
    weights.push((await members.withHead(await members.contextAt(place.size), chosen)).weights);
  }
  members.reprice();
  return { finalists, weights };
}

/** What the strategy does in a supernet of these, which has no choice if there is only one. */
function strategyFor(
  { job: { strategy: name }, context: { settings } }: Members,
  finalists: Finalists,
): Strategy {
  const { gates, decides } = STRATEGIES[name];
  const decisions = decisionsOf(name, settings.decisions);
  if (finalists.members.length > 1 || decides.includes('channels'))
    return pair(
      name,
      finalists.graph,
      { ...settings, decisions: finalists.members.length > 1 ? decisions : 'channels' },
      ignoreProgress,
    ).strategy;
  return { gates };
}

/** A resumed run has the `weights` in its checkpoint. */
export async function planLearning(
  members: Members,
  state: FromState,
  weights?: Weights[],
): Promise<RunPlan> {
  const { job } = members;
  const finalists = new Finalists(
    state.finalists!.map((member, at): Finalist => ({
      place: member,
      ...unfitted(job, member),
      ...(weights && { weights: weights[at] }),
    })),
  );
  const { graph } = finalists;
  const sized = await members.contextAt(finalists.size);
  const factors = finalists.members.flatMap((_, option) =>
    [...sized.task.rateFactors!].map(([name, factor]) => [finalists.nameIn(option, name), factor] as const),
  );
  const context = { ...sized, task: { ...sized.task, rateFactors: new Map(factors) } };
  const strategy = strategyFor(members, finalists);
  const init: RunPlan['init'] = () => ({ weights: finalists.weights, from: state });
  const priced = supernetBudgets({ ...job, graph }, job.targets, context.settings, ignoreProgress);
  const gates = planGates(context, { ...job, graph, strategy, init }, priced);
  let taken = state;
  return {
    ...gates,
    ...members.pricing.budgeted,
    findings: () => members.findings(taken),
    settle: async (search, learned) => {
      const { member, model } = await learnedMember(
        members,
        state,
        finalists,
        strategy,
        search,
        learned.weights,
      );
      const own = await members.contextAt(member.size);
      taken = { ...state, member, finalists: undefined, sizedDigest: own.sizedDigest };
      return { ...members.settled(own, member, model), context: own, state: { from: taken } };
    },
  };
}

function unfitted({ trunks, outputs }: MemberJob, member: Member): Model {
  const { graph, weights } = trunks.at(member, outputs);
  return derive(graph, weights, {}, member.masks);
}

/** The likeliest finalist, cut to the budgets in the order of its gates. */
async function learnedMember(
  { job, context, pricing }: Members,
  state: FromState,
  finalists: Finalists,
  strategy: Strategy,
  search: SearchState,
  learned: Weights,
): Promise<{ member: Member; model: Model }> {
  const { choices, gates } = beliefsOf(strategy, search);
  const option = choices.length > 0 ? argMax(choices[0]) : 0;
  const [roomy, { graph }] = [state.finalists![option], finalists.members[option]];
  const { budgets, grid } = supernetBudgets({ ...job, graph }, job.targets, context.settings, ignoreProgress);
  const folded =
    strategy.rule?.folded?.(search.strategy, finalists.graph, learned, context.settings) ?? learned;
  const weights = finalists.weightsOf(option, folded);
  const scores = gates ? finalists.gatesOf(option, gates) : channelMagnitudes(graph, weights);
  const { masks } = await settle(
    { space: graph, budgets, logits: [], channels: { grid: grid!, scores }, spend: true },
    context.onProgress,
  );
  const within = masksWithin(pricing.graphAt(roomy), roomy.masks, graph, masks!);
  return { member: { ...roomy, masks: within }, model: derive(graph, weights, {}, masks) };
}
