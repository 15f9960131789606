/** What the members of a space of extents cost, as a function of their sizes that has a gradient. */
import { boundsOf, countOf, countsOf, type Counts, type Extent, type Sizes } from '../../graph/extents.js';
import type { Network } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import { argMax, clamp, range, sum } from '../../support/numbers.js';

/** A network's cost by one limit, as a share of that limit's target. */
export type Meter = (network: Network) => number;

/**
 * A slope is that between the counts this share below and above the present one. Latency climbs in stairs, so that
 * between two neighbours it is mostly level or a cliff.
 */
const REACH = 0.25;

function without(sizes: Sizes, names: string[]): Sizes {
  return Object.fromEntries(Object.entries(sizes).filter(([name]) => !names.includes(name)));
}

export class SizeCost {
  private readonly known = new Map<string, number[]>();
  /** By block, the extents that its cost depends on. */
  private readonly names: string[][];

  constructor(
    readonly space: SizedSpace,
    private readonly meters: Meter[],
  ) {
    const { extents } = space;
    const shared = extents.filter(({ block, measures }) => block === undefined && measures !== 'depth');
    this.names = range(extents.find(({ measures }) => measures === 'depth')!.most).map((index) =>
      [...shared, ...extents.filter(({ block }) => block === index)].map(({ name }) => name),
    );
  }

  /** By each meter. Blocks with equal counts are equal, wherever they stand. */
  private loadsOf(counts: Counts, blocks: number[]): number[] {
    const key = [counts.trunk, ...blocks.map((block) => this.names[block].map((name) => counts[name]))].join(
      '|',
    );
    if (!this.known.has(key)) {
      const { network } = this.space.member(counts, blocks);
      this.known.set(
        key,
        this.meters.map((meter) => meter(network)),
      );
    }
    return this.known.get(key)!;
  }

  /** The sum of its blocks, each priced alone. A change of one block then takes one small network to price. */
  private summed(counts: Counts, meter: number): number {
    const ends = this.loadsOf(counts, [])[meter];
    return ends + sum(range(counts.depth).map((block) => this.loadsOf(counts, [block])[meter] - ends));
  }

  /** Leaves out the resolutions whose resampling costs no less than it saves. */
  plainest(sizes: Sizes): Sizes {
    const { extents } = this.space;
    return range(countsOf(extents, sizes).depth).reduce((kept, index) => {
      const own = extents.filter(
        ({ name, block, measures }) => block === index && measures === 'resolution' && name in kept,
      );
      if (own.length === 0) return kept;
      const axes = own.map(({ name }) => name);
      const forms = [axes, ...axes.map((axis) => [axis]), []].map((names) => without(kept, names));
      const loads = forms.map((form) => sum(this.loadsOf(countsOf(extents, form), [index])));
      // A budget of parameters sees no resolution, and must not undo what was learned of it.
      if (loads.every((load) => load === loads[0]))
        return without(
          kept,
          own.flatMap((extent) => (countOf(extent, kept[extent.name]) < extent.most ? [] : extent.name)),
        );
      return forms[argMax(loads.map((load) => -load))];
    }, sizes);
  }

  /** By each meter, exactly: the network that these sizes would be exported as. */
  loads(sizes: Sizes): number[] {
    const counts = countsOf(this.space.extents, this.plainest(sizes));
    return this.loadsOf(counts, range(counts.depth));
  }

  private slope(extent: Extent, sizes: Sizes, counts: Counts, meter: number): number {
    const { name, step, measures, within } = extent;
    const reach = measures === 'depth' ? 1 : step * Math.max(1, Math.round((REACH * counts[name]) / step));
    const [low, high] = [counts[name] - reach, counts[name] + reach].map((size) =>
      countOf(extent, Math.max(size, 1), within ? counts[within] : undefined),
    );
    if (low === high) return 0;
    const at = (count: number): number =>
      this.summed(countsOf(this.space.extents, { ...sizes, [name]: count }), meter);
    return (at(high) - at(low)) / (high - low);
  }

  /**
   * The tightest limit's load, which runs straight from the exact one at whole sizes, and its slope by each of the
   * `open` sizes. A size that is beyond its largest count keeps its slope, so that it can come back.
   */
  quote(sizes: Sizes, open: Extent[]): { load: number; loads: number[]; slopes: Sizes } {
    const [counts, loads] = [countsOf(this.space.extents, sizes), this.loads(sizes)];
    const meter = argMax(loads);
    const live = open.filter(({ name, block = 0 }) => name in sizes && block < counts.depth);
    // A resolution has a slope only where it is resampled. All else has that of the network as it is priced.
    const plain = this.plainest(sizes);
    const formOf = ({ measures }: Extent): Sizes => (measures === 'resolution' ? sizes : plain);
    const slopes = Object.fromEntries(
      live.map((extent) => [extent.name, this.slope(extent, formOf(extent), counts, meter)]),
    );
    const rises = live.map((extent) => {
      const { name, most, within } = extent;
      const room = countOf(extent, most, within ? counts[within] : undefined);
      return slopes[name] * (clamp(sizes[name], Math.min(room, boundsOf(extent)[0]), room) - counts[name]);
    });
    return { load: loads[meter] + sum(rises), loads, slopes };
  }
}
