/** Finds the member of a trained model that keeps some budgets and stays nearest to it, with no gradient step. */
import { subset, type Images } from '../../data/dataset.js';
import { channelsOf, widthsOf } from '../../graph/channels.js';
import type { Member, Resolution } from '../../graph/elastic.js';
import type { Model } from '../../graph/ir.js';
import { inferShapes } from '../../graph/shapes.js';
import { totalError } from '../../search/allocate.js';
import { AIMS } from '../../search/budget.js';
import { designWithin, settle, type Design, type Settlement } from '../../search/settle.js';
import { clamp, product, range, sum } from '../../support/numbers.js';
import type { Calibration } from '../../train/refit/calibration.js';
import { Judge } from '../../train/refit/judge.js';
import { refit } from '../../train/refit/refit.js';
import { survey, type Worth } from '../../train/refit/survey.js';
import type { SupernetBudgets } from '../supernet/budgets.js';

/** The examples on which a resolution is tried, and on which refitted members are compared, where their outputs are small. */
const JUDGED = { resolutions: 96, members: 512, values: 2 ** 25 };
/** Errors are only estimates, so a second resolution is refitted too if its own is within this factor of the best. */
const RIVAL = 1.3;

export interface Priced extends SupernetBudgets {
  whole: Resolution;
}

export interface Cut extends Model {
  member: Member;
}

interface Proposal {
  priced: Priced;
  design: Design;
  error: number;
  /** It fits with no cut. */
  isWhole: boolean;
}

export class Cutter {
  private worth?: Worth;
  private readonly errors = new Map<Priced, number>();
  private readonly judges: Record<'resolutions' | 'members', Judge>;

  /** `resolutions` go downwards from the model's own. Their budgets are the same, apart from the costs. */
  constructor(
    readonly resolutions: Priced[],
    private readonly calibration: Calibration,
    heldOut: Images,
  ) {
    const [{ whole }, { images, isClassifier }] = [resolutions[0], calibration.options];
    const values = sum(whole.graph.outputs.map((name) => product(inferShapes(whole.graph)(name))));
    function judge(all: Images, most: number): Judge {
      const count = Math.min(all.count, clamp(Math.floor(JUDGED.values / values), 1, most));
      const some = subset(all, calibration.random('judged').shuffled(range(all.count)).slice(0, count));
      return new Judge(whole, calibration.examples(some), isClassifier);
    }
    this.judges = { resolutions: judge(images, JUDGED.resolutions), members: judge(heldOut, JUDGED.members) };
    this.errors.set(resolutions[0], 0);
  }

  /** At this multiple of the budgets. */
  private async settlementOf({ whole, budgets, grid }: Priced, factor: number): Promise<Settlement> {
    const { ranks, errors } = (this.worth ??= await survey(this.resolutions[0].whole, this.calibration));
    const { groups, count } = channelsOf(whole.graph);
    const scores = new Float32Array(count);
    ranks.forEach((gates, group) =>
      gates.forEach((gate, rank) => (scores[groups[group].offset + gate] = -rank)),
    );
    return {
      space: whole.graph,
      budgets: budgets.map((budget) => ({ ...budget, amount: factor * budget.amount })),
      logits: [],
      channels: { grid: grid!, scores, errors },
      spend: true,
    };
  }

  /** By the costs alone, from the most promising. */
  private async proposals(factor: number): Promise<Proposal[]> {
    const found: Proposal[] = [];
    for (const [done, priced] of this.resolutions.entries()) {
      const total = this.resolutions.length;
      const settlement = await this.settlementOf(priced, factor);
      this.calibration.options.onProgress({ type: 'progress', stage: 'Sharing out the budget', done, total });
      if (!this.errors.has(priced))
        this.errors.set(priced, (await this.judges.resolutions.tempered(priced.whole)).error);
      // A smaller image does more harm still.
      if (found.some(({ error }) => RIVAL * error < this.errors.get(priced)!)) break;
      const design = designWithin(settlement);
      const widths = widthsOf(design.masks!);
      const error = this.errors.get(priced)! + totalError(this.worth!.errors, widths);
      const fits = settlement.budgets.every(
        ({ cost, amount }, at) => design.costs[at] <= AIMS[cost.unit].high * amount,
      );
      const isWhole = fits && sum(widths) === channelsOf(priced.whole.graph).count;
      found.push({ priced, design, error: fits ? error : Number.MAX_VALUE, isWhole });
      if (isWhole) break;
    }
    this.calibration.options.onProgress({
      type: 'progress',
      stage: 'Sharing out the budget',
      done: 1,
      total: 1,
    });
    return found.sort((a, b) => a.error - b.error);
  }

  async refitted(member: Member): Promise<Cut> {
    const model = await refit(this.pricedAt(member.size).whole, member.masks, this.calibration);
    return { ...(member.size ? (await this.judges.resolutions.tempered(model)).model : model), member };
  }

  pricedAt(size: Member['size']): Priced {
    return this.resolutions.find(({ whole }) => whole.size?.join() === size?.join())!;
  }

  /** The most promising member at a multiple of the budgets, by the costs alone. With `like`, at that one's resolution. */
  async propose(factor: number, like?: Member): Promise<Member> {
    if (like)
      return {
        ...like,
        masks: designWithin(await this.settlementOf(this.pricedAt(like.size), factor)).masks!,
      };
    const [{ priced, design }] = await this.proposals(factor);
    return { size: priced.whole.size, masks: design.masks! };
  }

  /** Within the budgets by the clock, where there is one. Held-out examples choose among two that promise alike, and one that needs no cut. */
  async best(): Promise<Cut> {
    const proposals = await this.proposals(1);
    const finalists = proposals.filter(
      ({ error, isWhole }, at) => at === 0 || isWhole || (at === 1 && error < RIVAL * proposals[0].error),
    );
    let best: { cut: Cut; error: number } | undefined;
    for (const { priced } of finalists) {
      const { masks } = await settle(await this.settlementOf(priced, 1), this.calibration.options.onProgress);
      const cut = await this.refitted({ size: priced.whole.size, masks: masks! });
      const error = finalists.length > 1 ? await this.judges.members.divergenceOf(cut) : 0;
      if (!best || error < best.error) best = { cut, error };
    }
    return best!.cut;
  }
}
