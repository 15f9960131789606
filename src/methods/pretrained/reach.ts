/** Before any work: whether the tables can price a model's members, and whether one of those keeps the budgets. */
import { kernelsOf } from '../../latency/kernels.js';
import { predict, Predictor } from '../../latency/predict.js';
import { warnIfUntrusted } from '../../quality/trust.js';
import { measureMissing } from '../../run/targets.js';
import { parseBudget } from '../../search/budget.js';
import { InputError, orThrow } from '../../support/errors.js';
import { formatMs } from '../../support/numbers.js';
import { pricedPlaces } from './choose.js';
import { budgetsWith } from './front.js';
import type { Members } from './members.js';
import { Pricing } from './pricing.js';

/** A head that reads another exit may need kernels that nothing in the table is like. */
export async function measureStrangers(members: Members): Promise<void> {
  const { job, context, pricing } = members;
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
  if (job.targets.some(({ table }, at) => table !== tables[at])) members.reprice();
}

/** Refuses a budget that no member keeps, one of the front included, and says what the times rest on. */
export function checkBudgets({ job, pricing, context: { settings, onProgress } }: Members): void {
  const cheapest = pricedPlaces(pricing, job.trunks.places).at(0);
  if (!cheapest)
    throw new InputError(
      `The table has no kernels near those of ${job.subject.graph.name} under a new head. To add them, run on its device: profile-device ${job.subject.flags}`,
    );
  const graph = pricing.graphAt(cheapest.place);
  orThrow(pricing.refusalAt(cheapest.place));
  for (const further of settings.front ?? []) {
    const asked = parseBudget(further)!;
    // Without a budget of time, there is no table yet to tell by.
    if (asked.unit === 'ms' && job.targets.some(({ table }) => !table)) continue;
    const targets = job.targets.map((target) => (asked.unit === 'ms' ? { ...target, asked } : target));
    const budget = budgetsWith(settings.budget!, further);
    const own = new Pricing({ ...job, targets, settings: { ...settings, budget }, onProgress });
    const refusal = own.refusalAt(cheapest.place);
    if (refusal) throw new InputError(refusal.message.replace('--budget', '--front'));
  }
  for (const { table, budgetMs, profile } of pricing.budgeted.targets) {
    if (budgetMs === undefined) continue;
    onProgress({ type: 'note', message: `The budget is about ${formatMs(budgetMs)} on ${profile.name}.` });
    warnIfUntrusted(table!, [predict(table!, graph).calibration], onProgress);
  }
}
