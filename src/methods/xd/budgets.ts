/** An XD-operation takes the same time whatever it learns, so the budgets only decide which layers get one. */
import type { Network, OpNode } from '../../graph/ir.js';
import { kernelsOf } from '../../latency/kernels.js';
import { missingKeys, predict } from '../../latency/predict.js';
import { measureMissing, type Budgeted } from '../../run/targets.js';
import { AIMS, checkFeasible, type Unit } from '../../search/budget.js';
import { layerName } from './layers.js';
import { InputError, listSome } from '../../support/errors.js';
import { formatMs } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';

/** Two timings of one model differ by a few percent, and the later one gives the verdict. */
const MEASURED_AIM = 0.96;

/** Measures what the tables of this machine lack. Times between those of other products would be only a guess. */
export async function measureKernels(
  { targets }: Budgeted,
  network: Network,
  onProgress: OnProgress,
): Promise<void> {
  for (const target of targets)
    await measureMissing(target, kernelsOf(network, target.profile.batch), onProgress);
}

/** For each budget, the smallest that the network would fit. */
function needsOf(
  { targets, budgets }: Budgeted,
  network: Network,
): { unit: Unit; budget: number; need: number }[] {
  return budgets.map(({ cost, amount, profile }, index) => {
    const value = cost.exact(network);
    if (value !== null) return { unit: cost.unit, budget: amount, need: value / AIMS[cost.unit].high };
    throw new InputError(
      `The table of ${profile} lacks these kernels of the XD-operations:\n${listSome(predict(targets[index].table!, network).missing)}\n` +
        'Run this once without --budget and with --search-epochs 1. Then, on that device, add them with: ' +
        'profile-device --model RUN/model.onnx --out TABLE',
    );
  });
}

/** Why the network is too slow when it is timed, if it is. */
async function overrun({ budgets }: Budgeted, network: Network): Promise<string | undefined> {
  for (const { measure, amount, profile } of budgets) {
    const measuredMs = (await measure?.(network)) ?? 0;
    if (measuredMs > MEASURED_AIM * amount)
      return `it takes ${formatMs(measuredMs)} on ${profile}, which leaves no headroom in ${formatMs(amount)}`;
  }
  return undefined;
}

function warnOfGuesses({ targets }: Budgeted, network: Network, onProgress: OnProgress): void {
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
  budgeted: Budgeted,
  chosen: OpNode[],
  build: (layers: OpNode[]) => Network,
  onProgress: OnProgress,
): Promise<OpNode[]> {
  const taken: OpNode[] = [];
  const load = (layers: OpNode[]): number =>
    Math.max(0, ...needsOf(budgeted, build(layers)).map(({ need, budget }) => need / budget));
  await measureKernels(budgeted, build(chosen), onProgress);
  if (load(chosen) <= 1) taken.push(...chosen);
  for (const layer of chosen.slice(taken.length)) {
    await measureKernels(budgeted, build([...taken, layer]), onProgress);
    if (load([...taken, layer]) <= 1) taken.push(layer);
  }
  if (taken.length === 0) {
    const [cheapest] = chosen.toSorted((a, b) => load([a]) - load([b]));
    const wholes = needsOf(budgeted, build([]));
    needsOf(budgeted, build([cheapest])).forEach(({ unit, budget, need }, index) => {
      const range = { least: need, whole: wholes[index].need * AIMS[unit].high, of: 'the backbone' };
      checkFeasible(
        budget,
        unit,
        range,
        `That replaces only ${layerName(cheapest)}, since XD-operations cost more than convolutions. Raise --budget, or leave it out.`,
      );
    });
  }
  const reason = await overrun(budgeted, build(taken));
  if (!reason) {
    warnOfGuesses(budgeted, build(taken), onProgress);
    return taken;
  }
  // Others may fit in the place of the last one.
  const others = chosen.filter((layer) => layer !== taken.at(-1));
  const message = `With ${taken.map(layerName).join(', ')} replaced, ${reason}.`;
  if (!others.some((layer) => load([layer]) <= 1))
    throw new InputError(`${message} Raise --budget, or leave it out.`);
  onProgress({ type: 'note', message });
  return layersWithin(budgeted, others, build, onProgress);
}
