/** An XD-operation takes the same time whatever it learns, so the budgets only decide which layers get one. */
import type { Network, OpNode } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { countParameters } from '../../graph/weights.js';
import { kernelsOf } from '../../latency/kernels.js';
import { missingKeys, predict } from '../../latency/predict.js';
import { inPrecision, runnableGraph, type Runnable } from '../../runtime/runnable.js';
import { withTarget } from '../../runtime/target.js';
import { AIMS, amountOf, checkFeasible, type Budget, type Unit } from '../../search/budget.js';
import { layerName } from '../../search/xd.js';
import { InputError, listSome } from '../../support/errors.js';
import { formatMs } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { measureMissing, withTables, type Goals, type Wish } from '../../run/goals.js';
import type { Subject } from '../../run/tables.js';
import { timeAtGoal, type Goal } from '../../quality/verdict.js';

const COUNTS = { macs: countMacs, params: countParameters };
/** Two timings of one model differ by a few percent, and the later one gives the verdict. */
const MEASURED_AIM = 0.96;

function runnableOn({ profile }: Goal, network: Network): Runnable {
  return inPrecision(runnableGraph(network, profile.batch), profile);
}

/** A share is one of the backbone, which is timed beside the result. */
export async function goalsFor(
  subject: Subject & { graph: Network },
  { wishes, counts, verify }: { wishes: Wish[]; counts: Budget[]; verify: boolean },
  onProgress: OnProgress,
): Promise<Goals> {
  const backbone = subject.graph;
  const targets = (await withTables(wishes, subject, onProgress)).map((goal, index): Goal => {
    const { budget } = wishes[index];
    const share = budget && 'share' in budget ? budget.share : undefined;
    return {
      ...goal,
      budgetMs: budget && amountOf(budget, predict(goal.table!, backbone).latencyMs!),
      original: goal.isAtHand ? { model: runnableOn(goal, backbone), share } : undefined,
    };
  });
  const limits = counts.map((budget) => {
    const unit = budget.unit as keyof typeof COUNTS;
    return { unit, budget: amountOf(budget, COUNTS[unit](backbone)) };
  });
  return { targets, counts: limits, verify };
}

/** Measures what the tables of this machine lack. Times between those of other products would be only a guess. */
export async function measureKernels(
  { targets }: Goals,
  network: Network,
  onProgress: OnProgress,
): Promise<void> {
  for (const goal of targets) {
    if (goal.table && goal.isAtHand)
      await measureMissing(goal, kernelsOf(network, goal.profile.batch), onProgress);
  }
}

function predictedMs({ table, profile }: Goal, network: Network): number {
  const { latencyMs, missing } = predict(table!, network);
  if (latencyMs !== null) return latencyMs;
  throw new InputError(
    `The table of ${profile.name} lacks these kernels of the XD-operations:\n${listSome(missing)}\n` +
      'Run this once without --budget and with --search-epochs 1. Then, on that device, add them with: ' +
      'profile-device --model RUN/model.onnx --out TABLE',
  );
}

/** For each budget, the smallest that the network would fit. */
function needsOf(
  { targets, counts }: Goals,
  network: Network,
): { unit: Unit; budget: number; need: number }[] {
  const times = targets.flatMap((goal) =>
    goal.budgetMs === undefined
      ? []
      : { unit: 'ms' as const, budget: goal.budgetMs, need: predictedMs(goal, network) / AIMS.ms.high },
  );
  return [...times, ...counts.map((limit) => ({ ...limit, need: COUNTS[limit.unit](network) }))];
}

/** Why the network is too slow when it is timed, if it is. */
async function overrun(goals: Goals, network: Network, onProgress: OnProgress): Promise<string | undefined> {
  for (const goal of goals.targets) {
    const { table, profile, budgetMs } = goal;
    if (budgetMs === undefined || !goal.isAtHand || !goals.verify) continue;
    const measuredMs = await withTarget(profile, (target) =>
      timeAtGoal(target, { ...goal, table: table! }, runnableOn(goal, network), onProgress),
    );
    if (measuredMs > MEASURED_AIM * budgetMs)
      return `it takes ${formatMs(measuredMs)} on ${profile.name}, which leaves no headroom in ${formatMs(budgetMs)}`;
  }
  return undefined;
}

function warnOfGuesses({ targets }: Goals, network: Network, onProgress: OnProgress): void {
  for (const { table, profile, budgetMs } of targets) {
    if (budgetMs === undefined) continue;
    const guessed = missingKeys(table!, kernelsOf(network, profile.batch)).filter((key) =>
      key.includes('MatMul'),
    );
    if (guessed.length === 0) continue;
    const message = `The budget on ${profile.name} rests on interpolated times of:\n${listSome(guessed)}\nRun "trimtab measure" on the model there.`;
    onProgress({ type: 'warning', message });
  }
}

/** Takes the layers in the order of the network, each if it still fits. `build` replaces the ones that it is given. */
export async function layersWithin(
  goals: Goals,
  chosen: OpNode[],
  build: (layers: OpNode[]) => Network,
  onProgress: OnProgress,
): Promise<OpNode[]> {
  const taken: OpNode[] = [];
  const load = (layers: OpNode[]): number =>
    Math.max(0, ...needsOf(goals, build(layers)).map(({ need, budget }) => need / budget));
  await measureKernels(goals, build(chosen), onProgress);
  if (load(chosen) <= 1) taken.push(...chosen);
  for (const layer of chosen.slice(taken.length)) {
    await measureKernels(goals, build([...taken, layer]), onProgress);
    if (load([...taken, layer]) <= 1) taken.push(layer);
  }
  if (taken.length === 0) {
    const [cheapest] = chosen.toSorted((a, b) => load([a]) - load([b]));
    const wholes = needsOf(goals, build([]));
    needsOf(goals, build([cheapest])).forEach(({ unit, budget, need }, index) => {
      const range = { least: need, whole: wholes[index].need * AIMS[unit].high, of: 'the backbone' };
      checkFeasible(
        budget,
        unit,
        range,
        `That replaces only ${layerName(cheapest)}, since XD-operations cost more than convolutions. Raise --budget, or leave it out.`,
      );
    });
  }
  const reason = await overrun(goals, build(taken), onProgress);
  if (!reason) {
    warnOfGuesses(goals, build(taken), onProgress);
    return taken;
  }
  // Others may fit in the place of the last one.
  const others = chosen.filter((layer) => layer !== taken.at(-1));
  const message = `With ${taken.map(layerName).join(', ')} replaced, ${reason}.`;
  if (!others.some((layer) => load([layer]) <= 1))
    throw new InputError(`${message} Raise --budget, or leave it out.`);
  onProgress({ type: 'note', message });
  return layersWithin(goals, others, build, onProgress);
}
