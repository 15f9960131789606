/** Finds the best members of a supernet within the budgets, with no gradient step. */
import { channelsOf, wholeMasks, widthsOf, type Masks } from '../../graph/channels.js';
import type { Model, Network } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { nameOfPlace, type Place } from '../../graph/trunks.js';
import type { TriedMember } from '../../report/result.js';
import { totalError } from '../../search/allocate.js';
import { designWithin, SAFE_SHARE, settle, type Design, type Settlement } from '../../search/settle.js';
import { ifPossible, InputError, orThrow } from '../../support/errors.js';
import { range, roundTo, sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { Random } from '../../support/random.js';
import type { Pricing } from './pricing.js';
import type { Score, Supernet } from './supernet.js';

/** The places that are looked at cost between these multiples of the budget before they are cut. */
const LOADS = { least: 0.5, most: 3 };
/** A cut to 1 / load adds about this to the loss, times the square of the load's logarithm. A survey then corrects it. */
const USUAL_HARM = 0.13;
/** The share of a survey's divergence that is left in the loss after the refit and a new head. */
const LASTING_SHARE = 0.14;
const MOST_SURVEYS = 2;
/** So many are refitted, where their expected losses are within this factor of the best. */
const FINALISTS = { count: 2, within: 1.15 };
/** The sizes between two resolutions that the baseline without cuts tries too. */
const FINE_STEP = 4;
const NO_RESOLUTION =
  'The whole model keeps the budget at none of its resolutions. Leave --strategy out, or raise --budget.';

/** How the widths are found: by their errors and costs, as one share of every group, or by chance. */
export type Widths = 'allocated' | 'uniform' | 'random';

export interface Chosen extends Model {
  member: Place & { masks: Masks };
}

interface Candidate {
  place: Place;
  load: number;
  score: Score;
}

export interface Prospect extends Candidate {
  /** The loss of its head, and the harm of the cut that it needs. */
  expected: number;
}

export interface Choosing {
  supernet: Supernet;
  pricing: Pricing;
  widths: Widths;
  seed: number;
  onProgress: OnProgress;
}

function squaredLog(load: number): number {
  return Math.log(Math.max(1, load)) ** 2;
}

function guessedLoss({ score, load }: Candidate): number {
  return score.loss + USUAL_HARM * squaredLog(load);
}

/** The places that can be priced, from the cheapest. */
export function pricedPlaces(pricing: Pricing, places: Place[]): Omit<Candidate, 'score'>[] {
  return places
    .flatMap((place) => {
      const load = pricing.loadOf(pricing.graphAt(place));
      return load === undefined ? [] : { place, load };
    })
    .sort((a, b) => a.load - b.load);
}

export class Chooser {
  /** Every member that was judged. */
  readonly tried: TriedMember[] = [];
  private readonly surveyed = new Set<string>();
  private readonly unreachable = new Set<string>();

  constructor(private readonly job: Choosing) {}

  private record(kind: TriedMember['kind'], place: Place, graph: Network, { loss, accuracy }: Score): void {
    const ms = this.job.pricing.msOf(graph);
    this.tried.push({
      kind,
      ...place,
      macs: countMacs(graph),
      ...(ms !== undefined && { ms: roundTo(ms, 4) }),
      loss: roundTo(loss, 4),
      ...(accuracy !== undefined && { accuracy: roundTo(accuracy, 4) }),
    });
  }

  /** Those that the strategy can take, and that are not ruled out. */
  private allowed(): Omit<Candidate, 'score'>[] {
    const { supernet, pricing, widths } = this.job;
    const { places, whole } = supernet.trunks;
    const own = widths === 'uniform' ? places.filter(({ exit }) => exit === whole.exit) : places;
    return pricedPlaces(pricing, own).filter(({ place }) => !this.unreachable.has(nameOfPlace(place)));
  }

  /** Whether no cut at this place keeps the budgets. Others then take its turn, unless it is the cheapest. */
  private rulesOut(place: Place): boolean {
    const refusal = this.job.pricing.refusalAt(place);
    if (!refusal) return false;
    if (nameOfPlace(place) === nameOfPlace(this.allowed()[0].place)) throw refusal;
    this.unreachable.add(nameOfPlace(place));
    return true;
  }

  /** Those near the budgets; or where none is, the nearest. */
  private near(): Omit<Candidate, 'score'>[] {
    const all = this.allowed();
    const least = Math.min(this.job.widths === 'random' ? 1 : LOADS.least, all.at(-1)!.load);
    const dear = all.filter(({ load }) => load >= least);
    return dear.filter(({ load }, at) => load <= LOADS.most || at === 0);
  }

  /** Each is better than all that cost less. Resolutions are tried from the smallest, until one brings no gain. */
  private async candidates(): Promise<Candidate[]> {
    const { supernet, pricing } = this.job;
    const [{ sizes, places, whole }, near, scored] = [supernet.trunks, this.near(), [] as Candidate[]];
    let least = Infinity;
    for (const size of sizes.toReversed().filter((each) => near.some(({ place }) => place.size === each))) {
      const isRecorded = this.tried.some((each) => each.size === size);
      for (const place of isRecorded ? [] : places.filter((each) => each.size === size))
        this.record(
          place.exit === whole.exit ? 'whole' : 'exit',
          place,
          pricing.graphAt(place),
          await supernet.scoreOf(place),
        );
      const own: Candidate[] = [];
      for (const each of near.filter(({ place }) => place.size === size))
        own.push({ ...each, score: await supernet.scoreOf(each.place) });
      scored.push(...own);
      const expected = Math.min(...own.map(guessedLoss));
      if (expected > least) break;
      least = expected;
    }
    return scored.filter(
      ({ load, score }) => !scored.some((other) => other.load <= load && other.score.loss < score.loss),
    );
  }

  /** At this multiple of the budgets. */
  private async settlementAt(place: Place, factor = 1): Promise<Settlement> {
    const { supernet, pricing, widths, seed } = this.job;
    const [{ budgets, grid }, space] = [orThrow(pricing.cutsAt(place)), pricing.graphAt(place)];
    const { ranks, errors } = await supernet.worthOf(place.exit);
    this.surveyed.add(place.exit);
    const [{ groups, count }, random] = [channelsOf(space), new Random(seed, 'widths')];
    const scores = new Float32Array(count);
    groups.forEach(({ offset, size }, group) => {
      // Widths grow together, each at its own pace.
      const pace = size * (widths === 'random' ? 1 - random.uniform() : 1);
      ranks[group].forEach((gate, rank) => (scores[offset + gate] = -(rank + 0.5) / pace));
    });
    return {
      space,
      budgets: budgets.map((budget) => ({ ...budget, amount: factor * budget.amount })),
      logits: [],
      channels: { grid: grid!, scores, ...(widths === 'allocated' && { errors }) },
      spend: true,
    };
  }

  /** By the costs alone. */
  async masksAt(place: Place, factor = 1): Promise<Masks> {
    return designWithin(await this.settlementAt(place, factor)).masks!;
  }

  /**
   * From the most promising. The loss of each is that of its uncut head and the harm of its cut. That harm is a guess
   * from the load until the exit is surveyed, which happens when it leads.
   */
  private async ranked(): Promise<Prospect[]> {
    const { supernet } = this.job;
    let [open, harm] = [await this.candidates(), USUAL_HARM];
    const harms = new Map<Candidate, number>();
    const expectedOf = (each: Candidate): number =>
      each.score.loss + (harms.get(each) ?? harm * squaredLog(each.load));
    for (;;) {
      open.sort((a, b) => expectedOf(a) - expectedOf(b));
      const leaders = open.slice(0, FINALISTS.count);
      if (leaders.some(({ place }) => this.rulesOut(place))) return this.ranked();
      const next = leaders.find((each) => each.load > 1 && !harms.has(each));
      if (!next) break;
      const isAffordable = this.surveyed.has(next.place.exit) || this.surveyed.size < MOST_SURVEYS;
      if (!isAffordable && open.length > 1) {
        open = open.filter((each) => each !== next);
        continue;
      }
      if (!this.surveyed.has(next.place.exit) && expectedOf(next) > FINALISTS.within * expectedOf(open[0]))
        break;
      const masks = await this.masksAt(next.place);
      harms.set(
        next,
        LASTING_SHARE * totalError((await supernet.worthOf(next.place.exit)).errors, widthsOf(masks)),
      );
      // One more of the usual kind keeps a single slight cut from setting the rate.
      const logs = [...harms.keys()].map(({ load }) => squaredLog(load));
      harm = (sum([...harms.values()]) + USUAL_HARM * squaredLog(1.5)) / (sum(logs) + squaredLog(1.5));
    }
    return open.map((each) => ({ ...each, expected: expectedOf(each) }));
  }

  /** The most promising place, before any survey. */
  async prospect(): Promise<Prospect> {
    return (await this.candidates())
      .map((each) => ({ ...each, expected: guessedLoss(each) }))
      .reduce((best, each) => (each.expected < best.expected ? each : best));
  }

  /** The whole model, at the largest size that is predicted to fit. */
  async uncutProspect(): Promise<Prospect> {
    const { supernet, pricing } = this.job;
    const { places, whole } = supernet.trunks;
    const uncut = places.filter(({ exit }) => exit === whole.exit);
    const fitting = pricedPlaces(pricing, uncut).findLast(({ load }) => load <= 1);
    if (!fitting) throw new InputError(NO_RESOLUTION);
    const score = await supernet.scoreOf(fitting.place);
    return { ...fitting, score, expected: score.loss };
  }

  /** The places that are worth a refit. */
  async finalists(): Promise<Place[]> {
    const { widths, seed } = this.job;
    if (widths === 'random') {
      const drawn = new Random(seed, 'place')
        .shuffled(this.near())
        .find(({ place }) => !this.rulesOut(place));
      return drawn ? [drawn.place] : this.finalists();
    }
    const ranked = await this.ranked();
    return ranked
      .slice(0, FINALISTS.count)
      .filter(({ expected }) => expected <= FINALISTS.within * ranked[0].expected)
      .map(({ place }) => place);
  }

  /** Whether a network keeps every budget, by the clock where there is one. */
  private async fits(graph: Network): Promise<boolean> {
    for (const { cost, amount, measure } of this.job.pricing.budgeted.budgets) {
      const share = measure ? (await measure(graph)) / SAFE_SHARE : (cost.exact(graph) ?? Infinity);
      if (share > amount) return false;
    }
    return true;
  }

  async member(place: Place, masks: Masks): Promise<Chosen> {
    return {
      ...(await this.job.supernet.refitted(place, masks, this.job.seed)),
      member: { ...place, masks },
    };
  }

  /** As near to the budgets as the clock, where there is one, shows it can come. */
  private async settledAt(place: Place): Promise<Pick<Design, 'masks' | 'isOver'>> {
    const { pricing, onProgress } = this.job;
    const graph = pricing.graphAt(place);
    if (pricing.loadOf(graph)! <= 1 && (await this.fits(graph))) return { masks: wholeMasks(graph) };
    return settle(await this.settlementAt(place), onProgress);
  }

  /** Of the finalists that keep the budgets, the one whose refitted features carry the best head. */
  async best(): Promise<Chosen> {
    const settled: (Pick<Design, 'masks' | 'isOver'> & { place: Place })[] = [];
    for (const place of await this.finalists()) settled.push({ ...(await this.settledAt(place)), place });
    const fitting = settled.filter(({ isOver }) => !isOver);
    let best: { chosen: Chosen; loss: number } | undefined;
    for (const { place, masks } of fitting.length > 0 ? fitting : settled) {
      const chosen = await this.member(place, masks!);
      const score = await this.job.supernet.scored(chosen, place.size);
      this.record('refitted', place, chosen.graph, score);
      if (!best || score.loss < best.loss) best = { chosen, loss: score.loss };
    }
    return best!.chosen;
  }

  /** The whole model at the largest size that fits. */
  async shrunk(outputs: number): Promise<Chosen> {
    const { supernet, pricing } = this.job;
    const { sizes, whole } = supernet.trunks;
    const [largest, smallest] = [sizes.at(1), sizes.at(-1)];
    const finer = range(largest ? Math.floor((largest[0] - smallest![0]) / FINE_STEP) + 1 : 0).map((step) =>
      largest!.map((side) => Math.round(side * (1 - (step * FINE_STEP) / largest![0]))),
    );
    for (const place of [whole, ...finer.map((size) => ({ ...whole, size }))]) {
      const graph = ifPossible(() => pricing.graphAt(place));
      if (!graph || !((pricing.loadOf(graph) ?? Infinity) < 1.25) || !(await this.fits(graph))) continue;
      return { ...supernet.trunks.at(place, outputs), member: { ...place, masks: wholeMasks(graph) } };
    }
    throw new InputError(NO_RESOLUTION);
  }
}
