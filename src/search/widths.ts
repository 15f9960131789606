/** The widths that a channel group may end with. */
import { channelsOf } from '../graph/channels.js';
import type { Graph } from '../graph/ir.js';
import { range, sum } from '../support/numbers.js';
import { fullWidths, type Cost } from './cost.js';

/** By group, in ascending order, from 0 to its size. */
export type Grid = number[][];

/** A wide group is looked at in powers of two, which hit every channel block, and in at most this many steps. */
const MOST_STEPS = 64;
/** A narrower width must save at least this share of what its lost channels cost on average. */
const FAIR_SAVING = 0.5;
/** A saving below this share of the cost may be no more than the table's error. */
const LEAST_SAVING = 0.05;

function multiples(size: number, step: number): number[] {
  const coarse = step * 2 ** Math.max(0, Math.ceil(Math.log2(size / (step * MOST_STEPS))));
  return [...range(Math.ceil(size / coarse)).map((index) => index * coarse), size];
}

/** For when there is no table to ask. A gate that stands for whole steps of channels, as a head does, can go alone. */
export function steppedWidths(graph: Graph, step: number): Grid {
  return channelsOf(graph).groups.map(({ size, channelsPerGate }) =>
    multiples(size, channelsPerGate % step === 0 ? 1 : step),
  );
}

/**
 * The outer corners of a staircase: going down from the widest, each width that is fairly cheaper than the last
 * one taken. `costs` is NaN where it is unknown.
 */
export function corners(widths: number[], costs: number[]): number[] {
  const top = widths.length - 1;
  const slopes = range(top).map((index) => (costs[top] - costs[index]) / (widths[top] - widths[index]));
  // Of the lower half, whose chords span the most steps. The steepest runs from a corner.
  const slope = Math.max(0, ...slopes.filter((each, index) => each > 0 && 2 * widths[index] <= widths[top]));
  const taken = [top];
  for (let index = top - 1; index >= 0; index--) {
    const [saved, lost] = [costs[taken[0]] - costs[index], widths[taken[0]] - widths[index]];
    // Where the curve is flat in places, the saving is held against what is left, so that no range goes missing.
    const fair = FAIR_SAVING * Math.min(slope * lost, (costs[taken[0]] * lost) / widths[taken[0]]);
    if (saved > LEAST_SAVING * costs[taken[0]] && saved >= fair) taken.unshift(index);
  }
  return taken.map((index) => widths[index]);
}

/** The widths that these tables show to be fast, on all of them. Each group is varied while the others stay whole. */
export function fastWidths(graph: Graph, costs: Cost[]): Grid {
  const full = fullWidths(graph);
  return full.map((size, group) => {
    const candidates = multiples(size, 1).slice(1);
    const curves = costs.map(({ terms }) => {
      const own = terms.filter(({ groups }) => groups.includes(group));
      const times = candidates.map((width) => {
        const widths = full.with(group, width);
        return sum(own.map((term) => term.at(widths) ?? NaN));
      });
      return times.map((ms) => ms / (times.at(-1) || 1));
    });
    // The worst of the tables decides, so that a width is never slow on one of them for the sake of another.
    const worst = candidates.map((_, index) => Math.max(...curves.map((curve) => curve[index])));
    return [0, ...corners(candidates, worst)];
  });
}
