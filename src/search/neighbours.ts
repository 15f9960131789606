/** Local search over architectures, for costs that are no sum over the decisions. */
import { Conditions, type Amounts } from '../graph/conditions.js';
import { argMax, range, sum } from '../support/numbers.js';
import { Random } from '../support/random.js';

/** A cost at fixed widths: `fixed`, one of `options` for each decision, and each of the `joint` amounts that applies. */
export interface PathCosts {
  fixed: number;
  options: number[][];
  /** What depends on several decisions at once. */
  joint?: { conditions: Conditions; amounts: Amounts };
}

export interface Range {
  costs: PathCosts;
  low: number;
  high: number;
}

const RANDOM_STARTS = 6;
/** Steps that may bring nothing before a climb ends. They cross the plateaus and dips between connections. */
const PATIENCE = 25;
/** A share of the budget weighs from 2⁻⁴ to 2¹⁰ times the whole spread of the logits. */
const PENALTIES = range(15).map((step) => 2 ** (step - 4));
/** A climb keeps this many of the architectures that it has seen and not yet visited. */
const FRONTIER = 300;

interface Point {
  options: number[];
  /** By each of the costs. */
  amounts: number[];
  logProbability: number;
}

/** A cost at one architecture, and what each single change of an option adds to it. */
function changesAt(
  { fixed, options, joint }: PathCosts,
  taken: number[],
): { value: number; changes: number[][] } {
  const shared = joint?.conditions.around(joint.amounts, taken);
  const rows = options.map((row, decision) =>
    row.map((cost, option) => cost + (shared?.slopes[decision][option] ?? 0)),
  );
  return {
    value: fixed + sum(options.map((row, decision) => row[taken[decision]])) + (shared?.value ?? 0),
    changes: rows.map((row, decision) => row.map((cost) => cost - row[taken[decision]])),
  };
}

/** The architecture itself, then all that differ from it in one decision. */
function neighbourhood(costs: PathCosts[], logits: number[][], taken: number[]): Point[] {
  const local = costs.map((each) => changesAt(each, taken));
  const pointAt = (options: number[], amounts: number[]): Point => ({
    options,
    amounts,
    logProbability: options.reduce((total, option, decision) => total + logits[decision][option], 0),
  });
  const others = logits.flatMap((row, decision) =>
    range(row.length)
      .filter((option) => option !== taken[decision])
      .map((option) =>
        pointAt(
          taken.with(decision, option),
          local.map(({ value, changes }) => value + changes[decision][option]),
        ),
      ),
  );
  return [
    pointAt(
      taken,
      local.map(({ value }) => value),
    ),
    ...others,
  ];
}

/** Always goes on from the best architecture that it has seen and not visited. Returns the best of all. */
function climb(
  start: number[],
  look: (options: number[]) => Point[],
  merit: (point: Point) => number,
): Point {
  const [first] = look(start);
  const visited = new Set<string>();
  let best = { point: first, merit: merit(first) };
  let frontier = [best];
  for (let idle = 0; frontier.length > 0 && idle < PATIENCE;) {
    const next = frontier.shift()!;
    const name = next.point.options.join();
    if (visited.has(name)) continue;
    visited.add(name);
    const seen = look(next.point.options).map((point) => ({ point, merit: merit(point) }));
    frontier = [...frontier, ...seen.slice(1)].sort((a, b) => b.merit - a.merit).slice(0, FRONTIER);
    // Sums in another order differ in their last digits, which is no progress.
    const isBetter =
      frontier.length > 0 && frontier[0].merit - best.merit > 1e-12 * Math.abs(frontier[0].merit);
    if (isBetter) best = frontier[0];
    idle = isBetter ? 0 : idle + 1;
  }
  return best.point;
}

/** The dearest architecture for a `sign` of 1, and the cheapest for -1, of those that climbs from a few starts reach. */
export function extremeOptions(costs: PathCosts, sign: number): number[] {
  const sizes = costs.options.map(({ length }) => length);
  const level = sizes.map((size) => new Array<number>(size).fill(0));
  const random = new Random('extremes');
  const starts = [
    ...[0, 1, Infinity].map((option) => sizes.map((size) => Math.min(option, size - 1))),
    ...range(RANDOM_STARTS).map(() => sizes.map((size) => random.below(size))),
  ];
  const merit = ({ amounts }: Point): number => sign * amounts[0];
  const ends = starts.map((start) =>
    climb(start, (options) => neighbourhood([costs], level, options), merit),
  );
  return ends[argMax(ends.map(merit))].options;
}

/**
 * The most probable architecture that was found to keep every `high` and reach some `low`. Failing that, it is the
 * nearest below, and then the nearest above. From the favourite, climbs follow one another with a rising penalty
 * for lying outside, so that the changes which cost the least probability come first.
 */
export function likeliestWithin(ranges: Range[], logits: number[][]): number[] {
  const costs = ranges.map((each) => each.costs);
  const excess = ({ amounts }: Point): number =>
    Math.max(0, ...ranges.map(({ high }, index) => (amounts[index] - high) / (high || 1)));
  const shortfall = ({ amounts }: Point): number =>
    Math.min(...ranges.map(({ low }, index) => Math.max(0, low - amounts[index]) / (low || 1)));
  const isBetter = (a: Point, b: Point): boolean =>
    (excess(b) - excess(a) || shortfall(b) - shortfall(a) || a.logProbability - b.logProbability) > 0;

  const favourite = logits.map((row) => argMax(row));
  let [best] = neighbourhood(costs, logits, favourite);
  if (excess(best) === 0 && shortfall(best) === 0) return favourite;
  function look(options: number[]): Point[] {
    const points = neighbourhood(costs, logits, options);
    for (const point of points) if (isBetter(point, best)) best = point;
    return points;
  }
  const finite = logits.map((row) => row.filter(Number.isFinite));
  const spread = sum(finite.map((row) => Math.max(...row) - Math.min(...row))) || 1;
  const climbFrom = (start: number[], penalty: number): number[] =>
    climb(
      start,
      look,
      (point) => point.logProbability - penalty * spread * (excess(point) + shortfall(point)),
    ).options;

  PENALTIES.reduce(climbFrom, favourite);
  // Dropping a whole cell takes several changes at once, so the ends of the range may be out of a climb's reach.
  if (excess(best) > 0 || shortfall(best) > 0) {
    const sign = excess(best) > 0 ? -1 : 1;
    for (const each of costs) climbFrom(extremeOptions(each, sign), PENALTIES.at(-1)!);
  }
  PENALTIES.toReversed().slice(0, 8).reduce(climbFrom, best.options);
  return best.options;
}
