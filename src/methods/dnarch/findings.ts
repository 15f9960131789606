/** What a run of DNArch reports beside its model. */
import { countsOf, type Counts, type Measure, type Sizes } from '../../graph/extents.js';
import type { Shape } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import type { Unit } from '../../search/budget.js';
import { axesOf, blockName, WIDTHS } from '../../spaces/ccnn.js';
import { range } from '../../support/numbers.js';
import type { SizeLimit } from './limits.js';

export interface BlockSizes {
  /** One for each spatial axis. */
  kernel: number[];
  resolution: number[];
  /** The channels that it reads, mixes them into, and writes. */
  widths: number[];
}

export interface NetworkSizes {
  /** The channels that pass from block to block. */
  trunk: number;
  blocks: BlockSizes[];
}

export interface SizeFindings extends NetworkSizes {
  learned: Measure[];
  base: NetworkSizes;
  /** For each budget. Times are the table's, as the search saw them; `unrepaired` is where the gradients alone led. */
  costs: { unit: Unit; profile?: string; budget: number; base: number; unrepaired: number; value: number }[];
}

function networkSizes(counts: Counts, [, ...lengths]: Shape): NetworkSizes {
  const blocks = range(counts.depth).map((block) => ({
    kernel: axesOf(block, 'kernel', lengths.length).map((name) => counts[name]),
    resolution: axesOf(block, 'resolution', lengths.length).map(
      (name, axis) => counts[name] ?? lengths[axis],
    ),
    widths: WIDTHS.map((width) => counts[`${blockName(block)}/${width}`]),
  }));
  return { trunk: counts.trunk, blocks };
}

export function sizeFindings(
  space: SizedSpace,
  learned: Measure[],
  limits: SizeLimit[],
  { sizes, unrepaired = [] }: { sizes: Sizes; unrepaired?: number[] },
): SizeFindings {
  const counts = countsOf(space.extents, sizes);
  const { network } = space.member(counts);
  const input = network.inputs[0].shape.slice(1);
  return {
    learned,
    ...networkSizes(counts, input),
    base: networkSizes(countsOf(space.extents, {}), input),
    costs: limits.map((limit, index) => {
      const [{ unit, goal, budget, base }, value] = [limit, limit.of(network)];
      return {
        unit,
        ...(goal && { profile: goal.profile.name }),
        budget,
        base,
        unrepaired: unrepaired[index] ?? value,
        value,
      };
    }),
  };
}
